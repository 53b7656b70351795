"""A spreadsheet and a model file, and then all that can be done with the saved fit alone."""

import contextlib
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from cases import BEETLES, FORMAT_1

import jaxpop as jp
from jaxpop.cli.main import main
from jaxpop.core.cautions import command_line_wording

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(1)> $\\bad$"
DECAY = f"""title = '{HOSTILE}'
about = '{HOSTILE}'
process = "ODE"
reactions = '''
death: N -> 0 @ mu * N  # </pre>{HOSTILE}
'''
initial.N = 40_000
observe.adults = "Poisson(nights * N)"
priors = {{ mu = "LogNormal(-3, 1)", nights = "Column(Nights)" }}
effects.mu = "Spray"
meanings = {{ N = '{HOSTILE}', mu = 'death rate [<b>per time]' }}
"""
RATES = {"<i>none": 0.02, "soap": 0.06}


def run(*arguments):
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        code = main(list(map(str, arguments)))
    return code, out.getvalue(), errors.getvalue()


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """The folder, and what the fit printed. The model file and the counts are then gone."""
    folder, days, nights = tmp_path_factory.mktemp("trial"), np.arange(0, 35, 7), [1, 2, 1, 2, 2]
    rng = np.random.default_rng(1)
    rows = [
        (
            f"{3 + day}.05.2021",
            spray,
            n,
            rng.poisson(40_000 * n * np.exp(-mu * day)),
        )
        for spray, mu in RATES.items()
        for day, n in zip(days, nights, strict=True)
    ]
    pd.DataFrame(rows, columns=["Visit", "Spray", "Nights", "Moths"]).to_excel(folder / "a.xlsx")
    command = ["fit", folder / "a.xlsx", "--time", "visit", "--count", "moths", "--model"]
    texts = {"full": DECAY, "plain": re.sub("effects.*", "", DECAY)}
    printed = {}
    for name, text in texts.items():
        (folder / "m.toml").write_text(text)
        printed[name] = run(*command, folder / "m.toml", "--unit", "spray", "--out", folder / name)
    for name in "a.xlsx", "m.toml":
        (folder / name).unlink()
    return folder, printed


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *(name for name, _ in attributes)}

    def handle_data(self, data):
        self.text += data


def test_the_report_and_the_terminal_open_with_the_same_finding(trial):
    folder, printed = trial
    code, out, _ = printed["full"]
    page = Page(folder / "full" / "report.html")
    finding = out.partition("What was found\n")[2].partition("\n\n")[0].splitlines()
    assert code == 0 and finding[0] == "Spray clearly changes the load."
    assert all(line.removeprefix("- ") in page.text for line in finding)
    headings = re.findall("<h2>(.*?)</h2>", (folder / "full" / "report.html").read_text())
    assert headings[:3] == ["What was found", "Can it be trusted?", "The model"]
    assert "Moths, from 3 May 2021 to 31 May 2021" in page.text and "<b>per day" in page.text

    assert "peak" not in finding[1] and "at Spray <i>none" in page.text
    loads = [(1 - np.exp(-28 * mu)) / mu for mu in RATES.values()]
    percent = float(re.search(r"soap against <i>none: load (\S+)%", finding[1])[1])
    assert percent == pytest.approx(100 * (loads[1] / loads[0] - 1), abs=0.3)


def test_text_from_the_files_stays_text(trial):
    page = Page(trial[0] / "full" / "report.html")
    assert not page.tags & {"script", "onerror", "i"} and page.text.count(HOSTILE) >= 5


@pytest.mark.slow
def test_a_report_needs_only_the_fit_and_spares_the_earlier_one(trial):
    folder, printed = trial
    code, out, _ = run("report", folder / "full" / "fit.nc")
    assert code == 0 and out.split("\n\n")[0].strip() in printed["full"][1]
    assert (
        Page(folder / "full" / "report-2.html").text == Page(folder / "full" / "report.html").text
    )
    code, _, errors = run(
        "report", folder / "full" / "fit.nc", "--out", folder / "full" / "report.html"
    )
    assert code == 2 and "--overwrite" in errors


