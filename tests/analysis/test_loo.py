import numpy as np
import numpyro.distributions as dist
import pytest
from cases import LOG_LEVEL, UNITS, Y, normal_posterior
from oracles import assert_posterior
from scipy import stats

import jaxpop as jp


@pytest.mark.slow
def test_random_effects_and_leave_one_out_match_the_linear_mixed_model(key):
    effects = jp.Effects(
        "Water",
        link="log",
        baseline=dist.LogNormal(0.0, 5.0),
        random=["Block", "unit"],
        random_sd=dist.Uniform(0.1999, 0.2001),
    )
    data = jp.Counts({"y": np.log(Y)[:, None]}, [0], UNITS)
    fit = jp.nuts(key, LOG_LEVEL, {"level": effects}, data)
    matrix = np.column_stack([np.ones(8), UNITS["Water"] == "low"])
    noise = 0.13 * np.eye(8) + 0.04 * np.equal.outer(UNITS["Block"], UNITS["Block"])
    mean, cov = normal_posterior(matrix, np.log(Y), noise, np.diag([1 / 25, 1]))
    assert_posterior(fit, [*mean, 0.2, 0.2], [*np.sqrt(np.diag(cov)), *[0.0002 / 12**0.5] * 2])
    precision = np.linalg.inv(noise + matrix @ np.diag([25, 1]) @ matrix.T)
    exact = stats.norm.logpdf(
        precision @ np.log(Y) / np.diag(precision), scale=np.diag(precision) ** -0.5
    )
    with pytest.MonkeyPatch.context() as patch:
        for largest in (0.7, -np.inf):  # by importance sampling, then by refitting every unit
            patch.setattr("jaxpop.analysis.loo.LARGEST_K", largest)
            table = jp.loo(key, {"mixed": (LOG_LEVEL, fit, {"level": effects})})
            np.testing.assert_allclose(table.attrs["units"]["mixed"]["elpd"], exact, atol=0.15)
