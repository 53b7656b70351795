import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from oracles import assert_evidence, immigration_death_forward
from scipy import stats

import jaxpop as jp


@pytest.mark.slow
def test_bayes_factors(key, arrivals_fit):
    refined = jp.sir(key, ARRIVALS, PRIORS, DATA, draw_from=arrivals_fit, n_draws=4000)
    assert_evidence(refined, exact_arrivals()[0])
    pinned = jp.sir(
        key, ARRIVALS, PRIORS | {"alpha": dist.Uniform(1.999, 2.001)}, DATA, n_draws=4000
    )
    table = jp.bayes_factors({"pinned": pinned, "free": refined})
    exact = (
        immigration_death_forward(
            DATA.times[0], DATA.values["count"][0], 2, 0.5, 4, stats.poisson.pmf
        )
        - exact_arrivals()[0]
    )
    assert (
        abs(table["log_bayes_factor"]["pinned"] - exact)
        < 4 * table["log_bayes_factor_se"]["pinned"]
    )
    assert table["probability"]["pinned"] == pytest.approx(1 / (1 + np.exp(-exact)), rel=0.05)
    other = jp.sir(
        key, ARRIVALS, PRIORS, DATA.with_values({"count": DATA.values["count"] + 1}), n_draws=4000
    )
    with pytest.raises(jp.JaxpopError, match="different data"):
        jp.bayes_factors({"one": refined, "other": other})
