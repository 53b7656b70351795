import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import GOMPERTZ
from oracles import assert_mean, assert_near, gompertz_kalman, hassell_quadrature
from scipy import stats

import jaxpop as jp

BLOWFLY = {"a": 2.5, "b": 2500, "sigma": 0.77**2, "alpha": 0.8, "phi": 1}


def towards_the_count(x, p, t, counts):
    return {"N": dist.LogNormal(jnp.log(counts["count"]), 0.15)}


@pytest.mark.parametrize("proposal", ["bootstrap", "guided", towards_the_count])
@pytest.mark.sweep(1)
def test_gompertz_against_kalman(key, gompertz_data, proposal):
    y, data = gompertz_data
    run = jp.particle_filter(
        key, jp.catalog.gompertz(), GOMPERTZ, data, 2000, proposal=proposal, n_replicates=20
    )
    exact, mean, sd = gompertz_kalman(y, 0.2, 0.15, 0.1)
    assert_near(run, exact)
    assert_mean(run.mean["N"][:, -1], np.exp(mean[-1] + sd[-1] ** 2 / 2))


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.study
def test_guiding_two_states_of_other_families(key):
    step = jp.Map(
        lambda x, p, t: {
            "A": dist.Gamma(3.0, 2.0),
            "B": dist.Normal(0.0, 1.0),
            "K": dist.Poisson(x["K"] + 50),
        }
    )
    model = jp.Model(
        step,
        {"A": 1, "B": 0, "K": 0},
        lambda x, p: {"sum": dist.Normal(x["A"] + x["B"], 0.4), "k": x["K"]},
    )
    run = jp.particle_filter(
        key,
        model,
        {},
        jp.Counts({"sum": [6.0], "k": [95]}, [1]),
        500,
        proposal="guided",
        n_replicates=2000,  # the guide is poor on this curved ridge, so rare weights are large
    )
    grid = np.linspace(0, 15, 3001)
    exact = np.trapezoid(
        stats.gamma.pdf(grid, 3, scale=0.5) * stats.norm.pdf(6, grid, np.hypot(1, 0.4)), grid
    )
    assert_near(run, np.log(exact) + stats.poisson.logpmf(95, 50))


@pytest.mark.parametrize(
    ("name", "alpha", "exact"),
    [
        ("hassell", 0.8, -3122.716),
        pytest.param("maynard_smith_slatkin", 0.3, -3073.510, marks=pytest.mark.slow),
    ],
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_two_hundred_guided_particles_get_the_blowflies_right(
    key, published_data, name, alpha, exact
):
    model, data = getattr(jp.catalog, name)(948.0, 2.0), jp.datasets.blowflies()
    run = jp.particle_filter(
        key, model, BLOWFLY | {"alpha": alpha}, data, 200, proposal="guided", n_replicates=40
    )
    assert_near(run, exact)
    assert np.sum(run.contributions, axis=1).std() < 0.3


@pytest.mark.slow
def test_the_bootstrap_filter_warns_of_day_94(key, published_data):
    data = jp.datasets.blowflies()
    assert hassell_quadrature(data.values["count"][0], **BLOWFLY) == pytest.approx(
        -3122.716, abs=0.002
    )
    with pytest.warns(jp.JaxpopWarning, match=r"worst at time 94 .*5259.*proposal='guided'"):
        jp.particle_filter(key, jp.catalog.hassell(948.0, 2.0), BLOWFLY, data, 5000)
