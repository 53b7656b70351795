import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, still

import jaxpop as jp


@pytest.mark.study
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jp.nuts, {"n_draws": 100, "n_warmup": 50, "n_chains": 2}),
        (jp.pmmh, {"n_draws": 400, "n_warmup": 100, "n_chains": 2, "n_particles": 64}),
        (jp.smc2, {"n_draws": 64, "n_runs": 2, "n_particles": 64}),
    ],
    ids=["nuts", "pmmh", "smc2"],
)
def test_calibration_ranks_are_uniform(key, method, options):
    model = ARRIVALS.replace(initial={"N": 40})
    priors = {"alpha": dist.LogNormal(jnp.log(30.0), 0.5), "mu": 0.5}
    result = jp.calibrate(key, method, model, priors, DATA, n=40, **options)
    assert result.n_failed == 0 and result.p_values["alpha"] > 0.001


@pytest.mark.slow
def test_calibration_catches_a_biased_method(key):
    def biased(key, model, priors, data):
        return jp.sir(key, model, {"theta": dist.Normal(1.5, 1.0)}, data, n_draws=2000)

    result = jp.calibrate(
        key,
        biased,
        still(1.0),
        {"theta": dist.Normal()},
        jp.Counts({"y": [0.0]}, [0]),
        n=40,
    )
    assert result.p_values["theta"] < 0.001
    assert len(jp.plots.calibration(result)) == 1
