import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ARRIVALS, DATA, PRIORS
from scipy import special, stats

import jaxpop as jp
from jaxpop.core.pytrees import Packed
from jaxpop.inference.algorithms import gradient_kernel


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skewed:
    """The log of a Gamma(2), a wide Normal that leans on it, and a wall that few draws meet."""

    size = 2
    sort_of_work = "skewed"

    @property
    def space(self):
        return self

    @property
    def packed(self):
        return Packed.of(self)

    def log_density(self, u):
        lp = 2 * u[0] - jnp.exp(u[0]) - (u[1] - u[0]) ** 2 / 50
        return jnp.where(u[0] > 3, jnp.nan, lp)


def test_points_get_their_own_values_and_gradients(x64):
    points = np.random.default_rng(0).normal(size=(237, 2)) * 2
    values, gradients = gradient_kernel.values_and_gradients(Skewed(), points)
    inside, (a, b) = points[:, 0] <= 3, points.T
    np.testing.assert_allclose(
        values[inside], (2 * a - np.exp(a) - (b - a) ** 2 / 50)[inside], 1e-5, 1e-5
    )
    np.testing.assert_allclose(gradients[inside, 1], (a - b)[inside] / 25, atol=1e-6)
    assert (~inside).any() and np.isneginf(values[~inside]).all()
    assert np.isnan(gradient_kernel.log_densities(Skewed(), points[~inside])).all()
    assert gradient_kernel.log_densities(Skewed(), points[:0]).shape == (0,)


@pytest.mark.parametrize("step_size", [0.15, 1.1])
@pytest.mark.slow
def test_transitions_leave_a_skewed_posterior_as_it_is(key, step_size):
    """Many chains start from exact draws, so their ends are independent and must be exact too.

    Short steps build deep trees, and long ones make large errors in energy.
    """
    rng, n = np.random.default_rng(1), 6001
    first = np.log(rng.gamma(2, size=n))
    u = np.column_stack([first, first + 5 * rng.normal(size=n)])
    lp, gradient = gradient_kernel.values_and_gradients(Skewed(), u)
    factor = np.array([[1, 0], [0.3, 1.5]])
    chunk = gradient_kernel.advance_chains(Skewed(), rng, (u, gradient, lp), factor, step_size)
    ends = chunk["u"][:, -1].astype(float)
    assert np.abs(np.corrcoef(u.T, ends.T)[[0, 1], [2, 3]]).max() < 0.06
    assert stats.kstest(ends[:, 0], lambda v: special.gammainc(2, np.exp(v))).pvalue > 1e-3
    assert stats.kstest(ends[:, 1] - ends[:, 0], stats.norm(0, 5).cdf).pvalue > 1e-3
    gaps = ((chunk["u"][..., 1] - chunk["u"][..., 0]) ** 2 / 25).mean(axis=1)
    assert abs(gaps.mean() - 1) < 4 * gaps.std() / np.sqrt(n)
    np.testing.assert_allclose(
        chunk["lp"][:, -1], gradient_kernel.log_densities(Skewed(), ends), atol=1e-4
    )
    assert chunk["n_steps"].max() <= 1023 and (chunk["n_steps"].mean() > 15) == (step_size < 1)
    assert chunk["diverging"].any() == (step_size > 1)


@pytest.mark.study
def test_nuts_stops_at_the_effective_size_that_was_asked_for(key):
    fit = jp.nuts(key, ARRIVALS, PRIORS, DATA, likelihood="closure", ess=600, n_chains=5)
    chains, draws = fit.draws["alpha"].shape
    assert chains == 5 and draws < 700 and fit.summary()["ess"].min() >= 600 and fit.converged
    capped = jp.nuts(key, ARRIVALS, PRIORS, DATA, likelihood="closure", ess=10**6, n_draws=510)
    assert capped.draws["alpha"].shape == (4, 510)
