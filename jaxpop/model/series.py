"""Counts as the kernels see them, checked against a model."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.calls import FLOAT32_WHOLE, require_float64
from jaxpop.core.devices import float_type
from jaxpop.core.elements import element_name, element_names, shapes_implied
from jaxpop.core.errors import JaxpopError, listing, suggestion
from jaxpop.data.counts import Counts
from jaxpop.data.slots import series_of_variables, slot_of
from jaxpop.data.time_units import CALENDAR_YEARS
from jaxpop.model import cost, resets
from jaxpop.model.clock import Clock, checked_times, clock_for
from jaxpop.model.known import Visits, known_values
from jaxpop.model.model import Model, UnstatedStart
from jaxpop.model.timetables import Timetable


class Span(NamedTuple):
    """The time from one count to the next, and when each reset state is zeroed in it."""

    start: jax.Array
    end: jax.Array
    zero_at: dict[str, jax.Array]


class Series(NamedTuple):
    """The first axis runs over units, and is absent inside a one-unit kernel."""

    start: Any
    times: Any
    counts: dict[str, Any]  # NaN where there is nothing to score
    first: dict[str, Any]  # by state, for those that start from a count
    zero_at: dict[str, Any]  # when each reset state is last zeroed before each time, or -inf
    known: dict[str, Any] = {}  # the model's covariates, which kernels add to the parameters
    rows: Any = None  # the same counts step by step, for a filter that looks ahead

    def intervals(self) -> Span:
        """Return the time before each count, as (times, units)."""
        clock = jnp.concatenate([self.start[None], self.times.T])
        return Span(clock[:-1], clock[1:], {name: when.T for name, when in self.zero_at.items()})


def require_counts(model: Model, data: Counts) -> None:
    """Refuse data that the model could not have given, whatever its parameters."""
    if not isinstance(data, Counts):
        raise JaxpopError(
            f"data must be jp.Counts, not {type(data).__name__}. Use jp.Counts({{'count': y}}, "
            "times=t) or jp.read_counts(file_or_frame, time=..., count=...)."
        )
    model.refresh()
    if not model.observed:
        raise JaxpopError("The model has no observe function, so it cannot score counts. Add one.")
    for name, table in data.values.items():
        if slot_of(name, model.observed).variable not in model.observed:
            raise JaxpopError(
                f"The data hold {name!r}, which the model does not observe. "
                f"{suggestion(name, model.observed)} To rename a file's column, pass "
                f"count={{{model.observed[0]!r}: {name!r}}}."
            )
        state = model.traits.exactly_observed.get(name)
        is_bound = slot_of(name, model.observed).bound
        whole = (model.family(name) == "count" and not is_bound) or (
            getattr(model.process, "whole", False)
            and state in getattr(model.process, "consumed", ())
        )
        for unit, index in np.argwhere(whole & ((table < 0) | (table % 1 > 0)))[:1]:
            raise JaxpopError(
                f"{data.place(name, unit, index)} is not a whole number, 0 or more, as this "
                "model's counts must be. Correct it, or observe with a Normal or log-normal error "
                "(--error on the command line)."
            )
    for variable in model.observed:
        _require_layout(model, data, variable)


def _require_layout(model: Model, data: Counts, variable: str) -> None:
    """Refuse series that are not the variable's elements, or repeats of them."""
    traits, shape = model.traits, model.traits.observed_shapes[variable]
    slots = [slot_of(name, model.observed) for name in data.values]
    slots = [slot for slot in slots if slot.variable == variable]
    is_one_plain_series = not shape and [(slot.place, slot.bound) for slot in slots] == [((), "")]
    if not slots or is_one_plain_series:
        return
    held = shapes_implied(element_name("held", slot.place) for slot in slots).get("held", ())
    indices = {slot.place for slot in slots if not slot.bound}
    if shape not in (held, held[1:]) or indices != set(np.ndindex(held)):
        raise JaxpopError(
            f"observe gives {variable!r} the shape {shape}, but at each visit the data hold "
            f"{f'the shape {held}' if held else 'one number'}. Give it a column for each element, "
            f"as in count={{{variable!r}: [first, second, ...]}}, or correct the model."
        )
    if held != shape and traits.families[variable] == "exact":
        raise JaxpopError(
            f"{variable!r} is seen without error, so repeat counts of it could only agree. Give it "
            "a distribution in observe (--error), or keep one count of each visit."
        )
    if variable in traits.joint_axes and any(slot.bound for slot in slots):
        raise JaxpopError(
            f"The elements of {variable!r} are observed jointly, so a bound on one of them cannot "
            "be scored. Leave out the whole of that visit's sample, or give each its own law."
        )
    if variable in traits.all_or_none:
        parts = np.reshape(
            element_names(variable, held), (-1, math.prod(shape[-traits.joint_axes[variable] :]))
        )
        for names in parts.tolist():
            missing = np.array([np.isnan(data.values[name]) for name in names])
            for part, unit, index in np.argwhere(missing & ~missing.all(axis=0))[:1]:
                raise JaxpopError(
                    f"{names[part]!r} is missing {data.position(names[part], unit, index)}, but it "
                    "is observed jointly with the rest of its sample. Fill it in, or leave out "
                    "the whole sample."
                )


