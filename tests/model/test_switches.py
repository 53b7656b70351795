import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxpop as jp
from jaxpop.model.expression import evaluate, parse
from jaxpop.model.ranges import bounds

WINDOW = "(0.30 <= t - floor(t) < 0.38)"


def arrivals(rate, process=jp.ODE, **options):
    return jp.Model(process(jp.Network(f"0 -> N @ {rate}")), {"N": 0}, **options)


@pytest.mark.slow
def test_a_yearly_window_is_never_stepped_over(key):
    years = np.arange(1, 6)
    model = arrivals(f"a * {WINDOW}", observe=lambda x, p: {"count": dist.Poisson(x["N"])})
    np.testing.assert_allclose(jp.simulate(key, model, {"a": 1000}, [5]).states["N"], 400, 1e-5)
    run = jp.gaussian_filter(model, {"a": 1000}, jp.Counts({"count": 80 * years}, years))
    right = stats.poisson.logpmf(80 * years, 80 * years).sum()
    assert run.log_likelihood == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize(
    ("rate", "right"),
    [
        ("exp(-((t - 61.3) / 0.05)^2)", 0.05 * np.sqrt(np.pi)),
        ("max(0, sin(t / 10) - 0.999)", 2 * 10 * integrate.quad(
            lambda u: np.cos(u) - 0.999, -np.arccos(0.999), np.arccos(0.999)
        )[0]),
        pytest.param("(t^2 - 100 * t + 2499.99 < 0)", 0.2, marks=pytest.mark.slow),
        pytest.param("(sin(t) - sin(t) >= 0)", 100, marks=pytest.mark.slow),
    ],
)  # fmt: skip
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_brief_pulse_is_found_in_a_long_quiet_run(key, rate, right):
    with jax.enable_x64(True):
        found = jp.simulate(key, arrivals(rate), {}, [100]).states["N"]
    np.testing.assert_allclose(found, right, rtol=1e-5)


@pytest.mark.slow
def test_the_time_of_a_searched_switch_has_a_gradient():
    model = arrivals("(sin(t) > level)")

    def total(level):  # each cycle is on for pi - 2 asin(level)
        return jp.moments(model, {"level": level}, [4 * np.pi]).mean["N"][0]

    value, slope = jax.value_and_grad(total)(0.6)
    assert value == pytest.approx(2 * (np.pi - 2 * np.arcsin(0.6)), rel=1e-4)
    assert slope == pytest.approx(-4 / 0.8, rel=1e-3)


def test_an_output_sees_an_intervention_whose_time_differs_by_rounding(key):
    network = jp.Network("N -> 0 @ 0 * N\nwhen t / 0.1 - floor(t / 0.1) >= 0.5 then k = k + 1")
    times = 0.05 + 0.1 * np.arange(40)
    paths = jp.simulate(key, jp.Model(jp.Gillespie(network), {"N": 1, "k": 0}), {}, times)
    np.testing.assert_array_equal(paths.states["k"][0], np.arange(1, 41))


def test_a_rate_that_flickers_without_end_is_reported(key):
    model = arrivals("(1e6 * t - floor(1e6 * t) < 0.5)", lambda net: jp.Gillespie(net, 100))
    with jax.enable_x64(True), pytest.warns(jp.JaxpopWarning, match="event budget"):
        jp.simulate(key, model, {}, [1000])


def extend(children):
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "min({}, {})", "max({}, {})"]
    calls = ["sin({})", "cos(3 * {})", "abs({})", "({})^2", "({})^3", "({})^(0-1)", "tanh({})"]
    pairs = st.tuples(st.sampled_from(forms), children, children)
    return (pairs | st.tuples(st.sampled_from(calls), children)).map(lambda f: f[0].format(*f[1:]))


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.recursive(st.sampled_from(["t", "t", "0.5", "2"]), extend, max_leaves=6),
    st.floats(-4, 4),
    st.floats(0.01, 5),
)
@pytest.mark.slow
def test_bounds_hold_every_value(text, start, width):
    times = jnp.linspace(start, start + width, 200)
    low, high = bounds(parse(text), {"t": (times[0], times[-1])}, {})
    values = evaluate(parse(text), {"t": times})
    slack = 1e-4 * (1 + jnp.abs(values))
    assert not jnp.any((values < low - slack) | (values > high + slack))
