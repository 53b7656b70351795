"""`jaxpop check FILE` alone: what each of the file's columns holds."""

import argparse
import collections
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.data.names import fold
from jaxpop.data.slots import read_bound
from jaxpop.io.grid import MOST_PREAMBLE, Grid
from jaxpop.io.header import Column, Table, base_name, clean
from jaxpop.io.headings import with_one_header
from jaxpop.io.numbers import MISSING, is_number, read_number
from jaxpop.io.tables import read_grid
from jaxpop.io.times.dates import day_and_month_format, looks_like_date

_SAMPLED = 300  # distinct cells of a column, from which its kind is told


class Seen(NamedTuple):
    """What a glance at one column shows."""

    column: Column
    kind: str  # "dates", "days of no year", "whole numbers", "numbers", "labels" or "empty"
    filled: list[str]  # its distinct cells, without those that mean missing
    codes: np.ndarray  # for each row, alike whatever the case and spacing, or -1 if it is missing

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def is_numeric(self) -> bool:
        return self.kind.endswith("numbers")

    @property
    def by_row(self) -> np.ndarray:
        """Return each row's number, or NaN."""
        return np.array(list(map(_value, self.column.texts)), float)[self.column.codes]

    @property
    def numbers(self) -> np.ndarray:
        values = self.by_row
        return np.unique(values[~np.isnan(values)])

    def says(self, pattern: re.Pattern) -> bool:
        spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", base_name(self.name))
        return bool(pattern.search(re.sub(r"[\W_]+", " ", fold(spaced))))


def _value(text: str) -> float | None:
    values = (read_number(read_bound(text)[1], decimal) for decimal in ".,")
    return next((value for value in values if value is not None), None)


def _are_months(texts: list[str]) -> bool:
    """Say whether texts such as 'Jun-21' and 'Jul-21' are months of a year, and not days of a
    month.
    """
    return not texts[0][0].isdigit() and len({text[:3] for text in texts[:3]}) > 1


def _seen(column: Column) -> Seen:
    filled = [text for text in column.texts if fold(text) not in MISSING]
    values = [_value(text) for text in filled[:_SAMPLED]]
    numbers = [value for value in values if value is not None]
    # A few slips must not hide a column's kind. Reading the file will point them out.
    if not filled:
        kind = "empty"
    elif len(numbers) >= 0.8 * len(values):
        kind = "numbers" if any(value % 1 for value in numbers) else "whole numbers"
    elif all(map(day_and_month_format, filled[:20])) and not _are_months(filled):
        kind = "days of no year"
    else:
        kind = "dates" if np.mean(list(map(looks_like_date, filled[:20]))) >= 0.8 else "labels"
    folded = np.array([None if k in MISSING else k for k in map(fold, column.texts)], object)
    return Seen(column, kind, filled, pd.factorize(folded)[0][column.codes])


def _header(grid: Grid) -> list[str]:
    """Return the last row of words above the first row of numbers, which may be marked as a
    comment.
    """
    header: list[str] = []
    comment: list[str] = []
    for row in grid.rows[:MOST_PREAMBLE]:
        cells = list(filter(None, map(clean, row)))
        if len(cells) < 2:
            continue
        if cells[0].startswith("#"):
            comment = list(filter(None, [cells[0].lstrip("# "), *cells[1:]]))
        elif any(is_number(cell) or looks_like_date(cell) for cell in cells):
            return header or comment * (len(comment) == len(cells))
        else:
            header = cells
    return header


def _distinguished(header: list[str]) -> list[str]:
    """Return the names, with `time#1` and `time#2` for two columns of one name."""
    totals, so_far = collections.Counter(map(fold, header)), collections.Counter[str]()
    names = []
    for name in filter(None, header):
        so_far[fold(name)] += 1
        names.append(f"{name}#{so_far[fold(name)]}" if totals[fold(name)] > 1 else name)
    return names


def columns_of(options: argparse.Namespace) -> tuple[Table, list[Seen]]:
    grid = read_grid(options.file, set(), options.sheet, options.encoding, options.separator)
    grid = with_one_header(grid, ())
    table = Table(grid, _distinguished(_header(grid)))
    return table, [_seen(table.column(name)) for name in _distinguished(table.header)]


def overview(columns: list[Seen]) -> pd.DataFrame:
    rows = [
        (
            each.name,
            each.kind,
            len(each.filled),
            np.sum(each.codes < 0),
            ", ".join(text[:20].removesuffix(" 00:00:00") for text in each.filled[:3]),
        )
        for each in columns
    ]
    return pd.DataFrame(rows, columns=["column", "holds", "distinct", "missing", "first values"])
