"""Times as people write them. Each expected value is worked out from the calendar."""

import datetime
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp


def times(*cells, name="t", **options):
    """The time that each cell was given, in the order of the cells."""
    data = jp.read_counts(pd.DataFrame({name: cells, "n": range(len(cells))}), name, "n", **options)
    return data.times[0, np.argsort(data.values["count"][0])].tolist()


def advised_format(message):
    return shlex.split(re.search(r"\((--time-format .*?)\)", str(message))[1])[1]


VISITS = [
    datetime.datetime(2021, 5, 28, 9, 30),
    datetime.datetime(2021, 6, 4, 14, 15),
    datetime.datetime(2021, 7, 13, 8, 0),
]
DAYS, HOURS, MINUTES = [0, 7, 46], [0, 173 / 24, 1103 / 24], [0, 172.75 / 24, 1102.5 / 24]


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ("%Y-%m-%dT%H", HOURS),
        ("%Y-%m-%d %H", HOURS),
        ("%d.%m.%Y %H.%M", MINUTES),
        ("%Y-%m-%d %H%M", MINUTES),
        ("%Y%m%dT%H%M", MINUTES),
        ("%d/%m/%Y %Hh%M", MINUTES),
        ("%d.%m.%Y, %H:%M Uhr", MINUTES),
        ("%m/%d/%y %I:%M:%S %p", MINUTES),
        ("%Y-%m-%dT%H:%M:%S.000Z", MINUTES),
        ("%a %b %d %H:%M:%S UTC %Y", MINUTES),
        ("%d%b%Y:%H:%M:%S", MINUTES),
        ("%A, %d %B %Y", DAYS),
        ("%b. %d, %Y", DAYS),
        ("%Y. %m. %d.", DAYS),
        ("%Y年%m月%d日", DAYS),
        ("%Y%m%d", DAYS),
    ],
)
def test_layouts_of_dates(layout, expected):
    assert times(*(visit.strftime(layout) for visit in VISITS)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["28 mai 2021", "4 juin 2021", "13 juil. 2021"], {}, DAYS),
        (["28-dic-20", "4-ene-21", "12 de febrero de 2021"], {}, DAYS),
        (["２０２１／５／２８", "２０２１／６／４", "２０２１／７／１３"], {}, DAYS),
        (["2021年5月28日(金)", "2021年6月4日（金）", "2021年7月13日(火)"], {}, DAYS),
        (["０", "７", "４６"], {}, DAYS),
        # Two-digit years
        (["03-Jun-74", "03-Jun-75", "03-Jun-76"], {}, [0, 365, 731]),
        (["03-Jun-01", "03-Jun-02", "03-Jun-03"], {}, [0, 365, 730]),
        (["13/06/68", "13/06/69", "13/06/70"], {}, [0, 365, 730]),
        (["13/06/55", "13/06/56"], {"origin": "1955-06-13"}, [0, 366]),
        (["13/06/50", "13/06/90", "13/06/20"], {"time_unit": "months"}, [0, 480, 840]),
        (["15/06/01", "14/06/02", "16/06/05"], {}, [0, 364, 1462]),
        (["21-06-03", "21-06-10"], {"date_order": "ymd"}, [0, 7]),
        # Months
        (["2020-11", "2020-12", "2021-02"], {"time_unit": "months"}, [0, 1, 3]),
        (["Nov-20", "Dec-20", "Jan-21"], {}, [0, 30, 61]),
        (["2021-01-31", "2021-02-28", "2021-03-31"], {"time_unit": "months"}, [0, 1, 2]),
        (pd.period_range("2020-11", periods=2, freq="Q"), {"time_unit": "years"}, [0, 0.25]),
        # Durations, origins and zones
        (pd.to_timedelta([0, 36], "h"), {}, [0, 1.5]),
        (pd.to_timedelta([36], "h"), {"time_unit": "hours", "origin": pd.Timedelta("2h")}, [34]),
        ([1960, 1962], {"origin": 1960}, [0, 2]),
        ([1960, 1962], {"origin": "1959.5"}, [0.5, 2.5]),
        (["1960-01-01", "1961-01-01"], {"origin": 1960}, [0, 366]),
        (["2021-06-03"], {"origin": datetime.date(2021, 6, 1)}, [2]),
        ([pd.Timestamp("2021-06-04 06:00", tz="Asia/Tokyo")], {"origin": "2021-06-03"}, [1.25]),
        (["2021-06-03T12:00+02:00", "2021-06-03T12:00-04:00"], {}, [0, 0.25]),
        # Units of plain numbers
        ([0, 14], {"name": "Days after sowing", "time_unit": "weeks"}, [0, 2]),
        ([0, 14], {"time_format": "days", "time_unit": "weeks"}, [0, 2]),
        ([0, 2], {"name": "Woche", "time_unit": "days"}, [0, 14]),
        ([0, 2], {"name": "week"}, [0, 2]),
        ([0, 2], {"name": "week of year", "time_unit": "weeks"}, [0, 2]),
        ([0, 2], {"time_unit": "days"}, [0, 2]),
        ([1960, 1961], {"time_unit": "years"}, [1960, 1961]),
        ([1990.25, 1990.5, 1990.75], {}, [1990.25, 1990.5, 1990.75]),
        ([44354, 44361], {"time_format": "days"}, [44354, 44361]),
        # Formats
        ([44354.5, "2021-06-14"], {"time_format": "excel", "origin": "2021-06-01"}, [6.5, 13]),
        (["2020-W53", "2021-W02"], {"time_format": "%G-W%V"}, [0, 14]),
    ],
)  # fmt: skip
def test_times(cells, options, expected):
    assert times(*cells, **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([44354, 44361, 44400], DAYS),
        ([1622678400, 1623283200, 1626652800], DAYS),
        ([25052021, 1062021, 10072021], DAYS),  # 01062021 has lost its zero
        (["030621", "100621", "190721"], DAYS),
        ([210603, 210610, 210719], DAYS),
        ([202011, 202012, 202101], [0, 30, 61]),
        ([2020.09, 2020.1, 2020.11], [0, 30, 61]),  # 2020.10 has lost its zero
    ],
)
def test_dates_that_pass_for_numbers_are_refused_with_the_format_that_reads_them(cells, expected):
    with pytest.raises(jp.JaxpopError, match="row 1, column 't'.*looks like") as caught:
        times(*cells)
    assert times(*cells, time_format=advised_format(caught.value)) == expected
    assert times(*cells, time_format="days") == list(map(float, cells))


