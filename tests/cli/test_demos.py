import pandas as pd
import pytest

from jaxpop.cli import main as cli

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")


@pytest.mark.study
def test_the_demo_says_that_it_is_simulated_and_prints_a_bayes_factor(tmp_path, capsys):
    assert cli.main(["demo", "--quick", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed and "Bayes factor for" in printed
    assert int(printed.partition(" of 38 cover")[0].split()[-1]) >= 32
    assert {"summary.csv", "fit.nc", "report.html", "predictive.png", "extra_aphids.png"} <= {
        path.name for path in tmp_path.iterdir()
    }


@pytest.mark.study
def test_the_blowfly_demo_compares_models_on_the_same_counts(published_data, tmp_path):
    assert cli.main(["demo", "blowfly", "--quick", "--out", str(tmp_path)]) == 0
    whole, later = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=0)["log_likelihood"]
        for name in ("aic", "aic_from_day_16")
    )
    assert "delay" in later and "delay" not in whole
    assert 40 < later["hassell"] - whole["hassell"] < 80
