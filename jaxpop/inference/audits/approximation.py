"""Checking an approximate sample against the model as written.

The approximation's own signs, if it gives any, say whether there is any doubt. If there is, a
particle filter scores some of the draws, until that settles it or the budget is spent, and then
some points beyond them. Where particles would cost too much, only the plainest signs are warned of.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.approximation_error import (
    Columns,
    GapRegression,
    normal_scores,
    share_beyond,
)
from jaxpop.inference.algorithms.gradient_kernel import log_densities
from jaxpop.inference.algorithms.mixture import distances_from_the_middle
from jaxpop.inference.candidates import Candidate, Likelihoods
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Sample
from jaxpop.inference.posterior import SMALL_BATCH, Posterior
from jaxpop.inference.settings import Settings
from jaxpop.likelihoods.interface import Signs
from jaxpop.likelihoods.particle.tuning import power_of_two
from jaxpop.random.streams import Stream
from jaxpop.results.approximations import CheckOutcome

_MOST_BATCHES = 16  # of draws, which can rule out a gap that matters with a variance of 1
_OUTER_BATCHES = 2
_SHARE_THAT_MATTERS = 0.1  # of the posterior, whose loss from one tail narrows it by about a fifth
_SPARSE_SHARE = 1 / 3  # of the intervals, with next to no event, at which a closure has failed
#: A check has only a few hundred filters, so each is less noisy than a fit would make it.
_FEWEST_PARTICLES = 128
_PARTICLES_WITHOUT_SIGNS = 64


class _Comparison(NamedTuple):
    exact: Posterior
    marginal: Posterior  # the approximation, over the parameters alone
    fitted: Posterior  # which may hold hidden states too
    n_batches: int  # that the budget allows

    def approximate_at(self, stream: Stream, points: np.ndarray) -> np.ndarray:
        if self.fitted.space.hidden:
            return self.marginal.score(stream, points).lp
        return log_densities(self.fitted, points)  # which is compiled already

    def exact_and_gap(self, stream: Stream, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the exact log density, and that less the other's, to which NaN is impossible."""
        exact = self.exact.score(stream, points).lp
        with np.errstate(invalid="ignore"):
            return exact, exact - np.fmax(self.approximate_at(stream, points), -np.inf)

    def share_cut_off(self, stream: Stream, draws: np.ndarray, usual_gaps: np.ndarray) -> float:
        """Return the share of the exact posterior that lies where the other falls away too soon.

        No draw goes there, so the gap at the draws cannot show it. The outermost draws are
        therefore pushed further out, and weighted as in importance sampling.
        """
        centre, size = draws.mean(axis=0), draws.shape[1]
        stretch = 1 + size**-0.5  # which moves a typical draw out by one sd
        n = min(self.n_batches, _OUTER_BATCHES) * SMALL_BATCH
        outer = np.argsort(distances_from_the_middle(draws, draws))[-max(n, len(draws) // 3) :]
        origins = draws[stream.numpy().choice(outer, n, replace=False)]
        exact, gaps = self.exact_and_gap(stream, centre + stretch * (origins - centre))
        log_proposal = self.approximate_at(stream, origins) - size * np.log(stretch)
        return share_beyond(
            exact - log_proposal + np.log(len(outer) / len(draws)), gaps, usual_gaps
        )

    def outcome(
        self, stream: Stream, draws: np.ndarray, scores: Columns
    ) -> tuple[CheckOutcome, Caution | None]:
        """Return the outcome by particles alone, and what was found to be wrong."""
        draws = draws[:, : self.exact.space.size]
        order = stream.numpy().permutation(len(draws))
        gaps = np.zeros(0)
        for number in range(self.n_batches):
            rows = order[: (number + 1) * SMALL_BATCH]
            new = self.exact_and_gap(stream.child(number), draws[rows[-SMALL_BATCH:]])[1]
            gaps = np.append(gaps, new)
            found = GapRegression.fit({name: z[rows] for name, z in scores.items()}, gaps)
            if found is None:
                return "out of reach", Code.SELDOM_POSSIBLE()
            if harm := found.certain_harm:
                return "failed", harm
            if found.is_harmless:
                break
        share = self.share_cut_off(stream.child(self.n_batches), draws, gaps)
        if share > _SHARE_THAT_MATTERS:
            return "failed", Code.CUTS_OFF_A_TAIL(share=share)
        return "passed" if found and found.is_harmless else "out of reach", None


def _affordable_comparison(
    job: Job, sample: Sample, signs: Signs | None, settings: Settings
) -> _Comparison | None:
    """Compare the approximation with a filter, if that is affordable.

    It uses the model's first filter, whose noise is the one that any signs foretell.
    """
    found = Likelihoods(job.model, job.priors, job.data)
    filters = [each for each in found.costly if each.likelihood.simulates]
    if not filters or not found.cheap:
        return None
    n_particles: float = _PARTICLES_WITHOUT_SIGNS
    if signs is not None:
        needed = np.nan_to_num(np.median(signs.particles_needed), nan=np.inf)
        n_particles = 2 ** np.ceil(np.log2(max(needed, _FEWEST_PARTICLES)))
    work = n_particles * Candidate.priced(filters[0], signs).work_of_a_path
    n_batches = int(min(settings.affordable_check / work, len(sample.draws)) // SMALL_BATCH)
    if signs is not None and not n_batches:
        return None
    exact = filters[0].with_particles(power_of_two(n_particles, int(n_particles)))
    marginal = found.cheap.with_steps(sample.posterior.likelihood.steps)
    return _Comparison(exact, marginal, sample.posterior, int(np.clip(n_batches, 1, _MOST_BATCHES)))


def _plain_signs(signs: Signs | None, scores: Columns) -> list[Caution]:
    if signs is None:
        return []
    causes = [Code.FEW_EVENTS()] if np.mean(signs.sparse_share) > _SPARSE_SHARE else []
    mismatch = GapRegression.fit(scores, np.asarray(signs.law_mismatch))
    return [*causes, Code.ODD_LAW()] if mismatch and mismatch.certain_harm else causes


def _since(causes: list[Caution]) -> Caution | str:
    if not causes:
        return ""
    joined = functools.reduce(lambda first, second: Code.BOTH(first=first, second=second), causes)
    return Code.SINCE(cause=joined)


def check_approximation(
    stream: Stream, job: Job, sample: Sample, signs: Signs | None, settings: Settings
) -> tuple[CheckOutcome, list[Caution]]:
    """Return the outcome, and any warning. `signs` has a row for each draw."""
    if signs is not None and np.median(signs.doubtful_share) == 0:
        return "not needed", []
    columns = sample.posterior.columns(sample.draws)
    scores = normal_scores(columns, columns)
    if not scores or len(sample.draws) < SMALL_BATCH:
        return "out of reach", []
    title = sample.posterior.likelihood.title
    causes = _plain_signs(signs, scores)
    if comparison := _affordable_comparison(job, sample, signs, settings):
        outcome, finding = comparison.outcome(stream, sample.draws, scores)
        if outcome == "passed":
            return outcome, []
        if outcome == "failed":
            return outcome, [
                Code.POOR_APPROXIMATION(likelihood=title, because=_since(causes), finding=finding)
            ]
        causes += [finding] if finding else []
    if not causes:
        return "out of reach", []
    return "failed", [Code.DOUBTFUL_APPROXIMATION(likelihood=title, because=_since(causes))]
