import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.cli.main import main

FORMULA = "(Water + Nitrogen + Block)**2"


@pytest.mark.parametrize(
    ("name", "likelihood", "allowed"),
    [
        ("lamesa_weeks_3_to_7", "joint", 0.15),
        pytest.param("simulated_trial", "joint", 0.15, marks=pytest.mark.study),
        pytest.param("lamesa_weeks_3_to_7", "closure", 0.6, marks=pytest.mark.study),
        pytest.param("simulated_trial", "closure", 0.25, marks=pytest.mark.study),
    ],
)
@pytest.mark.study
def test_the_command_reproduces_the_reference_posteriors(
    shared, tmp_path, capsys, name, likelihood, allowed
):
    command = [
        "fit",
        str(shared(f"cotton/{name}.csv")),
        "--model",
        "aphid",
        "--time",
        "Time",
        "--count",
        "Aphids",
    ]
    command += ["--effects", FORMULA, "--reference", "Water=Low", "--out", str(tmp_path)]
    assert main(command + ["--method", "nuts", "--likelihood", likelihood]) == 0
    ours = pd.read_csv(tmp_path / "summary.csv")
    reference = pd.read_csv(shared(f"cotton/{name}_posterior.csv"))
    assert list(ours) == ["parameter", "term", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat"]
    both = ours.merge(reference, on=["parameter", "term"], suffixes=("", "_exact"))
    assert len(both) == 38
    assert ((both["mean"] - both["mean_exact"]).abs() < allowed * both["sd_exact"]).all()
    assert ((both["sd"] / both["sd_exact"] - 1).abs() < 0.1).all()
    assert both["ess"].min() >= 2000 and both["r_hat"].max() < 1.01
    fit, real = jp.load(tmp_path / "fit.nc"), name.startswith("lamesa")
    assert fit.diagnostics["divergences"] == 0 and fit.likelihood.name == likelihood
    assert ("far noisier" in capsys.readouterr().err) == real
    assert ("Does the model fit? No" in (tmp_path / "report.html").read_text()) == real
    if likelihood == "closure":
        assert fit.diagnostics["squared_residuals"] == pytest.approx(910 if real else 77, abs=1.5)
    assert len(pd.read_csv(tmp_path / "extra_aphids.csv")) == 18
