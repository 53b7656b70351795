"""Random draws that are exact in distribution, fast under `vmap`, and cannot hang.

Counts come back as floats, like the states that they update. An invalid argument gives NaN.
These draws have no gradient.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpop.core.devices import float_type
from jaxpop.distributions.introspection import with_floats
from jaxpop.random import samplers
from jaxpop.random.samplers import for_one_path
from jaxpop.random.streams import Stream

__all__ = ["binomial", "euler_multinomial", "gamma", "negative_binomial", "poisson"]

_Shape = tuple[int, ...]
_Sampler = TypeVar("_Sampler", bound=Callable[..., jax.Array])


def _jit(sampler: _Sampler) -> _Sampler:
    """Compile a sampler for arguments of the float type.

    It then takes a Python integer of any size, and calls of one shape share their compiled code.
    """
    compiled, signature = jax.jit(sampler, static_argnames="shape"), inspect.signature(sampler)

    @functools.wraps(sampler)
    def call(*arguments: Any, **named: Any) -> jax.Array:
        given = signature.bind(*arguments, **named)
        given.apply_defaults()
        key, *numbers, shape = given.args
        floats = (jnp.asarray(with_floats(each), float_type()) for each in numbers)
        return compiled(key, *floats, shape=shape)

    return cast(_Sampler, call)


def _lanes(key: jax.Array, shape: _Shape, *arguments: ArrayLike) -> tuple:
    shape = jnp.broadcast_shapes(shape, *map(jnp.shape, arguments))
    arrays = (jnp.broadcast_to(jnp.asarray(each, float_type()), shape) for each in arguments)
    return Stream.from_key(key).split(shape), *arrays


@_jit
def poisson(key: jax.Array, mean: ArrayLike, shape: _Shape = ()) -> jax.Array:
    """Draw Poisson counts."""
    return for_one_path(samplers.poisson, *_lanes(key, shape, mean))


@_jit
def binomial(key: jax.Array, n: ArrayLike, p: ArrayLike, shape: _Shape = ()) -> jax.Array:
    """Draw the successes in `n` trials. `n` must be whole."""
    return for_one_path(samplers.binomial, *_lanes(key, shape, n, p))


@_jit
def gamma(
    key: jax.Array, concentration: ArrayLike, rate: ArrayLike = 1.0, shape: _Shape = ()
) -> jax.Array:
    """Draw Gamma draws with mean `concentration / rate`."""
    stream, concentrations, rates = _lanes(key, shape, concentration, rate)
    return samplers.gamma(stream, concentrations) / jnp.where(rates > 0, rates, jnp.nan)


@_jit
def negative_binomial(
    key: jax.Array, mean: ArrayLike, size: ArrayLike, shape: _Shape = ()
) -> jax.Array:
    """Draw counts with variance `mean + mean**2 / size`."""
    return for_one_path(samplers.negative_binomial, *_lanes(key, shape, mean, size))


@_jit
def euler_multinomial(
    key: jax.Array, n: ArrayLike, rates: ArrayLike, dt: ArrayLike, shape: _Shape = ()
) -> jax.Array:
    """Draw how many of `n` individuals leave by each of several competing routes within `dt`.

    The last axis of `rates`, and of the result, runs over the routes.
    """
    table = jnp.asarray(rates, float_type())
    stream, trials, step, _ = _lanes(key, shape, n, dt, table[..., 0])
    table = jnp.broadcast_to(table, (*trials.shape, table.shape[-1]))
    return for_one_path(samplers.euler_multinomial, stream, trials, table, step)
