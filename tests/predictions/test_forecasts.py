"""Forecasts from fits, and scenarios, against closed forms and the forward algorithm."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA
from oracles import assert_mean
from scipy import stats
from survey_oracles import forward, kalman, season

import jaxpop as jp

N = np.arange(70)


def fit_at(data, draws, **known):
    """As if a sampler had returned these draws."""
    tables = {name: np.resize(values, (1, 1000)) for name, values in draws.items()}
    return jp.Fit("given", data, dict.fromkeys(draws) | known, {}, [0], tables)


def kernel(alpha, gap):
    return season(2 * alpha * -np.expm1(-gap / 2), np.exp(-gap / 2), len(N))


@pytest.fixture(scope="module")
def next_size():
    """The mean and variance of N at time 6 under PRIORS, given DATA."""
    grid, gaps = np.linspace(0.1, 16, 80), np.diff(DATA.times[0], prepend=0)
    chances, law = stats.poisson.pmf(DATA.values["count"][0, :, None], N), 0
    for alpha in grid:
        score, last = forward(np.eye(len(N))[4], [kernel(alpha, gap) for gap in gaps], chances)
        law = law + np.exp(score) * stats.gamma.pdf(alpha, 2, scale=2.5) * last @ kernel(alpha, 1)
    mean = N @ law / law.sum()
    return mean, (N - mean) ** 2 @ law / law.sum()


def assert_moments(sample, mean, variance):
    assert_mean(sample, mean)
    assert_mean((sample - mean) ** 2, variance)


@pytest.mark.parametrize("has_paths", [True, False])
@pytest.mark.sweep(1)
def test_a_forecast_joins_doubt_about_the_state_and_the_parameters(
    key, arrivals_fit, next_size, has_paths
):
    fit = arrivals_fit if has_paths else dataclasses.replace(arrivals_fit, states={})
    ahead = jp.forecast(key, ARRIVALS, fit, times=[5, 6])
    assert ahead.states["N"].shape == (1000, 1, 2)
    assert_moments(ahead.states["N"][:, 0, 1], *next_size)
    assert_moments(ahead.observations["count"][:, 0, 1], next_size[0], sum(next_size))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The moment closure:jaxpop.JaxpopWarning")
@pytest.mark.parametrize("method", [jp.fit, jp.pmmh, jp.sir, jp.sis, jp.nuts, jp.metropolis])
@pytest.mark.sweep(2)
def test_from_a_fit_by_each_sampler(key, arrivals_by, next_size, method):
    ahead = jp.forecast(key, ARRIVALS, arrivals_by(method), times=[6])
    assert_moments(ahead.states["N"][:, 0, 0], *next_size)


@pytest.mark.study
def test_a_maximum_carries_its_standard_errors_into_a_forecast(key):
    model = jp.Model(
        jp.ODE(jp.Network("0 -> N @ a")), {"N": 0}, lambda x, p: {"count": dist.Normal(x["N"], 1.0)}
    )
    data = jp.Counts({"count": [2.0, 4.0]}, [1, 2])
    best = jp.maximize(key, model, {"a": (-5, 5)}, data)
    assert_moments(
        jp.forecast(key, model, best, times=[10], n=400).states["N"][:200, 0, 0], 20, 100 / 5
    )
    best = jp.gradient_ascent(key, model, {"a": (-5, 5)}, data)
    with pytest.warns(jp.JaxpopWarning, match="leaves out doubt about the parameters"):
        assert jp.forecast(key, model, best, times=[10]).states["N"] == pytest.approx(20, 1e-3)


LINEAR = jp.Model(
    jp.Map(lambda x, p, t: {"z": dist.Normal(p["b"] * x["z"] + p["rain"], 1.0)}),
    {"z": dist.Normal(0.0, 2.0)},
    lambda x, p: {"count": dist.Normal(x["z"], 0.5)},
)
Y = np.array([[1, 2, 4, np.nan, np.nan], [0, -1, np.nan, np.nan, np.nan]])
RAIN = np.array([[0, 1, 2, 3, 0], [1, 0, -4, 1, 0.0]])
FIELDS = fit_at(
    jp.Counts({"count": Y}, range(5), covariates={"rain": RAIN}), {"b": 0.8}, rain=jp.Column("rain")
)


@pytest.mark.slow
def test_each_unit_goes_on_from_its_own_last_count_with_its_planned_values(key):
    ahead, one = jp.forecast(key, LINEAR, FIELDS, times=[4], n=4000), np.ones((1, 1))
    for unit in range(2):
        _, mean, cov = kalman(
            Y[unit, :, None], np.zeros(1), 4 * one, RAIN[unit], 0.8 * one, one, one / 4
        )
        assert_moments(ahead.states["z"][:, unit, 0], mean[0], cov[0, 0])
    with pytest.raises(jp.JaxpopError, match="'rain'.*given="):
        jp.forecast(key, LINEAR, FIELDS, times=[6], n=4000)
    early = jp.forecast(key, LINEAR, FIELDS, times=[1], n=4000).states["z"]
    assert np.isnan(early[:, 0]).all() and np.isfinite(early[:, 1]).all()


@pytest.mark.study
def test_scenarios_of_a_map_share_every_random_number(key):
    scenarios = {
        "wet": jp.Scenario({"rain": [2, 3]}, since=4),
        "table": jp.Scenario({"rain": jp.Covariate([3, 5], [0, 7])}, since=3),
        "topped up": jp.Scenario(interventions="every 1 from 0 then z = z + 1", since=5),
    }
    ahead = jp.forecast(
        key, LINEAR, FIELDS, times=[4, 5, 6], scenarios=scenarios, given={"rain": 0}
    )
    gains = {"wet": [[0, 2, 3.6], [0, 3, 5.4]], "table": [0, 0, 7], "topped up": [0, 1, 1.8]}
    for name, gain in gains.items():
        gaps = ahead.scenarios[name].states["z"] - ahead.states["z"]
        np.testing.assert_allclose(gaps, np.broadcast_to(gain, gaps.shape), atol=1e-4)


DECLINE = jp.Model(
    jp.Gillespie(jp.Network("N -> 0 @ m * N")), {"N": 30}, lambda x, p: {"count": x["N"]}
)
COUNTED = fit_at(jp.Counts({"count": [20]}, [2]), {"m": [0.1, 0.3]})


@pytest.mark.slow
def test_scenarios_of_a_network_are_the_same_until_their_dates(key):
    scenarios = {
        "harsher": jp.Scenario({"m": lambda p: 2 * p["m"]}, since=4),
        "spray": jp.Scenario(interventions="when t >= 4 then N = binomial(N, 0.25)"),
        "at once": jp.Scenario(interventions="when N > 10 then N = 10"),
        "too late": jp.Scenario(interventions="when t >= 3 then N = 0", since=4),
    }
    ahead = jp.forecast(key, DECLINE, COUNTED, times=[2, 3.9, 5], n=4000, scenarios=scenarios)
    sizes, m = (
        {name: each.states["N"][:, 0] for name, each in ahead.scenarios.items()},
        np.array([0.1, 0.3]),
    )
    np.testing.assert_array_equal(sizes["too late"], ahead.states["N"][:, 0])
    for name, kept in ("harsher", np.exp(-4 * m)), ("spray", np.exp(-3 * m) / 4):
        np.testing.assert_array_equal(sizes[name][:, :2], ahead.states["N"][:, 0, :2])
        assert_mean(sizes[name][:, 2], 20 * kept.mean())
    assert (sizes["at once"][:, 0] == 10).all()

    table = ahead.outcomes("N", threshold=15, first="N < 1").set_index(["outcome", "scenario"])
    assert table["mean"]["peak_size"].tolist() == [20, 20, 20, 10, 20]
    assert table["mean"]["passes_threshold"].tolist() == [1, 1, 1, 0, 1]
    load = table.loc["cumulative_load", "harsher"]
    saved = 20 * np.exp(-2 * m) * (np.expm1(-m) / m - np.expm1(-2 * m) / (2 * m))
    assert abs(load["change"] - saved.mean()) < 4 * load["change_se"] < 0.2
    assert table["mean"]["happens", "spray"] == pytest.approx(np.mean(sizes["spray"][:, 2] == 0))
    assert table["q5"]["first_time", "spray"] == 4
    assert len(jp.plots.forecast(ahead, threshold=15)[0].collections) == 5
    assert len(jp.plots.scenarios(table.reset_index())) == 6
    plt.close("all")
    assert len(ahead.summary()) == 5 * 2 * 3


@pytest.mark.study
def test_a_lower_threshold_sets_off_the_models_own_intervention(key):
    network = jp.Network("0 -> N @ a\nwhen N > limit then N = 0\nwhen t >= 1 then N = N + 5")
    model = jp.Model(jp.ODE(network), {"N": 0}, lambda x, p: {"count": dist.Poisson(x["N"])})
    fit = fit_at(jp.Counts({"count": [7]}, [1]), {"a": 2.0}, limit=100)
    ahead = jp.forecast(
        key, model, fit, times=[2], n=4, scenarios={"strict": jp.Scenario({"limit": 6})}
    )
    assert ahead.states["N"] == pytest.approx(9, 1e-4)
    assert ahead.scenarios["strict"].states["N"] == pytest.approx(2, 1e-4)


@pytest.mark.study
def test_a_tally_goes_on_in_its_own_periods(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> C @ a")),
        {"C": 0},
        lambda x, p: {"count": x["C"]},
        reset={"C": 7},
    )
    fit = fit_at(jp.Counts({"count": [[13, 15], [12, np.nan]]}, [7, 14]), {"a": 2.0})
    ahead = jp.forecast(key, model, fit, times=[21, 35], n=2000)
    assert_moments(ahead.observations["count"], 14, 14)
    load = ahead.outcomes(unit=0).set_index("outcome")["mean"]["cumulative_load"]
    assert load == pytest.approx(7 * 42, abs=4 * 7 * np.sqrt(42 / 2000))


@pytest.mark.slow
def test_later_counts_update_the_state(key):
    later = jp.Counts({"count": [20, 5]}, [2, 6])
    assert (jp.forecast(key, DECLINE, COUNTED, later, [6], n=50).states["N"] == 5).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1]}, "from the last count, at time 2"),
        ({"times": None}, "times must be one series"),
        ({"data": [3], "times": None}, "Give the times by name"),
        ({"scenarios": {"a": jp.Scenario({"mm": 1})}}, "Did you mean 'm'"),
        ({"scenarios": {"a": jp.Scenario({"m": 1}, since=1)}}, "cannot change the past"),
        (
            {"scenarios": {"a": jp.Scenario(interventions="when t > 3 then n = 0")}},
            "Did you mean 'N'",
        ),
        ({"scenarios": {"a": {"m": 1}}}, "to a jp.Scenario"),
    ],
)
def test_slips_in_a_forecast_are_named(key, options, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.forecast(key, DECLINE, COUNTED, **{"times": [3], "n": 50} | options)


@pytest.mark.slow
def test_outcomes_give_the_time_of_extinction(key):
    fit = fit_at(COUNTED.data, {"m": 2.0})
    found = jp.outcomes(key, DECLINE, fit, until=20, first="N < 1", n=20).values
    assert found["happens"].all()
    assert_mean(found["first_time"].ravel(), np.sum(0.5 / np.arange(1, 31)))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The prior of")  # which are counted below
def test_intervals_cover_the_next_counts_of_a_hundred_series(key):
    model, n = jp.catalog.gompertz(), 100
    priors = {
        "r": dist.LogNormal(-1.0, 0.5),
        "K": dist.LogNormal(1.0, 0.5),
        "sigma": dist.LogNormal(-1.5, 0.4),
        "tau": 0.1,
    }
    truths = {
        k: v.sample(jax.random.key(i), (n,)) if k != "tau" else v
        for i, (k, v) in enumerate(priors.items())
    }
    series, covered = jp.simulate(key, model, truths, np.arange(1, 16), n).observations["count"], []
    n_conflicts = 0
    for own, counts in zip(jax.random.split(key, n), np.asarray(series), strict=True):
        fit = jp.fit(
            own, model, priors, jp.Counts({"count": counts[:10]}, np.arange(1, 11)), ess=500
        )
        low, _, high = jp.forecast(own, model, fit, times=np.arange(11, 16)).interval("count")[:, 0]
        covered.append((low <= counts[10:]) & (counts[10:] <= high))
        n_conflicts += bool(fit.warnings.get("priors"))
    assert n_conflicts <= 2  # of which 0.2 are expected, since the truths come from the priors
    assert 0.85 <= jnp.mean(jnp.array(covered)) <= 0.95
