import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.core.gradients import forward_gradient
from jaxpop.core.logs import log_mean_exp


def looped(inputs, n):
    """`a**n * sum(b)` for each unit, by a loop that JAX cannot differentiate in reverse."""
    power = jax.lax.fori_loop(0, n, lambda _, power: power * inputs["a"], jnp.ones(3))
    return power * inputs["b"].sum(axis=0)


@pytest.mark.parametrize("by_unit", [False, True])
def test_reverse_mode_passes_through_a_while_loop(by_unit):
    a, b, weights = np.array([1.0, 2, 3]), np.arange(6.0).reshape(2, 3), np.array([1.0, -2, 5])
    wrapped = forward_gradient(looped, by_unit=by_unit)
    found = jax.jit(jax.grad(lambda inputs, n: weights @ wrapped(inputs, n)))({"a": a, "b": b}, 3)
    np.testing.assert_allclose(found["a"], weights * 3 * a**2 * b.sum(axis=0))
    np.testing.assert_allclose(found["b"], np.tile(weights * a**3, (2, 1)))


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_log_mean_exp_neither_overflows_nor_drops_a_zero(array):
    values = array([[1000, 1000 + np.log(3)], [-np.inf, -1000]])
    expected = [1000 + np.log(2), -1000 - np.log(2)]
    np.testing.assert_allclose(log_mean_exp(values, axis=1), expected, rtol=1e-6)
    assert log_mean_exp(values) == pytest.approx(1000, rel=1e-6)
