import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpop as jp


@pytest.mark.study
def test_outcomes_follow_the_closed_form_curve(key, six_plots):
    model, _, data, fit = six_plots
    result = jp.outcomes(key, model, fit, ["Treatment", "Block"], threshold=1000, n=100, n_plots=30)
    table = result.summary().set_index(["treatment", "outcome"])["mean"]
    times = np.linspace(0, 4.57, 400)
    rates = {name: fit.unit_params[name].mean(axis=(0, 1)) for name in ("lam", "mu")}
    start, peaks = data.values["count"][:, 0].mean(), []
    for unit in range(6):
        curve = jp.catalog.aphid_curve(times, rates["lam"][unit], rates["mu"][unit], start, start)[
            0
        ]
        row = table[data.label(unit)]
        expected = [curve.max(), times[curve.argmax()], np.trapezoid(curve, times)]
        np.testing.assert_allclose(
            row[["peak_size", "peak_time", "cumulative_load"]], expected, rtol=0.03
        )
        assert (row["passes_threshold"] > 0.5) == (curve.max() > 1000)
        peaks.append(curve.max())
    contrast = result.contrast("peak_size", {"Block": 2}, {"block": 1})
    assert contrast["q2.5"] < np.mean(peaks[3:]) - np.mean(peaks[:3]) < contrast["q97.5"]
    extra = jp.extra_over_baseline(key, model, fit, 8.0).median()
    finals = 2 * rates["lam"] / rates["mu"]
    np.testing.assert_allclose(extra, finals[[1, 2, 3]] - finals[0], rtol=0.08)


# Each plot grows by the factor `growth * season` a step, and a share `seen` of it is counted.
GROWING = jp.Model(
    jp.Map(lambda x, p, t: {"N": x["N"] * p["growth"] * p["season"]}),
    {"N": jp.FirstCount()},
    lambda x, p: {"count": dist.Poisson(p["seen"] * x["N"])},
    covariates={"season": jp.Covariate([0, 5], [1, 1], "linear")},
)
PLOTS = {
    "Dose": [0.0, 0.5, 0.0, 0.5],
    "Water": ["low", "low", "high", "high"],
    "Scout": ["Ann", "Bo", "Bo", "Ann"],
    "Block": [1, 1, 2, 2],
}


def fit_of_growing(times):
    """A fit in which low water adds 1 to a growth of 2."""
    priors = {"growth": jp.Effects("Water + Dose"), "seen": jp.Effects("Scout")}
    draws = {"growth": np.tile([2.0, 1, 0], (1, 4, 1)), "seen": np.tile([1.0, 0], (1, 4, 1))}
    terms = {"growth": ["Intercept", "Water[low]", "Dose"], "seen": ["Intercept", "Scout[Bo]"]}
    data = jp.Counts({"count": np.tile([10, 20], (4, 1))}, times, PLOTS)
    return jp.Fit(
        "mine", data, priors, {}, [0], draws, terms, dict.fromkeys(draws, np.ones((1, 4, 4)))
    )


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"by": "Block"}, r"'Block' is in no formula.*--effects 'Water \+ Dose \+ Block'"),
        ({"by": ["Water", "Block"]}, "'Block' is in no formula"),
        ({"by": [{"Block": "no such level"}]}, "'Block' is in no formula"),
        ({"by": "Scout"}, "'Scout' is in no formula of a parameter that moves the population"),
        ({"by": [{"Water": "medium"}]}, "no level of Water 'medium'"),
        ({"by": [{"Dose": "high"}]}, "needs a number"),
        ({"by": ["Water", {"Dose": 0}]}, "either columns"),
        ({"until": 6}, "covariate 'season' covers times 0 to 5"),
        ({"until": np.inf}, "until must be"),
        ({"threshold": np.nan}, "threshold must be"),
    ],
)
def test_a_question_that_the_model_cannot_answer_is_refused(key, question, words):
    with pytest.raises(jp.JaxpopError, match=words):
        jp.outcomes(key, GROWING, fit_of_growing([0, 1]), **question)


def test_each_plot_runs_from_its_own_start(key):
    fit = fit_of_growing([[0, 1], [0, 1], [0, 1], [2, 3]])
    result = jp.outcomes(key, GROWING, fit, "Water", n=2, n_plots=4)
    steps = np.array([3, 3, 3, 1])
    np.testing.assert_allclose(result.values["peak_size"][:, 0], [10 * 2**steps, 10 * 3**steps])
    with pytest.raises(jp.JaxpopError, match="nothing to contrast"):
        result.contrast("peak_size", {"Water": "low"}, {"water": "LOW"})
    with pytest.warns(jp.JaxpopWarning, match="held 'Dose' from 0 to 0.5"):
        jp.outcomes(key, GROWING, fit, [{"Dose": 3}], n=2, n_plots=4)


