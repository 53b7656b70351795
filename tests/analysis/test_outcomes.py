import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpop as jp


@pytest.mark.slow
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
        ({"by": "Block"}, "'Block' is in no formula.*--effects"),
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
