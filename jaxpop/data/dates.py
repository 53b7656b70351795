"""Dates as people write them, turned into days."""

import datetime
import re

import numpy as np
from dateutil import parser

from jaxpop.base.errors import require_choice
from jaxpop.data.header import Column
from jaxpop.data.numbers import NumberReader

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "years": 365.25}
_EPOCH = datetime.datetime(1970, 1, 1)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(\d.*))?")


def _days(moment: datetime.datetime) -> float:
    if moment.tzinfo:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return (moment - _EPOCH) / datetime.timedelta(days=1)


def read_date(text: str, order: str) -> float | None:
    """Days since 1970 when `text` is read in this order, or None if it is then no date."""
    try:
        if match := _NUMERIC.fullmatch(text):
            fields = dict(
                zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True)
            )
            if len(fields["y"]) not in (2, 4):
                return None
            year = datetime.datetime.strptime(
                fields["y"], "%Y" if len(fields["y"]) == 4 else "%y"
            ).year
            day = datetime.datetime(year, int(fields["m"]), int(fields["d"]))
            return _days(parser.parse(match[5], default=day) if match[5] else day)
        if not re.search(r"[^\W\d_]{3}", text):
            return None
        # A month's name fixes the order. Two defaults show up any part that the text leaves out.
        first, second = (
            parser.parse(
                text,
                default=datetime.datetime(2000 + k, k, k),
                dayfirst=True,
                yearfirst=order == "ymd",
            )
            for k in (1, 2)
        )
        return _days(first) if first == second else None
    except (ValueError, OverflowError):
        return None


def looks_like_date(text: str) -> bool:
    return any(read_date(text, order) is not None for order in ("dmy", "mdy", "ymd"))


def read_dates(column: Column, order: str | None, numbers: NumberReader) -> np.ndarray:
    """Each distinct text's days since 1970. One order must fit the whole column."""
    if order is not None:
        require_choice("date order", order, ("dmy", "mdy", "ymd"))
    given = [text for text in column.texts if not numbers.is_missing(text)]
    readings = {
        each: [read_date(text, each) for text in given]
        for each in ([order] if order else ["dmy", "mdy"])
    }
    fitting = [days for days in readings.values() if None not in days]
    if not fitting:
        closest = min(readings, key=lambda each: readings[each].count(None))
        raise column.fault(
            given[readings[closest].index(None)],
            f"is not a whole date in the order {closest!r}, which fits the column best. Correct "
            "it, or set date_order (--date-order).",
        )
    for text, one, other in zip(given, fitting[0], fitting[-1], strict=True):
        if one != other:
            raise column.fault(
                text,
                "could have the day or the month first. Set date_order to 'dmy' or 'mdy' "
                "(--date-order).",
            )
    days = dict(zip(given, fitting[0], strict=True))
    return np.array([days.get(text, np.nan) for text in column.texts], float)


def joined_dates(year: Column, month: Column, day: Column) -> Column:
    """One column of dates from separate columns of their parts."""
    triples, codes = np.unique(
        np.column_stack([year.codes, month.codes, day.codes]), axis=0, return_inverse=True
    )
    parts = (
        [re.sub(r"\.0+$", "", c.texts[k]) for c, k in zip((year, month, day), row, strict=True)]
        for row in triples
    )
    texts = ["" if not any(row) else "-".join(row) for row in parts]
    return Column(
        year.source, f"{year.name}, {month.name}, {day.name}", texts, codes.ravel(), year.rows
    )
