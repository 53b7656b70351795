"""What a time column holds, be it numbers, durations or dates, as times since an origin."""

import dataclasses
import re
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxpop.base.errors import JaxpopError, listing, require_choice, warn
from jaxpop.data.date_formats import Moment, read_formatted, read_serial
from jaxpop.data.dates import DATE_ORDERS, looks_like_date, read_dates
from jaxpop.data.elapsed import DAYS_IN, elapsed
from jaxpop.data.grid import StoredNumber
from jaxpop.data.header import Column
from jaxpop.data.names import fold
from jaxpop.data.numbers import NumberReader, is_number, read_number, why_unusable

_UNIT_WORDS = {
    "seconds": "seconds?|secs?",
    "minutes": "minutes?|mins?",
    "hours": "hours?|hrs?|h",
    "days": "days?|doy",
    "weeks": "weeks?|wks?",
    "months": "months?",
    "years": "years?|yrs?",
}
_DURATION = re.compile(r"-?\d{1,5} days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?")
#: Dates that are also numbers, but that nobody would write as such: 20210623 and 06.2021.
_COMPACT_DATE = re.compile(r"(?:1[89]|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_DOTTED_MONTH = re.compile(r"[01]\d\.(?:1[89]|20)\d\d")
#: Formats that a column of true numbers could fit by chance.
_NUMBER_LIKE = ("%Y%m", "%G%V", "%Y%j", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%Y.%m", "%m.%Y")
_LIKELY_SERIALS = (20_000, 65_000)  # 1954 to 2077


@dataclasses.dataclass(frozen=True)
class TimeOptions:
    """The arguments `date_order`, `time_unit` and `time_format` of `jp.read_counts`."""

    order: str | None
    unit: str
    format: str | None

    def __post_init__(self) -> None:
        require_choice("date order", self.order, (None, *DATE_ORDERS))
        require_choice("time_unit", self.unit, DAYS_IN)
        if "%" not in str(self.format):
            require_choice("time_format", self.format or "excel", ("excel", *DAYS_IN))
        elif not re.search("%[YyG]", str(self.format)):
            raise JaxpopError(
                f"time_format (--time-format) {self.format!r} has no year, without which dates "
                "cannot be put in order. Write the dates with their years."
            )


class _Numbers(NamedTuple):
    """Times that are no dates. Durations are in days."""

    values: np.ndarray
    durations: bool = False


def units_named(name: str) -> set[str]:
    """The units of time in a column's name, such as 'Days after sowing' or 'week3'."""
    words = re.findall("[a-z]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))
    return {
        unit
        for unit, spellings in _UNIT_WORDS.items()
        if any(re.fullmatch(spellings, word) for word in words)
    }


def is_duration(text: str) -> bool:
    return bool(_DURATION.fullmatch(text))


def holds_numeric_dates(column: Column, options: TimeOptions) -> bool:
    """Whether a column is of dates, even if its texts would pass for numbers."""
    if options.format:
        return "%" in options.format
    texts = [_digits(text) for text in column.texts if is_number(text)]
    dotted = all(map(_DOTTED_MONTH.fullmatch, texts)) and any(text[0] == "0" for text in texts)
    compact = bool(texts) and all(map(_COMPACT_DATE.fullmatch, texts))
    return (dotted or compact) and all(map(looks_like_date, texts))


def _digits(text: str) -> str:
    """A whole number without the '.0' that it gains in a column with gaps."""
    return fold(text).removesuffix(".0")


def joined(parts: list[Column], numbers: NumberReader, options: TimeOptions) -> Column:
    """One column from those of the year, month and perhaps day, or of the date and the hour."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2 and not options.format and not any(map(looks_like_date, parts[0].texts)):
        _require_months(parts[1])
    rows, codes = np.unique(np.column_stack([c.codes for c in parts]), axis=0, return_inverse=True)
    cells = ([part.texts[k] for part, k in zip(parts, row, strict=True)] for row in rows)
    texts = [
        ""
        if all(map(numbers.is_missing, row))
        # A spreadsheet's date comes with a midnight, and a part left empty must not go unnoticed.
        else " ".join(re.sub(r"\.0+$| 00:00:00$", "", cell) or "?" for cell in row)
        for row in cells
    ]
    name = ", ".join(part.name for part in parts)
    return Column(parts[0].source, name, texts, codes.ravel(), parts[0].rows)


def _require_months(column: Column) -> None:
    named = units_named(column.name)
    for unit, layout in ("weeks", "%G %V"), ("days", "%Y %j"):
        if named & {unit}:
            raise JaxpopError(
                f"{column.source}: two time columns are a year and a month, but {column.name!r} "
                f"seems to hold {unit}. For {unit} of the year, set time_format "
                f"(--time-format '{layout}')."
            )
    if re.search(r"quarter|qtr|^q$|season|half|visit|period|round", fold(column.name)):
        raise JaxpopError(
            f"{column.source}: two time columns are a year and a month, but {column.name!r} seems "
            "to hold no months. Add a column of months, and name that in time (--time)."
        )


def _by_format(column: Column, layout: str) -> list[Moment]:
    moments = [read_formatted(_digits(text), layout) for text in column.texts]
    if None in moments:
        raise column.fault(
            column.texts[moments.index(None)],
            f"does not fit {layout!r}. Correct it, or time_format (--time-format).",
        )
    return cast(list[Moment], moments)


def _without_serials(column: Column, numbers: NumberReader) -> Column:
    """A column with Excel's serial numbers written out as dates."""
    texts = []
    for text in column.texts:
        days = read_number(text, numbers.decimal)
        serial = None if days is None else read_serial(days)
        if days is not None and serial is None:
            raise column.fault(
                text, "is not a date's serial number. Leave out time_format (--time-format)."
            )
        texts.append(str(serial.when) if serial else text)
    return dataclasses.replace(column, texts=texts)


def _read(column: Column, numbers: NumberReader, options: TimeOptions) -> _Numbers | list[Moment]:
    """The time of each distinct text."""
    if options.format == "excel":
        return read_dates(_without_serials(column, numbers), options.order)
    if holds_numeric_dates(column, options):
        if options.format:
            return _by_format(column, options.format)
        texts = [_digits(text) if is_number(text) else text for text in column.texts]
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
            else "Choose another time (--time) or, for dates, give their strptime format in "
            "time_format (--time-format)."
        )
        raise column.fault(text, why_unusable(text) or f"is neither a number nor a date. {remedy}")
    for text in plain:
        if not holds_numeric_dates(dataclasses.replace(column, texts=[text]), options):
            raise column.fault(
                text,
                "is a number among dates. Correct it or, if it is Excel's serial number of a "
                "date, set time_format to 'excel' (--time-format excel).",
            )
    return read_dates(column, options.order)


def _hidden_dates(column: Column, values: np.ndarray, serials: bool) -> str | None:
    """A message, if a column of numbers could all be dates."""

    def message(first: Moment | None, kind: str, layout: str) -> str | None:
        return first and (
            f"{column.place(column.texts[0])} looks like {first.when:%d %B %Y} {kind}. If so, set "
            f"time_format (--time-format {layout}). For plain numbers, set it to their unit."
        )

    low, high = _LIKELY_SERIALS
    if serials and low <= values.min() and values.max() <= high:
        return message(read_serial(values[0]), "as Excel's serial number", "excel")

    def fits(text: str, layout: str) -> bool:
        moment = read_formatted(text, layout)
        if moment is None or not 1900 <= moment.when.year <= 2068:
            return False
        return moment.when.strftime(layout) in (text, f"0{text}" if len(text) > 5 else text)

    for layout in _NUMBER_LIKE if len(values) > 2 else ():
        if all(fits(_digits(text), layout) for text in column.texts):
            first = read_formatted(_digits(column.texts[0]), layout)
            return message(first, "written as a number", f"'{layout}'")
    return None


def _read_origin(
    opening: Column, dated: bool, numbers: NumberReader, options: TimeOptions
) -> _Numbers | list[Moment]:
    """An origin may be written as the times are, or in any way that needs no format."""
    texts = opening.texts
    if dated and all(re.fullmatch(r"[12]\d{3}", _digits(text)) for text in texts):
        return _by_format(opening, "%Y")
    layout = options.format or ""
    if "%" in layout and not all(read_formatted(_digits(text), layout) for text in texts):
        options = dataclasses.replace(options, format=None)
    return _read(opening, numbers, options)


def _days_in_step(clock: Column, times: _Numbers, options: TimeOptions) -> float | None:
    """The days that 1 stands for in a column of numbers, or None if that is not known."""
    if times.durations:
        return 1.0
    if options.format:
        return DAYS_IN[options.format]
    if options.unit == "days":  # the default, under which numbers are in the model's own unit
        return 1.0
    named = {clock.time_unit} if clock.time_unit else units_named(clock.name)
    return DAYS_IN[named.pop()] if len(named) == 1 else None


def times_since(
    clock: Column, opening: Column | None, numbers: NumberReader, options: TimeOptions
) -> np.ndarray:
    """The time of each cell of `clock`, since `opening`. Their codes must broadcast together."""
    times = _read(clock, numbers, options)
    dated = isinstance(times, list)
    zero = None if opening is None else _read_origin(opening, dated, numbers, options)
    if isinstance(times, list) and not isinstance(zero, _Numbers):
        starts = None if opening is None else opening.codes + len(times)
        return elapsed(times + (zero or []), clock.codes, starts, options.unit, clock.source)

    mismatch = "origin (--origin) and time must both be dates, both durations or both numbers."
    if isinstance(times, list):
        raise JaxpopError(f"{mismatch} Give origin as a date.")
    step, doubt = _days_in_step(clock, times, options), None
    if not (options.format or times.durations or clock.time_unit):
        # Serial numbers less an origin are already right, and a clock can run that high.
        ticks = units_named(clock.name) & {"seconds", "minutes", "hours"}
        serials = not ticks and (not isinstance(zero, _Numbers) or step is None)
        doubt = _hidden_dates(clock, times.values, serials)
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
        warn(doubt)
    since = times.values[clock.codes]
    if opening is not None and zero is not None:
        since = since - zero.values[opening.codes]
    return since if step == DAYS_IN[options.unit] else since * step / DAYS_IN[options.unit]


def is_time(text: str, options: TimeOptions) -> bool:
    """Whether an origin is a time itself, and not the name of a column."""
    formatted = "%" in (options.format or "") and read_formatted(text, options.format or "")
    return bool(formatted) or is_number(text) or is_duration(text) or looks_like_date(text)


def constant(text: str, source: str, rows: np.ndarray) -> Column:
    """A column that gives every row the same origin. An argument's decimal mark is a point."""
    is_fraction = re.fullmatch(r"-?(?!0\d)\d+\.\d+", text)
    texts = [StoredNumber(text) if is_fraction else text]
    return Column(source, "origin", texts, np.zeros_like(rows), rows)
