"""What `if2` and `gradient_ascent` share: scoring their searches' ends, and refining the best."""

import dataclasses
import itertools
import os
from typing import Any, Self

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.deadline import StoppedError
from jaxpop.core.elements import as_elements
from jaxpop.core.errors import ImpossibleCountsError
from jaxpop.inference.algorithms import noisy_surface
from jaxpop.inference.algorithms.traces import Chains
from jaxpop.inference.job import Job
from jaxpop.inference.maxima.result import Table, agreement_cautions, make_maximum
from jaxpop.inference.maxima.scores import score_closely, score_points
from jaxpop.inference.plan import Plan
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.shortfalls import interruption
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.interface import Likelihood
from jaxpop.likelihoods.particle.tuning import FEWEST_PARTICLES
from jaxpop.priors.box import Box
from jaxpop.random.streams import Stream
from jaxpop.results.maximum import Maximum

_BATCH = 16  # points in one call, since a few searches' ends are all that there are to score
#: The best of several noisy scores flatters, so a refined point is not set aside for an unrefined
#: one unless it scores this many standard errors lower.
_BENEFIT_OF_DOUBT = 5
#: In log units. A refinement may lose this too, which matters when the scores have no noise.
_NEGLIGIBLE_LOSS = 0.1
#: In log units. A top that scores no further below a search's own end bears that end out.
_SAME_TOP = 0.5
_ATTEMPTS = 2  # at a refinement, since a noisy one can slide off onto a lower plateau
_WANTED_ROUNDS = 24  # which follow a long ridge
#: Of the log-likelihood. A refinement's filters are not halved once they are this noisy, since
#: their bias would then tilt its surface.
_NOISY_VARIANCE = 1.0
#: A round with half this many points bears an eighth of that variance. Any noisier, its end can
#: slide tenths of a log unit down a gentle slope.
_POINTS_TO_BEAR_NOISE = 64


@dataclasses.dataclass(frozen=True)
class Searches:
    """What the stages of a named search hand to one another. Each array has a row for each."""

    box: Box
    likelihood: Likelihood  # that scores their ends
    n_replicates: int  # of its filter at each end, if it has one
    paths: Any = None
    heights: Any = None
    values: Any = None  # the log-likelihood at each end
    errors: Any = None
    is_refined: Any = False
    has_settled: Any = False  # whether a surface about its end showed nothing more to gain

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def having_run(self, state: Chains, n_iterations: int) -> Self:
        """Take the paths from a loop that recorded each iteration's "u" and "log_likelihood"."""
        trace = state.kept(n_iterations)
        paths = np.concatenate([self.box.starts[:, None], trace["u"]], axis=1)
        return self.replace(paths=paths, heights=trace["log_likelihood"])

    @property
    def reading(self) -> Posterior:
        return Posterior.of(self.box.space, self.likelihood).replace(own_batch=_BATCH)

    def at(self, u: np.ndarray, searches: Any) -> tuple[Posterior, np.ndarray]:
        """Return what scores each row of `u` with the fixed values of these searches."""
        rows = np.broadcast_to(searches, len(u))
        fixed = {name: table[rows] for name, table in self.box.fixed.items()}
        free = as_elements(self.reading.read(u)[0], self.box.space.shapes)
        return self.reading.at_values(fixed | free)

    @property
    def merits(self) -> np.ndarray:
        allowance = self.is_refined * _BENEFIT_OF_DOUBT * np.nan_to_num(self.errors)
        return np.where(np.isfinite(self.values), self.values + allowance, -np.inf)

    @property
    def leaders(self) -> np.ndarray:
        """Return the best search for each distinct set of fixed values."""
        return np.array([group[self.merits[group].argmax()] for group in self.box.groups()])


@dataclasses.dataclass(frozen=True)
class ScoreSearches(Stage[Searches]):
    @property
    def summary(self) -> str:
        return "Score where each search ended"

    def run(self, runner: Runner, known: Searches) -> tuple[Searches, Verdict]:
        posterior, u = known.at(known.paths[:, -1], np.arange(len(known.paths)))
        values, errors = score_points(runner.stream(), posterior, u, known.n_replicates)
        if not np.isfinite(values).any():
            if posterior.likelihood.is_noisy:
                raise posterior.refusal(runner.stream(), u[0], runner.job.data)
            cause = " ".join(map(str, score_closely(runner, posterior, u[0], _BATCH).cautions[:1]))
            raise ImpossibleCountsError(f"Every start failed. At the first: {cause}")
        return known.replace(values=values, errors=errors), Verdict.DONE


