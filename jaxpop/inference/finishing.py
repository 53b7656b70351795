"""Following a plan to its end, and turning the sample that it ends on into a Fit."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from jaxpop.core.cautions import Caution, warn
from jaxpop.core.codes import Code
from jaxpop.core.elements import as_elements
from jaxpop.inference.audits.modes import Modes
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.plan import Plan
from jaxpop.inference.precision import check_after_fitting
from jaxpop.inference.runner import Runner
from jaxpop.model.covariate import as_known
from jaxpop.results.diagnostics import mixing_cautions, summary_table
from jaxpop.results.fit import Fit, columns_of
from jaxpop.results.followed_plan import FollowedPlan
from jaxpop.results.warnings import Warnings

AnyFit = TypeVar("AnyFit", bound=Fit)


def interruption(runner: Runner) -> list[Caution]:
    return [Code.INTERRUPTED(detail=Code.KEPT_SO_FAR())] if runner.interrupted else []


def sample_by(
    plan: Plan,
    job: Job,
    known: Knowledge,
    progress: bool = False,
    checkpoint: str | os.PathLike | None = None,
    remedy: Caution | None = None,
) -> Fit:
    """Follow a named method's plan. The `remedy` is for chains that have not mixed."""
    with Runner.open(job, progress, checkpoint) as runner:
        known, followed = plan.follow(runner, known)
    if known.latest is None:
        raise KeyboardInterrupt
    sample = known.latest.adding({}, interruption(runner))
    remedy = remedy or Code.MORE_OF(option="n_draws")
    return make_fit(job, sample, known.note(Modes), followed, remedy)


def make_fit(
    job: Job,
    sample: Sample,
    modes: Modes | None,
    plan: FollowedPlan,
    remedy: Caution,
    may_have_overflowed: bool = False,
) -> Fit:
    """Add the checks that every sample gets, and raise each of its warnings."""
    posterior = sample.posterior
    if modes is not None:
        sample = sample.adding({}, modes.missed_by(posterior, sample.draws))
        if modes.number > 1:
            sample = sample.adding({"modes": modes.number})
            remedy = Code.SEVERAL_MODES()
    ess_limit = float(sample.ess) if sample.is_resampled else np.inf
    if sample.is_resampled:
        sample = sample.adding({"ess_limit": ess_limit})
    draws, unit_params = posterior.read(sample.u)
    summary = summary_table(columns_of(draws, posterior.space.terms), ess_limit)
    sample = sample.adding({}, mixing_cautions(summary, remedy, sample.largest_r_hat))
    log_evidence, error = map(float, sample.evidence) if sample.evidence else (None, None)
    with posterior.precision():
        record = job.record()
    fit = Fit(
        **record,
        draws=draws,
        terms=posterior.space.terms,
        unit_params=unit_params,
        states=dict(sample.states),
        sample_stats=dict(sample.sample_stats),
        extras=dict(sample.extras),
        diagnostics=dict(sample.diagnostics),
        warnings=Warnings(sample.cautions),
        log_evidence=log_evidence,
        log_evidence_se=error,
        likelihood=sample.kind or posterior.kind,
        plan=plan,
    )
    vars(fit)["_summary"] = summary  # which it would otherwise work out again
    params = {**posterior.space.fixed, **draws, **unit_params}
    return announce(job, fit, params, posterior.likelihood.simulates or may_have_overflowed)


def announce(job: Job, fit: AnyFit, params: Mapping[str, Any], rests_on_particles: bool) -> AnyFit:
    """Raise each of a fit's warnings, once it is clear that its precision was enough.

    A parameter may have many likely values. A fit that settled for an approximation rests on
    particles too, since their overflow may have been the cause.
    """
    if rests_on_particles:
        values = {name: value for name, value in params.items() if not as_known(value)}
        numbers = as_elements(values, job.model.traits.shapes)
        check_after_fitting(job.model, job.data, numbers, fit.states)
    for caution in fit.warnings.cautions:
        warn(caution)
    return fit
