"""`jp.fit` on the zoo. `python -m benchmarks zoo` does the same with more data sets."""

import numpy as np
import pytest
from scipy import stats
from zoo import WRONG, ZOO, errors_of

import jaxpop as jp


@pytest.mark.slow
@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ZOO)
def test_each_family_has_its_exact_posterior(name):
    family = ZOO[name]
    data, _, key = family.case(seed=7)
    # The worst of 14 sds from a chain needs more than the usual draws to be sure to pass.
    ess = 2500 if name == "Sites with many arrivals" else 1000
    fit = jp.fit(key, family.model, family.priors, data, ess=ess)
    assert fit.diagnostics["route"].startswith("Exact")
    errors = errors_of(fit, family.draws(fit), family.answer(data))
    assert np.all(np.less(errors, WRONG)), errors


@pytest.mark.slow
def test_the_rank_of_the_truth_among_the_draws_is_uniform():
    family, ranks = ZOO["Gompertz map"], []
    for seed in range(40):
        data, truth, key = family.case(seed)
        draws = family.draws(jp.fit(key, family.model, family.priors, data, ess=400))
        ranks.append(np.mean(draws < truth, axis=0))
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.005
