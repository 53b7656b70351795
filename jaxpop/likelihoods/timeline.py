"""Counts laid out step by step, for the likelihoods that walk through a model's form.

Row 0 is each unit's start, and row `k` is the moment after its step `k`. A kernel scores the counts
of a row, and then takes the step that leaves it. If the step changes nothing, each time has a row.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.data.slots import slot_of
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.model.series import Series
from jaxpop.steps.form import form_of


class Rows(NamedTuple):
    """Each array is (units, rows), until a kernel takes it apart."""

    counts: dict[str, Any]  # NaN where there is nothing to score
    seen_at: Any  # the time of those counts
    #: For each state that is reset, whether it returns to zero before the step that leaves the row.
    zeroed: dict[str, Any]
    goes_on: Any  # whether the unit has a later count


class Timeline(NamedTuple):
    rows: Rows
    places: Any  # (units, times): the row of each time's counts, or beyond the last if it has none

    @property
    def n_rows(self) -> int:
        return self.rows.seen_at.shape[1]

    def by_time(self, by_row: jax.Array) -> jax.Array:
        """Turn contributions of (units, rows) into those of (units, times)."""
        return jnp.take_along_axis(by_row, self.places, axis=1, mode="fill", fill_value=0)


def is_still(model: Model) -> bool:
    return form_of(model).step.is_still and not model.reset


def step_times(model: Model, start: Any, row: Any) -> Any:
    """Return the time of the step that leaves a row."""
    return start + row * (model.process.step_length or 0.0)


def timeline_of(model: Model, series: Series) -> Timeline:
    def steps_until(times: np.ndarray) -> np.ndarray:
        return np.rint((times - series.start[:, None]) / model.process.step_length).astype(np.int32)

    counted = np.any([~np.isnan(table) for table in series.counts.values()], axis=0)
    places = (
        np.indices(counted.shape, np.int32)[1] if is_still(model) else steps_until(series.times)
    )
    last = np.max(np.where(counted, places, 0), axis=1)
    shape = len(counted), last.max() + 1

    def laid_out(table: np.ndarray, blank: Any) -> np.ndarray:
        rows = np.full(shape, blank, table.dtype)
        rows[np.nonzero(counted)[0], places[counted]] = table[counted]
        return rows

    zeroed = {name: np.zeros(shape, bool) for name in series.zero_at}
    for name, when in series.zero_at.items():
        rows = steps_until(np.maximum(when, series.start[:, None]))
        due = (when > -np.inf) & (rows < shape[1])
        zeroed[name][np.nonzero(due)[0], rows[due]] = True
    counts = {name: laid_out(table, np.nan) for name, table in series.counts.items()}
    seen_at = laid_out(series.times, series.start[:, None])
    goes_on = np.arange(shape[1]) < last[:, None]
    return Timeline(Rows(counts, seen_at, zeroed, goes_on), np.where(counted, places, shape[1]))


def counts_of(model: Model, counts: Params, variables: Collection[str]) -> dict[str, Any]:
    """Return the series that belong to these observed variables."""
    return {k: v for k, v in counts.items() if slot_of(k, model.observed).variable in variables}


def variables_in(model: Model, series: Series) -> list[str]:
    """Return the observed variables that the data hold."""
    return [name for name in model.observed if counts_of(model, series.counts, [name])]
