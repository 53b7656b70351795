import numpy as np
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
