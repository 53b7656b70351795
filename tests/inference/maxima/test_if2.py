import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import hassell_quadrature, map_quadrature
from scipy import optimize, stats

import jaxpop as jp
from jaxpop.cli.blowfly import REPORT_BOX

GOMPERTZ_BOX = {"r": (0.01, 1), "sigma": (0.01, 1), "tau": (0.01, 1), "K": 1}


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.study
def test_the_blowfly_search_climbs_the_ridge(key, published_data):
    data = jp.datasets.blowflies()
    best = jp.if2(key, jp.catalog.hassell(948.0, 2.0), REPORT_BOX, data)
    assert hassell_quadrature(data.values["count"][0], **best.params) > -3013
    table = jp.aic_table({"hassell": best}, arma=[(3, 2)])
    assert table["log_likelihood"]["ARMA(3, 2)"] == pytest.approx(-3022.01, abs=0.1)
    assert table["aic"]["hassell"] == pytest.approx(8 - 2 * best.log_likelihood)


@pytest.mark.study
def test_ricker_maximum_with_hyperbolic_cooling(key, shared):
    data = jp.read_counts(shared("pomp/ricker.csv"), "time", "y")
    best = jp.if2(
        key,
        jp.catalog.ricker(),
        {"r": (10, 100), "sigma": (0.1, 1), "phi": (5, 20)},
        data,
        cooling="hyperbolic",
    )
    r, sigma, phi = best.params.values()
    exact = map_quadrature(data.values["count"][0], 7.0, lambda n: np.log(r * n) - n, sigma, phi)
    assert exact > -137.6 and abs(best.log_likelihood - exact) < 4 * best.standard_error


@pytest.mark.study
def test_gompertz_maximum_and_profile_match_kalmans(key, gompertz):
    data, exact = gompertz
    assert exact(0.032178, 0.069435, 0.116847) == pytest.approx(37.87797, abs=1e-4)
    assert exact(**jp.if2(key, jp.catalog.gompertz(), GOMPERTZ_BOX, data).params) > 37.8

    def drop(tau):
        found = optimize.minimize(
            lambda u: -exact(*np.exp(u), tau), np.log([0.03, 0.07]), method="Nelder-Mead"
        )
        return 37.87797 + found.fun - stats.chi2.ppf(0.95, 1) / 2

    interval = optimize.brentq(drop, 0.07, 0.116), optimize.brentq(drop, 0.117, 0.16)
    found = jp.profile(
        key,
        jp.catalog.gompertz(),
        GOMPERTZ_BOX,
        data,
        "tau",
        np.linspace(0.08, 0.155, 12),
        method=jp.if2,
        n_starts=1,
        n_iterations=30,
    )
    # A tenth of a log unit of filter noise moves an end of the interval by 0.001.
    np.testing.assert_allclose(found.interval, interval, atol=0.003)
    assert jp.plots.profile(found).get_xlabel() == "tau"


@pytest.mark.study
def test_initial_values_constraints_and_failed_starts(key, tmp_path):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"x": dist.Normal(x["x"] + p["drift"], p["noise"])}),
        {"x": "start"},
        lambda x, p: {"y": dist.Normal(x["x"], 1.0), "heads": dist.Binomial(10, p["share"])},
    )
    y, times = np.array([-4.1, -5.5, -5.2, -7.4, -8.0, -8.3]), np.arange(6)
    data = jp.Counts({"y": y, "heads": [9, 10, 10, 9, 10, 9]}, times)
    box = {
        "start": (-10, 10),
        "drift": (-2, 2),
        "share": dist.Uniform(),
        "noise": np.array([1e-3, 1e-3, -1]),
    }
    with pytest.warns(jp.JaxpopWarning, match="1 of 3 starts failed|nothing has shown"):
        best = jp.if2(key, model, box, data, n_starts=3, refine=False)
    assert len(best.warnings["sampler"]) == 2
    assert sorted(best.summary()["status"]) == ["model gave NaN", "ok", "ok"]
    slope, intercept = np.polyfit(times, y, 1)
    expected = {"start": intercept, "drift": slope, "share": 0.95, "noise": 1e-3}
    # Over 100 seeds, an unrefined search ends with no bias, and with an sd of 0.019 in its start.
    for name, value in expected.items():
        assert best.params[name] == pytest.approx(value, abs=4 * 0.019 if name == "start" else 0.03)
    best.save(tmp_path / "best.nc")
    assert jp.load(tmp_path / "best.nc").params == best.params


@pytest.mark.study
def test_a_failed_search_leaves_the_other_to_be_refined(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"x": dist.Normal(x["x"] + p["drift"], p["noise"])}),
        {"x": "start"},
        lambda x, p: {"y": dist.Normal(x["x"], 1.0)},
    )
    y, times = np.array([-4.1, -5.5, -5.2, -7.4, -8.0, -8.3]), np.arange(6)
    box = {"start": (-10, 10), "drift": (-2, 2), "noise": np.array([1e-3, -1])}
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 starts failed"):
        best = jp.if2(key, model, box, jp.Counts({"y": y}, times), n_starts=2, n_iterations=20)
    # So short a search ends some hundredths from the least-squares line, until it is refined.
    found = best.params["drift"], best.params["start"]
    np.testing.assert_allclose(found, np.polyfit(times, y, 1), atol=2e-3)
