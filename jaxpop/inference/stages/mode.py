"""The mode and curvature of a posterior with a gradient, and the steps or states it needs."""

import dataclasses
import importlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.evolution import (
    PRIOR_BATCHES,
    evolve,
    other_neighbourhoods,
    valley_between,
)
from jaxpop.inference.algorithms.gradient_kernel import compile_gradient, values_and_gradients
from jaxpop.inference.algorithms.newton import Climb, Smooth, axes_of, newton
from jaxpop.inference.audits.modes import Modes
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.facts import LikelihoodFacts
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.correction import correctable
from jaxpop.likelihoods.integration_steps import (
    FINE_LADDER,
    FOR_A_SAMPLER,
    MOST_STEPS,
    Reading,
    fewest_steps,
)
from jaxpop.likelihoods.truncation import TOLERANCE, mean_truncation
from jaxpop.priors.space import SCALE_SITES
from jaxpop.random.streams import Stream

_WIDEST = 3.0  # the sd given to a direction in which the posterior is flat or bends the wrong way
#: Searches stop once two have found the highest peak. One finds a narrow peak about half the time.
_FEWEST_SEARCHES = 5
_MOST_SEARCHES = 10
_SLACK = 0.005  # a search need only come this close, since Newton's method finishes it
_LEAST_GAIN = 0.01  # in log units, which is ample for a start
_PEAK_RADIUS = 2.0  # in its own sds
#: Lone climbs for lesser modes, which cost little only in few dimensions.
_EXTRA_CLIMBS = 8
_MOST_COORDINATES_FOR_THEM = 12
_MARGIN = 30  # by which states must beat their tolerance at a search's points, to suit the tails
_LIKE_A_SAMPLE = 4000  # draws, whose outermost then lie as far out as a sampler's would
_BLIND_WIDENINGS = 3  # with no possible point, after which the counts are taken to be impossible


class FixedSteps(NamedTuple):
    """The integration steps that the user gave, or that an earlier sample showed to be needed."""

    steps: int


@storable
class Mode(NamedTuple):
    """`u + factor @ z` is close to the posterior for a standard Normal `z`."""

    u: np.ndarray
    factor: np.ndarray
    steps: int
    others: Modes  # and this one


class _Peak(NamedTuple):
    search_height: float  # where the search ended, before Newton's method took over
    climb: Climb
    factor: np.ndarray

    @property
    def u(self) -> np.ndarray:
        return self.climb.path[-1]

    @property
    def height(self) -> float:
        return self.climb.heights[-1]

    def holds(self, u: np.ndarray) -> bool:
        return bool(np.linalg.norm(np.linalg.solve(self.factor, u - self.u)) < _PEAK_RADIUS)


class _Landscape(NamedTuple):
    posterior: Posterior

    def heights(self, points: np.ndarray, _: Any = None) -> np.ndarray:
        return values_and_gradients(self.posterior, points)[0]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return values_and_gradients(self.posterior, points)[1]

    def climb(self, start: np.ndarray, known: Sequence[_Peak] = ()) -> _Peak:
        space = self.posterior.space
        # With non-centred effects, the joint mode inflates their scale. Warm-up finds that instead.
        free = ~np.repeat([site.endswith(SCALE_SITES) for site in space.sites], space.sizes)
        objective = Smooth(self.heights, self.gradients, free, _LEAST_GAIN, _WIDEST, np.inf, np.inf)
        height = self.heights(start[None])[0]
        found = newton(objective, start, height, known=[each.climb for each in known])
        sds, axes = axes_of(found.precision, _WIDEST)
        return _Peak(height, found, axes * sds)

    def peaks(self, stream: Stream, data: Counts) -> list[_Peak]:
        """Return what independent searches find, highest first."""
        space = self.posterior.space
        peaks: list[_Peak] = []
        tried = []
        for attempt in range(_MOST_SEARCHES):
            points, values = evolve(
                stream.child(attempt), space, self.heights, PRIOR_BATCHES, _SLACK
            )
            tried.append(points)
            if not np.isfinite(values[0]):
                continue
            # A search that ends level with an earlier one, on the same hill, needs no climb.
            alike = (
                each
                for each in peaks
                if abs(each.search_height - values[0]) < 2 + 2 * _SLACK * abs(values[0])
                and not valley_between(each.climb.path[0], points[0], self.heights)
            )
            peaks.append(next(alike, None) or self.climb(points[0]))
            peaks.sort(key=lambda each: -each.height)
            if len(peaks) >= _FEWEST_SEARCHES and peaks[0].height - peaks[1].height < 1:
                break
        if not peaks:
            self.posterior.refuse_impossible(np.concatenate(tried), data)
        elif space.size <= _MOST_COORDINATES_FOR_THEM:
            peaks = self._with_lesser_hills(stream.child(_MOST_SEARCHES), peaks)
        return peaks

    def _with_lesser_hills(self, stream: Stream, peaks: list[_Peak]) -> list[_Peak]:
        """Add the lesser modes that lone climbers find.

        A population is drawn to the broadest hill, but a lone climber stays on its own.
        """
        known = [each.u for each in peaks]
        starts = other_neighbourhoods(stream, self.posterior.space, self.heights, known)
        for points in itertools.islice(starts, _EXTRA_CLIMBS):
            peak = self.climb(points[0], peaks)
            if not any(each.holds(peak.u) for each in peaks):
                peaks = [peak, *peaks] if peak.height > peaks[0].height + 1 else [*peaks, peak]
        return peaks

    def distinct(self, peaks: list[_Peak]) -> Modes:
        """Return each mode once, with its mass by Laplace's approximation."""
        kept: list[_Peak] = []
        for peak in peaks:
            if all(not k.holds(peak.u) and valley_between(k.u, peak.u, self.heights) for k in kept):
                kept.append(peak)
        log_mass = [each.height + np.linalg.slogdet(each.factor)[1] for each in kept]
        return Modes(np.array([each.u for each in kept]), np.array(log_mass))

    def fewest_steps(self, peak: _Peak) -> int | None:
        def read(steps: int) -> Reading:
            (value,), (gradient,) = values_and_gradients(
                self.posterior.with_steps(steps), peak.u[None]
            )
            return Reading(
                level=value if np.isfinite(value) else np.nan, tilt=gradient @ peak.factor
            )

        takes_steps = self.posterior.likelihood.takes_steps
        return fewest_steps(read, FINE_LADDER, FOR_A_SAMPLER) if takes_steps else 1


