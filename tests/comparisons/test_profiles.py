import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpop as jp
from jaxpop.comparisons.profiles import adjusted_profile


@pytest.mark.slow
def test_slices_follow_the_exact_likelihood(key, gompertz):
    data, exact = gompertz
    table = jp.likelihood_slice(
        key,
        jp.catalog.gompertz(),
        {"r": 0.1, "sigma": 0.1, "tau": 0.1, "K": 1},
        data,
        {"r": [0.05, 0.3]},
        n_replicates=10,
    )
    assert (
        np.abs(table["log_likelihood"] - [exact(0.05, 0.1, 0.1), exact(0.3, 0.1, 0.1)])
        < 4 * table["standard_error"]
    ).all()


@pytest.mark.slow
def test_a_noisy_profile_keeps_its_coverage():
    rng, values, covered = np.random.default_rng(0), np.linspace(-6, 6, 12), []
    for _ in range(600):
        heights = -((values - rng.normal()) ** 2) / 2 + 1.5 * rng.normal(size=12)
        points = pd.DataFrame({"value": values, "log_likelihood": heights})
        low, high = adjusted_profile("a", points, 0.95, 0.5).bounds
        covered.append((low is None or low < 0) and (high is None or high > 0))
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 600))


def test_a_profile_without_noise_has_the_usual_interval():
    values = np.linspace(-4, 4, 9)
    points = pd.DataFrame({"value": values, "log_likelihood": -((values - 0.3) ** 2) / 2})
    interval = adjusted_profile("a", points, 0.95, 0.5).interval
    np.testing.assert_allclose(
        interval, stats.norm.interval(0.95, 0.3), atol=0.008
    )  # one grid step


@pytest.mark.parametrize(
    ("shape", "words"),
    [(lambda x: 0 * x, "flat"), (lambda x: -np.log1p(x), "one-sided, with b < ")],
)
def test_a_flat_or_one_sided_profile_is_not_an_interval(shape, words):
    values = np.geomspace(0.001, 1000, 13)
    points = pd.DataFrame(
        {
            "value": values,
            "log_likelihood": shape(values) + 0.1 * jax.random.normal(jax.random.key(1), (13,)),
        }
    )
    result = adjusted_profile("b", points, 0.95, 0.5)
    assert result.interval is None and "not identified" in repr(result) and words in repr(result)
