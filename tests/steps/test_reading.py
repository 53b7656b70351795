"""What is read from a step, and what stands in the way. Nothing here compiles a likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import random
from oracles import assert_mean

import jaxpop as jp
from jaxpop.distributions.interface import draw
from jaxpop.random.streams import Stream
from jaxpop.steps.form import form_of, step_inputs, why_unreadable

SHARES = np.array([0.2, 0.3, 0.5])


def model_of(step):
    return jp.Model(
        jp.Simulator(lambda key, x, p, t: {"N": step(key, x["N"], p["a"])}),
        {"N": 6},
        lambda x, p: {"y": dist.Normal(x["N"], 1.0)},
    )


def _poisson(key, mean):
    """A user's own function, under the name of one of JAX's."""
    return 2 * random.poisson(key, mean)


def thinned(key, n, a):
    return jax.lax.fori_loop(0, 2, lambda k, n: random.binomial(random.split(key)[k], n, a), n)


READABLE = {
    "Normal": lambda key, n, a: n - a * random.normal(key),
    "LogNormal": lambda key, n, a: a * n * random.lognormal(key, a),
    "Bernoulli": lambda key, n, a: random.uniform(key, maxval=2.0) > a,
    "Binomial": lambda key, n, a: random.binomial(key, n + 0.5, a),
    "Binomial ": lambda key, n, a: jax.vmap(random.binomial, (0, None, 0))(
        random.split(key, 3), n, SHARES
    ).sum(),
    "Binomial Binomial": thinned,
    "Binomial Binomial Binomial ": lambda key, n, a: jp.random.euler_multinomial(
        key, n, a * SHARES, 2.0
    )[1],
    "Binomial Binomial Binomial": lambda key, n, a: random.multinomial(key, n, SHARES) @ SHARES,
    "Poisson": lambda key, n, a: jax.jit(_poisson)(key, n * a),
    "NegativeBinomial2": lambda key, n, a: dist.NegativeBinomial2(n, 4 * a).sample(key),
    "Categorical": lambda key, n, a: random.categorical(key, a * SHARES),
    "Categorical ": lambda key, n, a: random.choice(key, 3, p=a * SHARES),
    "DiscreteUniform": lambda key, n, a: random.randint(key, (), 1, 4),
    "Geometric": lambda key, n, a: random.geometric(key, a),
    "Transformed(Gamma)": lambda key, n, a: n * jp.random.gamma(key, 3.0, a),
    "Gamma": lambda key, n, a: random.loggamma(key, 1 + a),
    "Beta": lambda key, n, a: random.beta(key, a, n),
    "Dirichlet": lambda key, n, a: random.dirichlet(key, a * n * SHARES)[0],
    "Rounded(Normal)": lambda key, n, a: jnp.round(n + a * random.normal(key)),
}


@pytest.mark.parametrize("families", READABLE)
def test_each_sampler_is_read_as_its_family(families):
    draws = form_of(model_of(READABLE[families])).step.draws
    assert [each.family for each in draws] == families.split()


@pytest.mark.slow
@pytest.mark.sweep(6)
@pytest.mark.parametrize("families", READABLE)
def test_what_is_read_has_the_law_of_what_was_written(families, key):
    program = form_of(model_of(READABLE[families])).step

    def both(key):
        written, read = random.split(key)
        streams = map(Stream.from_key(read).fold, range(9))
        inputs = step_inputs({"N": 6.0}, {"a": 0.6}, 0.0)
        moved = program.run(inputs, lambda _, law: draw(next(streams), law))
        return jnp.array(
            [READABLE[families](written, jnp.float32(6), jnp.float32(0.6)), moved["N"]]
        )

    pairs = np.asarray(jax.jit(jax.vmap(both))(random.split(key, 20_000)), float)
    for power in 1, 2:
        assert_mean(pairs[:, 0] ** power - pairs[:, 1] ** power, 0.0)


@pytest.mark.parametrize(
    ("step", "obstacle"),
    [
        (lambda key, n, a: random.poisson(key, a) + jp.random.binomial(key, n, a), "the same key"),
        (lambda key, n, a: jax.vmap(lambda m: random.poisson(key, m))(a * SHARES)[0], "same key"),
        (lambda key, n, a: sum(random.normal(random.split(key)[0]) for _ in "ab"), "same key"),
        (lambda key, n, a: jax.lax.cond(n > a, lambda: random.normal(key), lambda: n), "lax.cond"),
        (lambda key, n, a: n + a * (random.bits(key) % 3), "does not know"),
        (
            lambda key, n, a: jax.lax.while_loop(
                lambda n: n > a, lambda n: n * random.uniform(random.fold_in(key, 1)), n
            ),
            "loop of unknown length",
        ),
    ],
)
def test_a_step_that_cannot_be_read_is_left_to_particles_with_its_line(step, obstacle, key):
    model, priors, data = model_of(step), {"a": dist.Beta(2, 2)}, jp.Counts({"y": [1, 2]}, [1, 2])
    assert obstacle in why_unreadable(model) and "of test_reading.py" in why_unreadable(model)
    plan = jp.plan(model, priors, data)
    assert obstacle in " ".join(repr(plan).split())
    assert not plan.facts.approximation and all(each.simulates for each in plan.facts.exact)
    with pytest.raises(jp.JaxpopError, match=f"Only particles.*{obstacle}"):
        jp.nuts(key, model, priors, data)


def test_a_fixed_key_makes_no_draw_and_an_unused_oddity_does_no_harm():
    def step(key, n, a):
        random.bits(key)
        return n + a * random.normal(random.key(0))

    assert form_of(model_of(step)).step.draws == ()


def test_a_factor_that_may_be_negative_is_not_taken_for_a_log_normal():
    model = model_of(lambda key, n, a: n * (1 - n / a) * random.lognormal(key))
    assert form_of(model).step.draws[0].family != "LogNormal"


def test_a_plan_lists_each_draw_and_what_it_reads():
    priors = {"fecundity": dist.LogNormal(), "survival": dist.Beta(2, 2), "n0": [4, 4], "p": 1}
    data = jp.Counts({"count": np.ones((1, 3, 2))}, [0, 1, 2])
    text = repr(jp.plan(jp.catalog.leslie(2), priors | {"n0": np.ones(2)}, data))
    assert "Draw 1: Poisson, which reads 'N', 'fecundity'." in text
    assert "Draw 2: Binomial of the shape (2,), which reads 'N', 'survival'." in text


def test_a_changed_function_is_read_again():
    family = [dist.Poisson]
    model = jp.Model(jp.Map(lambda x, p, t: {"N": family[0](x["N"])}), {"N": 1})
    assert form_of(model).step.draws[0].family == "Poisson"
    family[0] = dist.Exponential
    model.refresh()
    assert form_of(model).step.draws[0].family == "Exponential"
