import numpy as np
import pytest
from scipy import optimize

import jaxpop as jp


@pytest.mark.study
def test_gradient_ascent_through_the_filter(key, gompertz):
    data, exact = gompertz
    box = {"r": (0.02, 0.2), "sigma": (0.05, 0.3), "tau": (0.05, 0.3), "K": 1}
    assert (
        exact(**jp.gradient_ascent(key, jp.catalog.gompertz(), box, data, n_starts=2).params) > 37.6
    )


@pytest.mark.slow
def test_gradient_ascent_on_an_ode_matches_least_squares(key):
    def curve(t, r, capacity):
        return capacity / (1 + (capacity / 5 - 1) * np.exp(-r * t))

    times = np.arange(12.0)
    y = curve(times, 0.8, 100) + np.random.default_rng(0).normal(0, 3, 12)
    box = {"r": (0.1, 3), "K": (20, 500), "n0": 5, "sigma": (1, 20)}
    best = jp.gradient_ascent(key, jp.catalog.logistic(), box, jp.Counts({"count": y}, times))
    exact = optimize.curve_fit(curve, times, y, [1, 90])[0]
    np.testing.assert_allclose([best.params["r"], best.params["K"]], exact, rtol=1e-3)
    assert best.params["sigma"] == pytest.approx(
        np.sqrt(np.mean((y - curve(times, *exact)) ** 2)), rel=1e-3
    )


@pytest.mark.slow
def test_gradient_ascent_takes_a_closure_and_refuses_a_jump_process(key):
    network, data = jp.Network("0 -> N @ alpha"), jp.Counts({"N": [40, 95, 130]}, [1, 2, 3])
    model = jp.Model(jp.Gillespie(network), {"N": 0}, lambda x, p: {"N": x["N"]})
    with pytest.raises(jp.JaxpopError, match="jump process.*jp.if2"):
        jp.gradient_ascent(key, model, {"alpha": (1, 100)}, data)
    best = jp.gradient_ascent(
        key, model.replace(process=jp.MomentClosure(network)), {"alpha": (1, 100)}, data
    )
    assert best.params["alpha"] == pytest.approx(
        np.sqrt(0.25 + np.mean(np.square([40, 55, 35]))) - 0.5, rel=1e-3
    )
