"""Running a traced function equation by equation, under rules other than JAX's own."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Rule = Callable[[core.JaxprEqn, list[Any]], Sequence[Any]]
"""From an equation and the values of its operands, the values of its results."""

CALLS = frozenset({"jit", "pjit", "closed_call", "core_call"})
"""The equations that only call another trace."""


def applied(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Compute an equation as JAX would."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def called_by(equation: core.JaxprEqn) -> Any:
    """Return the first trace that an equation holds."""
    kinds = core.ClosedJaxpr | core.Jaxpr
    return next(part for part in equation.params.values() if isinstance(part, kinds))


def array_type(atom: Any) -> Any:
    """Return the shape and type of an operand or a result, which in a step is always an array."""
    return atom.aval


def value_of(atom: Any, values: dict[core.Var, Any]) -> Any:
    return atom.val if isinstance(atom, core.Literal) else values[atom]


def follow(equations: Sequence[core.JaxprEqn], values: dict[core.Var, Any], rule: Rule) -> None:
    """Add the results of these equations to the `values`."""
    for equation in equations:
        operands = [value_of(atom, values) for atom in equation.invars]
        values.update(zip(equation.outvars, rule(equation, operands), strict=True))


def opening_values(traced: Any, inputs: Sequence[Any]) -> dict[core.Var, Any]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))


def interpreted(traced: Any, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """Return the outputs of a trace, with each equation computed by the rule."""
    jaxpr, values = getattr(traced, "jaxpr", traced), opening_values(traced, inputs)
    follow(jaxpr.eqns, values, rule)
    return [value_of(atom, values) for atom in jaxpr.outvars]


def variables_among(atoms: Sequence[Any]) -> set[core.Var]:
    return {atom for atom in atoms if not isinstance(atom, core.Literal)}


def needed_for(
    targets: Sequence[Any], equations: Sequence[core.JaxprEqn], given: Collection[core.Var] = ()
) -> list[core.JaxprEqn]:
    """Return the equations that compute the targets from the inputs and from what is `given`."""
    wanted, kept = variables_among(targets), []
    for equation in reversed(equations):
        if any(result in wanted and result not in given for result in equation.outvars):
            kept.append(equation)
            wanted |= variables_among(equation.invars)
    return kept[::-1]


def reached_from(sources: Sequence[Any], equations: Sequence[core.JaxprEqn]) -> set[core.Var]:
    """Return the sources, and every variable that depends on one of them."""
    reached = variables_among(sources)
    for equation in equations:
        if reached & variables_among(equation.invars):
            reached |= set(equation.outvars)
    return reached


def hoisted_scan(
    body: Callable[[Any, Any], tuple], carry: Any, rows: Any, recomputes: bool = False
) -> Any:
    """Run `jax.lax.scan`, but work out just once whatever is the same in every pass.

    XLA leaves such work inside a loop on a CPU. If it `recomputes`, a gradient runs each pass
    again, and so stores only the carry.
    """
    row = jax.tree.map(lambda table: jax.ShapeDtypeStruct(table.shape[1:], table.dtype), rows)
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, row)
    jaxpr = traced.jaxpr
    equations = needed_for(jaxpr.outvars, jaxpr.eqns)
    changing = reached_from(jaxpr.invars, equations)
    steady = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    follow([each for each in equations if changing.isdisjoint(each.outvars)], steady, applied)

    def rest(carry: Any, row: Any) -> tuple:
        values = steady | dict(zip(jaxpr.invars, jax.tree.leaves((carry, row)), strict=True))
        follow([each for each in equations if changing & set(each.outvars)], values, applied)
        outputs = [value_of(atom, values) for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    passes = jax.checkpoint(rest, prevent_cse=False) if recomputes else rest
    return jax.lax.scan(passes, carry, rows)


# Two identities for values. One sets derivatives that are not finite to zero, in either direction.

_finite = core.Primitive("finite_or_zero")
_finite.def_abstract_eval(lambda value: value)
_finite.def_impl(lambda value: jnp.where(jnp.isfinite(value), value, 0))
mlir.register_lowering(_finite, mlir.lower_fun(_finite.impl, multiple_results=False))
batching.defvectorized(_finite)
ad.deflinear2(_finite, lambda slope, _: [_finite.bind(slope)])


@jax.custom_jvp
def _with_a_finite_slope(value: jax.Array) -> jax.Array:
    return value


_with_a_finite_slope.defjvp(lambda values, slopes: (values[0], _finite.bind(slopes[0])))


def safe_at_each_place(function: Callable[[Any, Any], Any], place: Any, parameters: Any) -> Any:
    """Call `function(place, parameters)`, for a caller who maps it over places and sums.

    At some places, such as an empty population, a user's formula has a value but no derivative.
    One NaN would spoil the sum, even with no weight. So wherever a parameter meets the place, a
    derivative that is not finite becomes zero before it is added to those of the other places.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(place, parameters)
    jaxpr, places = traced.jaxpr, jax.tree.leaves(place)
    local = reached_from(jaxpr.invars[: len(places)], jaxpr.eqns)
    moving = reached_from(jaxpr.invars[len(places) :], jaxpr.eqns)
    anywhere = sum(map(jnp.sum, places), jnp.zeros(())) >= 0  # which `vmap` spreads over places

    def guarded(value: Any, atom: Any, wanted: set[core.Var]) -> Any:
        if not (variables_among([atom]) & wanted and jnp.issubdtype(atom.aval.dtype, jnp.floating)):
            return value
        return _with_a_finite_slope(jax.lax.select(anywhere, value, value))

    def rule(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        if local.isdisjoint(equation.outvars):
            return applied(equation, operands)
        pairs = zip(operands, equation.invars, strict=True)
        return applied(equation, [guarded(value, atom, moving - local) for value, atom in pairs])

    results = interpreted(traced, [*places, *jax.tree.leaves(parameters)], rule)
    pairs = zip(results, jaxpr.outvars, strict=True)
    outputs = [guarded(value, atom, moving & local) for value, atom in pairs]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
