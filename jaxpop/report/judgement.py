"""The answer to "does the model fit?", for the report and the command line."""

import dataclasses
import enum

import jax
import pandas as pd

from jaxpop.checks.residuals import residuals
from jaxpop.core.cautions import Caution, withheld_warnings
from jaxpop.core.codes import MODEL
from jaxpop.core.errors import JaxpopError
from jaxpop.model.model import Model
from jaxpop.results.fit import Fit
from jaxpop.results.standing import Standing

_DRAWS = 32
_FEW_COUNTS = 20


class Suitability(enum.Enum):
    """Each answer, with its words."""

    NO_MISFIT = "These checks found no misfit."
    MISFIT = "No."
    NOT_JUDGED = "Not judged."
    NOT_CHECKED = "Not checked."


@dataclasses.dataclass(frozen=True)
class Judgement:
    answer: Suitability
    reasons: list[str]
    cautions: list[Caution]  # the fit's own warnings about the model
    residuals: pd.DataFrame | None = None

    @property
    def heading(self) -> str:
        return f"Does the model fit? {self.answer.value}"

    def __str__(self) -> str:
        return "\n  ".join([self.heading, *map(str, self.cautions), *self.reasons])


def _check(key: jax.Array, model: Model | None, fit: Fit) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the residuals if they can be had, and notes on them."""
    if model is None:
        return None, ["Give the model to write_report for predictive checks."]
    try:
        with withheld_warnings():  # the fit gave these
            table = residuals(key, model, fit, n=_DRAWS)
    except JaxpopError as error:
        return None, [str(error)]
    notes = [
        f"90% one-step predictive intervals cover {table['covered'].mean():.0%} of the counts."
    ]
    if len(table) < _FEW_COUNTS:
        notes.append(f"With only {len(table)} counts, the checks can find only a gross misfit.")
    return table, notes


def judge_model(key: jax.Array, model: Model | None, fit: Fit) -> Judgement:
    """Judge by the fit's own warnings about the model, and by its residuals."""
    table, notes = _check(key, model, fit)
    misfits = fit.warnings.on(MODEL)
    if not fit.converged or fit.standing is Standing.UNFINISHED:
        reason = (
            "The fit did not converge, so its residuals could condemn a right model or pass a "
            "wrong one. Follow the warnings on its convergence, and fit again."
        )
        return Judgement(Suitability.NOT_JUDGED, [reason], misfits, table)
    patterns = [] if table is None else table.attrs["misfits"]
    if patterns and not misfits and fit.warnings.get("approximation"):
        reason = (
            "The residuals show a pattern, but it may come from the fit's approximation and not "
            "from the model. Follow the warning on that approximation, and fit again."
        )
        return Judgement(Suitability.NOT_JUDGED, [reason], [], table)
    if misfits or patterns:
        return Judgement(Suitability.MISFIT, [*patterns, *notes], misfits, table)
    answer = Suitability.NOT_CHECKED if table is None else Suitability.NO_MISFIT
    return Judgement(answer, notes, [], table)
