"""Text tables: their separator and their quoted cells."""

import collections
import csv
import io
import re
from typing import Any

from jaxpop.core.errors import JaxpopError
from jaxpop.core.text import decoded
from jaxpop.data.names import fold
from jaxpop.io.grid import Grid

_SEPARATORS = ("\t", ";", ",", "|", " ")


def _split(lines: Any, separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str], wanted: set[str]) -> str:
    """Return the separator that uncovers the most wanted names, and then splits rows the most
    evenly.
    """
    sample = [line for line in lines[:300] if line.strip()]

    def merit(separator: str) -> tuple:
        try:
            rows = list(_split(sample, separator))
        except csv.Error:
            return (-1,)
        found = max(len(wanted & {fold(cell).lstrip("# ") for cell in row}) for row in rows)
        widths = collections.Counter(
            len(row) for row in rows if len(row) > 1 and not row[0].startswith("#")
        )
        return found, max(widths.values(), default=0)

    return max(_SEPARATORS, key=merit)


def text_grid(
    raw: bytes, source: str, wanted: set[str], encoding: str | None, separator: str | None
) -> Grid:
    text, guessed = decoded(raw, source, encoding)
    text = text.rstrip("\x1a\x00")  # end-of-file marks of old Windows programs
    if "\x00" in text:
        row = len(text[: text.index("\x00") + 1].splitlines())
        raise JaxpopError(
            f"{source} is not a text table, an Excel workbook or R data: row {row} holds a zero "
            "byte. Save it as CSV, without that character."
        )
    lines = io.StringIO(text, newline=None).readlines()
    if not text.strip():
        raise JaxpopError(f"{source} is empty.")
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0]):  # Excel's own hint
        separator, lines[0] = separator or declared[1], "\n"
    # A quotation mark in a comment must not open a cell that swallows the rows after it.
    lines = [
        line.replace('"', "'") if line.startswith("#") and line.count('"') % 2 else line
        for line in lines
    ]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        separator or "", separator
    ) or _separator(lines, wanted)
    if len(separator) != 1:
        raise JaxpopError(f"separator must be one character, 'tab' or 'space', not {separator!r}.")
    rows, numbers, reader, number = [], [], _split([*lines, "\n"], separator), 1
    try:
        for row in reader:
            if row and reader.line_num > len(lines):
                raise csv.Error("a quotation mark is never closed")
            rows.append(row)
            numbers.append(number)
            number = reader.line_num + 1
    except csv.Error as error:
        raise JaxpopError(
            f"{source}, row {number}: {error}. Check the row's quotation marks."
        ) from error
    return Grid(source, rows, numbers, separator=separator, guessed_encoding=guessed)
