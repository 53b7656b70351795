"""Newton's method on a likelihood without noise, from the best of some points in the box."""

import contextlib
import dataclasses

import numpy as np

from jaxpop.inference.algorithms.evolution import PRIOR_BATCHES, evolve
from jaxpop.inference.algorithms.newton import Climb, Smooth, newton, refine_optimum
from jaxpop.inference.algorithms.simplex import corner_near
from jaxpop.inference.candidates import by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.maxima.optimum import Climbing, Optimum, log_likelihood_of
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import in_reach
from jaxpop.inference.stages.tempering import FIRST_STEPS
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.random.streams import Stream

_BATCH = 8  # points, as Newton's method has few to try at once
_SLACK = 0.02  # a search of the baselines need only come this close
_MOST_REFINEMENTS = 3  # of the steps or the states, each of which may move the maximum


def best_starts(stream: Stream, posterior: Posterior, pool: np.ndarray, n: int) -> tuple:
    """Return the `n` best of the pool, with their heights. Vague baselines are narrowed first."""
    log_likelihood = log_likelihood_of(posterior, stream)
    if posterior.space.regressions:
        with posterior.precision():
            pool, values = evolve(
                stream, posterior.space, lambda u, _: log_likelihood(u), PRIOR_BATCHES, _SLACK
            )
    else:
        values = log_likelihood(pool)
    best = np.argsort(-values)[: min(n, np.isfinite(values).sum())]
    return pool[best].astype(float), values[best]


def _climbs(stream: Stream, posterior: Posterior, starts: np.ndarray) -> list[Climb]:
    climbs: list[Climb] = []
    for u in starts:
        log_likelihood = log_likelihood_of(posterior, stream, is_local=True)
        if np.isfinite(height := log_likelihood(u[None])[0]):
            climbs.append(newton(Smooth(log_likelihood), u, height, known=climbs))
    return sorted(climbs, key=lambda each: -each.heights[-1])


def _optimum(stream: Stream, posterior: Posterior, climbs: list[Climb]) -> Optimum:
    u, precision = refine_optimum(log_likelihood_of(posterior, stream, is_local=True), climbs[0])
    title, is_exact = posterior.likelihood.title, not posterior.is_approximate
    exact = posterior if is_exact else None
    found = Optimum(posterior, exact, climbs, u, precision, f"Newton's method on {title}", is_exact)
    if not (corner := corner_near(log_likelihood_of(posterior, stream), u, precision)):
        return found
    return found._replace(
        climbs=[climbs[0]._replace(has_settled=corner.has_settled), *climbs[1:]],
        u=corner.u,
        precision=corner.precision,
        route=f"a simplex search on {title}, which is not smooth at its maximum",
        at_a_wall=corner.at_a_wall,
    )


def moved(stream: Stream, found: Optimum, posterior: Posterior) -> Optimum | None:
    """Climb on to the top of a likelihood much like the one climbed, if that is possible."""
    if not (again := _climbs(stream, posterior, found.u[None])):
        return None
    first, *others = found.climbs
    rise = again[0].heights[-1] - first.heights[-1]
    whole = again[0]._replace(
        path=np.concatenate([first.path, again[0].path]),
        heights=np.concatenate([first.heights + rise, again[0].heights]),
    )
    others = [each._replace(heights=each.heights + rise) for each in others]
    return _optimum(stream, posterior, [whole, *others])


def _with_fine_settings(stream: Stream, found: Optimum) -> Optimum:
    for _ in range(_MOST_REFINEMENTS):
        climbed = found.climbed
        finer = climbed.adapted_to(stream, found.draws(stream))
        if climbed.likelihood.takes_steps:  # twice what a posterior needs, as the level is reported
            finer = finer.with_steps(2 * finer.likelihood.steps)
        if not finer.likelihood.is_finer_than(climbed.likelihood):
            break
        if not (again := moved(stream, found, finer)):
            return found._replace(is_confirmed=False)
        found = again
    return found


def climb_from(stream: Stream, posterior: Posterior, pool: np.ndarray, n: int) -> Optimum | None:
    """Climb from these starts. The result is None if no start is possible."""
    posterior = posterior.replace(own_batch=_BATCH)
    if posterior.likelihood.takes_steps:
        posterior = posterior.with_steps(FIRST_STEPS)
    while not len(starts := best_starts(stream, posterior, pool, n)[0]):
        if not (stronger := posterior.strengthened()):
            return None
        posterior = stronger
    found = _optimum(stream, posterior, _climbs(stream, posterior, starts))
    return _with_fine_settings(stream, found)


@dataclasses.dataclass(frozen=True)
class Newton(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Climb the likelihood that needs no simulation by Newton's method"

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        cheap = known.likelihoods.cheap
        assert cheap is not None
        candidates = (
            by_price(known.likelihoods.costly, runner.settings) if cheap.is_approximate else ()
        )
        if candidates and not cheap.likelihood.has_signs:
            runner.meanwhile(candidates[0].posterior.compile_score)
        found = climb_from(runner.stream(), cheap, known.pool, known.n_starts)
        if found is None:
            if cheap.likelihood.predicts:  # it names a count that nothing could give, if any
                cheap.refuse_impossible(known.pool, runner.job.data)
            return known, Verdict.APPROXIMATION_FAILED
        if candidates:
            draws = found.draws(runner.stream())
            candidates = in_reach(candidates, found.climbed, draws, runner.settings)
        return known.replace(optimum=found, candidates=candidates), Verdict.DONE


@dataclasses.dataclass(frozen=True)
class NewtonExactly(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Climb an exact likelihood without noise from there, if one is cheap"

    def applies(self, facts: Facts) -> bool:
        return any(not each.simulates for each in facts.exact)

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        assert known.optimum is not None
        pool, n = np.vstack([known.optimum.u, known.pool]), len(known.optimum.climbs)
        for each in known.candidates:
            if not each.is_noisy and each.work < runner.settings.most_work_to_climb:
                with contextlib.suppress(TooLargeError):
                    if found := climb_from(runner.stream(), each.posterior, pool, n):
                        return known.replace(optimum=found), Verdict.SETTLED
        return known, Verdict.DONE