def _variance_near_the_top(known: Searches, agreement: float) -> float:
    """Return the variance of one filter's log-likelihood, where the best searches ended.

    One search's few replicates can misjudge it tenfold, so all that ended near their leader are
    pooled. The rest say nothing: filters are noisier far down, and a failed search has no error.
    """
    merits = known.merits
    near = [group[merits[group] > merits[group].max() - agreement] for group in known.box.groups()]
    errors = known.errors[np.concatenate(near)]
    errors = errors[np.isfinite(errors)]
    return float(np.median(errors**2)) * known.n_replicates if errors.size else np.inf


@dataclasses.dataclass(frozen=True)
class RefineLeaders(Stage[Searches]):
    budget: int  # in particles, over all its filters, which it exceeds if the climb goes on

    @property
    def summary(self) -> str:
        return "Refine the best search on a quadratic surface through filters"

    def _particles(self, known: Searches, agreement: float) -> int:
        """Return the size of its filters. Many rounds of small ones follow a ridge best."""
        n = known.likelihood.n_particles
        n_points = noisy_surface.sample_size(known.box.space.size)
        budget = self.budget / len(known.leaders)
        variance = _variance_near_the_top(known, agreement)
        affordable = max(budget / (n_points * _WANTED_ROUNDS), FEWEST_PARTICLES)
        bearable = _NOISY_VARIANCE * min(n_points / _POINTS_TO_BEAR_NOISE, 1) ** 3
        while n > affordable and variance < bearable:
            n //= 2
            variance *= 2
        return n

    def run(self, runner: Runner, known: Searches) -> tuple[Searches, Verdict]:
        if known.box.space.size > runner.settings.most_coordinates_for_a_surface:
            return known, Verdict.DONE
        leaders = known.leaders
        n_particles = self._particles(known, runner.settings.agreement)

        def refine(stream: Stream) -> tuple:
            streams = map(stream.child, itertools.count())
            ends = known.paths[leaders, -1]
            settled, is_near = np.zeros((2, len(leaders)), bool)
            for _ in range(_ATTEMPTS):
                for place in np.flatnonzero(~is_near):
                    leader = leaders[place]

                    def log_likelihood(u: np.ndarray, leader: int = leader) -> np.ndarray:
                        posterior, points = known.at(u, leader)
                        scores = posterior.with_particles(n_particles).score(next(streams), points)
                        return scores.by_unit.sum(axis=1)

                    ends[place], _, settled[place] = noisy_surface.climb_surface(
                        next(streams).numpy(), log_likelihood, known.paths[leader, -1]
                    )
                after, errors = score_points(
                    next(streams), *known.at(ends, leaders), known.n_replicates
                )
                is_near = after > known.values[leaders] - _SAME_TOP
                if (is_near | np.isneginf(known.values[leaders])).all():
                    break
            return ends, settled & is_near, after, errors

        ends, settled, after, after_errors = runner.once("fitting a surface", refine)
        least = known.values[leaders] - _NEGLIGIBLE_LOSS - _BENEFIT_OF_DOUBT * after_errors
        kept = np.isfinite(after) & ~(after < least)
        paths, values, errors = map(np.copy, (known.paths, known.values, known.errors))
        paths[leaders[kept], -1] = ends[kept]
        values[leaders[kept]] = after[kept]
        errors[leaders[kept]] = after_errors[kept]
        is_refined = np.isin(np.arange(len(paths)), leaders[kept])
        known = known.replace(paths=paths, values=values, errors=errors, is_refined=is_refined)
        has_settled = np.isin(np.arange(len(paths)), leaders[settled])
        return known.replace(has_settled=has_settled), Verdict.DONE


def search_by(
    plan: Plan,
    job: Job,
    known: Searches,
    progress: bool,
    checkpoint: str | os.PathLike | None,
    if_unsettled: Caution | None = None,
) -> Maximum:
    """Follow a named search's plan, and score its best point by as many filters as all had.

    The warning `if_unsettled` is given unless a surface showed that each leader was at the top.
    """
    with Runner.open(job, progress, checkpoint) as runner:
        known, followed = plan.follow(runner, known)
        if known.values is None:
            raise KeyboardInterrupt if runner.interrupted else StoppedError
        best = int(known.merits.argmax())
        posterior, (u,) = known.at(known.paths[[best], -1], best)
        score = score_closely(runner, posterior, u, known.n_replicates * len(known.paths))
    are_comparable = len(known.leaders) == 1
    option = "n_iterations or n_starts"
    cautions = interruption(runner)
    cautions += agreement_cautions(known.values, are_comparable, option, runner.settings)
    leaders = known.leaders[np.isfinite(known.values[known.leaders])]
    if if_unsettled and not np.broadcast_to(known.has_settled, len(known.paths))[leaders].all():
        cautions.append(if_unsettled)
    table = Table(known.paths, known.heights, known.values, known.errors, known.leaders, best)
    return make_maximum(job, known.box, known.reading, posterior, table, score, followed, cautions)
