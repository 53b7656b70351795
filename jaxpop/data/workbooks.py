"""Excel workbooks.

pandas reads an error such as #REF!, and a formula that was never computed, as a missing value.
Here both stay as text, so that they are refused as they would be in a CSV file.
"""

import io
import re
import zipfile
from typing import Any

from jaxpop.base.errors import optional
from jaxpop.data.grid import Grid, UnsavedFormula, require_small, typed_grid


def _plain(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return None if value == "#N/A" else value  # the one error that people enter to mean 'missing'


def _cells(sheet: Any) -> list[tuple]:
    sheet.reset_dimensions()  # some programs declare the wrong size
    return list(sheet.rows)


def _trimmed(row: list[Any]) -> list[Any]:
    """A row without the empty cells that formatting leaves at its end."""
    while row and row[-1] is None:
        row.pop()
    return row


def _sheet_values(computed: Any, written: Any, may_be_stale: bool) -> list[list[Any]]:
    """A sheet's values, with its own text in place of each formula that has none."""
    cells = _cells(computed)
    values = [[_plain(cell.value) for cell in row] for row in cells]
    formulas = [
        (i, j, cell.value if isinstance(cell.value, str) else "=…")
        for i, row in enumerate(_cells(written))
        for j, cell in enumerate(row)
        if cell.data_type == "f"
    ]
    # Libraries that cannot compute save either nothing or 0, and ask Excel to compute on opening.
    placeholders = may_be_stale and not any(cells[i][j].value for i, j, _ in formulas)
    for i, j, formula in formulas:
        # A formula that computed the empty text has no value either, but is marked as text.
        if cells[i][j].data_type == "n" and (placeholders or cells[i][j].value is None):
            values[i][j] = UnsavedFormula(formula)
    return list(map(_trimmed, values))


def xlsx_grids(raw: bytes, source: str) -> dict[str, Grid]:
    openpyxl = optional("openpyxl", "files", f"Reading {source}")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        require_small(sum(each.file_size for each in archive.infolist()), f"{source}, unpacked,")
        settings = b"".join(
            archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
        )
    may_be_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    # openpyxl gives either the values or the formulas, and never both.
    computed, written = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    return {
        sheet.title: typed_grid(
            source, _sheet_values(sheet, written[sheet.title], may_be_stale), first_number=1
        )
        for sheet in computed.worksheets
    }


def xls_grids(raw: bytes, source: str) -> dict[str, Grid]:
    xlrd = optional("xlrd", "files", f"Reading {source}")
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _plain(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_958_466:  # the year 10000
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _plain(cell.value)

    return {
        sheet.name: typed_grid(
            source, (map(value, row) for row in sheet.get_rows()), first_number=1
        )
        for sheet in book.sheets()
    }
