"""Which unit each count belongs to: labels, wide tables and repeated visits."""

import pandas as pd
import pytest
from oracles import rows

import jaxpop as jp

PLOTS = {"A1": "Control", "A2": "Control", "B1": "Spray", "B2": "Spray"}


def trial(column=None, at=(), label=None):
    visits = [(plot, spray, t, 1) for plot, spray in PLOTS.items() for t in range(4)]
    frame = pd.DataFrame(visits, columns=["plot", "spray", "t", "n"])
    if column:
        frame.loc[list(at), column] = label
    return frame


@pytest.mark.parametrize(
    ("column", "at", "label"),
    [("spray", [2], "Control."), ("spray", [4, 5, 6, 7], "Control."), ("plot", [2], "A01")],
)
def test_a_label_like_another_is_refused_with_its_row_unless_it_is_meant(column, at, label):
    frame = trial(column, at, label)
    with pytest.raises(jp.JaxpopError, match=f"row {at[0] + 1}, column '{column}': '{label}'"):
        jp.read_counts(frame, "t", "n", ["plot", "spray"])
    data = jp.read_counts(frame, "t", "n", ["plot", "spray"], allow_similar=True)
    assert label in data.units[column]


@pytest.mark.parametrize(
    ("column", "at", "label"),
    [
        ("spray", [2], "Ctrl"),
        ("spray", [2], "Spray"),
        ("spray", [2, 3], "Ctrl"),
        ("plot", [2], "Al"),
    ],
)
def test_units_whose_visits_fit_together_are_reported_with_the_row(column, at, label):
    with pytest.warns(jp.JaxpopWarning, match=f"row {at[0] + 1}, column '{column}': '{label}'"):
        jp.read_counts(trial(column, at, label), "t", "n", ["plot", "spray"])


def test_a_row_that_where_would_leave_out_for_a_slip_is_refused():
    frame, where = trial("spray", [2], "Control."), {"spray": "Control"}
    with pytest.raises(jp.JaxpopError, match="row 3.*'Control.' would be left out"):
        jp.read_counts(frame, "t", "n", "plot", where=where)
    assert jp.read_counts(frame, "t", "n", "plot", where=where, allow_similar=True).n_counts == 7


def test_a_describing_column_never_splits_a_unit():
    frame = trial().assign(scout=["Ann", "Ann", "Bo", "Bo"] * 4, warmth=range(16), pen=[1, 2] * 8)
    assert jp.read_counts(frame, "t", "n", "plot", describing="spray").n_units == 4
    for name, remedy in ("scout", "1 where scout is 'Bo'"), ("warmth", r"Column\(warmth\)"):
        with pytest.raises(jp.JaxpopError, match=f"'{name}'.*changes between visits.*{remedy}"):
            jp.read_counts(frame, "t", "n", "plot", describing=["spray", name])
        with pytest.raises(jp.JaxpopError, match="changes between visits"):  # in a lone series
            jp.read_counts(frame[:4], "t", "n", describing=name)
    # With no unit columns, those that tell apart series side by side still do.
    assert jp.read_counts(frame, "t", "n", describing=["spray", "plot"]).n_units == 4
    with pytest.raises(jp.JaxpopError, match="changes between visits"):
        jp.read_counts(frame, "t", "n", describing=["warmth"])
    renumbered = frame.assign(plot=frame["plot"].str[1])
    with pytest.raises(jp.JaxpopError, match="at one time.*add spray to unit"):
        jp.read_counts(renumbered, "t", "n", "plot", describing="spray")
    assert jp.read_counts(renumbered, "t", "n", ["plot", "spray"], describing="spray").n_units == 4


@pytest.mark.parametrize("cell", ["NA", "n/a", "NaN", ".", "?", "", "-999"])
@pytest.mark.parametrize("values", [[0.5, 1.25, 2, 3], ["wet", "dry", "wet", "dry"]])
@pytest.mark.parametrize("role", ["unit", "describing"])
def test_a_missing_value_is_never_a_level(cell, values, role):
    frame = trial().assign(cover=[str(value) for value in values for _ in range(4)])
    frame.loc[4:7, "cover"] = cell
    columns = {"unit": ["plot", "cover"]} if role == "unit" else {"unit": "plot", role: "cover"}
    with pytest.raises(jp.JaxpopError, match="row 5, column 'cover' is.*all the rows of its unit"):
        jp.read_counts(frame, "t", "n", **columns, missing=-999)
    data = jp.read_counts(frame.drop(range(4, 8)), "t", "n", **columns, missing=-999)
    assert data.units["cover"].tolist() == [values[0], *values[2:]]


