import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_follows
from scipy import stats

import jaxpop as jp

APHIDS = jp.catalog.aphid().process.network
N = 20_000


@pytest.mark.slow
def test_the_master_equation_bounds_what_it_loses():
    network = jp.Network("0 -> N @ 6 * (t < tau)\nN -> 0 @ N")
    model = jp.Model(jp.Gillespie(network), {"N": dist.Poisson(2.0)})
    law = stats.poisson(2 * np.exp(-2) + 6 * (1 - np.exp(-1.5)) * np.exp(-0.5))
    wide = jp.master_equation(model, {"tau": 1.5}, [2.0], {"N": 40})
    np.testing.assert_allclose(wide.marginal("N")[0], law.pmf(np.arange(41)), atol=1e-7)
    with pytest.warns(jp.JaxpopWarning, match="Raise them"):
        narrow = jp.master_equation(model, {"tau": 1.5}, [2.0], {"N": 7})
    shortfall = law.pmf(np.arange(8)) - narrow.marginal("N")[0]
    assert (shortfall > 0).all() and shortfall.sum() < narrow.lost[0]


@pytest.mark.slow
def test_gillespie_agrees_with_the_master_equation_on_a_nonlinear_network(key):
    model, rates = jp.Model(jp.Gillespie(APHIDS), {"N": 2, "C": 2}), {"lam": 1.0, "mu": 0.1}
    mass = jp.master_equation(model, rates, [3.0], {"N": 40, "C": 70}).marginal("N")[0]
    law = stats.rv_discrete(values=(np.arange(41), mass / mass.sum()))
    assert_follows(jp.simulate(key, model, rates, [3.0], N).states["N"], law)
