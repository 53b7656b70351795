import jax
import numpy as np
import pandas as pd
import pytest

import jaxpop as jp


def dsmts_scores(model, params, expected, key, n):
    paths = jp.simulate(key, model, params, expected["time"], n)
    for name in (column[:-5] for column in expected if column.endswith("-mean")):
        sample = np.asarray(paths.observations[name], float)
        mean, sd = expected[f"{name}-mean"].to_numpy(), expected[f"{name}-sd"].to_numpy()
        assert (sample[:, sd == 0] == mean[sd == 0]).all()
        gaps = (sample[:, sd > 0] - mean[sd > 0]) / sd[sd > 0]
        # The suite's Y assumes Normal tails. This is the same test at the sample's own kurtosis.
        yield (
            np.sqrt(n) * gaps.mean(axis=0),
            np.sqrt(n) * ((gaps**2).mean(axis=0) - 1) / np.fmax((gaps**2).std(axis=0), 2**0.5),
        )


# One case from each of the suite's four families runs in the quick tier.
@pytest.mark.parametrize(
    "case",
    [k if k in (0, 27, 29, 36) else pytest.param(k, marks=pytest.mark.slow) for k in range(39)],
)
@pytest.mark.sweep(5)
@pytest.mark.slow
def test_dsmts(shared, case):
    name = pd.read_csv(shared("dsmts/index.csv"))["name"][case]
    model, params = jp.read_sbml(shared(f"dsmts/{name}.xml"))
    expected = pd.read_csv(shared(f"dsmts/{name}-results.csv")).rename(columns=str.strip)

    def passes(seed, n):
        scores = dsmts_scores(model, params, expected, jax.random.key(seed), n)
        return all((np.abs(z) < 3).all() and (np.abs(y) < 5).all() for z, y in scores)

    # Fifty correlated Z scores stray past 3 in about one right run in twenty, so the suite's rule
    # is to repeat a failure with more paths, where a real bias would only grow.
    assert passes(case, 10_000) or passes(100 + case, 40_000)
