"""Scoring a batch of points, such as those at which the searches ended."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.base.logs import log_mean_exp
from jaxpop.data.counts import Counts
from jaxpop.filters.batches import combine_replicates, filter_batch
from jaxpop.filters.cloud import StepReport
from jaxpop.filters.troubles import filter_troubles
from jaxpop.likelihoods.integration_steps import FOR_A_FINISHED_FIT, Reading, steps_needed
from jaxpop.likelihoods.interface import Details, Likelihood, Point, impossible_count
from jaxpop.likelihoods.particles import Particles
from jaxpop.likelihoods.rounding import rounding_gaps
from jaxpop.random.streams import Stream

_BATCH = 16  # filters in one call, so that any number of points compiles once

Points = dict[str, np.ndarray]
"""Each parameter's value at each point: (points,), or (points, units)."""


class Scores(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    troubles: list[str]  # at the first point
    contributions: np.ndarray  # of each unit and time, at the first point
    rounding_gaps: dict[str, float] = {}  # at the first point


def _size(p: Points) -> int:
    return len(next(iter(p.values())))


@compiled
def _filter_points(likelihood: Particles, stream: Stream, p: Points) -> StepReport:
    columns = {name: values.reshape(_BATCH, -1) for name, values in p.items()}
    return filter_batch(
        likelihood.particle_filter, stream, columns, likelihood.series, (_BATCH, 1)
    )[0]


_combine = jax.jit(lambda steps: combine_replicates(steps.log_likelihood))


@dataclasses.dataclass(frozen=True)
class ParticleScorer:
    """Scores each point by replicated filters."""

    likelihood: Particles
    data: Counts
    n_replicates: int

    def reports(self, stream: Stream, p: Points, n_replicates: int) -> StepReport:
        """Arrays of (points, replicates, units, times)."""
        n = _size(p) * n_replicates
        rows = np.resize(np.arange(n) // n_replicates, (-(-n // _BATCH), _BATCH))
        batches = [
            _filter_points(
                self.likelihood, stream.child(number), {k: v[chosen] for k, v in p.items()}
            )
            for number, chosen in enumerate(rows)
        ]
        shape = (-1, n_replicates, *self.data.times.shape)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:n].reshape(shape), *batches)

    def __call__(self, stream: Stream, p: Points) -> Scores:
        steps = self.reports(stream, p, self.n_replicates)
        first = jax.tree.map(lambda leaf: leaf[0], steps)
        troubles = filter_troubles(self.likelihood.particle_filter, self.data, first)
        values, errors = jax.device_get(_combine(steps))
        # Differences of the running estimate, so that they add up to it though some filters died.
        running = log_mean_exp(np.cumsum(first.log_weight, axis=-1, dtype=float), axis=0)
        with np.errstate(invalid="ignore"):
            return Scores(values, errors, troubles, np.diff(running, prepend=0))

    def closely(self, stream: Stream, p: Points, index: int) -> Scores:
        """One of the points, by as many filters as all of them would get."""
        pooled = dataclasses.replace(self, n_replicates=self.n_replicates * _size(p))
        return pooled(stream, {name: values[[index]] for name, values in p.items()})


@compiled
def _details(likelihood: Likelihood, p: Points) -> Details:
    return map_items(lambda p: likelihood.details(None, Point(p)), p)


@dataclasses.dataclass(frozen=True)
class NoiseFreeScorer:
    """Scores each point once, with more integration steps than the search took."""

    likelihood: Likelihood
    data: Counts

    def __call__(self, stream: Stream, p: Points) -> Scores:
        @functools.cache
        def details(steps: int) -> Any:
            return jax.device_get(_details(self.likelihood.with_steps(steps), p))

        steps = int(self.likelihood.steps)
        fine, predictions, *_ = details(FOR_A_FINISHED_FIT.refinement * steps)
        troubles = []
        if impossible := impossible_count(self.likelihood.model, self.data, fine[0]):
            troubles = [impossible]
        elif self.likelihood.takes_steps and (
            needed := steps_needed(
                lambda n: Reading(level=details(n).contributions[0].sum()), steps
            )
        ):
            troubles = [
                f"{steps} integration steps between counts are too few. Repeat with steps={needed}."
            ]
        gaps = rounding_gaps(self.likelihood, jax.tree.map(lambda leaf: leaf[:1], predictions))
        return Scores(fine.sum(axis=(1, 2)), np.zeros(len(fine)), troubles, fine[0], gaps)

    def closely(self, stream: Stream, p: Points, index: int) -> Scores:
        """One of the points, repeated to fill the batch whose shape is already compiled."""
        return self(stream, {name: values[[index] * _size(p)] for name, values in p.items()})


Scorer = ParticleScorer | NoiseFreeScorer
