"""Gathering a long list of records into each unit's series."""

from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.elements import as_elements, element_name, split_element
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.naming import Naming
from jaxpop.data.slots import with_bounds_apart

_MOST_PADDED = 200_000_000
_MOST_REPLICATES = 200  # at one visit, beyond which a column that tells units apart was left out


class Records(NamedTuple):
    """A long table, in which `values` and `bounds` have a column for each series."""

    times: np.ndarray
    values: np.ndarray
    bounds: np.ndarray  # such as ">=" where a value is only a bound, and otherwise empty text
    labels: dict[str, np.ndarray]
    covariates: dict[str, np.ndarray]
    rows: np.ndarray  # the file's own row numbers, for messages


class Reading(NamedTuple):
    """The arguments of `Counts`, and where in the source each count was found."""

    values: dict[str, list[np.ndarray]]
    times: list[np.ndarray]
    units: dict[str, np.ndarray]
    covariates: dict[str, list[np.ndarray]]
    source: str
    rows: np.ndarray  # (visits, repeats), unit by unit
    columns: dict[str, str]  # of each series and each covariate
    naming: Naming = Naming()


class _Visits(NamedTuple):
    """Records in order of unit and then of time. A *visit* is those of one unit at one time."""

    source: str
    records: Records
    firsts: np.ndarray  # the first record of each visit

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.firsts, append=len(self.records.times))

    def total(self, table: np.ndarray) -> np.ndarray:
        return np.add.reduceat(table, self.firsts)

    def two_rows(self, visit: int, first: np.ndarray, second: np.ndarray) -> str:
        """Return words that lead to a visit's first row of one kind,
        and its last row of another.
        """
        own = slice(self.firsts[visit], self.firsts[visit] + self.sizes[visit])
        rows = self.records.rows[own]
        one, other = sorted([rows[first[own]][0], rows[second[own]][-1]])
        return f"{self.source}, rows {one} and {other}"

    def side_by_side(self, table: np.ndarray, blank: Any) -> np.ndarray:
        """Return the values with the axes (visits, repeats, ...)."""
        visit = np.repeat(np.arange(len(self.firsts)), self.sizes)
        spread = np.full((len(self.firsts), self.sizes.max(), *table.shape[1:]), blank, table.dtype)
        spread[visit, np.arange(len(visit)) - self.firsts[visit]] = table
        return spread


def _merged(visits: _Visits, columns: dict[str, str], rule: str, unused: list[str]) -> dict:
    """Return each series' values and bounds, with one for each visit."""
    records, names = visits.records, list(columns.values())
    seen, is_bound = ~np.isnan(records.values), records.bounds != ""
    n_seen = visits.total(seen.astype(int))
    for visit, k in np.argwhere((n_seen > 1) & (rule == "refuse"))[:1]:
        raise JaxpopError(
            f"{visits.two_rows(visit, seen[:, k], seen[:, k])}, column {names[k]!r}: two counts "
            f"for one unit at time {records.times[visits.firsts[visit]]:g}. If they are repeat "
            "counts of one population, set duplicates='replicates' (--duplicates replicates). "
            "Only if the rows are separate populations, such as plots, name the column that tells "
            f"them apart in unit (--unit; the other columns are {listing(unused)})."
        )
    for visit, k in np.argwhere((n_seen > 1) & (visits.total(is_bound.astype(int)) > 0))[:1]:
        raise JaxpopError(
            f"{visits.two_rows(visit, seen[:, k], seen[:, k])}, column {names[k]!r}: a "
            f"bound cannot be part of a {rule}. Give the whole its own bound, in one row."
        )
    if rule == "sum":  # a total with a part missing is itself unknown
        n_seen = n_seen * (n_seen == visits.sizes[:, None])
    totals = visits.total(np.where(seen, records.values, 0))
    values = np.where(n_seen > 0, totals / np.maximum(n_seen, 1) ** (rule == "mean"), np.nan)
    bounds = np.full(values.shape, "", records.bounds.dtype)
    record, series = np.nonzero(is_bound)
    bounds[np.searchsorted(visits.firsts, record, "right") - 1, series] = records.bounds[is_bound]
    return {name: (values[:, k], bounds[:, k], columns[name]) for k, name in enumerate(columns)}


