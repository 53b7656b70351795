"""Rewriting a user's trace as plain equations and marked draws, with no keys, calls or loops.

Draws are independent only if each has a key of its own, so every key is followed by the path of
splits that led to it. Anything else that is done with a key spoils its results, and matters only
if one of those reaches the next state.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpop.core.errors import JaxpopError
from jaxpop.core.interpreting import (
    CALLS,
    applied,
    array_type,
    called_by,
    follow,
    opening_values,
    value_of,
)
from jaxpop.core.tracing import written_at
from jaxpop.steps.rearranging import index_places, rearranged
from jaxpop.steps.samplers import BINOMIAL, Sampler, inlined_binomials, is_a_search, sampler_of

_MOST_PASSES = 64  # of a loop with draws in it, since each is written out and compiled
_OBSTACLES = {
    "while": "draws inside a loop of unknown length, or by a sampler that jaxpop does not know",
    "cond": "draws inside lax.cond or lax.switch. Draw first, and choose with jnp.where",
    "scan": f"draws inside a loop of over {_MOST_PASSES} passes. Give it a shorter dt instead",
}


class UnreadableError(JaxpopError):
    """Some part of a step is neither a known draw nor plain arithmetic."""


@dataclasses.dataclass(frozen=True)
class _Keys:
    paths: np.ndarray  # of text


@dataclasses.dataclass(frozen=True)
class _Spoilt:
    reason: str


def _spoilt(what: str, equation: core.JaxprEqn) -> _Spoilt:
    line = written_at(equation)
    return _Spoilt(f"at {line} it {what}" if line else f"it {what}")


def _n_vmaps(equation: core.JaxprEqn) -> int:
    return str(equation.source_info.name_stack).count("vmap(")


def _children(parents: np.ndarray, numbers: Any) -> np.ndarray:
    """Name children by number alone, since JAX's `split` and `fold_in` give the same ones."""
    return np.asarray(np.frompyfunc("{}/{}".format, 2, 1)(parents, numbers), object)


