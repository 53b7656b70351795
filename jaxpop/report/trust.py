"""Whether to trust a fit: a few questions, each with its answer and its reasons."""

from typing import NamedTuple

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import APPROXIMATION, EVIDENCE, IDENTIFICATION, PRIORS, SAMPLER, TIME
from jaxpop.report.judgement import Judgement, Suitability
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum
from jaxpop.results.standing import Standing


class Answer(NamedTuple):
    heading: str
    fine: bool
    details: list[str]
    cautions: list[Caution]  # the fit's warnings that bear on it


def _convergence(fit: Fit) -> Answer:
    table = fit.summary()
    if isinstance(fit, Maximum):
        figures = (
            f"The best of {len(table)} searches has the log-likelihood "
            f"{fit.log_likelihood:.2f} (s.e. {fit.standard_error:.2f})."
        )
    else:
        figures = (
            f"The largest R-hat is {table['r_hat'].max():.3f} (1 means that parts of the run "
            f"agree), and the draws are worth at least {table['ess'].min():,.0f} independent ones."
        )
    if fit._evidence_in_words:
        figures += f" The log evidence, by which models are compared, is {fit._evidence_in_words}."
    details = [fit.diagnostics["route"]] if "route" in fit.diagnostics else []
    cautions = fit.warnings.on(SAMPLER, TIME, EVIDENCE, IDENTIFICATION)
    if fit.standing is Standing.UNFINISHED:
        return Answer("Did it converge? No.", False, details, cautions)
    heading = f"Did it converge? {'Yes.' if fit.converged else 'Not reliably.'}"
    return Answer(heading, fit.converged, [*details, figures], cautions)


def _accuracy(fit: Fit) -> list[Answer]:
    """Say whether the fit is accurate.

    There is no answer for a fit that used no approximation, and was warned of none.
    """
    # Only a fit that an earlier release saved can have warnings of its "setup".
    doubts = fit.warnings.on(APPROXIMATION, "setup")
    if not (doubts or fit._approximations):
        return []
    answer = "Perhaps not." if doubts else "Only approximately."
    heading = f"Is this the answer for the model that was meant? {answer}"
    return [Answer(heading, not doubts, fit._approximations, doubts)]


def _priors(fit: Fit) -> list[Answer]:
    """Say whether the priors decide, if the fit recorded enough to tell."""
    if "log_prior" not in fit.sample_stats:
        return []
    conflicts, notes = fit.warnings.on(PRIORS), fit._prior_notes
    answer = "They conflict with the counts." if conflicts else "In part." if notes else "No."
    return [Answer(f"Do the priors decide? {answer}", not conflicts, notes, conflicts)]


def answers(fit: Fit, judgement: Judgement) -> list[Answer]:
    is_fine = judgement.answer is Suitability.NO_MISFIT
    suits = Answer(judgement.heading, is_fine, judgement.reasons, judgement.cautions)
    return [_convergence(fit), *_accuracy(fit), *_priors(fit), suits]
