"""The ways of writing one date. A text fits a format in full, or is no date."""

import datetime
import re
from typing import NamedTuple

from jaxpop.data.names import fold
from jaxpop.io.times.month_names import ENGLISH, in_english

#: A moment that is known in UTC, though the local time at which it was recorded is not.
UNKNOWN_ZONE = datetime.timezone(datetime.timedelta(0), "unknown")
#: As in POSIX, two digits first stand for a year from this one on.
FIRST_SHORT_YEAR = 1969

_ROMAN_MONTHS = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTHS = {name[:n]: k for k, name in enumerate(ENGLISH, 1) for n in (3, None)} | {"sept": 9}
_NAMED = _MONTHS | {name: k for k, name in enumerate(_ROMAN_MONTHS, 1)}

_WEEKDAY = re.compile(rf"\b({'|'.join(_WEEKDAYS)})(?:s|r|rs|(?:s|nes|rs|ur)?day)?\b\.?")
_FILLER = re.compile(
    r"\([月火水木金土日]\)"  # a weekday in Japanese
    r"|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|at|on|the|del?|uhr)\b|[(),日](?!(?<=\d,)\d)"
)
_FIELD = rf"\d++|(?:{'|'.join(_MONTHS)})(?![a-z])"
_GAP = r"[-/.,'_ 年月]*+"
_DAY = (
    rf"(?P<first>{_FIELD})(?P<gap>{_GAP})(?P<second>{_FIELD}|[ivx]++)(?P<next_gap>{_GAP})"
    rf"(?P<third>{_FIELD})\.?"
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?:[:.h]|(?=\d\d))(?P<minute>\d\d|(?<=:)\d)"
    r"(?:(?:[:.m]|(?=\d\d))(?P<seconds>(?:\d\d|(?<=:)\d)(?:[.,]\d+)?)s?)?)?"
    r"(?: ?(?:h|hrs|m))?(?: ?(?P<half>[ap])\.?(?:m\.?)?)?"
)
_ZONE = (
    r"(?: ?(?P<utc>z|utc|gmt))?(?: ?(?P<offset>[-+]\d\d?(?::?\d\d){0,2}))?"
    r"(?: (?:[a-z]{1,4}t|utc|msk))?"  # such as CST, which names several zones and so is not used
)
_THEN = r"(?:[ t_,]| - |:(?=\d\d:\d\d:))"
_WHOLE_DATES = [
    re.compile(layout)
    for layout in (
        rf"{_DAY}(?:{_THEN}{_CLOCK})?{_ZONE}",
        rf"(?P<first>\d{{4}})(?P<second>\d\d)(?P<third>\d\d)(?:{_THEN}?{_CLOCK}{_ZONE})?",
        rf"(?=\d\d?(?::| ?[ap]m)){_CLOCK}{_ZONE} {_DAY}",
        # As Unix writes it: Thu Mar 4 06:00:00 UTC 2021.
        rf"(?P<first>{_FIELD}) (?P<second>{_FIELD}) (?=\d+:){_CLOCK}{_ZONE} (?P<third>\d{{4}})",
    )
]
_MONTH = re.compile(rf"({_FIELD})m??{_GAP}({_FIELD})月?")


class Moment(NamedTuple):
    """A date, and what its text left open."""

    when: datetime.datetime
    short_year: bool = False  # its century
    whole_month: bool = False  # its day


