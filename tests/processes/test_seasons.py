"""Smooth rates under exact simulation, interventions that repeat or draw, and first passages."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_follows, assert_mean, assert_near
from scipy import integrate, stats

import jaxpop as jp

WARMTH = jp.Covariate([0, 1, 1.5, 3], [0, 2, 0, 1], "linear")
RATES = {
    "40 * (1 + 0.8 * cos(2 * pi * t))": lambda t: 40 * (1 + 0.8 * np.cos(2 * np.pi * t)),
    "2e4 * exp(-((t - 2) / 0.001)^2)": lambda t: 2e4 * np.exp(-(((t - 2) / 0.001) ** 2)),
    "30 * (t % 1)^2 * (N >= 0 * t)": lambda t: 30 * (t % 1) ** 2,
    "20 * warmth": lambda t: 20 * np.interp(t, WARMTH.times, WARMTH.values),
}


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_an_inhomogeneous_poisson_process(key, rate):
    process = jp.Gillespie(jp.Network(f"0 -> N @ {rate}"))
    model = jp.Model(process, {"N": 0}, covariates={"warmth": WARMTH})
    paths = jp.simulate(key, model, {}, [0.3, 2.0, 3], n=20_000)
    for sample, span in zip(np.diff(paths.states["N"]).T, [(0.3, 2), (2, 3)], strict=True):
        mean = integrate.quad(RATES[rate], *span, points=[1, 1.5, 1.99, 2.01], limit=200)[0]
        assert_follows(sample, stats.poisson(mean))
    np.testing.assert_array_equal(paths.events, paths.states["N"][:, -1])


SEASONAL = jp.Model(
    jp.Gillespie(
        jp.Network("N -> 2 N @ b * (1 + sin(2 * pi * t)) * N\nN -> 0 @ (0.5 + 0.2 * t) * N")
    ),
    {"N": 5},
    lambda x, p: {"count": x["N"]},
)


def seasonal_law(start, since, until, size=150):
    n = np.arange(size)

    def change(t, chances):
        births, deaths = (1 + np.sin(2 * np.pi * t)) * n * chances, (0.5 + 0.2 * t) * n * chances
        return np.r_[0, births[:-1]] + np.r_[deaths[1:], 0] - births - deaths

    return integrate.solve_ivp(
        change, (since, until), np.eye(size)[start], rtol=1e-9, atol=1e-13
    ).y[:, -1]


@pytest.mark.slow
def test_a_seasonal_birth_death_process_follows_its_master_equation(key):
    exact = seasonal_law(5, 0, 1.6)
    solved = jp.master_equation(SEASONAL, {"b": 1}, [1.6], {"N": 149}).marginal("N")[0]
    np.testing.assert_allclose(solved, exact, atol=1e-7)
    sample = jp.simulate(key, SEASONAL, {"b": 1}, [1.6], n=40_000).states["N"]
    assert_follows(
        sample, stats.rv_discrete(values=(np.arange(150), exact.clip(0) / exact.clip(0).sum()))
    )


@pytest.mark.slow
def test_a_path_depends_only_on_its_key_and_index(key):
    coarse = jp.simulate(key, SEASONAL, {"b": 2}, [1.6], n=700).states["N"]
    fine = jp.simulate(key, SEASONAL, {"b": 2}, np.r_[np.linspace(0, 1.5, 31), 1.6, 2], n=50)
    np.testing.assert_array_equal(fine.states["N"][:, -2], coarse[:50, 0])


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_filters_score_exact_counts_under_smooth_rates(key, proposal):
    expected = np.log(seasonal_law(5, 0, 0.6)[9] * seasonal_law(9, 0.6, 1.5)[14])
    data = jp.Counts({"count": [9, 14]}, [0.6, 1.5])
    assert_near(
        jp.particle_filter(key, SEASONAL, {"b": 1}, data, 2000, proposal=proposal, n_replicates=16),
        expected,
    )


@pytest.mark.slow
def test_a_rate_that_turns_negative_is_flagged(key):
    model = jp.Model(jp.Gillespie(jp.Network("0 -> N @ 50 * cos(t)")), {"N": 0})
    with pytest.warns(jp.JaxpopWarning, match="20 of 20 paths met a negative"):
        jp.simulate(key, model, {}, [1, 7], n=20)


@pytest.mark.slow
def test_pi_is_a_constant_unless_it_is_given_a_value(key):
    assert SEASONAL.parameters == ("b",)
    model = jp.Model(jp.ODE(jp.Network("0 -> N @ pi + (-7) % 3")), {"N": 0})
    assert jp.simulate(key, model, {}, [1]).states["N"] == pytest.approx(np.pi + 2, 1e-5)
    assert jp.simulate(key, model, {"pi": 0.5}, [1]).states["N"] == pytest.approx(2.5, 1e-5)


@pytest.mark.parametrize("process", [jp.Gillespie, jp.TauLeap, jp.ODE])
@pytest.mark.slow
def test_a_schedule_fires_on_each_of_its_dates(key, process):
    network = jp.Network("""
        N -> 0 @ 0 * N
        every 7 then weeks = weeks + 1
        every 0.1 from first to 0.7 then tenths = tenths + 1
    """)
    model = jp.Model(process(network), {"N": 1, "weeks": 0, "tenths": 0})
    states = jp.simulate(key, model, {"first": 0}, [0, 0.35, 6.9, 7, 100]).states
    assert states["weeks"][0].tolist() == [0, 0, 0, 1, 14]
    assert states["tenths"][0].tolist() == [1, 4, 8, 8, 8]


CULL = jp.Network(
    """
    N -> 0 @ 0.02 * N
    every 1 from 0 then N = binomial(N, q)
    when t >= 4.5 then N = N + poisson(3)
