"""A spreadsheet's rows or columns of totals and means, which would pass for one more unit."""

import re
from collections.abc import Iterator

import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.data.records import Records

#: What spreadsheets and their users call a total or a mean, in the commonest languages.
_SUMMARY = re.compile(
    r"\b(?:(?:sub)?total[es]?|totaal|sum|summ?[ae]|somm[ae]|gesamt\w*|all|overall|итого|всего"
    r"|mean|average|avg|moyenne|m[eé]dia|promedio|mittel\w*|среднее)\b|[合总總][計计]|平均|합계|평균",
    re.IGNORECASE,
)
#: Each unit costs a pass over the table, and this many do not all add up by chance.
_ENOUGH_UNITS = 10


def _is_total(records: Records, own: np.ndarray, rest: np.ndarray) -> bool:
    total = np.nansum(records.values[own])
    return bool(total and np.isclose(total, np.nansum(records.values[rest])))


def _is_mean(records: Records, own: np.ndarray, rest: np.ndarray) -> bool:
    def matches(row: int) -> bool:
        others = np.ma.masked_invalid(records.values[rest & (records.times == records.times[row])])
        gaps = np.ma.masked_invalid(others.mean(axis=0) - records.values[row])
        # A mean may have been rounded to a whole number.
        return len(others) > 1 and bool(np.all(np.abs(gaps.filled(0)) <= 0.5))

    return bool(np.nansum(records.values[own])) and all(map(matches, np.flatnonzero(own).tolist()))


def _groups(
    labels: list[np.ndarray], own: np.ndarray, is_named: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each set of records that the unit in `own` may summarise."""
    # Another unit with such a name may be a real one, or a second summary.
    yield ~own
    yield ~is_named
    # A subtotal stands below its group, perhaps after another summary of the same.
    first = np.argmax(own)
    plain = np.flatnonzero(~is_named[:first])
    if len(plain):
        earlier = np.flatnonzero(is_named[: plain[-1]])
        above = plain[plain > earlier.max(initial=-1)]
        yield np.all([np.isin(column, column[above]) for column in labels], axis=0) & ~is_named
    # Or it bears its group's name, in another column or as in "North Total".
    for column in labels:
        group = _SUMMARY.sub("", column[first]).strip(" :-_()")
        if group:
            yield (column == group) & ~is_named


def _kind(
    records: Records, labels: list[np.ndarray], unit: tuple[str, ...], is_named: np.ndarray
) -> str | None:
    """Say whether the unit holds the "total" or the "mean" of some group, or neither."""
    own = np.all([column == word for column, word in zip(labels, unit, strict=True)], axis=0)
    for rest in _groups(labels, own, is_named):
        for kind, holds in ("total", _is_total), ("mean", _is_mean):
            if holds(records, own, rest):
                return kind
    return None


def refuse_summaries(source: str, records: Records) -> None:
    """Refuse a label that is named like a total or a mean, and whose counts are that of others.

    Both must hold, and for each unit with the label, since a site or a treatment may have such a
    name, and small counts may add up by chance.
    """
    words = {str(word) for column in records.labels.values() for word in set(column.tolist())}
    names = sorted(filter(_SUMMARY.search, words))
    if not names:
        return
    labels = [column.astype(str) for column in records.labels.values()]
    is_named = np.any([np.isin(column, names) for column in labels], axis=0)
    for name in names:
        bears_it = np.any([column == name for column in labels], axis=0)
        units = dict.fromkeys(zip(*(column[bears_it].tolist() for column in labels), strict=True))
        kinds = (_kind(records, labels, unit, is_named) for unit in list(units)[:_ENOUGH_UNITS])
        if (kind := next(kinds)) and all(kinds):
            raise JaxpopError(
                f"{source}, row {records.rows[bears_it][0]}: {name!r} holds the {kind} of other "
                "counts, and would be fitted as one more unit. Delete it, or rename it if it is a "
                "real one."
            )
