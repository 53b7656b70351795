"""The highest point of a likelihood without noise, in the box or beyond it, by Newton's method."""

import contextlib
import dataclasses
import itertools

import numpy as np

from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.evolution import PRIOR_BATCHES, evolve
from jaxpop.inference.algorithms.newton import Climb, LogDensity, Smooth, newton, refine_optimum
from jaxpop.inference.algorithms.peaks import Peak, PeakSearch
from jaxpop.inference.algorithms.simplex import HELD, corner_near
from jaxpop.inference.candidates import by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.maxima.optimum import Climbing, Optimum, log_likelihood_of
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import in_reach
from jaxpop.inference.stages.tempering import FIRST_STEPS
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.random.streams import Stream

_POINTS_FOR_A_START = 8  # drawn from the box, of which the best are climbed from
_SLACK = 0.02  # a search of the baselines need only come this close
_MOST_REFINEMENTS = 3  # of the steps, and of the states unless they still raise the maximum
_STRETCHES = 1, 4, 16  # of a box in which no point is possible
_BOX_MARGIN = 0.1  # of its width, within which a maximum counts as inside the box
_TIE = 0.01  # in log units
_LEVEL_NUDGE = 1e-5  # over which a step stays exactly level


def best_starts(stream: Stream, posterior: Posterior, pool: np.ndarray, n: int) -> tuple:
    """Return the `n` best of the pool, with their heights. Vague baselines are narrowed first."""
    log_likelihood = log_likelihood_of(posterior, stream)
    if posterior.space.regressions:
        with posterior.precision():
            pool, values = evolve(
                stream, posterior.space, lambda u, _: log_likelihood(u), PRIOR_BATCHES, _SLACK
            )
    else:
        values = log_likelihood(pool[: _POINTS_FOR_A_START * n])
        centre, offsets = pool.mean(axis=0), pool - pool.mean(axis=0)
        for stretch in _STRETCHES:
            if not np.isfinite(values).any():
                pool = centre + stretch * offsets
                values = log_likelihood(pool)
    best = np.argsort(-values)[: min(n, np.isfinite(values).sum())]
    return pool[best].astype(float), values[best]


def _climb(
    stream: Stream, posterior: Posterior, u: np.ndarray, free: np.ndarray, known: list[Climb]
) -> Climb:
    """Climb the `free` coordinates, and then all, in case the rest slope between their jumps."""
    log_likelihood = log_likelihood_of(posterior, stream, is_local=True)
    height = log_likelihood(u[None])[0]
    if free.all():
        return newton(Smooth(log_likelihood), u, height, known=known)
    held = newton(Smooth(log_likelihood, free=free), u, height)
    onward = newton(Smooth(log_likelihood), held.path[-1], held.heights[-1])
    return onward if onward.heights[-1] > held.heights[-1] + _TIE else held


def _on_a_step(log_likelihood: LogDensity, u: np.ndarray, is_jagged: np.ndarray) -> np.ndarray:
    """Say which of the jagged coordinates leave the likelihood level, on one side at least."""
    if not is_jagged.any():
        return is_jagged
    nudges = _LEVEL_NUDGE * np.eye(len(u))
    level, *around = log_likelihood(u + np.vstack([np.zeros(len(u)), nudges, -nudges]))
    return is_jagged & np.any(
        np.abs(np.reshape(around, (2, -1)) - level) < 1e-11 * abs(level), axis=0
    )


def _optimum(
    stream: Stream, posterior: Posterior, climbs: list[Climb], on_a_step: np.ndarray
) -> Optimum:
    """Settle on the top of the first climb, and measure the curvature there."""
    title, is_exact = posterior.likelihood.title, not posterior.is_approximate
    top, free = climbs[0].path[-1], ~on_a_step
    route = f"Newton's method on {title}"
    found = Optimum(
        posterior,
        posterior if is_exact else None,
        climbs,
        top,
        HELD * np.eye(len(top)),
        route,
        is_exact,
    )
    found = found._replace(on_a_step=on_a_step)
    if not free.any():
        return found

    def whole(points: np.ndarray) -> np.ndarray:
        filled = np.tile(top, (len(points), 1))
        filled[:, free] = points
        return filled

    local, plain = (log_likelihood_of(posterior, stream, is_local) for is_local in (True, False))
    block, at_a_wall = np.ix_(free, free), np.zeros(len(top), bool)
    u, precision = refine_optimum(lambda u: local(whole(u)), top[free], climbs[0].precision[block])
    if corner := corner_near(lambda u: plain(whole(u)), u, precision):
        u, precision, at_a_wall[free] = corner.u, corner.precision, corner.at_a_wall
        found = found._replace(
            climbs=[climbs[0]._replace(has_settled=corner.has_settled), *climbs[1:]],
            route=f"a simplex search on {title}, which is not smooth at its maximum",
        )
    found.precision[block] = precision
    return found._replace(u=whole(u[None])[0], at_a_wall=at_a_wall)


