"""Every law of one number in NumPyro, as a step, an observation and a prior.

The kernels run uncompiled on arrays of one shape, so that all the families share each operation.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from every_family import FAMILIES, INVALID, NO_WAY_OVER, NOT_SCALAR, REFUSED, exact
from oracles import assert_mean

import jaxpop as jp
from jaxpop.distributions.interface import mean_and_variance
from jaxpop.distributions.introspection import layers
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # SciPy's logs of zero

TYPICAL, N_DRAWS = 6.0, 4000
# Values to score that a law may never draw: outside its support, or in a tail.
ODD_VALUES = [-2.5, -1, 0, 0.375, 1, 2, 2.5, 40]
ONE_COUNT = jp.Counts({"y": [1.0]}, [1])
LEVEL = jp.Model(
    jp.Map(lambda x, p, t: {"N": p["a"]}), {"N": 0}, lambda x, p: {"y": dist.Normal(x["N"])}
)


@pytest.fixture(autouse=True, scope="module")
def compile_quickly():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


def test_no_family_of_numpyros_is_left_out():
    installed = {
        kind.__name__
        for _, kind in inspect.getmembers(dist, inspect.isclass)
        if issubclass(kind, dist.Distribution) and kind is not dist.Distribution
    }
    swept = set()

    def note(n):
        for family in FAMILIES.values():
            law = family.law(n)
            swept.update(type(each).__name__ for each in [law, *layers(law)[1:2]])

    jax.eval_shape(note, TYPICAL)
    assert installed - swept - set(REFUSED) == NOT_SCALAR


def assert_drawn_from(sample, reference):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, which holds with atoms too. It fails 1 in 10**5."""
    assert np.isfinite(sample).all()
    ordered = np.sort(sample)
    points = np.unique(ordered[:: len(sample) // 25])
    shares = np.searchsorted(ordered, points, side="right") / len(sample)
    bound = np.sqrt(np.log(2e5) / (2 * len(sample)))
    np.testing.assert_allclose(shares, reference.cdf(points), atol=bound)


def assert_scored_by(values, scores, reference, x64):
    expected = reference.score(values)
    # SciPy underflows where the answer is only very small.
    compared = np.isfinite(expected) | ~(np.isfinite(scores) & (scores < -500))
    compared &= expected < np.inf  # a value at which a density is infinite counts as impossible
    tolerance = 1e-6 if x64 else 5e-4
    np.testing.assert_allclose(scores[compared], expected[compared], tolerance, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sweep(24)
def test_as_a_step_and_an_observation(key, x64, name):
    family = FAMILIES[name]
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": family.law(x["N"])}),
        {"N": TYPICAL},
        lambda x, p: {"y": family.law(x["N"])},
    )
    is_mass = model.traits.families["y"] in ("count", "mass", "exact")
    assert is_mass == (family.kind == "mass")

    sizes = TYPICAL, family.large or TYPICAL, 0.0, family.bad
    x, t = {"N": jnp.repeat(jnp.array(sizes), N_DRAWS)}, jnp.zeros(())
    lanes = Stream.from_key(key).split(x["N"].shape)
    drawn = jax.vmap(lambda lane, x: model.process.move(lane, x, {}, t)["N"])(lanes, x)
    drawn = np.asarray(drawn, float).reshape(4, N_DRAWS)
    values = np.nan_to_num(drawn, nan=1.0)
    values[:, : len(ODD_VALUES)] = ODD_VALUES
    scores = jax.vmap(lambda x, y: model.score(x, {}, t, {"y": y}))(x, jnp.asarray(values.ravel()))
    scores = np.asarray(scores, float).reshape(4, N_DRAWS)

    references = [family.reference(n) for n in sizes[:2]]
    references.append(family.extinct or family.reference(0.0))
    for row, reference in enumerate(references):
        if reference is INVALID:
            assert np.isnan(drawn[row]).all()
            assert np.isnan(scores[row]).all()
        elif reference is NO_WAY_OVER:
            np.testing.assert_array_equal(np.unique(drawn[row]), [0, np.nan])
            assert np.isnan(scores[row, values[row] == 1]).all()
        else:
            assert_drawn_from(drawn[row], exact(reference))
            assert_scored_by(values[row, :100], scores[row, :100], exact(reference), x64)
    assert np.isnan(drawn[3]).all()
    assert np.isnan(scores[3]).all()
    if not x64:
        assert_moments_right_or_refused(family.law(jnp.asarray(TYPICAL)), drawn[0])


def assert_moments_right_or_refused(law, sample):
    try:
        mean, variance = map(float, mean_and_variance(law))
    except jp.JaxpopError as error:
        assert type(law).__name__ in str(error)
        return
    if isinstance(law, dist.LeftCensoredDistribution | dist.RightCensoredDistribution):
        assert np.isnan(mean)  # a censored value is no draw from the law
    else:
        assert_mean(sample, mean)
        assert_mean((sample - mean) ** 2, variance)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sweep(34)
def test_as_a_prior(key, x64, name):
    family = FAMILIES[name]
    law = family.law(TYPICAL)
    if family.kind != "density":
        with pytest.raises(jp.JaxpopError, match=f"'a'.*{type(law).__name__}"):
            Space.build(LEVEL, {"a": law}, ONE_COUNT)
        return
    # Samplers get their priors as the arguments of compiled code.
    space = jax.tree.map(jnp.asarray, Space.build(LEVEL, {"a": law}, ONE_COUNT))
    reference = exact(family.reference(TYPICAL))

    def constrain(u):
        values, log_density = jax.vmap(space.constrain)(jnp.asarray(u, float))
        return np.asarray(values["a"], float), np.asarray(log_density, float)

    u = np.sinh(np.linspace(-13, 13, 4 * N_DRAWS))
    values, log_density = constrain(u[:, None])
    weights = np.exp(log_density) * np.gradient(u)
    below = np.cumsum(weights) - weights / 2
    below = below if values[0] < values[-1] else 1 - below
    assert weights.sum() == pytest.approx(1, abs=1e-3)
    held = slice(None, None, 200)
    np.testing.assert_allclose(below[held], reference.cdf(values[held]), atol=1e-3)

    drawn = jax.vmap(space.draw)(Stream.from_key(key).split(u.shape))
    values = constrain(drawn)[0]
    assert_drawn_from(values, reference)
    again = jax.vmap(space.unconstrain)({"a": jnp.asarray(values)})
    assert np.quantile(np.abs(again - drawn), 0.9) < 1e-3


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("role", ["step", "observation"])
@pytest.mark.slow
def test_the_rest_are_refused_by_name(key, name, role):
    def law_as(wanted, n):
        return REFUSED[name](n) if role == wanted else n

    with pytest.raises(jp.JaxpopError, match=f"{name} .*Use "):
        model = jp.Model(
            jp.Map(lambda x, p, t: {"N": law_as("step", x["N"])}),
            {"N": 1.0},
            lambda x, p: {"y": law_as("observation", x["N"])},
        )
        jp.simulate(key, model, {}, [1])
