"""`jp.maximize` finds the highest point wherever it is, and names any other that fits as well."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import still
from scipy import stats

import jaxpop as jp

TIMES = np.arange(1.0, 61)
KEYS = jax.random.split(jax.random.key(0), 5)


def timed(course):
    return jp.Model(
        jp.Map(lambda x, p, t: {"T": x["T"] + 1}),
        {"T": 0.0},
        lambda x, p: {"y": dist.Poisson(p["n"] * course(jnp, p["a"], x["T"]))},
    )


def best_on_a_grid(course, grid, counts):
    means = course(np, grid[:, None], TIMES)
    means *= counts.sum() / means.sum(axis=1, keepdims=True)
    return stats.poisson.logpmf(counts, means).sum(axis=1).max()


@pytest.mark.slow
def test_a_change_point_is_on_the_highest_step():
    def course(xp, a, t):
        return xp.where(t > a, 1.6, 1.0)

    counts = np.random.default_rng(5).poisson(24 * np.where((TIMES - 1) // 15 % 2, 1.6, 1))
    model, data = timed(course), jp.Counts({"y": counts}, TIMES)
    for key in KEYS:
        with pytest.warns(jp.JaxpopWarning):
            best = jp.maximize(key, model, {"a": (1, 59), "n": (5, 50)}, data)
        assert abs(best.log_likelihood - best_on_a_grid(course, TIMES - 0.5, counts)) < 1e-3
        assert best.estimates()["status"][0] == "on a step" and best.converged
        assert abs(best.params["a"] % 1 - 0.5) < 0.2


@pytest.mark.slow
def test_a_period_is_the_best_of_its_many_hills():
    def course(xp, a, t):
        return 1 + 0.4 * xp.sin(2 * np.pi * t / a)

    counts = np.random.default_rng(0).poisson(30 * course(np, 3.7, TIMES))
    model, data = timed(course), jp.Counts({"y": counts}, TIMES)
    highest = best_on_a_grid(course, np.linspace(3.6, 3.8, 2001), counts)
    for key in KEYS:
        best = jp.maximize(key, model, {"a": (2.5, 40), "n": (5, 50)}, data)
        assert abs(best.log_likelihood - highest) < 1e-3 and abs(best.params["a"] - 3.7) < 0.05


@pytest.mark.parametrize("box", [(-1, 1), (-1e-6, 1e-6), (1, 2)])
def test_a_box_that_misses_the_answer_by_far_still_gives_it_with_its_error(key, box):
    data = jp.Counts({"y": [4e6, 6e6, 5e6, 5e6]}, range(4))
    estimate = jp.maximize(key, still(1e6), {"theta": box}, data).estimates().iloc[0]
    np.testing.assert_allclose([estimate["estimate"], estimate["se"]], [5e6, 5e5], rtol=1e-3)


@pytest.mark.slow
def test_a_second_maximum_is_named_unless_the_box_rules_it_out(key):
    model = still(1.0).replace(observe=lambda x, p: {"y": dist.Normal(x["x"] ** 2, 0.5)})
    data = jp.Counts({"y": [9.0] * 4}, range(4))
    with pytest.warns(
        jp.JaxpopWarning, match="second maximum.*0.00 log units lower, at theta = -?3"
    ):
        best = jp.maximize(key, model, {"theta": (-5, 5)}, data)
    np.testing.assert_allclose(best.summary()["theta"].agg(["min", "max"]), [-3, 3], atol=1e-3)
    assert best.estimates()["status"].tolist() == ["not unique"]
    assert abs(jp.maximize(key, model, {"theta": (-5, -1)}, data).params["theta"] + 3) < 1e-3
