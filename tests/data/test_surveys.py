"""Covariates, repeat counts, bounds, sums, and variables with times of their own."""

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp

TRAPS = """Site,Week,Moths,Nights,Area
B,2,7,5,0.5
A,1,14,3,2
A,1,12,3,2
A,1,>=20,3,2
A,2,<5,4,2
B,1,,,0.5
B,2,9,5,0.5
"""
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def from_text(text, *arguments, **options):
        (tmp_path / "traps.csv").write_text(text)
        return jp.read_counts(tmp_path / "traps.csv", *arguments, **options)

    return from_text


def assert_tables(tables, expected):
    assert list(tables) == list(expected)
    for name, table in expected.items():
        np.testing.assert_array_equal(tables[name], table, name)


def test_repeats_bounds_and_covariates_are_kept_apart(read):
    options = {"covariates": ["Nights", "Area"], "duplicates": "replicates"}
    data = read(TRAPS, "Week", "Moths", "Site", **options)
    assert_tables(
        data.values,
        {
            "count[0]": [[14, NAN], [NAN, 7]],
            "count[0]<": [[NAN, 5], [NAN, NAN]],
            "count[1]": [[12, NAN], [NAN, 9]],
            "count[2]": [[NAN, NAN], [NAN, NAN]],
            "count[2]>=": [[20, NAN], [NAN, NAN]],
        },
    )
    assert_tables(data.covariates, {"Nights": [[3, 4], [NAN, 5]], "Area": [[2, 2], [0.5, 0.5]]})
    assert data.n_counts == 6 and "row 8, column 'Moths'" in data.place("count[1]", 1, 1)
    assert_tables(data.select([1], until=2).covariates, {"Nights": [[NAN, 5]], "Area": [[0.5] * 2]})
    table = data.to_frame()
    again = jp.read_counts(table, "time", list(data.values), "Site", covariates=["Nights", "Area"])
    assert_tables(again.values, data.values)


def test_a_covariate_may_differ_among_repeats_but_not_among_the_parts_of_a_sum(read):
    text = "t,n,hours\n1,3,2\n1,4,1.5\n2,5,1\n"
    data = read(text, "t", "n", covariates="hours", duplicates="replicates")
    assert_tables(data.covariates, {"hours[0]": [[2, 1]], "hours[1]": [[1.5, NAN]]})
    with pytest.raises(jp.JaxpopError, match="rows 2 and 3, column 'hours'.*1.5 and 2"):
        read(text, "t", "n", covariates="hours", duplicates="sum")


@pytest.mark.parametrize(
    ("cell", "series", "value"),
    [
        (">=20", "count>=", 20), ("≥ 20", "count>=", 20), ("20+", "count>=", 20),
        ("20 or more", "count>=", 20), ("Over 1 000", "count>", 1000), ("<0,5", "count<", 0.5),
        ("at most 3", "count<=", 3), ("＜５", "count<", 5),
    ],
)  # fmt: skip
def test_each_spelling_of_a_bound(read, cell, series, value):
    data = read(f"t;n\n1;2\n2;{cell}\n", "t", "n")
    assert_tables(data.values, {"count": [[2, NAN]], series: [[NAN, value]]})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,n\n1,3\n1,4\n", {}, "rows 2 and 3.*duplicates='replicates'"),
        ("t,n\n1,3\n2,TNTC\n", {}, "row 3.*one bound with a number"),
        ("t,n\n1,3\n1,>4\n", {"duplicates": "sum"}, "rows 2 and 3.*bound cannot be part of a sum"),
        ("t,n,m\n1,3,>4\n", {"count": ["n", "m"], "wide": "sum"}, "row 2, column 'm' is a bound"),
        ("t,n,w\n1,3,wet\n", {"covariates": "w"}, "row 2, column 'w'.*no number"),
        ("t,n1,n2\n1,3,4\n", {"count": {"n": "n*"}}, "'replicates' or the parts of a 'sum'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_row(read, text, options, message):
    with pytest.raises(jp.JaxpopError, match=message):
        read(text, **{"time": "t", "count": "n"} | options)


def test_columns_as_a_sum_as_repeats_and_as_an_array(read):
    text = "t,a1,a2,b1,b2\n1,1,2,3,4\n2,5,,7,8\n"
    with pytest.warns(jp.JaxpopWarning, match="1 row.*row 3.*sum is missing"):
        data = read(text, "t", {"a": "a*", "b": "b*"}, wide="sum")
    assert_tables(data.values, {"a": [[3, NAN]], "b": [[7, 15]]})
    data = read(text, "t", "b*", wide="replicates")
    assert_tables(data.values, {"count[0]": [[3, 7]], "count[1]": [[4, 8]]})
    data = read(text, "t", {"stages": ["b2", "a1"]})
    assert_tables(data.values, {"stages[0]": [[4, 8]], "stages[1]": [[1, 5]]})


def test_dates_in_two_time_columns_share_one_origin(read):
    text = (
        "day,hare,day,lynx\n2021-06-03,5,2021-06-01,1\n2021-06-05,6,2021-06-05,2\n,,2021-06-09,3\n"
    )
    data = read(text, {"hare": "day#1", "lynx": "day#2"}, ["hare", "lynx"])
    assert data.times.tolist() == [[0, 2, 4, 8]]
    assert_tables(data.values, {"hare": [[NAN, 5, 6, NAN]], "lynx": [[1, NAN, 2, 3]]})


def test_the_sixteen_plants_of_a_cage(shared):
    path, units = shared("as_saved/experiments-main.csv"), ["rep", "cage"]
    counts = {"red": "plant*_red", "green": "plant*_green"}
    data = jp.read_counts(
        path, "date", counts, units, wide="sum", missing=-999, origin="start_date"
    )
    table = pd.read_csv(path).replace(-999, np.nan)
    for colour in counts:
        totals = table.filter(regex=rf"plant\d+_{colour}").sum(axis=1, skipna=False)
        assert np.nansum(data.values[colour]) == totals.sum()
        assert data.values[colour][0, 0] == 32


def test_veilleux_counted_each_species_at_its_own_times(shared):
    path, clocks = (
        shared("as_saved/VeilleuxMS_fig11a.csv"),
        {"paramecium": "time#1", "didinium": "time#2"},
    )
    data = jp.read_counts(path, clocks, list(clocks))
    table = pd.read_csv(path, skiprows=4).dropna(how="all")
    for name, clock in ("paramecium", "time"), ("didinium", "time.1"):
        seen, own = (
            ~np.isnan(data.values[name][0]),
            table[[clock, name]].dropna().sort_values(clock),
        )
        np.testing.assert_array_equal(np.c_[data.times[0], data.values[name][0]][seen], own)


def test_counts_take_the_same_from_arrays():
    data = jp.Counts(
        {"n": [[[1, ">=9"], [3, NAN], [5, 6]]] * 2},
        [1, 2, 3],
        covariates={"area": [2, 4], "rain": [0, 1, 0]},
    )
    assert list(data.values) == ["n[0]", "n[1]", "n[1]>="] and data.values["n[1]>="][1, 0] == 9
    assert_tables(data.covariates, {"area": [[2] * 3, [4] * 3], "rain": [[0, 1, 0]] * 2})
    with pytest.raises(jp.JaxpopError, match="for the units or for the times"):
        jp.Counts({"n": np.ones((2, 2))}, [1, 2], covariates={"area": [2, 4]})
    with pytest.raises(jp.JaxpopError, match="more than one of a count and its bounds at time 2"):
        jp.Counts({"n": [1, 2], "n>": [NAN, 1]}, [1, 2])
