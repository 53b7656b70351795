"""Each treatment of a trial against the others, in what they do to the population."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.model.design import labels_of
from jaxpop.model.model import Model
from jaxpop.model.series import layout_of, work_of_a_path
from jaxpop.predictions.outcomes import Outcomes, outcomes
from jaxpop.predictions.treatments import population_designs
from jaxpop.predictions.unfinished import differences, quantiles
from jaxpop.results.draws import design_of, effects_of, has_doubt, treated_values
from jaxpop.results.fit import Fit

MOST_LEVELS = 12
MEASURES = {"peak": "peak_size", "load": "cumulative_load"}
COLUMNS = [
    "column", "level", "against", "measure", "of", "difference", "low", "high", "percent",
    "percent_low", "percent_high", "chance_higher",
]  # fmt: skip
_DRAWS = 400
_EVENTS = 4e8  # that all the simulated plots may take, which is about a second's work
_FEWEST_PLOTS, _MOST_PLOTS = 8, 200  # for each draw and treatment
_WORK_OF_READINGS = 100  # of one state between two counts, in the units of the cost model


def levels_of(fit: Fit) -> dict[str, list[Any]]:
    """Return the levels of each column in a formula, the reference first.

    A slope has its two ends.
    """
    levels: dict[str, list[Any]] = {}
    for design in (design_of(fit, name) for name in effects_of(fit)):
        used = dict.fromkeys(name for term in design.columns for name, _ in term)
        for name in (name for name in used if name not in levels):
            tried = fit.data.units[name]
            levels[name] = design.levels.get(name) or [tried.min().item(), tried.max().item()]
    return levels


def main_states(model: Model) -> list[str]:
    """Return the first few states that are counted."""
    counted = [name for name in model.initial if name in model.traits.observed_states]
    return (counted or list(model.initial))[:3]


def _work(model: Model, data: Counts) -> float:
    """Price one simulated plot, which is read many times between its counts."""
    path = work_of_a_path(model, layout_of(model, data)) / data.n_units
    return path + _WORK_OF_READINGS * data.times.shape[1] * model.traits.state_size


def _n_plots(model: Model, data: Counts, n_treatments: int) -> int:
    """Return as many plots as time allows, with each of the trial's own used equally often."""
    n = 1 if model.traits.has_one_path else _FEWEST_PLOTS
    if not n_treatments:  # then nothing is averaged, and the draws share out the plots
        return n
    if not model.traits.has_one_path:
        n = int(np.clip(_EVENTS / (_work(model, data) * _DRAWS * n_treatments), n, _MOST_PLOTS))
    return data.n_units * max(n // data.n_units, 1) if data.n_units <= 64 else max(n, 64)


def _compared(expected: Mapping[Any, np.ndarray], with_doubt: bool) -> list[tuple]:
    """Return a row for each pair of levels, from each level's expected value at each draw."""
    rows = []
    for against, level in itertools.combinations(expected, 2):
        ours, theirs = expected[level], expected[against]
        if not with_doubt:  # one point, about which only the simulation varies
            ours, theirs = ours.mean(keepdims=True), theirs.mean(keepdims=True)
        gaps = differences(ours, theirs)
        has_ratio = theirs.min() > 0 and ours.min() >= 0
        with np.errstate(invalid="ignore"):
            percent = (
                100 * np.where(gaps == 0, 0, ours / theirs - 1) if has_ratio else np.nan * gaps
            )
        limits = np.array([quantiles(each, [0.5, 0.025, 0.975]) for each in (gaps, percent)])
        if np.isinf(limits).any():
            raise JaxpopError(
                f"Under {level} or {against}, the population explodes in too many of the draws for "
                "the two to be compared. Check the rates for explosive growth."
            )
        doubt = 1.0 if with_doubt else np.nan
        figures = limits * [1, doubt, doubt]
        chance = doubt * (np.mean(gaps > 0) + np.mean(gaps == 0) / 2)
        rows.append((*(labels_of([k])[0] for k in (level, against)), *figures.ravel(), chance))
    return rows


@dataclasses.dataclass(frozen=True)
class Contrasts:
    levels: dict[str, list[Any]]
    outcomes: dict[str, Outcomes]  # by state
    table: pd.DataFrame


def _parameter_values(fit: Fit, name: str, column: str, levels: list[Any]) -> dict[Any, Any]:
    """Return its mean over the trial's plots, at each draw, if all of them had each level."""
    design, data, n = design_of(fit, name), fit.data, 5 * _DRAWS
    if column not in design.levels and column not in design.centres:
        return {}
    values = {}
    for level in levels:
        matrix = design.treated(data.units, data.n_units, {column: level})
        try:
            values[level] = treated_values(fit, name, n, matrix, {column: level}).mean(axis=1)
        except JaxpopError:  # a cell that the trial lacked, of which `outcomes` gives the word
            return {}
    return values


def contrasts(key: jax.Array, model: Model, fit: Fit) -> Contrasts:
    """Compare the treatments.

    With no treatment that moves the population, the outcomes are those of all the plots.
    """
    levels = levels_of(fit)
    designs = population_designs(model, fit).values() if levels else ()
    acting = {name for design in designs for term in design.columns for name, _ in term}
    compared = {k: each for k, each in levels.items() if len(each) <= MOST_LEVELS}
    treatments = [{k: level} for k, each in compared.items() if k in acting for level in each]
    n_plots = _n_plots(model, fit.data, len(treatments))
    results = {
        state: outcomes(key, model, fit, treatments, state=state, n=_DRAWS, n_plots=n_plots)
        for state in main_states(model)
    }
    rows = []
    for column, own in compared.items():
        values = {}
        for (state, result), measure in itertools.product(results.items(), MEASURES):
            expected = result.values[MEASURES[measure]].mean(axis=2)
            pairs = zip(result.treatments, expected, strict=True)
            values[measure, state] = {t[column]: each for t, each in pairs if column in t}
        for name in effects_of(fit):
            values["parameter", name] = _parameter_values(fit, name, column, own)
        for subject, by_level in values.items():
            pairs_compared = _compared(by_level, has_doubt(fit))
            rows += [(column, *row[:2], *subject, *row[2:]) for row in pairs_compared]
    return Contrasts(levels, results, pd.DataFrame(rows, columns=COLUMNS))
