"""`jp.fit` and `jp.plan`: the posterior of the model as written, by the route that suits it."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.devices import require_memory
from jaxpop.core.errors import JaxpopError, require_choice, require_positive, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.audits.draws import (
    excess_noise,
    with_scores_of_draws,
    with_truncation_checked,
)
from jaxpop.inference.audits.modes import Modes
from jaxpop.inference.candidates import NO_LIKELIHOOD, Likelihoods, by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.finishing import interruption, make_fit
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.plan import Plan
from jaxpop.inference.routes import ROUTES
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.results.fit import Fit


def _job(key: jax.Array, model: Model, priors: Mapping[str, Any], data: Counts, ess: int) -> Job:
    model = bind_priors(model, priors, data)
    require_whole(20, ess=ess)
    require_counts(model, data)
    n_values = 20 * ess * data.times.size * len(model.initial)
    require_memory("The hidden paths of this fit", n_values, "Ask for a smaller ess.")
    return Job("fit", key, model, priors, data, {"ess": ess})


def make_plan(job: Job, settings: Settings) -> tuple[Plan, Knowledge]:
    """Return the plan for a job, and the knowledge from which it starts."""
    found = Likelihoods(job.model, job.priors, job.data, draws_paths=True)
    candidates = by_price(found.exact, settings)
    if not (found.cheap or candidates):
        raise JaxpopError(NO_LIKELIHOOD)
    ess = job.options["ess"]
    chosen = Plan.choose(ROUTES, Facts.of(found, candidates, ess), settings)
    known = Knowledge(found.cheap, candidates, ess)
    return dataclasses.replace(chosen, refusals=found.refusals), known


@entry_point
def plan(
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    ess: int = 1000,
    settings: Mapping[str, Any] | None = None,
) -> Plan:
    """Return the stages that `jp.fit` would try, why, and their rough cost.

    It fits and compiles nothing.

    Args:
        settings: other values for some of the numbers that steer a fit, which `plan.settings`
            lists. Give the plan to `jp.fit` to use them. Their names may change between releases.
    """
    for name in settings or {}:
        require_choice("setting", name, vars(Settings()))
    job = _job(jax.random.key(0), model, priors, data, ess)
    return make_plan(job, Settings(**settings or {}))[0]


@entry_point
def fit(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    ess: int = 1000,
    time_limit: float = 300.0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    plan: Plan | None = None,
) -> Fit:
    """Sample the posterior of the model as written, and its log evidence if the priors are proper.

    The route is chosen from the model and the data. `jp.plan` shows it beforehand, and `fit.plan`
    afterwards. A fast approximation proposes, and an exact likelihood corrects.

    Args:
        key: the seed, such as `jax.random.key(0)`.
        model: a `jp.Model`, written in Python or read by `jp.read_model`.
        priors: for each parameter a NumPyro distribution, a number that fixes it, a `jp.Effects`
            or a `jp.Column`.
        data: the counts, as from `jp.read_counts`.
        ess: the effective number of draws to reach, for every parameter.
        time_limit: seconds to spend on the exact answer. If that is then out of reach, the
            approximate one is returned, with a warning that gives the size of its gap.
        checkpoint: a file in which to keep the run, and from which the same call resumes. The
            time limit may differ, and counts afresh.
        plan: one that `jp.plan` gave for this model, to follow in place of the usual one.
    """
    if time_limit != np.inf:
        require_positive(time_limit=time_limit)
    job = _job(key, model, priors, data, ess)
    if plan is not None and not isinstance(plan, Plan):
        raise JaxpopError("plan must be one that jp.plan gave. Leave it out for the usual one.")
    usual, known = make_plan(job, plan.settings if plan else Settings())
    if plan:
        if not plan.suits(usual):
            raise JaxpopError(
                "This plan is for a model with other likelihoods. Call jp.plan again."
            )
        job = dataclasses.replace(job, options={"ess": ess, "plan": plan.digest})
    plan = plan or usual
    with Runner.open(job, progress, checkpoint, plan.settings) as runner:
        runner.time_limit = float(time_limit)
        known, followed = plan.follow(runner, known)
    if known.answer is None and runner.interrupted:
        raise KeyboardInterrupt
    if known.answer is None:
        raise JaxpopError(f"The time limit passed before the fit had any draws. {Code.MORE_TIME()}")
    sample = _with_checks(runner, known, _with_verdict(runner, known, known.answer))
    remedy = Code.MORE_ESS() if sample.is_finished else Code.MORE_TIME()
    return make_fit(
        job, sample, known.note(Modes), followed, remedy, sample.posterior.is_approximate
    )


def _why_approximate(runner: Runner, known: Knowledge, sample: Sample) -> Caution:
    gap = Code.GAP_AT_MOST(shift=known.error.words) if known.error else Code.GAP_UNKNOWN()
    title = sample.posterior.likelihood.title
    if cause := known.obstacle or (Code.WAS_INTERRUPTED() if runner.interrupted else None):
        return Code.APPROXIMATE_FOR_A_CAUSE(likelihood=title, cause=cause, gap=gap)
    return Code.APPROXIMATE_FOR_WANT_OF_TIME(likelihood=title, seconds=runner.time_limit, gap=gap)


def _with_verdict(runner: Runner, known: Knowledge, sample: Sample) -> Sample:
    """Add the line that says whether the answer is exact, and the warnings if it falls short."""
    settings, is_approximate = runner.settings, sample.posterior.is_approximate
    cautions = interruption(runner)
    if is_approximate:
        route = f"Approximate: {sample.route}."
        cautions.append(_why_approximate(runner, known, sample))
    else:
        route = f"{'Exact' if sample.ess >= settings.usable_ess else 'Unfinished'}: {sample.route}."
        route += f" The approximation alone had {known.error.words}." if known.error else ""
    if not (sample.is_finished or runner.interrupted):
        cautions.append(Code.TIME_PASSED(ess=sample.ess, wanted=known.ess))
    figures = {"route": route, **sample.posterior.likelihood.record()}
    figures |= known.error.record() if known.error else {}
    if not sample.is_finished or (is_approximate and not known.obstacle):
        figures["unfinished"] = True
    if not sample.posterior.space.is_proper:
        sample = sample.replace(evidence=None)
    if sample.evidence and not sample.evidence[1] < settings.largest_evidence_error:
        cautions.append(Code.IMPRECISE_EVIDENCE(error=sample.evidence[1]))
    return sample.adding(figures, cautions)


def _with_checks(runner: Runner, known: Knowledge, sample: Sample) -> Sample:
    """Add the states of a model that has one path, and the checks that cost next to nothing."""
    cheap = known.approximate.posterior if known.approximate else known.posterior
    if sample.posterior.likelihood.uncorrected.settled_states:
        cheap = sample.posterior
        sample = with_scores_of_draws(sample)[0]
    if cheap and cheap.space.size == sample.posterior.space.size:
        sample = sample.adding(*excess_noise(cheap, sample.draws, only_if_close=True))
    return with_truncation_checked(runner.stream(), sample)