"""
)
KEPT = 0.9**5 * np.exp(-0.02 * 4.5)


@pytest.mark.parametrize(
    "process", [jp.Gillespie(CULL), jp.TauLeap(CULL, dt=0.05)], ids=["exact", "leaps"]
)
@pytest.mark.study
def test_a_spray_kills_each_individual_with_a_chance(key, process):
    model = jp.Model(process, {"N": 4}, lambda x, p: {"count": x["N"]})
    chances = np.convolve(stats.binom.pmf(range(5), 4, KEPT), stats.poisson.pmf(range(30), 3))
    sizes = jp.simulate(key, model, {"q": 0.9}, [4.5], n=20_000).states["N"]
    assert_follows(sizes, stats.rv_discrete(values=(range(34), chances)))
    run = jp.particle_filter(
        key, model, {"q": 0.9}, jp.Counts({"count": [5]}, [4.5]), proposal="guided", n_replicates=16
    )
    assert_near(run, np.log(chances[5]))
    if isinstance(process, jp.Gillespie):
        finer = jp.simulate(key, model, {"q": 0.9}, [0.5, 2, 3.3, 4.5], n=100).states["N"]
        np.testing.assert_array_equal(finer[:, -1], sizes[:100, 0])


@pytest.mark.slow
def test_equations_carry_the_mean_and_variance_of_a_draw(key):
    model = jp.Model(jp.Gillespie(CULL), {"N": 400})
    found = jp.moments(model, {"q": 0.9}, [4.5])
    assert found.mean["N"] == pytest.approx(400 * KEPT + 3, 1e-4)
    assert found.variance["N"] == pytest.approx(400 * KEPT * (1 - KEPT) + 3, 1e-4)
    path = jp.simulate(key, model.replace(process=jp.ODE(CULL)), {"q": 0.9}, [4.5]).states["N"]
    assert path == pytest.approx(400 * KEPT + 3, 1e-4)
    sizes = jp.simulate(
        key, model.replace(process=jp.Langevin(CULL)), {"q": 0.9}, [4.5], 4000
    ).states["N"]
    assert_mean((sizes - found.mean["N"]) ** 2, found.variance["N"])
    with pytest.raises(jp.JaxpopError, match="draws at random"):
        jp.master_equation(model, {"q": 0.9}, [1], {"N": 500})


@pytest.mark.slow
def test_each_crossing_of_a_threshold_draws_afresh(key):
    network = jp.Network(
        "0 -> N @ 1000\nwhen N >= 10 then K = K + binomial(N, 0.3), N = 0, n = n + 1"
    )
    states = jp.simulate(
        key, jp.Model(jp.Gillespie(network), dict.fromkeys("NKn", 0)), {}, [0.5], 4000
    ).states
    assert_mean((states["K"] - 3 * states["n"]) ** 2 / states["n"], 10 * 0.3 * 0.7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0 -> N @ poisson(3)", "only after an intervention's 'then'"),
        ("every 0 then N = 1", "must be above zero"),
        ("0 -> N @ t" + " % 2" * 40, "nests % too deeply"),
        ("when t > 1 then N[0] = 1", "single numbers"),
    ],
)
def test_bad_lines_are_refused(line, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.Network(f"N -> 0 @ N\n{line}")


@pytest.mark.slow
def test_the_time_of_extinction_is_that_of_the_last_death(key):
    model = jp.Model(jp.Gillespie(jp.Network("N -> 0 @ m * N")), {"N": 10}, t0=-1.0)
    times = jp.first_passage(key, model, {"m": 2}, "N < 1", until=30, n=20_000)
    assert stats.kstest(times + 1, lambda t: (1 - np.exp(-2 * t)) ** 10).pvalue > 1e-3
    soon = jp.first_passage(key, model, {"m": 2}, "N < 1", until=0, n=20_000)
    np.testing.assert_array_equal(soon, np.where(times <= 0, times, np.inf))
    alive = jp.simulate(key, model, {"m": 2}, [0], n=20_000).states["N"][:, 0] > 0
    np.testing.assert_array_equal(alive, np.isinf(soon))


@pytest.mark.slow
def test_a_first_crossing_under_growth_that_would_explode(key):
    network = jp.Network("N -> 2 N @ N")
    times = jp.first_passage(key, jp.Model(jp.Gillespie(network), {"N": 1}), {}, "N >= 50", 1e3)
    assert_mean(times, np.sum(1 / np.arange(1, 50)))
    smooth = jp.first_passage(key, jp.Model(jp.ODE(network), {"N": 1}), {"K": 50}, "N >= K", 1e3, 1)
    assert smooth == pytest.approx(np.log(50), 1e-3)


@pytest.mark.slow
def test_a_map_passes_at_a_step_and_an_array_by_its_total(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": dist.Binomial(x["N"], 0.5)}, dt=2), {"N": jnp.array([1.0, 2])}
    )
    for condition, n in ("N < 1", 3), ("N[1] < 1", 2):
        times = jp.first_passage(key, model, {}, condition, until=100, n=5000)
        steps = np.arange(1, 6)
        assert_mean(times[:, None] <= 2 * steps, (1 - 0.5**steps) ** n)
    assert (jp.first_passage(key, model, {}, "N > 2", until=4, n=3) == 0).all()
    with pytest.raises(jp.JaxpopError, match="reads none of the states"):
        jp.first_passage(key, model, {}, "n < 1", until=4)
