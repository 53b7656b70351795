"""Workbooks and R data, whose cells have types that a text table lacks."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from oracles import rows
from rdata.conversion import convert_python_to_r_data
from rdata.conversion.to_r import ConverterFromPythonToR

import jaxpop as jp


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, table in sheets.items():
            sheet = book.create_sheet(name)
            for row in table:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def series(counts):
    return [["t", "n"], *enumerate(counts)]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["12,5", 3.125, 7], {}, [12.5, 3.125, 7]),
        (["1.250", 1.125, "1.125"], {"decimal": ","}, [1250, 1.125, 1125]),
        ([5, "#N/A", 0], {}, [5, -1, 0]),
        ([5, "#DIV/0!", 0], {"missing": "#DIV/0!"}, [5, -1, 0]),
    ],
)
def test_a_stored_number_keeps_its_value_beside_text(workbook, cells, options, expected):
    data = jp.read_counts(workbook(counts=series(cells)), "t", "n", **options)
    assert [count for _, count in rows(data)] == expected


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (series([5, "#REF!"]), "row 3, column 'n': '#REF!' is a spreadsheet's error"),
        (series([5, "#DIV/0!"]), "row 3, column 'n'.*spreadsheet's error"),
        (series([5, "=2+4"]), "row 3, column 'n'.*formula with no saved value"),
        (series([5, "1.250"]), "row 3, column 'n'.*1.25 or 1250.*--decimal"),
        ([["t", "n"], [1, 5], ["#REF!", 6]], "row 3, column 't'.*spreadsheet's error"),
    ],
)
def test_a_cell_without_a_sure_value_is_refused(workbook, table, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.read_counts(workbook(counts=table), "t", "n")


def test_the_one_sheet_with_the_named_columns_is_read(workbook):
    path = workbook(
        readme=[["Counts by J. Smith"], ["t", "days"], ["n", "mites"]], data=series([4])
    )
    assert rows(jp.read_counts(path, "t", "n")) == [[0, 4]]
    with pytest.raises(jp.JaxpopError, match="'spring', 'autumn'.*--sheet"):
        jp.read_counts(workbook(spring=series([4]), autumn=series([5])), "t", "n")


def test_a_workbooks_durations_are_times(workbook):
    table = [["t", "n"], [datetime.timedelta(hours=6), 1], [datetime.timedelta(hours=60), 2]]
    assert rows(jp.read_counts(workbook(counts=table), "t", "n")) == [[0.25, 1], [2.5, 2]]


@pytest.fixture
def rds(tmp_path):
    def save(times, **attributes):
        """A data frame whose column of times has these R attributes, and a gap in its middle."""
        saved = convert_python_to_r_data(pd.DataFrame({"t": times, "n": [1.0, np.nan, 3.0]}))
        column = saved.object.value[0]
        column.attributes = ConverterFromPythonToR().convert_to_r_attributes(attributes)
        column.info.attributes = column.info.object = True
        rdata.unparser.unparse_file(tmp_path / "counts.rds", saved)
        return tmp_path / "counts.rds"

    return save


POSIXCT = {"class": np.array(["POSIXct", "POSIXt"])}
MIDNIGHTS = [pd.Timestamp(f"2021-06-{d}", tz="Pacific/Auckland").timestamp() for d in (3, 10, 17)]


@pytest.mark.parametrize(
    ("times", "attributes", "options", "expected"),
    [
        (pd.array([18781, None, 18795], "Int32"), {"class": "Date"}, {}, [0, 14]),
        ([18781.0, np.nan, 18795.0], {"class": "Date"}, {"origin": "2021-06-01"}, [2, 16]),
        (MIDNIGHTS, POSIXCT | {"tzone": "Pacific/Auckland"}, {"origin": "2021-06-03"}, [0, 7, 14]),
        (MIDNIGHTS, POSIXCT, {"origin": "2021-06-03T00:00+12:00"}, [0, 7, 14]),
        ([0.0, 1, 2], {"class": "difftime", "units": "weeks"}, {"time_unit": "days"}, [0, 7, 14]),
    ],
)
def test_r_classes_of_time(rds, times, attributes, options, expected):
    data = jp.read_counts(rds(times, **attributes), "t", "n", **options)
    assert data.times.tolist() == [expected]


def test_an_origin_needs_a_zone_if_r_recorded_none(rds):
    with pytest.raises(jp.JaxpopError, match="does not record the time zone.*--origin"):
        jp.read_counts(rds(MIDNIGHTS, **POSIXCT), "t", "n", origin="2021-06-03")
