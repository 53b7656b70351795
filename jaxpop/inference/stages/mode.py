"""The modes of a posterior without noise, and the steps or states that they need."""

import dataclasses
import importlib
from typing import Any

import jax
import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.evolution import PRIOR_BATCHES, evolve
from jaxpop.inference.algorithms.gradient_kernel import compile_gradient, values_and_gradients
from jaxpop.inference.algorithms.peaks import PeakSearch
from jaxpop.inference.facts import LikelihoodFacts
from jaxpop.inference.knowledge import FixedSolver, Knowledge
from jaxpop.inference.landscape import Landscape, Mode, explored, peak_search
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.correction import correctable
from jaxpop.likelihoods.integration_steps import (
    FINE_LADDER,
    FOR_A_SAMPLER,
    FOR_AN_EXACT_SAMPLER,
    Reading,
    Solver,
)
from jaxpop.likelihoods.truncation import TOLERANCE, mean_truncation
from jaxpop.random.streams import Stream

#: Searches by a population. One finds a narrow peak about half the time, and lone climbers follow.
_SEARCHES = 4
_MOST_SEARCHES = 10  # while none has found a possible point
_SLACK = 0.005  # a search need only come this close, since Newton's method finishes it
_MARGIN = 30  # by which states must beat their tolerance at a search's points, to suit the tails
_LIKE_A_SAMPLE = 4000  # draws, whose outermost then lie as far out as a sampler's would
_BLIND_WIDENINGS = 3  # with no possible point, after which the counts are taken to be impossible


def _first_peaks(
    stream: Stream, posterior: Posterior, data: Counts, settings: Settings
) -> PeakSearch:
    """Climb from where populations that are drawn from the priors end."""
    search, tried = peak_search(stream, posterior, settings, by_gradient=True), []
    for attempt in range(_MOST_SEARCHES):
        if attempt >= _SEARCHES and search.peaks:
            break
        points, values = evolve(
            stream.child(attempt),
            posterior.space,
            lambda u, _: search.log_density(u),
            PRIOR_BATCHES,
            _SLACK,
        )
        tried.append(points)
        if np.isfinite(values[0]):
            search.consider(points[0], values[0])
    if not search.peaks:
        posterior.refuse_impossible(np.concatenate(tried), data)
    return search


def _solver_for(posterior: Posterior, modes: list[tuple[np.ndarray, np.ndarray]]) -> Solver | None:
    """Return the cheapest solver that holds each mode, given as its top and its factor."""
    tops, factors = map(np.array, zip(*modes, strict=True))
    tolerance = FOR_A_SAMPLER if posterior.is_approximate else FOR_AN_EXACT_SAMPLER

    def read(solver: Solver) -> Reading:
        values, gradients = values_and_gradients(posterior.with_solver(solver), tops)
        return Reading(np.where(np.isfinite(values), values, np.nan), gradients[:, None] @ factors)

    for solver in posterior.likelihood.solvers(FINE_LADDER):
        if tolerance.allows(read(solver), read(solver.finer(tolerance.refinement))):
            return solver
    return None


def find_modes(
    stream: Stream,
    posterior: Posterior,
    data: Counts,
    is_fixed: bool = False,
    settings: Settings | None = None,
) -> tuple[Posterior, Landscape]:
    """Find the modes and, unless it `is_fixed`, the cheapest solver that holds them in place."""
    if not posterior.kind.differentiable:
        raise JaxpopError(
            f"The {posterior.likelihood.name} likelihood has no gradient for this model. Use "
            "jp.fit, which needs none."
        )
    settings = settings or Settings()
    may_choose = posterior.likelihood.takes_steps and not is_fixed
    while True:
        search = _first_peaks(stream, posterior, data, settings)
        landscape = explored(stream, posterior, search, settings) if search.peaks else None
        if landscape and not may_choose:
            return posterior, landscape
        solver = landscape and _solver_for(posterior, [(k.u, k.factor) for k in landscape.modes])
        if landscape and solver and solver.reach <= 3 * posterior.likelihood.solver.reach:
            return posterior.with_solver(solver), landscape
        # Too few steps can bar the way to fast rates, so the search itself is repeated.
        if not (stronger := posterior.with_solver(solver) if solver else posterior.strengthened()):
            raise JaxpopError(
                "The model's equations could not be integrated between these counts, at any "
                "parameters that were tried. Check its rates, and the priors of the fastest."
            )
        posterior = stronger


