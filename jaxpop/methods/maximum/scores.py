"""Scoring a batch of points, such as those at which the searches ended."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.data.counts import Counts
from jaxpop.filters.batches import combine_replicates, filter_batch
from jaxpop.filters.cloud import StepReport
from jaxpop.filters.troubles import filter_troubles
from jaxpop.likelihoods.integration_steps import FOR_A_FINISHED_FIT, Reading, steps_needed
from jaxpop.likelihoods.interface import Likelihood, Point, impossible_count
from jaxpop.likelihoods.particles import Particles
from jaxpop.random.streams import Stream

_BATCH = 16  # filters in one call, so that any number of points compiles once

Points = dict[str, np.ndarray]
"""Each parameter's value at each point."""


class Scores(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    troubles: list[str]  # at the first point
    contributions: np.ndarray  # of each unit and time, at the first point


@compiled
def _filter_points(likelihood: Particles, stream: Stream, p: Points) -> StepReport:
    columns = {name: values[:, None] for name, values in p.items()}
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
        n = len(next(iter(p.values()))) * n_replicates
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
        return Scores(values, errors, troubles, first.log_weight.mean(axis=0))


@compiled
def _contributions(likelihood: Likelihood, p: Points) -> jax.Array:
    return map_items(lambda p: likelihood.details(None, Point(p)).contributions, p)


@dataclasses.dataclass(frozen=True)
class NoiseFreeScorer:
    """Scores each point once, with more integration steps than the search took."""

    likelihood: Likelihood
    data: Counts

    def __call__(self, _: Stream, p: Points) -> Scores:
        @functools.cache
        def contributions(steps: int) -> np.ndarray:
            return np.asarray(_contributions(self.likelihood.with_steps(steps), p))

        steps = int(self.likelihood.steps)
        fine = contributions(FOR_A_FINISHED_FIT.refinement * steps)
        troubles = []
        if impossible := impossible_count(self.data, fine[0]):
            troubles = [impossible]
        elif self.likelihood.takes_steps and (
            needed := steps_needed(lambda n: Reading(level=contributions(n)[0].sum()), steps)
        ):
            troubles = [
                f"{steps} integration steps between counts are too few. Repeat with steps={needed}."
            ]
        return Scores(fine.sum(axis=(1, 2)), np.zeros(len(fine)), troubles, fine[0])


Scorer = ParticleScorer | NoiseFreeScorer
