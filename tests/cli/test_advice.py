"""Tables that could be misread are refused, and the advice that comes with each refusal works."""

import re
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.cli.main import main

START = '[initial]\nN = "n0"\n[observe]\ncount = "Poisson({})"\n[priors]\nn0 = "LogNormal(5, 1)"\n'


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(table, model):
    table.to_csv("d.csv", index=False)
    Path("m.toml").write_text(model)
    flags = "--time Week --count Count --unit Site --model m.toml"
    return ["fit", "d.csv", *flags.split()]


def estimates(table, model, column):
    """The maximum likelihood. The counts have no noise, so it is the truth."""
    Path("m.toml").write_text(model)
    data = jp.read_counts(table, "Week", "Count", "Site", covariates=column)
    return jp.maximize(jax.random.key(0), *jp.read_model("m.toml"), data).params


def visits(**columns):
    return pd.DataFrame({"Site": np.repeat([*"ABC"], 8), "Week": np.tile(range(8), 3), **columns})


@pytest.mark.slow
def test_weather_in_a_formula_is_refused_and_works_as_a_column(capsys):
    warmth = np.random.default_rng(14).normal(0, 3, (3, 8)).round(1)
    growth = np.cumsum(0.2 + 0.05 * warmth, axis=1) - (0.2 + 0.05 * warmth)
    table = visits(Temp=warmth.ravel(), Count=np.round(500 * np.exp(growth)).ravel())
    model = '[step]\nN = "N * exp({})"\n' + START.format("N") + 'r = "Normal(0, 1)"\n'
    assert main(command(table, model.format("r") + '[effects]\nr = "Temp"\n')) == 2
    advice = capsys.readouterr().err
    assert (
        "column 'Temp'" in advice and "changes between visits" in advice and "r + b * x" in advice
    )
    line = re.search(r'x = "Column\(Temp\)"', advice)[0]
    found = estimates(table, model.format("r + b * x") + f'b = "Normal(0, 1)"\n{line}\n', "Temp")
    assert found["b"] == pytest.approx(0.05, abs=1e-3)


@pytest.mark.slow
def test_an_observer_in_a_formula_is_refused_and_works_as_a_column(capsys):
    who = np.tile(np.repeat(["A", "B"], 4), 3)
    table = visits(Observer=who, Count=np.where(who == "B", 200, 400))
    model = '[step]\nN = "N"\n' + START
    assert (
        main(
            command(
                table, model.format("q * N") + 'q = "LogNormal(0, 1)"\n[effects]\nq = "Observer"'
            )
        )
        == 2
    )
    advice = capsys.readouterr().err
    assert "X that is 1 where Observer is 'B'" in advice and "q * exp(b * x)" in advice
    line = re.search(r'x = "Column\(X\)"', advice)[0]
    followed = model.format("exp(b * x) * N") + f'b = "Normal(0, 1)"\n{line}\n'
    found = estimates(table.assign(X=1 * (who == "B")), followed, "X")
    assert found["b"] == pytest.approx(np.log(0.5), abs=1e-3)


def test_a_missing_harvest_must_be_filled_in_and_its_row_kept(key):
    shot, sizes = np.array([0, 60, np.nan, np.nan, 30, 0]), [400.0]
    for each in np.nan_to_num(shot[:-1]):
        sizes.append(1.1 * sizes[-1] - each)
    table = pd.DataFrame({"Year": range(6), "Shot": shot, "Count": np.round(sizes)})
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": 1.1 * x["N"] - p["shot"]}),
        {"N": 400},
        lambda x, p: {"count": dist.Poisson(x["N"])},
    )

    def path(table):
        data = jp.read_counts(table, "Year", "Count", covariates="Shot")
        return jp.gaussian_filter(model, {"shot": jp.Column("Shot")}, data).mean["N"]

    with pytest.raises(jp.JaxpopError, match="row 3.*with 0 if there was none. Keep the row"):
        path(table)
    with pytest.raises(jp.JaxpopError, match="no row for the step after.*time 1.*Add a row"):
        path(table.dropna())
    np.testing.assert_allclose(path(table.fillna(0)), sizes, rtol=1e-5)


def test_effects_in_python_refuse_a_covariate_and_a_missing_label(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: dict(x)), {"N": "n"}, lambda x, p: {"y": dist.Poisson(x["N"])}
    )
    units, known = {"Cover": ["0.5", "NA", "2"]}, {"Temp": [[9, 12]] * 3}
    data = jp.Counts({"y": [[3, 4]] * 3}, [1, 2], units, known)
    with pytest.raises(jp.JaxpopError, match=r"'Temp' is a covariate.*jp.Column\('Temp'\)"):
        jp.fit(key, model, {"n": jp.Effects("Temp")}, data)
    with pytest.raises(jp.JaxpopError, match="'Cover' is missing for Cover=NA"):
        jp.fit(key, model, {"n": jp.Effects("Cover")}, data)


def test_reserved_names_get_their_own_advice_and_their_own_columns(capsys):
    def simulate(state, rate):
        Path("m.toml").write_text(
            f'step.{state} = "{state} * {rate}"\ninitial.{state} = 8\npriors.{rate} = 0.5\n'
        )
        return main(["simulate", "m.toml", "--times", "2"]), capsys.readouterr()

    code, printed = simulate("N", "t")
    assert code == 2 and "t is the time" in printed.err and "such as tau" in printed.err
    assert simulate("N", "tau")[1].out.split() == ["path,time,N", "1,2,2"]
    for state in "time", "path":
        assert simulate(state, "k")[1].out.split() == [f"path,time,{state}#2", "1,2,2"]
