"""One short pass over the main road. `.ci/run` also runs this under the newest Python and JAX."""

import numpy as np
import pandas as pd
import pytest
from cases import ARRIVALS, BEETLES, RATES, exact_arrivals
from oracles import assert_evidence, assert_mean, assert_posterior

import jaxpop as jp
from jaxpop.cli.main import main


@pytest.mark.parametrize("leaps", [False, True], ids=["Gillespie", "TauLeap"])
def test_an_ensemble_has_its_mean(key, leaps):
    process = jp.TauLeap(ARRIVALS.process.network, 0.002) if leaps else ARRIVALS.process
    paths = jp.simulate(key, ARRIVALS.replace(process=process), RATES, [2], 4000)
    assert_mean(paths.states["N"][:, 0], 6 - 2 * np.exp(-1))


def test_a_fit_is_exact(arrivals_by):
    fit = arrivals_by(jp.fit)
    log_evidence, mean, sd = exact_arrivals()
    assert_posterior(fit, mean, sd)
    assert_evidence(fit, log_evidence)


@pytest.mark.study
def test_a_command_reads_fits_by_gradients_and_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(BEETLES)
    counts = [15, 33, 46, 77, 105, 111, 130, 118, 113, 133]
    pd.DataFrame({"week": range(1, 11), "count": counts}).to_csv("counts.csv.gz", index=False)
    flags = "--model model.toml --time week --count count --method nuts"
    assert main(["fit", "counts.csv.gz", *flags.split()]) == 0
    fit = jp.load("results/fit.nc")
    assert fit.converged and np.median(fit.draws["K"]) == pytest.approx(122 / 0.8, rel=0.1)
    assert "<img" in (tmp_path / "results" / "report.html").read_text()
