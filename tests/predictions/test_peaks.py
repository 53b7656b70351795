"""Peaks, loads and thresholds miss nothing between outputs, and leave out no path."""

import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy import integrate, linalg, stats

import jaxpop as jp

ARRIVALS = jp.Network("0 -> N @ a\nN -> 0 @ N")


def counted(process, start=50, **options):
    return jp.Model(process, {"N": start}, lambda x, p: {"count": dist.Poisson(x["N"])}, **options)


def fit_at(values, times=(0,), name="a"):
    """A fit whose draws of one parameter are these values."""
    data = jp.Counts({"count": np.full(len(times), 50)}, times)
    return jp.Fit("mine", data, {name: dist.Normal()}, {}, [0], {name: np.resize(values, (1, 100))})


def means(table):
    return table.set_index("outcome")["mean"]


def chance_of_reaching(level, time):
    """From 50, for arrivals at the rate 50 and deaths at the rate N."""
    sizes = np.arange(level)
    generator = np.diag(np.full(level - 1, 50.0), 1) + np.diag(sizes[1:], -1) - np.diag(50 + sizes)
    return 1 - linalg.expm(time * generator)[50].sum()


@pytest.mark.parametrize("process", [jp.Gillespie, jp.MomentClosure])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_wavering_population_peaks_at_its_highest_event(key, process):
    model, n = counted(process(ARRIVALS)), 4000
    chances = np.array([chance_of_reaching(level, 56) for level in range(51, 110)])
    peak_sd, load_sd = 4, (2 * 50 * 56) ** 0.5
    ahead = jp.forecast(key, model, fit_at(50.0), times=7 * np.arange(1, 9), n=n)
    whole = jp.outcomes(key, model, fit_at(50.0, [0, 28, 56]), threshold=72, n=40)
    for found in means(ahead.outcomes("N", 72)), means(whole.summary()):
        assert found["passes_threshold"] == pytest.approx(chances[21], abs=4 * 0.5 / n**0.5)
        assert found["peak_size"] == pytest.approx(50 + chances.sum(), abs=4 * peak_sd / n**0.5)
        assert found["cumulative_load"] == pytest.approx(50 * 56, abs=4 * load_sd / n**0.5)