def _starting_series(model: Model, data: Counts) -> dict[str, str]:
    """Return, for each state that starts from a count, its series: the first of any repeats."""
    sources = {}
    for state, variable in model.first_counts.items():
        if model.traits.observed_shapes[variable]:
            raise JaxpopError(
                f"{variable!r} is an array, and jp.FirstCount takes one number. Give {state!r} a "
                "distribution to start from, with t0='first'."
            )
        repeat = element_name(variable, (0,))
        sources[state] = (
            repeat if repeat in data.values and variable not in data.values else variable
        )
    return sources


def series_of(model: Model, data: Counts) -> Series:
    """Return the counts as kernels take them: on their own clock,
    and in the float type in force.
    """
    layout = layout_of(model, data)
    require_resolved_counts(model, layout.counts)
    return on_clock(layout, clock_for(model, layout.start, layout.times))


def on_clock(layout: Series, clock: Clock) -> Series:
    """Return a result of `layout_of`, or one unit of it, as kernels take it."""
    timed = layout._replace(
        start=clock(layout.start),
        times=clock(layout.times),
        zero_at=jax.tree.map(clock, layout.zero_at),
        known=known_on_clock(layout.known, clock),
    )
    return jax.tree.map(lambda table: table.astype(float_type()), timed)


def known_on_clock(known: Mapping[str, Any], clock: Clock) -> dict[str, Any]:
    """Return values of parameters or covariates as kernels take them."""
    timed = {
        name: dataclasses.replace(each, times=clock(each.times))
        for name, each in known.items()
        if isinstance(each, Timetable)
    }
    return jax.tree.map(lambda table: table.astype(float_type()), {**known, **timed})


def require_resolved_counts(model: Model, counts: Mapping[str, np.ndarray]) -> None:
    """Leave float32 if a start or a count is a number of individuals that it cannot hold."""
    whole: list[Any] = [v for name, v in counts.items() if model.family(name) in ("count", "exact")]
    if model.traits.counts_individuals:
        whole += [start for start in model.initial.values() if isinstance(start, Real | np.ndarray)]
    if any(np.any(np.abs(table) >= FLOAT32_WHOLE) for table in whole):
        require_float64(f"The model counts {FLOAT32_WHOLE:,.0f} individuals or more")


def _require_stated_start(model: Model, times: np.ndarray) -> None:
    """Refuse calendar years with no stated start.

    Calendar years, from a t0 of 0 that nobody chose, would mean simulating two millennia.
    """
    first = times.min()
    are_years = CALENDAR_YEARS[0] <= first and times.max() <= CALENDAR_YEARS[1]
    if isinstance(model.t0, UnstatedStart) and (are_years or first > 10 * np.ptp(times) > 0):
        raise JaxpopError(
            f"The model starts at time 0, long before the first count at {first:.12g}. To start at "
            'that count, set t0 = "first" (in a model file, as its first line). Or set t0 = 0, if '
            "you mean it."
        )


