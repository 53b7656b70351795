"""Following a plan to its end, and turning the sample that it ends on into a Fit."""

import contextlib
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from jaxpop.core.cautions import Caution, warn
from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.core.elements import as_elements
from jaxpop.core.errors import JaxpopError
from jaxpop.inference.audits.draws import with_last_checks
from jaxpop.inference.audits.modes import Modes
from jaxpop.inference.audits.priors import with_priors_checked
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.plan import Plan
from jaxpop.inference.precision import check_after_fitting
from jaxpop.inference.runner import Runner
from jaxpop.inference.shortfalls import with_shortfalls
from jaxpop.model.covariate import as_known
from jaxpop.results.diagnostics import summary_table
from jaxpop.results.fit import Fit, columns_of
from jaxpop.results.followed_plan import FollowedPlan
from jaxpop.results.standing import Standing
from jaxpop.results.warnings import Warnings

AnyFit = TypeVar("AnyFit", bound=Fit)


def sample_by(
    plan: Plan,
    job: Job,
    known: Knowledge,
    progress: bool = False,
    checkpoint: str | os.PathLike | None = None,
    remedy: Caution | None = None,
    time_limit: float = np.inf,
    reshape: Callable[[Sample], Sample] = lambda sample: sample,
) -> Fit:
    """Follow a plan, and make a Fit of its best sample.

    Args:
        remedy: for draws that are too few, though the run was not cut short.
        reshape: gives the sample the chains and draws that a named method promises.
    """
    with Runner.open(job, progress, checkpoint, plan.settings, time_limit) as runner:
        plan.require_time(runner)
        known, followed = plan.follow(runner, known)
        if known.answer is None and runner.interrupted:
            raise KeyboardInterrupt
        if known.answer is None:
            raise JaxpopError(f"The fit had no draws yet. {runner.why_it_stopped}")
        sample = reshape(known.answer)
        if plan.seeks_the_exact_answer and not sample.ess < plan.settings.least_ess:
            with runner.checking(), contextlib.suppress(StoppedError):
                sample = with_last_checks(runner.stream(), known, sample)
    remedy = remedy or Code.MORE_OF(option="n_draws")
    return _make_fit(runner, known, sample, followed, remedy, plan.seeks_the_exact_answer)


def _make_fit(
    runner: Runner,
    known: Knowledge,
    sample: Sample,
    followed: FollowedPlan,
    remedy: Caution,
    seeks_the_exact_answer: bool,
) -> Fit:
    """Judge the sample, label it, and raise each of its warnings."""
    job, posterior = runner.job, sample.posterior
    if modes := known.note(Modes):
        sample = sample.adding(
            {}, modes.missed_by(posterior, sample.draws, sample.has_weighed_modes)
        )
        sample = sample.adding({"modes": modes.number} if modes.number > 1 else {})
    ess_limit = float(sample.ess) if sample.is_resampled else np.inf
    sample = sample.adding({"ess_limit": ess_limit} if sample.is_resampled else {})
    draws, unit_params = posterior.read(sample.u)
    summary = summary_table(columns_of(draws, posterior.space.terms), ess_limit)
    sample = with_shortfalls(runner, known, sample, summary, remedy, seeks_the_exact_answer)
    standing = Standing.of(sample.cautions, posterior.is_approximate)
    if standing is not Standing.UNFINISHED:
        sample = with_priors_checked(sample, summary["ess"].min())
    if seeks_the_exact_answer:
        route = f"{standing.value}: {sample.route}."
        if known.error and standing is Standing.EXACT:
            route += f" The approximation alone had {known.error.words}."
        sample = sample.adding({"route": route, **posterior.likelihood.record()})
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
        plan=followed,
    )
    vars(fit)["_summary"] = summary  # which it would otherwise work out again
    params = {**posterior.space.fixed, **draws, **unit_params}
    fell_back = seeks_the_exact_answer and posterior.is_approximate
    return announce(job, fit, params, posterior.likelihood.simulates or fell_back)


def announce(job: Job, fit: AnyFit, params: Mapping[str, Any], rests_on_particles: bool) -> AnyFit:
    """Raise each of a fit's warnings, once it is clear that its precision was enough.

    A parameter may have many likely values. A fit that settled for an approximation rests on
    particles too, since their overflow may have been the cause.
    """
    if rests_on_particles and fit.standing is not Standing.UNFINISHED:
        values = {name: value for name, value in params.items() if not as_known(value)}
        numbers = as_elements(values, job.model.traits.shapes)
        check_after_fitting(job.model, job.data, numbers, fit.states)
    for caution in fit.warnings.cautions:
        warn(caution)
    return fit
