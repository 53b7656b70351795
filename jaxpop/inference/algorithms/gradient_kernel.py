"""The one kernel that holds a posterior's gradient, which costs more to compile than all else.

It advances NUTS chains. Searches and checks use it too: for them each "transition" is a single
step, to a point that they give.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core import deadline
from jaxpop.core.devices import compiled, float_type, map_items, platform
from jaxpop.core.fusion import compute_once
from jaxpop.core.pacing import items_in, items_of_a_call, record_pace
from jaxpop.core.pytrees import Packed
from jaxpop.inference.algorithms.no_u_turn import MOST_STEPS, Point, transition
from jaxpop.inference.posterior import Posterior
from jaxpop.random.streams import Stream

CHUNK = 25
"""The draws of one chain in one call."""

_FEWEST_ROWS = 4  # of work in one call, which is the usual number of chains
_ENDLESS = np.iinfo(np.int32).max
_STATISTICS = {
    "lp": float, "energy": float, "n_steps": np.int32, "acceptance_rate": float, "diverging": bool,
}  # fmt: skip


class Rows(NamedTuple):
    """The work of one call. A row is a chain, or a list of points."""

    length: Any  # its number of draws or points, up to CHUNK
    vectors: Any  # (rows, CHUNK, coordinates): its points, or a chain's momenta
    start: Any  # a chain's `u`, gradient and log density, end to end
    keys: Any  # (rows, CHUNK, 2): the stream of each of a chain's draws
    allowance: Any  # the gradients after which it stops short, so as to keep a deadline


@functools.partial(compiled, draws=False)
def run_rows(packed: Packed, rows: Rows, factor: jax.Array, step_size: jax.Array) -> jax.Array:
    """Return each draw's `u`, gradient and `_STATISTICS`. A step size of 0 means no chains."""
    posterior, is_chain = packed.unpacked(), step_size > 0

    def product(first: jax.Array, second: jax.Array) -> jax.Array:
        return jax.lax.cond(is_chain, lambda: first @ second, lambda: jnp.zeros(len(factor)))

    def run(row: Rows) -> jax.Array:
        def draw(carry: tuple) -> tuple:
            index, left, here, table = carry

            def leapfrog(old: Point) -> Point:
                momentum = old.momentum + step_size / 2 * old.force
                u = jnp.where(is_chain, old.u + step_size * product(factor, momentum), given)
                lp, gradient = map(compute_once, jax.value_and_grad(posterior.log_density)(u))
                force = product(gradient, factor)
                new = Point(u, gradient, force, momentum, lp, lp)
                return new.with_momentum(momentum + step_size / 2 * force)

            given = row.vectors[index]
            most_steps = jnp.where(is_chain, jnp.minimum(MOST_STEPS, left), 1)
            start = Point.unpacked(here).with_momentum(given)
            path = transition(Stream(*row.keys[index]), start, leapfrog, most_steps)
            end = jnp.where(is_chain, path.chosen, path.front)
            found, acceptance = Point.unpacked(end), path.total_acceptance / path.n_steps
            figures = found.lp, found.energy, path.n_steps, acceptance, path.diverging
            record = jnp.concatenate([found.u, found.gradient, jnp.array(figures, end.dtype)])
            table = jax.lax.dynamic_update_index_in_dim(table, record, index, 0)
            return index + 1, left - path.n_steps, end, table

        u, gradient, (lp,) = jnp.split(row.start, [len(factor), 2 * len(factor)])
        start = Point(u, gradient, product(gradient, factor), jnp.zeros_like(u), lp, lp)
        table = jnp.zeros((CHUNK, 2 * len(factor) + len(_STATISTICS)))
        opening = jnp.int32(0), row.allowance, start.packed(), table
        return jax.lax.while_loop(lambda c: (c[0] < row.length) & (c[1] > 0), draw, opening)[-1]

    return map_items(run, rows)


