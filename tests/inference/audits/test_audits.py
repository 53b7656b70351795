"""A fit is right, or says why it may not be. Exact answers are by quadrature."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from cases import FORMAT_1, still
from oracles import assert_posterior, grid_posterior
from scipy import stats

import jaxpop as jp
from jaxpop.inference.algorithms.approximation_error import GapRegression, normal_scores

COHORT = jp.Model(
    jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 100}, lambda x, p: {"y": x["N"]}
)
ARRIVALS = jp.Network("0 -> N @ a\nN -> 0 @ 0.3 * N")
DAYS = np.arange(1, 61)


@pytest.mark.slow
def test_few_events_break_the_closure_at_any_count(key, tmp_path):
    alive = 100 - np.searchsorted([7, 12, 30, 31, 44, 58], DAYS, side="right")
    data, priors = jp.Counts({"y": alive}, DAYS), {"mu": dist.LogNormal(-7.0, 2.0)}
    with pytest.warns(jp.JaxpopWarning, match="few events.*'mu' too narrow.*jp.pmmh"):
        fit = jp.nuts(key, COHORT, priors, data, likelihood="joint", n_draws=500)
    assert fit.converged and fit.diagnostics["closure_check"] == "failed"
    fit.save(tmp_path / "fit.nc")
    jp.write_report(tmp_path / "report.html", fit)
    with xr.open_datatree(tmp_path / "fit.nc") as file:
        (note,) = json.loads(file.attrs["notes"])
    assert "Approximate: the likelihood is a moment closure" in note
    for text in repr(jp.load(tmp_path / "fit.nc")), (tmp_path / "report.html").read_text():
        assert note in text and "too narrow" in text


@pytest.mark.slow
@pytest.mark.sweep(1)
@pytest.mark.parametrize("method", ["nuts", "metropolis", "pmmh"])
def test_with_no_approximation_named_few_events_give_the_exact_posterior(key, method):
    alive = 100 - np.searchsorted([7, 12, 30, 31, 44, 58], DAYS, side="right")
    grid = np.linspace(1e-6, 0.005, 2000)
    scores = stats.binom.logpmf(alive[:, None], np.r_[100, alive[:-1]][:, None], np.exp(-grid))
    _, mean, sd = grid_posterior(
        grid, scores.sum(0) + stats.lognorm.logpdf(grid, 2, scale=np.exp(-7))
    )
    priors = {"mu": dist.LogNormal(-7.0, 2.0)}
    fit = getattr(jp, method)(key, COHORT, priors, jp.Counts({"y": alive}, DAYS), n_draws=1500)
    assert_posterior(fit, [mean], [sd])
    assert fit.standing is jp.Standing.EXACT and fit.draws["mu"].shape == (4, 1500)


def arrivals(key, observe, truth):
    model = jp.Model(jp.Gillespie(ARRIVALS), {"N": round(truth["a"] / 0.3)}, observe)
    return model, jp.simulate(key, model, truth, DAYS[:40]).counts()


@pytest.mark.study
def test_counts_that_are_not_bell_shaped_break_the_closure(key):
    def observe(x, p):
        return {"y": dist.ZeroInflatedPoisson(p["z"], x["N"])}

    model, data = arrivals(key, observe, {"a": 15, "z": 0.3})
    priors = {"a": dist.LogNormal(2.5, 1.0), "z": dist.Uniform(0, 1)}
    with pytest.warns(jp.JaxpopWarning, match="bell shape.*too high"):
        jp.metropolis(key, model, priors, data, likelihood="closure")


@pytest.mark.study
def test_a_tail_that_the_closure_cuts_off_is_found_beyond_the_draws(key):
    # By the forward algorithm, the sd of log(rate) is half as large again as the closure's.
    network = jp.Network("0 -> N @ level * rate\nN -> 0 @ rate * N")
    model = jp.Model(
        jp.Gillespie(network), {"N": 30}, lambda x, p: {"y": dist.Binomial(x["N"], 1 / 30)}
    )
    data = jp.Counts({"y": [int(digit) for digit in "201130012011000002101103203101"]}, DAYS[:30])
    priors = {"level": dist.LogNormal(np.log(30), 0.7), "rate": dist.LogNormal(np.log(0.5), 0.7)}
    with pytest.warns(jp.JaxpopWarning, match="cuts off a tail.*jp.pmmh"):
        jp.metropolis(key, model, priors, data, likelihood="closure")


@pytest.mark.slow
@pytest.mark.parametrize(("a", "outcome"), [(30, "not needed"), (2, "passed")])
@pytest.mark.sweep(1)
def test_a_closure_that_is_close_is_named_but_not_warned_of(key, a, outcome):
    model, data = arrivals(key, lambda x, p: {"y": dist.Poisson(x["N"])}, {"a": a})
    fit = jp.nuts(
        key, model, {"a": dist.LogNormal(2.0, 1.0)}, data, likelihood="closure", n_draws=500
    )
    assert fit.diagnostics["closure_check"] == outcome and "Approximate" in repr(fit)


@pytest.mark.study
def test_few_events_are_warned_of_where_particles_cost_too_much(key):
    alive = 100 - np.cumsum(np.random.default_rng(0).poisson(0.1, (150, 60)), axis=1)
    with pytest.warns(jp.JaxpopWarning, match="probably a poor approximation.*few events"):
        jp.nuts(
            key,
            COHORT,
            {"mu": dist.LogNormal(-7.0)},
            jp.Counts({"y": alive}, DAYS),
            likelihood="closure",
            n_draws=300,
        )


@pytest.mark.parametrize(("shift", "bend"), [(0, 0), (0.7, 0), (0, 0.8), (0, -1.5)])
def test_a_gap_is_measured_through_noise(shift, bend):
    rng = np.random.default_rng(0)
    draws = {name: rng.gamma(2, size=400) for name in "abc"}
    scores = normal_scores(draws, draws)
    gaps = shift * scores["b"] + bend * scores["b"] ** 2 / 2 + rng.normal(size=400)
    found = GapRegression.fit(scores, gaps)
    assert bool(found.certain_harm) == bool(shift or bend) != found.is_harmless
    if found.certain_harm:  # the standard errors are 0.05 and 0.07
        assert found.certain_harm.figures["parameter"] == "b"
        np.testing.assert_allclose(found.estimates[1], [shift, bend], atol=0.25)


RELAXING = jp.Model(
    jp.ODE(jp.Network("0 -> N @ k * 100\nN -> 0 @ k * N")),
    {"N": 10},
    lambda x, p: {"y": dist.Normal(x["N"], 10.0)},
)
SETTLED = jp.Counts({"y": 100 + 10 * np.random.default_rng(0).normal(size=8)}, np.arange(1, 9))


@pytest.mark.slow
def test_a_rate_at_which_the_solver_blows_up_is_not_impossible(key):
    logs = np.linspace(-4, 9, 3000)
    means = 100 - 90 * np.exp(-np.exp(logs) * SETTLED.times.T)
    scores = stats.norm.logpdf(SETTLED.values["y"].T, means, 10).sum(0)
    _, mean, sd = grid_posterior(logs, scores + stats.norm.logpdf(logs, 1, 1.5))
    priors = {"k": dist.LogNormal(1.0, 1.5)}
    fit = jp.metropolis(key, RELAXING, priors, SETTLED)
    found, error = np.log(fit.draws["k"]), 4 * sd / np.sqrt(fit.summary()["ess"][0])
    assert abs(found.mean() - mean) < error and abs(found.std() - sd) < error
    with pytest.warns(jp.JaxpopWarning, match="3 integration steps.*Raise steps"):
        jp.metropolis(key, RELAXING, priors, SETTLED, steps=3)


@pytest.mark.slow
def test_draws_that_stop_at_nan_are_warned_of(key):
    model = still(1.0).replace(observe=lambda x, p: {"y": dist.Normal(x["x"] ** 0.5, 1.0)})
    with pytest.warns(jp.JaxpopWarning, match="stop where the model gives NaN"):
        jp.metropolis(key, model, {"theta": dist.Normal()}, jp.Counts({"y": [0.0]}, [0]))


#: The counts give the square of theta, and its prior puts 73% of the posterior above zero.
SQUARED = still(1.0).replace(observe=lambda x, p: {"y": dist.Normal(x["x"] ** 2, 0.5)})
TWO_MODES = SQUARED, {"theta": dist.Normal(1.5, 3.0)}, jp.Counts({"y": [9.0] * 4}, range(4))


@pytest.mark.parametrize("method", ["metropolis", "pmmh"])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_mode_that_the_draws_leave_out_is_reported(method):
    for key in jax.random.split(jax.random.key(0), 3):
        with pytest.warns(jp.JaxpopWarning) as told:
            fit = getattr(jp, method)(key, *TWO_MODES)
        # A chain that happens to cross leaves no mode out, but cannot weigh the two.
        has_crossed = len(np.unique(np.sign(fit.draws["theta"]))) == 2
        wanted = "R-hat is" if has_crossed else "jp.fit weighs every mode"
        assert any(wanted in str(each.message) for each in told)
        assert not fit.converged and fit.diagnostics["modes"] == 2
    with pytest.warns(jp.JaxpopWarning, match="draw_from did not cover each of its modes"):
        jp.sir(key, *TWO_MODES, draw_from=fit)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "nuts", "smc2"])
def test_two_modes_are_weighed(key, method):
    fit = getattr(jp, method)(key, *TWO_MODES)
    error = 0.45 / np.sqrt(fit.summary()["ess"][0])
    assert abs(np.mean(fit.draws["theta"] > 0) - 1 / (1 + np.exp(-1))) < 4 * error


@pytest.mark.study
def test_the_joint_likelihood_samples_a_start_that_is_a_random_whole_number(key):
    model = COHORT.replace(
        initial={"N": dist.DiscreteUniform(200, 1000)},
        observe=lambda x, p: {"y": dist.Normal(x["N"], 60.0)},
    )
    data, states = jp.Counts({"y": [690, 470, 390, 330]}, range(4)), np.arange(1001)
    grid, seen = np.linspace(0.02, 0.6, 30), stats.norm.pdf(data.values["y"].T, states, 60)
    scores = stats.lognorm.logpdf(grid, 1, scale=np.exp(-1.5))
    for row, mu in enumerate(grid):
        step, mass = (
            stats.binom.pmf(states, states[:, None], np.exp(-mu)),
            (states >= 200) * seen[0],
        )
        for chance in seen[1:]:
            mass = mass @ step * chance
        scores[row] += np.log(mass.sum())
    _, mean, sd = grid_posterior(grid, scores)
    fit = jp.nuts(key, model, {"mu": dist.LogNormal(-1.5)}, data, likelihood="joint", n_draws=400)
    assert_posterior(fit, [mean], [sd])


def test_restarts_and_jitter_are_named():
    fields = {
        name: getattr(jp.load(FORMAT_1), name)
        for name in ("data", "priors", "seed", "draws", "terms")
    }
    assert "restarted 2 time" in repr(
        jp.Fit("nuts", settings={}, diagnostics={"restarts": 2}, **fields)
    )
    assert "Approximate: sis blurs" in repr(jp.Fit("sis", settings={"jitter": 0.1}, **fields))
