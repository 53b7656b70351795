"""Dates that would pass for numbers, such as 20210623, 06.2021 and Excel's 44354."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxpop.data.names import fold
from jaxpop.data.time_units import units_named
from jaxpop.io.grid import StoredNumber
from jaxpop.io.header import Column
from jaxpop.io.numbers import is_number
from jaxpop.io.times.dates import looks_like_date
from jaxpop.io.times.formats import Moment, read_formatted

#: Dates that nobody would write as numbers.
_COMPACT_DATE = re.compile(r"(?:1[89]|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_DOTTED_MONTH = re.compile(r"[01]\d\.(?:1[89]|20)\d\d")
_DAY_AND_MONTH = re.compile(r"(?:0?[1-9]|[12]\d|3[01])\.(?:0[1-9]|1[0-2]?)")
#: Formats that a column of true numbers could fit by chance, the likelier ones first.
_NUMBER_LIKE = (
    "%Y%m", "%Y.%m", "%m.%Y", "%Y%j", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%G%V",
)  # fmt: skip


class Serial(NamedTuple):
    """A way to number moments, by the steps since an epoch."""

    description: str
    epoch: datetime.datetime
    seconds_in_step: int
    valid: tuple[float, float]
    likely: tuple[float, float]  # where a column of numbers is probably dates

    def read(self, steps: float) -> datetime.datetime | None:
        if not self.valid[0] <= steps < self.valid[1]:
            return None
        milliseconds = round(steps * self.seconds_in_step * 1000)
        return self.epoch + datetime.timedelta(milliseconds=milliseconds)


SERIALS = {
    # Before March 1900, which is its day 61, Excel's calendar is wrong.
    "excel": Serial(
        "Excel's serial number", datetime.datetime(1899, 12, 30), 86400, (61, 4e5), (2e4, 6.5e4)
    ),
    "unix": Serial(
        "Unix time",
        datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC),
        1,
        (-3e10, 3e10),
        (6e8, 3e9),
    ),
}


def digits(text: str) -> str:
    """Return a whole number without the '.0' that it gains in a column with gaps."""
    return fold(text).removesuffix(".0")


def are_surely_dates(column_texts: list[str]) -> bool:
    """Say whether those of the texts that pass for numbers can only be dates."""
    texts = []
    for text in map(digits, filter(is_number, column_texts)):
        if not (_COMPACT_DATE.fullmatch(text) or _DOTTED_MONTH.fullmatch(text)):
            return False
        texts.append(text)
    # Only a leading zero tells 06.2021 from a decimal number.
    telling = any("." not in text or text[0] == "0" for text in texts)
    return telling and all(map(looks_like_date, texts))


def read_by_format(text: str, layout: str) -> Moment | None:
    """Return the date in `text`, with the zeros put back that it lost if it was ever held as a
    number.
    """
    if isinstance(text, StoredNumber) and layout.endswith((".%m", ".%Y")):
        whole, _, fraction = text.partition(".")
        text = (
            f"{whole}.{fraction.ljust(2 if layout.endswith('m') else 4, '0')}"  # 2020.1 is October
        )
    text = digits(text)
    if text.isdigit() and re.fullmatch("(?:%[YGymdjVHMS]){2,}", layout):
        # strptime would take 1062021 for the 10th of June, and not the 1st.
        width = len(datetime.datetime(2000, 1, 1).strftime(layout))
        if len(text) not in (width - 1, width):
            return None
        text = text.zfill(width)
    return read_formatted(text, layout)


def _read_all(texts: list[str], layout: str) -> list[datetime.datetime]:
    """Return the dates, if every text is a likely one in this format."""
    dates = []
    for text in texts:
        moment = read_by_format(text, layout)
        if moment is None or not 1900 <= moment.when.year <= 2068:
            return []
        dates.append(moment.when)
    if layout == "%Y.%m":  # but 2020.1, 2020.2 and so on are decimal years
        telling = any(re.search(r"\.\d\d$", text) for text in texts)
    else:  # shorter numbers fit too easily
        telling = any(len(digits(text)) > 5 for text in texts)
    return dates if telling else []


def _likeliest_format(column: Column) -> tuple[str, datetime.datetime] | None:
    """Return the number-like format that suits a column best, and its first date in that format."""
    layouts = ["%G%V"] if "weeks" in units_named(column.name) else _NUMBER_LIKE
    readings = {each: dates for each in layouts if (dates := _read_all(column.texts, each))}
    if not readings:
        return None
    layout = next(iter(readings))
    if "%d" in layout:  # 030621 and 100621 are likelier a week apart than seven years
        rivals = (each for each in readings if "%d" in each)
        layout = min(rivals, key=lambda each: max(readings[each]) - min(readings[each]))
    return layout, readings[layout][0]


def _lack_years(texts: list[str]) -> bool:
    """Say whether all are a day and a month, as 28.05 and 4.06 are."""
    if not all(map(_DAY_AND_MONTH.fullmatch, texts)):
        return False
    days, months = map(set, zip(*(text.split(".") for text in texts), strict=True))
    return len(days) > 1 and bool(months - {"1", "10"})


def doubt_of_numbers(column: Column, values: np.ndarray, serials: bool) -> str | None:
    """Return a message, if a column of numbers could all be dates."""
    first = column.texts[0]

    def message(reading: str, remedy: str) -> str:
        return (
            f"{column.place(first)} looks like {reading}. If so, {remedy}. If the times are plain "
            "numbers, give their unit in time_format, as in --time-format days."
        )

    ticks = units_named(column.name) & {"seconds", "minutes", "hours"}
    ticks = set() if "date" in fold(column.name) else ticks
    for name, serial in SERIALS.items() if serials else ():
        # A logger's count of seconds or hours can run as high as Excel's days.
        if name == "excel" and ticks:
            continue
        if serial.likely[0] <= values.min() and values.max() <= serial.likely[1]:
            return message(
                f"{serial.read(values[0]):%d %B %Y} as {serial.description}",
                f"set time_format (--time-format {name})",
            )
    if len(values) < 3:
        return None
    if likeliest := _likeliest_format(column):
        layout, when = likeliest
        return message(
            f"{when:%d %B %Y} written as a number", f"set time_format (--time-format '{layout}')"
        )
    if _lack_years(column.texts):
        return message("a day and a month", "write the dates with their years")
    return None
