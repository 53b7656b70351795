"""`jp.write_report`: the sections of a report, in their order."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop import plots
from jaxpop.checks.learning import little_learnt
from jaxpop.core.calls import entry_point
from jaxpop.core.codes import MODEL
from jaxpop.core.devices import in_background
from jaxpop.core.files import atomic
from jaxpop.model.model import Model
from jaxpop.report import figures, page
from jaxpop.report.finding import MISFIT, Finding, finding
from jaxpop.report.judgement import Judgement, Suitability, judge_model
from jaxpop.report.meanings import written
from jaxpop.report.model_section import model_section
from jaxpop.report.trust import Answer, answers
from jaxpop.results.draws import effects_of, fitted_model
from jaxpop.results.fit import Fit
from jaxpop.results.standing import Standing

UNTITLED = "jaxpop fit"
NO_MODEL = (
    "This fit does not carry its model, so it cannot be put in words or checked. Give the model "
    "to jp.write_report, or to jaxpop report with --model."
)


class Conclusions(NamedTuple):
    """What a report opens with, which the terminal shows too."""

    finding: Finding | None
    answers: list[Answer]
    judgement: Judgement


def _with_caution(found: Finding, fit: Fit, judgement: Judgement) -> Finding:
    """Add the verdict on the model to the finding.

    Only the residuals can show some misfits, and whoever reads the finding must hear of them.
    """
    if judgement.answer is not Suitability.MISFIT or fit.warnings.on(MODEL):
        return found
    return dataclasses.replace(found, headline=f"{MISFIT} {found.headline}")


def _after(earlier: Future, task: Callable[[], Any]) -> Future:
    """Run the tasks one at a time, since they share the model's memory and every device."""
    return in_background(lambda: (earlier.result(), task())[1])


def _trust_section(trust: list[Answer]) -> list[str]:
    return [
        page.answer(each.heading, each.fine, [*each.details, *map(str, each.cautions)])
        for each in trust
    ]


def _of_an_unfinished_fit(
    key: jax.Array, model: Any, fit: Fit
) -> tuple[dict[str, list[str]], Conclusions]:
    """Return the sections that need no estimates."""
    found, judgement = finding(key, model, fit), judge_model(key, None, fit)
    trust = answers(fit, judgement)
    sections = {
        "What was found": [page.box("doubt", found._repr_html_())],
        "Can it be trusted?": _trust_section(trust),
        "Data": figures.counts(None, fit),
        "Diagnostics": figures.diagnostics(fit),
    }
    return sections, Conclusions(found, trust, judgement)


@entry_point
def make_report(
    path: str | os.PathLike,
    fit: Fit,
    model: Model | None,
    priors: Mapping[str, Any] | None = None,
    title: str = UNTITLED,
    extras: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Conclusions:
    # Two threads that each restore the warning filters could leave them changed.
    with atomic(path, overwrite) as partial, warnings.catch_warnings():
        model = model or fit.model
        key = jax.random.key(np.ravel(fit.seed)[-1].item() if np.size(fit.seed) else 0)
        if fit.standing is Standing.UNFINISHED:
            sections, conclusions = _of_an_unfinished_fit(key, model, fit)
            partial.write_text(page.whole(title, sections), encoding="utf-8")
            return conclusions
        model = model and fitted_model(model, fit)
        keys = jax.random.split(key, 3)
        # These mostly wait for XLA, which leaves Python free to draw the figures meanwhile.
        simulating = in_background(lambda: model and figures.simulated(keys[0], model, fit))
        summing_up = _after(simulating, lambda: model and finding(keys[2], model, fit))
        judging = _after(summing_up, lambda: judge_model(keys[1], model, fit))
        estimates, diagnostics = figures.estimates(model, fit, priors), figures.diagnostics(fit)
        counts, predictions = figures.counts(model, fit), []
        if model:
            prediction, notes = simulating.result()
            predictions = figures.predictions(model, prediction, notes)
        judgement, found = judging.result(), summing_up.result()
        if judgement.residuals is not None:
            caption = (
                "One-step residuals: how far each count lies from its prediction by the earlier "
                "ones. If the model is right, 95% are in the band, with no pattern, and on the "
                "right they follow the line."
            )
            predictions.append(page.block(caption, plots.residuals(judgement.residuals)))
        trust, opening = answers(fit, judgement), [page.paragraph(NO_MODEL)]
        if found:
            found = _with_caution(found, fit, judgement)
            kind = "" if all(each.fine for each in trust) else "doubt"
            opening = [page.box(kind, found._repr_html_()), *figures.treatments(found, fit)]
        little = found.little_learnt if found else little_learnt(fit, priors)
        estimates += figures.little_learnt(fit, priors, little) + figures.summaries(fit)
        sections = {
            "What was found": opening,
            "Can it be trusted?": _trust_section(trust),
            "The model": model_section(model, fit, little),
            "Data": counts,
            "Predictions": predictions + [page.block(*item) for item in (extras or {}).items()],
            "Effects" if effects_of(fit) else "Estimates": estimates,
            "Diagnostics": diagnostics,
        }
        if model and title == UNTITLED:
            title = written(model).get("title", title)
        partial.write_text(page.whole(title, sections), encoding="utf-8")
    return Conclusions(found, trust, judgement)


def write_report(
    path: str | os.PathLike,
    fit: Fit,
    model: Model | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    title: str = UNTITLED,
    extras: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> str:
    """Write one HTML page: the finding, whether to trust it, the model in words, and figures.

    Args:
        model: by default the model file that the fit carries. With neither, there is no finding,
            and no check of the predictions.
        priors: to draw behind the posterior, if the fit could not record them whole.
        title: by default that of the model file.
        extras: further DataFrames or axes, by their captions.

    Returns:
        The verdict on whether the model fits.
    """
    return str(make_report(path, fit, model, priors, title, extras, overwrite).judgement)
