"""What a time column holds, be it numbers, durations or dates, as times since an origin."""

import dataclasses
import datetime
import re
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxpop.core.errors import JaxpopError, listing, require_choice
from jaxpop.data.naming import Naming
from jaxpop.data.time_units import CALENDAR_YEARS, DAYS_IN, units_named
from jaxpop.io.grid import StoredNumber
from jaxpop.io.header import Column
from jaxpop.io.numbers import NumberReader, is_number, read_number, why_unusable
from jaxpop.io.times.dates import DATE_ORDERS, looks_like_date, read_dates
from jaxpop.io.times.elapsed import elapsed
from jaxpop.io.times.formats import Moment, has_year
from jaxpop.io.times.numeric_dates import (
    SERIALS,
    Serial,
    are_surely_dates,
    digits,
    doubt_of_numbers,
    read_by_format,
)

_DURATION = re.compile(r"-?\d{1,5} days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?")
_DAY = datetime.timedelta(days=1)
HEADER = "the header"
"""The name of a column of times that was read from the names of the count columns."""


@dataclasses.dataclass(frozen=True)
class TimeOptions:
    """The arguments `date_order`, `time_unit` and `time_format` of `jp.read_counts`."""

    order: str | None
    unit: str | None  # None makes days of dates, and leaves numbers as they are
    format: str | None

    def __post_init__(self) -> None:
        require_choice("date order", self.order, (None, *DATE_ORDERS))
        require_choice("time_unit", self.unit or "days", DAYS_IN)
        if "%" not in str(self.format):
            require_choice("time_format", self.format or "excel", (*SERIALS, *DAYS_IN))
        elif not has_year(str(self.format)) and not re.search(
            "%d.*%[mbB]|%[mbB].*%d", str(self.format)
        ):
            raise JaxpopError(
                f"time_format (--time-format) {self.format!r} has no year, without which dates "
                "cannot be put in order. Write the dates with their years."
            )


class _Numbers(NamedTuple):
    """Times that are no dates. Durations are in days."""

    values: np.ndarray
    durations: bool = False


def is_duration(text: str) -> bool:
    return bool(_DURATION.fullmatch(text))


def holds_numeric_dates(column: Column, options: TimeOptions) -> bool:
    """Say whether a column is of dates, even if its texts would pass for numbers."""
    return "%" in options.format if options.format else are_surely_dates(column.texts)


def _by_format(column: Column, layout: str) -> list[Moment]:
    moments = [read_by_format(text, layout) for text in column.texts]
    if None in moments:
        raise column.fault(
            column.texts[moments.index(None)],
            f"does not fit {layout!r}. Correct it, or time_format (--time-format).",
        )
    return cast(list[Moment], moments)


def _within_one_year(column: Column, moments: list[Moment]) -> _Numbers:
    """Read dates with no year, as the days since 1 January."""
    if len({moment.when.month > 2 for moment in moments}) > 1:
        raise column.fault(
            column.texts[0],
            "has no year, and these dates may span a new year or a leap day. Write the dates with "
            "their years or, if a column holds those, name it first in time (--time).",
        )
    days = [(when - when.replace(when.year, 1, 1, 0, 0, 0)) / _DAY for when, *_ in moments]
    return _Numbers(np.array(days), True)


def _without_serials(column: Column, numbers: NumberReader, serial: Serial) -> Column:
    """Return a column with its serial numbers written out as dates."""
    texts = []
    for text in column.texts:
        steps = read_number(text, numbers.decimal)
        when = None if steps is None else serial.read(steps)
        if steps is not None and when is None:
            raise column.fault(
                text,
                f"is not a date as {serial.description}. Correct it, or time_format "
                "(--time-format).",
            )
        texts.append(str(when or text))
    return dataclasses.replace(column, texts=texts)


def _read(column: Column, numbers: NumberReader, options: TimeOptions) -> _Numbers | list[Moment]:
    """Return the time of each distinct text."""
    if serial := SERIALS.get(options.format or ""):
        return read_dates(_without_serials(column, numbers, serial), options.order)
    if holds_numeric_dates(column, options):
        if options.format:
            moments = _by_format(column, options.format)
            return moments if has_year(options.format) else _within_one_year(column, moments)
        texts = [digits(text) if is_number(text) else text for text in column.texts]
        return read_dates(dataclasses.replace(column, texts=texts), options.order)
    values = numbers.values(column)
    if not isinstance(values, str) and not np.isnan(values).any():
        return _Numbers(values)
    if all(map(is_duration, column.texts)):
        return _Numbers(np.asarray(pd.to_timedelta(column.texts) / pd.Timedelta(days=1)), True)
    plain = [text for text in column.texts if is_number(text)]
    if not any(looks_like_date(text) for text in column.texts[:20] if text not in plain[:20]):
        text = values if isinstance(values, str) else column.texts[np.argmax(np.isnan(values))]
        remedy = (
            "Correct it."
            if plain
            else "Write the times as plain numbers, or as dates such as 2021-06-23 09:30. Whole "
            "dates in another layout need only its strptime format in time_format (--time-format)."
        )
        raise column.fault(text, why_unusable(text) or f"is neither a number nor a date. {remedy}")
    for text in plain:
        if not are_surely_dates([text]):
            raise column.fault(
                text,
                "is a number among dates. Correct it or, if it is Excel's serial number of a "
                "date, set time_format to 'excel' (--time-format excel).",
            )
    return read_dates(column, options.order)


