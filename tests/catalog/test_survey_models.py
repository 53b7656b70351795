"""The catalog's models of surveys, each against an answer that shares no code with it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_evidence, assert_mean, assert_near, assert_posterior
from scipy import optimize, stats
from survey_oracles import dail_madsen, dail_madsen_counts, kalman, moments_on_grid

import jaxpop as jp

OPEN = {"lam": 4.0, "gamma": 1.5, "omega": 0.7, "p": 0.6}


def sites(n):
    counts = dail_madsen_counts(np.random.default_rng(1), n, 4, 3, **OPEN)
    counts[::2, 1, 2] = counts[::3, 2] = np.nan
    return counts, jp.Counts({"count": counts}, [2001, 2002, 2003, 2004])


@pytest.mark.slow
def test_dail_madsen_has_the_likelihood_of_the_forward_algorithm(key):
    counts, data = sites(3)
    run = jp.particle_filter(key, jp.catalog.dail_madsen(), OPEN, data, n_replicates=16)
    assert_near(run, dail_madsen(counts, **OPEN)[0].sum())


@pytest.mark.study
def test_dail_madsen_is_fitted_and_forecast_exactly(key):
    (counts, data), model = sites(40), jp.catalog.dail_madsen()
    grids = np.linspace(0.4, 0.95, 45), np.linspace(0.35, 0.8, 45)
    scores = [[dail_madsen(counts, 4, 1.5, a, b, 40)[0].sum() for b in grids[1]] for a in grids[0]]
    evidence, *moments = moments_on_grid(np.array(scores), *grids)
    fit = jp.fit(key, model, OPEN | {"omega": dist.Uniform(0, 1), "p": dist.Uniform(0, 1)}, data)
    assert_posterior(fit, *moments)
    assert_evidence(fit, evidence)
    best = jp.maximize(
        key,
        model,
        {"lam": (1, 9), "gamma": (0.5, 3), "omega": dist.Uniform(0, 1), "p": dist.Uniform(0, 1)},
        data,
    )
    top = optimize.minimize(
        lambda v: -dail_madsen(counts, *v, 40)[0].sum(), list(OPEN.values()), method="Nelder-Mead"
    )
    assert best.log_likelihood == pytest.approx(-top.fun, abs=0.01)


SPECIES = {
    "a": np.array([1.0, 0.4]),
    "B": np.array([[0.7, -0.2], [0.3, 0.5]]),
    "sigma": np.array([0.3, 0.2]),
    "L": np.array([[1, 0], [0.6, 0.8]]),
    "tau": np.array([0.1, 0.15]),
    "n0": np.array([8.0, 7]),
}


def community(key, n):
    model = jp.catalog.multispecies_gompertz(2)
    counts = np.array(jp.simulate(key, model, SPECIES, np.arange(n)).observations["count"], float)
    counts[0, 3, 0] = counts[0, 5] = np.nan
    return model, np.log(counts[0]), jp.Counts({"count": counts}, np.arange(n))


def by_kalman(logs, p):
    root, shifts = p["sigma"][:, None] * p["L"], [p["a"]] * len(logs)
    total, *last = kalman(
        logs, np.log(p["n0"]), np.eye(2), shifts, p["B"], root @ root.T, np.diag(p["tau"] ** 2)
    )
    return total - np.nansum(logs), *last


@pytest.mark.slow
def test_the_multispecies_gompertz_likelihood_is_a_kalman_filter(key):
    model, logs, data = community(key, 12)
    target = jp.log_density(model, SPECIES | {"B": dist.Normal(jnp.zeros((2, 2)), 1.0)}, data)
    assert target.likelihood.accuracy == "exact"
    value = target(target.unconstrain({"B": SPECIES["B"]})) - stats.norm.logpdf(SPECIES["B"]).sum()
    assert value == pytest.approx(by_kalman(logs, SPECIES)[0], abs=2e-3)


@pytest.mark.study
def test_the_interactions_and_their_forecast(key):
    model, logs, data = community(key, 40)
    grid = np.linspace(-0.6, 0.995, 400)
    roots = [np.array([[1, 0], [r, np.sqrt(1 - r**2)]]) for r in grid]
    scores, means, _ = zip(*(by_kalman(logs, SPECIES | {"L": root}) for root in roots), strict=True)
    evidence, mean, sd = moments_on_grid(np.array(scores) + np.log(0.5), grid)
    fit = jp.fit(key, model, SPECIES | {"L": dist.LKJCholesky(2)}, data)
    row = fit.summary().iloc[0]
    assert abs(row["mean"] - mean[0]) < 4 * sd[0] / np.sqrt(row["ess"])
    assert_evidence(fit, evidence)
    last = np.average(means, axis=0, weights=np.exp(scores - np.max(scores)))
    ahead = jp.forecast(key, model, fit, times=[40])
    assert_mean(np.log(ahead.states["N"][:, 0, 0]), SPECIES["a"] + SPECIES["B"] @ last)


STAGES = {
    "fecundity": np.array([0, 0.8, 1.6]),
    "survival": np.array([0.5, 0.6, 0.3]),
    "n0": np.array([40.0, 20, 15]),
    "p": 0.8,
}
MATRIX = np.array([[0, 0.8, 1.6], [0.5, 0, 0], [0, 0.6, 0.3]])
MEANS = np.array([np.linalg.matrix_power(MATRIX, k) @ STAGES["n0"] for k in range(6)])


@pytest.mark.slow
def test_leslie_follows_the_powers_of_its_matrix(key):
    assert_mean(
        jp.simulate(key, jp.catalog.leslie(3), STAGES, np.arange(6), 4000).states["N"], MEANS
    )
    counts = np.random.default_rng(0).poisson(0.8 * MEANS)
    found = jp.gaussian_filter(
        jp.catalog.leslie(3, False), STAGES, jp.Counts({"count": [counts]}, range(6))
    )
    assert found.log_likelihood == pytest.approx(
        stats.poisson.logpmf(counts, 0.8 * MEANS).sum(), 1e-5
    )


@pytest.mark.slow
def test_a_stochastic_leslie_model_against_the_forward_algorithm(key):
    p = {
        "fecundity": np.array([0.2, 1.0]),
        "survival": np.array([0.5, 0.4]),
        "n0": np.array([3.0, 2]),
        "p": 0.8,
    }
    counts, n = np.array([[2, 1], [3, 2], [1, 3]]), np.arange(25)
    law, total = np.outer(stats.poisson.pmf(n, 3), stats.poisson.pmf(n, 2)), 0.0
    young = stats.poisson.pmf(n, (0.2 * n[:, None] + n)[..., None])
    grown, stayed = (stats.binom.pmf(n, n[:, None], chance) for chance in p["survival"])
    adults = np.array([[np.convolve(a, b)[:25] for b in stayed] for a in grown])
    for row in counts:
        law = law * np.outer(*stats.poisson.pmf(row[:, None], 0.8 * n))
        total, law = (
            total + np.log(law.sum()),
            np.einsum("ij,ijk,ijl->kl", law / law.sum(), young, adults),
        )
    data = jp.Counts({"count": [counts]}, range(3))
    assert_near(
        jp.particle_filter(jax.random.key(1), jp.catalog.leslie(2), p, data, n_replicates=16), total
    )


@pytest.mark.parametrize("by_visit", [False, True])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_many_sites_share_their_work_and_keep_the_exact_likelihood_and_gradient(by_visit):
    counts, chances = sites(70)[0], np.random.default_rng(0).uniform(0.4, 0.8, (70, 4))
    data = jp.Counts({"count": counts}, range(4), covariates={"seen": chances})
    priors = OPEN | {"omega": dist.Uniform(0, 1), "p": jp.Column("seen") if by_visit else 0.6}
    target = jp.log_density(jp.catalog.dail_madsen(), priors, data, likelihood="master")

    def exact(u):
        omega = 1 / (1 + np.exp(-u))
        scores = dail_madsen(counts, 4, 1.5, omega, chances[..., None] if by_visit else 0.6)[0]
        return scores.sum() + np.log(omega * (1 - omega))

    value, slope = jax.value_and_grad(target)(jnp.array([0.5]))
    assert value == pytest.approx(exact(0.5), abs=0.01)
    assert slope[0] == pytest.approx((exact(0.501) - exact(0.499)) / 0.002, abs=0.02)
