import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy import stats

import jaxpop as jp

TIMES = np.array(
    [1.01, 1.97, 2.92, 3.12, 5.33, 5.5, 6.38, 6.74, 8.41, 10.74, 10.79, 11.24, 14.19, 14.99]
)
COUNTS = np.array([0, 2, 0, 0, np.nan, 0, 2, 2, 0, 3, 1, 0, 1, 2])


def exact_moments():
    """Of (a, b), by quadrature over the equation's closed form."""
    logs = np.array(np.meshgrid(np.linspace(-4, 5, 200), np.linspace(-4, 4, 200))).reshape(2, -1)
    (a, b), t, seen = np.exp(logs)[..., None], TIMES, ~np.isnan(COUNTS)
    wave = (b * np.sin(2 * t) - 2 * np.cos(2 * t) + 2 * np.exp(-b * t)) / (b**2 + 4)
    means = a * (-np.expm1(-b * t) / b + wave)
    lp = stats.poisson.logpmf(COUNTS[seen], means[:, seen]).sum(axis=1)
    weights = np.exp(lp - logs[0] ** 2 / 2 - (logs[1] / 0.7) ** 2 / 2)
    mean, square = (np.average(np.exp(k * logs), axis=1, weights=weights) for k in (1, 2))
    return mean, np.sqrt(square - mean**2)


@pytest.mark.study
def test_draws_that_pile_up_on_a_false_ridge_are_made_again_with_more_steps():
    """One step suits the mode. Near b = 4 it lifts the likelihood, and beyond that it blows up."""
    network = jp.Network("0 -> N @ a * (1 + sin(2 * t))\nN -> 0 @ b * N")
    model = jp.Model(jp.ODE(network), {"N": 0}, lambda x, p: {"y": dist.Poisson(x["N"])}, t0=0)
    priors = {"a": dist.LogNormal(0.0, 1.0), "b": dist.LogNormal(0.0, 0.7)}
    data = jp.Counts({"y": COUNTS}, TIMES)
    fits = [jp.nuts(jax.random.key(seed), model, priors, data, ess=1000) for seed in range(12)]
    assert all(fit.converged and fit.diagnostics["steps"] > 1 for fit in fits)
    # The posterior is so skewed that a run's effective size understates its error by a fifth.
    for column, exact in zip(("mean", "sd"), exact_moments(), strict=True):
        assert_mean([fit.summary()[column] for fit in fits], exact)
