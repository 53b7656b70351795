"""Each way in which a finished run falls short of what was asked, as its warnings."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.runner import Runner
from jaxpop.results.diagnostics import mixing_cautions

if TYPE_CHECKING:
    import pandas as pd


def interruption(runner: Runner) -> list[Caution]:
    return [Code.INTERRUPTED(detail=Code.KEPT_SO_FAR())] if runner.interrupted else []


def _why_approximate(runner: Runner, known: Knowledge, sample: Sample) -> Caution:
    """Say why the approximation has to stand. If more time would not have helped, refuse it."""
    likelihood = sample.posterior.likelihood.uncorrected
    gap = Code.GAP_IS_LARGE() if known.has_a_large_gap else Code.GAP_UNKNOWN()
    gap = Code.GAP_ESTIMATE(shift=known.error.words) if known.error else gap
    if known.obstacle and known.obstacle.code is Code.NO_PATH_MET:
        raise JaxpopError(str(Code.NO_EXACT_ANSWER(cause=known.obstacle, name=likelihood.name)))
    if cause := known.obstacle or (Code.WAS_INTERRUPTED() if runner.interrupted else None):
        return Code.APPROXIMATE_FOR_A_CAUSE(likelihood=likelihood.title, cause=cause, gap=gap)
    figures = {"likelihood": likelihood.title, "seconds": runner.time_limit, "gap": gap}
    return Code.APPROXIMATE_FOR_WANT_OF_TIME(**figures)


def with_shortfalls(
    runner: Runner,
    known: Knowledge,
    sample: Sample,
    summary: "pd.DataFrame",
    remedy: Caution,
    seeks_the_exact_answer: bool,
) -> Sample:
    """Add the warnings, and take away an evidence that cannot be stood behind.

    The `remedy` is for draws that are too few, though the run was not cut short.
    """
    settings = runner.settings
    fell_back = seeks_the_exact_answer and sample.posterior.is_approximate
    if not sample.is_finished or sample.awaits_an_audit or (fell_back and not known.obstacle):
        sample = sample.adding({"unfinished": True})
    sample = sample.adding({}, interruption(runner))
    ess = float(np.fmin(summary["ess"].fillna(0).min(), sample.ess))
    if not sample.is_finished and ess < settings.usable_ess:
        # What else might be said of such draws would be no more reliable than they are.
        cautions = [*interruption(runner), Code.NO_ESTIMATES(ess=ess, reason=runner.why_it_stopped)]
        return sample.replace(evidence=None, cautions=cautions)

    cautions = []
    if not (sample.is_finished or runner.interrupted):
        remedy = Code.MORE_TIME()
        cautions.append(Code.TIME_PASSED(ess=ess))
    cautions += mixing_cautions(summary, remedy, sample.largest_r_hat)
    if np.round(ess) < settings.least_ess:
        cautions.append(Code.NO_ESTIMATES(ess=ess, reason=remedy))
    if sample.awaits_an_audit and not fell_back:
        cautions.append(Code.UNCHECKED_SOLVER())
    if fell_back:
        cautions.append(_why_approximate(runner, known, sample))
    if sample.posterior.is_approximate or not sample.posterior.space.is_proper:
        sample = sample.replace(evidence=None)
    error = sample.evidence[1] if sample.evidence else 0
    if seeks_the_exact_answer and not error < settings.largest_error_of_an_exact_evidence:
        cautions.append(Code.IMPRECISE_EVIDENCE(error=error))
    return sample.adding(known.error.record() if known.error else {}, cautions)
