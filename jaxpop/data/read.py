"""Counts from users' own files and DataFrames."""

import collections
import fnmatch
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpop.base.errors import JaxpopError, listing, require_choice, warn
from jaxpop.data.counts import Counts
from jaxpop.data.dates import DAYS_IN, joined_dates, looks_like_date, read_dates
from jaxpop.data.header import Column, Table, base_name
from jaxpop.data.names import fold
from jaxpop.data.numbers import NumberReader, read_number
from jaxpop.data.records import assemble
from jaxpop.data.tables import read_grid

Names = str | Sequence[str]


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _is_pattern(name: str) -> bool:
    return "*" in name


def _expand(table: Table, names: Sequence[str]) -> list[str]:
    expanded = []
    for name in names:
        matches = [
            cell for cell in table.header if cell and fnmatch.fnmatchcase(fold(cell), fold(name))
        ]
        expanded += matches if _is_pattern(name) and matches else [name]
    return list(dict.fromkeys(expanded))


def _is_number(text: str) -> bool:
    return any(read_number(text, decimal) is not None for decimal in ".,")


def _clock(
    column: Column, numbers: NumberReader, date_order: str | None
) -> tuple[np.ndarray, bool]:
    """Each row's time, and whether the times are dates."""
    values = numbers.values(column)
    if not isinstance(values, str):
        return values[column.codes], False
    if not any(map(looks_like_date, column.texts[:20])):
        raise column.fault(
            values, "is neither a number nor a date. Correct it, or choose another time (--time)."
        )
    return read_dates(column, date_order, numbers)[column.codes], True


def _labels(column: Column, numbers: NumberReader) -> np.ndarray:
    """Each row's label: numbers if all are, or else the commonest spelling of each text."""
    values = numbers.values(column)
    if (
        not isinstance(values, str)
        and not np.isnan(values[[bool(text) for text in column.texts]]).any()
    ):
        # Codes such as 1.1 and 1.10 name different plots, though they are the same number.
        plain = {re.sub(r"[.,]0+$", "", text) for text in column.texts}
        if len(np.unique(values)) == len(plain) and np.nanmax(np.abs(values), initial=0) < 2**53:
            return values[column.codes]
    uses = np.bincount(column.codes, minlength=len(column.texts))
    spellings = collections.defaultdict(list)
    for text, n in zip(column.texts, uses, strict=True):
        spellings[fold(text)].append((-n, not text.istitle(), text))
    return np.array([min(spellings[fold(text)])[2] for text in column.texts])[column.codes]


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


def _wide_times(
    columns: list[Column], numbers: NumberReader, date_order: str | None
) -> tuple[np.ndarray, bool]:
    """The time in each count column's name: a number or a date, or a number inside other text."""
    names = [column.name for column in columns]
    inner = [re.findall(r"\d+(?:[.,]\d+)?", name) for name in names]
    if not all(map(_is_number, names)) and all(len(found) == 1 for found in inner):
        names = [found[0] for found in inner]
    header = Column(
        columns[0].source, "the header", names, np.arange(len(names)), np.ones(len(names), int)
    )
    times, dated = _clock(
        header,
        NumberReader([header], None, ()) if not looks_like_date(names[0]) else numbers,
        date_order,
    )
    return times, dated


