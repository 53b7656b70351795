"""The look-ahead filter, on counts that are beyond a small bootstrap filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy import linalg, stats
from scoring import posterior_of, scores_of

import jaxpop as jp

STEPS, SURVIVAL = 16, 0.97  # in a week, and through one step
SIZES = np.arange(130)
# An outbreak that the model finds most unlikely, with a visit missed.
COUNTS = np.array([9, 11, 8, np.nan, 24, 38, 21, 12, 7, 9])


def step(key, x, p, t):
    first, second = jax.random.split(key)
    survivors = jp.random.binomial(first, x["N"], SURVIVAL)
    return {"N": survivors + jp.random.poisson(second, p["arrivals"])}


def forward(arrivals):
    newcomers = np.triu(linalg.toeplitz(stats.poisson.pmf(SIZES, arrivals)))
    moves = stats.binom.pmf(SIZES, SIZES[:, None], SURVIVAL) @ newcomers
    moves, mass = np.linalg.matrix_power(moves, STEPS), SIZES == 10
    for count in COUNTS:
        mass = mass @ moves * (1 if np.isnan(count) else stats.binom.pmf(count, SIZES, 0.8))
    return np.log(mass.sum())


def filtered(model, params, data, proposal, n):
    posterior = posterior_of(model, params, data, "particles", proposal=proposal, n_particles=256)
    return scores_of(posterior, params, n).by_unit


@pytest.mark.slow
def test_looking_ahead_is_unbiased_and_far_less_noisy():
    model = jp.Model(
        jp.Simulator(step, 1 / STEPS), {"N": 10}, lambda x, p: {"y": dist.Binomial(x["N"], 0.8)}
    )
    case, exact = (
        (model, {"arrivals": 0.55}, jp.Counts({"y": COUNTS}, np.arange(1, 11))),
        forward(0.55),
    )
    scores = filtered(*case, "look-ahead", 512)[:, 0]
    assert_mean(np.exp(scores - exact), 1.0)
    assert np.median(scores) > exact - 1 and np.median(filtered(*case, "bootstrap", 64)) < exact - 5


@pytest.mark.slow
def test_it_takes_units_with_an_array_a_tally_and_a_covariate():
    def drift(key, x, p, t):
        moves = p["size"] * p["season"] * jax.random.normal(key, (2,))
        return {"pair": moves, "tally": x["tally"] + jnp.sum(moves)}

    model = jp.Model(
        jp.Simulator(drift, 0.25),
        {"pair": jnp.zeros(2), "tally": 0},
        lambda x, p: {"count": dist.Normal(x["tally"], 1.0)},
        reset=["tally"],
        covariates={"season": jp.Covariate([0, 9], [0.5, 0.5])},
    )
    counts, times = np.array([[0.3, -2, 1.5, 0.4], [7, 0, -1, 3]]), np.array([1, 2, 3.5, 4])
    exact = stats.norm.logpdf(counts, 0, np.sqrt(1 + 2 * np.diff(times, prepend=0))).sum(axis=1)
    scores = filtered(model, {"size": 1.0}, jp.Counts({"count": counts}, times), "look-ahead", 1024)
    assert_mean(np.exp(scores - exact), 1.0)
