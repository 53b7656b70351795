"""The ways to the maximum of the exact likelihood, for one setting of the fixed parameters."""

import contextlib
import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxpop.filters.state_box import TooLargeError
from jaxpop.likelihoods.master import Master
from jaxpop.methods.automatic import newton
from jaxpop.methods.automatic.corners import corner_near
from jaxpop.methods.automatic.correction import Study, correctable
from jaxpop.methods.automatic.exact import (
    Candidate,
    candidates,
    choose_exact,
    is_in_reach,
    words_for,
)
from jaxpop.methods.automatic.newton import Climb, Heights
from jaxpop.methods.automatic.noise import Noise
from jaxpop.methods.automatic.readings import closure_signs
from jaxpop.methods.automatic.targets import Target, possible
from jaxpop.methods.automatic.uncertainty import determined_axes
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal
from jaxpop.methods.starts.evolution import PRIOR_BATCHES, evolve
from jaxpop.random.streams import Stream

_BATCH = 8  # points, as Newton's method has few to try at once
_FIRST_STEPS = 16
_DRAWS = 256  # about the maximum, at which to check it
_HARMLESS_SHIFT = 0.2  # in standard errors, which loses a fiftieth of a log unit
_AIMED_ERROR = 0.06  # of a correction, in standard errors
_MOST_STUDIES = 3
_MOST_NOISE_FOR_A_CHECK = 0.5  # a variance, above which a shift that matters could pass unseen
_MOST_MASTER_WORK = 2e7  # of one point, as counted in `exact`


class Summit(NamedTuple):
    climbed: Target  # whose curvature is `precision`
    exact: Target | None  # by which to score it, if the model has one in reach
    climbs: list[Climb]  # highest first
    u: np.ndarray
    precision: np.ndarray
    route: str
    is_right: bool = True  # whether this is known to be the exact likelihood's maximum too
    options: tuple[Candidate, ...] = ()  # the exact likelihoods, for a search that starts again
    at_a_wall: np.ndarray | bool = False  # for each coordinate, whether the likelihood ends there


def heights_of(target: Target, stream: Stream, is_local: bool = False) -> Heights:
    """The log-likelihood alone. If `is_local`, each call's points are near the last call's best."""
    streams, guess = map(stream.child, itertools.count()), None

    def heights(u: np.ndarray) -> np.ndarray:
        nonlocal guess
        scores = target(next(streams), u, guess=guess)
        values = np.where(scores["lp"] > -np.inf, possible(scores["by_unit"].sum(axis=1)), -np.inf)
        if is_local and scores["guess"] is not None and np.isfinite(values).any():
            guess = scores["guess"][values.argmax()]
        return values

    return heights


def best_starts(stream: Stream, target: Target, pool: np.ndarray, n: int) -> tuple:
    """The `n` best of the pool, with their heights. Vague baselines are first narrowed down."""
    heights = heights_of(target, stream)
    if target.space.regressions:
        with target.precision():
            pool, values = evolve(
                stream, target.space, lambda u, _: heights(u), PRIOR_BATCHES, 0.02
            )
    else:
        values = heights(pool)
    best = np.argsort(-values)[: min(n, np.isfinite(values).sum())]
    return pool[best].astype(float), values[best]


def _climbs(stream: Stream, target: Target, starts: np.ndarray) -> list[Climb]:
    climbs: list[Climb] = []
    for u in starts:
        heights = heights_of(target, stream, is_local=True)
        if np.isfinite(height := heights(u[None])[0]):
            climbs.append(newton.climb(heights, u, height, climbs))
    return sorted(climbs, key=lambda each: -each.heights[-1])


def _summit(stream: Stream, target: Target, climbs: list[Climb]) -> Summit:
    u, precision = newton.crest(heights_of(target, stream, is_local=True), climbs[0])
    summit = Summit(target, target, climbs, u, precision, f"Newton's method on {words_for(target)}")
    if not (corner := corner_near(heights_of(target, stream), u, precision)):
        return summit
    return summit._replace(
        climbs=[climbs[0]._replace(has_settled=corner.has_settled), *climbs[1:]],
        u=corner.u,
        precision=corner.precision,
        route=f"a simplex search on {words_for(target)}, which is not smooth at its maximum",
        at_a_wall=corner.at_a_wall,
    )


def _moved(stream: Stream, summit: Summit, target: Target) -> Summit:
    """To the top of another likelihood, which is much like the one that was climbed."""
    if not (again := _climbs(stream, target, summit.u[None])):
        return summit._replace(is_right=False)
    (first, *others), last = summit.climbs, again[0]
    rise = last.heights[-1] - first.heights[-1]
    whole = Climb(
        np.concatenate([first.path, last.path]),
        np.concatenate([first.heights + rise, last.heights]),
        np.concatenate([first.precisions, last.precisions]),
        last.has_settled,
    )
    others = [each._replace(heights=each.heights + rise) for each in others]
    return _summit(stream, target, [whole, *others])._replace(options=summit.options)


