"""The flags that say how to read a file, and the printing of its labels."""

import io
import shlex
import sys

import pandas as pd
import pytest
from scripts import output_of, python

from jaxpop.cli.main import main
from jaxpop.cli.output import show


@pytest.mark.parametrize(
    ("content", "flags", "printed"),
    [
        ("t,n\n44354,1\n44361,2\n", "--time t --time-format excel", "0,1 7,2"),
        ("t,n\n1960,1\n1962,2\n", "--time t --origin 1960", "0,1 2,2"),
        ("week,n\n0,1\n2,2\n", "--time week", "0,1 2,2"),
        ("week,n\n0,1\n2,2\n", "--time week --time-unit days", "0,1 14,2"),
        ("y,m,n\n2020,12,1\n2021,2,2\n", "--time y m --time-unit months", "0,1 2,2"),
    ],
)
def test_flags_for_times(tmp_path, capsys, content, flags, printed):
    (tmp_path / "counts.csv").write_text(content)
    assert main(["check", str(tmp_path / "counts.csv"), "--count", "n", *flags.split()]) == 0
    output = capsys.readouterr()
    assert output.out.split() == ["time,count", *printed.split()] and "warning" not in output.err


def test_a_label_that_the_terminal_cannot_show_is_still_printed(tmp_path, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    path = tmp_path / "counts.csv"
    path.write_text("site,t,n\nŁąka,0,1\n", "utf-8")
    assert main(["check", str(path), "--time", "t", "--count", "n", "--unit", "site"]) == 0
    show("Outcomes", pd.DataFrame({"site": ["Łąka"]}))
    printed = terminal.buffer.getvalue()
    assert "Łąka,0,1".encode() in printed and rb"\u0141\u0105ka" in printed


def test_checking_a_file_does_not_wait_for_jax(tmp_path):
    (tmp_path / "counts.csv").write_text("day,n\n1,3\n2,>=5\n")
    script = """
import shlex
import sys
from jaxpop.cli.main import main
print(main(["check", sys.argv[1], "--time", "day", "--count", "n"]), "jax" in sys.modules)
"""
    assert output_of(python(script, tmp_path / "counts.csv")).endswith("0 False\n")


@pytest.mark.slow
def test_a_fit_can_start_compiling_before_the_slowest_imports():
    script = """
import shlex
import sys
import jaxpop.cli.fit, jaxpop.inference.recipes.chains
print(*{"scipy.stats", "scipy.integrate", "xarray", "matplotlib.pyplot"} & set(sys.modules))
"""
    assert not output_of(python(script)).strip()


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("Survey of 2021;;\nPlot;Date;Mites\nA;13.6.21;3\nA;20.6.21;5\nB;13.6.21;1\nB;20.6.21;-999",
         "--time Date --count Mites --unit Plot --missing -999"),
        ("year,hare,lynx\n1900,30,4\n1901,47.2,6.1", "--time year --count hare lynx"),
        ("pen,feed,day,n\n1,hay,1,3\n1,Hay,2,4\n2,oats,1,5\n2,oats,2,7\nend,,,",
         "--time day --count n --unit pen feed"),
        ("site,week 1,week 2,week 3\na,1,2,3\nb,4,5,6", "--wide times --unit site"),
        ("Day,Bird count,Temp\n1,3,9.5\n1,4,9.5\n2,6,11",
         "--time Day --count 'Bird count' --duplicates replicates"),
    ],
)  # fmt: skip
def test_check_alone_shows_the_columns_and_flags_that_work(tmp_path, capsys, content, flags):
    (tmp_path / "counts.csv").write_text(content)
    assert main(["check", str(tmp_path / "counts.csv")]) == 0
    printed = capsys.readouterr().out
    assert f"    {flags}\n" in printed and "They give Counts" in printed and "holds" in printed
    assert main(["check", str(tmp_path / "counts.csv"), *shlex.split(flags)]) == 0


def test_check_alone_says_what_its_guess_cannot_settle(tmp_path, capsys):
    (tmp_path / "counts.csv").write_text("date,n\n01/02/2021,3\n02/03/2021,4\n")
    assert main(["check", str(tmp_path / "counts.csv")]) == 0
    assert "--date-order" in capsys.readouterr().out


