"""Checking a fit by Laplace's method against the model as written."""

import numpy as np

from jaxpop.base.errors import withheld_warnings
from jaxpop.likelihoods.laplace import Laplace
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.comparison import (
    BATCH,
    REMEDY,
    TASK,
    Comparison,
    affordable_batches,
    particle_verdict,
)
from jaxpop.methods.audits.gaps import normal_scores
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior
from jaxpop.results.approximations import ClosureCheck

_PARTICLES = 64
_WORK_OF_A_NOISE = 10  # in simulated events


def check_laplace(
    job: Job, posterior: Posterior[Laplace], u: np.ndarray, columns: dict[str, np.ndarray]
) -> tuple[ClosureCheck, list[str]]:
    """The outcome, and any warning. `u` and `columns` have one row for each draw."""
    likelihood, scores = posterior.likelihood, normal_scores(columns)
    n_noises = likelihood.n_units * likelihood.n_stages * likelihood.stages.n_noises
    n_batches = affordable_batches(_PARTICLES * _WORK_OF_A_NOISE * n_noises, len(u))
    if not scores or len(u) < BATCH:
        return "out of reach", []
    with withheld_warnings():  # the fit has given them
        particles = Particles.build(job.model, job.data, _PARTICLES, "laplace")
    exact = Posterior(posterior.space, particles)
    comparison = Comparison(exact, posterior, posterior, max(n_batches, 1))
    outcome, finding = particle_verdict(job.stream(TASK), comparison, u, scores)
    if not finding:
        return outcome, []
    return "failed", [
        "Laplace's method is a poor approximation here. By a particle filter of the model as "
        f"written, {'it ' * (outcome == 'failed')}{finding}. {REMEDY}"
    ]
