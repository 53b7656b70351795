"""Finding the times, counts and units in a table, as the user's options describe them."""

import collections
import dataclasses
import fnmatch
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.elements import element_name
from jaxpop.core.errors import JaxpopError, listing, require_choice
from jaxpop.data.names import find_name, fold
from jaxpop.data.naming import Naming
from jaxpop.data.records import Reading, Records, assemble
from jaxpop.io.descriptions import require_whole_units
from jaxpop.io.grid import cell_text
from jaxpop.io.header import Column, Table, base_name, clean
from jaxpop.io.headings import with_one_header
from jaxpop.io.labels import SLIP_REMEDY, check_for_slips, lookalikes, read_labels
from jaxpop.io.numbers import (
    NumberReader,
    missing_labels,
    number_reader,
    read_number,
    why_unusable,
)
from jaxpop.io.summaries import refuse_summaries
from jaxpop.io.tables import read_grid
from jaxpop.io.times.column import (
    TimeOptions,
    constant,
    holds_numeric_dates,
    is_time,
    times_since,
)
from jaxpop.io.times.parts import joined
from jaxpop.io.wide import aligned, header_times, stacked, starred, summed

Names = str | Sequence[str]
_STACKED = "units", "times"  # the wide tables whose count columns are put below one another


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `jp.read_counts`, which explains them."""

    time: Names | Mapping[str, str] | None = None
    count: Names | Mapping[str, Names] | None = None
    unit: Names = ()
    wide: str | None = None
    where: Mapping[str, Any] | None = None
    missing: Any = ()
    allow_negative: bool = False
    duplicates: str = "refuse"
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    origin: Any = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    time_format: str | None = None
    covariates: Names = ()
    describing: Names = ()
    allow_similar: bool = False

    def __post_init__(self) -> None:
        require_choice("wide", self.wide, (None, "units", "times", "sum", "replicates"))
        require_choice("duplicates", self.duplicates, ("refuse", "replicates", "sum", "mean"))
        if isinstance(self.time, Mapping) and (
            self.wide in _STACKED or self.duplicates == "sum" or self.covariates
        ):
            raise JaxpopError(
                "Variables with time columns of their own cannot be read with wide='units' or "
                "'times', duplicates='sum' or covariates. Give the table one time column."
            )

    @property
    def entries(self) -> list[tuple[str | None, str]]:
        """Return each name or pattern in `count`, with its variable if that is given."""
        if not isinstance(self.count, Mapping):
            return [(None, str(name)) for name in _listed(self.count)]
        return [(str(k), str(name)) for k, names in self.count.items() for name in _listed(names)]


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _is_pattern(name: str) -> bool:
    return "*" in name


class _Roles(NamedTuple):
    """The names that the user gave for each kind of column."""

    clocks: list[str]
    units: list[str]
    describing: list[str]
    counts: list[str]
    others: list[str]

    @classmethod
    def of(cls, options: ReadOptions, others: list[str]) -> "_Roles":
        time, unit, wide = options.time, options.unit, options.wide
        counts = [name for _, name in options.entries]
        if isinstance(time, Mapping):  # `Table.unfold` moves all the times into the first of them
            named = list(map(str, time.values()))
            time, others = named[:1], others + named[1:]
        others = others + list(map(str, _listed(options.covariates)))
        clocks, units = list(map(str, _listed(time))), list(dict.fromkeys(map(str, _listed(unit))))
        if not (not clocks if wide == "times" else len(clocks) in (1, 2, 3) and counts):
            raise JaxpopError(
                "Name the time and count columns (--time, --count). time is one column, or year, "
                "month and perhaps day, and is left out only when each count column is a time "
                "(--wide times)."
            )
        further = {fold(name): str(name) for name in _listed(options.describing)}
        units = [further.pop(fold(name), name) for name in units]  # spelt as in a formula
        describing = list(further.values())
        return cls(clocks, units, describing, list(map(str, counts)), others)

    @property
    def not_counts(self) -> list[str]:
        return [*self.clocks, *self.units, *self.describing, *self.others]

    @property
    def required(self) -> list[str]:
        return self.not_counts + [name for name in self.counts if not _is_pattern(name)]

    def count_names(self, table: Table) -> list[list[str]]:
        """Return the columns behind each entry. A pattern takes those that have no other role."""
        taken, groups = set(map(fold, self.not_counts)), []
        for name in self.counts or ["*"]:
            matches = [c for c in table.header if c and fnmatch.fnmatchcase(fold(c), fold(name))]
            if _is_pattern(name) and matches:
                groups.append([match for match in matches if fold(match) not in taken])
            else:
                groups.append([name])
        if not any(groups):
            raise JaxpopError(
                f"{table.source} has no column left for counts. Check count (--count)."
            )
        return groups


def _matching(column: Column, wanted: Any, allow_similar: bool) -> np.ndarray:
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
    for rare, common in lookalikes(column.texts, np.bincount(column.codes).tolist()):
        if hits[common] and not hits[rare] and not allow_similar:
            raise JaxpopError(
                f"{column.place(column.texts[rare])} would be left out, but may be a slip for "
                f"{column.texts[common]!r}. {SLIP_REMEDY}"
            )
    return hits[column.codes]


def _placed_rows(
    described: list[Column],
    timed: list[Column],
    known: list[Column],
    numbers: NumberReader,
    values: np.ndarray,
) -> np.ndarray:
    """Find the rows that have a time and a unit. One that lacks either may hold nothing of use."""

    def rows_with(column: Column, texts: Collection[str]) -> np.ndarray:
        return np.array([text in texts for text in column.texts])[column.codes]

    def missing(column: Column) -> set[str]:
        return set(filter(numbers.is_missing, column.texts))

    keep, counted = np.ones(len(values), bool), ~np.isnan(values).all(axis=1)
    # A row of covariates that has its time would move the population, had it a unit too.
    has_time = np.all([~rows_with(column, missing(column)) for column in timed], axis=0)
    is_known = np.any([~rows_with(column, missing(column)) for column in known], axis=0) & has_time
    blanks = [(column, missing(column)) for column in timed]
    for column in described:
        unusable = set(filter(why_unusable, column.texts))
        blanks.append((column, missing_labels(column.texts, numbers.is_missing) | unusable))
    for number, (column, texts) in enumerate(blanks):
        blank = rows_with(column, texts)
        for row in np.flatnonzero(blank & (counted | is_known))[:1]:
            text = column.texts[column.codes[row]]
            if problem := why_unusable(text):
                raise column.fault(text, problem)
            state = f"is {text!r}, which means missing" if text else "is empty"
            remedy = "Fill it in." if known else "Fill it in, or remove the row."
            if number >= len(timed):
                remedy = "Fill it in, or remove all the rows of its unit."
                remedy += " If that is a real label, give it another name." * bool(text)
            raise JaxpopError(
                f"{column.source}, row {column.rows[row]}, column {column.name!r} {state}, but "
                f"the row holds a {'count' if counted[row] else 'covariate'}. {remedy}"
            )
        keep &= ~blank
    if not counted.any():
        raise JaxpopError("The count columns hold no number. Check count (--count).")
    return keep


class _CountColumn(NamedTuple):
    name: str
    variable: str
    starred: str  # the part of its name that a pattern's star matched


def _count_columns(table: Table, roles: _Roles, options: ReadOptions) -> list[_CountColumn]:
    count, groups = options.count, roles.count_names(table)
    patterns = {
        name: pattern
        for pattern, group in zip(roles.counts or ["*"], groups, strict=True)
        for name in group
    }
    if isinstance(count, Mapping):
        owners = (str(variable) for variable, _ in options.entries)
        variables = [name for name, group in zip(owners, groups, strict=True) for _ in group]
        if len(variables) != len(patterns) or not all(groups):
            raise JaxpopError("Each variable in count (--count) must have columns of its own.")
        if len(variables) > len(groups) and not options.wide:
            raise JaxpopError(
                "A pattern in count matches several columns. Say with wide (--wide) whether they "
                "are 'units', 'times', 'replicates' or the parts of a 'sum'. For the elements of "
                "an array, list the columns in order."
            )
    elif options.wide or (isinstance(count, str) and not _is_pattern(count)):
        variables = ["count"] * len(patterns)
    else:
        variables = list(patterns)
    return [
        _CountColumn(name, variable, starred(name, pattern) if _is_pattern(pattern) else "")
        for (name, pattern), variable in zip(patterns.items(), variables, strict=True)
    ]


def _open_table(source: Any, roles: _Roles, options: ReadOptions) -> Table:
    sought = {fold(base_name(name)) for name in roles.not_counts + roles.counts}
    grid = read_grid(source, sought, options.sheet, options.encoding, options.separator)
    table = Table(
        grid if options.wide == "times" else with_one_header(grid, sought), roles.required
    )
    for name, value in (options.where or {}).items():
        table.keep(_matching(table.column(name), value, options.allow_similar))
    return table


def _records(
    table: Table,
    roles: _Roles,
    counts: list[_CountColumn],
    opening: Column | None,
    options: ReadOptions,
    timing: TimeOptions,
) -> tuple[Records, Naming]:
    """Return the table as a long list of times, counts and labels, and what it calls its times."""
    names, variables, stars = map(list, zip(*counts, strict=True))
    counted, clocks, described = (
        [table.column(name) for name in each]
        for each in (names, roles.clocks, roles.units + roles.describing)
    )
    openings = [opening] if opening else []
    known = [table.column(str(name)) for name in _listed(options.covariates)]
    measured = (
        [c for c in clocks + openings if not holds_numeric_dates(c, timing)] + counted + known
    )
    numbers = number_reader(
        table.grid, measured, described, options.decimal, _listed(options.missing)
    )
    cells = (numbers.counts(column, options.allow_negative) for column in counted)
    values, bounds = map(np.column_stack, zip(*cells, strict=True))
    clocks = [joined(clocks, numbers, "%" in (timing.format or ""))] if clocks else []
    kept = _placed_rows(described, clocks + openings, known, numbers, values)
    values, rows, described = values[kept], table.numbers[kept], [c.take(kept) for c in described]
    labels = {column.name: read_labels(column, numbers) for column in described}
    if table.grid.guessed_encoding and not all("".join(c.texts).isascii() for c in described):
        warn(Code.GUESSED_ENCODING(source=table.source, encoding=table.grid.guessed_encoding))

    if clocks:
        clock = _down(clocks[0].take(kept))
    else:
        clock = header_times(table.source, table.header_number, names, stars, timing)
        # A header may have its own decimal mark, as R's names do, so `decimal` only breaks a tie.
        numbers = NumberReader([clock, *openings], None, (), otherwise=options.decimal)
    opening = _down(opening.take(kept)) if opening else None
    times, naming = times_since(clock, opening, numbers, timing)
    visits, n_stated = np.broadcast_to(times, values.shape)[:, 0], len(roles.units)
    require_whole_units(described[:n_stated], described[n_stated:], labels, visits)
    if not options.allow_similar:
        check_for_slips(described, labels, visits)
    covariates = {column.name: numbers.known(column.take(kept)) for column in known}
    records = Records(times, values, bounds[kept], labels, covariates, rows)
    if options.wide not in _STACKED:
        records = records._replace(times=times[:, 0])
        if options.wide == "sum":
            records = summed(table.source, records, variables, names)
        return records, naming
    if options.wide == "times":
        keys, series = clock.texts, None
    else:
        keys = stars if len(set(variables)) > 1 else names
        series = keys if any(keys) else None
    slots = aligned(table.source, variables, keys, names)
    return stacked(records, slots, series), naming


def _down(column: Column) -> Column:
    """Return a column whose rows broadcast against the count columns."""
    return dataclasses.replace(column, codes=column.codes[:, None])


def _own_clocks(time: Mapping[str, str], counts: list[_CountColumn]) -> dict[str, list[str]]:
    """Return the count columns that go with each time column."""
    variables, clocks = (
        dict.fromkeys(each.variable for each in counts),
        collections.defaultdict(list),
    )
    owners = {find_name(name, variables, "variable in count"): str(v) for name, v in time.items()}
    if absent := variables.keys() - owners.keys():
        raise JaxpopError(f"time (--time) has no column for {listing(absent)}. Give each its own.")
    for variable, clock in owners.items():
        clocks[clock] += [each.name for each in counts if each.variable == variable]
    return clocks


def _series_columns(counts: list[_CountColumn], are_merged: bool) -> dict[str, str]:
    """Return the name of each column of the records, and of the file's columns behind it."""
    if not are_merged:
        sizes, places = (
            collections.Counter(each.variable for each in counts),
            collections.Counter[str](),
        )
        columns = {}
        for name, variable, _ in counts:
            index = (places[variable],) if sizes[variable] > 1 else ()
            columns[element_name(variable, index)], places[variable] = name, places[variable] + 1
        return columns
    return {
        variable: ", ".join([each.name for each in counts if each.variable == variable][:3])
        for variable in dict.fromkeys(each.variable for each in counts)
    }