def with_room(posterior: Posterior) -> Posterior:
    """Give a likelihood that truncates the states that its likely points need.

    The search always uses the same seed, so that the states depend on the call alone.
    """
    if not posterior.likelihood.truncates:
        return posterior
    with jax.core.eval_context():  # the search must really run, even under the caller's `jit`
        stream = Stream.from_key(jax.random.key(0))
        n_failures = 0

        def score(points: np.ndarray, _: Any) -> np.ndarray:
            return posterior.score(stream, points).lp

        while True:
            points, values = evolve(stream, posterior.space, score, PRIOR_BATCHES)
            n_failures += not np.isfinite(values[0])
            if n_failures > _BLIND_WIDENINGS:
                return posterior  # whose user will say which count is impossible
            likely = points[values >= np.median(values)]
            bounds = _MARGIN * posterior.score(stream, likely).truncation.max(axis=0)
            if not bounds.sum() > TOLERANCE:
                return posterior
            posterior = posterior.using(posterior.likelihood.widened(bounds))


def _with_room_for_the_tails(stream: Stream, posterior: Posterior, mode: Mode) -> Posterior:
    """Widen a likelihood that truncates, if it loses too much under the Normal law at the mode.

    The search that chose its states may have ended too near the mode to show the tails.
    """
    if not posterior.likelihood.truncates:
        return posterior
    draws = mode.u + stream.numpy().normal(size=(_LIKE_A_SAMPLE, len(mode.u))) @ mode.factor.T
    bounds = mean_truncation(lambda u: posterior.probe(stream, posterior.likelihood, u), draws)
    return posterior.adapted_to(stream, draws) if bounds.sum() > TOLERANCE else posterior


def scattered(
    stream: Stream, posterior: Posterior, landscape: Landscape, number: int, n: int
) -> np.ndarray:
    """Draw from the Normal law about one mode, and pull in the draws where that misleads."""
    mode = landscape.modes[number]

    def heights(u: np.ndarray) -> np.ndarray:
        values = values_and_gradients(posterior, u)[0]
        return np.where(landscape.owners(u) == number, values, -np.inf)

    least = heights(mode.u[None])[0] - 10 - 2 * len(mode.u)  # which no posterior draw is below
    offsets = stream.numpy().normal(size=(n, len(mode.u))) @ mode.factor.T
    too_low = np.arange(n)
    for shrinking in 0.5, 0.2, 0.1, 0.0:
        too_low = too_low[heights(mode.u + offsets[too_low]) < least]
        offsets[too_low] *= shrinking
    return mode.u + offsets


@dataclasses.dataclass(frozen=True)
class FindModes(Stage[Knowledge]):
    """The points that it leaves are scattered about the largest mode, for chains to start from."""

    #: Whether to take up the first exact likelihood whose gradient is cheap.
    exactly: bool = False
    #: Whether an approximation will be corrected, which its one compiled gradient must allow.
    will_correct: bool = False
    #: Whether an exact likelihood will weight its draws, and so may compile meanwhile.
    will_weigh: bool = False
    n_points: int = 4

    @property
    def summary(self) -> str:
        return "Find every mode, by populations, lone climbers and scans"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior = correctable(known.posterior) if self.will_correct else known.posterior
        if self.exactly:
            suitable = (
                k
                for k in known.candidates
                if LikelihoodFacts.of(k).suits_gradients(runner.settings)
            )
            posterior = next(suitable).posterior
        fixed = note.record if (note := known.note(FixedSolver)) else {}
        is_part_of_a_route = self.exactly or self.will_correct or self.will_weigh

        def search(stream: Stream) -> tuple:
            roomy = with_room(posterior.as_recorded({**posterior.likelihood.record(), **fixed}))
            compile_gradient(roomy)
            if self.will_weigh and not roomy.likelihood.has_signs:  # which would change its size
                runner.meanwhile(known.candidates[0].posterior.compile_score)
            # These three fill the wait for that kernel with what the checks of the draws will need.
            if roomy.likelihood.uncorrected.predicts or not is_part_of_a_route:
                roomy.compile_details()
            roomy.read(np.zeros((1, roomy.space.size)))
            importlib.import_module("arviz_stats.base")
            settled, landscape = find_modes(
                stream.child(0), roomy, runner.job.data, "steps" in fixed, runner.settings
            )
            for mode in landscape.modes:
                settled = _with_room_for_the_tails(stream.child(2), settled, mode)
            points = scattered(stream.child(1), settled, landscape, 0, self.n_points)
            return landscape, settled.likelihood.record(), points

        with posterior.precision():
            landscape, record, points = runner.once("finding the modes", search)
        known = known.replace(posterior=posterior.as_recorded(record), points=points)
        return known.noting(landscape, landscape.listed), Verdict.DONE
