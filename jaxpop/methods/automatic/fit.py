"""`jp.fit`: the posterior of the model as written, by whichever route suits it."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import float_type, require_memory
from jaxpop.base.errors import JaxpopError, require_positive, require_whole
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.master import Master
from jaxpop.likelihoods.noiseless import Noiseless
from jaxpop.methods.audits.truncation import check_truncation
from jaxpop.methods.automatic.exact import words_for
from jaxpop.methods.automatic.readings import excess_noise
from jaxpop.methods.automatic.routes import posterior_samples
from jaxpop.methods.automatic.samples import Sample
from jaxpop.methods.automatic.targets import Target
from jaxpop.methods.draw_checks import score_draws
from jaxpop.methods.driver import Job
from jaxpop.methods.finishing import make_fit
from jaxpop.methods.journal import USUAL_TIME_LIMIT, Journal, StoppedError
from jaxpop.methods.posterior import Posterior
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.results.fit import INTERRUPTED, Fit

_MORE_TIME = "Raise time_limit (--time-limit). With a checkpoint, the fit carries on from here."
_LARGEST_EVIDENCE_ERROR = 0.35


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
) -> Fit:
    """The posterior of the model as written, and its log evidence if the priors are proper.

    The route is chosen from the model and the data, and `fit.diagnostics["route"]` says what it
    was. A fast approximation proposes, and an exact likelihood corrects.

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
    """
    model = bind_priors(model, priors, data)
    require_whole(20, ess=ess)
    if time_limit != np.inf:
        require_positive(time_limit=time_limit)
    require_counts(model, data)
    n_values = 20 * ess * data.times.size * len(model.initial)
    require_memory("The hidden paths of this fit", n_values, "Ask for a smaller ess.")
    job, best, first = Job("fit", key, model, priors, data, {"ess": ess}), None, None
    with Journal.open(job, progress, checkpoint) as journal:
        journal.time_limit = float(time_limit)
        try:
            with contextlib.suppress(StoppedError):
                for best in posterior_samples(journal, ess):
                    predicts = best.target.uncorrected.likelihood.predicts
                    first = best.target if predicts else first
        except KeyboardInterrupt:
            journal.interrupted = True
    if best is None and journal.interrupted:
        raise KeyboardInterrupt
    if best is None:
        raise JaxpopError(f"The time limit passed before the fit had any draws. {_MORE_TIME}")
    return _as_fit(job, best, first, journal)


def _route(sample: Sample) -> str:
    if sample.target.kind.accuracy == "approximate":
        return f"Approximate: {sample.route}."
    checked = f" The approximation alone had {sample.gap}." if sample.gap else ""
    return f"{'Exact' if sample.ess >= 100 else 'Unfinished'}: {sample.route}.{checked}"


def _approximation_warning(sample: Sample, journal: Journal) -> str:
    cause = f"could not be reached in {journal.time_limit:g} s"
    if sample.obstacle or journal.interrupted:
        cause = f"is out of reach, since {sample.obstacle or 'the run was interrupted'}"
    gap = "The gap could not be measured."
    if sample.gap:
        gap = f"At most, the gap puts {sample.gap}."
    return (
        f"This posterior is approximate, by {words_for(sample.target)}. That of the model as "
        f"written {cause}. {gap} {'' if sample.obstacle else _MORE_TIME}"
    ).strip()


def _as_fit(job: Job, sample: Sample, noise_free: Target | None, journal: Journal) -> Fit:
    target, troubles, other = sample.target, list(sample.troubles), {}
    likelihood = target.uncorrected.likelihood
    figures = {"route": _route(sample), **target.record(), **sample.diagnostics}
    figures |= sample.gap.record() if sample.gap else {}
    figures |= {"ess_limit": float(sample.ess)} if sample.is_resampled else {}
    misfits: list[str] = []
    if noise_free and noise_free.space.size == target.space.size:
        noise_figures, misfits = excess_noise(noise_free, sample.draws)
        figures |= noise_figures
    doubts = []
    if target.kind.accuracy == "approximate":
        doubts.append(_approximation_warning(sample, journal))
    if journal.interrupted:
        troubles.append(
            f"{INTERRUPTED}, and this is only what it had by then. With checkpoint=, repeating "
            "the call carries on from there."
        )
    elif not sample.is_finished:
        other["time"] = [
            f"The time limit passed at {sample.ess:.0f} effective draws of the "
            f"{job.settings['ess']} asked for. {_MORE_TIME}"
        ]
    is_settled = target.kind.accuracy != "approximate" or sample.obstacle
    figures |= {} if sample.is_finished and is_settled else {"unfinished": True}
    evidence = {}
    if sample.evidence and target.space.is_proper:
        evidence = {
            "log_evidence": float(sample.evidence[0]),
            "log_evidence_se": float(sample.evidence[1]),
        }
        if not sample.evidence[1] < _LARGEST_EVIDENCE_ERROR:
            other["evidence"] = [
                f"The log evidence is imprecise (s.e. {sample.evidence[1]:.2f}). Raise ess."
            ]
    with target.precision():
        posterior, u = Posterior(target.space, likelihood), sample.u.astype(float_type())
        states, stats = dict(sample.states), dict(sample.sample_stats)
        if isinstance(likelihood, Noiseless):
            by_unit, states = jax.tree.map(
                lambda leaf: np.reshape(leaf, (*u.shape[:2], *leaf.shape[1:])),
                score_draws(posterior, sample.draws)[:2],
            )
            stats["unit_log_likelihood"] = by_unit
        if isinstance(likelihood, Master):
            bound, doubts = check_truncation(posterior, u)
            figures |= bound
        return make_fit(
            job, posterior, u, sampler=troubles, model=misfits, approximation=doubts, other=other,
            remedy="Raise ess." if sample.is_finished else _MORE_TIME, modes=sample.modes,
            largest_r_hat=np.inf if sample.is_resampled else 1.01, states=states,
            sample_stats=stats, diagnostics=figures, **evidence,
        )  # fmt: skip
