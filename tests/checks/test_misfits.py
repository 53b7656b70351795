import numpy as np
import pandas as pd
import pytest
from scipy import signal

from jaxpop.checks.misfits import Residuals, patterns_in, shared_misfits


def patterns(z, n_units=1):
    units, times = np.divmod(np.arange(len(z)), len(z) // n_units)
    return patterns_in({"count": Residuals(z[None], units, times, means=np.arange(len(z)))})


@pytest.mark.parametrize(("n", "n_units"), [(3, 1), (8, 1), (100, 1), (108, 27)])
def test_independent_normal_residuals_seldom_show_a_pattern(n, n_units):
    rng = np.random.default_rng(n)
    flagged = np.mean([bool(patterns(rng.normal(size=n), n_units)) for _ in range(200)])
    nominal = 9 * 0.005  # two on autocorrelation, three on trend, three on spread, one on shape
    assert flagged < nominal + 2 * np.sqrt(nominal / 200)


NOISE, RAMP = np.random.default_rng(1).normal(size=120), np.linspace(-1, 1, 120)


@pytest.mark.parametrize(
    ("z", "words"),
    [
        (signal.lfilter([0.8], [1, -0.6], NOISE), "at lag 1, so the model misses runs"),
        (np.diff(NOISE) / 2**0.5, "at lag 1, so the model takes the counts' scatter"),
        (0.6 * NOISE + np.resize([1, 0, -1, 0], 120), "at lag [24], so the model misses runs"),
        (NOISE - RAMP, "falling trend"),
        (NOISE + 0.5, "mostly above zero"),
        (NOISE + 1 - 3 * RAMP**2, "rise in the middle"),
        (2 * NOISE, "too widely spread"),
        (NOISE / 2, "too narrowly spread"),
        (NOISE * np.exp(RAMP), "widen as the predicted count rises"),
        (np.exp(NOISE) - 1.6, "far from Normal"),
    ],
)
def test_each_pattern_is_named(z, words):
    assert pd.Series(patterns(z), dtype=str).str.contains(words).any()


def test_residuals_are_not_paired_across_units():
    ends = np.repeat(NOISE, 2)[1:-1]  # each unit of two starts where the one before ended
    assert "autocorrelation" in patterns(ends)[0]
    assert not any("autocorrelation" in words for words in patterns(ends, n_units=119))


def test_the_remedy_is_for_the_cause_and_not_for_its_symptoms():
    [offsets] = patterns(0.7 * NOISE + np.repeat(np.resize([0.8, -0.8], 10), 12), n_units=10)
    assert "--random unit" in offsets
    cycling = patterns(3 * np.sin(np.arange(120) * 2 * np.pi / 10) + NOISE, n_units=3)
    assert "runs or cycles" in cycling[0]
    assert not any("--error" in words or "--random" in words for words in cycling)


def test_a_miss_that_all_plots_share_is_named():
    residual = np.random.default_rng(0).normal(0, 0.6, 108)
    table = pd.DataFrame({"variable": "count", "time": np.repeat([2, 3, 4, 5], 27)})
    assert not shared_misfits(table.assign(residual=residual))
    [message] = shared_misfits(table.assign(residual=residual + (table["time"] == 4)))
    assert "are too low for 'count' at time 4. " in message
