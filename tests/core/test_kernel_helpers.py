import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.core.devices import is_traced
from jaxpop.core.fusion import any_set, stack_rows
from jaxpop.core.pytrees import Packed
from jaxpop.processes import integrate


@pytest.mark.parametrize("shape", [(), (0,), (7,), (48,), (512,), (3, 512), (33, 32)])
def test_a_flag_is_found_wherever_it_is(shape):
    size = int(np.prod(shape))
    assert not any_set(jnp.zeros(shape, bool))
    assert jax.lax.map(any_set, np.eye(size, dtype=bool).reshape(size, *shape)).sum() == size


@pytest.mark.parametrize("n", [1, 7, 8, 15])
def test_rows_of_any_number_are_stacked_in_order(n):
    table = np.arange(3 * n, dtype=np.float32).reshape(n, 3) / 7
    for rows in table, list(table):
        np.testing.assert_array_equal(jax.jit(stack_rows)(rows), table, strict=True)


def test_a_packed_tree_comes_back_whole():
    tree = {
        "numbers": (2.5, 3, np.arange(6.0).reshape(2, 3), np.zeros((0, 4))),
        "others": [np.array([True, False]), None, jnp.arange(3, dtype=jnp.uint32)],
    }
    packed = Packed.of(tree)
    assert len(jax.tree.leaves(packed)) == 4
    found, expected = jax.jit(Packed.unpacked)(packed), jax.jit(lambda tree: tree)(tree)
    jax.tree.map(lambda *both: np.testing.assert_array_equal(*both, strict=True), found, expected)


def test_tracing_is_noticed_with_or_without_tracers():
    seen = [is_traced(1.0)]
    jax.jit(lambda: seen.append(is_traced(1.0)))()
    jax.vmap(lambda x: seen.extend([is_traced(x), is_traced(1.0)]))(jnp.ones(2))
    assert seen == [False, True, True, False]


@pytest.mark.parametrize("is_flat", [False, True])
def test_both_forms_of_the_integrator_are_of_fourth_order(monkeypatch, is_flat):
    monkeypatch.setattr(integrate, "fuses_small_loops", lambda: is_flat)
    with jax.enable_x64(True):
        start, end = jnp.array([0.5]), jnp.array([2.0])
        ends = [
            integrate._runge_kutta(lambda t, y: jnp.cos(t) * y, jnp.ones((1, 1)), start, end, steps)
            for steps in (32, 64)
        ]
    coarse, fine = np.ravel(ends) - np.exp(np.sin(2) - np.sin(0.5))
    assert abs(fine) < 1e-8
    assert coarse / fine == pytest.approx(16, rel=0.1)
