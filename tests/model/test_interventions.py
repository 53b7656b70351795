import jax
import numpy as np
import pytest

import jaxpop as jp


def final(process, text, start, until, params=None, n=1):
    model = jp.Model(process(jp.Network(text)), start)
    paths = jp.simulate(jax.random.key(0), model, params or {}, [until], n)
    return {name: np.asarray(table)[:, 0] for name, table in paths.states.items()}


@pytest.mark.parametrize("process", [jp.Gillespie, jp.ODE])
@pytest.mark.slow
def test_one_intervention_sets_off_another_on_any_line(process):
    text = """
        0 -> Z @ 0
        when B > 5 then C = C + 1
        when A > 5 then B = 9
        when t >= 1 then A = 10
        when t >= 2 then A = before(B)
        when t >= 2 then B = before(A)
        when dose > 0 then Z = 7
    """
    found = final(process, text, dict.fromkeys("ZABC", 0), 3, {"dose": 1})
    assert {k: v[0] for k, v in found.items()} == {"Z": 7, "A": 9, "B": 10, "C": 1}


@pytest.mark.slow
def test_all_that_are_set_off_fire_though_the_first_undoes_the_condition():
    text = "0 -> A @ 5\n0 -> total @ 0\nwhen A >= 3 then A = 0\nwhen A >= 3 then B = B + 1"
    found = final(jp.Gillespie, text, {"A": 0, "B": 0, "total": 0}, 10, n=2000)
    arrivals = 3 * found["B"] + found["A"]
    assert arrivals.mean() == pytest.approx(50, abs=4 * np.sqrt(50 / 2000))


@pytest.mark.slow
def test_interventions_that_never_stop_are_reported():
    text = "0 -> Z @ 0\nwhen A > 0 then A = 0, B = 1\nwhen B > 0 then B = 0, A = 1"
    with pytest.warns(jp.JaxpopWarning, match="set each other off"):
        assert np.isnan(final(jp.Gillespie, text, {"A": 1, "B": 0, "Z": 0}, 1)["A"]).all()


def test_a_threshold_reads_the_time_of_the_event_that_crossed_it():
    text = "N -> 0 @ 2 * N\nwhen N < 1 then T = t"
    times = final(jp.Gillespie, text, {"N": 10, "T": 0}, 20, n=20_000)["T"]
    waits = 1 / (2 * np.arange(1, 11))
    assert times.mean() == pytest.approx(waits.sum(), abs=4 * np.sqrt(waits @ waits / 20_000))
    with pytest.raises(jp.JaxpopError, match="when its threshold is crossed"):
        model = jp.Model(jp.Gillespie(jp.Network(text)), {"N": 10, "T": 0})
        jp.master_equation(model, {}, [1], {"N": 10, "T": 3})


@pytest.mark.slow
def test_an_ode_meets_every_threshold():
    # B = 100 t exp(-t) is above 36.78 only for a time of 0.04, around its peak at t = 1.
    text = """
        N -> 2 N @ 0.5 * N
        A -> B @ A
        B -> 0 @ B
        0 -> M @ (100 < N < 101)
        when N > 100 and N < 101 then band = band + 1
        when N - 100 > 0 then T = t
        when B > 36.78 then peak = peak + 1
    """
    start = {"N": 1, "A": 100} | dict.fromkeys(["B", "M", "band", "T", "peak"], 0)
    found = final(jp.ODE, text, start, 12)
    assert (found["band"], found["peak"]) == (1, 1)
    assert found["T"] == pytest.approx(2 * np.log(100), rel=1e-4)
    assert found["M"] == pytest.approx(2 * np.log(1.01), rel=1e-2)


@pytest.mark.study
def test_a_threshold_under_an_ode_has_a_gradient(key):
    network = jp.Network("N -> 2 N @ r * N\nwhen N > 100 then N = 10, T = t")
    model = jp.Model(jp.ODE(network), {"N": 1, "T": 0})
    slopes = jax.jacfwd(lambda r: jp.simulate(key, model, {"r": r}, [6.0]).states)(1.0)
    assert slopes["T"][0, 0] == pytest.approx(-np.log(100), rel=1e-3)
    assert slopes["N"][0, 0] == pytest.approx(6 * 0.1 * np.exp(6), rel=1e-3)


@pytest.mark.slow
def test_an_ode_can_rest_on_a_threshold_or_slide_along_one():
    text = "0 -> N @ 100\nN -> 0 @ N\nwhen N > 100 then hits = hits + 1\nM -> 0 @ (M > 0)"
    found = final(jp.ODE, text, {"N": 0, "hits": 0, "M": 3}, 50)
    assert found["hits"] <= 1
    assert found["M"] == pytest.approx(0, abs=1e-4)


def test_equality_is_refused_under_an_ode():
    with pytest.raises(jp.JaxpopError, match="with <, <=, > or >="):
        jp.Model(jp.ODE(jp.Network("N -> 0 @ N\nwhen N == 0 then N = 5")), {"N": 3})


CULLS = "N -> 0 @ m * N\n" + "\n".join(f"when t >= {w} then N = 0.9 * N" for w in range(1, 11))


@pytest.mark.parametrize(
    "text", [CULLS, "N -> 0 @ (m - log(0.9) / 0.01) * N * (t - floor(t) >= 0.99)"]
)
@pytest.mark.slow
def test_small_culls_have_the_mean_of_a_brief_death_rate(text):
    left, right = final(jp.Gillespie, text, {"N": 4}, 10.5, {"m": 0}, 20_000)["N"], 4 * 0.9**10
    assert left.mean() == pytest.approx(right, abs=4 * np.sqrt(right / 20_000))


@pytest.mark.slow
def test_rounding_is_not_reported_at_large_counts():
    left = final(jp.Gillespie, CULLS, {"N": 1000}, 10.5, {"m": 0})["N"]
    assert left == pytest.approx(1000 * 0.9**10, abs=2)