@pytest.mark.slow
def test_a_forecast_needs_only_the_fit_and_takes_dates(trial):
    folder, _ = trial
    flags = ["--times", "2021-06-07", "--set", "mu=2*mu", "--out", folder / "ahead"]
    code, out, _ = run("forecast", folder / "full" / "fit.nc", *flags)
    table = pd.read_csv(folder / "ahead" / "forecast.csv").query("kind == 'state'")
    assert code == 0 and "7 June 2021" in out and (table["time"] == 35).all()
    rates = np.array(list(RATES.values()))
    expected = 40_000 * np.exp(-np.outer([35, 28 + 2 * 7], rates)).ravel()
    np.testing.assert_allclose(table["mean"], expected, rtol=0.02)
    assert run("forecast", folder / "full" / "fit.nc", "--until", "soon")[0] == 2


def test_compare_gives_the_bayes_factor_in_words(trial):
    folder, _ = trial
    fits = [folder / name / "fit.nc" for name in ("plain", "full")]
    code, out, _ = run("compare", *fits)
    assert code == 0 and f"very strongly favour {fits[1]} over {fits[0]}" in out
    assert run("compare", fits[0])[0] == run("compare", fits[0], FORMAT_1)[0] == 2


def test_a_misfit_is_said_beside_the_finding(trial):
    assert "No treatment is in the model" in trial[1]["plain"][1]
    assert "Take care: the model does not suit these counts." in trial[1]["plain"][1]


@pytest.mark.study
def test_each_warning_is_given_once(tmp_path):
    (tmp_path / "m.toml").write_text(BEETLES)
    (tmp_path / "a.csv").write_text("t,n\n101,90\n102,110\n103,100\n")
    command = ["fit", tmp_path / "a.csv", "--time", "t", "--count", "n", "--out", tmp_path]
    few = ["--method", "metropolis", "--option", "n_draws=20", "--prior", "r=1"]
    assert 't0 = "first"' in run(*command, "--model", tmp_path / "m.toml")[2]
    (tmp_path / "m.toml").write_text('process = "ODE"\nt0 = 0\n' + BEETLES)
    _, out, errors = run(*command, "--model", tmp_path / "m.toml", *few)
    with command_line_wording():
        warned = list(map(str, jp.load(tmp_path / "fit.nc").warnings.cautions))
    assert len(warned) >= 2 and [(out + errors).count(text) for text in warned] == [1] * len(warned)
    assert "Do not rely on this yet" in out and "See the warnings above" in out


@pytest.mark.slow
def test_a_fit_from_before_model_files_is_reported_and_asks_for_its_model(tmp_path):
    code, out, _ = run("report", FORMAT_1, "--out", tmp_path)
    assert code == 0 and "--model" in out and (tmp_path / "report.html").exists()
    code, _, errors = run("forecast", FORMAT_1, "--out", tmp_path)
    assert code == 2 and "Name one with --model" in errors


@pytest.mark.slow
def test_simulate_writes_counts_that_can_be_read_again(tmp_path, capsys):
    (tmp_path / "m.toml").write_text(DECAY)
    command = ["simulate", str(tmp_path / "m.toml"), "--until", "10", "--every", "5"]
    assert main(command) == 2 and "--set nights=1" in capsys.readouterr().err
    out = ["--paths", "2000", "--out", str(tmp_path / "a.csv")]
    assert main([*command, "--set", "nights=2", "N=100", *out]) == 0
    table = pd.read_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(table["N"], 100 * np.exp(-table["mu"] * table["time"]), 0, 0.01)
    assert np.log(table["mu"]).mean() == pytest.approx(-3, abs=4 / 2000**0.5)
    data = jp.read_counts(tmp_path / "a.csv", "time", "adults", "path")
    assert data.values["count"][:, 0].mean() == pytest.approx(200, abs=4 * (200 / 2000) ** 0.5)
    assert main([*command, "--set", "nights=2", *out]) == 2  # which would replace the file


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert re.fullmatch(r"jaxpop \d+\.\d+\.\d+\n", capsys.readouterr().out)
