import codecs
import dataclasses
import datetime
import inspect

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import rows

import jaxpop as jp
from jaxpop.io.interpret import ReadOptions


@pytest.fixture
def read(tmp_path):
    def run(content, time="t", count="n", *arguments, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jp.read_counts(path, time, count, *arguments, **options)

    return run


CLEAN = [["Low", 0, 3], ["Low", 1.5, 1234], ["Médium", 0, -1], ["Médium", 1.5, 7]]
TEXT = "plot,t,n\nLow,0,3\nLow,1.5,1234\nMédium,0,\nMédium,1.5,7\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r"),
        "sep=;\r\nplot;t;n\r\nLow;0;3\r\nLow;1,5;1.234\r\nMédium;0;NA\r\nMédium;1,5;7\r\n",
        '# said "so, 1\nTrial 4,,,\n\n,PLOT , T,n \n'
        ',médium,1.5,7\n,,,\n, Low ,1.5,"1,234"\n# late\n,Médium,0,#N/A\n,LOW,0,3\n',
        'plot t n\n"1" Low 0 3\n"2"  Low 1.5 1234\n"3" Médium 0 NA\n"4" Médium 1.5 7\n',
        "plot\tt\tn\nLow\t0\t3\nLow\t1.5\t1\u00a0234\nMédium\t0\t-\nplot\tt\tn\nMédium\t1.5\t7e0\n",
    ],
)
def test_files_as_people_save_them(read, content):
    assert rows(read(content, unit="plot")) == CLEAN


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("Médium", "cp1252"),
        ("20 °C", "cp1252"),
        ("per m²", "cp1252"),
        ("año", "cp1252"),
        ("Århus", "cp1252"),
        ("prairie humide à joncs", "cp1252"),
        ("Средний полив участка", "koi8-r"),
        ("Μάρτυρας", "cp1253"),
        ("ביקורת", "cp1255"),
        ("Средний полив участка", "cp1251"),
        ("処理区の区画", "cp932"),
    ],
)
def test_a_legacy_code_page_is_read_and_reported(read, label, encoding):
    with pytest.warns(jp.JaxpopWarning, match=f"read as {encoding}"):
        data = read(TEXT.replace("Médium", label).encode(encoding), unit="plot")
    assert set(data.units["plot"]) == {"Low", label}


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["대조구", "처리구"], "cp949"),
        (["제주"], "cp949"),
        (["北海道"], "cp932"),
        (["ため池"], "euc_jp"),
        (["台北", "高雄"], "big5"),
        (["对照", "处理"], "gb18030"),
        (["20 °C", "25 °C"], "cp1252"),
    ],
)
def test_short_labels_on_many_rows_keep_their_script(read, labels, encoding):
    lines = [f"{label},{t},{3 * t}" for label in labels for t in range(30)]
    with pytest.warns(jp.JaxpopWarning, match="read as"):
        data = read("\n".join(["plot,t,n", *lines]).encode(encoding), unit="plot")
    assert set(data.units["plot"]) == set(labels)


def test_excel_r_and_dataframes(tmp_path):
    frame = pd.DataFrame(
        {
            "plot": ["Low", "Low", "Médium", "Médium"],
            "t": [0, 1.5, 0, 1.5],
            "n": [3, 1234, np.nan, 7],
        }
    )
    dated = frame.assign(t=pd.Timestamp("2021-03-04") + pd.to_timedelta(frame["t"], "D"))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        dated.to_excel(book, sheet_name="counts", startrow=2, startcol=1, index=False)
        frame.head(1).to_excel(book, sheet_name="notes")
    rdata.write_rda(tmp_path / "r.RData", {"trial": frame.astype({"plot": "category"})})
    rdata.write_rds(tmp_path / "r.rds", frame.astype({"plot": "category"}))
    for source in frame, dated.set_index("t"), tmp_path / "r.RData", tmp_path / "r.rds":
        assert rows(jp.read_counts(source, "t", "n", "plot")) == CLEAN
    assert rows(jp.read_counts(tmp_path / "book.xlsx", "t", "n", "plot", sheet="Counts")) == CLEAN
    with pytest.raises(jp.JaxpopError, match="'counts', 'notes'.*--sheet"):
        jp.read_counts(tmp_path / "book.xlsx", "t", "n", "plot")


