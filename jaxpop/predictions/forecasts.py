"""`jp.forecast`: what comes after the last counts, and what would under other management."""

import dataclasses
import warnings
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpop.core.calls import entry_point
from jaxpop.core.elements import as_elements, split_element
from jaxpop.core.errors import (
    JaxpopError,
    listing,
    require_choice,
    require_whole,
)
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.binding import bind
from jaxpop.model.clock import checked_times
from jaxpop.model.known import require_future_values
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.model.series import layout_of, require_resolved_counts
from jaxpop.predictions.last_states import last_count_times, last_counted, last_states
from jaxpop.predictions.onward import Onward
from jaxpop.predictions.predictive import central_interval, increasing_times
from jaxpop.predictions.readings import CHANCES, read_outcomes, readings_of, require_threshold
from jaxpop.predictions.scenarios import Scenario, lines_of, new_values
from jaxpop.predictions.unfinished import HeldPaths, differences, quantiles
from jaxpop.priors.describe import describe
from jaxpop.processes.managed import state_names
from jaxpop.processes.windows import OnwardWindows, onward_windows
from jaxpop.random.streams import Stream
from jaxpop.results.draws import fitted_model
from jaxpop.results.fit import Fit

AS_FITTED = "as fitted"


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """`states[name]` and `observations[name]` have the shape (paths, units, times).

    An array's own axes follow those. `scenarios[name]` is a forecast of the same form, whose paths
    share their parameters, starts and random numbers with these.
    """

    times: np.ndarray
    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]
    status: np.ndarray
    scenarios: dict[str, "Forecast"]
    _onward: Onward
    _held: HeldPaths

    @property
    def data(self) -> Counts:
        """Return the counts that the forecast starts from."""
        return self._onward.data

    def interval(self, name: str, level: float = 0.9) -> np.ndarray:
        """Return the lower limit, median and upper limit of an observed variable or a state."""
        return central_interval(self._held, name, level)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the mean, median and central interval of each state and count,
        by unit and time.
        """
        tables, units = [], list(map(self.data.label, range(self.data.n_units)))
        for scenario, each in {AS_FITTED: self, **self.scenarios}.items():
            for kind, arrays in ("state", each._held.states), ("count", each._held.observations):
                numbers = as_elements(arrays, {k: table.shape[3:] for k, table in arrays.items()})
                for name, table in numbers.items():
                    values = each._held.on_their_sides(name, table)
                    low, median, high = quantiles(
                        values, [(1 - level) / 2, 0.5, (1 + level) / 2], 0
                    )
                    mean = values.mean(axis=0, dtype=float)
                    figures = {"mean": mean, "low": low, "median": median, "high": high}
                    labels = {"scenario": scenario, "kind": kind, "name": name}
                    places = {
                        "unit": np.repeat(units, len(self.times)),
                        "time": np.tile(self.times, len(units)),
                    }
                    tables.append(
                        pd.DataFrame(labels | places | {k: v.ravel() for k, v in figures.items()})
                    )
        return pd.concat(tables, ignore_index=True)

    @entry_point
    def outcomes(
        self,
        state: str | None = None,
        threshold: float | None = None,
        *,
        first: str | None = None,
        unit: int | None = None,
    ) -> pd.DataFrame:
        """Tabulate the peak, load and the chance of reaching a threshold under each scenario, to
        the last time.

        Each row gives an outcome's mean and its 90% range over the paths. `change` is its mean
        difference from the forecast as fitted, with the Monte Carlo error `change_se`.

        Args:
            state: by default the first. An array's name means its total.
            first: a condition such as "N < 1". It adds the chance that this comes to hold, and
                when it first does on the paths where it does.
            unit: the number of one unit. By default the paths of all are pooled.
        """
        onward = self._onward
        model, state = onward.model, state or next(iter(onward.model.initial))
        require_choice("state", state, state_names(model))
        require_choice("unit", unit, [None, *range(self.data.n_units)])
        require_threshold(threshold)
        layout, last_times = onward.layout, onward.last_times
        end = np.max(model.process.landing_times(layout.start, self.times[-1:]))
        readings = readings_of(model, layout, split_element(state)[0], last_times, end)
        times = readings.times
        openings = np.column_stack([np.full(len(times), -np.inf), times[:, :-1]])
        windows = OnwardWindows(
            dict.fromkeys(model.reset, np.ones(len(times), bool)),
            dict.fromkeys(model.reset, openings),
        )
        chosen = np.flatnonzero(last_times <= end) if unit is None else np.array([unit])
        found = {}
        runs = onward.run(readings.model, times, windows, first, readings.recorded(state))
        for name, run, clock in runs:
            states = {k: v[chosen].reshape(-1, *v.shape[2:]) for k, v in run.states.items()}
            rows, status = np.repeat(chosen, run.status.shape[1]), run.status[chosen].ravel()
            found[name] = read_outcomes(readings, clock, rows, states, status, state, threshold)
        return _comparison(found)

    def __repr__(self) -> str:
        others = f", and under {listing(self.scenarios)}" if self.scenarios else ""
        return (
            f"Forecast: {len(self.status)} paths for each of {self.data.n_units} unit(s), to time "
            f"{self.times[-1]:g}{others}"
        )


def _comparison(found: dict[str, dict[str, np.ndarray]]) -> pd.DataFrame:
    rows = []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it may never happen
        for outcome, baseline in found[AS_FITTED].items():
            for scenario, outcomes in found.items():
                # Only a first time is ever NaN, on the paths where its condition never held.
                both = outcomes[outcome], differences(outcomes[outcome], baseline)
                values, gaps = (each[~np.isnan(each)] for each in both)
                has_spread = values.size and outcome not in CHANCES
                spread = quantiles(values, [0.05, 0.95]) if has_spread else [np.nan] * 2
                error = np.std(gaps) / np.sqrt(gaps.size)
                rows.append((outcome, scenario, np.mean(values), *spread, np.mean(gaps), error))
    return pd.DataFrame(
        rows, columns=["outcome", "scenario", "mean", "q5", "q95", "change", "change_se"]
    )


@entry_point
def forecast(
    key: jax.Array,
    model: Model,
    fit: Fit | Params,
    data: Counts | None = None,
    times: Any = None,
    *,
    n: int = 1000,
    proposal: str | Proposal = "auto",
    scenarios: Mapping[str, Scenario] | None = None,
    given: Mapping[str, Any] | None = None,
) -> Forecast:
    """Simulate on from each unit's last count, given all its counts so far.

        ahead = jp.forecast(key, model, fit, times=[9, 10])

    Each path has its own draw of the parameters and of the hidden state.

    Args:
        fit: a fit by any method, or a dict of parameters that are known without doubt.
        data: by default the fit's own. Later counts of the same units update the state, and leave
            the parameters as they were fitted.
        n: the number of paths for each unit.
        scenarios: a `jp.Scenario` for each name, to set beside the forecast as fitted.
        given: values from the last count on, in every scenario, such as the effort that is planned.
            They are written as in a `jp.Scenario`.
    """
    require_whole(n=n)
    model, data = _model_and_data(model, fit, data)
    layout = layout_of(model, data)
    require_resolved_counts(model, layout.counts)
    grid, last_times = increasing_times(times), last_count_times(data)
    if grid[0] < last_times.min():
        raise JaxpopError(
            f"Forecast times must increase from the last count, at time {last_times.min():g}. For "
            "earlier times, use jp.predict."
        )
    starts = layout.start[:, None]
    last_read = np.take_along_axis(layout.times, last_counted(data)[:, None], 1)
    layout = layout._replace(times=np.minimum(layout.times, last_read))
    landed = checked_times(model, starts, np.maximum(grid, starts), replaced=given or {})
    require_future_values(model, data, landed.max(), given or {})
    plans = _checked_scenarios(model, scenarios or {}, last_times)

    stream = Stream.from_key(key)
    start = last_states(stream.child(0), model, fit, data, n, proposal)

    def values_of(values: Mapping[str, Any], since: float | None) -> dict[str, Any]:
        return new_values(
            model, values, data, start.p, (last_times.min() if since is None else since, grid[-1])
        )

    changes = {name: (plan, values_of(plan.values, plan.since)) for name, plan in plans.items()}
    onward = Onward(
        stream.child(1), model, data, layout, start, values_of(given or {}, None), changes
    )
    return _at_times(onward, grid, landed)


def _model_and_data(model: Model, fit: Fit | Params, data: Any) -> tuple[Model, Counts]:
    """Return the model as it was fitted, and the counts to go on from."""
    if data is None and isinstance(fit, Fit):
        data = fit.data
    if not isinstance(data, Counts):
        raise JaxpopError(
            "data must be the jp.Counts to go on from. Give the times by name, as in times=[9, 10]."
        )
    if not isinstance(fit, Fit):
        return bind(model, fit, data), data
    if describe(data.units) != describe(fit.data.units) or data.n_units != fit.data.n_units:
        raise JaxpopError("data must hold the units that were fitted, in the same order.")
    return fitted_model(model, fit), data


def _checked_scenarios(model: Model, scenarios: Any, last_times: np.ndarray) -> dict[str, Scenario]:
    if not isinstance(scenarios, Mapping) or not all(
        isinstance(each, Scenario) for each in scenarios.values()
    ):
        raise JaxpopError("scenarios must be a dict from each name to a jp.Scenario.")
    if AS_FITTED in scenarios:
        raise JaxpopError(f"{AS_FITTED!r} is the forecast's own name. Give the scenario another.")
    for name, scenario in scenarios.items():
        lines_of(model, scenario, 0)  # which refuses a slip before any filter has run
        if scenario.since is not None and scenario.since < last_times.min():
            raise JaxpopError(
                f"{name!r} begins at time {scenario.since:g}, before the last count at "
                f"{last_times.min():g}. A forecast cannot change the past: raise since."
            )
    return {AS_FITTED: Scenario(), **scenarios}


def _at_times(onward: Onward, grid: np.ndarray, landed: np.ndarray) -> Forecast:
    """Simulate the forecast.

    `landed` holds the time at which each unit's model is read for each of the `grid`.
    """
    model, last_times = onward.model, onward.last_times[:, None]
    by_unit = [
        onward_windows(model, jax.tree.map(itemgetter(unit), onward.layout), row)
        for unit, row in enumerate(landed if model.reset else landed[:1])
    ]
    windows = jax.tree.map(lambda *rows: np.stack(rows), *by_unit)
    is_begun = grid >= np.minimum(last_times, last_count_times(onward.data)[:, None])
    results = {}
    for name, run, _ in onward.run(model, np.maximum(landed, last_times), windows):
        own = run._replace(
            states={state: run.states[state] for state in model.initial},
            observations={variable: run.observations[variable] for variable in model.observed},
        )
        held = HeldPaths.of(own, is_begun)
        states, observations = held.blanked(held.states), held.blanked(held.observations)
        results[name] = Forecast(grid, states, observations, run.status.T, {}, onward, held)
    return dataclasses.replace(results.pop(AS_FITTED), scenarios=results)
