import numpy as np
import pytest
from oracles import assert_follows, assert_mean
from scipy import stats

import jaxpop as jp

DEATH = jp.Network("N -> 0 @ mu * N")
N = 20_000


@pytest.mark.slow
def test_tau_leap_bias_falls_in_proportion_to_the_step(key):
    biases = []
    for dt in (0.2, 0.1, 0.05):
        sizes = jp.simulate(
            key, jp.Model(jp.TauLeap(DEATH, dt), {"N": 1000}), {"mu": 1}, [1.0], N
        ).states["N"]
        assert_mean(sizes, 1000 * (1 - dt) ** round(1 / dt))
        biases.append(float(sizes.mean()) - 1000 / np.e)
    np.testing.assert_allclose(np.divide(biases[:-1], biases[1:]), 2, atol=0.15)


@pytest.mark.parametrize("tolerance", [0.05, 0.005])
@pytest.mark.slow
def test_tau_leap_error_follows_its_tolerance_at_any_count(key, tolerance):
    model = jp.Model(jp.TauLeap(DEATH, tolerance=tolerance), {"N": "start"})
    for start in (3, 3000):
        paths = jp.simulate(key, model, {"mu": 1, "start": start}, [1.0], N)
        sizes = np.asarray(paths.states["N"]) * np.e / start
        assert abs(sizes.mean() - 1) < tolerance + 4 * sizes.std() / N**0.5


@pytest.mark.slow
def test_tau_leap_takes_constant_rates_in_one_draw_and_lands_on_the_switch(key):
    network = jp.Network("0 -> N @ 7 * (t < tau)\nN -> 0 @ N * (t >= 9)")
    paths = jp.simulate(
        key, jp.Model(jp.TauLeap(network, 0.01), {"N": 0}), {"tau": 1.237}, [5.0, 9.5], N
    )
    assert_follows(paths.states["N"][:, 0], stats.poisson(7 * 1.237))
    assert (paths.events == 3 + 50).all()


@pytest.mark.parametrize("padding", [0, 45], ids=["unrolled", "dense"])
@pytest.mark.slow
def test_a_wild_leap_keeps_counts_whole_positive_and_conserved(key, padding):
    lines = [
        "S + I -> 2 I @ S * I",
        "I -> R @ 9 * I",
        "2 S -> 2 R @ S^2",
        *["R -> S @ 0.01 * R"] * padding,
    ]
    model = jp.Model(jp.TauLeap(jp.Network("\n".join(lines)), 0.5), {"S": 37, "I": 5, "R": 0})
    counts = np.array(list(jp.simulate(key, model, {}, [0.5, 1, 3], 2000).states.values()))
    assert counts.min() == 0 and not (counts % 1).any() and (counts.sum(axis=0) == 42).all()


@pytest.mark.slow
def test_tau_leap_follows_smooth_rates_and_interventions(key):
    network = jp.Network("0 -> N @ 5 * (1 + sin(t)) + heat\nwhen t >= 1.03 then N = 0")
    model = jp.Model(
        jp.TauLeap(network, 0.05),
        {"N": 0},
        covariates={"heat": jp.Covariate([0, 3], [0, 6], "linear")},
    )
    mean = 5 * (3 - 1.03 + np.cos(1.03) - np.cos(3)) + 9 - 1.03**2
    assert_follows(jp.simulate(key, model, {}, [3.0], N).states["N"], stats.poisson(mean))