def test_wide_tables(read):
    assert rows(read("t,Low,Médium\n0,3,\n1.5,1234,7\n", count="*", wide="units")) == CLEAN
    assert (
        rows(
            read("plot,week 0,week 1.5\nLow,3,1234\nMédium,,7\n", None, None, "plot", wide="times")
        )
        == CLEAN
    )
    assert read(
        "plot,2021-06-01,2021-06-15\na,1,2\n", None, None, "plot", wide="times", time_unit="weeks"
    ).times.tolist() == [[0, 2]]


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2021-03-04", "2021-03-18"], {}),
        (["04.03.2021", "18.03.2021"], {}),
        (["3/4/21", "3/18/21"], {}),
        (["4 Mar 2021", "18-Mar-21"], {}),
        (["2021-03-04T06:00:00", "2021-03-18 06:00"], {}),
        (["01/02/2021", "15/02/2021"], {"date_order": "dmy"}),
    ],
)
def test_dates(read, dates, options):
    assert read(
        f"t,n\n{dates[1]},5\n{dates[0]},4\n", time_unit="weeks", **options
    ).times.tolist() == [[0, 2]]


def test_dates_in_parts_origins_filters_and_merging(read):
    assert read(
        "y,m,d,n\n2020,2,28,1\n2020,3,1,2\n", ["y", "m", "d"], origin="2020-02-27"
    ).times.tolist() == [[1, 3]]
    assert rows(
        read(
            "t,n,set\n1,2,a\n1,4,a\n1,9,b\n2,-999,a\n",
            where={"set": "A"},
            duplicates="mean",
            missing=-999,
        )
    ) == [[1, 3], [2, -1]]
    assert read('t,n\n1,"1,234"\n', decimal=",").values["count"][0, 0] == 1.234
    assert read("t,n,plot\n1,2,1.1\n1,3,1.10\n", unit="plot").n_units == 2
    assert read("plot,t,n\n#1,1,2\n#2,1,3\n", unit="plot").n_units == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,n\n03/04/2021,1\n05/04/2021,2\n", "row 2, column 't'.*--date-order"),
        ("t,n\n13/04/2021,1\n04/14/2021,2\n", "row 3, column 't'"),
        ('t,n\n1,5\n2,"1,234"\n', "row 3, column 'n'.*1234 or 1.234.*--decimal"),
        ("t;n\n1;1.234\n", "--decimal"),
        ("t,n\n1,5\n\n1,6\n", "rows 2 and 4.*--duplicates.*--unit"),
        ("# title\nt,n\n1,-999\n", "row 3, column 'n'.*--missing=-999"),
        ("t,n\n1,5\n2,many\n", "row 3, column 'n': 'many'.*--missing"),
        ("t,n\n1,5\n,6\n", "row 3, column 't' is empty"),
        ("t,n\n1,1,234\n2,5\n", "row 2 has 3 cells"),
        ('t,n\n1,"5\n2,6\n', "row 2.*quotation"),
        ("t,nn\n1,5\n", "no column 'n'. Did you mean 'nn'"),
        ("t,n,n\n1,5,6\n", "'n#1' or 'n#2'"),
        (b"t,n\n1,5\n2,6\x00\n3,7\n", "row 3 holds a zero byte"),
        ("t,n\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text table|encoding"),
    ],
)
def test_ambiguous_and_wrong_files_name_the_place_and_the_option(read, content, message):
    with pytest.raises(jp.JaxpopError, match=message) as caught:
        read(content)
    assert "counts.csv" in str(caught.value)


