"""From a file, as its owner saved it, to a grid of text cells that remembers its row numbers."""

import codecs
import collections
import csv
import dataclasses
import importlib
import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpop.base.errors import JaxpopError, listing, optional
from jaxpop.data.names import find_name, fold

MAX_BYTES = 1_000_000_000
MAX_CELLS = 200_000_000
_SEPARATORS = ("\t", ";", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows of cells. `typed` means that numbers were stored as such, with decimal points."""

    source: str
    rows: list[list[str]]
    numbers: list[int]
    typed: bool = False
    separator: str | None = None
    guessed_encoding: str | None = None


def _decode(raw: bytes, source: str, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the encoding if it had to be guessed."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) / 4:  # UTF-16 of mostly Latin text
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff"), None
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise JaxpopError(
                f"{source} is not text in {encoding!r}. Set encoding (--encoding)."
            ) from error
    from charset_normalizer import from_bytes

    # Only lines with unusual bytes say anything about the code page.
    telling = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:2000])
    matches = list(from_bytes(telling))
    western = from_bytes(telling, cp_isolation=["cp1252"], threshold=1.0).best()
    # A detector has little to go on in a table. Accents scattered among ASCII letters are nearly
    # always Western European, while other scripts fill whole words.
    scattered = western is not None and not re.search(rb"[\x80-\xff]{3}", telling)
    for name in ["cp1252"] * scattered + [match.encoding for match in matches]:
        try:
            return raw.decode(name), name
        except UnicodeError:
            continue
    raise JaxpopError(
        f"Cannot tell the encoding of {source}. Save it as UTF-8, or set encoding (--encoding)."
    )


def _split(lines: Any, separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str], wanted: set[str]) -> str:
    """The separator that uncovers the most wanted names, and then splits rows the most evenly."""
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


def _text_grid(
    raw: bytes, source: str, wanted: set[str], encoding: str | None, separator: str | None
) -> Grid:
    text, guessed = _decode(raw, source, encoding)
    text = text.rstrip("\x1a\x00")  # end-of-file marks of old Windows programs
    if "\x00" in text:
        raise JaxpopError(
            f"{source} is not a text table, an Excel workbook or R data. Save it as CSV."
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


def _frame_grid(frame: pd.DataFrame, source: str, header: bool = True) -> Grid:
    if frame.size > MAX_CELLS:
        raise JaxpopError(
            f"{source} has over {MAX_CELLS:,} cells. Keep only the columns that you need."
        )
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [list(map(str, row)) for row in ([list(frame.columns)] if header else []) + cells]
    return Grid(source, rows, list(range(not header, len(rows) + (not header))), typed=True)


def _choose(tables: dict[str, pd.DataFrame], sheet: str | None, source: str) -> str:
    filled = [name for name, table in tables.items() if table.size]
    if sheet is not None:
        return find_name(sheet, tables, f"table or sheet in {source} called")
    if len(filled) != 1:
        raise JaxpopError(
            f"{source} holds the tables {listing(filled)}. Choose one with sheet (--sheet)."
        )
    return filled[0]


def _excel_grid(raw: bytes, source: str, sheet: str | None, engine: str) -> Grid:
    optional(engine, "files", f"Reading {source}")
    if engine == "openpyxl":
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _require_small(
                sum(member.file_size for member in archive.infolist()), f"{source}, unpacked,"
            )
    tables = pd.read_excel(
        io.BytesIO(raw), None, header=None, dtype=object, na_filter=False, engine=engine
    )
    return _frame_grid(tables[_choose(tables, sheet, source)], source, header=False)


def _unpacked(raw: bytes, source: str) -> bytes:
    for magic, module in (b"\x1f\x8b", "gzip"), (b"BZh", "bz2"), (b"\xfd7zXZ", "lzma"):
        if raw.startswith(magic):
            with importlib.import_module(module).open(io.BytesIO(raw)) as file:
                raw = file.read(MAX_BYTES + 1)
            _require_small(len(raw), f"{source}, unpacked,")
    return raw


def _r_grid(raw: bytes, source: str, sheet: str | None) -> Grid:
    rdata = optional("rdata", "files", f"Reading {source}")

    def dates(days: Any, _: Any) -> Any:
        return pd.to_datetime(days, unit="D")

    def moments(seconds: Any, _: Any) -> Any:
        return pd.to_datetime(seconds, unit="s")

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": moments}
    parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
    found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    named = found if isinstance(found, dict) else {"data": found}
    tables = {str(name): table for name, table in named.items() if isinstance(table, pd.DataFrame)}
    return _frame_grid(tables[_choose(tables, sheet, source)], source)


def _require_small(n_bytes: int, source: str) -> None:
    if n_bytes > MAX_BYTES:
        raise JaxpopError(
            f"{source} is over {MAX_BYTES / 1e9:g} GB. Keep only the rows and columns that you "
            "need."
        )


def read_grid(
    source: Any, wanted: set[str], sheet: str | None, encoding: str | None, separator: str | None
) -> Grid:
    """The kind of file is told from its first bytes, since names mislead."""
    if isinstance(source, pd.DataFrame):
        return _frame_grid(source, "the DataFrame")
    if not isinstance(source, str | os.PathLike):
        raise JaxpopError(
            f"Counts are read from a file's path or a DataFrame, not {type(source).__name__}."
        )
    name = str(source)
    try:
        _require_small(Path(source).stat().st_size, name)
        with open(source, "rb") as file:
            raw = file.read(MAX_BYTES + 1)  # a pipe has no size to check beforehand
        _require_small(len(raw), name)
    except OSError as error:
        raise JaxpopError(
            f"Cannot open {name}: {error.strerror}. Check the name and the folder."
        ) from error
    try:
        with warnings.catch_warnings(action="ignore"):  # readers remark on styles and R classes
            raw = _unpacked(raw, name)
            if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                return _excel_grid(
                    raw, name, sheet, "openpyxl" if raw.startswith(b"PK") else "xlrd"
                )
            if re.match(rb"RD[XA][23]\n|X\n\x00", raw):
                return _r_grid(raw, name, sheet)
    except JaxpopError:
        raise
    except Exception as error:  # each of these libraries has its own errors for a damaged file
        raise JaxpopError(
            f"{name} is damaged, or of a kind that cannot be read ({error}). Save it as CSV."
        ) from error
    return _text_grid(raw, name, wanted, encoding, separator)