def moved(stream: Stream, found: Optimum, posterior: Posterior) -> Optimum | None:
    """Climb on to the top of a likelihood much like the one climbed, if that is possible."""
    if not np.isfinite(log_likelihood_of(posterior, stream)(found.u[None])[0]):
        return None
    on_a_step = np.broadcast_to(found.on_a_step, len(found.u))
    again = _climb(stream, posterior, found.u, ~on_a_step, [])
    first, *others = found.climbs
    rise = again.heights[-1] - first.heights[-1]
    whole = again._replace(
        path=np.concatenate([first.path, again.path]),
        heights=np.concatenate([first.heights + rise, again.heights]),
    )
    others = [each._replace(heights=each.heights + rise) for each in others]
    return _optimum(stream, posterior, [whole, *others], on_a_step)._replace(rivals=found.rivals)


def _still_climbing(found: Optimum) -> Optimum:
    first, *others = found.climbs
    return found._replace(climbs=[first._replace(has_settled=False), *others])


def _with_fine_settings(stream: Stream, found: Optimum, settings: Settings) -> Optimum:
    """Refine the steps or the states until they suit the maximum, which each refinement may move.

    A likelihood that rises for ever with the population has a false top at the edge of any box of
    states. So the last box is made for the point, and the curvature measured there without a climb.
    """
    gain = np.inf
    for number in itertools.count():
        climbed = found.climbed
        is_extra = number >= _MOST_REFINEMENTS
        if is_extra and not climbed.likelihood.truncates:
            break
        try:
            finer = climbed.adapted_to(stream, found.draws(stream))
        except TooLargeError:
            if not is_extra:
                raise
            return _still_climbing(found)
        if climbed.likelihood.takes_steps:  # twice what a posterior needs, as the level is reported
            finer = finer.with_steps(2 * finer.likelihood.steps)
        if not finer.likelihood.is_finer_than(climbed.likelihood):
            break
        if is_extra and (gain < _TIE or finer.likelihood.work({}) > settings.most_work_to_climb):
            on_a_step = np.broadcast_to(found.on_a_step, len(found.u))
            found = _optimum(stream, finer, found.climbs, on_a_step)._replace(rivals=found.rivals)
            return found if gain < _TIE else _still_climbing(found)
        if not (again := moved(stream, found, finer)):
            return found._replace(is_confirmed=False)
        gain = again.climbs[0].heights[-1] - log_likelihood_of(finer, stream)(found.u[None])[0]
        found = again
    return found


def _in_the_middle_of_its_steps(peak: Peak, on_a_step: np.ndarray) -> Climb:
    """Move the end of a climb to the middle of each step that it is on."""
    top = peak.u.copy()
    for each in (scan for scan in peak.scans if on_a_step[scan.coordinate]):
        runs = np.append(0, np.cumsum(np.diff(each.heights) != 0))
        own = runs == runs[np.abs(each.values - top[each.coordinate]).argmin()]
        top[each.coordinate] = (each.values[own].min() + each.values[own].max()) / 2
    return peak.climb._replace(path=np.vstack([peak.climb.path[:-1], top]))


def _of_the_search(stream: Stream, posterior: Posterior, search: PeakSearch) -> Optimum:
    """Take the highest peak, and of equal ones that in the box. Its rivals must be there too."""
    low, high = search.samples.min(axis=0), search.samples.max(axis=0)
    margin = np.where(high > low, _BOX_MARGIN * (high - low), np.inf)

    def is_inside(peak: Peak) -> bool:
        return bool(np.all((low - margin <= peak.u) & (peak.u <= high + margin)))

    best, *others = sorted(search.that_matter, key=lambda k: -k.height - _TIE * is_inside(k))
    rivals = [each for each in others if is_inside(each) or not is_inside(best)]
    on_a_step = _on_a_step(search.log_density, best.u, search.is_jagged)
    climbs = [_in_the_middle_of_its_steps(best, on_a_step), *(each.climb for each in rivals)]
    rest = (each for each in search.climbs if not any(each is k.climb for k in (best, *others)))
    climbs += sorted(rest, key=lambda each: -each.heights[-1])
    found = _optimum(stream, posterior, climbs, on_a_step)
    return found._replace(rivals=tuple((k.u, max(best.height - k.height, 0)) for k in rivals))