def find_mode(stream: Stream, posterior: Posterior, data: Counts, steps: int | None = None) -> Mode:
    """Find the highest mode and, unless they are given, the fewest steps that hold it in place."""
    if not posterior.kind.differentiable:
        raise JaxpopError(
            f"The {posterior.likelihood.name} likelihood has no gradient for this model. Use "
            "jp.pmmh, which needs none."
        )
    searched_with = steps or int(posterior.likelihood.steps)
    while True:
        landscape = _Landscape(posterior.with_steps(searched_with))
        peaks = landscape.peaks(stream, data)
        needed = (steps or landscape.fewest_steps(peaks[0])) if peaks else None
        if needed and needed <= 3 * searched_with:
            return Mode(peaks[0].u, peaks[0].factor, needed, landscape.distinct(peaks))
        # Too few steps can bar the way to fast rates, so the search itself is repeated.
        if searched_with >= MOST_STEPS // 4:
            raise JaxpopError(
                "The model's equations are too stiff to integrate between these counts. Use "
                "jp.pmmh, or for an ODE pass an implicit solver, as in jp.ODE(net, "
                "solver=diffrax.Kvaerno5())."
            )
        searched_with = max(4 * searched_with, needed or 0)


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


def scattered(stream: Stream, posterior: Posterior, mode: Mode, n: int) -> np.ndarray:
    """Draw from the Normal law about the mode, and pull in the draws where that misleads."""
    heights = _Landscape(posterior).heights
    least = heights(mode.u[None])[0] - 10 - 2 * len(mode.u)  # which no posterior draw is below
    offsets = stream.numpy().normal(size=(n, len(mode.u))) @ mode.factor.T
    too_low = np.arange(n)
    for shrinking in 0.5, 0.2, 0.1, 0.0:
        too_low = too_low[heights(mode.u + offsets[too_low]) < least]
        offsets[too_low] *= shrinking
    return mode.u + offsets


@dataclasses.dataclass(frozen=True)
class FindMode(Stage[Knowledge]):
    """The points that it leaves are scattered about the mode, for chains to start from."""

    #: Whether to take up the first exact likelihood whose gradient is cheap.
    exactly: bool = False
    #: Whether an approximation will be corrected, which its one compiled gradient must allow.
    will_correct: bool = False
    n_points: int = 4

    @property
    def summary(self) -> str:
        return "Find the mode by differential evolution and Newton's method"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior = correctable(known.posterior) if self.will_correct else known.posterior
        if self.exactly:
            suitable = (
                k
                for k in known.candidates
                if LikelihoodFacts.of(k).suits_gradients(runner.settings)
            )
            posterior = next(suitable).posterior
        fixed = known.note(FixedSteps)

        def search(stream: Stream) -> tuple:
            roomy = with_room(posterior)
            compile_gradient(roomy)
            # These three fill the wait for that kernel with what the checks of the draws will need.
            roomy.compile_details()
            roomy.read(np.zeros((1, roomy.space.size)))
            importlib.import_module("arviz_stats.base")
            mode = find_mode(stream.child(0), roomy, runner.job.data, fixed and fixed.steps)
            settled = roomy.with_steps(mode.steps)
            settled = _with_room_for_the_tails(stream.child(2), settled, mode)
            points = scattered(stream.child(1), settled, mode, self.n_points)
            return mode, settled.likelihood.record(), points

        with posterior.precision(), runner.patiently():
            mode, record, points = runner.once("finding the mode", search)
        known = known.replace(posterior=posterior.as_recorded(record), points=points)
        return known.noting(mode, mode.others), Verdict.DONE
