import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpop as jp

WEEKS = np.array([1.0, 2, 4, 5, 6, 8])  # the third and seventh catches were lost
CATCHES = np.array([11.0, 9, 12, 8, 10, 9])
TRAPS = jp.Counts({"count": CATCHES}, WEEKS)
TRAP = jp.Network("0 -> H @ a")


def trap(process, reset, t0=-4.0):
    return jp.Model(process, {"H": 0}, lambda x, p: {"count": dist.Poisson(x["H"] / 2)}, t0, reset)


def right_trap_score(lengths):
    caught = np.arange(300)
    arrivals = stats.poisson.pmf(caught, 20 * np.reshape(lengths, (-1, 1)))
    return np.log(np.sum(arrivals * stats.poisson.pmf(CATCHES[:, None], caught / 2), axis=1)).sum()


@pytest.mark.slow
def test_a_period_holds_across_gaps_and_a_burn_in(key):
    run = jp.particle_filter(key, trap(jp.Gillespie(TRAP), {"H": 1}), {"a": 20}, TRAPS, 20_000)
    assert run.log_likelihood == pytest.approx(right_trap_score(1), abs=0.05)
    closure = jp.gaussian_filter(trap(jp.Gillespie(TRAP), {"H": 1}), {"a": 20}, TRAPS)
    np.testing.assert_allclose(closure.predicted_mean["count"], 10, rtol=1e-5)
    np.testing.assert_allclose(closure.predicted_sd["count"] ** 2, 15, rtol=1e-4)


@pytest.mark.slow
def test_a_period_holds_in_a_map(key):
    def step(key, x, p, t):
        return {"H": x["H"] + jp.random.poisson(key, p["a"] / 2)}

    model = trap(jp.Simulator(step, dt=0.5), {"H": 1})
    run = jp.particle_filter(key, model, {"a": 20}, TRAPS, 20_000)
    assert run.log_likelihood == pytest.approx(right_trap_score(1), abs=0.05)


DAYS = np.arange(1.0, 26)
CASES = np.random.default_rng(0).poisson(10, len(DAYS))
DEATHS = np.where(DAYS % 7 == 0, 14.0, np.nan)
REPORTS = jp.Counts({"cases": CASES, "deaths": DEATHS}, DAYS)
RATES = {"c": 10, "d": 2}


def epidemic(reset, process=None):
    return jp.Model(
        process or jp.ODE(jp.Network("0 -> C @ c\n0 -> D @ d")),
        {"C": 0, "D": 0},
        lambda x, p: {"cases": dist.Poisson(x["C"]), "deaths": dist.Poisson(x["D"])},
        reset=reset,
    )


@pytest.mark.parametrize(
    ("reset", "process"),
    [
        ({"C": "cases", "D": "deaths"}, None),
        ({"C": 1, "D": 7}, None),
        (
            {"C": None, "D": ("deaths", 7)},
            jp.Map(lambda x, p, t: {"C": x["C"] + p["c"], "D": x["D"] + p["d"]}),
        ),
    ],
)
@pytest.mark.slow
def test_weekly_counts_beside_daily_ones(key, reset, process):
    right = stats.poisson.logpmf(CASES, 10).sum() + 3 * stats.poisson.logpmf(14, 14)
    model = epidemic(reset, process)
    assert jp.gaussian_filter(model, RATES, REPORTS).log_likelihood == pytest.approx(right, 1e-5)
    if process:
        run = jp.particle_filter(key, model, RATES, REPORTS, 1)
        assert run.log_likelihood == pytest.approx(right, 1e-5)