def interpret(source: Any, options: ReadOptions) -> Reading:
    """Read each unit's series, from a file or a DataFrame."""
    timing = TimeOptions(options.date_order, options.time_unit, options.time_format)
    origin = None if options.origin is None else clean(cell_text(options.origin))
    others = [origin] if origin is not None and not is_time(origin, timing) else []
    others += options.where or {}
    roles = _Roles.of(options, others)
    table = _open_table(source, roles, options)
    if isinstance(options.time, Mapping):
        table.unfold(_own_clocks(options.time, _count_columns(table, roles, options)))
    # In a header of times, origin='1960' is one of them. Elsewhere it may be a column's name.
    if origin is None:
        opening = None
    elif origin in others or (options.wide != "times" and table.has(origin)):
        opening, roles = table.column(origin), roles._replace(others=[origin, *others])
    else:
        opening = constant(origin, table.source, table.numbers)
    counts = _count_columns(table, roles, options)
    records, naming = _records(table, roles, counts, opening, options, timing)
    refuse_summaries(table.source, records)
    columns = _series_columns(counts, are_merged=options.wide in (*_STACKED, "sum"))
    used = set(map(fold, roles.not_counts + [each.name for each in counts]))
    unused = [name for name in table.header if name and fold(name) not in used]
    if not options.wide:  # whose columns are named after their units or visits
        spelt = {k: table.header[table.position(name)] for k, name in columns.items()}
        naming = dataclasses.replace(naming, columns=spelt)
    if table.has(name := base_name(naming.time)):
        spelling = next(cell for cell in table.header if fold(cell) == fold(name))
        naming = dataclasses.replace(naming, time=spelling)
    reading = assemble(table.source, records, columns, options.duplicates, unused)
    return reading._replace(naming=naming)
