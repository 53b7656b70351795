"""What a file called its times and counts, so that results can speak in the same terms."""

import calendar
import dataclasses
import datetime
from collections.abc import Mapping

from jaxpop.data.time_units import DAYS_IN

_MONTHS_IN = {"months": 1, "years": 12}


@dataclasses.dataclass(frozen=True)
class Naming:
    """It labels axes and sentences, and never enters a calculation."""

    time: str = "Time"
    time_unit: str | None = None  # such as "weeks", if it is known
    #: What the file would show at time 0: a date in ISO form, or a number.
    zero: str | float = 0.0
    #: The file's column for each observed variable, or for each element of one.
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def first_date(self) -> datetime.datetime | None:
        return datetime.datetime.fromisoformat(self.zero) if isinstance(self.zero, str) else None

    @property
    def days_in_unit(self) -> float:
        return DAYS_IN[self.time_unit or "days"]

    @property
    def one_time_unit(self) -> str:
        """Return the unit of time as it follows "per"."""
        return self.time_unit.removesuffix("s") if self.time_unit else "unit of time"

    def column(self, name: str) -> str:
        return self.columns.get(name, name)

    def date(self, time: float) -> datetime.datetime | None:
        """Return the date of a time, or None if the file had no dates or the calendar has no such
        day.
        """
        if (first := self.first_date) is None:
            return None
        months = time * _MONTHS_IN.get(self.time_unit or "", 0)
        try:
            if months and abs(months - round(months)) < 1e-6:  # months differ in length
                year, month = divmod(12 * first.year + first.month - 1 + round(months), 12)
                day = min(first.day, calendar.monthrange(year, month + 1)[1])
                return first.replace(year, month + 1, day)
            return first + datetime.timedelta(seconds=round(86400 * time * self.days_in_unit))
        except (OverflowError, ValueError):
            return None

    def time_of(self, date: datetime.datetime) -> float:
        """Return the time of a date, which is the inverse of `date`."""
        assert self.first_date is not None
        time = (date - self.first_date) / datetime.timedelta(days=self.days_in_unit)
        if months := _MONTHS_IN.get(self.time_unit or ""):
            whole = round(time * months) / months
            return whole if self.date(whole) == date else time
        return time

    def when(self, time: float) -> str:
        """Write a time as the file would give it, such as "17 June 2021" or "Week 4.5"."""
        if (date := self.date(time)) is None:
            shown = time + (0.0 if isinstance(self.zero, str) else self.zero)
            number = f"{shown:.1f}".removesuffix(".0") if abs(shown) >= 10 else f"{shown:.3g}"
            if self.time_unit and self.time.lower().startswith(self.time_unit):
                return f"{number} {self.time[0].lower()}{self.time[1:]}"  # 7 days after sowing
            return f"{self.time} {number}" if self.time != "Time" else f"time {number}"
        clock = f", {date:%H:%M}" if self.days_in_unit < 1 else ""
        return f"{date.day} {date:%B} {date.year}{clock}"
