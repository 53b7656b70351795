"""A column of dates, read in the one order of year, month and day that fits all of it."""

import datetime
import re
from collections.abc import Sequence
from typing import cast

from jaxpop.io.header import Column
from jaxpop.io.numbers import why_unusable
from jaxpop.io.times.formats import Moment, Written, read_formatted, split_date

DATE_ORDERS = ("dmy", "mdy", "ymd")


def looks_like_date(text: str) -> bool:
    written = split_date(text)
    return written is not None and any(map(written.read, DATE_ORDERS))


def day_and_month_format(text: str) -> str | None:
    """Return the `strptime` format of a date with a month's name and no year, such as '1-Jul'."""
    layout = re.sub(r"\d\d?", "%d", re.sub(r"[A-Za-z]{3,}", _month_code, text), count=1)
    is_whole = "%d" in layout and "%b" in layout.lower() and not re.search(r"\d", layout)
    return layout if is_whole and read_formatted(text, layout) else None


def _month_code(name: re.Match) -> str:
    return "%b" if len(name[0]) == 3 else "%B"


def _span(moments: Sequence[Moment]) -> datetime.timedelta:
    days = [moment.when.date() for moment in moments]
    return max(days) - min(days)


def _split_all(column: Column) -> list[Written]:
    """Return each text's parts. Either all of them have a day, or none has."""
    dates = []
    for text in column.texts:
        if (written := split_date(text)) is None:
            raise column.fault(
                text,
                why_unusable(text)
                or "is not a date in a known format. Correct it or, if the whole column is "
                "written so, give its strptime format in time_format (--time-format).",
            )
        dates.append(written)
    if any(len(written.fields) == 3 for written in dates):
        for text, written in zip(column.texts, dates, strict=True):
            if len(written.fields) == 2:
                raise column.fault(text, "is not a whole date, as others are. Complete it.")
    return dates


def _require_years(column: Column, dates: list[Written]) -> None:
    """Refuse dates that may lack their years.

    'Jun-21' is a month of 2021 or a day of no year. Only an unbroken run shows months.
    """
    months = [written.read("dmy") for written in dates]
    ranks = sorted({12 * each.when.year + each.when.month for each in months if each})
    unbroken = all(months) and len(ranks) > 2 and ranks[-1] - ranks[0] == len(ranks) - 1
    numbers = [int(field) for written in dates for field in written.fields if field.isdigit()]
    if unbroken or not numbers or max(numbers) > 31:
        return
    text, (first, second) = column.texts[0], dates[0].fields
    if not all(months) or first.isdigit():
        layout = day_and_month_format(text)
        one_year = f" If all are in one year, set time_format (--time-format '{layout}')."
        raise column.fault(
            text,
            "has no year. Write the dates with their years or, if a column holds those, name it "
            f"first in time (--time).{one_year if layout else ''}",
        )
    name = "%b" if len(first) == 3 else "%B"
    raise column.fault(
        text,
        "could be a day with no year, or a month and its year. Write the years in full or, for "
        f"months, set time_format (--time-format '{name}{text[len(first) : -len(second)]}%y').",
    )


def _refuse_seasons(column: Column, dates: list[Written]) -> None:
    """Refuse a column of seasons.

    '2009/10' and '2010/11' are two winters, and not an October and a November.
    """
    pairs = [map(int, written.fields) for written in dates if not written.names_month]
    if len(pairs) == len(dates) > 1 and all(then == (year + 1) % 100 for year, then in pairs):
        raise column.fault(
            column.texts[0], "looks like a season that spans two years. Write its first year alone."
        )


def _is_sorted(moments: Sequence[Moment]) -> bool:
    days = [moment.when.date() for moment in moments]
    return days in (sorted(days), sorted(days, reverse=True))


