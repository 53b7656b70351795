"""A command touches only its own files, and keeps whatever could still be carried on."""

import types
from pathlib import Path

import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.cli.folder import claimed_folder
from jaxpop.cli.main import main
from jaxpop.inference.stages.choice import ChooseExact


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(name, interrupted=False, **diagnostics):
    return types.SimpleNamespace(
        interrupted=interrupted,
        diagnostics=diagnostics,
        save=lambda path, overwrite: path.write_text(name),
        summary=lambda: pd.DataFrame({"by": [name]}),
        _text=str,
        _approximations=[],
        _prior_notes=[],
    )


def run(name, out=None, overwrite=False, **outcome):
    """A command whose method adds a line to its checkpoint. Returns what it found there."""
    found = []

    def method(checkpoint):
        found.extend(checkpoint.read_text().split() if checkpoint.exists() else ())
        checkpoint.write_text(" ".join([*found, name]))
        return result(name, **outcome)

    with claimed_folder(out, "results", overwrite, name) as folder:
        folder.fit(method)
    return found


def contents():
    return {str(k): k.read_text() for k in Path().glob("*/*") if k.suffix in (".nc", ".npz")}


def test_a_fit_that_ran_out_of_time_keeps_its_checkpoint_and_carries_on():
    run("other")
    assert run("mine", unfinished=True) == []
    assert contents()["results-2/checkpoint.npz"] == "mine"
    assert run("mine", unfinished=True) == ["mine"]
    assert run("mine", out="results-2") == ["mine", "mine"]
    assert contents() == {"results/fit.nc": "other", "results-2/fit.nc": "mine"}
    with pytest.raises(jp.JaxpopError, match="already holds results.*--overwrite"):
        run("mine", out="results-2")


def test_another_command_leaves_an_interrupted_run_alone():
    with pytest.raises(KeyboardInterrupt):
        run("first", interrupted=True)
    kept = {"results/checkpoint.npz": "first", "results/interrupted.nc": "first"}
    assert run("second") == [] and contents() == kept | {"results-2/fit.nc": "second"}
    with pytest.raises(jp.JaxpopError, match="checkpoint.npz is from an unfinished fit by another"):
        run("third", out="results")
    assert run("third", out="results", overwrite=True) == []
    assert contents().items() >= (kept | {"results/fit.nc": "third"}).items()
    with pytest.raises(jp.JaxpopError, match="already holds results"):  # which are not its own
        run("first", out="results")
    assert run("first", out="results", overwrite=True) == ["first"]
    assert contents() == {"results/fit.nc": "first", "results-2/fit.nc": "second"}


def test_results_that_another_command_replaced_are_no_longer_ones_own():
    run("first", unfinished=True)
    run("second", overwrite=True)
    assert run("first") == [] and contents()["results/fit.nc"] == "second"


def test_a_folder_is_claimed_before_any_work_and_a_users_file_is_kept():
    Path("out").mkdir()
    Path("out/outcomes.csv").write_text("my own")
    with claimed_folder("out", "results", False, "first") as folder:
        for overwrite in False, True:
            with pytest.raises(jp.JaxpopError, match="Another command is writing.*--out"):
                run("second", out="out", overwrite=overwrite)
        folder.table("outcomes", "", pd.DataFrame({"n": [1]}))
    assert Path("out/outcomes.csv").read_text() == "my own" and Path("out/outcomes-2.csv").exists()
    with claimed_folder(None, "results", False, "first"):
        run("second")
    assert contents() == {"results-2/fit.nc": "second"}


MODEL = """reactions = "0 -> N @ a\\nN -> 0 @ N"
[initial]
N = 20
[observe]
count = "Poisson(N)"
[priors]
a = "LogNormal(3, 0.3)"
"""


@pytest.mark.study
def test_the_advice_to_raise_the_time_limit_works(capsys, time_runs_out, clock):
    Path("m.toml").write_text(MODEL)
    Path("c.csv").write_text("t,count\n1,18\n2,25\n3,21\n4,16\n5,22\n")
    command = ["fit", "c.csv", "--time", "t", "--count", "count", "--model", "m.toml"]
    time_runs_out(ChooseExact, "run", lambda *_: not clock.seconds)
    assert main(command) == 0
    assert (
        "Raise --time-limit" in capsys.readouterr().err and Path("results/checkpoint.npz").exists()
    )
    assert main([*command, "--time-limit", "600"]) == 0
    assert jp.load("results/fit.nc").diagnostics["route"].startswith("Exact")
    assert {k.name for k in Path().glob("results*/[!.]*")} == {
        "fit.nc",
        "summary.csv",
        "report.html",
    }
