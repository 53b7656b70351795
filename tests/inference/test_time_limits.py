"""What a run hands back when its time ends. The clock is a stand-in, so nothing here is timed."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals, still

import jaxpop as jp
from jaxpop.core import deadline, pacing
from jaxpop.core.codes import Code
from jaxpop.core.devices import compiled, map_wanted
from jaxpop.inference.algorithms.peaks import PeakSearch
from jaxpop.inference.recipes import maximize
from jaxpop.inference.stages import choice, importance, nuts, tempering

PLAIN = jp.Counts({"y": [0.4, 1.3, 0.8]}, [0, 1, 2])
SLOPED = still(1.0).replace(observe=lambda x, p: {"y": dist.Normal(x["x"], p["sd"])})


def test_a_call_is_divided_by_its_pace_and_no_part_begins_after_the_deadline(clock):
    kernel = compiled(lambda items, wanted: map_wanted(lambda item: 2 * item, items, wanted))
    items, sizes = np.arange(1.0, 33), []

    def slow(wanted):
        results, has_run = kernel(items, wanted)
        clock.seconds += has_run.sum()
        sizes.append(has_run.sum())
        return results, has_run

    with deadline.within(200):
        np.testing.assert_array_equal(pacing.in_parts(slow, np.ones(32, bool), "slow"), 2 * items)
    assert sum(sizes) == 32 and 1 < max(sizes) <= 10
    with deadline.within(10), pytest.raises(deadline.StoppedError):
        pacing.in_parts(slow, np.ones(32, bool), "slow")
    assert clock.seconds <= 32 + 10 + jax.device_count()


def test_how_the_work_is_divided_changes_no_draw(key, arrivals_by, monkeypatch):
    monkeypatch.setattr(pacing, "items_of_a_call", lambda sort, most: min(3, most))
    fit = jp.fit(key, ARRIVALS, PRIORS, DATA)
    np.testing.assert_array_equal(fit.draws["alpha"], arrivals_by(jp.fit).draws["alpha"])


def test_an_approximation_whose_gap_was_not_measured_says_so_and_has_no_evidence(
    key, time_runs_out
):
    time_runs_out(choice.ChooseExact, "run")
    with pytest.warns(jp.JaxpopWarning, match="approximate.*reached in 300 s.*two is unknown"):
        fit = jp.fit(key, ARRIVALS, PRIORS, DATA)
    assert fit.standing is jp.Standing.APPROXIMATE and repr(fit).count("Approximate: ") == 2
    assert fit.log_evidence is None and "gap_shift" not in fit.diagnostics


def test_a_few_exact_draws_give_the_gap_with_its_error(key, time_runs_out):
    def has_a_few(sampler, stream, state):
        return not sampler.candidate.posterior.is_approximate and state.done > 25

    time_runs_out(importance._Sampler, "step", has_a_few)
    plan = jp.plan(ARRIVALS, PRIORS, DATA, settings={"usable_ess": 1000})
    with pytest.warns(jp.JaxpopWarning, match=r"estimated to put 'alpha' 0\.\d+ sd too.*s\.e\."):
        fit = jp.fit(key, ARRIVALS, PRIORS, DATA, plan=plan)
    _, mean, sd = exact_arrivals()
    shift = (mean - fit.draws["alpha"].mean()) / sd
    assert abs(fit.diagnostics["gap_shift"] - shift) < 4 * fit.diagnostics["gap_shift_se"] < 0.9


@pytest.fixture
def unfinished(key, time_runs_out):
    time_runs_out(tempering._Path, "step", lambda path, stream, state: state.done > 0)
    model, priors = still(0.01), {"theta": dist.Normal(0.0, 10.0)}
    with pytest.warns(jp.JaxpopWarning, match="no estimates.*passed while searching.*time_limit"):
        return model, jp.fit(key, model, priors, PLAIN)


def test_an_unfinished_fit_shows_no_estimates_and_answers_no_question(key, unfinished, tmp_path):
    model, fit = unfinished
    fit.save(tmp_path / "fit.nc")
    for each in fit, jp.load(tmp_path / "fit.nc"):
        assert each.standing is jp.Standing.UNFINISHED and not each.converged
        assert "Unfinished" in repr(each) and "q2.5" not in repr(each) + each._repr_html_()
        assert each.summary()["mean"].isna().all() and each.log_evidence is None
    assert not (found := jp.finding(key, model, fit)).details and "unfinished" in found.headline
    for question in (
        lambda: jp.forecast(key, model, fit, times=[3]),
        lambda: jp.predict(key, model, fit),
        lambda: jp.bayes_factors({"a": fit, "b": fit}),
        fit.sensitivity,
    ):
        with pytest.raises(jp.JaxpopError, match="unfinished.*passed while searching"):
            question()


@pytest.mark.slow
def test_the_report_of_an_unfinished_fit_says_only_why(unfinished, tmp_path):
    model, fit = unfinished
    jp.write_report(tmp_path / "report.html", fit, model)
    page = (tmp_path / "report.html").read_text()
    assert "Nothing was found" in page and "Posterior summary" not in page


@pytest.mark.slow
def test_chains_that_have_not_weighed_every_mode_are_no_answer(key, time_runs_out):
    model = still(1.0).replace(observe=lambda x, p: {"y": dist.Normal(x["x"] ** 2, 0.1)})
    time_runs_out(nuts._Run, "_sample_in", lambda run, number, ess: number == 1)
    with pytest.warns(jp.JaxpopWarning, match="no estimates"):
        fit = jp.nuts(
            key, model, {"theta": dist.Normal()}, jp.Counts({"y": [1.0]}, [0]), time_limit=300
        )
    assert fit.standing is jp.Standing.UNFINISHED


@pytest.mark.parametrize("method", ["fit", "maximize"])
def test_a_plan_that_cannot_finish_is_refused_at_once_with_the_time_that_it_needs(
    key, clock, method
):
    model = jp.Model(
        jp.Simulator(lambda key, x, p, t: {"N": jp.random.poisson(key, p["a"])}, 1e-4),
        {"N": 0},
        lambda x, p: {"y": dist.Poisson(x["N"] + 1)},
    )
    data = jp.Counts({"y": np.ones((50, 20))}, np.arange(1, 21))
    with pytest.raises(jp.JaxpopError, match=r"limit of 20 s: the first would take roughly [\d,]+"):
        getattr(jp, method)(key, model, {"a": dist.LogNormal()}, data, time_limit=20)


def test_a_search_that_is_stopped_keeps_its_best_point_but_gives_no_estimates(key, time_runs_out):
    time_runs_out(PeakSearch, "explore")
    with pytest.warns(jp.JaxpopWarning, match="search had not ended.*time_limit"):
        best = jp.maximize(key, SLOPED, {"theta": (-2, 2), "sd": (0.1, 2)}, PLAIN, time_limit=300)
    assert best.standing is jp.Standing.UNFINISHED and "Unfinished" in repr(best)
    assert abs(best.params["theta"] - 2.5 / 3) < 0.01
    with pytest.raises(jp.JaxpopError, match="unfinished"):
        best.estimates()


@pytest.mark.slow
def test_a_profile_that_is_stopped_covers_its_range_with_fewer_values(key, clock, monkeypatch):
    search = maximize._optimum_for

    def slow(*arguments):
        clock.seconds += 1
        return search(*arguments)

    monkeypatch.setattr(maximize, "_optimum_for", slow)
    arguments = key, SLOPED, {"theta": 0.0, "sd": (0.1, 2)}, PLAIN, "theta", np.linspace(-1, 3, 17)
    with pytest.warns(jp.JaxpopWarning) as caught:
        points = jp.profile(*arguments, time_limit=10.5).points
    np.testing.assert_allclose(points["value"], np.linspace(-1, 3, 9))
    assert "8 of the 17 settings" in str(caught[0].message)
    with pytest.raises(jp.JaxpopError, match="before five values"), pytest.warns(jp.JaxpopWarning):
        jp.profile(*arguments, time_limit=3)


def test_only_a_warning_of_bias_makes_an_exact_fit_unreliable():
    def standing(*cautions):
        return jp.Standing.of(cautions, is_approximate=False)

    slight = Code.DIVERGENCES(n=1, total=2000), Code.CHAINS_DISAGREE(r_hat=1.02), Code.TIME_PASSED()
    assert standing(*slight) is jp.Standing.EXACT
    for caution in Code.DIVERGENCES(n=50, total=2000), Code.MISSED_MODE(), Code.TRUNCATED():
        assert standing(caution) is jp.Standing.UNRELIABLE
