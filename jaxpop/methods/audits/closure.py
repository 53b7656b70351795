"""Checking a fit by moment closure against the model as written.

The filter's own signs say whether there is any doubt. If there is, a particle filter scores some
of the draws without approximation, until that settles it or the budget is spent, and then some
points beyond them. Where particles would cost too much, only the plainest signs are warned of.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxpop.base.errors import withheld_warnings
from jaxpop.likelihoods.closure import Closure
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.closure_signs import Signs
from jaxpop.methods.audits.gaps import largest_gap, normal_scores, share_beyond
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior, evaluate_batch, log_densities
from jaxpop.methods.proposals import sample_factor
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.random.streams import Stream
from jaxpop.results.approximations import ClosureCheck

_BATCH, _MOST_DRAWS = 32, 512
_FEWEST_PARTICLES = 128
_OUTER_BATCHES = 2
_SHARE_THAT_MATTERS = 0.1  # of the posterior, whose loss from one tail narrows it by about a fifth
# Work is counted in simulated events, not in seconds, so that a seeded fit always warns alike.
_BUDGET = 2e8
_WORK_OF_A_COUNT, _WORK_OF_A_LEAP, _WORK_OF_A_SOLVE = 6, 5, 500
_SPARSE_SHARE = 1 / 3
_REMEDY = "jp.pmmh (--method pmmh) needs no approximation."


class _Task(enum.IntEnum):
    CHECK_CLOSURE = -100  # clear of the tasks of every sampler


def _work_of_a_path(posterior: Posterior, signs: Signs) -> float:
    process, series = posterior.likelihood.model.process, posterior.likelihood.series
    moves = np.mean(signs.events_per_path)
    if dt := getattr(process, "dt", None):
        moves = _WORK_OF_A_LEAP * np.sum(series.times[:, -1] - series.start) / dt
    elif isinstance(process, MomentClosure):
        moves = _WORK_OF_A_SOLVE * series.times.size
    return float(moves + _WORK_OF_A_COUNT * series.times.size)


class _Comparison(NamedTuple):
    """The closure's posterior beside the model's own, over the parameters alone."""

    exact: Posterior
    marginal: Posterior
    fitted: Posterior  # which may hold hidden states too
    n_batches: int  # that the budget allows

    def closure_at(self, stream: Stream, points: np.ndarray) -> np.ndarray:
        if self.fitted.space.hidden:
            return np.asarray(evaluate_batch(self.marginal, stream, points)["lp"])
        return log_densities(self.fitted, points)  # which is compiled already

    def exact_and_gap(self, stream: Stream, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact log density, and that less the closure's, to which NaN is impossible."""
        exact = np.asarray(evaluate_batch(self.exact, stream, points)["lp"])
        with np.errstate(invalid="ignore"):
            return exact, exact - np.fmax(self.closure_at(stream, points), -np.inf)


