"""Choosing the cheapest exact likelihood and its particles, and what its gap says of the route."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from jaxpop.core.codes import Code
from jaxpop.core.devices import in_background
from jaxpop.inference.algorithms.approximation_error import gap_variance
from jaxpop.inference.algorithms.discrepancy import Measurements
from jaxpop.inference.candidates import Candidate, by_price
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.posterior import LARGE_BATCH, Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.tempering import for_a_search
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.likelihoods.particle.likelihood import event_budget
from jaxpop.likelihoods.particle.tuning import AIMED_VARIANCE, Noise, power_of_two, tune_particles
from jaxpop.model.cost import seconds_for
from jaxpop.random.streams import Stream
from jaxpop.results.standing import casts_doubt

storable(Noise)
#: A unit's filter is tuned so that this share of the units have at most half of the aimed variance.
_SHARE_OF_UNITS = 0.8


class ForUnits(NamedTuple):
    """The exact likelihood over each unit's own parameters, with the particles that one needs."""

    posterior: Posterior
    seen: Measurements  # by the filters that tuned it


def _cheapest(
    stream: Stream,
    candidates: Sequence[Candidate],
    draws: np.ndarray,
    settings: Settings,
    is_pointless: Callable[[Candidate], bool],
) -> tuple[int, Candidate]:
    """Measure each in turn, but for those that cannot be worth compiling."""
    tried: dict[int, Candidate] = {}
    for index, candidate in enumerate(candidates):
        least = min((each.cost(settings) for each in tried.values()), default=np.inf)
        if any(map(is_pointless, tried.values())):
            break
        trifling = settings.trifling_work * candidate.posterior.likelihood.compiling
        if least >= max(trifling, candidate.cost(settings) / 2):
            with contextlib.suppress(TooLargeError):
                tried[index] = candidate.measured(stream.child(index), draws)
    if not tried:
        raise TooLargeError("Every exact likelihood of this model needs too many states.")
    return min(tried.items(), key=lambda item: item[1].cost(settings))


