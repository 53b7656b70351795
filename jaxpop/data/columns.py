"""What a column's text means: times, labels, and the decimal mark that its numbers use."""

import collections
import re

import numpy as np

from jaxpop.data.dates import looks_like_date, read_dates
from jaxpop.data.header import Column, Table
from jaxpop.data.names import fold
from jaxpop.data.numbers import NumberReader, read_number


def _is_number(text: str) -> bool:
    return any(read_number(text, decimal) is not None for decimal in ".,")


def read_times(
    column: Column, numbers: NumberReader, date_order: str | None
) -> tuple[np.ndarray, bool]:
    """Each row's time, and whether the times are dates."""
    values = numbers.values(column)
    if not isinstance(values, str):
        return values[column.codes], False
    if not any(map(looks_like_date, column.texts[:20])):
        raise column.fault(
            values, "is neither a number nor a date. Correct it, or choose another time (--time)."
        )
    return read_dates(column, date_order, numbers)[column.codes], True


def read_labels(column: Column, numbers: NumberReader) -> np.ndarray:
    """Each row's label: numbers if all are, or else the commonest spelling of each text."""
    values = numbers.values(column)
    if (
        not isinstance(values, str)
        and not np.isnan(values[[bool(text) for text in column.texts]]).any()
    ):
        # Codes such as 1.1 and 1.10 name different plots, though they are the same number.
        plain = {re.sub(r"[.,]0+$", "", text) for text in column.texts}
        if len(np.unique(values)) == len(plain) and np.nanmax(np.abs(values), initial=0) < 2**53:
            return values[column.codes]
    uses = np.bincount(column.codes, minlength=len(column.texts))
    spellings = collections.defaultdict(list)
    for text, n in zip(column.texts, uses, strict=True):
        spellings[fold(text)].append((-n, not text.istitle(), text))
    return np.array([min(spellings[fold(text)])[2] for text in column.texts])[column.codes]


def times_in_names(
    columns: list[Column], numbers: NumberReader, date_order: str | None
) -> tuple[np.ndarray, bool]:
    """The time in each count column's name: a number or a date, or a number inside other text."""
    names = [column.name for column in columns]
    inner = [re.findall(r"\d+(?:[.,]\d+)?", name) for name in names]
    if not all(map(_is_number, names)) and all(len(found) == 1 for found in inner):
        names = [found[0] for found in inner]
    header = Column(
        columns[0].source, "the header", names, np.arange(len(names)), np.ones(len(names), int)
    )
    if not looks_like_date(names[0]):
        numbers = NumberReader([header], None, ())
    return read_times(header, numbers, date_order)


def number_reader(
    table: Table,
    measured: list[Column],
    described: list[Column],
    decimal: str | None,
    missing: list,
) -> NumberReader:
    grid = table.grid
    # Only text can hide thousands separators. A comma-separated file has decimal points, unless
    # some quoted number shows otherwise.
    commas = any("," in text and _is_number(text) for column in measured for text in column.texts)
    if decimal is None and not commas and (grid.typed or grid.separator == ","):
        decimal = "."
    numeric = [
        column for column in described if all(_is_number(text) for text in column.texts if text)
    ]
    return NumberReader([*measured, *numeric], decimal, missing)
