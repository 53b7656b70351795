"""Checking a fit by moment closure against the model as written.

The filter's own signs say whether there is any doubt. If there is, a particle filter measures the
gap. Where particles would cost too much, only the plainest signs are warned of.
"""

import numpy as np

from jaxpop.base.errors import withheld_warnings
from jaxpop.likelihoods.closure import Closure
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.closure_signs import Signs
from jaxpop.methods.audits.comparison import (
    BATCH,
    REMEDY,
    TASK,
    Comparison,
    affordable_batches,
    particle_verdict,
)
from jaxpop.methods.audits.gaps import largest_gap, normal_scores
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.results.approximations import ClosureCheck

_FEWEST_PARTICLES = 128
_WORK_OF_A_COUNT, _WORK_OF_A_LEAP, _WORK_OF_A_SOLVE = 6, 5, 500
_SPARSE_SHARE = 1 / 3


def _work_of_a_path(posterior: Posterior, signs: Signs) -> float:
    process, series = posterior.likelihood.model.process, posterior.likelihood.series
    moves = np.mean(signs.events_per_path)
    if dt := getattr(process, "dt", None):
        moves = _WORK_OF_A_LEAP * np.sum(series.times[:, -1] - series.start) / dt
    elif isinstance(process, MomentClosure):
        moves = _WORK_OF_A_SOLVE * series.times.size
    return float(moves + _WORK_OF_A_COUNT * series.times.size)


def _affordable_comparison(
    job: Job, posterior: Posterior, n_draws: int, signs: Signs
) -> Comparison | None:
    model, data, likelihood = job.model, job.data, posterior.likelihood
    if likelihood.variables_of("exact") and not getattr(model.process, "whole", False):
        return None  # no particle ever lands on a count, if its states are continuous
    wanted = np.nan_to_num(np.median(signs.particles_needed), nan=np.inf)
    n_particles = 2 ** np.ceil(np.log2(max(wanted, _FEWEST_PARTICLES)))
    n_batches = affordable_batches(n_particles * _work_of_a_path(posterior, signs), n_draws)
    if not n_batches:
        return None
    with withheld_warnings():  # the fit has given them
        exact = Posterior.build(
            Particles.build(model, data, int(n_particles), "bootstrap"), job.priors, data
        )
        marginal = Posterior.build(Closure.build(model, data), job.priors, data)
    return Comparison(exact, marginal.with_steps(likelihood.steps), posterior, n_batches)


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
    if not scores or len(u) < BATCH:
        return "out of reach", []
    causes = _plain_signs(signs, scores)
    if comparison := _affordable_comparison(job, posterior, len(u), signs):
        stream = job.stream(TASK)
        outcome, finding = particle_verdict(stream, comparison, u, scores)
        if outcome == "passed":
            return outcome, []
        if outcome == "failed":
            because = f", since {' and '.join(causes)}" if causes else ""
            return outcome, [
                f"The moment closure is a poor approximation here{because}. By a particle filter "
                f"of the model as written, it {finding}. {REMEDY}"
            ]
        causes += [finding] if finding else []
    if not causes:
        return "out of reach", []
    return "failed", [
        f"The moment closure is probably a poor approximation here, since {' and '.join(causes)}. "
        f"{REMEDY}"
    ]
