import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import LOG_LEVEL, UNITS, Y, normal_posterior
from oracles import assert_posterior
from scipy import stats
from scipy.special import logsumexp

import jaxpop as jp
from jaxpop.priors.describe import describe


@pytest.mark.study
def test_random_effects_and_leave_one_out_match_the_linear_mixed_model(key):
    effects = jp.Effects(
        "Water",
        link="log",
        baseline=dist.LogNormal(0.0, 5.0),
        effects=dist.Normal(),
        random=["Block", "unit"],
        random_sd=dist.Uniform(0.1999, 0.2001),
    )
    data = jp.Counts({"y": np.log(Y)[:, None]}, [0], UNITS)
    fit = jp.nuts(key, LOG_LEVEL, {"level": effects}, data)
    matrix = np.column_stack([np.ones(8), UNITS["Water"] == "low"])
    noise = 0.13 * np.eye(8) + 0.04 * np.equal.outer(UNITS["Block"], UNITS["Block"])
    mean, cov = normal_posterior(matrix, np.log(Y), noise, np.diag([1 / 25, 1]))
    assert_posterior(fit, [*mean, 0.2, 0.2], [*np.sqrt(np.diag(cov)), *[0.0002 / 12**0.5] * 2])
    precision = np.linalg.inv(noise + matrix @ np.diag([25, 1]) @ matrix.T)
    exact = stats.norm.logpdf(
        precision @ np.log(Y) / np.diag(precision), scale=np.diag(precision) ** -0.5
    )
    with pytest.MonkeyPatch.context() as patch:
        for largest in (0.7, -np.inf):  # by importance sampling, then by refitting every unit
            patch.setattr("jaxpop.comparisons.loo.LARGEST_K", largest)
            table = jp.loo(key, {"mixed": (LOG_LEVEL, fit)})
            np.testing.assert_allclose(table.attrs["units"]["mixed"]["elpd"], exact, atol=0.15)


def test_what_cannot_leave_out_a_unit_is_refused(key):
    best = jp.Maximum("mine", jp.Counts({"y": np.log(Y)[:, None]}, [0]), {}, {}, [0], {})
    with pytest.raises(jp.JaxpopError, match="single best point.*aic_table"):
        jp.loo(key, {"best": (LOG_LEVEL, best)})
    with pytest.raises(jp.JaxpopError, match=r"to \(model, fit\)"):
        jp.loo(key, {"best": best})


def test_a_plot_that_was_always_empty_is_predicted_for_certain(key):
    growing = jp.Model(
        jp.Map(lambda x, p, t: {"N": p["growth"] * x["N"]}),
        {"N": jp.FirstCount()},
        lambda x, p: {"count": dist.Poisson(x["N"])},
    )
    before, after = np.array([[10, 12, 9, 11, 0], [21, 22, 17, 25, 0]])
    data = jp.Counts({"count": np.column_stack([before, after])}, [0, 1])
    draws = np.random.default_rng(0).gamma(1 + after.sum(), 1 / (1 + before.sum()), (4, 250))
    fit = jp.Fit("mine", data, {"growth": dist.Exponential()}, {}, [0], {"growth": draws})
    rate = 1 + before.sum() - before
    exact = stats.nbinom.logpmf(after, 1 + after.sum() - after, rate / (rate + before))
    units = jp.loo(key, {"growing": (growing, fit)}).attrs["units"]["growing"]
    np.testing.assert_allclose(units["elpd"], exact, atol=0.05)


COHORT = jp.Model(
    jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 20}, lambda x, p: {"count": x["N"]}
)


@pytest.mark.parametrize("refit", [False, pytest.param(True, marks=pytest.mark.study)])
@pytest.mark.study
def test_a_fit_by_particles_is_scored_by_particles_and_not_by_the_closure(key, monkeypatch, refit):
    # With so few deaths, the closure's Normal density is far from the binomial chance.
    alive = np.array([[20, 20, 20, 19], [20, 19, 19, 19], [20, 20, 20, 20], [20, 20, 19, 19]])
    data, priors = jp.Counts({"count": alive[:, 1:]}, [1, 2, 3]), {"mu": dist.LogNormal(-4.5, 0.5)}
    grid = np.linspace(-8, -1, 2000)
    by_unit = stats.binom.logpmf(alive[:, 1:, None], alive[:, :-1, None], np.exp(-np.exp(grid)))
    by_unit = by_unit.sum(axis=1)
    posterior = by_unit.sum(axis=0) + stats.norm.logpdf(grid, -4.5, 0.5)
    exact = logsumexp(posterior) - logsumexp(posterior - by_unit, axis=1)

    fit = jp.pmmh(key, COHORT, priors, data, n_draws=500, n_warmup=200)
    if refit:
        monkeypatch.setattr("jaxpop.comparisons.loo.LARGEST_K", -np.inf)
    table = jp.loo(key, {"exact": (COHORT, fit, priors)})
    np.testing.assert_allclose(table.attrs["units"]["exact"]["elpd"], exact, atol=0.05)


@pytest.mark.slow
def test_a_unit_that_sways_the_fit_is_refitted_unasked(key):
    y = np.array([0.1, -0.2, 0.0, 12.0])
    model = jp.Model(
        jp.Map(lambda x, p, t: dict(x)), {"N": "m"}, lambda x, p: {"y": dist.Normal(x["N"], 1.0)}
    )
    with pytest.warns(jp.JaxpopWarning, match="far noisier"):
        fit = jp.nuts(key, model, {"m": dist.Normal(0.0, 10.0)}, jp.Counts({"y": y[:, None]}, [0]))
    units = jp.loo(key, {"plain": (model, fit)}).attrs["units"]["plain"]
    assert units["pareto_k"][3] > 0.7 and not any(units["unreliable"])
    # Given the other three, m is Normal with the precision 3.01.
    exact = stats.norm.logpdf(y, (y.sum() - y) / 3.01, np.sqrt(1 + 1 / 3.01))
    np.testing.assert_allclose(units["elpd"], exact, atol=0.1)


@pytest.mark.slow
def test_an_effect_that_its_units_counts_pin_closely_is_integrated_out(key):
    """Units differ by an sd of 1, and each one's counts give its log level to within 0.01."""
    model = LOG_LEVEL.replace(observe=lambda x, p: {"y": dist.Normal(jnp.log(x["x"]), 0.01)})
    rng, y = np.random.default_rng(0), np.log(Y)
    variance = 1 / (1 / 25 + len(y) / 1.0001)
    intercept = rng.normal(variance * y.sum() / 1.0001, variance**0.5, (4, 500, 1))
    logs = rng.normal(y + 1e-4 * (intercept - y), 0.01)
    priors = {"level": jp.Effects(link="log", baseline=dist.LogNormal(0.0, 5.0), random=["unit"])}
    fit = jp.Fit(
        "mine",
        jp.Counts({"y": y[:, None]}, [0]),
        describe(priors),
        {},
        [0],
        {"level": intercept, "level_sd": np.ones_like(intercept)},
        {"level": ["Intercept"], "level_sd": ["unit"]},
        {"level": np.exp(logs), "level_by_unit": logs - intercept},
        warnings={"sampler": []},
    )
    others = 1 / (1 / 25 + (len(y) - 1) / 1.0001)
    exact = stats.norm.logpdf(y, others * (y.sum() - y) / 1.0001, np.sqrt(others + 1.0001))
    units = jp.loo(key, {"mixed": (model, fit)}).attrs["units"]["mixed"]
    np.testing.assert_allclose(units["elpd"], exact, atol=0.05)
