"""A guess at the flags that would read a file, from its columns. An unsound one is not offered."""

import collections
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.cli.columns import Seen
from jaxpop.data.time_units import CALENDAR_YEARS, units_named
from jaxpop.io.header import base_name
from jaxpop.io.numbers import is_number
from jaxpop.io.times.dates import day_and_month_format, looks_like_date

_MOST_UNIT_COLUMNS, _MOST_CANDIDATES = 4, 8  # which keep the search over their combinations short
_MOST_VARIABLES = 3  # more columns of counts than this are taken for series, or for parts of one
_FEWEST_VISITS = 3  # of a usual unit, below which the units are nearly one a row
_MOST_REPEATS = 12  # of a usual visit, beyond which a column that tells units apart was missed
_WEEKS_IN_A_YEAR, _DAYS_IN_A_YEAR = 53, 366
_COUNT_WORDS = re.compile(r"count|abundan|densit|catch|captur|cases|\b(?:pop\w*|num\w*|n|y)\b")
_UNIT_WORDS = re.compile(
    r"treat|\b(?:trt|plot|site|block|rep\w*|cage|field|set|series|unit|path|id|trap|line|group)\b"
)
_TIME_WORDS = re.compile(r"\b(?:t|time|date|visit|generation|season|julian|ordinal|[yj]day)\b")
_OTHER_WORDS = re.compile(
    r"effort|nights|\b(?:temp(?:erature)?|rain(?:fall)?|area|dose)\b"
    r"|\b(?:log\w*|lat|lon|row name|per|traps|cum\w*)\b"
)


def _is_between(column: Seen, low: float, high: float) -> bool:
    return (
        column.kind == "whole numbers" and low <= min(column.numbers) <= max(column.numbers) <= high
    )


def _names_time(column: Seen) -> bool:
    """Say whether a column's name shows it to be a time.

    A lone letter, such as H, is likelier to be a site than a unit of time.
    """
    return column.says(_TIME_WORDS) or (len(column.name) > 1 and bool(units_named(column.name)))


def _parts_of_a_date(columns: list[Seen]) -> tuple[list[Seen], str | None]:
    """Return a year with the columns that place a visit within it,
    and the format that they need.
    """
    year, month, week, day = (
        next((each for each in columns if units_named(each.name) == {unit}), None)
        for unit in ("years", "months", "weeks", "days")
    )
    if year is None:
        return [], None
    if month:
        return [each for each in (year, month, day) if each], None
    for each in columns:
        if each.kind == "days of no year":
            return [year, each], None
    if _is_between(year, *CALENDAR_YEARS):
        for each in (k for k in columns if k is day or k.says(_TIME_WORDS)):
            is_of_year = _is_between(each, 1, _DAYS_IN_A_YEAR)
            if is_of_year and max(each.numbers) > _WEEKS_IN_A_YEAR:
                return [year, each], "%Y %j"
        if week and _is_between(week, 1, _WEEKS_IN_A_YEAR) and len(year.filled) > 1:
            return [year, week], "%G %V"
    return [], None


def _rises(column: Seen) -> bool:
    """Say whether most rows have a larger number than the row before, as times do."""
    steps = np.diff(column.by_row)
    return (
        bool(np.mean(steps > 0) > 0.5)
        and len(set(steps[steps > 0].round(6))) <= 1 + len(steps) // 4
    )


def _clocks(columns: list[Seen]) -> tuple[list[Seen], str | None]:
    """Return the column of times, or those of a date's parts, and any format that they need."""
    varying = [each for each in columns if len(each.filled) > 1 and each.name != "row name"]
    if dated := [each for each in varying if each.kind == "dates"]:
        return [max(dated, key=lambda each: len(each.filled))], None
    if (parts := _parts_of_a_date(columns))[0]:
        return parts
    for each in varying:
        if each.kind == "days of no year":
            return [each], day_and_month_format(each.filled[0])
    numeric = [each for each in varying if each.is_numeric]
    named = [each for each in numeric if _names_time(each)]
    years = [each for each in numeric[:-1] if _is_between(each, *CALENDAR_YEARS)]
    unnamed = [each for each in numeric if not each.says(_UNIT_WORDS)]
    return (named or years or list(filter(_rises, unnamed)))[:1], None


def _n_distinct(columns: list[Seen], rows: np.ndarray) -> int:
    codes = pd.DataFrame({k: each.codes[rows] for k, each in enumerate(columns)})
    return len(codes.drop_duplicates()) if columns else 1