@pytest.mark.parametrize("levels", [["None", "Soap"], ["+", "-"], ["Na", "K"], ["ND", "SD"]])
def test_words_that_are_also_treatments_stay_levels(levels):
    frame = trial().assign(spray=[level for level in levels for _ in range(8)])
    assert set(jp.read_counts(frame, "t", "n", "plot", describing="spray").units["spray"]) == {
        *levels
    }


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        (" 1 1 27\n 1 2 30\n 2 1 5\n", ("V2", "V3", "V1"), [[1, 1, 27], [1, 2, 30], [2, 1, 5]]),
        ("# gulls, from the hide\n1990;3\n1991;4\n", ("V1", "V2"), [[1990, 3], [1991, 4]]),
        ("a,2021-06-03,5\na,2021-06-05,NA\n", ("V2", "V3", "V1"), [["a", 0, 5], ["a", 2, -1]]),
    ],
)  # fmt: skip
def test_a_file_with_no_header_loses_no_row(tmp_path, text, columns, expected):
    (tmp_path / "bare.txt").write_text(text)
    assert rows(jp.read_counts(tmp_path / "bare.txt", *columns)) == expected
    with pytest.raises(jp.JaxpopError, match="no column '1'.*first row holds data.*V1, V2"):
        jp.read_counts(tmp_path / "bare.txt", "1", "3")


def test_labels_that_are_meant_to_differ_raise_no_doubt():
    labels = ["N+", "N-", "N+P", "1.5", "15", "1-11", "11-1", "Treated", "Untreated"]
    frame = pd.DataFrame({"plot": labels, "t": range(9), "n": 1})
    assert jp.read_counts(frame, "t", "n", "plot").n_units == 9
    assert jp.read_counts(trial().drop([1, 6, 7]), "t", "n", ["plot", "spray"]).n_units == 4


