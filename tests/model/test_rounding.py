"""Neither the times of a map nor the fractions that interventions leave are rounded with a bias."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import assert_mean
from scipy import stats

import jaxpop as jp

DOUBLING = jp.Model(
    jp.Map(lambda x, p, t: {"N": p["g"] * x["N"]}),
    {"N": 10.0},
    lambda x, p: {"count": dist.Poisson(x["N"])},
    t0="first",
)
# The first Saturday of each June.
SATURDAYS = [f"{2015 + k}-06-0{day}" for k, day in enumerate([6, 4, 3, 2, 1, 6, 5, 4])]


@pytest.mark.slow
def test_a_count_and_its_covariates_are_taken_at_the_nearest_step(key):
    growth = np.array([2, 3, 1, 2, 4, 1, 2, 9])
    sizes = 10 * np.cumprod([1, *growth[:-1]])
    frame = pd.DataFrame({"date": SATURDAYS, "n": sizes, "g": growth})
    data = jp.read_counts(frame, "date", "n", time_unit="years", covariates="g")
    paths = jp.simulate(key, DOUBLING, {"g": 2.0}, data.times[0])
    assert paths.states["N"][0].tolist() == (10 * 2 ** np.arange(8)).tolist()
    run = jp.gaussian_filter(DOUBLING, {"g": jp.Column("g")}, data)
    assert run.log_likelihood == pytest.approx(stats.poisson.logpmf(sizes, sizes).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 2.5], "Time 2.5 falls between the model's steps at 2 and 3"),
        ([0, 0.7, 2], "Time 0.7 falls between"),
        ([0, 0.9, 1.1], "0.9 and 1.1 in unit 0 fall on the same step"),
    ],
)
def test_times_that_leave_the_step_in_doubt_are_refused(times, message):
    data = jp.Counts({"count": [10, 10, 10]}, times)
    with pytest.raises(jp.JaxpopError, match=message):
        jp.gaussian_filter(DOUBLING, {"g": 1}, data)
    finer = DOUBLING.replace(process=jp.Map(DOUBLING.process.step, dt=0.1))
    assert np.isfinite(jp.gaussian_filter(finer, {"g": 1}, data).log_likelihood)


def culled(start, share, n_culls):
    """The law of a herd after so many culls, each rounded up with the chance of its fraction."""
    left = np.arange(start + 1) * share
    moves = np.maximum(1 - np.abs(left[:, None] - np.arange(start + 1)), 0)
    return np.linalg.matrix_power(moves, n_culls)[start]


CULLS = jp.Network("N -> H @ 0 * N\nevery 1 then N = q * N, H = H + (1 - q) * N")


@pytest.mark.parametrize("process", [jp.Gillespie(CULLS), jp.TauLeap(CULLS, 0.5)], ids=type)
@pytest.mark.slow
def test_sixty_culls_keep_the_mean_and_the_total(key, process):
    model = jp.Model(process, {"N": 300, "H": 0})
    states = jp.simulate(key, model, {"q": 0.9}, [10.5, 60.5], 4000).states
    assert_mean(states["N"], 300 * 0.9 ** np.array([10, 60]))
    assert_mean(states["N"][:, 1] == 0, culled(300, 0.9, 60)[0])
    assert (states["N"] % 1 == 0).all() and (states["N"] + states["H"] == 300).all()


@pytest.mark.study
def test_the_master_equation_and_its_likelihood_follow_the_same_rounding(key):
    model = jp.Model(jp.Gillespie(CULLS), {"N": 12, "H": 0}, lambda x, p: {"count": x["N"]})
    exact = jp.master_equation(model, {"q": 0.7}, [3.5], {"N": 12, "H": 12})
    np.testing.assert_allclose(exact.marginal("N")[0], culled(12, 0.7, 3), atol=1e-9)
    assert np.trace(exact.joint[0, ::-1]) == pytest.approx(1)
    data = jp.Counts({"count": [5]}, [3.5])
    with jax.enable_x64(True):
        target = jp.log_density(model, {"q": dist.Uniform(0, 1)}, data, likelihood="master")
        score = target(target.unconstrain({"q": 0.7})) - np.log(0.7 * 0.3)  # less the Jacobian
    assert float(score) == pytest.approx(np.log(culled(12, 0.7, 3)[5]))
    run = jp.particle_filter(key, model, {"q": 0.7}, data, 2000, n_replicates=8)
    assert abs(run.log_likelihood - float(score)) < 4 * run.standard_error


@pytest.mark.study
def test_thresholds_and_lines_at_one_moment_round_apart(key):
    lines = (
        "0 -> N @ 6\nwhen N > 4 then N = 0.3 * N\nevery 1 then N = N / 2\nevery 1 then N = 1.3 * N"
    )
    model = jp.Model(jp.Gillespie(jp.Network(lines)), {"N": 5})
    exact = jp.master_equation(model, {}, [0, 1, 2.2], {"N": 8})
    np.testing.assert_allclose(exact.marginal("N")[0, :3], [0, 0.5, 0.5])
    sizes = jp.simulate(key, model, {}, [0, 1, 2.2], 20_000).states["N"]
    assert_mean(sizes[..., None] == np.arange(9), exact.marginal("N"))


@pytest.mark.parametrize("is_simulator", [False, True])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_scenario_rounds_a_maps_counts_and_leaves_its_other_states(key, is_simulator):
    def laws(x, p, t):
        return {"N": dist.Binomial(x["N"], p["s"]), "quota": x["quota"]}

    def draws(key, x, p, t):
        return {"N": jp.random.binomial(key, x["N"], p["s"]), "quota": x["quota"]}

    process = jp.Simulator(draws) if is_simulator else jp.Map(laws)
    model = jp.Model(process, {"N": 9, "quota": 1}, lambda x, p: {"count": dist.Poisson(x["N"])})
    data, survival = jp.Counts({"count": [9]}, [0]), {"s": np.full((1, 4), 0.95)}
    fit = jp.Fit("mine", data, {"s": dist.Uniform()}, {}, [0], survival)
    plan = jp.Scenario(interventions="every 1 then N = 0.9 * N, quota = quota / 2")
    states = (
        jp.forecast(key, model, fit, times=[8], n=4000, scenarios={"cull": plan})
        .scenarios["cull"]
        .states
    )
    assert_mean(states["N"], 9 * (0.95 * 0.9) ** 8)
    assert (states["N"] % 1 == 0).all() and (states["quota"] == 2.0**-8).all()
