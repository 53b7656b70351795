"""Making a user's step quicker to compile and to run, by two changes to its trace.

Neither changes the law of what it draws.

- XLA compiles a sampler anew for each call of it. Calls that do not depend on each other become
  one loop over their arguments, so that a model with ten binomial draws compiles as one with one.
- `jax.random.split` runs a slow loop on a CPU, which can cost more than the draws. Its keys come
  from jaxpop's own streams instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxpop.random.streams import Stream

#: The compiled functions that are worth sharing. They have no gradient for a loop to hinder.
_SAMPLERS = {"binomial", "euler_multinomial", "negative_binomial", "poisson"}
_MOST_SHARED = 32  # calls in one loop, each pass of which reads the arguments of them all


def _is_draw(equation: core.JaxprEqn) -> bool:
    return equation.params.get("name") in _SAMPLERS and "jaxpr" in equation.params


def _standing_for(
    equations: Sequence[core.JaxprEqn], function: Callable[..., Any]
) -> core.JaxprEqn:
    """Return one equation that calls `function`, with the inputs and the outputs of
    all of these.
    """
    inputs = [variable for each in equations for variable in each.invars]
    outputs = [variable for each in equations for variable in each.outvars]
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in inputs)).eqns
    return call.replace(invars=inputs, outvars=outputs)


def _with_own_split(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name != "random_split":
        return equation
    key: Any = equation.invars[0].aval
    shape = equation.params["shape"]
    if key.shape or key.dtype != jax.random.key_dtype("threefry2x32"):
        return equation
    return _standing_for([equation], lambda key: Stream.from_key(key).split(shape).to_key())


def _select(index: jax.Array, choices: Sequence[jax.Array]) -> jax.Array:
    """Return cheaper than a row of their stack, which `vmap` would lay out with the paths first."""
    if not jnp.issubdtype(choices[0].dtype, jax.dtypes.prng_key):
        return jax.lax.select_n(index, *choices)
    words = zip(*(jnp.unstack(jax.random.key_data(key), axis=-1) for key in choices), strict=True)
    chosen = jnp.stack([_select(index, each) for each in words], axis=-1)
    return jax.random.wrap_key_data(chosen, impl=jax.random.key_impl(choices[0]))


def _as_one_loop(calls: list[core.JaxprEqn]) -> core.JaxprEqn:
    sampler, n_arguments = core.jaxpr_as_fun(calls[0].params["jaxpr"]), len(calls[0].invars)

    def each_in_turn(*inputs: jax.Array) -> list[jax.Array]:
        def draw(index: jax.Array) -> list[jax.Array]:
            return sampler(*(_select(index, inputs[k::n_arguments]) for k in range(n_arguments)))

        drawn = jax.lax.map(draw, jnp.arange(len(calls), dtype=jnp.int32))
        return [table[k] for k in range(len(calls)) for table in drawn]

    return _standing_for(calls, each_in_turn) if len(calls) > 1 else calls[0]


def _with_shared_samplers(equations: list[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """Run the trace's samplers in rounds.

    Each has the plain steps that wait on no later draw, and then the draws.
    """
    ready_in: dict[int, int] = {}  # the round in which each variable can first be read
    rounds: list[tuple[list, dict[int, list]]] = []
    for equation in equations:
        number = max((ready_in.get(id(each), 0) for each in equation.invars), default=0)
        rounds += [([], {})] * (number == len(rounds))
        plain, draws = rounds[number]
        if _is_draw(equation):
            draws.setdefault(id(equation.params["jaxpr"]), []).append(equation)
        else:
            plain.append(equation)
        ready_in |= dict.fromkeys(map(id, equation.outvars), number + _is_draw(equation))
    ordered = []
    for plain, draws in rounds:
        ordered += plain
        for calls in draws.values():
            firsts = range(0, len(calls), _MOST_SHARED)
            ordered += [_as_one_loop(calls[first : first + _MOST_SHARED]) for first in firsts]
    return ordered


def tuned(move: Callable[..., Any], *arguments: Any) -> Any:
    """Run `move(*arguments)`, which returns arrays, with those two changes."""
    traced, shapes = jax.make_jaxpr(functools.partial(move, *arguments), return_shape=True)()
    equations = list(map(_with_own_split, traced.jaxpr.eqns))
    if not traced.effects:  # such as printing, whose order must stay
        equations = _with_shared_samplers(equations)
    values = jax.core.eval_jaxpr(traced.jaxpr.replace(eqns=equations), traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)