def _affordable_comparison(
    job: Job, posterior: Posterior, n_draws: int, signs: Signs
) -> _Comparison | None:
    model, data, likelihood = job.model, job.data, posterior.likelihood
    if likelihood.variables_of("exact") and not getattr(model.process, "whole", False):
        return None  # no particle ever lands on a count, if its states are continuous
    wanted = np.nan_to_num(np.median(signs.particles_needed), nan=np.inf)
    n_particles = 2 ** np.ceil(np.log2(max(wanted, _FEWEST_PARTICLES)))
    affordable = np.nan_to_num(_BUDGET / (n_particles * _work_of_a_path(posterior, signs)))
    n_batches = int(min(affordable, _MOST_DRAWS, n_draws) // _BATCH)
    if not n_batches:
        return None
    with withheld_warnings():  # the fit has given them
        exact = Posterior.build(Particles.build(model, data, int(n_particles)), job.priors, data)
        marginal = Posterior.build(Closure.build(model, data), job.priors, data)
    return _Comparison(exact, marginal.with_steps(likelihood.steps), posterior, n_batches)


def _share_cut_off(
    stream: Stream, comparison: _Comparison, draws: np.ndarray, usual_gaps: np.ndarray
) -> float:
    """The share of the exact posterior that lies where the closure's has fallen away too soon.

    No draw goes there, so the gap at the draws cannot show it. The outermost draws are therefore
    pushed further out, and weighted as in importance sampling.
    """
    centre, size = draws.mean(axis=0), draws.shape[1]
    stretch = 1 + size**-0.5  # which moves a typical draw out by one sd
    n = min(comparison.n_batches, _OUTER_BATCHES) * _BATCH
    distances = np.linalg.norm(np.linalg.solve(sample_factor(draws), (draws - centre).T), axis=0)
    outer = np.argsort(distances)[-max(n, len(draws) // 3) :]
    chosen = draws[stream.numpy().choice(outer, n, replace=False)]
    log_weights, gaps = [], []
    for number, origins in enumerate(chosen.reshape(-1, _BATCH, size)):
        own = stream.child(number)
        exact, gap = comparison.exact_and_gap(own, centre + stretch * (origins - centre))
        log_proposal = comparison.closure_at(own, origins) - size * np.log(stretch)
        log_weights += list(exact - log_proposal + np.log(len(outer) / len(draws)))
        gaps += list(gap)
    return share_beyond(np.array(log_weights), np.array(gaps), usual_gaps)


def _particle_verdict(
    stream: Stream, comparison: _Comparison, u: np.ndarray, scores: dict[str, np.ndarray]
) -> tuple[ClosureCheck, str]:
    """The outcome by particles alone, and if it is "failed", what the closure does wrong."""
    draws = u[:, : comparison.exact.space.size]
    order, changes = stream.numpy().permutation(len(u)), np.zeros(0)
    for number in range(comparison.n_batches):
        rows = order[: (number + 1) * _BATCH]
        batch = comparison.exact_and_gap(stream.child(number), draws[rows[-_BATCH:]])[1]
        changes = np.append(changes, batch)
        if np.isfinite(changes).mean() < 0.5:
            return "out of reach", "the model itself could seldom or never give these counts"
        gap = largest_gap({name: z[rows] for name, z in scores.items()}, changes)
        if gap.is_certain:
            return "failed", str(gap)
        if gap.is_ruled_out:
            break
    share = _share_cut_off(stream.child(comparison.n_batches), comparison, draws, changes)
    if share > _SHARE_THAT_MATTERS:
        return "failed", f"cuts off a tail that holds roughly {share:.0%} of the posterior"
    return "passed" if gap.is_ruled_out else "out of reach", ""


def _plain_signs(signs: Signs, scores: dict[str, np.ndarray]) -> list[str]:
    causes = []
    if np.mean(signs.sparse_share) > _SPARSE_SHARE:
        causes.append("so few events happen between counts that the changes are far from Normal")
    if largest_gap(scores, np.asarray(signs.law_mismatch)).is_certain:
        causes.append("the counts' law is not of the bell shape that the closure gives it")
    return causes


def check_against_model(
    job: Job, posterior: Posterior, u: np.ndarray, columns: dict[str, np.ndarray], signs: Signs
) -> tuple[ClosureCheck, list[str]]:
    """The outcome, and any warning. `u`, `columns` and `signs` have one row for each draw."""
    if np.median(signs.doubtful_share) == 0:
        return "not needed", []
    scores = normal_scores(columns)
    if not scores or len(u) < _BATCH:
        return "out of reach", []
    causes = _plain_signs(signs, scores)
    if comparison := _affordable_comparison(job, posterior, len(u), signs):
        stream = job.stream(_Task.CHECK_CLOSURE)
        outcome, finding = _particle_verdict(stream, comparison, u, scores)
        if outcome == "passed":
            return outcome, []
        if outcome == "failed":
            because = f", since {' and '.join(causes)}" if causes else ""
            return outcome, [
                f"The moment closure is a poor approximation here{because}. By a particle filter "
                f"of the model as written, it {finding}. {_REMEDY}"
            ]
        causes += [finding] if finding else []
    if not causes:
        return "out of reach", []
    return "failed", [
        f"The moment closure is probably a poor approximation here, since {' and '.join(causes)}. "
        f"{_REMEDY}"
    ]
