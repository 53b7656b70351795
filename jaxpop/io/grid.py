"""The form that every kind of file is brought to: rows of text that remember their numbers."""

import dataclasses
import datetime
import decimal
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.core.errors import JaxpopError

MAX_BYTES = 1_000_000_000
MAX_CELLS = 200_000_000
MOST_PREAMBLE = 300


class StoredNumber(str):
    """A fraction that its file held as a number, and not as text.

    Its point is a decimal point, whatever mark the text cells around it use.
    """

    __slots__ = ()


class UnsavedFormula(str):
    """The text of a workbook's formula that was saved without its value."""

    __slots__ = ()


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows of cells. Only a `typed` grid can hold a `StoredNumber`."""

    source: str
    rows: list[list[str]]
    numbers: list[int]
    typed: bool = False
    separator: str | None = None
    guessed_encoding: str | None = None
    has_made_up_names: bool = False
    time_units: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by column


def require_small(n_bytes: int, source: str) -> None:
    if n_bytes > MAX_BYTES:
        raise JaxpopError(
            f"{source} is over {MAX_BYTES / 1e9:g} GB. Keep only the rows and columns that you "
            "need."
        )


def require_few_cells(n_cells: int, source: str) -> None:
    if n_cells > MAX_CELLS:
        raise JaxpopError(
            f"{source} has over {MAX_CELLS:,} cells. Keep only the columns that you need."
        )


def cell_text(value: Any) -> str:
    """Write a typed value as text that can be read in only one way."""
    if isinstance(value, UnsavedFormula):
        return value
    text = "" if value is None else str(value)
    if isinstance(value, (str, int)):
        return text
    if isinstance(value, (float, np.floating, decimal.Decimal)):
        return StoredNumber(text) if "." in text else text
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        return str(pd.Timedelta(value))
    if isinstance(value, pd.Period) and not text.isdigit():
        return value.strftime("%Y-%m") if value.freqstr[0] in "MQ" else str(value.start_time)
    return text


def typed_grid(source: str, values: Iterable[Iterable[Any]], first_number: int) -> Grid:
    rows = [list(map(cell_text, row)) for row in values]
    width = max(map(len, rows), default=0)
    require_few_cells(width * len(rows), source)
    for row in rows:
        row += [""] * (width - len(row))
    return Grid(source, rows, list(range(first_number, first_number + len(rows))), typed=True)


def frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    require_few_cells(frame.size, source)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return typed_grid(source, [frame.columns, *cells], first_number=0)