HALF_CONVERTED = ["2021-03-06", "2021-10-06", "17/06/2021", "24/06/2021", "2021-01-07"]


@pytest.mark.parametrize(
    ("cells", "message", "options", "expected"),
    [
        (["21-06-03", "21-06-10", "21-06-17"], "year first.*--date-order", "ymd", [0, 7, 14]),
        (["21/06/03", "21/06/10", "21/06/17"], "year first.*--date-order", "dmy", [0, 2557, 5114]),
        (["21-Jun-03", "21-Jun-10", "21-Jun-17"], "year first.*--date-order", "ymd", [0, 7, 14]),
        (HALF_CONVERTED, "swapped.*03 June 2021.*to 'dmy'", "dmy", [0, 7, 14, 21, 28]),
        (HALF_CONVERTED, "If it is right, set it to 'ymd'", "ymd", [0, 58, 161, 168, 272]),
        (["2021-03-06", "2021-10-06", "06/17/2021"], "swapped.*to 'mdy'", "mdy", [0, 7, 14]),
    ],
)
def test_doubtful_dates_are_refused_with_the_order_that_settles_them(
    cells, message, options, expected
):
    with pytest.raises(jp.JaxpopError, match=message):
        times(*cells)
    assert sorted(times(*cells, date_order=options)) == expected


def test_dates_with_no_year_are_read_only_where_the_year_cannot_matter():
    with pytest.raises(jp.JaxpopError, match="a day and a month.*with their years"):
        times("28.05", "04.06", "13.07")
    with pytest.raises(jp.JaxpopError, match="has no year") as caught:
        times("28-Jun", "1-Jul", "9-Aug")
    assert times("28-Jun", "1-Jul", "9-Aug", time_format=advised_format(caught.value)) == [0, 3, 42]
    for cells in ("27-Feb", "2-Mar"), ("30-Dec", "2-Jan"):
        with pytest.raises(jp.JaxpopError, match="a new year or a leap day"):
            times(*cells, time_format="%d-%b")


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2021-06-03", "2021-06-04 25:00"], {}, "row 2.*not a date in a known format"),
        (["2021-06-03", "2021-06-31"], {}, "row 2.*not a date of the calendar"),
        (["2021-06-03", "2021-07"], {}, "row 2.*not a whole date"),
        (["2021-06-03", "44361"], {}, "row 2.*--time-format excel"),
        (["2021-06-23T09-10"], {}, "neither a number nor a date"),
        (["28-May", "04-Jun"], {}, "has no year"),
        (["2009/10", "2010/11"], {}, "season that spans two years"),
        ([0, 7], {"time_unit": "weeks"}, "cannot become weeks.*--time-format"),
        ([44354, 44361], {"origin": "2021-06-01"}, "--time-format excel"),
        (["2021-06-03"], {"origin": 5}, "Give origin as a date"),
    ],
)
def test_times_that_cannot_be_known_are_refused(cells, options, message):
    with pytest.raises(jp.JaxpopError, match=message):
        times(*cells, **options)


PARTS = pd.DataFrame(
    {
        "Year": [2020, 2020, 2021],
        "Month": [10, 11, 1],
        "mois": ["oct.", "nov.", "janv."],
        "Day": [3, 4, 5],
        "Week": [51, 53, 2],
        "census": [1, 2, 1],
        "date": ["13/06/2021"] * 3,
        "clock": ["6:00", "12:00", "18:00"],
        "n": [1, 2, 3],
    }
)


@pytest.mark.parametrize(
    ("columns", "options", "expected"),
    [
        (["Year", "Month"], {"time_unit": "months"}, [0, 1, 3]),
        (["mois", "Year"], {"time_unit": "years", "origin": 2020}, [9 / 12, 10 / 12, 1]),
        (["Year", "Day", "Month"], {}, [0, 32, 94]),
        (["Year", "Month", "Day"], {"origin": "01/10/2020", "date_order": "dmy"}, [2, 34, 96]),
        (["Year", "Week"], {"time_format": "%G %V", "time_unit": "weeks"}, [0, 2, 4]),
        (["date", "clock"], {"time_unit": "hours"}, [0, 6, 12]),
    ],
)
def test_dates_in_several_columns(columns, options, expected):
    assert jp.read_counts(PARTS, columns, "n", **options).times[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["Year", "Week"], "'%G %V'"),
        (["Year", "census"], "nothing shows that 'census' holds months"),
        (["Month", "Day"], "do not start with the year"),
    ],
)
def test_two_columns_are_not_taken_for_a_year_and_a_month_without_a_sign(columns, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.read_counts(PARTS, columns, "n")
