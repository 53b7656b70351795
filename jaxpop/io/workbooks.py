"""Excel workbooks.

pandas reads an error such as #REF!, and a formula that was never computed, as a missing value.
Here both stay as text, so that they are refused as they would be in a CSV file.
"""

import io
import re
import zipfile
from typing import Any

from jaxpop.core.errors import optional
from jaxpop.io.grid import Grid, UnsavedFormula, require_small, typed_grid


def _plain(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return None if value == "#N/A" else value  # the one error that people enter to mean 'missing'


def _cells(sheet: Any) -> list[tuple]:
    sheet.reset_dimensions()  # some programs declare the wrong size
    return list(sheet.rows)


def _trimmed(row: list[Any]) -> list[Any]:
    """Return a row without the empty cells that formatting leaves at its end."""
    while row and row[-1] is None:
        row.pop()
    return row


def _formulas(sheet: Any) -> list[tuple[int, int, str]]:
    return [
        (i, j, cell.value if isinstance(cell.value, str) else "=…")
        for i, row in enumerate(_cells(sheet))
        for j, cell in enumerate(row)
        if cell.data_type == "f"
    ]


def _sheet_values(
    sheet: Any, formulas: list[tuple[int, int, str]], may_be_stale: bool
) -> list[list[Any]]:
    """Return a sheet's values, with its own text in place of each formula that has none."""
    cells = _cells(sheet)
    values = [[_plain(cell.value) for cell in row] for row in cells]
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

        def mentions(pattern: bytes, part: str) -> bool:
            names = (name for name in archive.namelist() if part in name)
            return any(re.search(pattern, archive.read(name)) for name in names)

        may_be_stale = mentions(rb'fullCalcOnLoad="(1|true)"', "workbook.xml")
        has_formulas = mentions(rb"<(\w+:)?f[ />]", ".xml")

    def sheets(values: bool) -> list[Any]:
        options = {"read_only": True, "data_only": values, "keep_links": False}
        return openpyxl.load_workbook(io.BytesIO(raw), **options).worksheets

    # openpyxl gives either the values or the formulas, so formulas need a second reading.
    formulas = {sheet.title: _formulas(sheet) for sheet in sheets(False)} if has_formulas else {}
    return {
        sheet.title: typed_grid(
            source, _sheet_values(sheet, formulas.get(sheet.title, []), may_be_stale), 1
        )
        for sheet in sheets(True)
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
