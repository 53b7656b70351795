"""A spreadsheet's rows or columns of totals and means, which would pass for one more unit."""

import re

import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.data.records import Records

#: What spreadsheets and their users call a total or a mean, in the commonest languages.
_SUMMARY = re.compile(
    r"\b(?:(?:sub)?total[es]?|totaal|sum|summ?[ae]|somm[ae]|gesamt\w*|all|overall|итого|всего"
    r"|mean|average|avg|moyenne|m[eé]dia|promedio|mittel\w*|среднее)\b|[合总總][計计]|平均|합계|평균",
    re.IGNORECASE,
)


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


def refuse_summaries(source: str, records: Records) -> None:
    """Refuse a label that is named like a total or a mean, and whose counts are that of the rest.

    Both must hold, since a site may have such a name, and small counts may add up by chance.
    """
    for labels in records.labels.values():
        named = list(filter(_SUMMARY.search, sorted(map(str, set(labels.tolist())))))
        for label in named:
            own = labels == label
            # Another label with such a name may be a real unit, or a second summary.
            rests = ~own, ~np.isin(labels, named)
            for kind, holds in ("total", _is_total), ("mean", _is_mean):
                if any(holds(records, own, rest) for rest in rests):
                    raise JaxpopError(
                        f"{source}, row {records.rows[own][0]}: {label!r} holds the {kind} of the "
                        "other counts, and would be fitted as one more unit. Delete it, or rename "
                        "it if it is a real one."
                    )
