"""The forward algorithm (Baum, Petrie, Soules and Weiss 1970) for a block of units.

    probability of the counts = sum over the states of  P(state | earlier counts) P(counts | state).

Where chance acts only on the start, the states are the start's draws, and the sum is taken in logs.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.fusion import compute_once, in_any_lane
from jaxpop.core.interpreting import hoisted_scan
from jaxpop.distributions.tabulated import tabulated_log_prob
from jaxpop.likelihoods.forward.layout import Layout
from jaxpop.likelihoods.forward.tables import (
    Axes,
    Sizes,
    Table,
    as_arrays,
    counting,
    product,
    tabulate,
)
from jaxpop.likelihoods.forward.transition import BELOW_ZERO, INVALID, Moved, Transition
from jaxpop.likelihoods.state_box import relative_errors
from jaxpop.likelihoods.timeline import Rows, is_still, step_times
from jaxpop.model.model import Model
from jaxpop.model.observation import score_counts
from jaxpop.model.process import Params
from jaxpop.model.series import has_counts
from jaxpop.steps.form import Form, form_of
from jaxpop.steps.program import CLOCK
from jaxpop.steps.terms import Element

#: A model that is invalid only in states less likely than this is one that no simulation would find
#: fault with. Those states are left out.
_NEGLIGIBLE_FAULTS = 1e-6


class Forward(NamedTuple):
    """The last axis of each array runs over the units."""

    total: jax.Array
    contributions: jax.Array  # by row
    #: Bounds on the error of the total: one for each axis of the layout, and one for below zero.
    bounds: jax.Array
    #: If asked for: draws of each element, as (rows, 2, draws, units). The first of the two is
    #: given the counts of earlier rows, and the second that row's too.
    states: dict[Element, jax.Array]


class _Known(NamedTuple):
    """What is known of the state at one row, before its counts."""

    mass: jax.Array  # (*sizes, units)
    lost: jax.Array  # since the last count, by cause
    carried: dict[Element, jax.Array]


@dataclasses.dataclass(frozen=True)
class ForwardPass:
    model: Model
    layout: Layout
    sizes: Sizes
    p: Params  # with the first counts, and with each start as the `CLOCK`
    rows: Rows  # each (rows, units)
    #: Whether a step's matrix of transitions is worked out, which pays if it is used many times.
    by_matrix: bool
    recomputes: bool
    uniforms: jax.Array | None  # (draws, units), by which to draw the states of every row

    @property
    def form(self) -> Form:
        return form_of(self.model)

    @property
    def n_units(self) -> int:
        return self.rows.seen_at.shape[1]

    @property
    def causes(self) -> Axes:
        return *self.layout.axes, BELOW_ZERO, INVALID

    @property
    def start(self) -> Transition:
        return Transition(self.form, self.form.start, self.sizes, self.p, {})

    def step(self, row: Any, known: Mapping[Element, Table]) -> Transition:
        p = {**self.p, CLOCK: step_times(self.model, self.p[CLOCK], row)}
        return Transition(self.form, self.form.step, self.sizes, p, known)

    def _scores(self, values: Mapping[Element, Table], row: Rows) -> Table:
        """Return the log probability of a row's counts, at each value of what they read."""

        def score(values: dict, p: Params, t: jax.Array, counts: dict) -> jax.Array:
            laws = self.model.laws(as_arrays(values, self.form.shapes), p, t)
            return score_counts(laws, counts, tabulated_log_prob)

        read = frozenset().union(*self.form.observed.values())
        own = {element: table for element, table in values.items() if element.source in read}
        return Table(*tabulate(score, own, self.p, row.seen_at, row.counts))

    def _ceiling(self, scores: Table, falls_away: bool) -> jax.Array:
        """Return the highest log probability that a state outside the box may give the counts.

        The scores are taken to have one peak. If that is inside the box it bounds them, and so does
        their height at the edge for a population that `falls_away` from it, and cannot come back.
        """
        values, inner = jax.lax.stop_gradient(scores.values), tuple(range(len(scores.axes)))
        top, edge = values.max(axis=inner), jnp.full(self.n_units, -jnp.inf)
        for k, axis in enumerate(scores.axes):
            if axis in self.layout.open_axes:
                edge = jnp.maximum(edge, jnp.take(values, -1, k).max(axis=inner[:-1]))
        is_bounded = len(set(self.layout.open_axes) - set(scores.axes)) == 0 and falls_away
        return jnp.where(
            edge < top, jnp.where(is_bounded & (edge > -jnp.inf), edge, top), jnp.maximum(top, 0)
        )

    def _drawn(self, masses: jax.Array, x: Mapping[Element, Table], axes: Axes) -> dict:
        """Draw the elements under each of two tables of masses along these axes, by inversion."""
        if self.uniforms is None:
            return {}
        sums = jnp.cumsum(masses.reshape(2, 1, -1, self.n_units), axis=2)
        picks = jnp.sum(sums <= self.uniforms[:, None] * sums[:, :, -1:], axis=2)

        def picked(table: Table) -> jax.Array:
            values = jnp.broadcast_to(table.along(axes), masses.shape[1:]).astype(float)
            return values.reshape(-1, self.n_units)[picks, jnp.arange(self.n_units)]

        return {k: jnp.where(sums[:, :, -1] > 0, picked(v), jnp.nan) for k, v in x.items()}

    def run(self) -> Forward:
        return self._closed() if self.layout.is_closed else self._open()

    # With no chance after the start

    def _closed(self) -> Forward:
        axes, start = self.layout.states, self.start
        inner = tuple(range(len(axes)))
        log_mass, lost = jnp.zeros(()), dict.fromkeys(self.causes, jnp.zeros(self.n_units))
        for axis in axes:
            law = start.law(axis)
            for cause, table in (axis, law.beyond), (INVALID, law.is_invalid):
                # An axis that is still to come has a length of 1 here.
                lost[cause] += jnp.sum(jnp.exp(log_mass) * table.along(axes), axis=inner)
            log_mass += law.log_masses.along(axes)
        by_row, x = self._closed_scores({each: start.result(each) for each in self.layout.carried})
        by_row = compute_once(by_row)
        is_invalid = jnp.isnan(by_row)
        lost[INVALID] += jax.lax.cond(
            in_any_lane(is_invalid),
            lambda: jnp.sum(jnp.exp(log_mass) * is_invalid.any(axis=0), axis=inner),
            lambda: jnp.zeros(self.n_units),
        )
        by_row = jnp.where(is_invalid, -jnp.inf, by_row)
        is_faulty, scores = lost[INVALID] > _NEGLIGIBLE_FAULTS, by_row.sum(axis=0)
        total = jnp.where(is_faulty, jnp.nan, _log_sum(log_mass + scores, inner))
        so_far = jax.vmap(lambda own: _log_sum(log_mass + own, inner))(jnp.cumsum(by_row, axis=0))
        before = jnp.concatenate([jnp.zeros((1, self.n_units)), so_far[:-1]])
        contributions = jnp.where(before == -jnp.inf, 0, so_far - before)
        fallen = jnp.stack([lost[cause] for cause in self.causes[:-1]])
        errors = relative_errors(fallen, self._ceiling(Table(axes, scores), True), total)

        def drawn(item: tuple) -> dict:
            logs = log_mass + jnp.stack(item[:2])
            masses = jax.vmap(lambda own: jnp.exp(own - _log_sum(own, inner)))(logs)
            return self._drawn(masses, {k: Table(axes, v) for k, v in item[2].items()}, axes)

        states: dict = {}
        if self.uniforms is not None:
            after = jnp.cumsum(by_row, axis=0)
            earlier = jnp.concatenate([jnp.zeros_like(after[:1]), after[:-1]])
            states = jax.lax.map(drawn, (earlier, after, x))
        contributions = jnp.where(is_faulty, jnp.nan, contributions)
        return Forward(total, contributions, jnp.log1p(errors), states)

    def _closed_scores(self, x: dict[Element, Table]) -> tuple[jax.Array, dict]:
        """Return the scores and the state of each row, along the axes of the start's draws."""
        axes = self.layout.states
        if is_still(self.model):
            values = {k: table.along(axes) for k, table in x.items()}
            return jax.vmap(lambda row: (self._scores(x, row).along(axes), values))(self.rows)
        shape = *(self.sizes[axis] for axis in axes), self.n_units

        def onward(values: dict[Element, jax.Array], item: tuple) -> tuple:
            number, row = item
            scores = self._scores({k: Table(axes, v) for k, v in values.items()}, row).along(axes)
            x = {k: Table(axes, _zeroed(k, v, row)) for k, v in values.items()}
            moved = {k: self.step(number, x).result(k).along(axes) for k in x}
            after = {k: jnp.where(row.goes_on, moved[k], v) for k, v in values.items()}
            return after, (scores, values)

        opening = {k: jnp.broadcast_to(table.along(axes), shape) for k, table in x.items()}
        return jax.lax.scan(onward, opening, (jnp.arange(len(self.rows.seen_at)), self.rows))[1]

    # With chance in each step

    def _open(self) -> Forward:
        layout, start = self.layout, self.start
        axes = tuple(each for each in layout.boxed if each not in layout.late)
        moved = start.moved(Table((), jnp.ones(1)), (), axes) if axes else None
        carried = {each: start.result(each) for each in layout.carried + layout.late}
        known = self._known(moved, axes, carried)
        items = jnp.arange(len(self.rows.seen_at)), self.rows
        results = []
        if layout.late:
            first, items = (jax.tree.map(lambda v, k=k: v[k], items) for k in (0, slice(1, None)))
            known, result = self._through_a_row(known, first, axes)
            results.append(jax.tree.map(lambda each: each[None], result))
        results.append(
            hoisted_scan(
                lambda known, item: self._through_a_row(known, item, layout.boxed),
                known,
                items,
                self.recomputes,
            )[1]
        )
        contributions, bounds, states = jax.tree.map(lambda *k: jnp.concatenate(k), *results)
        return Forward(contributions.sum(axis=0), contributions, bounds.sum(axis=0), states)

    def _known(self, moved: Moved | None, axes: Axes, carried: Mapping[Element, Table]) -> _Known:
        def by_unit(values: jax.Array) -> jax.Array:
            return jnp.broadcast_to(values, (*values.shape[:-1], self.n_units))

        moved = moved or Moved(Table((), jnp.ones((1, 1))), {})
        mass = by_unit(moved.table.values).reshape(*(self.sizes[k] for k in axes), -1)
        lost = [moved.lost[k].values if k in moved.lost else jnp.zeros(1) for k in self.causes]
        values = {element: by_unit(table.values) for element, table in carried.items()}
        return _Known(mass, jnp.stack(list(map(by_unit, lost))), values)

    def _through_a_row(self, known: _Known, item: tuple, axes: Axes) -> tuple[_Known, tuple]:
        number, row = item
        known, result = self._conditioned(known, row, axes)
        mass = known.mass
        for k, axis in enumerate(axes):
            if axis.source in row.zeroed:
                at_zero = counting(axis, self.sizes[axis]).along(axes) == 0
                mass = jnp.where(
                    row.zeroed[axis.source], at_zero * mass.sum(k, keepdims=True), mass
                )
        step = self.step(
            number, {k: Table((), _zeroed(k, v, row)) for k, v in known.carried.items()}
        )
        moved = self._stepped(step, Table(axes, mass))
        carried = {
            each: Table((), jnp.where(row.goes_on, step.result(each).values, known.carried[each]))
            for each in self.layout.carried
        }
        after = self._known(moved, self.layout.boxed, carried)
        return after._replace(lost=after.lost + known.lost), result

    def _stepped(self, step: Transition, table: Table) -> Moved:
        boxed = self.layout.boxed
        if not self.by_matrix or table.axes != boxed:
            return step.moved(table, table.axes, boxed)
        matrix, lost = step.moved(None, boxed, boxed)
        old, new = Element("old", -1), Element("new", -1)
        n_states = math.prod(self.sizes[axis] for axis in boxed)
        mass = Table((old,), table.values.reshape(n_states, -1))

        def applied(values: jax.Array) -> jax.Array:
            shape = len(values), *table.values.shape[:-1], values.shape[-1]
            flat = jnp.broadcast_to(values, shape).reshape(len(values), n_states, -1)
            return product(mass, Table((new, old), flat), [new]).values

        fallen = {cause: Table((), applied(part.values[None])[0]) for cause, part in lost.items()}
        return Moved(Table((), applied(matrix.values)), fallen)

    def _conditioned(self, known: _Known, row: Rows, axes: Axes) -> tuple[_Known, tuple]:
        """Take in one row's counts, and return their log probability and its error's bounds."""
        values = {axis: counting(axis, self.sizes[axis]) for axis in axes}
        values |= {k: Table((), v) for k, v in known.carried.items()}
        scores = self._scores(values, row)
        is_invalid, inner = jnp.isnan(scores.values), tuple(range(len(axes)))
        faults = known.lost[-1] + jnp.sum(
            known.mass * Table(scores.axes, is_invalid).along(axes), inner
        )
        scores = Table(scores.axes, jnp.where(is_invalid, -jnp.inf, scores.values))
        top = jax.lax.stop_gradient(scores.values.max(axis=range(len(scores.axes))))
        top = jnp.where(top > -jnp.inf, top, 0)
        weighted = known.mass * Table(scores.axes, jnp.exp(scores.values - top)).along(axes)
        total, counted = weighted.sum(axis=inner), has_counts(row.counts)
        is_possible = total > 0
        total = jnp.where(is_possible, total, 1)
        contribution = jnp.where(is_possible, top + jnp.log(total), -jnp.inf)
        errors = relative_errors(known.lost[:-1], self._ceiling(scores, False), contribution)
        contribution = jnp.where(faults > _NEGLIGIBLE_FAULTS, jnp.nan, contribution)
        # After an impossible count the pass goes on without it, so that later ones are reported.
        mass = jnp.where(counted & is_possible, weighted / total, known.mass)
        result = jnp.where(counted, contribution, 0), jnp.where(counted, jnp.log1p(errors), 0)
        states = self._drawn(jnp.stack([known.mass, mass]), values, axes)
        return _Known(mass, jnp.where(counted, 0, known.lost), known.carried), (*result, states)


def _zeroed(element: Element, values: jax.Array, row: Rows) -> jax.Array:
    is_reset = element.source in row.zeroed
    return jnp.where(row.zeroed[element.source], 0, values) if is_reset else values


def _log_sum(logs: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    top = jax.lax.stop_gradient(logs.max(axis=axes))
    is_possible = top > -jnp.inf
    total = jnp.exp(logs - jnp.where(is_possible, top, 0)).sum(axis=axes)
    return top + jnp.log(jnp.where(is_possible, total, 1))
