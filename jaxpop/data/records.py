"""Gathering a long list of records into each unit's series."""

from typing import NamedTuple

import numpy as np

from jaxpop.base.errors import JaxpopError, listing

_MOST_PADDED = 200_000_000
REPEAT_COUNTS = (
    "Repeat counts of one population must not be merged or made units, which would bias the fit. "
    "Put each repeat in a column of its own and name them all in count (--count count1 count2), "
    "for a Python model whose observe scores each."
)


class Records(NamedTuple):
    """A long table, in which `values` has a column for each variable."""

    times: np.ndarray
    values: np.ndarray
    labels: dict[str, np.ndarray]
    rows: np.ndarray  # the file's own row numbers, for messages


class Reading(NamedTuple):
    """The arguments of `Counts`, and where in the source each count was found."""

    values: dict[str, list[np.ndarray]]
    times: list[np.ndarray]
    units: dict[str, np.ndarray]
    source: str
    rows: np.ndarray  # of each visit, unit by unit
    columns: dict[str, str]  # of each variable


def assemble(
    source: str, records: Records, columns: dict[str, str], duplicates: str, unused: list[str]
) -> Reading:
    """Each unit's series from long records, with units in sorted order."""
    labels = records.labels
    ranks = [
        np.unique(np.char.lower(c) if c.dtype.kind == "U" else c, return_inverse=True)[1]
        for c in labels.values()
    ]
    order = np.lexsort([records.times, *ranks[::-1]])
    times, values, rows = records.times[order], records.values[order], records.rows[order]
    new_unit = np.append(
        True,
        np.any([np.diff(rank[order]) != 0 for rank in ranks] or [np.zeros(len(times) - 1)], axis=0),
    )
    new_visit = new_unit | np.append(True, np.diff(times) != 0)
    visits = np.flatnonzero(new_visit)
    seen = ~np.isnan(values)
    n_seen = np.add.reduceat(seen.astype(int), visits)
    if duplicates == "refuse":
        for visit, variable in np.argwhere(n_seen > 1)[:1]:
            first, second = np.sort(
                rows[visits[visit] + np.flatnonzero(seen[visits[visit] :, variable])[:2]]
            )
            raise JaxpopError(
                f"{source}, rows {first} and {second}, column "
                f"{list(columns.values())[variable]!r}: two counts for one unit at time "
                f"{times[visits[visit]]:g}. {REPEAT_COUNTS} Only if the rows are separate "
                "populations, such as plots, name the column that tells them apart in unit "
                f"(--unit; the other columns are {listing(unused)})."
            )
    totals = np.add.reduceat(np.where(seen, values, 0), visits)
    if duplicates == "sum":  # a total with a part missing is itself unknown
        n_seen = n_seen * (n_seen == np.diff(visits, append=len(times))[:, None])
    merged = np.where(n_seen > 0, totals / np.maximum(n_seen, 1) ** (duplicates == "mean"), np.nan)
    edges = np.flatnonzero(new_unit[visits])
    if len(edges) * np.diff(edges, append=len(visits)).max() > _MOST_PADDED:
        raise JaxpopError(
            f"{source}: units times the longest series exceeds {_MOST_PADDED:,}. Read fewer units "
            "with where (--where)."
        )
    units = {name: column[order][new_unit] for name, column in labels.items()}
    whole = {
        k: v.astype(int) for k, v in units.items() if v.dtype.kind == "f" and not (v % 1).any()
    }
    series = {name: np.split(merged[:, k], edges[1:]) for k, name in enumerate(columns)}
    clocks = np.split(times[visits], edges[1:])
    return Reading(series, clocks, units | whole, source, rows[visits], columns)