def choose_exact(
    runner: Runner,
    candidates: Sequence[Candidate],
    draws: np.ndarray,
    *,
    by_unit: bool = False,
    is_pointless: Callable[[Candidate], bool] = lambda _: False,
    most_work: float | None = None,
    keeps_particles: bool = False,
) -> tuple[Candidate, ...]:
    """Put first the candidate that is cheapest near these draws, with its particles tuned.

    Args:
        by_unit: whether the particles are to suit each unit alone, and not their sum.
        is_pointless: whether a measurement shows that the draws are in the wrong place, so that no
            more need be made.
        most_work: of one point, beyond which the particles are not raised.
        keeps_particles: whether a filter that costs next to nothing is never made smaller.
    """
    settings = runner.settings
    fewest = settings.fewest_particles_for_a_unit if by_unit else 0

    def affordable(candidate: Candidate) -> Candidate:
        n_units = candidate.posterior.likelihood.n_units if by_unit else 1
        most = candidate.most_particles(settings)
        n = max(min(candidate.n_particles, most) // n_units, fewest)
        return candidate.with_particles(min(n, most))

    def choose(stream: Stream) -> tuple:
        index, best = _cheapest(
            stream, list(map(affordable, candidates)), draws, settings, is_pointless
        )

        def variance_with(n: int) -> float:
            nonlocal best
            if n != best.n_particles:
                best = best.with_particles(n).measured(stream.child(len(candidates) + n), draws)
            assert best.noise is not None
            if is_pointless(best):
                return AIMED_VARIANCE
            return (
                2 * np.quantile(best.noise.by_unit, _SHARE_OF_UNITS) if by_unit else best.variance
            )

        if best.is_noisy:
            work = settings.most_work_of_a_point if most_work is None else most_work
            most = max(power_of_two(work / best.work_of_a_path), best.n_particles)
            n = tune_particles(variance_with, best.n_particles, AIMED_VARIANCE, most)[0]
            is_trifling = best.n_particles * best.work_of_a_path < settings.trifling_work
            least = best.n_particles if keeps_particles and is_trifling else fewest
            best = best.with_particles(max(n, min(best.n_particles, least)))
        return index, best.posterior.likelihood.record(), *best[1:]

    runner.wait()
    index, record, *measurements = runner.once("trying exact likelihoods", choose)
    chosen = Candidate(candidates[index].posterior.as_recorded(record), *measurements)
    return chosen, *candidates[:index], *candidates[index + 1 :]


def _priced(
    runner: Runner, candidates: Sequence[Candidate], approximation: Posterior, draws: np.ndarray
) -> tuple[Candidate, ...]:
    """Price the exact likelihoods again by what the approximation shows at these draws."""
    posteriors = [each.posterior for each in candidates]
    return by_price(posteriors, runner.settings, approximation.signs(draws))


def _least_seconds(candidate: Candidate, settings: Settings) -> float:
    """Guess the time of the shortest usable run, with the fewest particles."""
    n_points = settings.draws_for_an_effective_one * settings.usable_ess
    return seconds_for(n_points * candidate.least_work)


def in_reach(
    runner: Runner, candidates: Sequence[Candidate], approximation: Posterior, draws: np.ndarray
) -> tuple[Candidate, ...]:
    """Return the exact likelihoods, cheapest first, but for any that time plainly rules out."""
    settings = runner.settings
    return tuple(
        each
        for each in _priced(runner, candidates, approximation, draws)
        if each.least_work < settings.most_work_of_a_point
        or _least_seconds(each, settings) < min(runner.time_limit, settings.longest_wait)
    )


def _out_of_reach(runner: Runner, known: Knowledge, draws: np.ndarray) -> tuple[Knowledge, Verdict]:
    obstacle = Code.NO_PATH_CAN_MEET()
    if priced := _priced(runner, known.candidates, known.posterior, draws):
        seconds = min(_least_seconds(each, runner.settings) for each in priced)
        obstacle = Code.TOO_MANY_EVENTS(seconds=float(f"{seconds:.1g}"), limit=runner.time_limit)
    return known.replace(obstacle=obstacle), Verdict.OUT_OF_REACH


def _gaps(known: Knowledge, candidate: Candidate) -> np.ndarray:
    """Return two estimates of the gap at each of the approximate sample's first draws."""
    return (
        candidate.paired_lp
        - known.sample.sample_stats["lp"].ravel()[: candidate.paired_lp.shape[1]]
    )


def _is_plainly_far(gaps: np.ndarray, settings: Settings) -> bool:
    variance, error = gap_variance(gaps)
    return variance > settings.large_gap + 3 * error


@dataclasses.dataclass(frozen=True)
class ChooseExact(Stage[Knowledge]):
    #: Whether the points are those of an exact search, and not the approximation's sample.
    after_search: bool = False
    #: Whether the draws to be weighted come from chains, and so are dearer than a small filter.
    for_chains: bool = False

    @property
    def summary(self) -> str:
        return "Choose the cheapest exact likelihood, and tune its particles"

    def applies(self, facts: Facts) -> bool:
        return not self.after_search or any(each.simulates for each in facts.exact)

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        settings = runner.settings
        if self.after_search:
            if not known.candidates[0].is_noisy:
                return known, Verdict.DONE
            most = settings.most_work_after_a_search
            chosen = choose_exact(runner, known.candidates, known.points, most_work=most)
            return known.replace(candidates=chosen), Verdict.DONE
        candidates = in_reach(runner, known.candidates, known.posterior, known.points)
        if not candidates:
            return _out_of_reach(runner, known, known.points)

        def is_far(candidate: Candidate) -> bool:
            return _is_plainly_far(_gaps(known, candidate), settings)

        chosen = choose_exact(
            runner, candidates, known.points, is_pointless=is_far, keeps_particles=self.for_chains
        )
        return known.replace(candidates=chosen), Verdict.DONE


@dataclasses.dataclass(frozen=True)
class MeasureGap(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Measure the approximation's gap from the exact likelihood"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        job, settings, exact = runner.job, runner.settings, known.candidates[0]
        gaps = _gaps(known, exact)
        is_seldom_possible = np.isinf(gaps).all(axis=0).mean() > 0.5
        known = known.replace(has_a_large_gap=is_seldom_possible or _is_plainly_far(gaps, settings))
        if known.has_a_large_gap or any(map(casts_doubt, known.sample.cautions)):
            work = exact.work_of_a_path
            if exact.is_noisy and job.model.process.fires_events:
                work += settings.exploding_share * job.data.n_units * event_budget(job.data)
            work *= settings.points_of_a_search * for_a_search(exact, settings).n_particles
            return (
                known,
                Verdict.FAR if work < settings.affordable_search else Verdict.FAR_AND_COSTLY,
            )
        work = settings.draws_for_an_effective_one * known.ess * exact.work
        has_many_units = job.data.n_units >= settings.fewest_units_to_correct
        is_costly = work > settings.affordable_weights and has_many_units
        return known, Verdict.COSTLY if is_costly else Verdict.DONE


@dataclasses.dataclass(frozen=True)
class ChooseForUnits(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Choose the cheapest exact likelihood of one unit, and tune its particles"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        draws = runner.stream().numpy().permutation(known.points)[:LARGE_BATCH]
        candidates = in_reach(runner, known.candidates, known.posterior, draws)
        if not candidates:
            return _out_of_reach(runner, known, draws)
        values = known.posterior.unit_values(draws)
        own = [each._replace(posterior=each.posterior.over_units(values)[0]) for each in candidates]
        approximate, u = known.posterior.uncorrected.over_units(values)
        compiling = in_background(approximate.compile_score)
        try:
            chosen = choose_exact(runner, own, u, by_unit=True)[0]
        finally:
            wait([compiling])
        n = chosen.paired_by_unit.shape[1]
        scores = runner.once("scoring each unit", lambda own: approximate.score(own, u[:n]).by_unit)
        seen = Measurements.of(values[:n], scores, chosen.paired_by_unit)
        return known.noting(ForUnits(chosen.posterior, seen)), Verdict.DONE
