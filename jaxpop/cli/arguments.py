"""The commands and their flags."""

import argparse
import importlib.metadata
from typing import Any, NoReturn

from jaxpop.core.errors import JaxpopError

MODELS = (
    "aphid",
    "mustard-stops",
    "mustard-continues",
    "lotka-volterra",
    "logistic",
    "sir",
    "ricker",
    "beverton-holt",
    "hassell",
    "maynard-smith-slatkin",
    "gompertz",
    "nicholson",
    "nicholson-deterministic",
    "measles",
    "n-mixture",
    "n-mixture-negative-binomial",
    "dynamic-occupancy",
    "dail-madsen",
    "multispecies-gompertz",
    "leslie",
    "leslie-deterministic",
)
METHODS = (
    "fit", "maximize", "nuts", "metropolis", "gibbs", "pmmh", "smc2", "sis", "sir", "if2",
    "gradient-ascent",
)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise JaxpopError(f"{message}. See '{self.prog} --help'.")


def _add_data_options(parser: argparse.ArgumentParser, **of_the_file: Any) -> None:
    parser.add_argument("file", **of_the_file, help="CSV, TSV, text, Excel or R data")
    add = parser.add_argument_group("reading the file").add_argument
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add(
        "--time",
        metavar="COLUMN",
        help="times or dates, or the columns of year, month and perhaps day; VARIABLE=COLUMN "
        "gives each variable its own",
        **several,
    )
    add(
        "--count",
        metavar="COLUMN",
        help="counts; VARIABLE=COLUMN renames one, and * matches any text",
        **several,
    )
    add(
        "--unit",
        metavar="COLUMN",
        help="the columns that tell plots apart; a formula's column never splits one",
        **several,
    )
    add(
        "--wide",
        choices=["units", "times", "replicates", "sum"],
        help="what each count column stands for in a wide table; with sum, a part of one total",
    )
    add(
        "--covariates",
        metavar="COLUMN",
        help="known values, such as effort, besides those that a --prior names",
        **several,
    )
    add("--where", metavar="COLUMN=VALUE", help="keep only these rows", **several)
    add(
        "--missing",
        metavar="TEXT",
        help="further spellings of 'not counted', such as -999",
        **several,
    )
    add("--allow-negative", action="store_true", help="accept negative measurements")
    add("--allow-similar", action="store_true", help="take labels that look alike to differ")
    add(
        "--duplicates",
        choices=["refuse", "replicates", "sum", "mean"],
        default="refuse",
        help="for several rows of one visit: repeat counts of one population, or parts of a total",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if the file leaves it open",
    )
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="if the file leaves it open")
    add(
        "--time-unit",
        choices=["seconds", "minutes", "hours", "days", "weeks", "months", "years"],
        help="what times become; by default dates become days, and numbers stay as they are",
    )
    add(
        "--time-format",
        metavar="FORMAT",
        help="how times are written: 'excel' or 'unix' for serial numbers, a unit such as 'days', "
        "or a strptime format such as '%%d%%m%%Y'",
    )
    add("--origin", help="time zero: a date, a number, or a column of either")
    add("--sheet", help="the worksheet or R data frame")
    add("--encoding", help="such as cp1250, if it cannot be detected")
    add("--separator", help="one character, 'tab' or 'space'")
    add = parser.add_argument_group("the design").add_argument
    add(
        "--effects",
        metavar="FORMULA",
        action="append",
        default=[],
        help="for the model's main rates, or NAME~FORMULA for one parameter; may be repeated",
    )
    add(
        "--reference",
        metavar="COLUMN=LEVEL",
        help="reference levels (default: the first in sorted order)",
        **several,
    )
    add(
        "--random",
        metavar="GROUP",
        help="random effects: 'unit' for plots, or such as Block:Water",
        **several,
    )
    add(
        "--link",
        choices=["identity", "log"],
        default="identity",
        help="whether effects add or multiply",
    )
    add("--shrinkage", choices=["normal", "horseshoe"], help="learn the size of the effects")


def _add_run_options(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--out", metavar="DIR", help=f"the folder for results (default: a new {default})"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results in that folder"
    )
    parser.add_argument("--seed", type=int, default=0)


def _add_catalog_options(add: Any) -> None:
    add(
        "--error",
        choices=["exact", "poisson", "negative-binomial", "lognormal", "normal"],
        help="counting error of the aphid and mustard models",
    )
    add("--immigration", action="store_true", help="let aphids arrive throughout")
    add(
        "--model-option",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="such as population=763, dt=2, delay=14 or t0=0",
    )


def _add_given(add: Any) -> None:
    add(
        "--given",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="in a forecast, the coming value of a parameter that is read from a column",
    )


def _add_demo(commands: Any) -> None:
    demo = commands.add_parser("demo", help="run a worked example")
    demo.add_argument(
        "name",
        nargs="?",
        choices=["cotton", "mustard", "blowfly", "lamesa"],
        help="default: cotton, then one mustard series",
    )
    demo.add_argument(
        "--quick", action="store_true", help="a rough run, to see that everything works"
    )
    _add_run_options(demo, "jaxpop-demo")


