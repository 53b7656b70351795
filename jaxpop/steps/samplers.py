"""Knowing the samplers of JAX, NumPyro and `jp.random` again in a trace."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.extend import core

from jaxpop.core.interpreting import CALLS, called_by, variables_among
from jaxpop.distributions.introspection import certain
from jaxpop.distributions.marks import marked
from jaxpop.random.samplers import euler_chances

Shape = tuple[int, ...]


class Sampler(NamedTuple):
    #: From the shape of the result and the operands after the key, a marked value.
    value: Callable[..., jax.Array]
    #: The last axes of each operand that belong to one draw.
    n_own_axes: tuple[int, ...] = ()
    n_result_axes: int = 0


def _of(family: Callable[..., Any], *n_own_axes: int, n_result_axes: int = 0) -> Sampler:
    """Return a sampler whose operands are the arguments of this family."""

    def value(shape: Shape, *operands: Any) -> jax.Array:
        batch = shape[: len(shape) - n_result_axes]
        if not operands:
            return marked(family(0.0, 1.0).expand(shape))
        # One argument of the full shape makes every element a draw of its own.
        first, *rest = map(certain, operands)
        own = first.shape[first.ndim - (n_own_axes[0] if n_own_axes else 0) :]
        return marked(family(jnp.broadcast_to(first, batch + own), *rest))

    return Sampler(value, n_own_axes, n_result_axes)


def _euler_multinomial(shape: Shape, n: Any, rates: Any, dt: Any) -> jax.Array:
    chances = euler_chances(jnp.broadcast_to(rates, shape), certain(dt))
    return marked(dist.Multinomial(certain(n), chances))[..., :-1]


def _multinomial(chances: Any, n: Any) -> Any:
    return dist.Multinomial(n, chances)


_GAMMA, _GEOMETRIC = _of(dist.Gamma), _of(dist.Geometric)
_OF_JAX = {
    "_bernoulli": _of(dist.Bernoulli),
    "_beta": _of(dist.Beta),
    "_cauchy": _of(dist.Cauchy),
    "_dirichlet": _of(dist.Dirichlet, 1, n_result_axes=1),
    "_exponential": Sampler(lambda shape: marked(dist.Exponential(jnp.ones(shape)))),
    # JAX counts the trials, and NumPyro the failures.
    "_geometric": Sampler(lambda shape, chance: 1 + _GEOMETRIC.value(shape, chance)),
    "_gumbel": _of(dist.Gumbel),
    "_laplace": _of(dist.Laplace),
    "_logistic": _of(dist.Logistic),
    "_normal": _of(dist.Normal),
    "_poisson": _of(dist.Poisson),
    "_randint": _of(lambda low, beyond: dist.DiscreteUniform(low, beyond - 1)),
    "_t": _of(dist.StudentT),
    "_truncated_normal": _of(lambda low, high: dist.TruncatedNormal(low=low, high=high)),
    "_uniform": _of(dist.Uniform),
}
_OF_NUMPYRO = {
    "_binomial": _of(lambda chance, n: dist.Binomial(n, chance)),
    "_categorical": _of(dist.Categorical, 1),
    "_multinomial": _of(_multinomial, 1, 0, n_result_axes=1),
}
_OF_JAXPOP = {
    "binomial": _of(dist.Binomial),
    "euler_multinomial": Sampler(_euler_multinomial, (0, 1, 0), 1),
    "gamma": _GAMMA,
    "negative_binomial": _of(dist.NegativeBinomial2),
    "poisson": _of(dist.Poisson),
}
_LIBRARIES = {
    f"{jax.__path__[0]}{os.sep}": _OF_JAX,
    f"{numpyro.__path__[0]}{os.sep}": _OF_NUMPYRO,
    f"{Path(__file__).parents[1] / 'random'}{os.sep}": _OF_JAXPOP,
}

#: JAX's own rounds its trials down.
BINOMIAL = _of(lambda n, chance: dist.Binomial(jnp.floor(n), chance))


def sampler_of(equation: core.JaxprEqn) -> Sampler | None:
    """Return the sampler that an equation calls. A user's function of the same name is none."""
    if equation.primitive.name == "random_gamma":
        in_logs = Sampler(lambda shape, size: jnp.log(_GAMMA.value(shape, size)))
        return in_logs if equation.params["log_space"] else _GAMMA
    return _library_of(equation).get(equation.params.get("name", ""))


def _library_of(equation: core.JaxprEqn) -> dict[str, Sampler]:
    if equation.primitive.name not in CALLS:
        return {}
    called = called_by(equation)
    source = getattr(called, "jaxpr", called).debug_info.func_filename or ""
    return next((table for folder, table in _LIBRARIES.items() if source.startswith(folder)), {})


def is_a_search(equation: core.JaxprEqn) -> bool:
    """Say whether it calls `jnp.searchsorted`, by which `jax.random.choice` makes its choice."""
    return equation.params.get("name") == "searchsorted" and _library_of(equation) is _OF_JAX


# `jax.random.binomial` leaves its equations in the caller's trace, and is known by their sequence.


class InlinedCall(NamedTuple):
    operands: list[Any]  # the key, the trials and the chance
    first: core.JaxprEqn


def _without_casts(equations: Sequence[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """Leave out the equations that differ with the shapes and types of a function's arguments."""
    casts = "broadcast_in_dim", "convert_element_type"
    return [each for each in equations if each.primitive.name not in casts]


@functools.cache
def _binomial_pattern() -> tuple[list[str], list[tuple[int, int]]]:
    """Return the names of its equations, and where the trials and the chance are first read."""
    key = jax.eval_shape(jax.random.key, 0)
    jaxpr = jax.make_jaxpr(jax.random.binomial)(key, 1.0, 0.5).jaxpr
    equations, places = _without_casts(jaxpr.eqns), []
    for argument in jaxpr.invars[1:]:
        aliases = {argument}
        for equation in jaxpr.eqns:
            if not _without_casts([equation]) and aliases & variables_among(equation.invars):
                aliases |= set(equation.outvars)
        readings = (
            (row, column)
            for row, equation in enumerate(equations)
            for column, atom in enumerate(equation.invars)
            if aliases & variables_among([atom])
        )
        places.append(next(readings))
    return [each.primitive.name for each in equations], places


def is_a_key(atom: Any) -> bool:
    return jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key)


def inlined_binomials(equations: Sequence[core.JaxprEqn]) -> dict[core.Var, InlinedCall]:
    """Return each call of `jax.random.binomial` among these equations, by its result."""
    if not any(each.primitive.name == "while" for each in equations):
        return {}
    (pattern, places), equations = _binomial_pattern(), _without_casts(equations)
    names, calls = [each.primitive.name for each in equations], {}
    for first in range(len(names)):
        if names[first : first + len(pattern)] == pattern:
            own = equations[first : first + len(pattern)]
            keys = [atom for each in own for atom in each.invars if is_a_key(atom)]
            arguments = [own[row].invars[column] for row, column in places]
            calls[own[-1].outvars[0]] = InlinedCall([keys[0], *arguments], own[0])
    return calls
