"""Finding a posterior whose likelihood is a noisy estimate, and the particles that it needs."""

import enum
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpop.methods.driver import Job
from jaxpop.methods.particle_checks import noise_variance
from jaxpop.methods.posterior import Posterior, evaluate_batch
from jaxpop.methods.starts.evolution import POPULATION, evolve, other_neighbourhoods, valley_between
from jaxpop.random.streams import Stream

_FEWEST_PARTICLES, _MOST_PARTICLES = 16, 2**14
_AIMED_VARIANCE = 1.2  # near the optimum of Doucet, Pitt, Deligiannidis and Kohn (2015)
_TOLERATED_EXCESS = 1.25  # over that variance, since the optimum is flat
# Particles are taken away only down to this, since the run's length is fixed, and must still do.
_SAFE_VARIANCE = 0.5
_PRIOR_BATCHES = 32  # populations of prior draws that each search begins with
_SLACK = 0.03  # a search need only come this close, since warm-up finishes it
_ABANDONED_GAP = 50  # in log units behind its rival, at which a point's filter is given up
_NOISE_BATCHES = 4  # populations of filters in each half of the measurement of their noise


class _Task(enum.IntEnum):
    EXPLAIN_FAILURE = -1
    OTHER_MODES = -2
    SEARCH = -3  # and every number below it


class Located(NamedTuple):
    posterior: Posterior  # with its number of particles settled
    points: np.ndarray  # good ones, best first
    variance: float  # of the log-likelihood among them
    searches: list[tuple[np.ndarray, np.ndarray]]  # the points and values at which each ended
    searched: Posterior  # with the particles that they used


def _scores(
    posterior: Posterior, streams: Iterator[Stream], points: np.ndarray, rivals: Any = -np.inf
) -> np.ndarray:
    # A point that falls far behind its rival is given up, before its paths can explode further.
    floors = np.full(len(points), np.minimum(rivals, 0) - _ABANDONED_GAP, points.dtype)
    return np.asarray(evaluate_batch(posterior, next(streams), points, floors=floors)["lp"])


def find_all_modes(job: Job, located: Located, n_searches: int) -> dict[str, np.ndarray]:
    """The points "u" of the distinct modes, after `n_searches` more, and a rough "log_mass"."""
    streams = map(job.stream(_Task.OTHER_MODES).child, itertools.count())
    space, score = located.searched.space, functools.partial(_scores, located.searched, streams)
    starts = other_neighbourhoods(next(streams), space, score, [located.points[0]])
    more = [
        evolve(next(streams), space, score, 1, _SLACK, start=points)
        for points in itertools.islice(starts, n_searches)
    ]
    hills: list[np.ndarray] = []
    for points, values in [*located.searches, *more]:
        if np.isfinite(values[0]) and all(valley_between(h[0], points[0], score) for h in hills):
            hills.append(points)
    heights = np.zeros(1)
    if len(hills) > 1:  # only now is it worth finding how high each one is
        hills = [evolve(next(streams), space, score, 1, start=points)[0] for points in hills]
        heights = np.array([np.median(np.nan_to_num(score(h), nan=-np.inf)) for h in hills])
    return {"u": np.array([points[0] for points in hills]), "log_mass": heights}


def search_with_particles(job: Job, posterior: Posterior, tune: bool) -> Located:
    """Search the prior. If `tune`, use as many particles as make the likelihood steady enough."""
    streams = job.streams_from(_Task.SEARCH)

    def score(points: np.ndarray, rivals: Any = -np.inf) -> np.ndarray:
        return _scores(posterior, streams, points, rivals)

    def search() -> tuple[np.ndarray, np.ndarray]:
        return evolve(next(streams), posterior.space, score, _PRIOR_BATCHES, _SLACK)

    searches = sorted([search(), search()], key=lambda found: -np.median(found[1]))
    points, values = searches[0]
    while tune and not np.isfinite(values[0]):
        if posterior.likelihood.n_particles >= _MOST_PARTICLES // 2:
            break
        posterior = posterior.with_particles(8 * posterior.likelihood.n_particles)
        searches = [search()]
        points, values = searches[0]
    if not np.isfinite(values[0]):
        raise posterior.refusal(job.stream(_Task.EXPLAIN_FAILURE), points[0], job.data)
    located = functools.partial(Located, searches=searches, searched=posterior)
    points = points[np.isfinite(values)][: POPULATION // 2]
    centre = np.tile(np.median(points, axis=0), (POPULATION, 1))
    while True:
        halves = (np.concatenate([score(centre) for _ in range(_NOISE_BATCHES)]) for _ in range(2))
        variance = noise_variance(*halves)
        excess = variance / _AIMED_VARIANCE
        n = posterior.likelihood.n_particles
        if tune and variance < _SAFE_VARIANCE / 2:
            needed = max(n * variance / _SAFE_VARIANCE, _FEWEST_PARTICLES)
            fewer = min(2 ** int(np.ceil(np.log2(needed))), n)
            return located(posterior.with_particles(fewer), points, variance * n / fewer)
        if not tune or excess <= _TOLERATED_EXCESS:
            return located(posterior, points, variance)
        if n >= _MOST_PARTICLES:
            return located(posterior, points, variance)
        wanted = min(n * 2 ** int(np.round(np.log2(np.clip(excess, 2, 16)))), _MOST_PARTICLES)
        posterior = posterior.with_particles(wanted)
        if excess < 4:  # a small change follows the 1 / n law, and is not worth compiling to check
            return located(posterior, points, variance * n / wanted)