def _refuse_if_year_could_lead(column: Column, dates: list[Written], read: list[Moment]) -> None:
    """Refuse dates whose year could come first.

    Most two-digit dates also fit year first, so that is doubted only if it fits them better.
    """
    other = [moment for written in dates if (moment := written.read("ymd"))]
    if len(other) < len(read) or _span(other) >= _span(read):
        return
    # 03-Jun-21 is how Excel writes a date, so there a run of years needs no second thought.
    years = {moment.when.year for moment in read}
    yearly = dates[0].names_month and max(years) - min(years) == len(years) - 1
    if not yearly and (_is_sorted(other) or not _is_sorted(read)):
        raise column.fault(
            column.texts[0],
            f"could be {read[0].when:%d %B %Y}, or {other[0].when:%d %B %Y} with the year first. "
            "Set date_order (--date-order) to say which: 'dmy', 'mdy' or 'ymd'.",
        )


def _with_swaps_undone(
    column: Column, dates: list[Written], read: list[Moment], order: str | None
) -> list[Moment]:
    """Undo a spreadsheet's swaps of day and month.

    A spreadsheet set to the other order swaps what it can, and leaves the rest as text.

    Where that seems to have happened, `order` says whether it did.
    """
    converted = [len(written.fields[0]) == 4 for written in dates]
    if len(set(converted)) == 1 or converted != [moment.when.day <= 12 for moment in read]:
        return read
    swapped = [
        moment._replace(when=moment.when.replace(month=moment.when.day, day=moment.when.month))
        if swap
        else moment
        for moment, swap in zip(read, converted, strict=True)
    ]
    if _span(swapped) >= _span(read) or order == "ymd":
        return read
    if order:
        return swapped
    typed = "dmy" if all(written.read("dmy") for written in dates) else "mdy"
    place = next(k for k, moment in enumerate(read) if moment != swapped[k])
    raise column.fault(
        column.texts[place],
        "may have had its day and month swapped by a spreadsheet, since just the dates after the "
        f"12th are written another way. If it is {swapped[place].when:%d %B %Y}, set date_order "
        f"(--date-order) to {typed!r}, which swaps them back. If it is right, set it to 'ymd'.",
    )


def _has_weekdays(dates: list[Written], read: list[Moment]) -> bool:
    return all(
        written.weekday in (None, moment.when.weekday())
        for written, moment in zip(dates, read, strict=True)
    )


def read_dates(column: Column, order: str | None) -> list[Moment]:
    """Return the date of each distinct text."""
    dates = _split_all(column)
    if len(dates[0].fields) == 2:
        if not column.date_order:
            _refuse_seasons(column, dates)
        _require_years(column, dates)
    order = column.date_order or order
    # Among dates with the year first, one that ends in its year must still settle its own order.
    is_open = not order or (order == "ymd" and any(len(each.fields[-1]) == 4 for each in dates))
    readings = {
        each: [written.read(each) for written in dates]
        for each in (["dmy", "mdy"] if is_open and not column.date_order else [str(order)])
    }
    # One mistyped day, such as 32/01/21, must not turn a whole column year first.
    if not order and not any(map(any, readings.values())):
        readings["ymd"] = [written.read("ymd") for written in dates]
    fitting = [cast(list[Moment], read) for read in readings.values() if all(read)]
    if not fitting:
        closest = min(readings, key=lambda each: readings[each].count(None))
        text = column.texts[readings[closest].index(None)]
        if column.date_order or not looks_like_date(text):
            raise column.fault(text, "is not a date of the calendar. Correct it.")
        raise column.fault(
            text,
            f"is not a date in the order {closest!r}, which "
            + ("was asked for" if order else "fits the column best")
            + ". Correct it, or set date_order (--date-order).",
        )
    fitting = [read for read in fitting if _has_weekdays(dates, read)] or fitting
    for text, one, other in zip(column.texts, fitting[0], fitting[-1], strict=True):
        if one != other:
            year_first = ", or 'ymd' if the year is first" if one.short_year else ""
            raise column.fault(
                text,
                "could have the day or the month first. Set date_order (--date-order) to 'dmy' or "
                f"'mdy'{year_first}.",
            )
    if not order:
        _refuse_if_year_could_lead(column, dates, fitting[0])
    return _with_swaps_undone(column, dates, fitting[0], order)