def test_a_fraction_under_a_count_model_is_traced_to_its_row(read, key):
    with pytest.raises(
        jp.JaxpopError, match=r"2.5 at time 2.*counts.csv, row 2, column 'n'.*--error"
    ):
        jp.gaussian_filter(jp.catalog.aphid(), {"lam": 1, "mu": 1}, read("t,n\n2,2.5\n1,4\n"))


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(jp.JaxpopError, match="over 1 GB"):
        jp.read_counts(tmp_path / "huge.csv", "t", "n")


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    table=st.dictionaries(
        st.tuples(st.sampled_from(["a", "b c", "é;,"]), st.integers(0, 400)),
        st.integers(0, 10**7) | st.none(),
        min_size=1,
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    preamble=st.sampled_from(["", "# a, b; c\n", "My trial\n\n"]),
    missing=st.sampled_from(["", "NA", "n/a", "."]),
    dated=st.booleans(),
)
@pytest.mark.slow
def test_any_saved_form_reads_back_the_same(
    tmp_path_factory, table, separator, encoding, preamble, missing, dated
):
    table[("z", 0)], path = 1, tmp_path_factory.getbasetemp() / "any.csv"
    lines = [separator.join([" Plot", "T ", "n"])]
    for (plot, day), count in table.items():
        time = datetime.date(2020, 1, 1) + datetime.timedelta(day) if dated else day
        lines.append(
            separator.join(
                [
                    f'"{plot}"',
                    str(time),
                    missing if count is None else f"{count:_}".replace("_", " "),
                ]
            )
        )
    path.write_bytes(codecs.encode(preamble + "\r\n".join(lines), encoding))
    assert rows(jp.read_counts(path, "t", "n", "plot")) == sorted(
        [*place, -1 if n is None else n] for place, n in table.items()
    )


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(
    st.sampled_from([b"", b"t,n\n", b"t;n\n1;"]),
    st.binary(max_size=30) | st.text('0123456789,.;-/e"\n #', max_size=30).map(str.encode),
)
def test_any_bytes_are_counts_or_a_clear_refusal(tmp_path_factory, opening, content):
    path = tmp_path_factory.getbasetemp() / "junk.csv"
    path.write_bytes(opening + content)
    try:
        assert not (jp.read_counts(path, "t", "n").values["count"] < 0).any()
    except jp.JaxpopError as error:
        assert "junk.csv" in str(error) or "--count" in str(error)


@pytest.mark.parametrize(
    ("name", "options", "n_units", "first", "theirs"),
    [
        (
            "hudson-bay-lynx-hare.csv",
            {"time": "Year", "count": ["Lynx", "Hare"]},
            1,
            1900,
            ({"comment": "#"}, [1, 2]),
        ),
        (
            "VeilleuxMS_fig11a.csv",
            {"time": "time#2", "count": "didinium"},
            1,
            0,
            ({"skiprows": 4}, [3]),
        ),
        (
            "assays-population_growth.csv",
            {"time": ["year", "month", "day"], "count": "num", "unit": ["rep", "line"]},
            8,
            0,
            ({}, [6]),
        ),
        (
            "experiments-main.csv",
            {
                "time": "date",
                "origin": "start_date",
                "count": "plant*_red",
                "unit": ["treatment", "rep", "cage"],
                "missing": -999,
            },
            16,
            0,
            ({"na_values": [-999]}, range(8, 24)),
        ),
        (
            "disturbance.csv",
            {"time": "date", "count": "aphids_1sweep", "unit": ["field_tr", "trt"]},
            9,
            0,
            ({}, [3]),
        ),
        (
            "parus.csv",
            {"time": "year", "count": "pop"},
            1,
            1960,
            ({"sep": ";", "comment": "#"}, [1]),
        ),
        (
            "blowflies.csv",
            {"time": "day", "count": "count", "unit": "set"},
            4,
            0,
            ({"sep": ";"}, [1]),
        ),
        (
            "bsflu_data.txt",
            {"time": "day", "count": ["B", "C"]},
            1,
            1,
            ({"sep": " ", "comment": "#"}, [0, 1]),
        ),
    ],
)
def test_real_files(shared, name, options, n_units, first, theirs):
    path = shared(f"as_saved/{name}")
    data = jp.read_counts(path, **options)
    expected = pd.read_csv(path, **theirs[0]).iloc[:, list(theirs[1])]
    assert (data.n_units, data.times.min(), data.n_counts) == (
        n_units,
        first,
        expected.count().sum(),
    )
    assert np.nansum(list(data.values.values())) == pytest.approx(expected.sum().sum())


def test_a_frame_is_read_with_the_same_options_and_defaults_as_a_file():
    defaults = {k: p.default for k, p in inspect.signature(jp.read_counts).parameters.items()}
    assert defaults == {"source": inspect.Parameter.empty, **dataclasses.asdict(ReadOptions())}
    frame = pd.DataFrame({"t": [1, 1, 2], "n": [3, 4, 5]})
    assert rows(jp.Counts.from_frame(frame, time="t", count="n", duplicates="sum")) == [
        [1, 7],
        [2, 5],
    ]
