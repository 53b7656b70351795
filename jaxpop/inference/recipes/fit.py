"""`jp.fit` and `jp.plan`: the posterior of the model as written, by the route that suits it."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxpop.core.calls import entry_point
from jaxpop.core.codes import Code
from jaxpop.core.devices import require_memory
from jaxpop.core.errors import JaxpopError, require_choice, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.candidates import NO_LIKELIHOOD, Likelihoods, by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.finishing import sample_by
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.plan import Plan, Route
from jaxpop.inference.routes import ROUTES
from jaxpop.inference.runner import require_time_limit
from jaxpop.inference.settings import Settings
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.results.fit import Fit

USUAL_TIME_LIMIT = 300.0  # in seconds, which the hard fits of docs/performance.md need


def _job(key: jax.Array, model: Model, priors: Mapping[str, Any], data: Counts, ess: int) -> Job:
    model = bind_priors(model, priors, data)
    require_whole(20, ess=ess)
    require_counts(model, data)
    n_values = 20 * ess * data.times.size * len(model.initial)
    require_memory("The hidden paths of this fit", n_values, "Ask for a smaller ess.")
    return Job("fit", key, model, priors, data, {"ess": ess})


def make_plan(
    job: Job, settings: Settings, ess: int, routes: Sequence[Route]
) -> tuple[Plan, Knowledge]:
    """Return the plan for a job, and the knowledge from which it starts."""
    found = Likelihoods(job.model, job.priors, job.data, draws_paths=True)
    candidates = by_price(found.exact, settings)
    if not (found.cheap or candidates):
        raise JaxpopError(NO_LIKELIHOOD)
    if not (candidates or job.model.process.names_an_approximation):
        assert found.cheap is not None
        figures = {"cause": Code.NO_PATH_CAN_MEET(), "name": found.cheap.likelihood.name}
        raise JaxpopError(str(Code.NO_EXACT_ANSWER(**figures)))
    chosen = Plan.choose(routes, Facts.of(found, candidates, ess), settings)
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
    return make_plan(job, Settings(**settings or {}), ess, ROUTES)[0]


@entry_point
def fit(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    ess: int = 1000,
    time_limit: float = USUAL_TIME_LIMIT,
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
        time_limit: seconds, with compiling, after which it stops with the best that it has. That
            may be an approximate answer, or none. `fit.standing` and a warning then say so.
        checkpoint: a file in which to keep the run, and from which the same call resumes. The
            time limit may differ, and counts afresh.
        plan: one that `jp.plan` gave for this model, to follow in place of the usual one.
    """
    require_time_limit(time_limit)
    job = _job(key, model, priors, data, ess)
    if plan is not None and not isinstance(plan, Plan):
        raise JaxpopError("plan must be one that jp.plan gave. Leave it out for the usual one.")
    usual, known = make_plan(job, plan.settings if plan else Settings(), ess, ROUTES)
    if plan:
        if not plan.suits(usual):
            raise JaxpopError(
                "This plan is for a model with other likelihoods. Call jp.plan again."
            )
        job = dataclasses.replace(job, options={"ess": ess, "plan": plan.digest})
    plan = plan or usual
    return sample_by(plan, job, known, progress, checkpoint, Code.MORE_ESS(), time_limit)