def _replicated(visits: _Visits, columns: dict[str, str], unused: list[str]) -> dict:
    """Merge rows as `_merged` does, with a series for each visit's first row, one for its second,
    and so on.
    """
    if visits.sizes.max() > _MOST_REPLICATES:
        raise JaxpopError(
            f"{visits.source} has {visits.sizes.max():,} rows for one unit and time, and at most "
            f"{_MOST_REPLICATES} can be repeat counts. Name the column that tells units apart in "
            f"unit (--unit; the other columns are {listing(unused)})."
        )
    values = visits.side_by_side(visits.records.values, np.nan)
    bounds = visits.side_by_side(visits.records.bounds, "")
    return {
        element_name(variable, (repeat, *index)): (
            values[:, repeat, k],
            bounds[:, repeat, k],
            column,
        )
        for k, ((variable, index), column) in enumerate(
            zip(map(split_element, columns), columns.values(), strict=True)
        )
        for repeat in range(values.shape[1])
    }


def _covariate(visits: _Visits, name: str, by_repeat: bool) -> dict[str, np.ndarray]:
    """Return one value for each visit or, if repeat counts differ in it, one for each of them."""
    column = visits.records.covariates[name]
    low, high = (end.reduceat(column, visits.firsts) for end in (np.fmin, np.fmax))
    if by_repeat and (low < high).any():
        return as_elements(
            {name: visits.side_by_side(column, np.nan)}, {name: (visits.sizes.max(),)}
        )
    for visit in np.flatnonzero(low < high)[:1]:
        rows = visits.two_rows(visit, column == low[visit], column == high[visit])
        raise JaxpopError(
            f"{rows}, column {name!r}: one visit has the "
            f"values {low[visit]:g} and {high[visit]:g}. Give all its rows the value for the whole "
            "visit."
        )
    return {name: low}


def assemble(
    source: str, records: Records, columns: dict[str, str], duplicates: str, unused: list[str]
) -> Reading:
    """Assemble each unit's series from long records, with units in sorted order."""
    ranks = [
        np.unique(np.char.lower(c) if c.dtype.kind == "U" else c, return_inverse=True)[1]
        for c in records.labels.values()
    ]
    order = np.lexsort([records.times, *ranks[::-1]])
    records = Records._make(
        {name: column[order] for name, column in part.items()}
        if isinstance(part, dict)
        else part[order]
        for part in records
    )
    changes = [np.diff(rank[order]) != 0 for rank in ranks] or [np.zeros(len(order) - 1)]
    new_unit = np.append(True, np.any(changes, axis=0))
    visits = _Visits(
        source, records, np.flatnonzero(new_unit | np.append(True, np.diff(records.times) != 0))
    )
    by_repeat = duplicates == "replicates" and visits.sizes.max() > 1
    edges = np.flatnonzero(new_unit[visits.firsts])
    if len(edges) * np.diff(edges, append=len(visits.firsts)).max() > _MOST_PADDED:
        raise JaxpopError(
            f"{source}: units times the longest series exceeds {_MOST_PADDED:,}. Read fewer units "
            "with where (--where)."
        )
    found = (
        _replicated(visits, columns, unused)
        if by_repeat
        else _merged(visits, columns, duplicates, unused)
    )

    series, known, origins = {}, {}, {}
    for name, (values, bounds, column) in found.items():
        for slot, table in with_bounds_apart(name, values, bounds).items():
            series[slot], origins[slot] = np.split(table, edges[1:]), column
    for name in records.covariates:
        for slot, table in _covariate(visits, name, by_repeat).items():
            known[slot], origins[slot] = np.split(table, edges[1:]), name
    units = {name: column[new_unit] for name, column in records.labels.items()}
    whole = {
        k: v.astype(int) for k, v in units.items() if v.dtype.kind == "f" and not (v % 1).any()
    }
    clocks = np.split(records.times[visits.firsts], edges[1:])
    rows = visits.side_by_side(records.rows, 0) if by_repeat else records.rows[visits.firsts, None]
    return Reading(series, clocks, units | whole, known, source, rows, origins)