def _add_fit(commands: Any) -> None:
    fit = commands.add_parser(
        "fit", help="fit a model file, or a catalog model, to a file of counts"
    )
    _add_data_options(fit)
    add = fit.add_argument_group("the model").add_argument
    add("--model", required=True, help=f"a model file in TOML, or one of: {', '.join(MODELS)}")
    _add_catalog_options(add)
    add(
        "--prior",
        metavar="NAME=PRIOR",
        action="append",
        default=[],
        help="such as 'lam=Gamma(2, 1)', 'sigma=3', 'phi=Column(Nights)', or for a search "
        "'r=(1, 50)'",
    )
    add("--priors", metavar="FILE", help="a TOML file of the same")
    add = fit.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=METHODS,
        help="default: fit, which chooses a route to the exact posterior",
    )
    add(
        "--ess",
        type=int,
        metavar="N",
        help="effective draws to reach (default: 1000, or 2000 for nuts)",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop then, with the best that has been found (default: 300, or none for maximize)",
    )
    add(
        "--likelihood",
        choices=["auto", "joint", "closure", "direct", "laplace", "forward", "moments", "master"],
        help="with --method nuts: sample hidden counts (joint), or integrate them out",
    )
    add(
        "--option",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="any keyword of the --method, such as n_draws=4000",
    )
    add = fit.add_argument_group("further results").add_argument
    add(
        "--by",
        metavar="COLUMN",
        nargs="+",
        help="peak size, peak time and load for each level of these columns",
    )
    add("--threshold", type=float, help="and the chance of reaching this count")
    add("--until", type=float, metavar="TIME", help="by this time (default: the last count)")
    add(
        "--forecast",
        type=float,
        metavar="TIME",
        nargs="+",
        help="forecast each unit from its last count, at these times",
    )
    _add_given(add)
    add(
        "--horizon",
        type=float,
        metavar="TIME",
        help="when to count extra aphids (default: 6 for a trial in weeks)",
    )
    add(
        "--check-closure",
        action="store_true",
        help="set the Gaussian likelihood beside exact simulation",
    )
    _add_run_options(fit, "results")


def _add_saved_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a saved fit, such as results/fit.nc")
    add = parser.add_argument_group("for a fit that does not carry its model").add_argument
    add("--model", metavar="MODEL", help="the model file, or the catalog's name, that it used")
    _add_catalog_options(add)


def _add_report(commands: Any) -> None:
    report = commands.add_parser("report", help="write the report of a saved fit")
    report.add_argument(
        "--out", metavar="PATH", help="a folder or an .html file (default: beside the fit)"
    )
    report.add_argument("--overwrite", action="store_true", help="replace an earlier report")
    _add_saved_fit(report)


def _add_forecast(commands: Any) -> None:
    forecast = commands.add_parser("forecast", help="forecast from a saved fit's last counts")
    when = forecast.add_mutually_exclusive_group().add_argument
    when("--times", metavar="TIME", nargs="+", help="as in the file, or dates such as 2021-06-23")
    when(
        "--until",
        metavar="TIME",
        help="or up to this one, at the usual gap (default: a quarter of the data's span ahead)",
    )
    _add_given(forecast.add_argument)
    forecast.add_argument("--threshold", type=float, help="give the chance of reaching this number")
    add = forecast.add_argument_group(
        "management, to set beside the forecast as fitted"
    ).add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--set", metavar="NAME=VALUE", help="such as 'r=0.2' or 'r=r/2'", **repeated)
    add("--intervene", metavar="LINE", help="such as 'when N > 250 then N = 0.1 * N'", **repeated)
    _add_run_options(forecast, "forecast")
    _add_saved_fit(forecast)


def _add_simulate(commands: Any) -> None:
    simulate = commands.add_parser("simulate", help="simulate a model or a saved fit, as CSV")
    add = simulate.add_argument
    add("model", help="a model file, a name in the catalog, or a saved fit (.nc)")
    when = simulate.add_mutually_exclusive_group().add_argument
    when("--times", type=float, metavar="TIME", nargs="+", help="the times to report")
    when("--until", type=float, metavar="TIME", help="or the last of them (default: 20 steps)")
    add("--every", type=float, metavar="GAP", help="the gap until then (default: 1, or one step)")
    add("--paths", type=int, default=1, metavar="N", help="how many (default: 1)")
    add(
        "--set",
        metavar="NAME=VALUE",
        action="extend",
        nargs="+",
        default=[],
        help="fix a parameter, or a state's start. Each path draws the rest from their priors",
    )
    add("--out", metavar="FILE", help="a CSV file (default: the terminal)")
    add("--overwrite", action="store_true", help="replace that file")
    add("--seed", type=int, default=0)
    _add_catalog_options(simulate.add_argument_group("for a name in the catalog").add_argument)


def _add_compare(commands: Any) -> None:
    compare = commands.add_parser("compare", help="compare saved fits of the same counts")
    compare.add_argument("fits", nargs="+", metavar="FIT", help="such as results/fit.nc")
    compare.add_argument(
        "--by",
        choices=["evidence", "loo", "aic"],
        help="default: aic for maxima, the evidence if all have one, and otherwise loo, which "
        "predicts each unit from the others",
    )
    compare.add_argument("--seed", type=int, default=0)


def _add_model(commands: Any) -> None:
    model = commands.add_parser(
        "model",
        help="print a catalog model as a file to edit",
        description="Print a catalog model as a file. With a file of counts, its priors are scaled "
        "to them. With no name, list the catalog.",
    )
    model.add_argument("model", nargs="?", choices=MODELS, metavar="NAME", help=", ".join(MODELS))
    _add_catalog_options(model.add_argument)
    _add_data_options(model, nargs="?")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxpop", description="Fit stochastic population models to counts.")
    version = f"jaxpop {importlib.metadata.version('jaxpop')}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)
    _add_demo(commands)
    purpose = "show a file's columns and suggest flags or, with flags, print its counts as read"
    _add_data_options(commands.add_parser("check", help=purpose))
    for add in _add_model, _add_simulate, _add_fit, _add_report, _add_forecast, _add_compare:
        add(commands)
    return parser