def _blank_rows(size: int) -> tuple[Rows, np.ndarray]:
    """Return rows with no work, and the order in which to fill them for the devices to share."""
    n_devices = len(jax.devices(platform()))
    n = n_devices * -(-_FEWEST_ROWS // n_devices)
    vectors, start = (np.zeros((n, *k), float_type()) for k in ((CHUNK, size), (2 * size + 1,)))
    keys = np.zeros((n, CHUNK, 2), np.uint32)
    rows = Rows(np.zeros(n, np.int32), vectors, start, keys, np.full(n, _ENDLESS, np.int32))
    return rows, np.arange(n).reshape(n_devices, -1).T.ravel()


@functools.lru_cache(maxsize=1)
def _no_factor(size: int, dtype: np.dtype) -> np.ndarray:
    return np.zeros((size, size), dtype)


def _without_chains(posterior: Posterior, rows: Rows) -> tuple:
    """Return the arguments with which `run_rows` only evaluates its points."""
    factor = _no_factor(posterior.space.size, float_type())
    return posterior.packed, rows, factor, float_type().type(0)


def compile_gradient(posterior: Posterior) -> None:
    """Begin to compile the kernel, and return at once."""
    run_rows.compile_ahead(*_without_chains(posterior, _blank_rows(posterior.space.size)[0]))


def _evaluate(posterior: Posterior, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, tables = posterior.space.size, [np.zeros((0, 2 * posterior.space.size + 1))]
    sort = "gradients", posterior.sort_of_work
    while len(points):
        rows, order = _blank_rows(size)
        numbers = np.arange(items_of_a_call(sort, min(len(points), CHUNK * len(order))))
        places = order[numbers % len(order)], numbers // len(order)
        rows.vectors[places], points = points[numbers], points[len(numbers) :]
        rows.length[:] = np.bincount(places[0], minlength=len(order))
        began = deadline.now()
        table = np.asarray(run_rows(*_without_chains(posterior, rows)))
        record_pace(sort, deadline.now() - began, len(numbers))
        tables.append(table[places][:, : 2 * size + 1])
    table = np.concatenate(tables)
    return table[:, -1], table[:, size:-1].astype(float_type())


def log_densities(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """Evaluate each row of `points`. It is NaN where the model cannot be evaluated."""
    return _evaluate(posterior, points)[0]


def values_and_gradients(posterior: Posterior, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate each row of `points`. A value is -inf if it or its gradient is not finite."""
    values, gradients = _evaluate(posterior, points)
    usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    return np.where(usable, values, -np.inf), gradients


def _run_in_time(posterior: Posterior, rows: Rows, factor: np.ndarray, step_size: Any) -> Any:
    """Run rows of chains. One that meets the deadline gives up, since its draws are cut short."""
    sort = "gradients", posterior.sort_of_work
    column = 2 * len(factor) + list(_STATISTICS).index("n_steps")
    while True:
        allowance = items_in(deadline.seconds_left(), sort) / np.count_nonzero(rows.length)
        rows.allowance[:] = np.clip(allowance, 1, _ENDLESS)
        began = deadline.now()
        table = np.asarray(run_rows(posterior.packed, rows, factor, step_size))
        n_steps = table[..., column].sum(axis=1)
        record_pace(sort, deadline.now() - began, n_steps.sum())
        if np.all(n_steps < rows.allowance):
            return table


def advance_chains(
    posterior: Posterior,
    rng: np.random.Generator,
    points: tuple,
    factor: np.ndarray,
    step_size: float,
    length: int = CHUNK,
) -> dict[str, np.ndarray]:
    """Run each chain on from `(u, gradient, lp)`, into arrays (chains, length, ...)."""
    (n, size), dtype = points[0].shape, float_type()
    keys = rng.integers(2**32, size=(n, CHUNK, 2), dtype=np.uint32)
    # Momentum that moves nothing would never turn back.
    momenta = rng.normal(size=(n, CHUNK, size)) * factor.any(axis=0)
    work = Rows(np.full(n, length), momenta, np.column_stack(points), keys, np.zeros(n))
    tables: list[np.ndarray] = []
    while (done := sum(map(len, tables))) < n:
        rows, order = _blank_rows(size)
        places = order[: n - done]
        for blank, filled in zip(rows, work, strict=True):
            blank[places] = filled[done : done + len(places)]
        table = _run_in_time(posterior, rows, factor.astype(dtype), dtype.type(step_size))
        tables.append(table[places, :length])
    u, gradient, figures = np.split(np.concatenate(tables), [size, 2 * size], axis=-1)
    kinds = enumerate(_STATISTICS.items())
    return {"u": u, "gradient": gradient} | {
        name: figures[..., k].astype(dtype if kind is float else kind) for k, (name, kind) in kinds
    }