def test_extra_over_baseline_leaves_out_what_only_changes_the_counting(key):
    fit = fit_of_growing([0, 1])
    extra = jp.extra_over_baseline(key, GROWING, fit, 2.0, state="N", n=2)
    assert extra.mean().to_dict() == {"Water[low]": 3**2 - 2**2, "Dose": 0}
    with pytest.raises(jp.JaxpopError, match="covariate 'season'"):
        jp.extra_over_baseline(key, GROWING, fit, 6.0, state="N")


def test_a_brief_peak_in_a_long_run_is_not_missed(key):
    spike = jp.Model(
        jp.Map(lambda x, p, t: {"N": p["height"] * (t == 100)}), {"N": 0}, lambda x, p: dict(x)
    )
    data = jp.Counts({"N": [0, 0]}, [0, 600])
    fit = jp.Fit("mine", data, {"height": dist.Normal()}, {}, [0], {"height": np.full((1, 4), 7.0)})
    found = jp.outcomes(key, spike, fit, n=1, n_plots=1).summary().set_index("outcome")["mean"]
    assert found.to_dict() == {"peak_size": 7, "peak_time": 101, "cumulative_load": 7}


def fit_of_cases(counts, times):
    """A fit in which 10 cases arise in each unit of time."""
    data = jp.Counts(counts, times)
    return jp.Fit("mine", data, {"a": dist.LogNormal()}, {}, [0], {"a": np.full((1, 4), 10.0)})


def expected(key, model, fit, **question):
    table = jp.outcomes(key, model, fit, n=1, **{"n_plots": 1} | question).summary()
    return table.set_index("outcome")["mean"]


@pytest.mark.slow
def test_a_reset_state_peaks_at_the_largest_of_its_counts(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> new @ a")), {"new": 0}, lambda x, p: dict(x), reset=["new"]
    )
    fit = fit_of_cases({"new": [98, 110, 95, 104, 99]}, 10 * np.arange(1, 6))
    found = expected(key, model, fit, state="new", threshold=115, n_plots=4000)
    exceeds = 1 - stats.poisson.cdf(np.arange(200), 100) ** 5
    assert found["peak_size"] == pytest.approx(exceeds.sum(), abs=4 * 7 / 4000**0.5)
    assert found["passes_threshold"] == pytest.approx(exceeds[114], abs=4 * 0.5 / 4000**0.5)
    assert found["cumulative_load"] == pytest.approx(10 * 500, abs=4 * 10 * (500 / 4000) ** 0.5)


@pytest.mark.parametrize(("deaths", "period"), [("deaths", 7), (7, 7), (("deaths", 2), 2)])
def test_each_reset_state_is_read_over_its_own_period(key, deaths, period):
    model = jp.Model(
        jp.Map(lambda x, p, t: {name: value + p["a"] for name, value in x.items()}),
        {"C": 0, "D": 0, "N": 0},
        lambda x, p: {"cases": dist.Poisson(x["C"]), "deaths": dist.Poisson(x["D"])},
        reset={"C": "cases", "D": deaths},
    )
    days = np.arange(1, 17)
    weekly = np.where(days % 7, np.nan, 10 * period)
    fit = fit_of_cases({"cases": np.full(16, 10), "deaths": weekly}, days)
    for state, peak in {"C": 10, "D": 10 * period, "N": 160}.items():
        assert expected(key, model, fit, state=state)["peak_size"] == peak


def test_a_reset_state_that_moves_the_population_is_zeroed_as_in_the_fit(key):
    # N gains 0, 10, 20 and 30 in each four steps, and would gain nothing if zeroed at every step.
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": x["N"] + x["eggs"], "eggs": x["eggs"] + p["a"]}),
        {"N": 0, "eggs": 0},
        lambda x, p: {"count": dist.Poisson(x["N"])},
        reset=["eggs"],
    )
    fit = fit_of_cases({"count": [60, 120, 180]}, [4, 8, 12])
    assert expected(key, model, fit)["peak_size"] == 180
    assert expected(key, model, fit, state="eggs")["peak_size"] == 40


@pytest.mark.parametrize(("reset", "steps"), [(["new"], 2), ({"new": 1}, 1)])
def test_extra_over_baseline_of_a_reset_state_covers_one_period(key, reset, steps):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"new": x["new"] + p["growth"]}),
        {"new": 0},
        lambda x, p: {"count": dist.Poisson(p["seen"] * x["new"])},
        reset=reset,
    )
    extra = jp.extra_over_baseline(key, model, fit_of_growing([2, 4]), 7.0, state="new", n=2)
    assert extra["Water[low]"].tolist() == [steps] * 2
