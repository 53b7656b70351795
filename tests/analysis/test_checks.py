import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.analysis.checks import shared_misfits


def test_a_miss_that_all_plots_share_is_named():
    residual = np.random.default_rng(0).normal(0, 0.6, 108)
    table = pd.DataFrame({"variable": "count", "time": np.repeat([2, 3, 4, 5], 27)})
    assert not shared_misfits(table.assign(residual=residual))
    [message] = shared_misfits(table.assign(residual=residual + (table["time"] == 4)))
    assert "are too low for 'count' at time 4. " in message


@pytest.mark.slow
def test_the_closure_check_passes_large_counts_and_flags_small_ones(key):
    model = jp.catalog.aphid()
    priors = {"lam": dist.LogNormal(0.0, 0.05), "mu": dist.LogNormal(-4.0, 0.05)}
    data = jp.Counts({"count": [[40, 36, 19], [1, 1, 1]]}, [0, 1, 2])
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 units: 'unit 1"):
        table = jp.check_closure(key, model, jp.nuts(key, model, priors, data))
    assert table["matters"].tolist() == [False, True]
