import numpy as np
import pandas as pd
import pytest
from oracles import SERIES_B, assert_mean, assert_near, map_quadrature

import jaxpop as jp
from jaxpop.distributions.moments import mean_and_variance


@pytest.mark.slow
def test_the_delay_model_has_its_equilibrium_and_sir_counts_new_cases(key):
    level = 600 * np.log(3 / (1 - np.exp(-0.2)))
    params = {"P": 3, "N0": 600, "delta": 0.2, "sigmay": 0.1}
    steady = jp.simulate(key, jp.catalog.nicholson([level] * 15, stochastic=False), params, [40])
    assert steady.states["N"][0, 0] == pytest.approx(level, rel=2e-3)
    states = jp.simulate(
        key, jp.catalog.sir(), {"beta": 2, "gamma": 1, "rho": 0.5}, [2, 5, 9], 50
    ).states
    np.testing.assert_array_equal(np.cumsum(states["cases"], axis=1), 995 - states["S"])


@pytest.mark.slow
def test_lotka_volterra_reference(key, shared):
    data = jp.read_counts(
        shared("lotka_volterra/prey_40.csv"), "time", {"prey": "y"}, allow_negative=True
    )
    rates = {"birth": 0.5, "predation": 0.0025, "death": 0.3, "sigma": 10}
    assert_near(
        jp.particle_filter(key, jp.catalog.lotka_volterra(), rates, data, 4000, n_replicates=12),
        -173.77,
        0.03,
    )


@pytest.mark.parametrize(("leap", "expected"), [(False, -27.86), (True, -27.92)])
@pytest.mark.slow
@pytest.mark.sweep(1)
def test_mustard_reference(key, leap, expected):
    model = jp.catalog.mustard().replace(initial={"N": 5, "C": 6})
    model = model.replace(process=jp.TauLeap(model.process.network, 0.01)) if leap else model
    rates = {"lam": 1.7, "mu": 0.01, "alpha": 4, "tau": 4, "sigma2": 10}
    data = jp.Counts({"count": SERIES_B[1:]}, np.arange(1, 11))
    assert_near(
        jp.particle_filter(key, model, rates, data, 10_000, n_replicates=12), expected, 0.005
    )


@pytest.mark.slow
def test_pomp_references(key, shared):
    ricker = jp.read_counts(shared("pomp/ricker.csv"), "time", "y")
    point = {"r": np.exp(3.8), "sigma": 0.3, "phi": 10}
    run = jp.particle_filter(key, jp.catalog.ricker(), point, ricker, 10_000, n_replicates=12)
    assert_near(run, -139.03, 0.05)
    assert_near(
        run, map_quadrature(ricker.values["count"][0], 7.0, lambda n: 3.8 + np.log(n) - n, 0.3, 10)
    )
    gompertz = jp.read_counts(shared("pomp/gompertz.csv"), "time", "Y")
    point = {"r": 0.1, "sigma": 0.1, "tau": 0.1, "K": 1}
    assert_near(
        jp.particle_filter(key, jp.catalog.gompertz(), point, gompertz, 10_000, n_replicates=12),
        36.0085,
    )


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.slow
def test_delay_model_reference(key, shared):
    table = pd.read_csv(shared("pomp/blowflies.csv"))
    model = jp.catalog.nicholson(np.interp(np.arange(15), table["day"], table["y"]))
    data = jp.Counts.from_frame(table[table["day"] > 14], time="day", count="y")
    point = {
        "P": 3.2838,
        "delta": 0.16073,
        "N0": 679.94,
        "sigmaP": 1.3512,
        "sigmad": 0.74677,
        "sigmay": 0.026649,
    }
    assert data.n_counts == 192
    assert jp.particle_filter(
        key, model, point, data, 5000, n_replicates=4
    ).log_likelihood == pytest.approx(-1467.5, abs=3)


def test_a_catalog_model_is_built_once_and_carries_no_placeholder_priors():
    assert jp.catalog.sir(900) is jp.catalog.sir(population=900)
    assert jp.catalog.sir(900).file_text is None


@pytest.mark.parametrize(
    ("error", "variance"),
    [
        ("poisson", lambda n: n),
        ("negative-binomial", lambda n: n + (0.3 * n) ** 2),
        ("lognormal", lambda n: np.expm1(0.4**2) * (n + 1) ** 2),
        ("normal", lambda n: 0.4**2),
    ],
)
def test_a_counting_error_and_the_population_behind_a_first_count(error, variance):
    p, model = {"cv": 0.3, "sigma": 0.4}, jp.catalog.aphid(error)
    count = jp.catalog.counting_error(error)(7.0, p)
    assert tuple(mean_and_variance(count)) == pytest.approx((7, variance(7)), rel=1e-5)
    start = model.initial["N"].function(7.0, p)
    assert (start.mean, start.variance) == pytest.approx((7.5, variance(7.5)), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "median"),
    [
        ("ricker", 3 * 5 * np.exp(-5)),
        ("beverton_holt", 2 * 5 / (1 + 5 / 4)),
        ("hassell", 2 * 5 / (1 + 5 / 4) ** 1.5),
        ("maynard_smith_slatkin", 2 * 5 / (1 + (5 / 4) ** 1.5)),
        ("gompertz", 5 ** np.exp(-3 * 0.5) * 9 ** (1 - np.exp(-3 * 0.5))),
    ],
)
def test_each_map_has_its_published_step(name, median):
    p = {"r": 3.0, "a": 2.0, "b": 4.0, "alpha": 1.5, "K": 9.0, "sigma": 0.2}
    law = getattr(jp.catalog, name)(dt=0.5).process.laws({"N": 5.0}, p, 0.0)["N"]
    assert (np.exp(law.loc), law.scale) == pytest.approx((median, 0.2), rel=1e-5)


@pytest.mark.slow
def test_a_day_of_blowflies_has_the_mean_of_woods_model(key):
    p = {"P": 3.0, "N0": 400.0, "delta": 0.2, "sigmaP": 0.8, "sigmad": 0.7, "sigmay": 0.1}
    paths = jp.simulate(key, jp.catalog.nicholson([300, 50, 200]), p, [3], 20_000)
    survival = (1 + 0.2 * 0.7**2) ** -(0.7**-2)  # the Laplace transform of the gamma noise
    assert_mean(paths.states["N"][:, 0], 3 * 300 * np.exp(-300 / 400) + 200 * survival)
    np.testing.assert_array_equal(paths.states["earlier"][0, 0], [50, 200])