@pytest.mark.slow
def test_simulated_periods_may_overlap_and_forecasts_carry_on_a_tally(key):
    step = jp.Map(lambda x, p, t: {"C": x["C"] + p["c"], "D": x["D"] + p["d"] * (t + 1)})
    model = epidemic({"C": 1, "D": 7}, step)
    weekly = [2 * np.arange(max(day - 6, 1), day + 1).sum() for day in range(1, 41)]
    np.testing.assert_allclose(jp.simulate(key, model, RATES, range(1, 41)).states["D"][0], weekly)
    data = jp.Counts({"cases": CASES, "deaths": np.where(DAYS % 7, np.nan, weekly[:25])}, DAYS)
    with pytest.raises(jp.JaxpopError, match="27 began among the data.*from 32 on, or for 28"):
        jp.forecast(key, model, RATES, data, [27, 28, 33], n=1)
    ahead = jp.forecast(key, model, RATES, data, [28, 32], n=1)
    np.testing.assert_allclose(ahead.states["D"][0, 0], [weekly[27], weekly[31]])
    np.testing.assert_allclose(ahead.states["C"][0], 10)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (trap(jp.ODE(TRAP), ["H"], 0.0), TRAPS, r"time 4 would cover 2.*reset=\{'H': 1\}"),
        (trap(jp.ODE(TRAP), ["H"]), TRAPS, "time 1 would cover 5"),
        (epidemic(["C", "D"]), REPORTS, r"only about every 7.*reset=\{'D': 'deaths'\}"),
    ],
)
def test_a_list_is_refused_where_it_could_mean_two_things(model, data, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.log_density(model, dict.fromkeys(model.parameters, dist.Exponential(1.0)), data)


def test_a_list_is_quiet_at_irregular_visits_and_missing_counts():
    model, priors = trap(jp.ODE(TRAP), ["H"], 0.0), {"a": dist.Exponential(1.0)}
    assert jp.log_density(model, priors, jp.Counts({"count": CATCHES}, [2, 5, 6, 10, 17, 22])).size
    assert jp.log_density(model, priors, jp.Counts({"count": [3, np.nan, 4, 5]}, [1, 2, 3, 4])).size


@pytest.mark.slow
def test_predictions_and_outcomes_cover_what_the_counts_did(key):
    model = trap(jp.Gillespie(TRAP), ["H"], 0.0)
    data = jp.Counts({"count": CATCHES}, np.arange(1, 7))
    target = jp.log_density(model, {"a": dist.LogNormal(3.0, 1.0)}, data, likelihood="particles")
    draws = np.random.default_rng(0).normal(20, 0.01, (4, 1000))
    fit = target.to_fit({"a": draws})
    with pytest.raises(jp.JaxpopError, match=r"cover a time of 9.*reset=\{'H': 1\}"):
        jp.predict(key, model, fit, [9, 10])
    ahead = jp.predict(key, model.replace(reset={"H": 1}), fit, [9, 9.5, 10])
    np.testing.assert_allclose(ahead.states["H"].mean(axis=0), 20, atol=4 * np.sqrt(20 / 1000))
    load = jp.outcomes(key, model, fit, state="H", n=20).values["cumulative_load"]
    assert load.mean() == pytest.approx(20 * 6, rel=0.02)  # six tallies, each of one day


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trap(jp.ODE(TRAP), {"H": "cuont"}), "Did you mean 'count'"),
        (lambda: trap(jp.ODE(TRAP), {"H": -1}), "period above zero"),
        (lambda: trap(jp.ODE(jp.Network("0 -> H @ a\nwhen H > 3 then H = 0")), {"H": 1}), "tally"),
        (
            lambda: trap(jp.Map(lambda x, p, t: {"H": x["H"].clip(p["a"])}), {"H": 1}),
            "may only add",
        ),
        (
            lambda: jp.gaussian_filter(trap(jp.ODE(TRAP), {"H": 2}, 0.0), {"a": 1}, TRAPS),
            "Set t0 to -1 or earlier",
        ),
        (
            lambda: jp.gaussian_filter(trap(jp.ODE(TRAP), {"H": 2}), {"a": 1}, TRAPS),
            r"overlaps its count at 1.*reset=\{'H': 'count'\}",
        ),
    ],
)  # fmt: skip
def test_windows_that_cannot_be_are_refused(make, message):
    with pytest.raises(jp.JaxpopError, match=message):
        make()


def test_a_first_count_that_covers_no_time_is_refused():
    process = jp.ODE(jp.Network("0 -> H @ 5"))
    model = jp.Model(process, {"H": 0}, lambda x, p: {"y": dist.Normal(x["H"])}, "first", ["H"])
    with pytest.raises(jp.JaxpopError, match="covers no time.*set t0"):
        jp.gaussian_filter(model, {}, jp.Counts({"y": [4, 6]}, [1, 2]))
