"""`jaxpop forecast`, and the forecast that `jaxpop fit` can add."""

import argparse
import contextlib
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpop as jp
from jaxpop.cli.check import pairs
from jaxpop.cli.folder import Folder, claimed_folder
from jaxpop.cli.output import repeat_warnings, show
from jaxpop.cli.priors import parse_value
from jaxpop.cli.setup import load_with_model, require_model
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import require_choice
from jaxpop.data.naming import Naming
from jaxpop.model.expression import evaluate, names, parse
from jaxpop.model.series import layout_of
from jaxpop.predictions.contrasts import main_states
from jaxpop.predictions.last_states import last_count_times
from jaxpop.results.draws import fitted_model

_MOST_SHOWN = 20  # rows in the terminal
_MOST_TIMES = 50
_RESULTS = ("forecast.csv",)


def time_of(text: str, naming: Naming) -> float:
    """Read a number or a date, written as the file's own times were."""
    with contextlib.suppress(ValueError):
        if np.isfinite(number := float(text)):
            return number - (0.0 if isinstance(naming.zero, str) else naming.zero)
    if naming.first_date:
        with contextlib.suppress(ValueError):
            return naming.time_of(datetime.datetime.fromisoformat(text).replace(tzinfo=None))
    dates = ", or a date such as 2021-06-23" if naming.first_date else ", as the fitted times were"
    raise jp.JaxpopError(f"Cannot read the time {text!r}. Write a number{dates}.")


def _with_own_times(table: pd.DataFrame, naming: Naming) -> pd.DataFrame:
    """Return the table, with the dates or years beside the model's times, where the two differ."""
    if naming.zero:
        shown = table["time"].map(naming.when)
        table.insert(table.columns.get_loc("time") + 1, "when", shown)
    return table


def given_values(options: argparse.Namespace) -> dict[str, Any]:
    return {name: parse_value(text) for name, text in pairs(options.given, "--given").items()}


def add_forecast(
    folder: Folder,
    key: jax.Array,
    model: jp.Model,
    fit: jp.Fit,
    times: Sequence[float],
    threshold: float | None,
    given: Mapping[str, Any],
    scenarios: Mapping[str, jp.Scenario] | None = None,
) -> None:
    ahead = jp.forecast(key, model, fit, times=sorted(times), scenarios=scenarios, given=given)
    unused, naming = ["scenario"] * (not scenarios), fit.data.naming
    table = _with_own_times(ahead.summary().drop(columns=unused), naming)
    folder.table("forecast", "The forecast of each state and count, with 90% intervals.", table)
    counted = table[table["kind"] == "count"].drop(columns="kind")
    for number, name in enumerate(counted["name"].unique()):
        folder.figure(
            f"forecast_{number + 1}" if number else "forecast",
            f"The forecast of {naming.column(name)}.",
            jp.plots.forecast(ahead, name),
        )
    counted["name"] = counted["name"].map(naming.column)
    counted = counted.drop(columns=["unit"] * (fit.data.n_units == 1))
    heading = "Forecast counts, with 90% intervals"
    if len(counted) > _MOST_SHOWN:
        counted = counted[counted["time"] == max(times)].head(_MOST_SHOWN)
        heading += ", at the last time (forecast.csv has the rest)"
    show(heading, counted)
    if threshold is not None or scenarios:
        state = main_states(model)[0]
        outcomes = ahead.outcomes(state, threshold)
        outcomes = outcomes.drop(columns=[*unused, "change", "change_se"] * (not scenarios))
        heading = f"Outcomes of {state}, from the last count to the end of the forecast"
        folder.table("forecast_outcomes", f"{heading}.", outcomes)
        show(heading, outcomes)


def _times(options: argparse.Namespace, model: jp.Model, fit: jp.Fit) -> list[float]:
    """Return the forecast's times.

    They are by default at the usual gap between counts, for a quarter as long as they went on.
    """
    data = fit.data
    if options.times:
        return [time_of(text, data.naming) for text in options.times]
    last, gaps = last_count_times(data).max(), np.diff(data.times)
    gap = float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else 1.0
    if isinstance(model.process, jp.Map | jp.Simulator):  # whose counts are taken at whole steps
        last = layout_of(fitted_model(model, fit), data).times[data.times == last].max()
        gap = model.process.dt * max(round(gap / model.process.dt), 1)
    end = last + gap * max(np.ceil(np.ptp(data.times) / gap / 4), 3)
    if options.until:
        end = time_of(options.until, data.naming)
    end = model.process.last_time_until(last, end)
    if end <= last:
        raise jp.JaxpopError(f"--until must be after the last count, at {data.naming.when(last)}.")
    # A tally holds what happened since the time before, so its gap must stay as it was.
    gap *= 1 if model.reset else np.ceil((end - last) / gap / _MOST_TIMES)
    if (end - last) / gap > 100 * _MOST_TIMES:
        raise jp.JaxpopError("--until is thousands of counts away. Choose a nearer time.")
    return [*np.arange(last + gap, end - 1e-6 * gap, gap), end]


def _new_value(text: str, model: jp.Model) -> Any:
    expression = parse(text)
    for name in names(expression):
        require_choice("parameter", name, model.parameters)
    return lambda p: evaluate(expression, p)


def run(options: argparse.Namespace) -> None:
    # It is imported late, so that a fit need not wait for it.
    from jaxpop.report.judgement import Suitability, judge_model

    fit, carried = load_with_model(options)
    model, scenarios = require_model(carried, options.fit), {}
    values = {k: _new_value(text, model) for k, text in pairs(options.set, "--set").items()}
    if values or options.intervene:
        scenarios["managed"] = jp.Scenario(values, "\n".join(options.intervene))
    times = _times(options, model, fit)
    command = "forecast", options.fit, times, options.set, options.intervene, options.given
    key, given = jax.random.key(options.seed), given_values(options)
    with claimed_folder(options.out, "forecast", options.overwrite, command, _RESULTS) as folder:
        repeat_warnings(fit)
        add_forecast(folder, key, model, fit, times, options.threshold, given, scenarios)
        if judge_model(key, model, fit).answer is Suitability.MISFIT:  # which no fit records
            warn(Code.FORECAST_OF_A_MISFIT())
        print(f"\nWrote the tables and figures in {folder.path}.")
