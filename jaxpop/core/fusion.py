"""Steering XLA's choice of what to compute in one pass over the lanes, and what in several."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiler, platform

_MOST_FUSED_ROWS = 7


def fuses_small_loops() -> bool:
    """Say whether XLA makes one piece of machine code of a small loop, without being asked."""
    return jax.__version_info__ >= (0, 11) and platform() == "cpu"


def compute_once(value: jax.Array) -> jax.Array:
    """Have XLA compute `value` once, rather than again inside each of its consumers.

    Besides the saving, every consumer then sees the same rounding. Before JAX 0.11 the barrier is
    gone by the time that XLA fuses, but no version repeats a division, here by a hidden 1.
    """
    if jax.__version_info__ >= (0, 11):
        return jax.lax.optimization_barrier(value)
    return jax.lax.div(value, jax.lax.optimization_barrier(jnp.ones_like(value)))


def keep_inline(value: jax.Array) -> jax.Array:
    """Have XLA compute a quotient, root or exponential in the same pass as its several uses.

    It would otherwise get a pass of its own, which repeats all the work that leads to it. Here it
    has just one use, a double change of sign, which only the last stage of compiling removes.
    """
    return -(value * -1)


def stack_rows(rows: Sequence[jax.Array] | jax.Array) -> jax.Array:
    """Stack rows, as `jnp.asarray` would.

    XLA would give each row of a tall stack a pass of its own, to compile.
    """
    if not isinstance(rows, Sequence) or len(rows) <= _MOST_FUSED_ROWS:
        return jnp.asarray(rows)
    groups = (rows[k : k + _MOST_FUSED_ROWS] for k in range(0, len(rows), _MOST_FUSED_ROWS))
    return jnp.concatenate([compute_once(jnp.stack(group)) for group in groups])


def short_sum(values: jax.Array) -> jax.Array:
    """Sum all of an array, term by term if it is short.

    Under `vmap` its own axes come last, and XLA would run its vectors along those few entries.
    """
    if not 0 < values.size <= _MOST_FUSED_ROWS:
        return jnp.sum(values)
    return functools.reduce(operator.add, (values[k] for k in np.ndindex(values.shape)))


def as_one_kernel(loop: Callable[[], Any], unless_batched: bool = False) -> Any:
    """Run a loop of elementwise steps as one piece of machine code, not one call for each step.

    From JAX 0.11 XLA sees to this itself. Before it, asking doubles the speed of narrow blocks.
    Such a loop must hold no scatter, which `vmap` can bring in, and no other loop that was asked.
    """
    if fuses_small_loops() or platform() != "cpu":
        return loop()
    return _fused_unless_batched(loop) if unless_batched or compiler() == "user" else _fused(loop)


def _fused(loop: Callable[[], Any]) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(loop)()


def _fused_unless_batched(loop: Callable[[], Any]) -> Any:
    """Run the loop fused, unless it is batched.

    A user's `vmap` can make the loop so wide that XLA splits it over threads.

    Only jaxpop's own compiler options forbid that, and a fused loop that is split fails to link.
    """
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def plain(*inputs: jax.Array) -> list:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    fused = jax.custom_batching.custom_vmap(lambda *inputs: _fused(lambda: plain(*inputs)))

    @fused.def_vmap
    def unfused(_: int, batched: list[bool], *inputs: jax.Array) -> tuple:
        outputs = jax.vmap(plain, [0 if each else None for each in batched])(*inputs)
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), fused(*traced.consts))


def any_set(flags: jax.Array) -> jax.Array:
    """Say whether any flag is set, as `jnp.any` would, for a test in an inner loop.

    XLA reduces along a row one number at a time, but down the columns of a table with vectors. It
    splits an axis of over 32 among several kernels, each of which must be compiled.
    """
    width = next((size for size in (32, 16) if flags.size % size == 0 < flags.size), None)
    if width is None:
        return jnp.any(flags)
    tables = flags.astype(np.int32).reshape(-1, math.gcd(flags.size // width, 32), width)
    return jnp.any(jax.lax.reduce_or(tables, (0, 1)) > 0)


@jax.custom_batching.custom_vmap
def in_any_lane(flags: jax.Array) -> jax.Array:
    """Say whether any flag is set, in this member of a `vmap` or in any other.

    A loop that goes on by this test keeps one counter for all the lanes, and spares each of them
    a copy of its state in each pass. Its passes must leave a finished lane as it is.
    """
    return any_set(flags)


in_any_lane.def_vmap(lambda _, __, flags: (in_any_lane(flags), False))
