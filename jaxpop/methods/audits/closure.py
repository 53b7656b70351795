"""Checking a fit by moment closure against the model as written.

The filter's own signs say whether there is any doubt. If there is, a particle filter scores some
of the draws without approximation, until that settles it or the budget is spent. Where particles
would cost too much, only the plainest signs are warned of.
"""

import enum
from collections.abc import Iterator

import numpy as np

from jaxpop.base.errors import withheld_warnings
from jaxpop.likelihoods.closure import Closure
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.closure_signs import Signs
from jaxpop.methods.audits.gaps import largest_gap, normal_scores
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior, evaluate_batch, log_densities
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.results.approximations import ClosureCheck

_BATCH, _MOST_DRAWS = 32, 512
_FEWEST_PARTICLES = 128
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


def _exact_less_closure(
    job: Job, posterior: Posterior, u: np.ndarray, signs: Signs
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """While the budget lasts: the numbers of a batch of draws, and the gap at each."""
    model, data, likelihood = job.model, job.data, posterior.likelihood
    if likelihood.variables_of("exact") and not getattr(model.process, "whole", False):
        return  # no particle ever lands on a count, if its states are continuous
    wanted = np.nan_to_num(np.median(signs.particles_needed), nan=np.inf)
    n_particles = 2 ** np.ceil(np.log2(max(wanted, _FEWEST_PARTICLES)))
    affordable = np.nan_to_num(_BUDGET / (n_particles * _work_of_a_path(posterior, signs)))
    n_batches = int(min(affordable, _MOST_DRAWS, len(u)) // _BATCH)
    if not n_batches:
        return
    with withheld_warnings():  # the fit has given them
        exact = Posterior.build(Particles.build(model, data, int(n_particles)), job.priors, data)
        marginal = Posterior.build(Closure.build(model, data), job.priors, data)
    stream = job.stream(_Task.CHECK_CLOSURE)
    chosen = stream.numpy().permutation(len(u))[: n_batches * _BATCH]
    for number, rows in enumerate(chosen.reshape(-1, _BATCH)):
        points, own = u[rows, : exact.space.size], stream.child(number)
        if posterior.space.hidden:
            closure = evaluate_batch(marginal.with_steps(likelihood.steps), own, points)["lp"]
        else:
            closure = log_densities(posterior, points)  # which is compiled already
        yield rows, np.asarray(evaluate_batch(exact, own, points)["lp"] - closure)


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
    rows, changes = np.zeros(0, int), np.zeros(0)
    for batch in _exact_less_closure(job, posterior, u, signs):
        rows, changes = np.append(rows, batch[0]), np.append(changes, batch[1])
        if np.isfinite(changes).mean() < 0.5:
            causes.append("the model itself could seldom or never give these counts")
            break
        gap = largest_gap({name: z[rows] for name, z in scores.items()}, changes)
        if gap.is_certain:
            because = f", since {' and '.join(causes)}" if causes else ""
            return "failed", [
                f"The moment closure is a poor approximation here{because}. By a particle filter "
                f"of the model as written, it {gap}. {_REMEDY}"
            ]
        if gap.is_ruled_out:
            return "passed", []
    if not causes:
        return "out of reach", []
    return "failed", [
        f"The moment closure is probably a poor approximation here, since {' and '.join(causes)}. "
        f"{_REMEDY}"
    ]
