"""Dates that are spread over several columns."""

import re

import numpy as np

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.time_units import units_named
from jaxpop.io.header import Column
from jaxpop.io.numbers import NumberReader, is_number, read_number
from jaxpop.io.times.dates import day_and_month_format, looks_like_date
from jaxpop.io.times.month_names import in_english

_CALENDAR = ("years", "months", "days")
_WEEKS_IN_A_YEAR = 53


def _year_first(parts: list[Column]) -> list[Column]:
    """Return the columns of the year, month and day, sorted if their names show which is which."""
    named = [units_named(part.name) for part in parts]
    wanted = [{unit} for unit in _CALENDAR[: len(parts)]]
    if all(unit in named for unit in wanted):
        return [parts[named.index(unit)] for unit in wanted]
    has_years = (any(re.match(r"\d{4}", text) for text in part.texts) for part in parts[1:])
    if any(has_years) or named[0] & {"months", "days"}:
        raise JaxpopError(
            f"{parts[0].source}: the time columns {listing(part.name for part in parts)} do not "
            "start with the year. Give time (--time) in the order year, month, day."
        )
    return parts


def _require_months(column: Column, numbers: NumberReader) -> None:
    """Refuse a second column that may not hold months.

    Beside a year, the numbers 1, 2, 3 could as well be quarters, weeks or visits.
    """
    named, texts = units_named(column.name), [t for t in column.texts if not numbers.is_missing(t)]
    if any(map(day_and_month_format, texts)):  # such as 1-Jul, which the year makes a whole date
        return
    if "months" not in named:  # numbers beyond the months or the weeks of a year show their unit
        largest = max((read_number(text, ".") or 0 for text in texts), default=0)
        named = {"days"} if largest > _WEEKS_IN_A_YEAR else named
        if largest > 12 and not named & {"weeks", "days"}:
            raise JaxpopError(
                f"{column.source}: two time columns are a year and a month, but {column.name!r} "
                f"runs to {largest:g}. For weeks of the year, set time_format (--time-format "
                "'%G %V'), and for days of the year (--time-format '%Y %j')."
            )
    for unit, layout in ("weeks", "%G %V"), ("days", "%Y %j"):
        if unit in named:
            raise JaxpopError(
                f"{column.source}: two time columns are a year and a month, but {column.name!r} "
                f"seems to hold {unit}. For {unit} of the year, set time_format "
                f"(--time-format '{layout}')."
            )
    if not ("months" in named or {"12", "12.0"} & set(texts) or not all(map(is_number, texts))):
        raise JaxpopError(
            f"{column.source}: two time columns are a year and a month, but nothing shows that "
            f"{column.name!r} holds months. If it does, set time_format (--time-format '%Y %m')."
        )


def joined(parts: list[Column], numbers: NumberReader, formatted: bool) -> Column:
    """Make one column from those of the year, month and perhaps day, or of the date and the hour.

    If the user gave a format, it describes the cells as they stand, with spaces between them.
    """
    if len(parts) == 1:
        return parts[0]
    calendar = not formatted and not any(map(looks_like_date, parts[0].texts))
    if calendar:
        parts = _year_first(parts)
        if len(parts) == 2:
            _require_months(parts[1], numbers)

    def written(cell: str) -> str:
        # A spreadsheet's date comes with a midnight, and a part left empty must not go unnoticed.
        text = re.sub(r"\.0+$| 00:00:00$", "", cell) or "?"
        return in_english(text) if calendar else text

    rows, codes = np.unique(np.column_stack([c.codes for c in parts]), axis=0, return_inverse=True)
    cells = ([part.texts[k] for part, k in zip(parts, row, strict=True)] for row in rows)
    texts = [
        "" if all(map(numbers.is_missing, row)) else " ".join(map(written, row)) for row in cells
    ]
    name, order = ", ".join(part.name for part in parts), "ymd" if calendar else None
    return Column(parts[0].source, name, texts, codes.ravel(), parts[0].rows, date_order=order)