def climb_from(
    stream: Stream,
    posterior: Posterior,
    pool: np.ndarray,
    n: int,
    settings: Settings,
    explores: bool = True,
) -> Optimum | None:
    """Climb from the `n` best of the pool, and then search the whole box and beyond.

    The result is None if no start is possible.
    """
    posterior = posterior.replace(own_batch=posterior.likelihood.least_batch)
    if posterior.likelihood.takes_steps:
        posterior = posterior.with_steps(FIRST_STEPS)
    while not len((found := best_starts(stream, posterior, pool, n))[0]):
        if not (stronger := posterior.strengthened()):
            return None
        posterior = stronger
    (starts, heights), size = found, posterior.space.size
    search = PeakSearch(
        log_likelihood_of(posterior, stream),
        lambda u, free, known: _climb(stream, posterior, u, free, known),
        pool,
        np.ones(size, bool),
        np.arange(size),
        settings.depth_of_rivals,
        settings.most_rivals,
        by_mass=False,
    )
    try:
        for u in starts:
            search.climb_from(u)
        if explores:
            n_climbers = settings.climbers_for_a_start * n
            own = np.where(
                posterior.space.shared, pool[: _POINTS_FOR_A_START * n], search.peaks[0].u
            )
            search.explore(stream.numpy(), own, n_climbers)
        return _with_fine_settings(stream, _of_the_search(stream, posterior, search), settings)
    except StoppedError:
        climbs = sorted(search.climbs, key=lambda each: -each.heights[-1])
        climbs = climbs or [Climb(starts[:1], heights[:1], np.eye(size), False)]
        route = f"Newton's method on {posterior.likelihood.title}"
        return Optimum(
            posterior, None, climbs, climbs[0].path[-1], np.eye(size), route, is_finished=False
        )


@dataclasses.dataclass(frozen=True)
class Newton(Stage[Climbing]):
    gives_an_answer = True

    @property
    def summary(self) -> str:
        return "Search the likelihood that needs no simulation, and climb it by Newton's method"

    def work(self, facts: Facts, settings: Settings) -> float:
        return settings.points_of_a_search * facts.work(exactly=not facts.approximation)

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        cheap, settings = known.likelihoods.cheap, runner.settings
        assert cheap is not None
        candidates = by_price(known.likelihoods.costly, settings) if cheap.is_approximate else ()
        if candidates and not cheap.likelihood.has_signs:
            runner.meanwhile(candidates[0].posterior.compile_score)
        found = climb_from(runner.stream(), cheap, known.pool, known.n_starts, settings)
        if found is None:
            if cheap.likelihood.predicts:  # it names a count that nothing could give, if any
                cheap.refuse_impossible(known.pool, runner.job.data)
            return known, Verdict.APPROXIMATION_FAILED
        known = known.replace(optimum=found)
        with contextlib.suppress(StoppedError):
            if candidates and found.is_finished:
                candidates = in_reach(
                    runner, candidates, found.climbed, found.draws(runner.stream())
                )
            if found.is_finished:
                return known.replace(candidates=candidates), Verdict.DONE
        return known, Verdict.STOPPED


@dataclasses.dataclass(frozen=True)
class NewtonExactly(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Climb an exact likelihood without noise from there, if one is cheap"

    def applies(self, facts: Facts) -> bool:
        return any(not each.simulates for each in facts.exact)

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        first, settings = known.optimum, runner.settings
        assert first is not None
        pool = np.vstack([first.u, *(u for u, _ in first.rivals), known.pool])
        n = max(known.n_starts, 1 + len(first.rivals))
        for each in known.candidates:
            if not each.is_noisy and each.work < settings.most_work_to_climb:
                # The approximation has shown where the hills are, but not which step is highest.
                explores = bool(np.any(first.on_a_step))
                with contextlib.suppress(TooLargeError):
                    found = climb_from(runner.stream(), each.posterior, pool, n, settings, explores)
                    if found and not found.is_finished:
                        return known, Verdict.STOPPED
                    if found:
                        return known.replace(optimum=found), Verdict.SETTLED
        return known, Verdict.DONE
