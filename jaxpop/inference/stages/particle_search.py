"""Finding a posterior whose likelihood is a noisy estimate, and the particles that it needs."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.codes import Code
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.evolution import (
    POPULATION,
    evolve,
    other_neighbourhoods,
    valley_between,
)
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.audits.modes import Modes
from jaxpop.inference.candidates import measure_noise
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.posterior import LARGE_BATCH, Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.particle.tuning import AIMED_VARIANCE, tune_particles
from jaxpop.random.streams import Stream

FEWEST_FURTHER_SEARCHES = 2  # for other hills, each from a neighbourhood of its own
_PRIOR_BATCHES = 32  # populations of prior draws that each search begins with
_SLACK = 0.03  # a search need only come this close, since warm-up finishes it
_FIRST_SD = 0.02  # of a walk, in directions where the search's points are too few to tell


class _Ending(NamedTuple):
    """The population with which a search ended, best first."""

    points: np.ndarray
    values: np.ndarray

    @property
    def height(self) -> float:
        return float(np.median(self.values))

    @property
    def is_possible(self) -> bool:
        return bool(np.isfinite(self.values[0]))


class _Search(NamedTuple):
    posterior: Posterior
    streams: Iterator[Stream]
    settings: Settings

    def score(self, points: np.ndarray, rivals: Any = -np.inf) -> np.ndarray:
        # A point that falls far behind its rival is given up, before its paths can explode further.
        floors = np.minimum(rivals, 0) - self.settings.abandoned_gap
        return nan_to_neg_inf(self.posterior.score(next(self.streams), points, floors).lp)

    def climb(self, slack: float = _SLACK, start: np.ndarray | None = None) -> _Ending:
        n_batches = _PRIOR_BATCHES if start is None else 1
        space = self.posterior.space
        return _Ending(*evolve(next(self.streams), space, self.score, n_batches, slack, start))

    def distinct(self, endings: list[_Ending]) -> list[_Ending]:
        """Return the highest ending on each hill, highest first."""
        hills: list[_Ending] = []
        for ending in sorted(endings, key=lambda each: -each.height):
            if ending.is_possible and all(
                valley_between(hill.points[0], ending.points[0], self.score) for hill in hills
            ):
                hills.append(ending)
        return hills

    def all_hills(self, found: list[_Ending], n_more: int) -> list[_Ending]:
        """Return the hills of these searches and of more that begin far from them, highest first.

        A search of the whole prior is drawn to the broadest hill, which need not be the highest.
        Counts of a cycle are roughly matched by many faster cycles, and closely by one slow one.
        """
        known = [found[0].points[0]]
        starts = other_neighbourhoods(next(self.streams), self.posterior.space, self.score, known)
        more = [self.climb(start=points) for points in itertools.islice(starts, n_more)]
        hills = self.distinct(found + more)
        if len(hills) == 1:
            return hills
        # Only now is it worth finding how high each one is. The values that a search keeps are the
        # lucky ones, and more so where the filter is noisy, so the hills are compared afresh.
        tops = [self.climb(0.0, hill.points).points for hill in hills]
        return self.distinct([_Ending(top, self.score(top)) for top in tops]) or hills


def search_with_particles(
    stream: Stream,
    posterior: Posterior,
    data: Counts,
    settings: Settings,
    may_strengthen: bool = False,
    n_further: int = FEWEST_FURTHER_SEARCHES,
) -> tuple[Posterior, np.ndarray, Modes]:
    """Return the posterior that was searched, good points on its highest hill, and every hill."""
    search = _Search(posterior, map(stream.child, itertools.count()), settings)
    found = sorted([search.climb(), search.climb()], key=lambda k: (-k.height, -k.values[0]))
    while not found[0].is_possible:
        if not (may_strengthen and (stronger := search.posterior.strengthened())):
            raise search.posterior.refusal(next(search.streams), found[0].points[0], data)
        search = search._replace(posterior=stronger)
        found = [search.climb()]
    hills = search.all_hills(found, n_further)
    log_mass = [hill.height for hill in hills] if len(hills) > 1 else [0.0]
    modes = Modes(np.array([hill.points[0] for hill in hills]), np.array(log_mass))
    return search.posterior, hills[0].points[np.isfinite(hills[0].values)][: POPULATION // 2], modes


def _typical_point(stream: Stream, posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """Return the middle of the points, or the best of them if the middle is between two hills."""
    middle = np.median(points, axis=0)
    lp = posterior.score(stream, np.repeat([middle, points[0]], POPULATION // 2, axis=0)).lp
    at_middle, at_best = np.median(nan_to_neg_inf(lp).reshape(2, -1), axis=1)
    return middle if at_middle >= at_best else points[0]


class _Variance(NamedTuple):
    value: float


@dataclasses.dataclass(frozen=True)
class SearchWithParticles(Stage[Knowledge]):
    tunes_particles: bool
    n_further: int

    @property
    def summary(self) -> str:
        return "Find the highest hill by differential evolution, and measure the filter's noise"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        def search(stream: Stream) -> tuple:
            posterior, points, modes = search_with_particles(
                stream.child(0),
                known.posterior.replace(draws_paths=False),
                runner.job.data,
                runner.settings,
                self.tunes_particles,
                self.n_further,
            )
            centre = np.tile(_typical_point(stream.child(1), posterior, points), (LARGE_BATCH, 1))

            def variance_with(n: int) -> float:
                return measure_noise(stream.child(1 + n), posterior.with_particles(n), centre)[
                    0
                ].variance

            n = posterior.likelihood.n_particles
            if self.tunes_particles:
                return points, modes, *tune_particles(variance_with, n, AIMED_VARIANCE)
            return points, modes, n, variance_with(n)

        points, modes, n, variance = runner.once("searching", search)
        spread = np.resize(points, (POPULATION + 2 * points.shape[1], points.shape[1]))
        spread = spread + _FIRST_SD * runner.stream().numpy().normal(size=spread.shape)
        known = known.replace(posterior=known.posterior.with_particles(n))
        known = known.replace(points=np.concatenate([points, spread]))
        return known.noting(modes, _Variance(variance)), Verdict.DONE


@dataclasses.dataclass(frozen=True)
class ReportNoise(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Check that the filter's noise let the chains move"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        variance, n = known.note(_Variance), known.posterior.likelihood.n_particles
        assert variance is not None
        figures = {"n_particles": n, "log_likelihood_variance": float(variance.value)}
        cautions = []
        if variance.value > runner.settings.sticky_variance:
            cautions.append(Code.STICKY_CHAINS(n_particles=n, variance=variance.value))
        return known.amended(known.sample.adding(figures, cautions)), Verdict.DONE
