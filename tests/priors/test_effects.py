import numpy as np
import numpyro.distributions as dist
import pytest
from cases import LEVEL, LOG_LEVEL, UNITS, Y, normal_posterior
from oracles import assert_posterior

import jaxpop as jp
from jaxpop.results.draws import treated_values


@pytest.mark.slow
def test_default_effects_are_flat_on_their_own_scale(key):
    priors = {"level": jp.Effects("Water + Dose", baseline=dist.Uniform(0.0, 1000.0))}
    fit = jp.nuts(key, LEVEL, priors, jp.Counts({"y": Y[:, None]}, [0], UNITS))
    matrix = np.column_stack(
        [np.ones(8), UNITS["Water"] == "low", UNITS["Dose"] - UNITS["Dose"].mean()]
    )
    mean, cov = normal_posterior(matrix, Y, 4 * np.eye(8), 0)
    assert_posterior(fit, mean, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("shrinkage", ["normal", pytest.param("horseshoe", marks=pytest.mark.slow)])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_shrinkage_matches_importance_sampling(key, shrinkage):
    priors = {
        "level": jp.Effects(
            "Water", link="log", baseline=dist.LogNormal(2.5, 0.5), shrinkage=shrinkage
        )
    }
    fit = jp.nuts(
        key, LOG_LEVEL, priors, jp.Counts({"y": np.log(Y)[:, None]}, [0], UNITS), target_accept=0.95
    )
    rng, n = np.random.default_rng(0), 10**6
    scale = np.abs(
        rng.normal(0, 0.5, n)
        if shrinkage == "normal"
        else rng.normal(0, 0.2, n) * rng.standard_cauchy(n)
    )
    effect = rng.normal(size=n) * (scale if shrinkage == "normal" else scale / np.hypot(1, scale))
    means = rng.normal(2.5, 0.5, n)[:, None] + np.outer(effect, UNITS["Water"] == "low")
    exact = np.average(effect, weights=np.exp(-np.sum((np.log(Y) - means) ** 2, axis=1) / 0.18))
    row = fit.summary().iloc[1]
    assert abs(row["mean"] - exact) < 4 * row["sd"] / row["ess"] ** 0.5


@pytest.mark.parametrize("effects", [None, dist.Normal(0, 1000.0)])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_normal_baseline_lets_cells_be_negative(key, effects):
    prior = jp.Effects("Water", baseline=dist.Normal(0, 1000.0), effects=effects)
    y = Y - Y.mean()
    fit = jp.nuts(key, LEVEL, {"level": prior}, jp.Counts({"y": y[:, None]}, [0], UNITS))
    matrix = np.column_stack([np.ones(8), UNITS["Water"] == "low"])
    mean, cov = normal_posterior(matrix, y, 4 * np.eye(8), 0)
    assert (matrix @ mean).min() < 0
    assert_posterior(fit, mean, np.sqrt(np.diag(cov)))
    cells = treated_values(fit, "level", 1000, matrix[:, 1:], {})
    np.testing.assert_allclose(cells.mean(axis=0), matrix @ mean, atol=0.3)
