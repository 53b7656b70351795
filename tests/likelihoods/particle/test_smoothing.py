import numpy as np
import pytest
from cases import ARRIVALS, GOMPERTZ, RATES
from oracles import gompertz_kalman
from scipy import stats

import jaxpop as jp


@pytest.mark.parametrize("method", ["ancestral", "backward"])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_smoothers_against_kalman(key, gompertz_data, method):
    y, data = gompertz_data
    _, mean, sd = (
        np.compress(~np.isnan(y), each) if np.ndim(each) else each
        for each in gompertz_kalman(y, 0.2, 0.15, 0.1)
    )
    found = jp.smooth(
        key,
        jp.catalog.gompertz(),
        GOMPERTZ,
        data,
        30_000 if method == "ancestral" else 3000,
        method=method,
        n_paths=1000,
    )
    error, expected = 4.5 * sd / np.sqrt(found.ess), np.exp(mean + sd**2 / 2)
    assert found.ess.min() > 100
    assert (np.abs(np.log(found.smoothing.mean("N") / expected)) < error).all()
    assert (np.abs(found.smoothing.sd("N") / expected - sd) < error).all()
    assert (
        np.abs(np.log(found.smoothing.quantile("N", 0.8)) - stats.norm.ppf(0.8, mean, sd))
        < 1.5 * error
    ).all()
    assert np.trapezoid(*found.filtering.density("N", 3)[::-1]) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_probability_masses_and_forecasts(key):
    data, states = jp.Counts({"count": [9]}, [1.0]), np.arange(40)
    prior = np.convolve(
        stats.binom.pmf(states, 4, np.exp(-0.5)), stats.poisson.pmf(states, 6 * (1 - np.exp(-0.5)))
    )[:40]
    exact = prior * stats.poisson.pmf(9, states) / (prior @ stats.poisson.pmf(9, states))
    smoothed = jp.smooth(key, ARRIVALS, RATES, data, 50_000)
    values, masses = smoothed.filtering.mass("N", 1.0)
    np.testing.assert_allclose(
        masses, exact[values.astype(int)], atol=4 * (0.25 / smoothed.ess[0]) ** 0.5
    )
    assert jp.plots.marginal(smoothed, "N", 1.0, "mass").get_ylabel() == "Probability"
    later = jp.forecast(key, ARRIVALS, RATES, data, [3.0], n=50_000).states["N"]
    assert later.mean() == pytest.approx(
        6 + (exact @ states - 6) * np.exp(-1), abs=4 * (8 / smoothed.ess[0]) ** 0.5
    )
