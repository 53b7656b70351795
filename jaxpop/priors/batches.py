"""Many points of a Space at once: drawing them, and reading parameters from them."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import float_type, in_batches
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

_POINTS_AT_ONCE = 512


@functools.partial(jax.jit, static_argnames=("n", "pooled"))
def prior_draws(space: Space, stream: Stream, n: int, pooled: bool = False) -> jax.Array:
    return jax.vmap(lambda own: space.draw(own, pooled))(stream.split((n,)))


@jax.jit
def _read_points(space: Space, u: jax.Array) -> tuple[dict, dict]:
    """Return the reported values, and each unit's, for `u` with any leading axes."""

    def one(u: jax.Array) -> tuple[dict, dict]:
        values = space.constrain(u)[0]
        varying = {name: value for name, value in space.params(values).items() if value.ndim}
        return space.reported(values), varying | space.deviations(values)

    return _over_leading_axes(one, u.ndim - 1)(u)


def _over_leading_axes(function: Any, n_axes: int) -> Any:
    for _ in range(n_axes):
        function = jax.vmap(function)
    return function


def constrained(space: Space, u: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return a fit's reported draws, in the order of the priors, and each unit's values."""
    flat = np.reshape(u, (-1, u.shape[-1])).astype(float_type())
    reported, by_unit = jax.tree.map(
        lambda table: table.reshape(*u.shape[:-1], *table.shape[1:]),
        in_batches(functools.partial(_read_points, space), flat, _POINTS_AT_ONCE),
    )
    return {name: reported[name] for name in space.reported_names}, by_unit


@jax.jit
def _log_priors(space: Space, u: jax.Array) -> tuple:
    return jax.vmap(lambda u: (*space.log_priors(u), space.constrain(u)[1]))(u)


def log_priors(space: Space, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `Space.log_priors` at each row of `u`, and the whole log prior density there."""
    return in_batches(
        functools.partial(_log_priors, space), u.astype(float_type()), _POINTS_AT_ONCE
    )


def constrain_all(space: Space, u: jax.Array) -> dict[str, jax.Array]:
    """Return the reported draws alone, as a kernel."""
    reported = _read_points(space, u)[0]
    return {name: reported[name] for name in space.reported_names}


@functools.partial(jax.jit, static_argnames=("n_axes", "by_site"))
def _unconstrain(space: Space, values: dict, n_axes: int, by_site: bool) -> jax.Array:
    def one(values: dict) -> jax.Array:
        return space.unconstrain(values if by_site else space.sites_of(values))

    return _over_leading_axes(one, n_axes)(values)


def unconstrain_all(space: Space, given: Mapping[str, Any]) -> jax.Array:
    """Return `u` from values by name, with any leading axes. Unrelated names are ignored.

    The names are those that a fit reports, or else those of the sites, as NumPyro returns them.
    """
    if not isinstance(given, Mapping):
        raise JaxpopError(f"Give a dict of the parameters {listing(space.reported_names)}.")
    if foreign := [
        k
        for k in given
        if k.partition(".")[0] in space.order and k not in (*space.sites, *space.order)
    ]:
        raise JaxpopError(
            f"{listing(foreign)} belong to effects that these priors do not have. Use the priors "
            "that they were drawn with."
        )
    by_site = all(site in given for site in space.sites)
    if by_site:
        shapes = {site: law.shape() for site, law in zip(space.sites, space.laws, strict=True)}
    else:
        shapes = (
            dict.fromkeys(space.plain, ())
            | space.shapes
            | {r.name: (len(r.terms),) for r in space.regressions}
        )
    if missing := [name for name in shapes if name not in given]:
        raise JaxpopError(f"There are no values for {listing(missing)}. Add them.")
    if space.hidden and not by_site:
        raise JaxpopError(
            f"This posterior also has the hidden variables {listing(space.hidden)}, which the "
            "parameters do not determine. Give the unconstrained draws instead."
        )
    values = {name: jnp.asarray(given[name], float_type()) for name in shapes}
    first = next(iter(shapes))
    leading = values[first].shape[: values[first].ndim - len(shapes[first])]
    for name, shape in shapes.items():
        if values[name].shape != (*leading, *shape):
            raise JaxpopError(
                f"{name!r} has the shape {values[name].shape}, but needs {(*leading, *shape)}. "
                "Give every parameter the same chains and draws, with any terms last."
            )
    return _unconstrain(space, values, n_axes=len(leading), by_site=by_site)
