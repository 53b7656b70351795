"""What treatments do, in a grower's terms."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpop.core.calls import entry_point
from jaxpop.core.devices import float_type, require_memory
from jaxpop.core.elements import split_element
from jaxpop.core.errors import JaxpopError, require_choice, require_positive, require_whole
from jaxpop.data.names import find_name, fold
from jaxpop.model.clock import checked_times, clock_for
from jaxpop.model.covariate import needs_units
from jaxpop.model.design import labels_of
from jaxpop.model.expression import CONSTANTS
from jaxpop.model.model import Model
from jaxpop.model.process import Schedule
from jaxpop.model.series import known_on_clock, layout_of, require_resolved_counts
from jaxpop.predictions.readings import (
    final_reading,
    read_outcomes,
    readings_of,
    require_threshold,
    sizes_of,
)
from jaxpop.predictions.simulation import Groups, simulate_groups
from jaxpop.predictions.treatments import Treatment, population_designs, treatments_of
from jaxpop.predictions.unfinished import differences, on_their_sides, quantiles
from jaxpop.processes.managed import state_names, stopwatch, with_interventions
from jaxpop.processes.simulate import report_status
from jaxpop.random.streams import Stream
from jaxpop.results.draws import (
    doubtful_params,
    fitted_model,
    has_doubt,
    pooled,
    spread_rows,
    treated_values,
)
from jaxpop.results.fit import Fit, short_number

_INTERVAL = 0.025, 0.975


def label_of(treatment: Treatment) -> str:
    return (
        ", ".join(f"{name}={labels_of([level])[0]}" for name, level in treatment.items())
        or "all plots"
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Outcomes:
    """`values[outcome]` has the shape (treatments, posterior draws, simulated plots)."""

    treatments: list[dict[str, Any]]
    values: dict[str, np.ndarray]
    #: Whether the draws carry the doubt about the parameters. If not, means have no intervals.
    has_doubt: bool = True

    def summary(self) -> pd.DataFrame:
        """Tabulate each outcome's expected value under each treatment, with a 95% interval.

        Beside it is the range that holds 95% of single plots. The expected `passes_threshold` is
        the chance of passing it.
        """
        rows = [
            (label_of(treatment), name, *self._figures(table))
            for name, tables in self.values.items()
            for treatment, table in zip(self.treatments, tables, strict=True)
        ]
        return pd.DataFrame(
            rows,
            columns=["treatment", "outcome", "mean", "q2.5", "q97.5", "plot_q2.5", "plot_q97.5"],
        )

    def _figures(self, table: np.ndarray) -> list[float]:
        """Return the figures of one row of the summary.

        Only a first time is ever NaN, in the plots where its condition never held.
        """
        held = ~np.isnan(table)
        if not held.any():
            return [np.nan] * 5
        expected = np.nanmean(table[held.any(axis=1)], axis=1)
        interval = quantiles(expected, _INTERVAL) if self.has_doubt else [np.nan] * 2
        return [table[held].mean(), *interval, *quantiles(table[held], _INTERVAL)]

    def _matching(self, wanted: Treatment) -> np.ndarray:
        def matches(treatment: Treatment) -> bool:
            columns = {
                find_name(name, treatment, "treatment column"): level
                for name, level in wanted.items()
            }
            return all(
                fold(labels_of([treatment[k]])[0]) == fold(labels_of([v])[0])
                for k, v in columns.items()
            )

        chosen = np.array([matches(treatment) for treatment in self.treatments])
        if not chosen.any():
            raise JaxpopError(
                f"No simulated treatment has {label_of(wanted)}. See summary() for those there are."
            )
        return chosen

    def contrast(self, outcome: str, first: Treatment, second: Treatment) -> pd.Series:
        """Return the expected outcome under `first` less `second`, averaged over what they omit."""
        require_choice("outcome", outcome, self.values)
        one, other = self._matching(first), self._matching(second)
        if (one == other).all():
            raise JaxpopError(
                f"{label_of(first)} and {label_of(second)} are the same simulated plots, so there "
                "is nothing to contrast. Simulate both treatments, with by=."
            )
        gaps = differences(*(np.nanmean(self.values[outcome][k], (0, 2)) for k in (one, other)))
        doubt = [*quantiles(gaps, _INTERVAL), np.mean(gaps > 0)] if self.has_doubt else [np.nan] * 3
        figures = gaps.mean(), *doubt
        name = f"{outcome}: {label_of(first)} less {label_of(second)}"
        return pd.Series(figures, ["mean", "q2.5", "q97.5", "chance_positive"], name=name)

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format=short_number)

    def _repr_html_(self) -> str:
        return self.summary().to_html(index=False, float_format=short_number)


def _read_plots(
    model: Model, stream: Stream, p: dict, first: dict, clocks: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each plot's states at the times in its row of `clocks`, and its status."""
    starts, group_of = np.unique(clocks[:, 0], return_inverse=True)
    members = [np.flatnonzero(group_of == number) for number in range(len(starts))]
    # Plots that start together form a group, which repeats some to be as large as the others.
    rows = np.array([np.resize(each, max(map(len, members))) for each in members])
    p, first = jax.tree.map(lambda column: column[rows], (p, first))
    groups = Groups(p, Schedule._make((starts, starts, clocks[rows[:, 0]])), first)
    run = simulate_groups(model, stream, groups, rows.shape[1], observes=False)
    places = np.unravel_index(np.unique(rows, return_index=True)[1], rows.shape)
    return {name: table[places] for name, table in run.states.items()}, run.status[places]


