"""Giving a table one row of names, if it has none, or has them spread over several rows."""

import collections
import dataclasses
from collections.abc import Collection

import numpy as np

from jaxpop.data.names import fold
from jaxpop.data.slots import read_bound
from jaxpop.data.time_units import CALENDAR_YEARS
from jaxpop.io.grid import MOST_PREAMBLE, Grid
from jaxpop.io.header import clean
from jaxpop.io.numbers import MISSING, is_number, read_number
from jaxpop.io.times.dates import day_and_month_format, looks_like_date

_ROWS_COMPARED = 5  # with a row, to tell whether it is like those below it


def _kind(cell: str) -> str | None:
    """Return the kind of a cell's value.

    None for a missing value, which may stand in a column of either kind.
    """
    if fold(cell) in MISSING:
        return None
    is_value = is_number(read_bound(cell)[1]) or looks_like_date(cell) or day_and_month_format(cell)
    return "value" if is_value else "word"


def _is_like(row: list[str], below: list[list[str]]) -> bool:
    """Say whether a row holds values, and has its words and values where most of those below do."""
    kinds = list(map(_kind, row))

    def matches(other: list[str]) -> bool:
        pairs = zip(kinds, map(_kind, other), strict=False)
        return len(other) == len(row) and all(None in pair or pair[0] == pair[1] for pair in pairs)

    alike = list(map(matches, below))
    return "value" in kinds and 2 * sum(alike) > len(alike) and alike[0]


def _names_visits(row: list[str], below: list[list[str]]) -> bool:
    """Say whether a row of values is the header of a wide table, as 'Site, 2001, 2002, 2003' is."""
    words = [(k, cell) for k, cell in enumerate(row) if _kind(cell) == "word"]
    values = [cell for cell in row if _kind(cell) == "value"]
    if len(values) < 2 or any(other[k : k + 1] == [cell] for other in below for k, cell in words):
        return False
    if not any(map(is_number, values)):
        return any(is_number(cell) for cell in below[0])  # dates, above counts
    numbers = np.array([read_number(cell, ".") for cell in values], float)
    are_years = CALENDAR_YEARS[0] <= numbers.min() and numbers.max() <= CALENDAR_YEARS[1]
    is_even = len(numbers) > 2 and np.ptp(np.diff(numbers)) == 0 and bool(words)
    return bool((np.diff(numbers) > 0).all() and (are_years or is_even))


def _could_name(row: list[str], width: int) -> bool:
    """Say whether a row has a name for each column. R writes none for its row names."""
    if row[0].startswith("#"):
        return len(row) - (row[0] == "#") == width
    return len(row) >= width - 1


def _spread(row: list[str], width: int) -> list[str]:
    """Return a heading over several columns, as merged cells leave it, written out for each of
    them.
    """
    cells: list[str] = []
    for cell in [*row, *[""] * width][:width]:
        cells.append(cell or (cells[-1] if cells else ""))
    return cells


def _joined_names(rows: list[list[str]], wanted: Collection[str]) -> list[str] | None:
    """Return the last row's names, each after the headings above it,
    if those tell its twins apart.
    """
    *above, names = rows
    uses = collections.Counter(map(fold, filter(None, names)))
    twins = {name for name, n in uses.items() if n > 1}
    if not twins or twins & set(wanted):  # they can also be picked by number, as in 'time#2'
        return None
    headings = [_spread(row, len(names)) for row in above if len(set(filter(None, row))) > 1]
    joined = [
        " ".join(filter(None, [*over, name])) if fold(name) in twins else name
        for *over, name in zip(*headings, names, strict=True)
    ]
    filled = list(filter(None, joined))
    return joined if len(set(filled)) == len(filled) else None


def with_one_header(grid: Grid, wanted: Collection[str]) -> Grid:
    """Return the grid, with the names V1, V2 and so on if its first row is already one of data.

    Args:
        wanted: the folded names of the columns that the user has asked for.
    """
    if grid.numbers[:1] == [0]:  # a data frame, which always has its names
        return grid
    cleaned = ([clean(cell) for cell in row] for row in grid.rows[: MOST_PREAMBLE + _ROWS_COMPARED])
    rows = {place: row for place, row in enumerate(cleaned) if sum(map(bool, row)) > 1}
    places = [place for place, row in rows.items() if not row[0].startswith("#")]
    for number, first in enumerate(places):
        below = [rows[place] for place in places[number + 1 :][:_ROWS_COMPARED]]
        if _is_like(rows[first], below):
            break
    else:
        return grid
    above = [place for place in rows if place < first]
    if places[:number] and (names := _joined_names([rows[k] for k in places[:number]], wanted)):
        top = places[number - 1]
        return dataclasses.replace(grid, rows=[*[[]] * top, names, *grid.rows[top + 1 :]])
    made_up = [f"V{k + 1}" for k in range(len(rows[first]))]
    has_names = any(_could_name(rows[place], len(made_up)) for place in above)
    words = {
        fold(cell).lstrip("# ")
        for k in (*above, first)
        for cell in rows[k]
        if _kind(cell) == "word"
    }
    is_asked_for = bool(wanted) and set(wanted) <= set(map(fold, made_up)) - words
    if not is_asked_for and (has_names or words & set(wanted) or _names_visits(rows[first], below)):
        return grid
    return dataclasses.replace(
        grid,
        rows=[made_up, *grid.rows[first:]],
        numbers=[0, *grid.numbers[first:]],
        has_made_up_names=True,
    )
