"""Carrying the probability of each state through one pass of a program: a start, or a step."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import split_element
from jaxpop.core.fusion import compute_once
from jaxpop.distributions.tabulated import tabulated_log_prob
from jaxpop.likelihoods.forward.elimination import Add, order_of_work
from jaxpop.likelihoods.forward.tables import (
    Axes,
    Sizes,
    Table,
    as_arrays,
    counting,
    joined,
    product,
    tabulate,
)
from jaxpop.likelihoods.state_box import StateBox
from jaxpop.model.covariate import Varying
from jaxpop.model.process import Params
from jaxpop.steps.form import Form, start_inputs, step_inputs
from jaxpop.steps.program import CLOCK, Inputs, Program
from jaxpop.steps.terms import Dependence, Element, dependence_of

#: Besides the axes, probability is lost in these two ways.
BELOW_ZERO, INVALID = Element("below zero", -1), Element("invalid", -1)
#: A smaller tail cannot be told from the rounding of the sum of all the other probabilities.
_LEAST_REMAINDER = 1e-9
_BEYOND = 2  # places past the end of an axis, from which to extend such a tail geometrically


def values_read(p: Params, names: Collection[str]) -> dict[str, Any]:
    """Return these parameters alone, so that no other makes a table differ by unit or by time."""
    own = {name: value for name, value in p.items() if split_element(name)[0] in names}
    is_timed = any(isinstance(value, Varying) for value in own.values())
    return {CLOCK: p[CLOCK] if is_timed else 0.0} | own


class Law(NamedTuple):
    """One element of a draw, at each value of what it reads."""

    log_masses: Table  # whose first axis is its own
    beyond: Table  # the probability that it is too large for that axis
    is_invalid: Table


class Moved(NamedTuple):
    table: Table
    lost: dict[Element, Table]  # each over the axes that were kept


def gathered(
    table: Table, places: Mapping[Element, Table], sizes: Sizes, kept: Axes
) -> tuple[jax.Array, dict[Element, Table]]:
    """Add each probability to the state at its `places`, giving (states, *kept, units)."""
    read = joined(*(each.axes for each in places.values()))
    outer, window = [k for k in kept if k in read], [k for k in kept if k not in read]
    inner = [k for k in read if k not in kept]
    box = StateBox(tuple(map(str, places)), tuple(sizes[axis] for axis in places))

    def flat(table: Table, *groups: list[Element]) -> jax.Array:
        values = table.along(joined(*groups))
        values = jnp.broadcast_to(values, (*(sizes[k] for k in joined(*groups)), values.shape[-1]))
        return values.reshape(*(math.prod(sizes[k] for k in group) for group in groups), -1)

    def gather(mass: jax.Array, at: jax.Array) -> tuple:
        is_invalid, is_negative = jnp.any(at % 1 != 0, axis=0), jnp.any(at < 0, axis=0)
        faults = jnp.stack([is_negative & ~is_invalid, is_invalid]).astype(float)
        spread = (is_negative | is_invalid).reshape(-1, *(1,) * (mass.ndim - 1))
        inside, lost = box.gather(jnp.where(spread, 0, mass), at)
        return inside, jnp.concatenate([lost, jnp.tensordot(faults, mass, 1)])

    mass = flat(table.summed_to([*read, *kept]), outer, inner, window)
    at = jnp.stack(jnp.broadcast_arrays(*(flat(each, outer, inner) for each in places.values())))
    at = jax.lax.stop_gradient(at)
    if at.shape[-1] == 1:
        results = jax.vmap(gather, (0, 1), 1)(mass, at[..., 0])
    else:
        mass = jnp.broadcast_to(mass, (*mass.shape[:-1], at.shape[-1]))
        results = jax.vmap(jax.vmap(gather, -1, -1), (0, 1), 1)(mass, at)

    def in_order(values: jax.Array) -> jax.Array:
        axes = (INVALID, *outer, *window)  # the first only holds a place
        values = values.reshape(len(values), *(sizes[k] for k in axes[1:]), -1)
        return Table(axes, values).along((INVALID, *kept))

    inside, lost = map(in_order, results)
    causes = *places, BELOW_ZERO, INVALID
    return inside, {cause: Table(kept, row) for cause, row in zip(causes, lost, strict=True)}


@dataclasses.dataclass(frozen=True)
class Transition:
    """A program for a block of units, at one time and one set of parameters."""

    form: Form
    program: Program
    sizes: Sizes
    p: Params  # with the `CLOCK`, and any first counts
    known: Mapping[Element, Table]  # the elements of the state that have no axis of their own

    @property
    def dependence(self) -> Dependence:
        return dependence_of(self.program)

    def _tabulated(
        self,
        function: Callable[[Inputs, dict, dict], Any],
        values: Mapping[Element, Table],
        names: Collection[str],
    ) -> tuple[Axes, Any]:
        def one(values: dict[Element, jax.Array], p: Params) -> Any:
            inputs = start_inputs(p, p[CLOCK], {})
            if self.program is self.form.step:
                inputs = step_inputs(as_arrays(values, self.form.shapes), p, p[CLOCK])
            # Values that these elements do not read may still be read by others of their arrays.
            blanks = {k: jnp.ones(v.aval.shape) for k, v in self.program.inputs.values.items()}
            drawn = as_arrays(values, {each.name: each.shape for each in self.program.draws})
            return function(inputs._replace(values=blanks | dict(inputs.values)), drawn, values)

        return tabulate(one, values, values_read(self.p, names))

    def _values(self, elements: Iterable[Element]) -> dict[Element, Table]:
        return {k: self.known.get(k) or counting(k, self.sizes[k]) for k in elements}

    def law(self, element: Element) -> Law:
        term, top = self.dependence.draws[element][::2]
        draw = next(each for each in self.program.draws if each.name == element.source)
        size = self.sizes[element]
        may_overflow = top.value is None or top.value >= size

        def log_mass(inputs: Inputs, drawn: dict, values: dict) -> jax.Array:
            law = self.program.law_given(draw, inputs, drawn)
            masses = tabulated_log_prob(law, values[element])
            return masses[np.unravel_index(element.place, draw.shape)]

        own = {element: counting(element, size + _BEYOND * may_overflow)}
        axes, logs = self._tabulated(log_mass, own | self._values(term.slopes), term.names)
        is_invalid = jnp.isnan(logs[0])
        logs = jnp.where(is_invalid[None] | jnp.isnan(logs), -jnp.inf, logs)
        beyond = jnp.zeros(is_invalid.shape)
        if may_overflow:
            inside, outside = jnp.split(jax.lax.stop_gradient(logs), [size])
            remainder, (first, second) = 1 - jnp.exp(inside).sum(axis=0), jnp.exp(outside)
            tail = jnp.where(second < first, first / (1 - second / first), first * np.inf)
            tail = jnp.where(first > 0, jnp.minimum(tail, _LEAST_REMAINDER), 0)
            beyond = jnp.where(
                is_invalid, 0, jnp.where(remainder > _LEAST_REMAINDER, remainder, tail)
            )
        rest = axes[1:]
        return Law(Table(axes, logs[:size]), Table(rest, beyond), Table(rest, is_invalid * 1.0))

    def result(self, element: Element, zeros: Collection[Element] = ()) -> Table:
        """Return the value that it gives an element of the state."""
        term = self.dependence.states[element]

        def value(inputs: Inputs, drawn: dict, _: dict) -> jax.Array:
            return self.program.states_given(inputs, drawn)[element.source].ravel()[element.place]

        values = self._values(each for each in term.slopes if each not in zeros)
        values |= {each: Table((), jnp.zeros(1)) for each in term.slopes if each in zeros}
        return Table(*self._tabulated(value, values, term.names))

    def moved(self, table: Table | None, boxed: Axes, results: Axes) -> Moved:
        """Return the probability of each state that it leads to, from those in the table.

        With no table, the `boxed` axes are kept behind one for all the new states, and the result
        is the matrix of transitions. Its axes then name only those.
        """
        kept = boxed if table is None else ()
        operations = order_of_work(self.dependence, results, self.sizes, boxed, table is None)
        table = table or Table((), jnp.ones(1))
        lost: list[tuple[Element, Table]] = []
        zeros = []
        for operation in operations:
            if isinstance(operation, Add):
                law = self.law(operation.element)
                lost.append((operation.element, product(table, law.beyond, kept)))
                lost.append((INVALID, product(table, law.is_invalid, kept)))
                masses = Table(law.log_masses.axes, compute_once(jnp.exp(law.log_masses.values)))
                table = product(
                    table.summed_to([*operation.axes, *masses.axes]), masses, operation.axes
                )
                continue
            pair, rest = operation[:2], tuple(k for k in operation.axes if k != operation.into)
            total = sum(counting(axis, self.sizes[axis]).along(pair) for axis in pair)
            values, fallen = gathered(table, {operation.into: Table(pair, total)}, self.sizes, rest)
            table = Table((operation.into, *rest), values)
            lost.append((operation.into, fallen[operation.into].summed_to(kept)))
            zeros.append(operation.other)
        places = {each: self.result(each, zeros) for each in results}
        values, fallen = gathered(table, places, self.sizes, kept)
        for cause, part in lost:
            so_far = fallen[cause].values if cause in fallen else 0
            fallen[cause] = Table(kept, so_far + part.along(kept))
        return Moved(Table(kept, values), fallen)
