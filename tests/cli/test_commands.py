import jax
import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from jaxpop.cli import main as cli
from jaxpop.cli.arguments import MODELS
from jaxpop.cli.catalog_files import Choices
from jaxpop.cli.check import read
from jaxpop.cli.setup import set_up

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
LABELS = ["<script>alert(1)</script>", "=1+1", r"$\bad$"]
DATA = ["--time", "week", "--count", "aphids"]


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = jp.catalog.aphid().replace(initial={"N": 20, "C": 20})
    data = jp.simulate(jax.random.key(0), model, {"lam": 1.7, "mu": 0.005}, np.arange(5), 3).counts(
        units={"spray": LABELS}
    )
    data.to_frame().set_axis(["spray", "week", "aphids"], axis=1)[::-1].to_csv(
        "trial.csv", index=False
    )
    return "trial.csv"


def test_check_prints_the_table_in_a_fixed_order(trial, capsys):
    assert cli.main(["check", trial, *DATA, "--effects", "spray"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "spray,time,count" and lines[1::5] == [
        r"$\bad$,0,20",
        f"{LABELS[0]},0,20",
        "'=1+1,0,20",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "aphid"], "--unit; the other columns are 'spray'"),
        (["--model", "aphids"], "invalid choice"),
        (["--model", "aphid", "--effects", "open('x', 'w')"], "Cannot read"),
        (
            ["--model", "aphid", "--effects", "spray", "--reference", "spray=none"],
            "no level of spray 'none'",
        ),
        (
            ["--model", "aphid", "--unit", "spray", "--prior", "lam=exit(1)"],
            "'exit' is not a function",
        ),
        (["--model", "aphid", "--unit", "spray", "--prior", "lam=Gamma(-1, 1)"], "not valid"),
        (["--model", "aphid", "--unit", "spray", "--prior", "lambda=1"], "Did you mean 'lam'"),
        (["--model", "aphid", "--unit", "spray", "--priors", "absent.toml"], "absent.toml"),
        (
            ["--model", "aphid", "--unit", "spray", "--method=nuts", "--option=draws=5"],
            "Did you mean 'n_draws'",
        ),
        (
            [
                "--model",
                "aphid",
                "--unit",
                "spray",
                "--method=nuts",
                "--option=n_draws=1000000000000",
            ],
            "GB",
        ),
        (
            ["--model", "aphid", "--unit", "spray", "--by", "spray", "--out", "trial.csv"],
            "Cannot make the folder",
        ),
        (["--model", "sir", "--unit", "spray"], "population="),
    ],
)
def test_a_users_error_is_one_line(trial, capsys, arguments, message):
    assert cli.main(["fit", trial, *DATA, *arguments]) == 2
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 1 and message in lines[0]


@pytest.mark.study
def test_a_full_fit_keeps_labels_as_text_and_earlier_results_safe(trial, tmp_path, capsys):
    (tmp_path / "priors.toml").write_text('mu = "LogNormal(-5, 1)"\n')
    command = [
        "fit",
        trial,
        *DATA,
        "--model",
        "aphid",
        "--effects",
        "lam~spray",
        "--link",
        "log",
        "--priors",
        "priors.toml",
    ]
    command += [
        "--option",
        "n_draws=200",
        "--method=nuts",
        "--by",
        "spray",
        "--threshold",
        "150",
        "--check-closure",
        "--out",
        "out",
    ]
    assert cli.main(command) == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "://" not in page
    assert (
        page.index("Did it converge")
        < page.index("<h2>Data")
        < page.index("<h2>Effects")
        < page.index("<h2>Diagnostics")
    )
    assert pd.read_csv("out/summary.csv")["parameter"].tolist() == ["lam", "lam", "lam", "mu"]
    assert jp.load("out/fit.nc").priors["mu"] == {"LogNormal": {"loc": -5, "scale": 1}}
    assert len(pd.read_csv("out/outcomes.csv")) == 12 and len(pd.read_csv("out/closure.csv")) == 3
    assert not (tmp_path / "out" / "checkpoint.npz").exists()
    assert cli.main(command) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
@pytest.mark.sweep(3)
def test_every_catalog_model_is_set_up_to_simulate_its_data(trial, key, name):
    table = pd.read_csv(trial).assign(adults=lambda table: table["aphids"] // 2)
    flags = ["adults"] * name.startswith(("leslie", "multispecies"))
    if name == "measles":  # which counts time in years, and reads the town's size and its births
        table = table.assign(week=table["week"] / 52, pop=10**6, births=20_000)
        flags = ["--covariates", "pop", "births"]
    table.to_csv(trial, index=False)
    options = cli.build_parser().parse_args(
        ["fit", trial, *DATA, *flags, "--where", "spray==1+1", "--model", name]
    )
    given = {"population": 900} if name == "sir" else {"delay": 2} if "nicholson" in name else {}
    model, priors, data, *_ = set_up(Choices(name, given=given), read(options))
    prediction = jp.prior_predict(key, model, priors, data, n=50)
    low, median, high = prediction.interval(next(iter(data.values)))
    assert np.mean(prediction.status == 0) > 0.4 and np.isfinite([low, median]).all()
    assert (high >= median).all()  # it is infinite where vague priors let many paths explode


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("metropolis", ["n_draws=200"]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("pmmh", ["n_draws=100", "n_warmup=50"]),
                ("sis", ["n_draws=500"]),
                ("sir", ["n_draws=500"]),
                ("if2", ["n_iterations=10", "refine=false"]),
                ("gradient-ascent", ["n_iterations=200"]),
            ]
        ),
    ],
)
@pytest.mark.study
def test_fit_reaches_each_method(tmp_path, monkeypatch, method, options):
    monkeypatch.chdir(tmp_path)
    weeks = np.arange(8)
    pd.DataFrame({"week": weeks, "aphids": jp.catalog.logistic_curve(weeks, 1.0, 100, 5)}).to_csv(
        "growth.csv", index=False
    )
    command = [
        "fit",
        "growth.csv",
        *DATA,
        "--model",
        "logistic",
        "--method",
        method,
        "--prior",
        "n0=5",
        "--prior",
        "sigma=5",
    ]
    assert cli.main([*command, *(f"--option={option}" for option in options)]) == 0
    fit = jp.load("results/fit.nc")
    assert (
        fit.params["K"] if isinstance(fit, jp.Maximum) else fit.draws["K"].mean()
    ) == pytest.approx(100, rel=0.15)