def _read_origin(
    opening: Column, dated: bool, numbers: NumberReader, options: TimeOptions
) -> _Numbers | list[Moment]:
    """Read the origin.

    An origin may be written as the times are, or in any way that needs no format.
    """
    texts = opening.texts
    if dated and all(re.fullmatch(r"[12]\d{3}", digits(text)) for text in texts):
        return _by_format(opening, "%Y")
    layout = options.format or ""
    if "%" in layout and not all(read_by_format(text, layout) for text in texts):
        options = dataclasses.replace(options, format=None)
    return _read(opening, numbers, options)


def _days_in_step(clock: Column, times: _Numbers, options: TimeOptions) -> float | None:
    """Return the days that 1 stands for in a column of numbers, or None if that is not known."""
    if times.durations:
        return 1.0
    if options.format:
        return DAYS_IN[options.format]
    if options.unit is None:  # the numbers are in the model's own unit
        return 1.0
    named = {clock.time_unit} if clock.time_unit else units_named(clock.name)
    if len(named) == 1:
        return DAYS_IN[named.pop()]
    low, high = CALENDAR_YEARS
    calendar = options.unit == "years" and low <= times.values.min() <= times.values.max() <= high
    # Days are the default, so numbers that show no other unit are taken to be days.
    return DAYS_IN[options.unit] if calendar or options.unit == "days" else None


def _since_opening(unit: str | None, opening: Column | None) -> Naming:
    """Return the naming for times that the file does not show as they now stand."""
    title = unit.capitalize() if unit else "Time"
    if opening is not None:
        title += f" since {opening.texts[0] if len(opening.texts) == 1 else opening.name}"
    return Naming(title, unit)


def _naming_of_numbers(
    clock: Column, opening: Column | None, zero: _Numbers | None, unit: str | None
) -> Naming:
    """Return the naming for numbers that keep the file's own scale.

    `unit` is theirs, if an option stated it.
    """
    named = {unit or clock.time_unit} - {None} or units_named(clock.name)
    unit = named.pop() if len(named) == 1 else None
    if zero is not None and np.ptp(zero.values) > 0:
        return _since_opening(unit, opening)
    title = _since_opening(unit, None).time if clock.name == HEADER else clock.name
    return Naming(title, unit, 0.0 if zero is None else float(zero.values[0]))


def times_since(
    clock: Column, opening: Column | None, numbers: NumberReader, options: TimeOptions
) -> tuple[np.ndarray, Naming]:
    """Return the time of each cell of `clock`, since `opening`.

    Their codes must broadcast together.
    """
    times = _read(clock, numbers, options)
    dated, unit = isinstance(times, list), options.unit or "days"
    zero = None if opening is None else _read_origin(opening, dated, numbers, options)
    if isinstance(times, list) and not isinstance(zero, _Numbers):
        starts = None if opening is None else opening.codes + len(times)
        since, date = elapsed(times + (zero or []), clock.codes, starts, unit, clock.source)
        if date is None:
            return since, _since_opening(unit, opening)
        is_one_column = clock.name != HEADER and not clock.date_order
        return since, Naming(clock.name if is_one_column else "Date", unit, date.isoformat())

    mismatch = "origin (--origin) and time must both be dates, both durations or both numbers."
    if isinstance(times, list):
        raise JaxpopError(f"{mismatch} Give origin as a date.")
    step, doubt = _days_in_step(clock, times, options), None
    if not (options.format or times.durations or clock.time_unit):
        serials = not isinstance(zero, _Numbers) or step is None  # less an origin, they are right
        doubt = doubt_of_numbers(clock, times.values, serials)
    if isinstance(zero, list) or (zero and zero.values.any() and zero.durations != times.durations):
        raise JaxpopError(doubt or f"{mismatch} Write origin as the times are written.")
    if step is None:
        raise JaxpopError(
            doubt
            or f"{clock.source}, column {clock.name!r} holds plain numbers of no known unit, so "
            f"they cannot become {options.unit}. Give their unit in time_format (--time-format): "
            f"one of {listing(DAYS_IN)}."
        )
    if doubt:
        raise JaxpopError(doubt)
    since = times.values[clock.codes]
    if opening is not None and zero is not None:
        since = since - zero.values[opening.codes]
    elif "%" in (options.format or ""):  # dates with no year count from the first, as others do
        since, opening = (
            since - since.min(),
            constant(clock.texts[times.values.argmin()], clock.source, clock.rows),
        )
    if step != DAYS_IN[unit] or times.durations:
        return since * step / DAYS_IN[unit], _since_opening(unit, opening)
    is_stated = options.format or options.unit
    return since, _naming_of_numbers(clock, opening, zero, unit if is_stated else None)


def is_time(text: str, options: TimeOptions) -> bool:
    """Say whether an origin is a time itself, and not the name of a column."""
    formatted = "%" in (options.format or "") and read_by_format(text, options.format or "")
    return bool(formatted) or is_number(text) or is_duration(text) or looks_like_date(text)


def constant(text: str, source: str, rows: np.ndarray) -> Column:
    """Make a column that gives every row the same origin. An argument's decimal mark is a point."""
    is_fraction = re.fullmatch(r"-?(?!0\d)\d+\.\d+", text)
    texts = [StoredNumber(text) if is_fraction else text]
    return Column(source, "origin", texts, np.zeros_like(rows), rows)
