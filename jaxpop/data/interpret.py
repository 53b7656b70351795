"""Finding the times, counts and units in a table, as the user's options describe them."""

import dataclasses
import fnmatch
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpop.base.errors import JaxpopError, listing, require_choice, warn
from jaxpop.data.columns import number_reader, read_labels, read_times, times_in_names
from jaxpop.data.dates import DAYS_IN, joined_dates, looks_like_date
from jaxpop.data.header import Column, Table, base_name
from jaxpop.data.names import fold
from jaxpop.data.numbers import NumberReader, read_number
from jaxpop.data.records import Reading, Records, assemble
from jaxpop.data.tables import read_grid

Names = str | Sequence[str]
#: Columns that give a row its time or unit, each with its entries.
_Placed = list[tuple[Column, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `jp.read_counts`, which explains them."""

    time: Names | None = None
    count: Names | Mapping[str, str] | None = None
    unit: Names = ()
    wide: str | None = None
    where: Mapping[str, Any] | None = None
    missing: Any = ()
    allow_negative: bool = False
    duplicates: str = "refuse"
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str = "days"
    origin: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None

    def __post_init__(self) -> None:
        require_choice("wide", self.wide, (None, "units", "times"))
        require_choice("duplicates", self.duplicates, ("refuse", "sum", "mean"))
        require_choice("time_unit", self.time_unit, DAYS_IN)


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _is_pattern(name: str) -> bool:
    return "*" in name


class _Roles(NamedTuple):
    """The names that the user gave for each kind of column."""

    clocks: list[str]
    units: list[str]
    counts: list[str]
    others: list[str]

    @classmethod
    def of(cls, time: Any, count: Any, unit: Any, others: list[str], wide: str | None) -> "_Roles":
        counts = count.values() if isinstance(count, Mapping) else _listed(count)
        clocks, units = list(map(str, _listed(time))), list(dict.fromkeys(map(str, _listed(unit))))
        if not (not clocks if wide == "times" else len(clocks) in (1, 3) and counts):
            raise JaxpopError(
                "Name the time and count columns (--time, --count). time is one column, or year, "
                "month and day, and is left out only when each count column is a time (--wide "
                "times)."
            )
        return cls(clocks, units, list(map(str, counts)), others)

    @property
    def not_counts(self) -> list[str]:
        return [*self.clocks, *self.units, *self.others]

    @property
    def required(self) -> list[str]:
        return self.not_counts + [name for name in self.counts if not _is_pattern(name)]

    def count_names(self, table: Table) -> list[str]:
        """A pattern stands for the columns that it matches and that have no other role."""
        taken, names = set(map(fold, self.not_counts)), []
        for name in self.counts or ["*"]:
            matches = [c for c in table.header if c and fnmatch.fnmatchcase(fold(c), fold(name))]
            if _is_pattern(name) and matches:
                names += [match for match in matches if fold(match) not in taken]
            else:
                names.append(name)
        if not names:
            raise JaxpopError(
                f"{table.source} has no column left for counts. Check count (--count)."
            )
        return list(dict.fromkeys(names))


def _matching(column: Column, wanted: Any) -> np.ndarray:
    choices = {fold(value) for value in _listed(wanted)}
    numeric = {read_number(value, ".") for value in choices} - {None}
    hits = np.array(
        [fold(text) in choices or read_number(text, ".") in numeric for text in column.texts]
    )
    if not hits.any():
        raise JaxpopError(
            f"{column.source}: no row has {column.name} = {wanted}. It holds "
            f"{listing(column.texts)}."
        )
    return hits[column.codes]


def _row_times(
    clocks: list[Column],
    counted: list[Column],
    opening: Column | None,
    numbers: NumberReader,
    date_order: str | None,
) -> tuple[np.ndarray, bool, _Placed]:
    """Each count's time since `opening`, whether they were dates, and their columns."""
    placed: _Placed = []
    if clocks:
        clock = joined_dates(*clocks) if len(clocks) == 3 else clocks[0]
        times, dated = read_times(clock, numbers, "ymd" if len(clocks) == 3 else date_order)
        times, placed = times[:, None], [(clock, times)]
    else:
        times, dated = times_in_names(counted, numbers, date_order)
    if opening is not None:
        zero, zero_dated = read_times(opening, numbers, date_order)
        if zero_dated != dated:
            raise JaxpopError("origin and time must both be dates, or both be numbers.")
        times, placed = times - zero[:, None], [*placed, (opening, zero)]
    return np.broadcast_to(times, (len(counted[0].codes), len(counted))), dated, placed


def _opening(table: Table, origin: str | None) -> Column | None:
    """The column of each row's time zero. A date stands for a column that repeats it."""
    if origin is None:
        return None
    if looks_like_date(origin):
        return Column(table.source, "origin", [origin], np.zeros_like(table.numbers), table.numbers)
    return table.column(origin)


def _placed_rows(placed: _Placed, values: np.ndarray) -> np.ndarray:
    """The rows that have a time and a unit. One that lacks either may hold no count."""
    keep, counted = np.ones(len(values), bool), ~np.isnan(values).all(axis=1)
    for column, entries in placed:
        blank = np.isnan(entries) if entries.dtype.kind == "f" else entries == ""
        for row in np.flatnonzero(blank & counted)[:1]:
            raise JaxpopError(
                f"{column.source}, row {column.rows[row]}, column {column.name!r} is empty, but "
                "the row holds a count. Fill it in, or remove the row."
            )
        keep &= ~blank
    if not counted.any():
        raise JaxpopError("The count columns hold no number. Check count (--count).")
    return keep


def _variables(count: Any, names: list[str]) -> dict[str, str]:
    """The column behind each variable of a long table."""
    variables = list(count) if isinstance(count, Mapping) else names
    if isinstance(count, str) and not _is_pattern(count):
        variables = ["count"]
    if len(variables) != len(names):
        raise JaxpopError("Each variable in count must name its own single column.")
    return dict(zip(variables, names, strict=True))


def interpret(source: Any, options: ReadOptions) -> Reading:
    """Each unit's series, from a file or a DataFrame."""
    origin, wide, where = options.origin, options.wide, options.where or {}
    origin_names = [] if origin is None or looks_like_date(origin) else [origin]
    roles = _Roles.of(options.time, options.count, options.unit, [*origin_names, *where], wide)
    sought = {fold(base_name(name)) for name in roles.required}
    grid = read_grid(source, sought, options.sheet, options.encoding, options.separator)
    table = Table(grid, roles.required)
    for name, value in where.items():
        table.keep(_matching(table.column(name), value))

    names = roles.count_names(table)
    counted, clocks, described = (
        [table.column(name) for name in each] for each in (names, roles.clocks, roles.units)
    )
    missing = _listed(options.missing)
    numbers = number_reader(table, [*clocks, *counted], described, options.decimal, missing)
    values = np.column_stack([numbers.counts(column, options.allow_negative) for column in counted])
    labels = {column.name: read_labels(column, numbers) for column in described}
    if grid.guessed_encoding and not all("".join(column.texts).isascii() for column in described):
        warn(
            f"{table.source} is not UTF-8, and was read as {grid.guessed_encoding}. If labels "
            "look wrong, set encoding (--encoding)."
        )

    times, dated, placed = _row_times(
        clocks, counted, _opening(table, origin), numbers, options.date_order
    )
    rows = _placed_rows([(column, labels[column.name]) for column in described] + placed, values)
    times, labels = times[rows], {name: column[rows] for name, column in labels.items()}
    if dated:
        times = (times - (times.min() if origin is None else 0)) / DAYS_IN[options.time_unit]
    records = Records(times, values[rows], labels, table.numbers[rows])
    if wide:
        records = records.stacked(names if wide == "units" else None)
    columns = {"count": ", ".join(names[:3])} if wide else _variables(options.count, names)
    used = set(map(fold, roles.not_counts + names))
    unused = [name for name in table.header if name and fold(name) not in used]
    return assemble(table.source, records, columns, options.duplicates, unused)
