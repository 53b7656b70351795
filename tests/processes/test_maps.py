import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_follows
from scipy import stats

import jaxpop as jp

N = 20_000


@pytest.mark.slow
def test_maps_and_simulators_step_on_their_own_grid(key):
    heat = {"heat": jp.Covariate([0, 1], [1, 3])}
    mapped = jp.Map(
        lambda x, p, t: {"N": dist.Binomial(x["N"], jnp.exp(-0.1 * p["heat"])), "clock": t}, dt=0.1
    )
    states = jp.simulate(
        key, jp.Model(mapped, {"N": 900, "clock": 0}, covariates=heat), {}, [0.3, 1.2], N
    ).states
    assert_follows(states["N"][:, 1], stats.binom(900, np.exp(-1.6)))
    np.testing.assert_allclose(states["clock"][0], [0.2, 1.1], rtol=1e-6)

    coded = jp.Simulator(lambda key, x, p, t: {"N": x["N"] + jp.random.poisson(key, p["rate"])})
    model = jp.Model(coded, {"N": 0}, reset="N")
    assert_follows(
        jp.simulate(key, model, {"rate": 4}, [1, 4], N).states["N"][:, 1], stats.poisson(12)
    )
    with pytest.warns(jp.JaxpopWarning, match="got NaN"):
        jp.simulate(key, model, {"rate": -4}, [1, 4], N)