@entry_point
def outcomes(
    key: jax.Array,
    model: Model,
    fit: Fit,
    by: str | Sequence[str] | Sequence[Treatment] = (),
    *,
    state: str = "N",
    threshold: float | None = None,
    until: float | None = None,
    n: int = 200,
    n_plots: int = 100,
    first: str | None = None,
) -> Outcomes:
    """Simulate the peak size, peak time, cumulative load and passing a threshold, under each
    treatment.

    Every plot of the trial is given the treatment in turn, keeping its other columns, its start
    and its first count, so unbalanced layouts compare fairly. Random effects are drawn afresh, as
    for new plots.

    Args:
        by: unit columns, whose combinations are the treatments, or a list such as [{"Dose": 2.5}].
            Each must be in the formula of a parameter that moves the population.
        state: the one to read. A reset state is read once in each period that its counts cover.
            An array's name means its total.
        threshold: adds the outcome of reaching this many by the time `until` (the last count).
        n: posterior draws, each with `n_plots` simulated plots.
        first: a condition such as "N < 1". It adds whether this comes to hold by `until`, and when
            it first does in the plots where it does.
    """
    model = fitted_model(model, fit)
    require_choice("state", state, state_names(model))
    require_whole(n_plots=n_plots)
    data, layout = fit.data, layout_of(model, fit.data)
    require_resolved_counts(model, layout.counts)
    end = layout.times.max() if until is None else until
    if not layout.start.max() < end < np.inf:
        raise JaxpopError(f"until must be a time after the start, at {layout.start.max():g}.")
    require_threshold(threshold)
    readings = readings_of(model, layout, split_element(state)[0], layout.start, end)
    checked_times(model, layout.start, readings.times[:, -1])
    lines = [stopwatch(model, first)] if first else []
    timed = with_interventions(readings.model, lines, False, readings.recorded(state))
    clock = clock_for(timed, layout.start, readings.times)
    for name in set(timed.parameters) - set(model.parameters):
        require_choice("name in the condition", name, [*CONSTANTS, *state_names(model)])
    n_values = n * n_plots * readings.times.shape[1] * (3 * timed.traits.state_size + 3)
    require_memory("These outcomes", n_values, "Lower n or n_plots.")
    # Plots are dealt out in turn across draws, so that each is used about equally.
    plots = np.arange(n * n_plots).reshape(n, n_plots) % data.n_units
    clocks = clock(readings.times)[plots.ravel()]
    base = {
        name: np.take_along_axis(table, plots, 1)
        for name, table in doubtful_params(model, fit, n).items()
    }
    designs = population_designs(model, fit)
    treatments = treatments_of(fit, designs, by)
    by_unit = known_on_clock(layout.first, clock), known_on_clock(layout.known, clock)
    opening, known = jax.tree.map(lambda table: table[plots.ravel()], by_unit)
    rows = spread_rows(fit, n)
    stream, rng = Stream.from_key(key), Stream.from_key(key).numpy()
    multipliers = {}
    for name in designs:
        sds = (
            pooled(fit.draws[f"{name}_sd"], rows) if f"{name}_sd" in fit.draws else np.zeros((n, 1))
        )
        half = rng.normal(size=(n, -(-n_plots // 2)))
        multipliers[name] = np.exp(
            np.linalg.norm(sds, axis=1, keepdims=True) * np.hstack([half, -half])[:, :n_plots]
        )

    results = []
    for treatment in treatments:
        p = dict(base)
        for name, design in designs.items():
            matrix = design.treated(data.units, data.n_units, treatment)
            p[name] = (
                np.take_along_axis(treated_values(fit, name, n, matrix, treatment), plots, 1)
                * multipliers[name]
            )
        flat = {name: table.ravel().astype(float_type()) for name, table in p.items()}
        states, status = _read_plots(timed, stream, flat | known, opening, clocks)
        report_status(model, status, f"paths for {label_of(treatment)}")
        found = read_outcomes(readings, clock, plots.ravel(), states, status, state, threshold)
        results.append({name: values.reshape(plots.shape) for name, values in found.items()})
    tables = {name: np.array([each[name] for each in results]) for name in results[0]}
    return Outcomes(treatments, tables, has_doubt(fit))


@entry_point
def extra_over_baseline(
    key: jax.Array,
    model: Model,
    fit: Fit,
    time: float = 6.0,
    *,
    state: str = "C",
    initial: Mapping[str, Any] | None = None,
    n: int = 1000,
) -> pd.DataFrame:
    """Return draws of how far each effect's cell exceeds the reference cell, a column an effect.

    This is figure 7 of Gillespie and Golightly (2010): every state starts at 1 at time 0, unless
    `initial` says otherwise, and `state` is read at `time`. A slope's cell is one unit above its
    mean. An effect that acts only on the counting, or on the start, has no column.
    """
    model = fitted_model(model, fit)
    require_choice("state", state, model.initial)
    require_positive(time=time)
    reading = final_reading(model, layout_of(model, fit.data), state, time)
    started = reading.model.replace(initial=initial or dict.fromkeys(model.initial, 1), t0=0.0)
    checked_times(started, 0.0, reading.times[0, -1:])
    for name, use in started.traits.known_uses.items():
        if needs_units(started.covariates[name]) and (use.moves or use.starts):
            raise JaxpopError(
                f"{name!r} differs by unit, so there is no one reference cell. Use jp.outcomes."
            )
    designs = population_designs(started, fit)
    cells: dict[str, dict[str, Any]] = {"Intercept": {}}
    for design in designs.values():
        for term, column in zip(design.terms[1:], design.columns, strict=True):
            cells[term] = {
                k: design.centres[k] + 1 if level is None else level for k, level in column
            }
    if len(cells) == 1:
        raise JaxpopError(
            "This fit has no effects on the population's rates. Give a rate a jp.Effects prior "
            "with a formula (--effects)."
        )
    p = {
        name: np.tile(table[:, 0], len(cells))
        for name, table in doubtful_params(model, fit, n).items()
    }
    for name, design in designs.items():
        values = [
            treated_values(fit, name, n, design.cell(cell)[None], cell) for cell in cells.values()
        ]
        p[name] = np.concatenate(values).ravel().astype(float_type())
    # Only the counting reads these, and it is not used.
    p |= {
        k: np.ones_like(next(iter(p.values())))
        for k, v in started.covariates.items()
        if needs_units(v)
    }
    clock = clock_for(started, 0.0, reading.times)(reading.times[0])
    clocks = np.broadcast_to(clock, (len(cells) * n, len(clock)))
    states, status = _read_plots(started, Stream.from_key(key), p, {}, clocks)
    report_status(started, status)
    totals = on_their_sides(repr(state), sizes_of(states, state)[:, -1], np.asarray(status))
    totals = totals.reshape(len(cells), n)
    return pd.DataFrame(differences(totals[1:], totals[0]).T, columns=list(cells)[1:])
