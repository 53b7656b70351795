"""Finding each unit's known values in the data, and refusing a gap in one that is needed."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.elements import Shape, element_name, element_names, shapes_implied, split_element
from jaxpop.core.errors import JaxpopError, listing, suggestion
from jaxpop.data.counts import Counts
from jaxpop.data.names import find_name, fold
from jaxpop.data.slots import series_of_variables, slot_of
from jaxpop.model.covariate import Column, Covariate, needs_units
from jaxpop.model.design import labels_of
from jaxpop.model.model import Model
from jaxpop.model.timetables import Timetable


class Visits(NamedTuple):
    """When each unit starts, when the model is read for each row, and the counts to score."""

    start: np.ndarray
    times: np.ndarray
    counts: Mapping[str, np.ndarray]


def tables_of(data: Counts, column: Column) -> dict[str, np.ndarray]:
    """Return a column's values, (units, times).

    One that differs among repeat counts has several.
    """
    shapes = shapes_implied(data.covariates)
    numeric = {k: v for k, v in data.units.items() if v.dtype.kind in "iuf"}
    choices = [*dict.fromkeys([*(split_element(k)[0] for k in data.covariates), *numeric])]
    if fold(column.name) not in map(fold, choices):
        raise JaxpopError(
            f"jp.Column names {column.name!r}, which is no numeric column of the data. "
            f"{suggestion(column.name, choices) if choices else ''} To keep it, name it in "
            "covariates= of jp.read_counts or jp.Counts (--covariates).".replace(".  ", ". ")
        )
    name = find_name(column.name, choices, "column")
    if name in data.covariates or name in shapes:
        return {k: data.covariates[k] for k in element_names(name, shapes.get(name, ()))}
    return {name: np.broadcast_to(numeric[name][:, None], data.times.shape).astype(float)}


def timetable_of(name: str, table: Covariate, units: Mapping[str, Any], n: int) -> Timetable:
    """Return a covariate that differs by unit, with its rows in the order of `n` units."""
    rows = table.values
    if table.labels:
        places = {fold(labels_of([label])[0]): k for k, label in enumerate(table.labels)}
        columns = ([fold(label) for label in labels_of(column)] for column in units.values())
        labels = next((each for each in columns if set(each) <= places.keys()), None)
        if labels is None:
            raise JaxpopError(
                f"The covariate {name!r} has series for {listing(table.labels)}, which do not "
                f"cover the labels in any of the unit columns ({listing(units)}). Give it a "
                "series for each label."
            )
        rows = rows[[places[label] for label in labels]]
    if len(rows) != n:
        raise JaxpopError(
            f"The covariate {name!r} has {len(rows)} series. Give it one, or one for each of the "
            f"{n} units or paths."
        )
    return Timetable(np.broadcast_to(table.times, rows.shape), rows, table.interpolation)


def known_values(model: Model, data: Counts, visits: Visits) -> dict[str, Any]:
    """Return all of a model's covariates as kernels read them, with units along any first axis."""
    known: dict[str, Any] = {}
    for name, source in model.covariates.items():
        if needs_units(source) and name not in model.traits.known_uses:
            continue
        if isinstance(source, Column):
            for column, table in tables_of(data, source).items():
                index = split_element(column)[1] if name in model.shapes else ()
                for unit, row in np.argwhere(
                    np.isnan(table) & _needed(model, name, index, data, visits)
                )[:1]:
                    raise JaxpopError(
                        f"{column!r} is missing {data.position(column, unit, row)}, where the "
                        f"model needs it for {name!r}. {_remedy_for_a_gap(model, name)}"
                    )
                known[element_name(name, index)] = _from_column(model, name, table, data, visits)
        elif needs_units(source):
            known[name] = timetable_of(name, source, data.units, data.n_units)
        else:
            known[name] = source
    return known


def _remedy_for_a_gap(model: Model, name: str) -> str:
    use = model.traits.known_uses[name]
    if use.moves or use.starts:  # without the row, the model would run on another row's value
        return (
            "Fill it in, with 0 if there was none. Keep the row, since later counts depend on it."
        )
    return "Fill it in, or remove that row."