@pytest.mark.parametrize(
    ("flags", "method"),
    [(["--ess", "500"], "fit"), (["--method", "maximize"], "maximize")],
)
@pytest.mark.slow
@pytest.mark.sweep(1)
def test_fit_chooses_its_own_route(tmp_path, monkeypatch, capsys, flags, method):
    monkeypatch.chdir(tmp_path)
    weeks, plots = np.tile(np.arange(8), 2), np.repeat(["a", "b"], 8)
    counts = jp.catalog.logistic_curve(weeks, 1.0, np.where(plots == "a", 100, 150), 5)
    pd.DataFrame({"week": weeks, "aphids": counts, "plot": plots}).to_csv("growth.csv", index=False)
    command = ["fit", "growth.csv", *DATA, "--model", "logistic", "--effects", "K~plot"]
    assert cli.main([*command, "--prior", "n0=5", "--prior", "sigma=5", *flags]) == 0
    fit = jp.load("results/fit.nc")
    effect = fit.estimates()["estimate"] if method == "maximize" else fit.summary()["mean"]
    assert fit.method == method and fit.converged and effect.iloc[-1] == pytest.approx(50, abs=1)
    assert fit.diagnostics["route"] in capsys.readouterr().out
    assert "one path" in (tmp_path / "results" / "report.html").read_text()


@pytest.mark.study
def test_nuts_says_if_its_draws_end_short_of_the_effective_size(trial, capsys):
    command = ["fit", trial, *DATA, "--model", "aphid", "--unit", "spray", "--method", "nuts"]
    assert cli.main([*command, "--ess", "5000", "--option", "n_draws=50"]) == 0
    assert "short of --ess 5000" in capsys.readouterr().err


SURVEY = """Site,Year,Birds,Seen
A,1,3,0.6
A,1,4,0.6
A,2,>=5,0.8
A,3,2,0.4
B,1,1,0.5
B,2,2,0.7
B,2,1,0.7
B,3,3,0.7
A,4,,0.5
B,4,,0.5
"""


def test_check_shows_repeats_bounds_and_covariates(tmp_path, capsys):
    (tmp_path / "birds.csv").write_text(SURVEY)
    flags = "--time Year --count Birds --unit Site --duplicates replicates --covariates Seen"
    assert cli.main(["check", str(tmp_path / "birds.csv"), *flags.split()]) == 0
    assert capsys.readouterr().out.splitlines()[:3] == [
        "Site,time,count[0],count[0]>=,count[1],Seen",
        "A,1,3,,4,0.6",
        "A,2,,5,,0.8",
    ]


@pytest.mark.study
def test_fit_binds_a_column_and_writes_a_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "birds.csv").write_text(SURVEY)
    command = [
        "fit",
        "birds.csv",
        "--time",
        "Year",
        "--count",
        "Birds",
        "--unit",
        "Site",
        "--duplicates",
        "replicates",
        "--out",
        "out",
        "--model",
        "dail-madsen",
        "--prior",
        "p=Column(Seen)",
        "--prior",
        "omega=0.5",
        "--prior",
        "gamma=2",
        "--threshold",
        "6",
    ]
    assert cli.main([*command, "--forecast", "2"]) == 2 and "at 3" in capsys.readouterr().err
    assert cli.main([*command, "--forecast", "3", "4"]) == 0
    assert jp.load("out/fit.nc").priors["p"] == {
        "Column": {"name": "Seen", "interpolation": "step"}
    }
    means = pd.read_csv("out/forecast.csv").set_index(["kind", "unit", "time"])["mean"]
    for unit in "Site=A", "Site=B":
        expected = 0.5 * means["state", unit, 3] + 2
        assert means["count", unit, 4] == pytest.approx(
            0.5 * expected, abs=4 * (expected / 2000) ** 0.5
        )
    assert len(pd.read_csv("out/forecast_outcomes.csv")) == 4
    assert "The forecast of Birds" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("flags", [["--likelihood", "closure"], ["--option", "n_draws=10"]])
def test_a_methods_settings_need_the_method(trial, capsys, flags):
    assert cli.main(["fit", trial, *DATA, "--model", "aphid", *flags]) == 2
    assert "--method nuts" in capsys.readouterr().err
