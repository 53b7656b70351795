"""Numbers as people write them, with nothing guessed."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxpop.base.errors import require_choice
from jaxpop.data.header import Column
from jaxpop.data.names import fold

MISSING = frozenset({
    "", "na", "n/a", "#n/a", "#na", "<na>", "n.a.", "n.a", "nan", "nat", "null", "none", "missing",
    "nd", "n.d.", ".", "..", "-", "--", "–", "—", "?",
})  # fmt: skip


def _pattern(decimal: str) -> re.Pattern:
    point, other = re.escape(decimal), "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[ '’{other}])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def read_number(text: str, decimal: str) -> float | None:
    """The value of `text` with this decimal mark, or None if it has none."""
    text = text.replace("−", "-")
    match = _PATTERNS[decimal].fullmatch(text)
    if not match:
        return None
    return float((text.replace(match["gap"], "") if match["gap"] else text).replace(",", "."))


class NumberReader:
    """Reads a file's number columns with one decimal mark, which some cell must settle."""

    def __init__(
        self, columns: Sequence[Column], decimal: str | None, missing: Iterable[object]
    ) -> None:
        self.missing = MISSING | {fold(text) for text in missing}
        self.codes = {read_number(text, ".") for text in self.missing} - {None}
        if decimal is not None:
            require_choice("decimal mark", decimal, ".,")
        self.decimal = decimal or self._settle(columns)

    def is_missing(self, text: str) -> bool:
        return text.casefold() in self.missing

    def _settle(self, columns: Sequence[Column]) -> str:
        doubtful = None
        for column in columns:
            for text in column.texts:
                if "," in text or "." in text:
                    point, comma = read_number(text, "."), read_number(text, ",")
                    if (point is None) != (comma is None):
                        return "." if comma is None else ","
                    if point != comma:
                        doubtful = doubtful or (column, text, point, comma)
        if doubtful:
            column, text, point, comma = doubtful
            raise column.fault(
                text,
                f"could be {point:g} or {comma:g}. Set decimal to '.' or ',' (--decimal) to say "
                "which.",
            )
        return "."

    def values(self, column: Column) -> np.ndarray | str:
        """Each distinct text's value, NaN if missing, or else the first text that is no number."""
        values = np.full(len(column.texts), np.nan)
        for index, text in enumerate(column.texts):
            if not self.is_missing(text):
                value = read_number(text, self.decimal)
                if value is None or np.isinf(value):
                    return text
                values[index] = np.nan if value in self.codes else value
        return values

    def counts(self, column: Column, allow_negative: bool) -> np.ndarray:
        values = self.values(column)
        if isinstance(values, str):
            raise column.fault(
                values,
                f"is not a number with the decimal mark {self.decimal!r}. Correct it or, if it "
                "means 'not counted', add it to missing (--missing).",
            )
        for index in np.flatnonzero((values < 0) & (not allow_negative))[:1]:
            raise column.fault(
                column.texts[index],
                "is negative. If it means 'not counted', add it to missing "
                f"(--missing={values[index]:g}). If it is a real measurement, set allow_negative "
                "(--allow-negative).",
            )
        return values[column.codes] + 0.0  # which makes -0 plain 0