def test_check_alone_reads_every_file_as_its_owner_saved_it(shared, capsys):
    for path in shared("as_saved").iterdir():
        assert main(["check", str(path)]) == 0 and "They give" in capsys.readouterr().out, path


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).strip()


VISITS = [(year, day) for year in (2001, 2002, 2003) for day in range(182, 200, 2)]
LAYOUTS = {
    "a year and its day, with a measurement": (
        table("Year,Ordinal_date,Captures,Traps,Per_trap",
              [(y, d, d % 7, d + y % 9, d / 7) for y, d in VISITS]),
        "27 values of 'count' in 1 unit(s), from time 0 to 746",
    ),
    "days of no year beside their years": (
        table("day,king,chum,year", [(f"{d - 181}-Jul", d % 5, d % 7, y) for y, d in VISITS]),
        "54 values of 'king', 'chum' in 1 unit(s), from time 0 to 746",
    ),
    "no header": (
        table("", [(site, t, 20 + t * site % 3) for site in (1, 2, 3) for t in range(1, 6)]),
        "15 values of 'count' in 3 unit(s), from time 1 to 5",
    ),
    "a header marked as a comment": (
        table("# year,gulls", [(1990 + k, 9 - k) for k in range(4)]),
        "4 values of 'count' in 1 unit(s), from time 1990 to 1993",
    ),
    "a header of three rows": (
        table(",2001,,2002,,2003,\n,Est,Est,Est,Est,Est,Est\nDate" + ",Daily,Cum" * 3,
              [(f"{k}-Jul", *[k % 4, 9 * k] * 3) for k in range(1, 15)]),
        "42 values of 'Daily' in 3 unit(s), from time 0 to 13",
    ),
    "sixteen series": (
        table("Year," + ",".join("ABCDEFGHIJKLMOPQ"),
              [(1990 + k, *range(k, k + 16)) for k in range(5)]),
        "80 values of 'count' in 16 unit(s), from time 1990 to 1994",
    ),
    "a note for nearly each row": (
        table("plot,week,note,n", [(p, t, f"seen {p}{t // 2}", t) for p in "ab" for t in range(8)]),
        "16 values of 'count' in 2 unit(s), from time 0 to 7",
    ),
    "years as columns": (
        table("Site,2001,2002,2003", [(site, 5, 3, 8) for site in "abc"]),
        "9 values of 'count' in 3 unit(s), from time 2001 to 2003",
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_guess_gives_every_count_when_it_is_followed(tmp_path, capsys, layout):
    content, expected = LAYOUTS[layout]
    (tmp_path / "counts.csv").write_text(content)
    assert main(["check", str(tmp_path / "counts.csv")]) == 0
    command = capsys.readouterr().out.partition("See those counts:")[2].splitlines()[0]
    assert main(shlex.split(command)[1:]) == 0
    assert expected in capsys.readouterr().err


@pytest.mark.parametrize(
    "content",
    [
        table("id,day,n", [(f"bird {k}", k % 2, k % 5) for k in range(60)]),
        table("length,mass", [(k * 37 % 11, k * 53 % 17) for k in range(30)]),
    ],
)
def test_no_guess_is_offered_that_gives_a_unit_a_row_or_has_no_times(tmp_path, capsys, content):
    (tmp_path / "counts.csv").write_text(content)
    assert main(["check", str(tmp_path / "counts.csv")]) == 0
    assert "No guess at the flags would be sound" in capsys.readouterr().out


def test_the_advice_for_a_year_and_its_day_works(tmp_path, capsys):
    (tmp_path / "counts.csv").write_text("y,j,n\n2001,360,1\n2002,5,2\n")
    command = ["check", str(tmp_path / "counts.csv"), "--time", "y", "j", "--count", "n"]
    assert main(command) == 2
    advice = capsys.readouterr().err.rpartition("(")[2].partition(")")[0]
    assert main([*command, *shlex.split(advice)]) == 0
    assert capsys.readouterr().out.split() == ["time,count", "0,1", "10,2"]
