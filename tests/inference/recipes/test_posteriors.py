import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from oracles import (
    MUSTARD,
    SERIES_A,
    assert_evidence,
    assert_posterior,
    grid_posterior,
    immigration_death_forward,
)
from scipy import stats

import jaxpop as jp


@functools.cache
def fit_by(method, **options):
    return getattr(jp, method)(jax.random.key(0), ARRIVALS, PRIORS, DATA, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("sir", {"n_particles": 1, "n_draws": 200_000}),
        ("sis", {"n_runs": 8}),
        ("pmmh", {}),
        pytest.param("pmmh", {"n_particles": 16}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_particle_samplers_match_the_forward_algorithm(method, options):
    fit = fit_by(method, **options)
    assert repr(fit.likelihood) == "particles (unbiased, a mass, not differentiable)"
    (evidence, mean, sd) = exact_arrivals()
    assert_posterior(fit, mean, sd)
    if method != "pmmh":
        assert_evidence(fit, evidence)
    if method == "sis":
        assert fit.history()["alpha"][2] == pytest.approx(exact_arrivals(until=1.7)[1], abs=0.05)


def test_hidden_paths_have_the_smoothing_law(arrivals_fit):
    # The state at the third count, by weighting the forward algorithm with that state.
    grid, times, counts = np.linspace(0.05, 16, 120), DATA.times[0], DATA.values["count"][0]

    def total(power):
        def mass(count, states):
            return stats.poisson.pmf(count, states) * states ** (power * (count == 9))

        return np.exp(
            [immigration_death_forward(times, counts, a, 0.5, 4, mass) for a in grid]
        ) @ stats.gamma.pdf(grid, 2, scale=2.5)

    for fit in arrivals_fit, fit_by("pmmh"):
        states = fit.states["N"][:, :, 0, 2]
        assert (
            abs(states.mean() - total(1) / total(0))
            < 4 * states.std() / fit.summary()["ess"][0] ** 0.5
        )


@pytest.mark.parametrize("n", [50, 100, 150])
@pytest.mark.parametrize(
    "method", ["metropolis", "nuts", pytest.param("smc2", marks=pytest.mark.slow)]
)
@pytest.mark.sweep(3)
def test_logistic_growth_matches_quadrature(key, method, n):
    def curve(r):
        return 1 / (1 + 9 * np.exp(-np.multiply.outer(r, times)))

    times, grid = 0.0005 * np.arange(n), np.linspace(-5, 25, 6001)
    y = curve(10.0) + 0.01 * np.random.default_rng(3).normal(size=150)[:n]
    evidence, mean, sd = grid_posterior(
        grid, stats.norm.logpdf(y, curve(grid), 0.01).sum(axis=1) + stats.norm.logpdf(grid, 5, 10)
    )
    priors = {"r": dist.Normal(5.0, 10.0), "K": 1, "n0": 0.1, "sigma": 0.01}
    # Padded with missing counts, so that every length shares one kernel.
    data = jp.Counts({"count": np.append(y, [np.nan] * (150 - n))}, 0.0005 * np.arange(150))
    fit = getattr(jp, method)(key, jp.catalog.logistic(), priors, data)
    assert fit.likelihood.accuracy == "exact" and fit.likelihood.measure == "density"
    assert_posterior(fit, mean, sd)
    if method == "smc2":
        assert_evidence(fit, evidence)


@pytest.mark.study
def test_mustard_aphids_under_vague_priors(key):
    model, data = jp.catalog.mustard("stops"), jp.Counts({"count": SERIES_A}, np.arange(11))
    evidence, means, sds = MUSTARD["A", "stops"]
    sequential = jp.smc2(key, model, jp.catalog.mustard_priors(), data)
    assert sequential.log_evidence == pytest.approx(evidence, abs=0.3)
    assert sequential.diagnostics["cut_paths"] > 0 == sequential.diagnostics["cuts_that_mattered"]
    for fit in sequential, jp.pmmh(key, model, jp.catalog.mustard_priors(), data):
        assert (np.abs(fit.summary()["mean"] - means) < 0.2 * np.array(sds)).all()
    assert jp.predict(key, model, sequential).coverage(0.95) == 1


@pytest.mark.slow
def test_bad_priors_and_impossible_counts_are_refused(key):
    with pytest.raises(jp.JaxpopError, match="must be a NumPyro distribution"):
        jp.pmmh(key, ARRIVALS, PRIORS | {"alpha": (1, 2)}, DATA)
    with pytest.raises(jp.JaxpopError, match="Every parameter is fixed"):
        jp.pmmh(key, ARRIVALS, {"alpha": 1, "mu": 1}, DATA)

    def with_one_key(key, x, p, t):
        return {"N": jp.random.poisson(key, p["r"] * x["N"]) + jp.random.poisson(key, 1.0)}

    unreadable = ARRIVALS.replace(process=jp.Simulator(with_one_key))
    with pytest.raises(jp.JaxpopError, match="Only particles.*key.*pmmh"):
        jp.nuts(key, unreadable, {"r": dist.LogNormal()}, DATA.select(until=0))
    with pytest.raises(jp.JaxpopError, match=r"At every value.*time 0 .*count = 5"):
        jp.smc2(key, ARRIVALS.replace(initial={"N": 0}), PRIORS, DATA, n_draws=8)