def _units(columns: list[Seen], clocks: list[Seen]) -> tuple[list[Seen], bool] | None:
    """Return the fewest columns that tell the series apart, then those that describe them.

    With them comes whether each row is then a visit of its own. None if no columns would do.
    """
    rows, names = clocks[0].codes >= 0, [each.name for each in columns]
    n_rows, fewest = int(rows.sum()), min(_FEWEST_VISITS, _n_distinct(clocks, rows))

    def has_whole_series(units: list[Seen]) -> bool:
        return _n_distinct(units + clocks, rows) >= fewest * _n_distinct(units, rows)

    usable = [
        each
        for each in columns
        if each.kind in ("labels", "whole numbers")
        and each.name not in {clock.name for clock in clocks}
        and len(set(each.codes[rows])) > 1
        and each.codes[rows].min() >= 0
        and has_whole_series([each])
    ]
    candidates = [k for k in usable if k.says(_UNIT_WORDS) and not k.says(_OTHER_WORDS)]
    candidates += [k for k in usable if k.kind == "labels" and not k.says(_UNIT_WORDS)]
    if not candidates:  # numbers with no telling name are a unit's only if they precede the time
        before = names[: names.index(clocks[0].name)]
        candidates = [k for k in usable if k.name in before and not k.says(_COUNT_WORDS)]
    candidates = candidates[:_MOST_CANDIDATES]
    groups = (
        list(group)
        for size in range(_MOST_UNIT_COLUMNS + 1)
        for group in itertools.combinations(candidates, size)
    )
    units, n_visits = list[Seen](), 0
    for group in groups:
        if (n := _n_distinct(group + clocks, rows)) > n_visits and has_whole_series(group):
            units, n_visits = group, n
        if n_visits == n_rows:
            break
    if n_rows > _MOST_REPEATS * n_visits:
        return None
    n_units = _n_distinct(units, rows)
    return [k for k in candidates if _n_distinct([*units, k], rows) == n_units], n_visits == n_rows


def _wide_times(columns: list[Seen]) -> dict[str, Any] | None:
    """Guess the flags for a table with a column for each visit, as in 'week 1', 'week 2' and 'week
    3'.
    """
    visits = [
        each
        for each in columns
        if is_number(each.name)
        or looks_like_date(each.name)
        or (units_named(each.name) and re.search(r"\d", each.name))
    ]
    if len(visits) < _FEWEST_VISITS:
        return None
    named = {each.name for each in visits}
    return {"wide": "times", "unit": [k.name for k in columns if k.name not in named]}


def _counts(numeric: list[Seen], counts: list[Seen], has_units: bool) -> dict[str, Any]:
    """Guess the flags for the counts.

    Every column of counts is taken, as variables, as series, or as the parts of a total.
    """
    # Columns such as plant1_red and plant2_red are most often the parts of one count.
    families = collections.Counter(re.sub(r"\d+", "*", each.name) for each in numeric)
    if patterns := [name for name, size in families.items() if size >= _MOST_VARIABLES + has_units]:
        named = [f"{name.split('*')[-1].strip(' _.-') or 'count'}={name}" for name in patterns]
        is_made_up = patterns == ["V*"]  # which would match the other columns of a bare table too
        if len({each.partition("=")[0] for each in named}) == len(named) and not is_made_up:
            return {"count": named, "wide": "sum" if has_units else "units"}
    are_series = len(counts) > _MOST_VARIABLES and not has_units and patterns in ([], ["V*"])
    return {"count": [each.name for each in counts], "wide": "units" if are_series else None}


def guessed_options(columns: list[Seen]) -> dict[str, Any]:
    """Return the guess as the parser of the flags would give them.

    It is empty if no guess would be sound.
    """
    columns = [each for each in columns if each.kind != "empty"]
    clocks, layout = _clocks(columns)
    has_own_clock = clocks and (clocks[0].says(_TIME_WORDS) or not clocks[0].is_numeric)
    if not has_own_clock and (wide := _wide_times(columns)):
        return wide
    if not clocks or not (found := _units(columns, clocks)):
        return {}
    units, is_each_a_visit = found
    is_surely_time = _names_time(clocks[0]) or not clocks[0].is_numeric
    if not (is_each_a_visit or is_surely_time or _is_between(clocks[0], *CALENDAR_YEARS)):
        return {}
    numeric = [
        each
        for each in columns
        if each.is_numeric
        and each.name not in {k.name for k in units + clocks}
        and not (_names_time(each) or each.says(_OTHER_WORDS))
    ]
    counts = [each for each in numeric if each.says(_COUNT_WORDS)] or numeric
    if not counts:
        return {}
    taken = _counts(numeric, counts, bool(units))
    guess: dict[str, Any] = {
        "time": [each.name for each in clocks],
        "time_format": layout,
        "count": taken["count"],
        "unit": [each.name for each in units],
        "wide": taken["wide"],
    }
    twins = [k.name for k in columns if base_name(k.name) == base_name(clocks[0].name)]
    if len(twins) == len(counts) > 1:  # each variable has a time column of its own
        guess |= {"count": [each.name for each in counts], "wide": None}
        guess["time"] = [f"{k}={clock}" for k, clock in zip(guess["count"], twins, strict=True)]
    codes = {text for each in numeric for text in each.filled if re.fullmatch(r"-9{2,}", text)}
    others_below_zero = [k for each in counts for k in set(each.filled) - codes if k[:1] == "-"]
    guess |= {"missing": sorted(codes), "allow_negative": len(others_below_zero) > 1}
    guess |= {} if is_each_a_visit else {"duplicates": "replicates"}
    return {name: value for name, value in guess.items() if value is not None}
