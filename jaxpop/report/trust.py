"""Whether to trust a fit: three questions, each with its answer and its reasons."""

from typing import NamedTuple

from jaxpop.analysis.verdict import QUESTION, Verdict
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum


class Answer(NamedTuple):
    heading: str
    fine: bool
    details: list[str]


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
    if fit.log_evidence is not None:
        figures += (
            f" The log evidence, by which models are compared, is {fit.log_evidence:.2f} "
            f"(s.e. {fit.log_evidence_se:.2f})."
        )
    kinds = "sampler", "time", "evidence", "identification"
    details = [fit.diagnostics["route"]] if "route" in fit.diagnostics else []
    details += [figures, *(text for kind in kinds for text in fit.warnings.get(kind, ()))]
    heading = f"Did it converge? {'Yes.' if fit.converged else 'Not reliably.'}"
    return Answer(heading, fit.converged, details)


def _accuracy(fit: Fit) -> list[Answer]:
    """Nothing for a fit that used no approximation, and was warned of none."""
    # Only a fit that an earlier release saved can have warnings of its "setup".
    doubts = [text for kind in ("approximation", "setup") for text in fit.warnings.get(kind, ())]
    if not (doubts or fit._approximations):
        return []
    answer = "Perhaps not." if doubts else "Nearly, as far as is known."
    heading = f"Is this the answer for the model that was meant? {answer}"
    return [Answer(heading, not doubts, [*fit._approximations, *doubts])]


def answers(fit: Fit, verdict: Verdict) -> list[Answer]:
    suits = Answer(f"{QUESTION} {verdict.answer}", verdict.fine, verdict.details)
    return [_convergence(fit), *_accuracy(fit), suits]