def _needed(model: Model, name: str, index: Shape, data: Counts, visits: Visits) -> np.ndarray:
    """Say which of the (units, times) have a value that the likelihood depends on."""
    use, rows = model.traits.known_uses[name], np.arange(data.times.shape[1])
    seen = {series: ~np.isnan(table) for series, table in visits.counts.items()}
    needed = np.zeros(data.times.shape, bool)
    for series in series_of_variables(seen, use.variables):
        if slot_of(series, use.variables).place[: len(index)] == index:
            needed |= seen[series]
    begun = (visits.times <= visits.start[:, None]) & (rows < data.lengths[:, None])
    first = np.maximum(begun.sum(axis=1, keepdims=True) - 1, 0)
    last = np.max(np.where(np.any(list(seen.values()), axis=0), rows, -1), axis=1, keepdims=True)
    between = {
        "step": (rows >= first) & (rows < np.maximum(last, ~begun[:, :1])),
        "since_last": ~begun & (rows <= last),
        "linear": (rows >= first) & (rows <= last),
    }[model.covariates[name].interpolation]
    return needed | (use.starts & (rows == first)) | (use.moves & between)


def _filled(table: np.ndarray) -> np.ndarray:
    """Fill the gaps in a table.

    Gaps that no score reads still need a number: the last one before, or else the next.
    """
    present, rows = ~np.isnan(table), np.arange(table.shape[1])
    latest = np.maximum.accumulate(np.where(present, rows, present.argmax(axis=1)[:, None]), axis=1)
    typical = np.median(table[present]) if present.any() else 1.0
    return np.nan_to_num(np.take_along_axis(table, latest, axis=1), nan=typical)


def _from_column(model: Model, name: str, table: np.ndarray, data: Counts, visits: Visits) -> Any:
    table, interpolation = _filled(table), model.covariates[name].interpolation
    moves = model.traits.known_uses[name].moves
    if moves and (table == table[:, :1]).all():
        return table[:, 0]  # which spares a process from stopping at every row
    if moves and interpolation != "since_last" and (visits.start < visits.times[:, 0]).any():
        raise JaxpopError(
            f"The model starts before the first row of {name!r}, so its value until then is not "
            "known. Add a row for the start, with no count. Or, if each value describes the time "
            "since the row before, use jp.Column(name, 'since_last'), which in a model file is "
            "Column(name, since_last)."
        )
    if moves and interpolation == "step":
        _require_each_step(model, name, table, data, visits)
    return Timetable(visits.times, table, interpolation)


def _require_each_step(
    model: Model, name: str, table: np.ndarray, data: Counts, visits: Visits
) -> None:
    """Refuse a column that lacks a row for some step.

    Where a map's steps have a row each, one with no row must not repeat the value before it.
    """
    if not hasattr(model.process, "step"):
        return
    dt = model.process.dt  # type: ignore[attr-defined]
    steps = np.round(np.diff(np.maximum(visits.times, visits.start[:, None])) / dt)
    varies = np.ptp(table, axis=1, keepdims=True) > 0
    if (steps == 1).any():
        for unit, row in np.argwhere(varies & (steps > 1))[:1]:
            raise JaxpopError(
                f"{model.covariates[name].name!r} changes from step to step, but there is no row "
                f"for the step after the one {data.position(next(iter(data.values)), unit, row)}. "
                "Add a row for each step, with its value (0 if there was none) and no count."
            )


def require_future_values(model: Model, data: Counts, end: float, given: Collection[str]) -> None:
    """Refuse to forecast past the last value of a column that varies, and moves the population.

    `given` names those that the caller has values for.
    """
    for name, use in model.traits.known_uses.items():
        column = model.covariates[name]
        if isinstance(column, Column) and name not in given and use.moves:
            table = next(iter(tables_of(data, column).values()))
            varies = np.fmin.reduce(table, axis=1) < np.fmax.reduce(table, axis=1)
            known_until = np.max(np.where(np.isnan(table), -np.inf, data.times), axis=1)
            if hasattr(model.process, "step"):  # whose rows are each within half a step of one
                known_until += model.process.dt * (0.5 + (column.interpolation != "since_last"))  # type: ignore[attr-defined]
            if (varies & (known_until < end)).any():
                raise JaxpopError(
                    f"{column.name!r} changes from visit to visit, and the forecast depends on "
                    f"what it will be. Say that with given={{{name!r}: VALUE}} (--given "
                    f"{name}=VALUE), or in rows of the data that have no count."
                )
