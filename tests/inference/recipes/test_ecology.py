"""Whole fits of models in steps: published ones on real counts, and others with exact answers."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_evidence, assert_posterior, grid_posterior
from scipy import optimize, special, stats
from scoring import posterior_of, scores_of
from survey_oracles import forward

import jaxpop as jp
from jaxpop.core.cautions import withheld_warnings
from jaxpop.inference.runner import Runner
from jaxpop.inference.stages import weighing

CASES = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "ecology" / "cases.py"))


@pytest.fixture
def folder(shared):
    return shared("ecology/mallard.csv").parents[1]


@pytest.mark.slow
def test_the_mallards_have_the_maximum_that_unmarked_gives(key, folder):
    best = jp.maximize(key, *CASES["mallard_box"](folder))
    assert best.likelihood.name == "forward"
    assert best.log_likelihood == pytest.approx(-247.6033, abs=5e-5)
    expected = {
        "estimate": [-1.989, -0.413, -1.507, -0.707, 0.255, 0.298, -0.369, 0.009],
        "se": [0.245, 0.134, 0.247, 0.162, 0.224, 0.177, 0.152, 0.089],
    }
    for column, values in expected.items():
        np.testing.assert_allclose(best.estimates()[column], values, atol=5e-4)


@pytest.mark.study
def test_the_hoopoes_agree_with_jags(key, folder):
    fit = jp.fit(key, *CASES["hoopoes"](folder))
    assert fit.standing.value == "Exact" and "weighted its draws" in fit.diagnostics["route"]
    means = np.array([0.125, 0.411, 0.713, 6.52, 0.253, 0.27, 0.13, 0.10, 0.32])
    sds = np.array([0.014, 0.022, 0.027, 0.28, 0.065, 0.12, 0.10, 0.044, 0.23])
    assert np.abs((fit.summary()["mean"][:9] - means) / sds).max() < 0.15


@pytest.mark.study
def test_the_measles_model_has_its_likelihood_in_london(key, folder):
    model, params, data = CASES["london"](folder)
    free = {"R0": params["R0"]}
    known = {name: value for name, value in params.items() if name not in free}
    options = {"proposal": "look-ahead", "n_particles": 1024}
    scores = scores_of(posterior_of(model, free, data, "particles", known, **options), free, 32)
    ratios = np.exp(scores.by_unit[:, 0] + 3800.9)  # a reference with a standard error of 0.4
    error = np.hypot(0.4, ratios.std() / ratios.mean() / np.sqrt(len(ratios)))
    assert abs(np.log(ratios.mean())) < 4 * error


@pytest.mark.slow
def test_dynamic_occupancy_has_the_maximum_and_the_errors_of_a_plain_sum(key):
    model, priors, data = CASES["simulated"]("Dynamic occupancy", 80, 4)
    found = np.sum(list(data.values.values()), axis=0).T

    def cost(values):
        psi, gamma, epsilon, p = values
        moves = np.array([[1 - gamma, gamma], [epsilon, 1 - epsilon]])
        chances = np.stack([found == 0, p**found * (1 - p) ** (3 - found)], axis=-1)
        return -forward(np.array([1 - psi, psi]), [np.eye(2), *[moves] * 3], chances)[0].sum()

    top = optimize.minimize(cost, np.full(4, 0.5), method="Nelder-Mead", tol=1e-9)
    steps = 1e-4 * np.eye(4)
    bends = [
        [
            cost(top.x + a + b) - cost(top.x + a - b) - cost(top.x - a + b) + cost(top.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    best = jp.maximize(key, model, priors, data)
    assert best.log_likelihood == pytest.approx(-top.fun, abs=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 4e-8)))
    np.testing.assert_allclose(best.estimates()["se"], errors, rtol=0.01)


@pytest.mark.slow
def test_the_edge_of_the_box_of_states_does_not_pass_for_a_maximum(key):
    # Repeat counts that fall as each other rise have no finite estimate (Dennis, Morgan and Ridout
    # 2015), and their likelihood tends to that of independent Poisson counts.
    counts = np.array([[0, 2], [1, 1], [2, 0], [3, 1], [0, 1], [1, 2], [1, 0], [0, 3]])[:, None]
    box = {"lam": (0.5, 10), "p": (0.05, 0.9)}
    with pytest.warns(jp.JaxpopWarning, match="'lam', 'p' are not identified"):
        best = jp.maximize(key, jp.catalog.n_mixture(), box, jp.Counts({"count": counts}, [0]))
    limit = stats.poisson.logpmf(counts, counts.mean()).sum()
    assert best.log_likelihood == pytest.approx(limit, abs=0.02)
    assert best.estimates()["se"].isna().all()


@pytest.mark.slow
def test_sites_are_left_out_of_a_closed_model_as_by_quadrature(key):
    rng = np.random.default_rng(0)
    counts = rng.binomial(rng.poisson(3, (20, 1)), 0.5, (20, 3))
    model, data = jp.catalog.n_mixture(), jp.Counts({"count": counts[:, None]}, [0])
    fit = jp.fit(key, model, {"lam": dist.Uniform(1.0, 8.0), "p": 0.5}, data)
    sizes, means = np.arange(60)[:, None], np.linspace(1, 8, 400)[:, None]
    given_size = stats.binom.pmf(counts, sizes[..., None], 0.5).prod(axis=-1)
    by_site = np.log(stats.poisson.pmf(sizes.T, means) @ given_size)
    whole = by_site.sum(axis=1, keepdims=True)
    expected = special.logsumexp(whole) - special.logsumexp(whole - by_site, axis=0)
    found = jp.loo(key, {"closed": (model, fit)}).attrs["units"]["closed"]["elpd"]
    weights = np.exp(whole - special.logsumexp(whole))
    sds = np.sqrt(np.sum(weights * (by_site - np.sum(weights * by_site, axis=0)) ** 2, axis=0))
    assert np.all(np.abs(found - expected) < 5 * sds / np.sqrt(1000))  # the draws that it uses


N_YEARS, NOISE = 16, 0.7


def a_rate_for_each_year():
    """Counts that are Poisson about log-normal noise, so that each year has a sum of its own."""

    def step(key, x, p, t):
        one, other = jax.random.split(key)
        mean = jnp.exp(p["level"][t.astype(int)] + NOISE * jax.random.normal(one))
        return {"N": jp.random.poisson(other, 2 * mean)}

    model = jp.Model(jp.Simulator(step), {"N": 0}, lambda x, p: {"y": dist.Binomial(x["N"], 0.5)})
    counts, grid = np.random.default_rng(0).poisson(9, N_YEARS), np.linspace(-2, 6, 801)
    noise, weights = special.roots_hermitenorm(150)
    chances = stats.poisson.pmf(counts[:, None, None], np.exp(grid[:, None] + NOISE * noise))
    return (
        model,
        jp.Counts({"y": counts}, 1 + np.arange(N_YEARS)),
        grid,
        np.log(chances @ weights / weights.sum()),
    )


@pytest.mark.slow
def test_weights_correct_chains_among_many_parameters(key, tmp_path, monkeypatch):
    model, data, grid, heights = a_rate_for_each_year()
    answers = [grid_posterior(grid, row + stats.norm.logpdf(grid, 2, 0.5)) for row in heights]
    evidences, means, sds = np.transpose(answers)
    priors, keep = {"level": dist.Normal(np.full(N_YEARS, 2.0), 0.5)}, Runner._keep

    def interrupting(runner, place, state, number):
        if isinstance(state, weighing._State) and state.done > 200:
            raise KeyboardInterrupt
        keep(runner, place, state, number)

    with monkeypatch.context() as patch, withheld_warnings():
        patch.setattr(Runner, "_keep", interrupting)
        assert jp.fit(key, model, priors, data, checkpoint=tmp_path / "run.npz").interrupted
    fit = jp.fit(key, model, priors, data, checkpoint=tmp_path / "run.npz")
    assert "WeighChains" in [stage[0] for stage in fit.plan] and fit.standing.value == "Exact"
    assert_posterior(fit, means, sds)
    assert_evidence(fit, evidences.sum())


@pytest.mark.study
def test_a_simulator_has_a_maximum_with_errors_beyond_fifteen_parameters(key):
    model, data, grid, heights = a_rate_for_each_year()
    best = jp.maximize(key, model, {"level": (np.full(N_YEARS, -1.0), np.full(N_YEARS, 4.0))}, data)
    tops = heights.argmax(axis=1)
    bends = np.diff(heights, 2)[np.arange(N_YEARS), tops - 1] / (grid[1] - grid[0]) ** 2
    table = best.estimates()
    assert best.converged and np.abs((table["estimate"] - grid[tops]) / table["se"]).max() < 0.25
    np.testing.assert_allclose(table["se"], (-bends) ** -0.5, rtol=0.2)
