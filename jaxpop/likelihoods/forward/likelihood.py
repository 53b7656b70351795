"""The exact likelihood of a model in steps whose draws are whole numbers, with few states."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import CPU_LANES, NARROW_LANES
from jaxpop.core.elements import split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.core.interpreting import hoisted_scan
from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.forward import kernel
from jaxpop.likelihoods.forward.layout import Layout, layout_for, words_for
from jaxpop.likelihoods.forward.prices import Load, Price, price_of
from jaxpop.likelihoods.forward.tables import Sizes
from jaxpop.likelihoods.interface import Details, Point, TooLargeError, Trial
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.likelihoods.state_box import GROWTH, OnABox, StateBox, are_too_large
from jaxpop.likelihoods.timeline import Timeline, timeline_of
from jaxpop.model import cost
from jaxpop.model.covariate import Varying
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, split_params
from jaxpop.model.series import series_of
from jaxpop.random.streams import Stream
from jaxpop.steps.form import first_count_of, form_of, has_form
from jaxpop.steps.program import CLOCK

_MOST_ENTRIES = 10**7  # of one table, which then takes 80 MB
_BLOCK = 2**18  # entries of a table for all the units of a block, which then fits a large cache
_MOST_STORED = 2**22  # entries that a gradient keeps for each table, before it works them out again
_ENTRIES_FOR_A_LANE = 16
#: So many points of a closed model run together, if their tables fit a block. They share the work
#: that reads no parameter, such as binomial coefficients, which is a third of it.
_POINTS_TOGETHER = CPU_LANES // NARROW_LANES
_CLOSED_BATCH = 64  # points, of which those not wanted are skipped, and which outlast a call's cost
_PLAINLY_TOO_SMALL = 1.0  # an error in log units, at which an axis grows twice over
#: A filter of this many particles is about the least that would serve in its place.
_PARTICLES = 128
_TRIFLING_WORK = 5e4  # at which a whole search takes less time than compiling an approximation
_MOST_BLIND_GROWTH = 8  # of an axis, in the hope of finding any possible point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forward(OnABox):
    """The likelihood by the forward algorithm."""

    timeline: Timeline
    layout: Layout = static()
    lengths: tuple[int, ...] = static()  # of the layout's axes
    starts_together: bool = static()

    name = "forward"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        if not has_form(model):
            return False
        form = form_of(model)
        return any(each.is_discrete for each in (*form.start.draws, *form.step.draws))

    @classmethod
    def require(cls, model: Model) -> None:
        form_of(model)

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        series = series_of(model, data)
        layout, lengths = layout_for(model, series)
        together = bool(np.all(series.start == series.start[0]))
        built = cls(model, series, timeline_of(model, series), layout, lengths, together)
        return built.as_recorded({"box_sizes": lengths})

    @property
    def kind(self) -> LikelihoodKind:
        return LikelihoodKind(self.name, "exact", self.variables_of("normal", "lognormal"), True)

    @property
    def title(self) -> str:
        return "the forward algorithm"

    # What it costs

    @property
    def sizes(self) -> Sizes:
        return dict(zip(self.layout.axes, self.lengths, strict=True))

    @property
    def n_states(self) -> int:
        return math.prod(self.sizes[axis] for axis in self.layout.states)

    def _values(self, p: Params) -> dict[str, Any]:
        """Return all that the start and the step read by name."""
        series = self.series
        start = series.start[0] if self.starts_together else series.start
        first = {first_count_of(state): counts for state, counts in series.first.items()}
        return {**p, **series.known, **first, CLOCK: start}

    def _price(self, p: Params) -> Price:
        values = self._values(p)
        timed = {name for name, value in values.items() if isinstance(value, Varying)}
        by_unit = {*split_params(values)[1], *(() if self.starts_together else timed)}
        names = ({split_element(name)[0] for name in k} for k in (by_unit, {CLOCK, *timed}))
        load = Load(self.n_units, self.timeline.n_rows, len(self.series.counts), *names)
        return price_of(form_of(self.model), self.layout, self.sizes, load, _MOST_ENTRIES)

    def work(self, varying: Params, events: float | None = None) -> float:
        return self._price(varying).work

    @functools.cached_property
    def is_costly(self) -> bool:  # type: ignore[override]
        n_draws = self.n_units * self.timeline.n_rows * len(self.layout.axes)
        return self.work({}) > max(_PARTICLES * cost.DRAW * n_draws, _TRIFLING_WORK)

    @property
    def _entries(self) -> int:
        price = self._price({})
        return max(price.largest, self.n_units * price.largest_own)

    @property
    def _shares_work(self) -> bool:
        return self.layout.is_closed and _POINTS_TOGETHER * self._entries <= _BLOCK

    @property
    def lanes(self) -> int:
        lanes = self._entries // _ENTRIES_FOR_A_LANE + 1
        return min(lanes, NARROW_LANES - 1) if self._shares_work else lanes

    @property
    def least_batch(self) -> int:
        return _CLOSED_BATCH if self._shares_work else super().least_batch

    # Kernels

    def _forward(self, p: Params, uniforms: jax.Array | None = None) -> kernel.Forward:
        """Run the units in blocks, so that time and memory grow no faster than their number."""
        price, (shared, own) = self._price(p), split_params(self._values(p))
        n_blocks = min(-(-self.n_units * price.largest_own // _BLOCK), self.n_units)
        size = -(-self.n_units // n_blocks)
        stored = self.timeline.n_rows * max(price.largest, size * price.largest_own)

        def block(_: None, units: tuple) -> tuple[None, kernel.Forward]:
            rows, uniforms = jax.tree.map(jnp.transpose, units[1:])
            choices = price.by_matrix, stored > _MOST_STORED
            own = self.model, self.layout, self.sizes, shared | units[0], rows
            return None, kernel.ForwardPass(*own, *choices, uniforms).run()

        def in_blocks(table: jax.Array) -> jax.Array:
            padding = jnp.repeat(table[-1:], n_blocks * size - len(table), axis=0)
            return jnp.concatenate([table, padding]).reshape(n_blocks, size, *table.shape[1:])

        def together(table: jax.Array) -> jax.Array:
            return jnp.moveaxis(table, 0, -2).reshape(*table.shape[1:-1], -1)[..., : self.n_units]

        units = own, self.timeline.rows, uniforms
        if n_blocks == 1:
            return block(None, units)[1]
        blocks = hoisted_scan(block, None, jax.tree.map(in_blocks, units), recomputes=True)[1]
        return jax.tree.map(together, blocks)

    def details(self, stream: Stream | None, point: Point) -> Details:
        return Details(self.timeline.by_time(self._forward(point.params).contributions.T))

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        return self._forward(point.params).total

    def trial(
        self, stream: Stream, point: Point, draws_path: bool, floor: Any, guess: Any
    ) -> Trial:
        run = self._forward(point.params)
        return Trial(run.total, jnp.sum(run.total), truncation=run.bounds.sum(axis=1))

    @property
    def follows_every_state(self) -> bool:
        form = form_of(self.model)
        return {*self.layout.boxed, *self.layout.carried} >= set(form.elements(form.shapes))

    def filtered(self, p: Params, uniforms: jax.Array) -> State:
        """Draw each state by `uniforms` of (units, draws), as (2, draws, units, times, ...).

        The first of the two is given the unit's earlier counts, and the second that time's too. A
        time with no count has the state of the last row.
        """
        drawn = self._forward(p, uniforms).states
        rows = jnp.minimum(self.timeline.places, self.timeline.n_rows - 1)

        def by_time(by_row: jax.Array) -> jax.Array:
            return jnp.take_along_axis(jnp.moveaxis(by_row, 0, -1), rows[None, None], axis=-1)

        form, states = form_of(self.model), {}
        for name, shape in form.shapes.items():
            elements = jnp.stack([by_time(drawn[k]) for k in form.elements([name])], axis=-1)
            states[name] = elements.reshape(*elements.shape[:-1], *shape)
        return states

    # Its box

    @property
    def may_outgrow(self) -> bool:
        return bool(self.layout.open_axes) or not self.layout.is_closed

    def widened(self, error_bounds: np.ndarray) -> Self:
        """Return it with more room wherever too much was lost."""
        *too_small, turns_negative = are_too_large(error_bounds)
        if turns_negative and not any(too_small):
            raise TooLargeError(
                "The forward algorithm counts from zero, but a state of this model can turn "
                "negative. Use jp.fit, which then takes another route."
            )
        layout, sizes = self.layout, dict(self.sizes)
        for axis, bound in zip(layout.axes, error_bounds * [*too_small, 0], strict=False):
            growth = GROWTH ** (1 + (bound > _PLAINLY_TOO_SMALL))
            for each in next((k for k in layout.groups if axis in k), [axis]) if bound else ():
                wanted = max(math.ceil(growth * self.sizes[each]), layout.usual_size)
                sizes[each] = max(sizes[each], wanted)
        return self.as_recorded({"box_sizes": list(sizes.values())})

    def strengthened(self) -> Self | None:
        is_open = np.array([axis in self.layout.open_axes for axis in self.layout.axes])
        largest = np.max(self.lengths, where=is_open, initial=0)
        if not 0 < largest < _MOST_BLIND_GROWTH * self.layout.usual_size:
            return None
        try:
            return self.widened(np.append(np.where(is_open, 2 * _PLAINLY_TOO_SMALL, 0), 0))
        except JaxpopError:
            return None

    def is_finer_than(self, other: Self) -> bool:
        return sum(self.lengths) > sum(other.lengths)

    def record(self) -> dict[str, Any]:
        return {"box_sizes": list(self.lengths)}

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        lengths = tuple(map(int, record.get("box_sizes", self.lengths)))
        resized = dataclasses.replace(self, lengths=lengths)
        names = tuple(words_for(form_of(self.model), axis) for axis in self.layout.states)
        StateBox(names, ()).with_sizes([resized.sizes[axis] for axis in self.layout.states])
        if (largest := resized._price({}).largest) > _MOST_ENTRIES:
            raise TooLargeError(
                f"The forward algorithm would need a table of {largest:,} probabilities, and takes "
                f"at most {_MOST_ENTRIES:,}. Use jp.fit, which needs no such limit."
            )
        return resized
