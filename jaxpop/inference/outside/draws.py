"""Making a Fit of the draws that another library's sampler took from `jp.log_density`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.inference.algorithms.gradient_kernel import values_and_gradients
from jaxpop.inference.algorithms.traces import spread_draws
from jaxpop.inference.audits.failures import Failures
from jaxpop.inference.finishing import sample_by
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.plan import Plan
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.stage import Stage
from jaxpop.inference.stages.checks import CheckDraws
from jaxpop.inference.stages.solver import AuditSolver
from jaxpop.likelihoods.integration_steps import (
    DOUBLINGS,
    FOR_A_VALUE,
    MOST_STEPS,
    Reading,
    fewest_steps,
)
from jaxpop.priors.batches import unconstrain_all
from jaxpop.priors.space import Space, off_the_edge
from jaxpop.results.diagnostics import divergence_cautions
from jaxpop.results.fit import Fit

_OTHER_NAMES = {"is_divergent": "diverging", "divergent__": "diverging"}  # BlackJAX's and Stan's
_MOST_SDS_AWAY = 3  # which twenty draws of the right posterior never show


def _as_chains(space: Space, draws: Any) -> np.ndarray:
    """Return unconstrained draws with the shape (chains, draws, coordinates)."""
    named = isinstance(draws, Mapping)
    if not (named or hasattr(draws, "__len__")):
        raise JaxpopError(
            f"draws must be an array or a dict of arrays, not {type(draws).__name__}. From "
            "NumPyro, give mcmc.get_samples(group_by_chain=True)."
        )
    u = np.array(unconstrain_all(space, draws) if named else draws, float_type())
    if u.ndim not in (2, 3) or u.shape[-1] != space.size or not u.size:
        wanted = "(chains, draws) for each parameter" if named else f"(chains, draws, {space.size})"
        raise JaxpopError(
            f"draws must have the shape {wanted}, or lack the first axis for one chain, not "
            f"{u.shape[:-1] if named else u.shape}."
        )
    u = u if u.ndim == 3 else u[None]
    if u.shape[0] > u.shape[1]:
        raise JaxpopError(
            f"These look like {u.shape[0]} chains of {u.shape[1]} draw(s), whose R-hat would mean "
            "nothing. Put the chains first, as with np.swapaxes(draws, 0, 1)."
        )
    unusable = np.isnan(u) if named else ~np.isfinite(u)
    if unusable.any():
        sites = np.repeat(space.sites, space.sizes)[unusable.any(axis=(0, 1))]
        raise JaxpopError(
            f"{unusable.any(axis=-1).sum()} draw(s) of {listing(dict.fromkeys(sites))} are not "
            "finite, or lie outside the prior. Check that they were drawn with these priors, and "
            "start the sampler at target.start."
        )
    return np.asarray(off_the_edge(u))


def _by_chain(sample_stats: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    tables = {}
    for given, values in sample_stats.items():
        name, table = _OTHER_NAMES.get(given, given), np.asarray(values)
        tables[name] = table if table.shape[:2] == shape else table[None]
        if tables[name].shape[:2] != shape:
            raise JaxpopError(
                f"sample_stats[{given!r}] has the shape {table.shape}. Give it one value for each "
                f"draw, with the shape {shape}."
            )
    return tables


def _with_enough_steps(posterior: Posterior, u: np.ndarray) -> Posterior:
    """Return a posterior with enough steps for all the draws.

    The target chose its steps at each point. A fit needs one number that suits them all.
    """

    def read(steps: int) -> Reading:
        tuned = posterior.with_steps(steps)
        values = values_and_gradients(tuned, spread_draws(u))[0]
        return Reading(np.where(np.isfinite(values), values, np.nan))

    enough = fewest_steps(read, DOUBLINGS, FOR_A_VALUE)
    return posterior.with_steps(FOR_A_VALUE.refinement * enough if enough else MOST_STEPS)


def _misplacement(posterior: Posterior, u: np.ndarray) -> list[Caution]:
    """Warn of draws that lie on a slope of the density, as those of something else would.

    Over its own draws the gradient of a log density averages zero. For a Normal, its mean over its
    sd is the number of sds by which the draws are displaced.
    """
    gradients = values_and_gradients(posterior, spread_draws(u))[1]
    spread = gradients.std(axis=0)
    if not np.any((spread > 0) & (np.abs(gradients.mean(axis=0)) > _MOST_SDS_AWAY * spread)):
        return []
    return [Code.MISPLACED_DRAWS()]


def _with_some_filtered(job: Job, sample: Sample) -> Sample:
    """Filter some of the draws again.

    The target could not report cut paths from inside the sampler, so look for them now.
    """
    scores = sample.posterior.score(job.stream.child(0), spread_draws(sample.draws))
    sample = sample.adding(*Failures.among(scores.lp, scores.lp_if_uncut, scores.cut).report())
    # A filter can die by chance at a good point, but seldom at most of them.
    if (n_dead := np.isneginf(scores.lp).sum()) > len(scores.lp) / 2:
        return sample.adding({}, [Code.DEAD_AT_DRAWS(n=n_dead, total=len(scores.lp))])
    return sample


def fit_of_draws(
    job: Job, posterior: Posterior, draws: Any, sample_stats: Mapping[str, Any]
) -> Fit:
    u = _as_chains(posterior.space, draws)
    stats = _by_chain(sample_stats, u.shape[:2])
    sample = Sample(posterior, u, sample_stats=stats)
    if "diverging" in stats:
        figures = {"divergences": int(stats["diverging"].sum())}
        sample = sample.adding(figures, divergence_cautions(stats, Code.SMALLER_STEP()))
    stages: list[Stage] = []
    if posterior.likelihood.simulates:
        sample = _with_some_filtered(job, sample)
    else:
        if posterior.likelihood.takes_steps and job.options["steps"] is None:
            sample = sample.replace(posterior=_with_enough_steps(posterior, sample.draws))
        if posterior.kind.differentiable:
            sample = sample.adding({}, _misplacement(sample.posterior, sample.draws))
        stages = [AuditSolver(may_refine=False), CheckDraws()]
    known = Knowledge(sample.posterior, latest=sample)
    return sample_by(Plan(stages), job, known, remedy=Code.RUN_LONGER())
