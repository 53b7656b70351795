"""Finding each unit's known values in the data, and refusing a gap in one that is needed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpop.base.elements import Shape, element_name, element_names, shapes_implied, split_element
from jaxpop.base.errors import JaxpopError, listing, suggestion, warn
from jaxpop.data.counts import Counts
from jaxpop.data.names import find_name, fold
from jaxpop.data.slots import series_of_variables, slot_of
from jaxpop.model.covariate import Column, Covariate, needs_units
from jaxpop.model.design import labels_of
from jaxpop.model.model import Model
from jaxpop.model.timetables import Timetable


class Visits(NamedTuple):
    """When each unit starts, and its counts that are scored."""

    start: np.ndarray
    counts: Mapping[str, np.ndarray]


def tables_of(data: Counts, column: Column) -> dict[str, np.ndarray]:
    """A column's values, (units, times). One that differs among repeat counts has several."""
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
    """A covariate that differs by unit, with its rows in the order of `n` units."""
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
    """All of a model's covariates as kernels read them, with units along any first axis."""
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
                        f"model needs it for {name!r}. Fill it in, or remove that row."
                    )
                known[element_name(name, index)] = _from_column(model, name, table, data, visits)
        elif needs_units(source):
            known[name] = timetable_of(name, source, data.units, data.n_units)
        else:
            known[name] = source
    return known


def _needed(model: Model, name: str, index: Shape, data: Counts, visits: Visits) -> np.ndarray:
    """Which of the (units, times) have a value that the likelihood depends on."""
    use, rows = model.traits.known_uses[name], np.arange(data.times.shape[1])
    seen = {series: ~np.isnan(table) for series, table in visits.counts.items()}
    needed = np.zeros(data.times.shape, bool)
    for series in series_of_variables(seen, use.variables):
        if slot_of(series, use.variables).place[: len(index)] == index:
            needed |= seen[series]
    begun = (data.times <= visits.start[:, None]) & (rows < data.lengths[:, None])
    first = np.maximum(begun.sum(axis=1, keepdims=True) - 1, 0)
    last = np.max(np.where(np.any(list(seen.values()), axis=0), rows, -1), axis=1, keepdims=True)
    between = {
        "step": (rows >= first) & (rows < np.maximum(last, ~begun[:, :1])),
        "since_last": ~begun & (rows <= last),
        "linear": (rows >= first) & (rows <= last),
    }[model.covariates[name].interpolation]
    return needed | (use.starts & (rows == first)) | (use.moves & between)


def _filled(table: np.ndarray) -> np.ndarray:
    """Gaps that no score reads still need a number: the last one before, or else the next."""
    present, rows = ~np.isnan(table), np.arange(table.shape[1])
    latest = np.maximum.accumulate(np.where(present, rows, present.argmax(axis=1)[:, None]), axis=1)
    typical = np.median(table[present]) if present.any() else 1.0
    return np.nan_to_num(np.take_along_axis(table, latest, axis=1), nan=typical)


def _from_column(model: Model, name: str, table: np.ndarray, data: Counts, visits: Visits) -> Any:
    table, interpolation = _filled(table), model.covariates[name].interpolation
    moves = model.traits.known_uses[name].moves
    if moves and (table == table[:, :1]).all():
        return table[:, 0]  # which spares a process from stopping at every row
    if moves and interpolation != "since_last" and (visits.start < data.times[:, 0]).any():
        warn(
            f"The model starts before the first row of {name!r}, so that row's value is taken to "
            "hold from the start. Add a row for the start or, if each value describes the time "
            "since the row before, use jp.Column(..., interpolation='since_last')."
        )
    return Timetable(data.times, table, interpolation)
