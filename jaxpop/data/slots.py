"""The names of the series in `Counts`, each of which holds one number for each visit.

A variable with several numbers at a visit has a series for each, as in `count[0]` and `count[1]`.
A cell that gives only a bound is in a series beside its own, as in `count>=` or `count[1]<`.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxpop.core.elements import Shape, split_element
from jaxpop.data.names import fold

BOUNDS = (">=", "<=", ">", "<")
_SPELLINGS = {
    ">=": r"(?:>=|=>|[≥≧⩾]=?|at least) ?(.+)|(.+?) ?(?:\+|or more)",
    "<=": r"(?:<=|=<|[≤≦⩽]=?|at most|up to) ?(.+)|(.+?) ?or (?:less|fewer)",
    ">": r"(?:>|over|above|more than) ?(.+)",
    "<": r"(?:<|under|below|(?:less|fewer) than) ?(.+)",
}


class Slot(NamedTuple):
    variable: str
    place: Shape  # the replicate if there are several, and then the place in the variable's array
    bound: str  # one of BOUNDS, or empty for a count


def slot_of(name: str, variables: Collection[str] = ()) -> Slot:
    """Return the slot that a series' name stands for.

    One of the `variables` stands for itself, however it is spelt.
    """
    if name in variables:
        return Slot(name, (), "")
    bound = next((each for each in BOUNDS if name.endswith(each)), "")
    rest = name.removesuffix(bound)
    return Slot(rest, (), bound) if rest in variables else Slot(*split_element(rest), bound)


def read_bound(text: str) -> tuple[str, str]:
    """Return the kind of bound that a cell states, if any, and the rest of its text."""
    if not text[:1].isdigit() or not text[-1:].isdigit():
        for bound, pattern in _SPELLINGS.items():
            if match := re.fullmatch(pattern, fold(text)):
                return bound, match[1] or match[2]
    return "", text


def with_bounds_apart(name: str, values: np.ndarray, bounds: np.ndarray) -> dict[str, np.ndarray]:
    """Return a series of plain counts, and one for each kind of bound that is among
    the `bounds`.
    """
    kinds = [kind for kind in ("", *BOUNDS) if not kind or (bounds == kind).any()]
    return {name + kind: np.where(bounds == kind, values, np.nan) for kind in kinds}


def series_of_variables(names: Iterable[str], variables: Collection[str]) -> list[str]:
    return [name for name in names if slot_of(name, variables).variable in variables]


def plain_series(names: Collection[str]) -> list[str]:
    """Return the series, without those that hold the bounds of another."""
    return [k for k in names if not (slot_of(k).bound and k.rstrip("<>=") in names)]


def limits_of(tables: Mapping[str, np.ndarray], name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most that each value of a series can be, or NaN if it is missing."""
    low = high = tables[name]
    for bound in (each for each in BOUNDS if name + each in tables):
        limit, side = tables[name + bound], np.inf if ">" in bound else -np.inf
        end = limit if "=" in bound else limit + np.sign(side) * 1e-6 * np.fmax(np.abs(limit), 1e-9)
        ends, stated = (end, side) if side > 0 else (side, end), ~np.isnan(limit)
        low, high = np.where(stated, ends[0], low), np.where(stated, ends[1], high)
    return low, high
