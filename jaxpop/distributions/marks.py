"""Marking each draw in a trace with its law, in place of the sampler's arithmetic.

Such a trace is only ever read. Draws of whole numbers are marked in their plainest form: a shifted
count as a count and a sum, and a Multinomial as one Binomial after another.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.extend import core

from jaxpop.core.devices import float_type
from jaxpop.core.gradients import safe_divide
from jaxpop.core.tracing import map_arrays
from jaxpop.distributions import variates
from jaxpop.distributions.introspection import (
    MULTINOMIALS,
    as_drawn,
    certain,
    is_discrete,
    is_random,
    opened,
    split_affine,
    with_floats,
)
from jaxpop.random.streams import Stream

DRAW = core.Primitive("draw")
"""Its operands are the arrays of a law, and its parameter `law` builds the law from them."""

DRAW.def_abstract_eval(lambda *_, law, shape: jax.core.ShapedArray(shape, float_type()))

_is_marking = contextvars.ContextVar("is_marking", default=False)


class _Operand(NamedTuple):
    number: int


@contextlib.contextmanager
def marking() -> Iterator[None]:
    """Have `draw` leave marks."""
    token = _is_marking.set(True)
    try:
        yield
    finally:
        _is_marking.reset(token)


def draw(stream: Stream, law: Any) -> jax.Array:
    """Make one draw for one path. Invalid arguments give NaN."""
    return marked(law) if _is_marking.get() else variates.draw(stream, law)


def marked(law: Any) -> jax.Array:
    """Return a value that stands for a draw from this law."""
    if not is_random(law):
        return certain(law)
    law = opened(as_drawn(with_floats(law)))
    base, shift, scale = split_affine(law)
    if base is not law and is_discrete(base) and base.shape() == law.shape():
        return shift + scale * marked(base)
    if isinstance(law, MULTINOMIALS):
        return _by_binomials(law)
    inner: Any = law.base_dist if isinstance(law, dist.ExpandedDistribution) else None
    if type(inner) in (dist.Normal, dist.LogNormal):
        law = type(inner)(jnp.broadcast_to(inner.loc, law.shape()), inner.scale)
    arrays, rebuilt = _taken_apart(law)
    return DRAW.bind(*arrays, law=rebuilt, shape=tuple(law.shape()))


def _by_binomials(law: Any) -> jax.Array:
    shares = jnp.unstack(jnp.broadcast_to(certain(law.probs), law.shape()), axis=-1)
    left, drawn = jnp.broadcast_to(certain(law.total_count), law.batch_shape), []
    for k, share in enumerate(shares[:-1]):
        drawn.append(marked(dist.Binomial(left, safe_divide(share, sum(shares[k + 1 :], share)))))
        left -= drawn[-1]
    return jnp.stack([*drawn, left], axis=-1)


def _taken_apart(law: Any) -> tuple[list[Any], Callable[..., Any]]:
    """Return a law's arrays, and a function that builds it again from others like them."""
    arrays: list[Any] = []
    numbers: dict[int, int] = {}

    def hollow(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return leaf
        if id(leaf) not in numbers:
            numbers[id(leaf)] = len(arrays)
            arrays.append(leaf)
        return _Operand(numbers[id(leaf)])

    shell = map_arrays(hollow, law)

    def rebuilt(*operands: Any) -> Any:
        def filled(leaf: Any) -> Any:
            return jnp.asarray(operands[leaf.number]) if isinstance(leaf, _Operand) else leaf

        return map_arrays(filled, shell)

    return [np.array(each) if isinstance(each, np.ndarray) else each for each in arrays], rebuilt
