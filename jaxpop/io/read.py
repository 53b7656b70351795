"""Counts from users' own files and DataFrames."""

from collections.abc import Mapping
from typing import Any

from jaxpop.data.counts import Counts, counts_of_reading
from jaxpop.io.interpret import Names, ReadOptions, interpret


def read_counts(
    source: Any,
    time: Names | Mapping[str, str] | None = None,
    count: Names | Mapping[str, Names] | None = None,
    unit: Names = (),
    *,
    wide: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Any = (),
    allow_negative: bool = False,
    duplicates: str = "refuse",
    decimal: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    origin: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    time_format: str | None = None,
    covariates: Names = (),
    describing: Names = (),
    allow_similar: bool = False,
) -> Counts:
    """Read counts from a text table, an Excel workbook, R data or a DataFrame.

    Names and labels match whatever their case and spacing, and row order does not matter. Anything
    ambiguous is refused, with its row and the option that settles it. In a file with no header, the
    columns are called V1, V2 and so on.

    Args:
        time: a column of numbers, dates or durations, or the columns (year, month, day), (year,
            month) or (date, time of day). {variable: column} gives each variable its own.
        count: one column, which becomes the variable "count"; a list of columns, which keep their
            names; or {variable: column}. `*` matches any text, and `name#2` is the second column
            of that name. {variable: [columns]} gives the elements of an array. A cell such as
            `>=20` is scored as a bound.
        unit: the columns that tell units apart, such as plot. Each combination is a unit.
        wide: "units" if each count column is a unit, or "times" if each is a time, named in its
            header. With "times", `count` defaults to all the columns not in `unit`. For
            several variables, give `count` as {variable: pattern}. "sum" adds up a variable's
            columns, and "replicates" takes them as repeat counts.
        where: keep only the rows with these values, as in {"set": 4}.
        missing: further spellings of "not counted", such as -999.
        duplicates: for several rows of one unit and time, "refuse"; "replicates" for repeat counts
            of one population; "sum" for the parts of one count; or "mean".
        decimal: "." or ",", for a file in which no number settles it.
        date_order: "dmy", "mdy" or "ymd", for a file in which no date settles it. "dmy" and "mdy"
            also put right the dates that a spreadsheet swapped when it converted only some.
        time_unit: what times become: "seconds", "minutes", "hours", "days", "weeks", "months" or
            "years". If it is not given, dates become days and plain numbers stay as they are.
        origin: a column that holds each row's time zero, or a date or a number. By default the
            first date, or 0.
        sheet: the worksheet, or the R data frame, if several have the named columns.
        time_format: how the times are written, if they do not show it: "excel" or "unix" for
            serial numbers, the unit of plain numbers, such as "days", or a `strptime` format.
        covariates: columns of known values, such as effort or area, for `jp.Column`.
        describing: columns for the formulas of `jp.Effects`, such as treatments. Unlike those in
            `unit`, they never split a unit: one that changes between its visits is refused.
        allow_similar: take labels that look alike, such as "Control" and "Control.", to differ.
    """
    options = dict(locals())
    return counts_of_reading(interpret(options.pop("source"), ReadOptions(**options)))