def _visit_times(model: Model, data: Counts, start: np.ndarray, from_data: bool) -> np.ndarray:
    """Return the time at which the model is read for each row.

    Rows before a unit's start stay put.
    """
    asked = np.maximum(data.times, start[:, None]) if from_data else data.times
    landed = checked_times(model, start[:, None], asked)
    for unit, index in np.argwhere((np.diff(asked) > 0) & (np.diff(landed) <= 0))[:1]:
        raise JaxpopError(
            f"The times {asked[unit, index]:.12g} and {asked[unit, index + 1]:.12g} in "
            f"{data.label(unit)} fall on the same step of the model. Choose a shorter dt or, if "
            "they are repeat counts of one visit, give them one time and read them with "
            "duplicates='replicates' (--duplicates replicates)."
        )
    return np.where(asked > data.times, data.times, landed)


def layout_of(model: Model, data: Counts) -> Series:
    """Return the counts, checked against the model, in float64 and on the data's own clock."""
    require_counts(model, data)
    counts = {name: table.copy() for name, table in data.values.items()}
    units, columns = np.arange(data.n_units), np.arange(data.times.shape[1])
    starting = _starting_series(model, data)
    sources = set(starting.values())
    if absent := sources - set(counts):
        raise JaxpopError(
            f"The model starts from the first {listing(absent)}, which the data lack."
        )
    usable = np.all([~np.isnan(counts[name]) for name in sources] or [data.times < np.inf], axis=0)
    opening = usable.argmax(axis=1)
    for unit in units[~usable.any(axis=1)][:1]:
        raise JaxpopError(f"There is no count to start from in {data.label(unit)}. Leave it out.")
    first = {state: counts[name][units, opening] for state, name in starting.items()}
    for name, table in counts.items():
        for unit, index in np.argwhere(~np.isnan(table) & (columns < opening[:, None]))[:1]:
            raise JaxpopError(
                f"{data.place(name, unit, index)} comes before the count that the model starts "
                "from, so it could not be scored. Remove it, or give the model a t0 instead."
            )
        if name in sources:
            table[units, opening] = np.nan

    from_data = bool(sources) or model.t0 == "first"
    start = data.times[units, opening] if from_data else np.full(data.n_units, float(model.t0))
    if not from_data:
        _require_stated_start(model, data.times)
    visits = Visits(start, _visit_times(model, data, start, from_data), counts)
    times = np.maximum(visits.times, start[:, None])
    zero_at = {}
    for state, rule in model.reset_rules.items():
        counted = resets.counted_at(rule, counts, times.shape)
        zero_at[state] = resets.zero_times(state, rule, start, times, counted)
        if isinstance(model.initial[state], Real) and model.initial[state] == 0:
            tallies = [counts[k] for k in series_of_variables(counts, rule.counted_by)]
            resets.refuse_empty_windows(state, start, times, tallies)
        if not isinstance(model.reset, Mapping):
            resets.refuse_doubtful_windows(state, rule, start, times, counted)
    return Series(start, times, counts, first, zero_at, known_values(model, data, visits))


def has_counts(counts: Mapping[str, jax.Array]) -> jax.Array:
    """Say whether any series has a count, at each place in these tables."""
    return jnp.any(~jnp.isnan(jnp.stack(list(counts.values()))), axis=0)


def workload(model: Model, series: Series, events: float | None = None) -> cost.Workload:
    """Describe these counts to the cost model. `events` are those of one path, if known."""
    if events is None:
        counted = sum(np.nansum(np.abs(table)) for table in series.counts.values())
        events = cost.EVENTS_OF_AN_INDIVIDUAL * counted
    duration = np.sum(series.times[:, -1] - series.start)
    return cost.Workload(series.times.size, float(duration), float(events), len(model.initial))


def work_of_a_path(model: Model, series: Series, events: float | None = None) -> float:
    """Price the simulation and the scoring of one path through every unit."""
    load = workload(model, series, events)
    return model.process.work(load) + cost.COUNT * load.n_counts
