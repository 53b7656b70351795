"""A flat prior that the counts do not bound leaves no posterior, and is refused."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from cases import still

import jaxpop as jp

POSITIVE = dist.ImproperUniform(dist.constraints.positive, (), ())
REAL = dist.ImproperUniform(dist.constraints.real, (), ())
ALL_DIED = still(1.0).replace(observe=lambda x, p: {"y": dist.Binomial(20, jnp.exp(-x["x"]))})
CASES = {
    "a rate at which all died": (ALL_DIED, {"theta": POSITIVE}, "'theta'"),
    "a logit with no success": (
        still(1.0).replace(observe=lambda x, p: {"y": dist.Binomial(20, logits=x["x"])}),
        {"theta": REAL},
        "'theta'",
    ),
    "two parts of one sum": (
        still(1.0).replace(observe=lambda x, p: {"y": dist.Normal(x["x"] + p["b"], 1.0)}),
        {"theta": REAL, "b": REAL},
        "'theta', 'b'",
    ),
}


@pytest.mark.slow
@pytest.mark.sweep(2)
@pytest.mark.parametrize("method", ["fit", "nuts"])
@pytest.mark.parametrize("case", CASES)
def test_it_is_refused_by_name(key, case, method):
    model, priors, names = CASES[case]
    with pytest.raises(jp.JaxpopError, match=f"no posterior.*{names}"):
        getattr(jp, method)(key, model, priors, jp.Counts({"y": [0, 0]}, [1, 2]))


@pytest.mark.slow
def test_one_survivor_is_enough_for_a_posterior(key):
    # The chance of surviving is then Beta(1, 20), and the mean of minus its log is a harmonic sum.
    fit = jp.fit(key, ALL_DIED, {"theta": POSITIVE}, jp.Counts({"y": [1]}, [1]))
    assert abs(fit.draws["theta"].mean() - sum(1 / k for k in range(1, 21))) < 4 * 1.27 / 1000**0.5
