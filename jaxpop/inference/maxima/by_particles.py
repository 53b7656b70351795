"""The way to a maximum by particles alone, for a model that no approximation serves."""

import dataclasses

import numpy as np

from jaxpop.core.deadline import StoppedError
from jaxpop.core.errors import ImpossibleCountsError
from jaxpop.inference.algorithms.evolution import valley_between
from jaxpop.inference.algorithms.newton import Climb
from jaxpop.inference.algorithms.noisy_surface import climb_surface
from jaxpop.inference.candidates import Candidate, by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.maxima.climbing import best_starts
from jaxpop.inference.maxima.iterated_filtering import IteratedFiltering, filters_for, walk_sds
from jaxpop.inference.maxima.optimum import NO_START, Climbing, Optimum, log_likelihood_of
from jaxpop.inference.maxima.searches import ScoreSearches, Searches
from jaxpop.inference.posterior import LARGE_BATCH, Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import choose_exact
from jaxpop.likelihoods.particle.tuning import power_of_two
from jaxpop.priors.box import Box

_ITERATIONS = 50  # half of those of `if2`, since a surface finishes the search
_REPLICATES = 8  # at each search's end, as in `if2`


def _by_iterated_filtering(runner: Runner, known: Climbing) -> list[Climb]:
    model, data = runner.job.model, runner.job.data
    searching, scoring = filters_for(model, known.box, data, known.n_starts)
    box = Box.build(runner.stream(), model, known.box, data, known.n_starts)
    stage = IteratedFiltering(searching.n_particles, walk_sds(model, box.space, data), _ITERATIONS)
    searches = stage.run(runner, Searches(box, scoring, _REPLICATES))[0]
    try:
        searches = ScoreSearches().run(runner, searches)[0]
    except StoppedError:  # their last passes tell which is the best so far
        searches = searches.replace(
            values=searches.heights[:, -1], errors=np.zeros(len(box.starts))
        )
        if not np.isfinite(searches.values).any():
            raise
    order = np.argsort(-searches.merits)[: np.isfinite(searches.values).sum()]
    heights = np.column_stack([searches.heights, searches.values])
    return [Climb(searches.paths[k].astype(float), heights[k], np.zeros(0), True) for k in order]


def _over_baselines(runner: Runner, known: Climbing, posterior: Posterior) -> list[Climb]:
    """Return a box over the baselines.

    Iterated filtering cannot take effects, so they start from an approximation's, or from 0.
    """
    if known.optimum:
        starts, heights = known.optimum.u[None], np.zeros(1)
    else:
        starts, heights = runner.once(
            "searching", lambda stream: best_starts(stream, posterior, known.pool, known.n_starts)
        )
    if not len(starts):
        raise ImpossibleCountsError("No start could have given these counts. Check each baseline.")
    return [Climb(u[None], heights[[k]], np.zeros(0), True) for k, u in enumerate(starts)]


@dataclasses.dataclass(frozen=True)
class SearchByParticles(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Search the box by iterated filtering"

    def work(self, facts: Facts, settings: Settings) -> float:
        return settings.points_of_a_search * facts.work(exactly=True)

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        candidates: tuple[Candidate, ...] = known.candidates or by_price(
            [each for each in known.likelihoods.costly if each.likelihood.simulates],
            runner.settings,
        )
        if not candidates:
            raise ImpossibleCountsError(NO_START)
        posterior = candidates[0].posterior
        if posterior.space.regressions:
            climbs, route = _over_baselines(runner, known, posterior), "a search of the baselines"
        else:
            climbs, route = _by_iterated_filtering(runner, known), "iterated filtering"
        found = Optimum(
            posterior, posterior, climbs, climbs[0].path[-1], np.zeros(0), route, is_finished=False
        )
        return known.replace(optimum=found, candidates=candidates), Verdict.DONE


@dataclasses.dataclass(frozen=True)
class ClimbSurface(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Finish on a quadratic surface through filters"

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        found, settings = known.optimum, runner.settings
        assert found is not None
        chosen = choose_exact(runner, known.candidates, np.tile(found.u, (LARGE_BATCH, 1)))[0]
        wanted = chosen.n_particles * chosen.variance / settings.surface_variance
        posterior = chosen.with_particles(
            power_of_two(wanted, chosen.most_particles(settings))
        ).posterior
        u, precision, has_settled = runner.once(
            "fitting a surface",
            lambda stream: climb_surface(
                stream.numpy(), log_likelihood_of(posterior, stream), found.u
            ),
        )
        route = f"{found.route}, finished on a surface through {posterior.likelihood.title}"
        climbs = [found.climbs[0]._replace(has_settled=has_settled), *found.climbs[1:]]
        log_likelihood = log_likelihood_of(posterior, runner.stream())
        rivals = tuple(
            (each.path[-1], gap)
            for each in climbs[1:]
            if (gap := climbs[0].heights[-1] - each.heights[-1]) < settings.depth_of_rivals
            and valley_between(u, each.path[-1], log_likelihood)
        )
        finished = Optimum(posterior, posterior, climbs, u, precision, route, rivals=rivals)
        return known.replace(optimum=finished), Verdict.DONE
