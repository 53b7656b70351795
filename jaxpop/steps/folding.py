"""Folding into each draw the arithmetic that only it passes through.

`mean + sd * normal(key)` becomes a draw from Normal(mean, sd), and `uniform(key) < chance` a
Bernoulli draw. So the ways of spelling one law end in the same form.
"""

import collections
import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.extend import core

from jaxpop.core.interpreting import applied, array_type, follow, reached_from, value_of
from jaxpop.distributions.arithmetic import exponential_of, scaled_log_normal, shifted_and_scaled
from jaxpop.distributions.introspection import is_discrete, plain, split_affine
from jaxpop.distributions.marks import DRAW, marked
from jaxpop.distributions.rounded import Rounded
from jaxpop.model.process import State
from jaxpop.steps.program import Draw, Inputs, Program
from jaxpop.steps.samplers import is_a_search
from jaxpop.steps.signs import never_negative

#: For a draw in the first place and in the second: its shift and scale, from the other operand.
_AFFINE: dict[str, tuple[Callable[[Any], tuple] | None, ...]] = {
    "add": (lambda other: (other, 1.0), lambda other: (other, 1.0)),
    "sub": (lambda other: (-other, 1.0), lambda other: (other, -1.0)),
    "mul": (lambda other: (0.0, other), lambda other: (0.0, other)),
    "div": (lambda other: (0.0, 1 / other), None),
}


@dataclasses.dataclass(frozen=True)
class _Pending:
    """A draw of one continuous number for each element, which is yet to be marked."""

    law: Any
    order: int
    #: All that it has been multiplied by, or None if it has been shifted.
    factors: tuple[Any, ...] | None = ()


def _unshifted(law: Any, family: type) -> tuple[Any, Any, Any] | None:
    """Write a law as `shift + scale * base`, if the base is then of this family."""
    base, shift, scale = split_affine(law)
    return (plain(base), shift, scale) if type(plain(base)) is family else None


def _as_a_choice(equation: core.JaxprEqn, law: Any, place: int, other: Any) -> jax.Array | None:
    """Return a whole-number draw, if this equation makes a continuous one into that."""
    name, dtype = equation.primitive.name, array_type(equation.outvars[0]).dtype
    if other is not None and (found := _unshifted(law, dist.Uniform)):
        base, shift, scale = found
        share = jnp.clip(((other - shift) / scale - base.low) / (base.high - base.low), 0, 1)
        below = jnp.where(scale > 0, share, 1 - share)
        if name in ("lt", "le", "gt", "ge"):
            chance = below if name.startswith("l") == (place == 0) else 1 - below
            return marked(dist.Bernoulli(chance)).astype(dtype)
        if is_a_search(equation) and place == 1 and not law.shape():
            return marked(dist.Categorical(jnp.diff(below, prepend=0, append=1))).astype(dtype)
    if name == "argmax" and (found := _unshifted(law, dist.Gumbel)):
        base, shift, scale = found
        is_standard = all(isinstance(each, float) and each == 1 for each in (scale, base.scale))
        if is_standard:
            logits = jnp.broadcast_to(shift + base.loc, law.shape())
            logits = jnp.moveaxis(logits, equation.params["axes"][0], -1)
            return marked(dist.Categorical(logits=logits)).astype(dtype)
    if name == "round":
        return marked(Rounded(law))
    return None


def _folded(equation: core.JaxprEqn, pending: _Pending, place: int, other: Any) -> Any:
    """Return the result of an equation as a draw, or None if it cannot be one."""
    name, law, result = equation.primitive.name, pending.law, array_type(equation.outvars[0])
    if name != "argmax" and result.shape != law.shape():
        return None  # one number is spread over several, which then share it
    if name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.floating):
        return pending
    if name == "exp" and type(law) is dist.Normal:
        return _Pending(exponential_of(law), pending.order)
    if name == "neg":
        return _Pending(shifted_and_scaled(law, 0.0, -1.0), pending.order, None)
    if name in _AFFINE and (terms := _AFFINE[name][place]):
        factors = None
        if name in ("mul", "div") and pending.factors is not None:
            factors = (*pending.factors, equation.invars[1 - place])
        return _Pending(shifted_and_scaled(law, *terms(other)), pending.order, factors)
    return _as_a_choice(equation, law, place, other)


def _as_overdispersed(draw: Draw, operands: list[Any]) -> Any:
    """Return the negative binomial that a draw is, if it is Poisson about a Gamma, or else None."""
    mean = operands[0] if len(operands) == 1 else None
    if not isinstance(mean, _Pending) or mean.factors is None or mean.law.shape() != draw.shape:
        return None
    found = _unshifted(mean.law, dist.Gamma)
    if not found or draw.ask(type) is not dist.Poisson:
        return None
    gamma, _, scale = found
    return dist.NegativeBinomial2(
        jnp.broadcast_to(scale * gamma.mean, draw.shape), gamma.concentration
    )


def folded(program: Program, positive_states: Collection[str], inputs: Inputs) -> State:
    """Run a program, with each draw marked as late as it can be."""
    operands = (k for each in program.equations for k in each.invars)
    uses = collections.Counter(map(id, [*operands, *program.outputs.values()]))
    values = program.constants | {
        variable: given[name]
        for given, group in zip(inputs, program.inputs, strict=True)
        for name, variable in group.items()
    }

    def settled(value: Any) -> Any:
        return marked(value.law) if isinstance(value, _Pending) else value

    def result_of(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        if equation.primitive is DRAW:
            draw = next(each for each in program.draws if each.equation is equation)
            law = _as_overdispersed(draw, operands) or draw.law(list(map(settled, operands)))
            is_open = is_discrete(law) is False and not law.event_shape
            return [_Pending(law, len(values)) if is_open else marked(law)]
        waiting = [k for k, each in enumerate(operands) if isinstance(each, _Pending)]
        if waiting and len(operands) <= 2 and len(equation.outvars) == 1:
            place = max(waiting, key=lambda k: (len(operands[k].law.shape()), operands[k].order))
            operands = [each if k == place else settled(each) for k, each in enumerate(operands)]
            other = jnp.asarray(operands[1 - place]) if len(operands) == 2 else None
            if (result := _folded(equation, operands[place], place, other)) is not None:
                return [result]
        return applied(equation, list(map(settled, operands)))

    def rule(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        pairs = zip(equation.outvars, result_of(equation, operands), strict=True)
        return [value if uses[id(variable)] == 1 else settled(value) for variable, value in pairs]

    follow(program.equations, values, rule)
    positive = never_negative(program, positive_states)

    def state(name: str, value: Any) -> jax.Array:
        """Keep a state log-normal if it grows by a log-normal factor, and so cannot change sign."""
        found = isinstance(value, _Pending) and _unshifted(value.law, dist.LogNormal)
        if found and value.factors and all(map(positive, value.factors)):
            own = [program.inputs.states[name]] if name in program.inputs.states else []
            grown = set(map(id, reached_from(own, program.equations)))
            if not program.inputs.states or grown & set(map(id, value.factors)):
                return marked(scaled_log_normal(found[0], found[2]))
        return settled(value)

    return {name: state(name, value_of(atom, values)) for name, atom in program.outputs.items()}