def test_a_plot_with_a_number_sign_is_no_comment(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("plot,t,n,note\n# 1,0,5,\n#2,0,6\n# counted late, in rain\n")
    assert rows(jp.read_counts(path, "t", "n", "plot")) == [["# 1", 0, 5], ["#2", 0, 6]]
    path.write_text("t,n\n0,5\n# 1,6\n")
    assert rows(jp.read_counts(path, "t", "n")) == [[0, 5]]


COLOURS = {"red": "p*_red", "green": "p*_green"}


def test_wide_tables_of_several_variables_are_paired_by_their_stars():
    frame = pd.DataFrame({"t": [0], "p1_red": 1, "p2_red": 2, "p2_green": 3, "p1_green": 4})
    data = jp.read_counts(frame, "t", COLOURS, wide="units")
    assert list(data.values) == ["red", "green"]
    assert rows(data) == [["1", 0, 1, 4], ["2", 0, 2, 3]]
    by_time = jp.read_counts(frame.drop(columns="t"), count=COLOURS, wide="times")
    assert rows(by_time) == [[1, 1, 4], [2, 2, 3]]
    with pytest.raises(jp.JaxpopError, match="no column of 'green' to go with 'p1_red'"):
        jp.read_counts(frame.drop(columns="p1_green"), "t", COLOURS, wide="units")
    data = jp.read_counts(frame.assign(p1_green=None), "t", COLOURS, wide="units")
    assert rows(data) == [["1", 0, 1, -1], ["2", 0, 2, 3]]


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        (["day -7", "day 0"], {}, [-7, 0]),
        (["day-7", "day-14"], {"time_unit": "weeks"}, [1, 2]),
        (["June 3", "June 10"], {}, [3, 10]),
        (["X2021.06.03", "X2021.06.10"], {}, [0, 7]),
    ],
)
def test_times_in_a_header(names, options, expected):
    data = jp.read_counts(pd.DataFrame([[1, 2]], columns=names), wide="times", **options)
    assert rows(data) == [[expected[0], 1], [expected[1], 2]]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["May 28", "Jun 4"], "has no year"),
        (["day 3", "week 1"], "mix 'days', 'weeks'"),
        (["week 1", "Total"], "'Total' holds no number or date.*--count"),
    ],
)
def test_a_header_that_gives_no_sure_times_is_refused(names, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.read_counts(pd.DataFrame([[1, 2]], columns=names), wide="times")


def test_repeat_counts_are_not_advised_to_be_merged():
    long = pd.DataFrame({"t": [1, 1, 2, 2], "rep": ["count1", "count2"] * 2, "n": [3, 4, 5, 6]})
    with pytest.raises(jp.JaxpopError, match="--duplicates replicates") as caught:
        jp.read_counts(long, "t", "n")
    assert "sum" not in str(caught.value) and "mean" not in str(caught.value)
    assert rows(jp.read_counts(long, "t", "n", duplicates="replicates")) == [[1, 3, 4], [2, 5, 6]]


@pytest.mark.parametrize("cell", ["10-20", "TNTC", "<LOD"])
def test_a_cell_with_no_one_bound_is_refused_without_the_advice_to_drop_it(cell):
    with pytest.raises(jp.JaxpopError, match="row 2.*as one bound") as caught:
        jp.read_counts(pd.DataFrame({"t": [1, 2], "n": ["3", cell]}), "t", "n")
    assert "--missing" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("plot,t,n\nA,0,3\nA,2,12\nB,0,5\nB,2,7\nTotal,4,27", {"unit": "plot"}, "row 6.*total"),
        ("plot,1,2\nA,3,12\nB,5,7\nGrand Total,8,19", {"wide": "times"}, "row 4.*total"),
        ("plot,1,2\nA,3,12\nB,5,7\nMoyenne,4,10", {"wide": "times"}, "row 4.*mean"),
        ("plot,1,2\nA,3,12\nB,5,8\nTotal,8,20\nMean,4,10", {"wide": "times"}, "row 5.*mean"),
        ("plot,1,2\nA,3,9\nMedia,5,1\nTotal,8,10", {"wide": "times"}, "row 4.*total"),
        ("t,A,B,Sum\n0,3,5,8\n2,12,7,19", {"wide": "units", "count": "*"}, "'Sum'.*total"),
        (
            "plot,1,2\nA,3,9\nB,5,1\nEast Total,8,10\nC,1,1\nD,2,4\nWest Total,3,5",
            {"wide": "times"},
            "row 4: 'East Total'.*total",
        ),
        (
            "farm,plot,t,n\nE,A,0,3\nE,B,0,9\nW,A,0,20\nW,B,0,30\nE,Mean,0,6\nW,Mean,0,25",
            {"unit": ["farm", "plot"]},
            "row 6: 'Mean'.*mean",
        ),
        (
            "t,A,B,Sum 1,C,D,Sum 2\n0,3,5,8,1,1,2\n2,12,7,19,4,0,4",
            {"wide": "units", "count": "*"},
            "'Sum 1'.*total",
        ),
    ],
)
def test_a_total_or_a_mean_is_not_taken_for_a_unit(tmp_path, text, options, cause):
    (tmp_path / "counts.csv").write_text(text)
    columns = {"unit": "plot"} if options.get("wide") == "times" else {"time": "t", "count": "n"}
    with pytest.raises(jp.JaxpopError, match=cause):
        jp.read_counts(tmp_path / "counts.csv", **columns | options)


def test_a_unit_that_is_only_named_like_a_total_is_read():
    frame = pd.DataFrame({"plot": ["Alta", "Baja", "Media"], "1": [3, 5, 4], "2": [12, 7, 2]})
    data = jp.read_counts(frame, unit="plot", wide="times")
    assert list(data.units["plot"]) == ["Alta", "Baja", "Media"]


def test_a_treatment_named_like_a_mean_is_read_though_one_block_adds_up_by_chance():
    doses = {"block": [1, 1, 1, 2, 2, 2], "dose": ["Alta", "Baja", "Media"] * 2}
    frame = pd.DataFrame(doses | {"1": [3, 5, 4, 2, 9, 3], "2": [12, 6, 9, 4, 4, 8]})
    assert jp.read_counts(frame, unit=["block", "dose"], wide="times").n_units == 6
