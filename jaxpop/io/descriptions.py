"""Columns that describe units, such as their treatments, and so must never split one."""

import numpy as np
import pandas as pd

from jaxpop.core.errors import JaxpopError
from jaxpop.io.header import Column
from jaxpop.io.labels import groups_of


def by_visit_remedy(name: str, level: object = None) -> str:
    """Say how to let a column that changes between visits act on a parameter."""
    made, source = "", name
    if level is not None:  # it holds labels
        made = f"add a column X that is 1 where {name} is {str(level)!r} and 0 elsewhere, "
        source = "X"
    return (
        f"Effects are for columns with one value for each unit. Instead, {made}put x = "
        f'"Column({source})" and a prior for its effect b under [priors], and write that effect '
        f"into the model, as in r + b * x or q * exp(b * x). In Python, x is jp.Column({source!r})."
    )


def _remedy(column: Column, labels: np.ndarray) -> str:
    return by_visit_remedy(column.name, labels[-1] if labels.dtype.kind == "U" else None)


def _two_rows(column: Column, first: int, second: int) -> str:
    one, other = (column.texts[column.codes[row]] for row in (first, second))
    return (
        f"{column.source}, rows {column.rows[first]} and {column.rows[second]}, column "
        f"{column.name!r}: one unit has both {one[:60]!r} and {other[:60]!r}"
    )


def _differing_rows(groups: np.ndarray, labels: np.ndarray) -> tuple[int, int] | None:
    """Return two rows of one group that have different labels, if there are any."""
    firsts = np.unique(groups, return_index=True)[1][groups]
    differing = np.flatnonzero(labels != labels[firsts])
    return (int(firsts[differing[0]]), int(differing[0])) if differing.size else None


def _are_side_by_side(units: np.ndarray, parts: np.ndarray, times: np.ndarray) -> bool:
    """Say whether the parts of each unit were counted over one span of time,
    and mostly together.
    """
    table = pd.DataFrame({"unit": units, "part": parts, "time": times}).drop_duplicates()
    table["is_shared"] = table.duplicated(["unit", "time"], keep=False)
    spans = table.groupby(["unit", "part"]).agg(
        first=("time", "min"), last=("time", "max"), shared=("is_shared", "any")
    )
    by_unit = spans.groupby("unit").agg(
        first=("first", "max"), last=("last", "min"), shared=("shared", "all"), n=("shared", "size")
    )
    is_sound = (by_unit["n"] == 1) | (by_unit["shared"] & (by_unit["first"] <= by_unit["last"]))
    return bool(is_sound.all())


def require_whole_units(
    stated: list[Column], describing: list[Column], labels: dict[str, np.ndarray], times: np.ndarray
) -> None:
    """Refuse a describing column that differs within a unit.

    If no unit columns are `stated`, describing ones may tell apart series that run side by side.
    """
    units = groups_of(len(times), *(labels[column.name] for column in stated))
    for column in describing:
        own = labels[column.name]
        if not (rows := _differing_rows(units, own)):
            continue
        parts = groups_of(len(times), units, own)
        is_side_by_side = _are_side_by_side(units, parts, times)
        if is_side_by_side and not stated:
            units = parts
        elif is_side_by_side:
            rows = _differing_rows(groups_of(len(times), units, times), own) or rows
            raise JaxpopError(
                f"{_two_rows(column, *rows)} at one time. If those rows are separate populations, "
                f"add {column.name} to unit (--unit). If they are repeat counts of one, it cannot "
                f"be in a formula. {_remedy(column, own)}"
            )
        else:
            unstated = " If the file holds several units, name their column in unit (--unit)."
            raise JaxpopError(
                f"{_two_rows(column, *rows)}, so it changes between visits. "
                f"{_remedy(column, own)}{unstated * (not stated)}"
            )