class Written(NamedTuple):
    """The parts of a date, before the order of its year, month and day is known."""

    fields: tuple[str, ...]  # three, or two for a month
    clock: datetime.timedelta = datetime.timedelta(0)
    zone: datetime.tzinfo | None = None
    weekday: int | None = None

    @property
    def names_month(self) -> bool:
        return not "".join(self.fields).isdigit()

    def _year_month_day(self, order: str) -> tuple[str, ...]:
        """Sort the fields as year, month and day.

        A year of four digits, or a month's name, overrules the order as far as it can.
        """
        fields = self.fields
        if len(fields) == 2:
            month_first = fields[0] in _NAMED or len(fields[1]) == 4
            return (*(fields[::-1] if month_first else fields), "1")
        long_year = [len(field) == 4 and field.isdigit() for field in fields]
        if fields[0] in _NAMED:
            order = "mdy"
        elif long_year[0]:
            order = "ydm" if fields[2] in _NAMED else "ymd"
        elif fields[1] in _NAMED and (order != "ymd" or long_year[2]):
            order = "dmy"
        return tuple(fields[order.index(part)] for part in "ymd")

    def read(self, order: str) -> Moment | None:
        """Return the date that these parts make in this order, if they make one."""
        year, month, day = self._year_month_day(order)
        if not re.fullmatch(r"\d\d|[12]\d{3}", year) or len(day) > 2:
            return None
        short = len(year) == 2
        number = FIRST_SHORT_YEAR + (int(year) - FIRST_SHORT_YEAR) % 100 if short else int(year)
        try:
            midnight = datetime.datetime(
                number, _NAMED.get(month) or int(month), int(day), tzinfo=self.zone
            )
        except (ValueError, OverflowError):
            return None
        return Moment(midnight + self.clock, short, len(self.fields) == 2)


def _clock(parts: dict[str, str]) -> datetime.timedelta | None:
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    seconds = float(parts.get("seconds", "0").replace(",", "."))
    if "half" in parts and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    clock = datetime.timedelta(hours=hour, minutes=minute, seconds=seconds)
    # 'T09-10' is more likely a span of hours than nine o'clock in Hawaii.
    spans = "minute" not in parts and parts.get("offset", "").startswith("-")
    usable = minute < 60 and seconds < 61 and clock <= datetime.timedelta(days=1) and not spans
    return clock if usable else None


def _zone(parts: dict[str, str]) -> datetime.tzinfo | None:
    offset = parts.get("offset")
    if offset is None:
        return datetime.UTC if "utc" in parts else None
    if offset == "-00:00":
        return UNKNOWN_ZONE
    digits = offset[1:].replace(":", "")
    digits = digits.zfill(len(digits) + len(digits) % 2).ljust(6, "0")
    return datetime.datetime.strptime(offset[0] + digits, "%z").tzinfo


def split_date(text: str) -> Written | None:
    """Return the parts of `text`, if it is laid out as a date or as a month."""
    text = fold(text)
    named_day = _WEEKDAY.search(text)
    weekday = _WEEKDAYS.index(named_day[1]) if named_day else None
    text = " ".join(_FILLER.sub(" ", _WEEKDAY.sub(" ", text)).split())
    # Only a whole date is translated, since 'gen 2' and 'set 3' are seldom months.
    english = re.sub(r"[^\W\d_]{3,}", lambda word: in_english(word[0]), text)
    for match in filter(None, (layout.fullmatch(english) for layout in _WHOLE_DATES)):
        parts = {name: part for name, part in match.groupdict().items() if part is not None}
        try:
            clock, zone = _clock(parts), _zone(parts)
        except ValueError:
            continue
        if clock is not None:
            written = Written(match.group("first", "second", "third"), clock, zone, weekday)
            # With unlike gaps, as in '23/06 14', the third number is no part of the date.
            gaps = {parts.get(name, "").strip(" 年月") for name in ("gap", "next_gap")}
            if written.names_month or len(gaps) == 1:
                return written
    if pair := _MONTH.fullmatch(text):
        month = Written(pair.groups())
        if month.names_month or 4 in map(len, month.fields):
            return month
    return None


def has_year(layout: str) -> bool:
    return bool(re.search("%[YyG]", layout))


def read_formatted(text: str, layout: str) -> Moment | None:
    """Return the date in `text` by a `strptime` format, if it fits."""
    codes = set(re.findall("%(.)", layout))
    if codes & set("UVW") and not codes & set("aAuw"):  # strptime ignores a week with no day
        text, layout = f"{text} 1", f"{layout} %u"
    if not has_year(layout):  # any year without a leap day will do
        text, layout = f"{text} 2001", f"{layout} %Y"
    try:
        when = datetime.datetime.strptime(fold(text).upper(), layout)
    except (ValueError, re.error):
        return None
    return Moment(when, "y" in codes, bool(codes & set("mbB")) and "d" not in codes)
