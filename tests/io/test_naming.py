"""Counts remember what their file called them, and its dates."""

import dataclasses
import datetime

import pytest
from cases import FORMAT_1

import jaxpop as jp


@pytest.mark.parametrize(
    ("content", "options", "title", "unit", "last"),
    [
        ("Week,n\n1,3\n4,5", {}, "Week", "weeks", "Week 4"),
        ("t,n\n1,3\n4,5", {}, "t", None, "t 4"),
        ("Year,n\n1960,3\n1964,5", {"origin": 1960}, "Year", "years", "Year 1964"),
        ("Week,n\n1,3\n4,5", {"time_unit": "days"}, "Days", "days", "28 days"),
        ("On,n\n3.6.2021,3\n24.6.2021,5", {"time_unit": "weeks"}, "On", "weeks", "24 June 2021"),
        ("D,n\n2021-01-31,3\n2021-05-31,5", {"time_unit": "months"}, "D", "months", "31 May 2021"),
        ("On,n\n2021-06-03,3\n2021-06-05,5", {"origin": "2021-01-01"}, "On", "days", "5 June 2021"),
        (
            "On,n,Sown\n2021-06-03,3,2021-06-01\n2021-06-09,5,2021-06-02",
            {"origin": "Sown"}, "Days since Sown", "days", "7 days since Sown",
        ),
    ],
)  # fmt: skip
def test_times_can_be_given_back_as_the_file_had_them(
    tmp_path, content, options, title, unit, last
):
    (tmp_path / "counts.csv").write_text(content)
    data = jp.read_counts(tmp_path / "counts.csv", content.split(",")[0].lower(), "N", **options)
    naming, end = data.select([0]).with_values(data.values).naming, data.times.max()
    assert (naming.time, naming.time_unit, naming.when(end)) == (title, unit, last)
    assert naming.column("count") == "n"
    assert naming.first_date is None or naming.time_of(naming.date(end)) == pytest.approx(end)


def test_a_saved_fit_keeps_the_names_and_an_earlier_one_has_plain_ones(tmp_path):
    fit = jp.load(FORMAT_1)
    assert (fit.data.naming.time, fit.data.naming.column("count")) == ("Time", "count")
    fit.data.naming = dataclasses.replace(
        fit.data.naming, zero="2004-06-28T00:00:00", columns={"count": "Läuse"}
    )
    fit.save(tmp_path / "fit.nc")
    naming = jp.load(tmp_path / "fit.nc").data.naming
    assert naming == fit.data.naming and naming.date(3) == datetime.datetime(2004, 7, 1)
