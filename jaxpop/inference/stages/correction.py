"""Correcting an approximate likelihood for each unit, and sampling again until it stays put."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpop.inference.algorithms import discrepancy
from jaxpop.inference.algorithms.approximation_error import ApproximationError
from jaxpop.inference.algorithms.discrepancy import Measurements
from jaxpop.inference.algorithms.weights import concatenated, nan_to_neg_inf
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.posterior import SMALL_BATCH, Posterior
from jaxpop.inference.runner import LoopState, Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import ForUnits
from jaxpop.likelihoods.corrected import Corrected, Correction
from jaxpop.random.streams import Stream
from jaxpop.results.standing import casts_doubt

_FEWEST_POINTS = 48  # from which the errors of a regression can be told
#: Each point has two filters, so the most fill a batch. The fewest still keep the cores busy.
_POINTS_OF_A_STEP = (SMALL_BATCH // 8, SMALL_BATCH // 2)
_MOST_DRAWS = 1024  # over which a correction's effect is worked out
_MOST_GROWTH = 100  # of the points, that one review may call for
_REVIEW_EVERY = 1.3  # times the points so far, so that reviews take little of the time
_FAR_COORDINATE = 30  # at which a parameter that can turn negative surely has


def correctable(posterior: Posterior) -> Posterior[Corrected]:
    """Give a likelihood a correction of zero, unless it has one that was learnt."""
    if posterior.likelihood.is_corrected:
        return posterior
    return posterior.using(Corrected.of(posterior.likelihood, len(posterior.space.free_numbers)))


def unmeasured_share(posterior: Posterior, draws: np.ndarray) -> float:
    """Return the share of the draws that lie where a correction was not measured, at worst."""
    if not posterior.likelihood.is_corrected:
        return 0.0
    values = posterior.unit_values(draws[:: max(len(draws) // _MOST_DRAWS, 1)])
    return float(posterior.likelihood.correction.is_beyond_reach(values).mean(axis=0).max())


class Learnt(NamedTuple):
    """A correction, and what it does to the posterior at which it was measured."""

    posterior: Posterior  # with the correction
    seen: Measurements  # which the next correction can use too
    largest: ApproximationError = ApproximationError("", 0, np.inf)
    error: float = np.inf  # the Monte Carlo error of any mean, at most, in sds
    level_error: float = np.inf  # and that of the log evidence
    misfit: float = np.inf
    least_misfit: float = np.inf  # two errors below that
    will_move: bool = False
    is_too_rough: bool = True
    was_cut_short: bool = False


@dataclasses.dataclass(frozen=True)
class _State(LoopState):
    """`done` counts the new points."""

    seen: Measurements | None
    review_at: float = np.inf


@dataclasses.dataclass(frozen=True)
class _Regressor:
    approximate: Posterior[Corrected]
    exact: Posterior  # over each unit's own parameters
    draws: np.ndarray
    scores: np.ndarray  # of each unit at those draws, by the approximation alone
    frame: Correction
    settings: Settings
    extends: bool  # a correction into its tails, which is no reason to move its frame

    def measure(self, stream: Stream, values: np.ndarray) -> Measurements:
        approximate, u = self.approximate.uncorrected.over_units(values)
        scores = approximate.score(stream, u).by_unit
        exact = nan_to_neg_inf(self.exact.score(stream, np.concatenate([u, u])).by_unit)
        return Measurements.of(values, scores, exact.reshape(2, len(u), -1))

    def estimate(self, seen: Measurements) -> Learnt:
        settings, likelihood = self.settings, self.approximate.likelihood
        found = discrepancy.fit_discrepancy(self.frame, seen)
        if found is None:
            return Learnt(self.approximate, seen)
        values = self.approximate.unit_values(self.draws)
        largest, error, level_error = discrepancy.effects_of(
            found, likelihood.correction, values, self.scores, self.approximate.columns(self.draws)
        )
        is_far = abs(largest.shift) > settings.largest_shift + 2 * largest.error
        will_move = bool(is_far and not self.extends)
        correction = discrepancy.with_trust_radius(found.correction, will_move)
        least_misfit = found.misfit - 2 * found.misfit_error
        return Learnt(
            self.approximate.using(likelihood.with_correction(correction)),
            seen,
            largest,
            error,
            level_error,
            misfit=found.misfit,
            least_misfit=least_misfit,
            will_move=will_move,
            is_too_rough=least_misfit > settings.largest_misfit,
        )


def _never_negative(posterior: Posterior, draws: np.ndarray) -> np.ndarray:
    """Say which of a unit's parameters are positive, so that no design may take them below zero.

    One that rounds to zero at a far point, as a rate with random effects does, is still positive.
    """
    axes = _FAR_COORDINATE * np.eye(draws.shape[1])
    extremes = posterior.unit_values(draws.mean(axis=0) + np.concatenate([axes, -axes]))
    values = posterior.unit_values(draws)
    is_negative = (np.concatenate([values, extremes]) < 0).any(axis=(0, 1))
    return np.asarray(~is_negative & (np.median(values, axis=0) > 0).all(axis=0))


def learn_correction(
    runner: Runner,
    approximate: Posterior,
    exact: Posterior,
    draws: np.ndarray,
    aimed_error: float,
    aimed_level_error: float = np.inf,
    earlier: Measurements | None = None,
    extends: bool = False,
) -> Learnt:
    """Measure each unit's gap until its error is small, or it is plain that the draws will move.

    `exact` is over each unit's own parameters, as `Posterior.over_units` gives it. If it `extends`
    the correction in hand, that keeps its frame, and is measured in the tails where draws strayed.
    """
    approximate = correctable(approximate)
    values = approximate.unit_values(draws)
    few = slice(None, None, max(len(draws) // _MOST_DRAWS, 1))
    uncorrected, u = approximate.uncorrected.over_units(values[few])
    scores = runner.once("scoring each unit", lambda own: uncorrected.score(own, u).by_unit)
    if earlier and extends:
        correction = approximate.likelihood.correction
        frame, earlier, points = discrepancy.extension(correction, earlier, values)
    else:
        frame, points = discrepancy.design(values, scores, _never_negative(approximate, draws))
    points = runner.stream().numpy().permutation(points)
    regressor = _Regressor(approximate, exact, draws[few], scores, frame, runner.settings, extends)
    n_terms = int(np.sum(discrepancy.degrees_of_terms(len(frame.logged)) <= 2))
    fewest = max(discrepancy.POINTS_FOR_A_TERM * n_terms, _FEWEST_POINTS)

    def step(stream: Stream, state: _State) -> _State:
        n = state.done + int(np.clip(state.total - state.done, *_POINTS_OF_A_STEP))
        new = regressor.measure(stream, points[np.arange(state.done, n) % len(points)])
        seen = concatenated([state.seen, new]) if state.seen else new
        state = state.replace(seen=seen, done=n)
        if n < min(state.total, state.review_at):
            return state
        found = regressor.estimate(seen)
        if found.will_move or (found.is_too_rough and n >= 4 * fewest):
            return state.replace(total=n, useful_from=0)
        excess = np.fmax(found.error / aimed_error, found.level_error / aimed_level_error)
        usable_error = max(runner.settings.usable_correction_error, aimed_error)
        growth = np.clip(np.square([excess, found.error / usable_error]), 1, _MOST_GROWTH)
        total, useful_from = n + len(seen.values) * (growth - 1)
        return state.replace(
            total=int(np.ceil(total)), useful_from=useful_from, review_at=_REVIEW_EVERY * n
        )

    first = _State(earlier, total=fewest)
    state = runner.repeat("measuring each unit's gap", lambda _: first, step)
    assert state.seen is not None
    if extends and state.done < fewest:
        # The earlier points alone would give a small error, though the tail is still unmeasured.
        return Learnt(approximate, state.seen, was_cut_short=True)
    return regressor.estimate(state.seen)._replace(was_cut_short=not state.is_finished)


class _Rounds(NamedTuple):
    """The corrections so far."""

    number: int
    learnt: Learnt
    measured_at: Sample
    has_strayed: bool = False


def _too_rough(known: Knowledge) -> tuple[Knowledge, Verdict]:
    return known.replace(error=None, has_a_large_gap=True), Verdict.TOO_ROUGH


@dataclasses.dataclass(frozen=True)
class CorrectUnits(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Correct the approximation by a regression of each unit's gap"

    def work(self, facts: Facts, settings: Settings) -> float:
        # Each of about `ess` filters has the particles of one unit, and not those of their sum.
        return facts.ess * facts.work(exactly=True) / facts.n_units**0.5

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        settings, exact, rounds = runner.settings, known.note(ForUnits), known.note(_Rounds)
        assert exact is not None
        if rounds and rounds.number >= settings.most_corrections:
            return _too_rough(known)
        aimed_error = known.ess**-0.5
        level_error = settings.aimed_level_error if known.posterior.space.is_proper else np.inf
        with runner.until_share(settings.correction_time_share):
            learnt = learn_correction(
                runner,
                known.posterior,
                exact.posterior,
                known.points,
                aimed_error,
                level_error,
                rounds.learnt.seen if rounds else exact.seen,
                extends=bool(rounds and rounds.has_strayed),
            )
        if not np.isfinite(learnt.error) and learnt.was_cut_short:
            return known, Verdict.STOPPED
        if learnt.will_move:
            known = known.replace(error=None, has_a_large_gap=True)
        elif not rounds and abs(learnt.largest.shift) < settings.largest_shift:
            known = known.replace(error=learnt.largest)
        number = rounds.number + 1 if rounds else 1
        corrected = known.replace(posterior=learnt.posterior)
        corrected = corrected.noting(_Rounds(number, learnt, known.sample))
        if learnt.will_move:
            return corrected, Verdict.WILL_MOVE
        if learnt.is_too_rough:
            return _too_rough(known)
        if learnt.error > max(settings.usable_correction_error, aimed_error):
            return known, Verdict.STOPPED
        return corrected, Verdict.DONE


@dataclasses.dataclass(frozen=True)
class ConfirmCorrection(Stage[Knowledge]):
    is_a_check = True

    @property
    def summary(self) -> str:
        return "Confirm that the posterior stayed where its gap was measured"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        exact, rounds, sample = known.note(ForUnits), known.note(_Rounds), known.sample
        assert exact is not None and rounds is not None and known.approximate is not None
        if not sample.is_finished and not sample.ess >= runner.settings.usable_ess:
            return known, Verdict.STOPPED
        learnt = rounds.learnt
        shift = rounds.measured_at.error_against(sample, 0).shift
        if abs(shift) >= runner.settings.largest_shift + 1:
            return known.replace(error=None, has_a_large_gap=True), Verdict.HAS_MOVED
        # Even a few strays can be what made the chains diverge.
        is_doubtful = any(map(casts_doubt, sample.cautions)) and not known.approximate.cautions
        allowed = 0 if is_doubtful else runner.settings.largest_unmeasured_share
        if unmeasured_share(learnt.posterior, sample.draws) > allowed:
            return known.noting(rounds._replace(has_strayed=True)), Verdict.HAS_MOVED
        if is_doubtful:
            return _too_rough(known)
        known = known.replace(error=known.approximate.error_against(sample, learnt.error))
        route = (
            f"{sample.route} on {known.posterior.likelihood.title}, corrected for each unit by "
            f"{exact.posterior.likelihood.title} to within {learnt.error:.2f} sd"
        )
        figures = {
            "correction_points": len(learnt.seen.values),
            "correction_error": float(learnt.error),
            "correction_misfit": float(max(learnt.misfit, 0)),
        }
        evidence = sample.evidence
        evidence = evidence and (evidence[0], np.hypot(evidence[1], learnt.level_error))
        # The fit is to name the exact likelihood, but keeps the precision of its own draws.
        posterior = sample.posterior.using(exact.posterior.likelihood)
        sample = sample.replace(posterior=posterior, route=route, evidence=evidence)
        return known.replace(exact=sample.adding(figures)), Verdict.DONE


@dataclasses.dataclass(frozen=True)
class DropCorrection(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Go back to the approximation alone"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        sample = known.approximate
        if sample is None or not sample.is_finished:
            return known, Verdict.STOPPED
        known = known.replace(posterior=sample.posterior, latest=sample, points=sample.draws)
        return known, Verdict.DONE