class _Flattener:
    def __init__(self) -> None:
        self.used: set[str] = set()
        #: How each traced value came about, so that a loop's counter can be worked out if needed.
        self.origins: dict[int, tuple[Any, core.JaxprEqn, list[Any], int]] = {}

    def run(self, traced: Any, inputs: Sequence[Any], n_vmaps: int = 0) -> list[Any]:
        jaxpr, values = getattr(traced, "jaxpr", traced), opening_values(traced, inputs)
        binomials = inlined_binomials(jaxpr.eqns)

        def rule(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
            if call := binomials.get(next(iter(equation.outvars), None)):  # type: ignore[arg-type]
                arguments = [value_of(atom, values) for atom in call.operands]
                if isinstance(arguments[0], _Keys):
                    return [self._draw(BINOMIAL, equation, arguments, n_vmaps)]
            results = self._results(equation, operands, n_vmaps)
            return [results] * len(equation.outvars) if isinstance(results, _Spoilt) else results

        follow(jaxpr.eqns, values, rule)
        return [value_of(atom, values) for atom in jaxpr.outvars]

    def _results(self, equation: core.JaxprEqn, operands: list[Any], n_vmaps: int) -> Any:
        name = equation.primitive.name
        has_keys = any(isinstance(each, _Keys) for each in operands)
        if has_keys and isinstance(operands[0], _Keys) and (sampler := sampler_of(equation)):
            return [self._draw(sampler, equation, operands, n_vmaps)]
        spoilt = next((each for each in operands if isinstance(each, _Spoilt)), None)
        if name in CALLS and (has_keys or not spoilt) and not is_a_search(equation):
            return self.run(called_by(equation), operands, n_vmaps + _n_vmaps(equation))
        if spoilt:
            return spoilt
        if has_keys:
            return self._with_keys(equation, operands, n_vmaps)
        results = applied(equation, operands)
        self.origins |= {id(v): (v, equation, operands, k) for k, v in enumerate(results)}
        return results

    def _number(self, value: Any) -> np.ndarray | None:
        """Return the value, if it is the same at every call of the step."""
        if not isinstance(value, jax.core.Tracer):
            return np.asarray(value)
        if id(value) not in self.origins:
            return None
        _, equation, operands, place = self.origins[id(value)]
        numbers = list(map(self._number, operands))
        if equation.primitive.name == "draw" or any(each is None for each in numbers):
            return None
        with jax.core.eval_context():
            return np.asarray(applied(equation, numbers)[place])

    def _with_keys(self, equation: core.JaxprEqn, operands: list[Any], n_vmaps: int) -> Any:
        name = equation.primitive.name
        if name == "random_split":
            shape, parents = equation.params["shape"], operands[0].paths
            numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
            return [_Keys(_children(parents.reshape(parents.shape + (1,) * len(shape)), numbers))]
        if name == "random_fold_in":
            number = self._number(operands[1])
            number = np.full(np.shape(operands[1]), "any") if number is None else number
            return [_Keys(_children(operands[0].paths, number))]
        if name == "scan" and equation.params["length"] <= _MOST_PASSES:
            return self._unrolled(equation, operands, n_vmaps + _n_vmaps(equation))
        moved = [each for k, each in enumerate(operands) if k not in index_places(equation)]
        if all(isinstance(each, _Keys) for each in moved):
            arrays = [getattr(each, "paths", each) for each in operands]
            if results := rearranged(equation, arrays, self._number):
                return list(map(_Keys, results))
        what = _OBSTACLES.get(name, "makes random numbers in a way that jaxpop does not know")
        return _spoilt(what, equation)

    def _unrolled(self, equation: core.JaxprEqn, operands: list[Any], n_vmaps: int) -> list[Any]:
        body = called_by(equation)

        def n_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(
                array_type(a).ndim > array_type(b).ndim for a, b in zip(outer, inner, strict=True)
            )

        n_carried = len(equation.outvars) - n_stacked(equation.outvars, body.jaxpr.outvars)
        n_plain = len(operands) - n_stacked(equation.invars, body.jaxpr.invars)
        fixed, carry = operands[: n_plain - n_carried], operands[n_plain - n_carried : n_plain]
        order, rows = range(equation.params["length"]), {}
        for k in reversed(order) if equation.params["reverse"] else order:
            items = [self._row(each, k) for each in operands[n_plain:]]
            results = self.run(body, [*fixed, *carry, *items], n_vmaps)
            carry, rows[k] = results[:n_carried], results[n_carried:]
        return [*carry, *map(_stacked, zip(*(rows[k] for k in order), strict=True))]

    def _row(self, table: Any, k: int) -> Any:
        if isinstance(table, _Keys):
            return _Keys(table.paths[k, ...])
        is_whole = jnp.issubdtype(table.dtype, jnp.integer)
        return (table if not is_whole or (known := self._number(table)) is None else known)[k]

    def _draw(
        self, sampler: Sampler, equation: core.JaxprEqn, operands: list[Any], n_vmaps: int
    ) -> Any:
        (keys, *arguments), result = operands, array_type(equation.outvars[0])
        for each in (each for each in arguments if isinstance(each, _Spoilt)):
            return each
        n_vmaps += _n_vmaps(equation)
        paths = keys.paths.ravel().tolist()
        batch = result.shape[: result.ndim - sampler.n_result_axes]
        is_shared = batch != () and n_vmaps > keys.paths.ndim
        if is_shared or len({*paths} - self.used) < len(paths):
            return _spoilt("gives two draws the same key. Split the key for each", equation)
        self.used |= {*paths}
        if keys.paths.ndim:
            # A trace does not say which axes `vmap` added, so there must be just one reading.
            n_axes = sampler.n_own_axes or (0,) * len(arguments)
            shapes = {np.shape(v)[: np.ndim(v) - n] for v, n in zip(arguments, n_axes, strict=True)}
            if not shapes <= {(), *[batch] * (batch == keys.paths.shape)}:
                return _spoilt("draws arrays under vmap. Draw them in one call", equation)
        return sampler.value(result.shape, *arguments).astype(result.dtype)


def _stacked(rows: Sequence[Any]) -> Any:
    for each in (each for each in rows if isinstance(each, _Spoilt)):
        return each
    if isinstance(rows[0], _Keys):
        return _Keys(np.stack([each.paths for each in rows]))
    return jnp.stack(rows)


def flattened(traced: core.ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Run a trace whose first input is a key, on the other inputs, with a mark for each draw."""
    results = _Flattener().run(traced, [_Keys(np.array("key", object)), *inputs])
    for each in (each for each in results if isinstance(each, _Spoilt)):
        raise UnreadableError(each.reason)
    return results
