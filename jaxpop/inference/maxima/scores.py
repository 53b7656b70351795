"""Scoring the points at which searches ended, and the best of them closely."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.logs import log_mean_exp
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.weights import concatenated
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.likelihoods.integration_steps import FOR_A_FINISHED_FIT, Reading, steps_needed
from jaxpop.likelihoods.interface import impossible_count
from jaxpop.likelihoods.particle.batches import combine_replicates
from jaxpop.likelihoods.rounding import rounding_gaps
from jaxpop.random.streams import Stream

_MOST_BATCHES = 16  # of filters at one point, which bring an error of 0.3 down to the aim
_LARGEST_ERROR = 0.5  # beyond which the error of a log of a mean is itself far too low

_combine = jax.jit(combine_replicates)


class PointScore(NamedTuple):
    log_likelihood: float
    error: float
    contributions: np.ndarray  # of each unit and time
    cautions: list[Caution]
    rounding_gaps: dict[str, float] = {}


def _finer(posterior: Posterior) -> Posterior:
    return posterior.with_steps(FOR_A_FINISHED_FIT.refinement * posterior.likelihood.steps)


def score_points(
    stream: Stream, posterior: Posterior, u: np.ndarray, n_replicates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each log-likelihood and its error: by replicated filters, or with finer steps."""
    if not posterior.likelihood.simulates:
        return _finer(posterior).details(u)[0].contributions.sum(axis=(1, 2)), np.zeros(len(u))
    by_unit = posterior.score(stream, np.repeat(u, n_replicates, axis=0)).by_unit
    values, errors = _combine(by_unit.reshape(len(u), n_replicates, -1, 1))
    return np.array(values, float), np.array(errors, float)


def score_closely(
    runner: Runner, posterior: Posterior, u: np.ndarray, n_filters: int | None = None
) -> PointScore:
    """Score one point afresh, by this many filters, or else by enough for a small error."""
    if not posterior.likelihood.simulates:
        return _without_noise(posterior.uncorrected, u, runner.job.data)

    def run(n: int) -> Any:
        return posterior.score(runner.stream(), np.tile(u, (n, 1))).reports

    def combined(reports: Any) -> np.ndarray:
        by_time = np.where(reports.fault > 0, np.nan, reports.log_weight)
        return np.ravel(_combine(by_time.sum(axis=-1, dtype=float)[None, ..., None]))

    reports = run(n_filters or posterior.batch)
    value, error = combined(reports)
    if n_filters:
        cautions = posterior.likelihood.cautions(runner.job.data, reports)
    else:
        wanted = np.nan_to_num(error / runner.settings.aimed_score_error, nan=np.inf)
        work = posterior.batch * posterior.likelihood.n_particles * posterior.likelihood.work({})
        most = min(_MOST_BATCHES, runner.settings.most_work_of_a_score / work)
        if (n_batches := int(np.ceil(min(wanted, most**0.5) ** 2))) > 1:
            reports = concatenated([reports, run((n_batches - 1) * posterior.batch)])
            value, error = combined(reports)
        cautions = [] if error < _LARGEST_ERROR else [Code.NOISY_MAXIMUM(error=error)]
    # They are differences of the running estimate, and so add up to it though some filters died.
    running = log_mean_exp(np.cumsum(reports.log_weight, axis=-1, dtype=float), axis=0)
    with np.errstate(invalid="ignore"):
        return PointScore(float(value), float(error), np.diff(running, prepend=0), cautions)


def _without_noise(posterior: Posterior, u: np.ndarray, data: Counts) -> PointScore:
    likelihood = posterior.likelihood
    steps = int(likelihood.steps)
    details = functools.cache(lambda steps: posterior.with_steps(steps).details(u[None])[0])
    fine = details(FOR_A_FINISHED_FIT.refinement * steps)
    cautions = []
    if impossible := impossible_count(likelihood.model, data, fine.contributions[0]):
        cautions.append(impossible)
    elif likelihood.takes_steps and (
        needed := steps_needed(lambda n: Reading(level=details(n).contributions.sum()), steps)
    ):
        cautions.append(Code.COARSE_STEPS_AT_A_MAXIMUM(steps=steps, needed=needed))
    gaps = rounding_gaps(likelihood, fine.predictions)
    return PointScore(float(fine.contributions.sum()), 0.0, fine.contributions[0], cautions, gaps)