def draws_about(stream: Stream, summit: Summit) -> np.ndarray:
    """From the Normal law of the estimates, without its flat directions."""
    factor = determined_axes(summit.climbed, summit.precision)[0]
    factor = factor / np.maximum(np.linalg.norm(factor, axis=0), 1)  # beyond this it is not Normal
    half = stream.numpy().normal(size=(_DRAWS // 2, factor.shape[1])) @ factor.T
    return summit.u + np.stack([half, -half], axis=1).reshape(_DRAWS, -1)  # in mirrored pairs


def noise_free_summit(stream: Stream, target: Target, pool: np.ndarray, n: int) -> Summit | None:
    """None if no start is possible."""
    target = dataclasses.replace(target, own_batch=_BATCH)
    if target.likelihood.takes_steps:
        target = target.as_recorded({"steps": _FIRST_STEPS})
    while not len(starts := best_starts(stream, target, pool, n)[0]):
        if not (stronger := target.stronger()):
            return None
        target = stronger
    return _with_fine_settings(stream, _summit(stream, target, _climbs(stream, target, starts)))


def _with_fine_settings(stream: Stream, summit: Summit) -> Summit:
    for _ in range(3):
        target = summit.climbed
        finer = target.fitted_to(stream, draws_about(stream, summit))
        if target.likelihood.takes_steps:  # twice what a posterior needs, as the level is reported
            finer = finer.as_recorded(
                {"steps": max(2 * finer.likelihood.steps, target.likelihood.steps)}
            )
        if finer.record() == target.record():
            break
        summit = _moved(stream, summit, finer)
    return summit


def _is_unmoved(summit: Summit, draws: np.ndarray, noise: Noise, stream: Stream) -> bool:
    """Whether the exact likelihood, less the approximate one, is level about the maximum."""
    points = draws[: noise.lp.shape[1]]
    with np.errstate(invalid="ignore"):
        changes = np.logaddexp(*noise.lp) - summit.climbed(stream, points)["lp"]
    if not np.isfinite(changes).all() or noise.variance > _MOST_NOISE_FOR_A_CHECK:
        return False
    # A slope of s standard errors adds s**2 to the variance, beyond that of the filters.
    excess = changes.var(ddof=1) - noise.variance / 2
    return bool(excess < _HARMLESS_SHIFT**2 + noise.variance * np.sqrt(2 / len(changes)))


def corrected_summit(
    journal: Journal, name: str, job: Job, rough: Summit, pool: np.ndarray
) -> Summit:
    """From the top of an approximation to that of the exact likelihood, if that can be done."""
    stream = journal.stream(name)
    draws, source = draws_about(stream, rough), rough.route
    options = list(filter(is_in_reach, candidates(job, closure_signs(rough.climbed, draws))))
    for option in options:
        if isinstance(option.target.likelihood, Master) and option.work < _MOST_MASTER_WORK:
            with contextlib.suppress(TooLargeError):
                starts = np.vstack([rough.u, pool])
                if found := noise_free_summit(stream, option.target, starts, len(rough.climbs)):
                    return found
    filters = [each for each in options if each.target.likelihood.simulates]
    if not filters:
        return rough._replace(exact=None, is_right=False)
    chosen = choose_exact(journal, f"{name}, choice", filters, draws, by_unit=job.data.n_units >= 4)
    exact, rough = chosen.target, rough._replace(options=tuple(filters))
    assert chosen.noise is not None
    if _is_unmoved(rough, draws, chosen.noise, stream):
        return rough._replace(exact=exact, route=f"{source}, checked by {words_for(exact)}")
    summit = rough
    for number in range(_MOST_STUDIES):
        study = Study(correctable(summit.climbed), exact, draws_about(stream, summit))
        learnt = study.run(journal, f"{name}, study {number}", _AIMED_ERROR, needs_level=False)
        if not learnt.is_too_far and (learnt.is_too_rough or learnt.error > 3 * _AIMED_ERROR):
            break
        summit = _moved(stream, summit, study.corrected_by(learnt.correction))
        shift = np.linalg.lstsq(
            determined_axes(summit.climbed, summit.precision)[0],
            summit.u - study.draws.mean(axis=0),
        )[0]
        if summit.is_right and not learnt.is_too_far and np.abs(shift).max(initial=0) < 2.5:
            return summit._replace(exact=exact, route=f"{source}, corrected by {words_for(exact)}")
    return rough._replace(exact=exact, is_right=False)
