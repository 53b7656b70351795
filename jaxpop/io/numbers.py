"""Numbers as people write them, with nothing guessed."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxpop.core.errors import require_choice
from jaxpop.data.names import fold, narrow
from jaxpop.data.slots import read_bound
from jaxpop.io.grid import Grid, StoredNumber, UnsavedFormula
from jaxpop.io.header import Column

MISSING = frozenset({
    "", "na", "n/a", "#n/a", "#na", "<na>", "n.a.", "n.a", "nan", "nat", "null", "none", "missing",
    "nd", "n.d.", ".", "..", "-", "--", "–", "—", "?",
})  # fmt: skip
#: Among words these are levels: a control with no spray, sodium, and North Dakota.
_ALSO_LABELS = ("none", "None", "NONE", "Na", "ND")
SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|[A-Z]{3,}[!?])|Err:\d{3}")
_BOUND = re.compile(
    r"(?:[<>≤≥≦≧⩽⩾]=?|=[<>]|over|under|above|below|at least|at most|up to|(?:more|less|fewer) than)"
    r" ?\.?\d.*|\d[\d., ]*(?:\+|or more|or less|or fewer|(?:[-–]|to) ?\d[\d.,]*)|tntc|tmtc"
    r"|< ?lo[dq]"
)


def _pattern(decimal: str) -> re.Pattern:
    point, other = re.escape(decimal), "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[ '’{other}])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def read_number(text: str, decimal: str) -> float | None:
    """Return the value of `text` with this decimal mark, or None if it has none."""
    if isinstance(text, StoredNumber):
        return float(text)
    text = narrow(text).replace("−", "-")
    match = _PATTERNS[decimal].fullmatch(text)
    if not match:
        return None
    return float((text.replace(match["gap"], "") if match["gap"] else text).replace(",", "."))


def is_number(text: str) -> bool:
    return any(read_number(text, decimal) is not None for decimal in ".,")


def missing_labels(
    texts: Iterable[str], is_missing: Callable[[str], bool] | None = None
) -> set[str]:
    """Return those of a column's labels that mean a missing value, and so are never a level."""
    distinct = set(texts)
    missing = set(filter(is_missing or (lambda text: fold(text) in MISSING), distinct))
    if all(map(is_number, distinct - missing)) and missing != distinct:
        return missing
    signs = {"-", "–"} if "+" in distinct else set()
    return missing - {*_ALSO_LABELS, *signs}


def why_unusable(text: str) -> str | None:
    """Say what is wrong with a cell in which a spreadsheet's formula left no value."""
    if SPREADSHEET_ERROR.fullmatch(text):
        return "is a spreadsheet's error. Correct the formula behind it."
    if isinstance(text, UnsavedFormula):
        return (
            "is a formula with no saved value. Open the file in a spreadsheet program, and save "
            "it again."
        )
    return None


def _why_no_count(text: str, decimal: str) -> str:
    if _BOUND.fullmatch(fold(text)):
        # The generic advice would drop just the highest or lowest counts.
        return (
            "is no count, and dropping it would bias the fit. Write it as one bound with a number, "
            "such as >=300 or <5."
        )
    if SPREADSHEET_ERROR.fullmatch(text):
        cause = "is a spreadsheet's error"
    elif formula := why_unusable(text):
        return formula
    else:
        cause = f"is not a number with the decimal mark {decimal!r}"
    return f"{cause}. Correct it or, if it means 'not counted', add it to missing (--missing)."


class NumberReader:
    """Reads a file's number columns with one decimal mark, which some cell must settle."""

    def __init__(
        self,
        columns: Sequence[Column],
        decimal: str | None,
        missing: Iterable[object],
        otherwise: str | None = None,
    ) -> None:
        self.missing = MISSING | {fold(text) for text in missing}
        self.codes = {read_number(text, ".") for text in self.missing} - {None}
        if decimal is not None:
            require_choice("decimal mark", decimal, ".,")
        self.decimal = decimal or self._settle(columns, otherwise)

    def is_missing(self, text: str) -> bool:
        coded = bool(self.codes) and read_number(text, self.decimal) in self.codes
        return coded or fold(text) in self.missing

    def _settle(self, columns: Sequence[Column], otherwise: str | None) -> str:
        doubtful = None
        for column in columns:
            for text in column.texts:
                if not text.isdigit():
                    point, comma = (read_number(read_bound(text)[1], mark) for mark in ".,")
                    if (point is None) != (comma is None):
                        return "." if comma is None else ","
                    if point != comma:
                        doubtful = doubtful or (column, text, point, comma)
        if doubtful and not otherwise:
            column, text, point, comma = doubtful
            raise column.fault(
                text,
                f"could be {point:g} or {comma:g}. Set decimal to '.' or ',' (--decimal) to say "
                "which.",
            )
        return otherwise or "."

    def values(self, column: Column) -> np.ndarray | str:
        """Return each distinct text's value, NaN if missing, or else the first text that is no
        number.
        """
        values = np.full(len(column.texts), np.nan)
        for index, text in enumerate(column.texts):
            if fold(text) not in self.missing:
                value = read_number(text, self.decimal)
                if value is None or np.isinf(value):
                    return text
                values[index] = np.nan if value in self.codes else value
        return values

    def known(self, column: Column) -> np.ndarray:
        """Return each row's value of a covariate."""
        values = self.values(column)
        if isinstance(values, str):
            problem = (
                "is no number, as a covariate must be. Correct it or, for labels, add a column of "
                "0 and 1 for each label but one."
            )
            raise column.fault(values, why_unusable(values) or problem)
        return values[column.codes]

    def _as_bound(self, text: str) -> tuple[str, str]:
        bound, rest = read_bound(text)
        is_bound = (
            bound and not self.is_missing(text) and read_number(rest, self.decimal) is not None
        )
        return (bound, rest) if is_bound else ("", text)

    def counts(self, column: Column, allow_negative: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's number, and the kind of bound that it is, if any."""
        bounds, texts = zip(*map(self._as_bound, column.texts), strict=True)
        values = self.values(dataclasses.replace(column, texts=list(texts)))
        if isinstance(values, str):
            raise column.fault(
                column.texts[texts.index(values)], _why_no_count(values, self.decimal)
            )
        for index in np.flatnonzero((values < 0) & (not allow_negative))[:1]:
            raise column.fault(
                column.texts[index],
                "is negative. If it means 'not counted', add it to missing "
                f"(--missing={values[index]:g}). If it is a real measurement, set allow_negative "
                "(--allow-negative).",
            )
        return values[column.codes] + 0.0, np.array(bounds)[column.codes]  # + 0 makes -0 plain 0


def number_reader(
    grid: Grid, measured: list[Column], described: list[Column], decimal: str | None, missing: list
) -> NumberReader:
    """Return the reader for a table's times and counts, and for those of its labels that are
    numbers.
    """
    # A comma-separated file has decimal points, unless some quoted number shows otherwise.
    if decimal is None and grid.separator == ",":
        texts = (read_bound(text)[1] for column in measured for text in column.texts)
        decimal = None if any("," in narrow(text) and is_number(text) for text in texts) else "."
    numeric = [c for c in described if all(is_number(k) or fold(k) in MISSING for k in c.texts)]
    return NumberReader([*measured, *numeric], decimal, missing)
