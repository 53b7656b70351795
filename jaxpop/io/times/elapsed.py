"""The time between dates, across centuries, time zones and months of unequal length."""

import bisect
import calendar
import datetime

import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.data.time_units import DAYS_IN
from jaxpop.io.times.formats import FIRST_SHORT_YEAR, UNKNOWN_ZONE, Moment

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def _with_centuries(moments: list[Moment]) -> list[datetime.datetime]:
    """Put two-digit years in the centuries that keep the series together and out of the future."""
    years = {(moment.when.year, moment.short_year) for moment in moments}
    this_year = datetime.date.today().year
    if min(years)[0] >= FIRST_SHORT_YEAR and max(years)[0] <= this_year:
        return [moment.when for moment in moments]

    def placed(year: int, short: bool, last: int) -> int:
        return year - 100 if short and year > last else year

    def cost(last: int) -> int:
        series = [placed(year, short, last) for year, short in years]
        return max(series) - min(series) + max(max(series) - this_year, 0)

    last = min(range(FIRST_SHORT_YEAR + 99, 1999, -1), key=cost)
    return [when.replace(year=placed(when.year, short, last)) for when, short, _ in moments]


def _offsets(whens: list[datetime.datetime], source: str) -> list[datetime.timedelta]:
    """Say how far each clock is ahead of UTC. One with no zone takes that of the next
    that has one.
    """
    zoned = sorted((when for when in whens if when.tzinfo), key=lambda w: w.replace(tzinfo=None))
    # Midnights stand for whole days, which summer time does not shorten.
    if not zoned or (all(when.time() == datetime.time() for when in whens) and not _mixed(zoned)):
        return [datetime.timedelta(0)] * len(whens)
    if len(zoned) < len(whens) and zoned[0].tzinfo is UNKNOWN_ZONE:
        raise JaxpopError(
            f"{source} does not record the time zone of its times, so origin could be in any. "
            "Give origin (--origin) with its offset, as in '2021-06-03T00:00+12:00'."
        )
    clocks = [when.replace(tzinfo=None) for when in zoned[:-1]]
    return [
        (when if when.tzinfo else zoned[bisect.bisect_left(clocks, when)]).utcoffset()
        or datetime.timedelta(0)
        for when in whens
    ]


def _mixed(zoned: list[datetime.datetime]) -> bool:
    """Say whether the offsets differ by more than summer time explains."""
    offsets = [when.utcoffset() or datetime.timedelta(0) for when in zoned]
    return max(offsets) - min(offsets) > datetime.timedelta(hours=1)


def elapsed(
    moments: list[Moment], ends: np.ndarray, starts: np.ndarray | None, unit: str, source: str
) -> tuple[np.ndarray, datetime.datetime | None]:
    """Return the time from `starts` to `ends`, which index `moments`. By default from the earliest.

    With it comes the date of time zero, if all the starts share one.
    """
    whens = _with_centuries(moments)
    days = np.array(
        [
            (when.replace(tzinfo=None) - offset - _EPOCH) / _DAY
            for when, offset in zip(whens, _offsets(whens, source), strict=True)
        ]
    )
    starts = np.argmin(days, keepdims=True) if starts is None else starts
    is_shared = np.ptp(days[starts]) == 0
    zero = whens[starts.flat[0]].replace(tzinfo=None) if is_shared else None
    if unit == "months" or (unit == "years" and moments[0].whole_month):
        day = np.array([when.day for when in whens])
        last = day == [calendar.monthrange(when.year, when.month)[1] for when in whens]
        months = np.array([12 * when.year + when.month for when in whens])
        counted = months[ends] - months[starts]
        # Visits on one day of each month are whole months apart, unless some share that day.
        monthly = (day[ends] == day[starts]) | (last[ends] & last[starts])
        if monthly.all() and len(set(months[ends.ravel()])) == len(set(days[ends.ravel()])):
            return counted / (12 if unit == "years" else 1), zero
    return (days[ends] - days[starts]) / DAYS_IN[unit], zero
