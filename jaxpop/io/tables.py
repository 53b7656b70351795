"""From a file, as its owner saved it, to the one grid of cells that holds its counts."""

import difflib
import fnmatch
import io
import os
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from xopen import xopen

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.names import find_name, fold
from jaxpop.io.delimited import text_grid
from jaxpop.io.grid import MAX_BYTES, MOST_PREAMBLE, Grid, frame_grid, require_small
from jaxpop.io.r_data import r_grids
from jaxpop.io.workbooks import xls_grids, xlsx_grids

_READERS = {
    rb"PK\x03\x04": xlsx_grids,
    rb"\xd0\xcf\x11\xe0": xls_grids,
    rb"RD[XA][23]\n|X\n\x00": r_grids,
}


def _has_header(grid: Grid, wanted: set[str]) -> bool:
    """Say whether one row holds all the wanted names.

    Near misses count, so that a second sheet of counts is not passed over for a slip in its header.
    """

    def holds(cells: list[str], name: str) -> bool:
        return bool(fnmatch.filter(cells, name) or difflib.get_close_matches(name, cells, 1, 0.8))

    rows = ([fold(cell).lstrip("# ") for cell in row if cell] for row in grid.rows[:MOST_PREAMBLE])
    return any(all(holds(cells, name) for name in wanted) for cells in rows)


def _choose(grids: dict[str, Grid], wanted: set[str], sheet: str | None, source: str) -> Grid:
    """Return the sheet that was asked for, or else the only one with the wanted columns."""
    if sheet is not None:
        return grids[find_name(sheet, grids, f"table or sheet in {source} called")]
    filled = [name for name, grid in grids.items() if any(map(any, grid.rows))]
    if not filled:
        raise JaxpopError(f"{source} holds no filled sheet or data frame. Save the counts as CSV.")
    fitting = [name for name in filled if _has_header(grids[name], wanted)] or filled
    if len(fitting) > 1:
        raise JaxpopError(
            f"{source} holds the tables {listing(fitting)}. Choose one with sheet (--sheet)."
        )
    return grids[fitting[0]]


def _unpacked(raw: bytes, source: str) -> bytes:
    """Undo any compression, and refuse a file that would grow past the limit."""
    with xopen(io.BytesIO(raw), "rb", threads=0) as file:
        unpacked = file.read(MAX_BYTES + 1)
    require_small(len(unpacked), f"{source}, unpacked,")
    return unpacked


def read_grid(
    source: Any, wanted: set[str], sheet: str | None, encoding: str | None, separator: str | None
) -> Grid:
    """Read a file or a DataFrame as a grid of cells.

    The kind of file is told from its first bytes, since names mislead.
    """
    if isinstance(source, pd.DataFrame):
        return frame_grid(source, "the DataFrame")
    if not isinstance(source, str | os.PathLike):
        raise JaxpopError(
            f"Counts are read from a file's path or a DataFrame, not {type(source).__name__}."
        )
    name = str(source)
    try:
        require_small(Path(source).stat().st_size, name)
        with open(source, "rb") as file:
            raw = file.read(MAX_BYTES + 1)  # a pipe has no size to check beforehand
        require_small(len(raw), name)
    except OSError as error:
        raise JaxpopError(
            f"Cannot open {name}: {error.strerror}. Check the name and the folder."
        ) from error
    try:
        with warnings.catch_warnings(action="ignore"):  # readers remark on styles and R classes
            raw = _unpacked(raw, name)
            for opening, read in _READERS.items():
                if re.match(opening, raw):
                    return _choose(read(raw, name), wanted, sheet, name)
    except JaxpopError:
        raise
    except Exception as error:  # each of these libraries has its own errors for a damaged file
        raise JaxpopError(
            f"{name} is damaged, or of a kind that cannot be read ({error}). Save it as CSV."
        ) from error
    return text_grid(raw, name, wanted, encoding, separator)