def read_counts(
    source: Any,
    time: Names | None = None,
    count: Names | Mapping[str, str] | None = None,
    unit: Names = (),
    *,
    wide: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Any = (),
    allow_negative: bool = False,
    duplicates: str = "refuse",
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str = "days",
    origin: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> Counts:
    """Read counts from a text table, an Excel workbook, R data or a DataFrame.

    Names and labels match whatever their case and spacing, and row order does not matter. Anything
    ambiguous is refused, with its row and the option that settles it.

    Args:
        time: a column of numbers or dates, or the three columns (year, month, day).
        count: one column, which becomes the variable "count"; a list of columns, which keep their
            names; or {variable: column}. `*` matches any text, and `name#2` is the second column
            of that name.
        unit: the columns that tell units apart or describe them, such as plot and treatments.
        wide: "units" if each count column is a unit, or "times" if each is a time, named in its
            header. With "times", `count` defaults to all the columns not in `unit`.
        where: keep only the rows with these values, as in {"set": 4}.
        missing: further spellings of "not counted", such as -999.
        duplicates: for several rows of one unit and time, "refuse", "sum" or "mean".
        decimal: "." or ",", for a file in which no number settles it.
        date_order: "dmy", "mdy" or "ymd", for a file in which no date settles it.
        time_unit: what dates become: "hours", "days", "weeks" or "years" since the origin.
        origin: a column that holds each row's time zero, or a date. By default the first date.
        sheet: the worksheet, or the R data frame, if there are several.
    """
    require_choice("wide", wide, (None, "units", "times"))
    require_choice("duplicates", duplicates, ("refuse", "sum", "mean"))
    require_choice("time_unit", time_unit, DAYS_IN)
    clock_names, unit_names = (
        [str(n) for n in _listed(time)],
        list(dict.fromkeys(map(str, _listed(unit)))),
    )
    patterns = [
        str(name) for name in (count.values() if isinstance(count, Mapping) else _listed(count))
    ]
    if len(clock_names) not in ((0,) if wide == "times" else (1, 3)) or not (
        patterns or wide == "times"
    ):
        raise JaxpopError(
            "Name the time and count columns (--time, --count). time is one column, or year, "
            "month and day, and is left out only when each count column is a time (--wide times)."
        )
    origin_names = [] if origin is None or looks_like_date(origin) else [origin]
    wanted = [
        *clock_names,
        *unit_names,
        *origin_names,
        *(where or {}),
        *(n for n in patterns if not _is_pattern(n)),
    ]
    grid = read_grid(source, {fold(base_name(name)) for name in wanted}, sheet, encoding, separator)
    table = Table(grid, wanted)
    for name, value in (where or {}).items():
        table.keep(_matching(table.column(name), value))

    others = {fold(name) for name in (*clock_names, *unit_names, *origin_names, *(where or {}))}
    count_names = [
        n for n in _expand(table, patterns or ["*"]) if n in patterns or fold(n) not in others
    ]
    if not count_names:
        raise JaxpopError(f"{table.source} has no column left for counts. Check count (--count).")
    unused = [
        name
        for name in table.header
        if name and fold(name) not in others | set(map(fold, count_names))
    ]
    counted, clocks, described = (
        [table.column(n) for n in names] for names in (count_names, clock_names, unit_names)
    )
    numbers = _number_reader(table, [*clocks, *counted], described, decimal, _listed(missing))
    values = np.column_stack([numbers.counts(column, allow_negative) for column in counted])
    labels = {column.name: _labels(column, numbers) for column in described}
    if grid.guessed_encoding and not all(
        text.isascii() for column in described for text in column.texts
    ):
        warn(
            f"{table.source} is not UTF-8, and was read as {grid.guessed_encoding}. If labels "
            "look wrong, set encoding (--encoding)."
        )

    if wide == "times":
        times, dated = _wide_times(counted, numbers, date_order)
        times = np.broadcast_to(times, values.shape)
    else:
        clocks = [joined_dates(*clocks)] if len(clocks) == 3 else clocks
        times, dated = _clock(clocks[0], numbers, "ymd" if len(clock_names) == 3 else date_order)
        times = np.broadcast_to(times[:, None], values.shape)
    placed = [(column, labels[column.name]) for column in described] + [
        (c, times[:, 0]) for c in clocks
    ]
    if origin is not None:
        given = Column(table.source, "origin", [origin], np.zeros(len(values), int), table.numbers)
        opening = table.column(origin) if origin_names else given
        zero, zero_dated = _clock(opening, numbers, date_order)
        if zero_dated != dated:
            raise JaxpopError("origin and time must both be dates, or both be numbers.")
        times, placed = times - zero[:, None], [*placed, (opening, zero)]
    rows = _placed_rows(placed, values)
    times, values, labels = (
        times[rows],
        values[rows],
        {name: column[rows] for name, column in labels.items()},
    )
    if dated:
        times = (times - (times.min() if origin is None else 0)) / DAYS_IN[time_unit]

    row_numbers = table.numbers[rows]
    variables = list(count) if isinstance(count, Mapping) else count_names
    if wide or (isinstance(count, str) and not _is_pattern(count)):
        variables = ["count"]
    if wide:
        n = len(counted)
        labels = {name: np.repeat(column, n) for name, column in labels.items()}
        labels |= {"series": np.tile(count_names, len(values))} if wide == "units" else {}
        values, row_numbers, count_names = (
            values.reshape(-1, 1),
            np.repeat(row_numbers, n),
            [", ".join(count_names[:3])],
        )
    elif len(variables) != len(counted):
        raise JaxpopError("Each variable in count must name its own single column.")
    columns = dict(zip(variables, count_names, strict=True))
    return assemble(
        table.source,
        times.ravel() if wide else times[:, 0],
        values,
        labels,
        row_numbers,
        columns,
        duplicates,
        unused,
    )


def _number_reader(
    table: Table,
    measured: list[Column],
    described: list[Column],
    decimal: str | None,
    missing: list,
) -> NumberReader:
    grid = table.grid
    # Only text can hide thousands separators. A comma-separated file has decimal points, unless
    # some quoted number shows otherwise.
    commas = any("," in text and _is_number(text) for column in measured for text in column.texts)
    if decimal is None and not commas and (grid.typed or grid.separator == ","):
        decimal = "."
    numeric = [
        column for column in described if all(_is_number(text) for text in column.texts if text)
    ]
    return NumberReader([*measured, *numeric], decimal, missing)


def _placed_rows(placed: list[tuple[Column, np.ndarray]], values: np.ndarray) -> np.ndarray:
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