@pytest.mark.parametrize(
    "make", [jp.Gillespie, lambda k: jp.TauLeap(k, 0.05), lambda k: jp.Langevin(k, 0.05)]
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_threshold_is_passed_on_just_the_paths_where_its_stopwatch_stops(key, make):
    sprayed = jp.Network(f"{ARRIVALS.text}\nwhen N >= 66 then N = 20")
    model, fit = counted(make(sprayed), t0=-30), fit_at(50.0, [-30, -20])
    found = jp.outcomes(key, model, fit, threshold=66, first="N >= 66", n=10).values
    assert 0.3 < found["happens"].mean() < 0.9
    np.testing.assert_array_equal(found["passes_threshold"], found["happens"])
    assert (found["peak_time"] >= -30).all() and (found["peak_time"] <= -20).all()


@pytest.mark.slow
def test_the_load_of_a_cohort_is_the_sum_of_its_lives(key):
    model = counted(jp.Gillespie(jp.Network("N -> 0 @ a * N")), 3, t0=2000)
    found = jp.outcomes(key, model, fit_at(40.0, [2000, 2050]), n=40).values
    assert_mean(found["cumulative_load"].ravel(), 3 / 40)
    assert (found["peak_size"] == 3).all() and (found["peak_time"] == 2000).all()


@pytest.mark.slow
def test_an_ode_peaks_where_it_turns_round(key):
    outbreak = jp.Network("S + N -> 2 N @ a * S * N\nN -> 0 @ 10 * N")
    model = jp.Model(jp.ODE(outbreak), {"N": 1, "S": 1000}, lambda x, p: {"count": x["N"]})
    found = means(jp.outcomes(key, model, fit_at(0.05, [0, 100]), n=1, n_plots=1).summary())

    def slopes(t, y):
        return -0.05 * y[0] * y[1], 0.05 * y[0] * y[1] - 10 * y[1], y[1]

    def turns(t, y):
        return y[0] - 200

    exact = integrate.solve_ivp(slopes, (0, 5), [1000, 1, 0], events=turns, rtol=1e-9)
    assert found["peak_size"] == pytest.approx(801 - 200 * np.log(5), rel=1e-4)
    assert found["peak_time"] == pytest.approx(exact.t_events[0][0], rel=1e-3)
    assert found["cumulative_load"] == pytest.approx(exact.y[2, -1], rel=1e-3)


@pytest.mark.slow
def test_a_map_peaks_at_a_step_and_holds_between_them(key):
    model = counted(jp.Map(lambda x, p, t: {"N": x["N"] * (p["a"] - t + 1990)}), 1, t0=1990)
    fit = fit_at(3.5, [1990, 1993.98])  # so that it is 1, 3.5, 8.75, 13.125 and 6.5625
    found = means(jp.outcomes(key, model, fit, n=1, n_plots=1).summary())
    assert found.to_dict() == {"peak_size": 13.125, "peak_time": 1993, "cumulative_load": 26.375}
    assert "peaks at 13.1 (13.1 to 13.1) around time 1993," in jp.finding(key, model, fit).headline


GROWTH = jp.Network("N -> 2 N @ a * N")


@pytest.mark.study
def test_paths_that_outgrow_float32_are_run_again(key):
    rates, n = np.linspace(0.1, 0.9, 100), 2000
    ahead = jp.forecast(key, counted(jp.TauLeap(GROWTH, 0.05)), fit_at(rates), times=[28], n=n)
    sizes = 50 * (1 + 0.05 * rates) ** 560
    assert not ahead.status.any()
    found = means(ahead.outcomes("N", 1e9))["passes_threshold"]
    assert found == pytest.approx(np.mean(sizes >= 1e9), abs=0.015)
    np.testing.assert_allclose(
        ahead.interval("N")[1:].ravel(), np.quantile(sizes, [0.5, 0.95]), 0.15
    )


@pytest.mark.filterwarnings("ignore:.*ran out of event budget")
@pytest.mark.study
def test_a_path_that_cannot_be_finished_counts_on_its_side_or_the_summary_is_refused(key):
    model = counted(jp.Gillespie(GROWTH, max_events=2000))
    fit = fit_at([0, 0, 0, 5])  # a quarter of the paths explode, and the rest stay at 50
    ahead = jp.forecast(key, model, fit, times=[4], n=400)
    stopped = np.isnan(ahead.states["N"]).mean()
    assert stopped == pytest.approx(0.25, abs=0.005)
    assert ahead.interval("N").ravel().tolist() == [50, 50, np.inf]
    assert ahead.summary()["mean"].tolist() == [np.inf] * 2
    found = means(ahead.outcomes("N", 1000, first="N < 1"))
    assert found[["passes_threshold", "happens", "peak_size"]].tolist() == [stopped, 0, np.inf]
    with pytest.raises(jp.JaxpopError, match="25% of the paths stopped short of it.*max_events"):
        ahead.outcomes("N", 1e6)
    assert jp.predict(key, model, fit, [4], 400).interval("count")[2] == np.inf

    busy = jp.forecast(key, counted(jp.Gillespie(ARRIVALS, 400)), fit_at(50.0), times=[4], n=400)
    for summary in lambda: busy.interval("N"), busy.summary, busy.outcomes:
        with pytest.raises(jp.JaxpopError, match="stopped at no clear side.*max_events"):
            summary()


@pytest.mark.slow
def test_the_outcomes_of_a_maximum_carry_its_doubt(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": p["level"] + 0 * x["N"]}),
        {"N": 0},
        lambda x, p: {"y": dist.Normal(x["N"], 2.0)},
    )
    y = np.array([[9.0, 14, 8, 9], [17, 12, 21, 18]])
    data = jp.Counts({"y": y}, [1, 2, 3, 4], {"Water": ["dry", "wet"]})
    best = jp.maximize(key, model, {"level": jp.Effects("Water", link="log")}, data)
    result = jp.outcomes(key, model, best, "Water", n=400, n_plots=2)
    peaks = result.summary().query("outcome == 'peak_size'")[["q2.5", "q97.5"]]
    # Each mean has an error of 1, and 400 draws place a limit to about 0.15.
    expected = y.mean(axis=1)[:, None] * np.exp(np.outer(1 / y.mean(axis=1), [-1.96, 1.96]))
    np.testing.assert_allclose(peaks, expected, atol=0.6)
    gap = result.contrast("peak_size", {"Water": "wet"}, {"Water": "dry"})
    np.testing.assert_allclose(
        gap[["q2.5", "q97.5"]], stats.norm.interval(0.95, 7, 2**0.5), atol=0.8
    )
    assert "Water clearly changes the peak" in jp.finding(key, model, best).headline
