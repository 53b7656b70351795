"""Wide tables, in which each count column stands for a unit, a time or a part of a total."""

import collections
import re

import numpy as np

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.names import fold, narrow
from jaxpop.data.records import Records
from jaxpop.data.time_units import units_named
from jaxpop.io.header import Column
from jaxpop.io.numbers import is_number
from jaxpop.io.times.column import HEADER, TimeOptions, is_duration, is_time
from jaxpop.io.times.formats import split_date

_NUMBER = r"\d+(?:[.,]\d+)?"


def starred(name: str, pattern: str) -> str:
    """Return what the stars of a pattern stand for in a name, which is nothing if it has none."""
    pieces = (re.escape(piece).replace(r"\?", ".") for piece in fold(pattern).split("*"))
    match = re.fullmatch("(.*)".join(pieces), narrow(name), re.IGNORECASE)
    return " ".join(match.groups()) if match else name


def _time_texts(names: list[str], options: TimeOptions) -> list[str] | None:
    """Return the time in each name: the whole of it, a date after a word, or its only number."""
    if all(is_number(name) or is_duration(name) for name in names):
        return names
    # In 'June 3' and 'June 10' only the number changes, so it is the time, as in 'week 3'.
    numbered = len({re.sub(_NUMBER, "", fold(name), count=1) for name in names}) == 1
    numbered = numbered and len(re.findall(_NUMBER, fold(names[0]))) == 1 and not options.format
    if not numbered and all(split_date(name) or is_time(name, options) for name in names):
        return names
    bare = [re.sub(r"^\D+|\D+$", "", narrow(name)) for name in names]
    if all(is_time(text, options) and not is_number(text) for text in bare):
        return bare
    # The dash is a sign in 'day -7', but not in 'day-7', or if every name has one.
    found = [re.findall(rf"(?:(?<![^ _(])[-−])?{_NUMBER}", narrow(name)) for name in names]
    if any(len(numbers) != 1 for numbers in found):
        return None
    dashes = all(numbers[0][0] in "-−" for numbers in found)
    return [numbers[0][dashes:] for numbers in found]


def header_times(
    source: str, row: int, names: list[str], stars: list[str], options: TimeOptions
) -> Column:
    """Return the header as a column of times. `stars` serve for names such as 'sp1_week2'."""
    texts = _time_texts(names, options) or _time_texts(stars, options) or names
    timeless = [name for name in names if not re.search(r"\d", name)]
    if timeless:
        raise JaxpopError(
            f"{source}, row {row}: the name {timeless[0]!r} holds no number or date. Name just the "
            "columns of visits in count (--count), each with its time in its name."
        )
    units = set().union(*map(units_named, names))
    if len(units) > 1 and not set.intersection(*map(units_named, names)) and texts != names:
        raise JaxpopError(
            f"{source}, row {row}: the count columns' names mix {listing(sorted(units))}. Write "
            "them all in one unit."
        )
    codes, unit = np.arange(len(names)), units.pop() if len(units) == 1 else None
    return Column(source, HEADER, texts, codes, np.full(len(names), row), unit)


def aligned(source: str, variables: list[str], keys: list[str], names: list[str]) -> np.ndarray:
    """Return the count column for each unit or time (down) and each variable (across).

    Columns belong together if they have the same key.
    """
    distinct = list(dict.fromkeys(variables))
    slots: dict[tuple[str, int], list[int]] = collections.defaultdict(lambda: [-1] * len(distinct))
    repeats: collections.Counter = collections.Counter()
    for index, (variable, key) in enumerate(zip(variables, map(fold, keys), strict=True)):
        repeats[variable, key] += 1
        slots[key, repeats[variable, key]][distinct.index(variable)] = index
    table = np.array(list(slots.values()))
    for slot, absent in np.argwhere(table < 0)[:1]:
        raise JaxpopError(
            f"{source} has no column of {distinct[absent]!r} to go with "
            f"{names[table[slot].max()]!r}. Check the header against count (--count), and add an "
            "empty column if those counts were not made."
        )
    return table


def stacked(wide: Records, slots: np.ndarray, series: list[str] | None) -> Records:
    """Return a wide table made long.

    Its times, values and bounds, and `series`, go by count column.
    """
    leaders, n_slots = slots.max(axis=1), len(slots)
    labels, covariates = (
        {name: np.repeat(column, n_slots) for name, column in each.items()}
        for each in (wide.labels, wide.covariates)
    )
    if series:
        labels["series"] = np.tile(np.array(series)[leaders], len(wide.rows))
    return Records(
        np.broadcast_to(wide.times, wide.values.shape)[:, leaders].ravel(),
        wide.values[:, slots].reshape(-1, slots.shape[1]),
        wide.bounds[:, slots].reshape(-1, slots.shape[1]),
        labels,
        covariates,
        np.repeat(wide.rows, n_slots),
    )


def summed(source: str, wide: Records, variables: list[str], names: list[str]) -> Records:
    """Return the table with each variable's columns added up.

    A total with a part missing is itself missing.
    """
    for row, k in np.argwhere(wide.bounds != "")[:1]:
        raise JaxpopError(
            f"{source}, row {wide.rows[row]}, column {names[k]!r} is a bound, which cannot be part "
            "of a sum. Put the totals in a column of their own, each with its bound."
        )
    parts = [wide.values[:, np.equal(variables, each)] for each in dict.fromkeys(variables)]
    partial = np.any([np.ptp(np.isnan(table) * 1, axis=1) for table in parts], axis=0)
    if partial.any():
        warn(Code.PARTIAL_SUMS(source=source, n=partial.sum(), row=wide.rows[partial][0]))
    totals = np.column_stack([table.sum(axis=1) for table in parts])
    return wide._replace(values=totals, bounds=np.full(totals.shape, ""))
