"""The figures and tables of a report, section by section."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxpop import plots
from jaxpop.checks.learning import Term
from jaxpop.core.cautions import Caution, withheld_warnings
from jaxpop.core.elements import element_names
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.data.slots import slot_of
from jaxpop.model.covariate import Column
from jaxpop.model.model import Model
from jaxpop.plots.series import MOST_PANELS
from jaxpop.plots.style import text
from jaxpop.predictions.contrasts import MEASURES
from jaxpop.predictions.predictive import Predictive, predict
from jaxpop.priors.describe import describe
from jaxpop.report.finding import Finding
from jaxpop.report.meanings import called, meanings_of
from jaxpop.report.page import block, folded, paragraph, verbatim
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum


def _plotted(data: Counts, model: Model | None) -> list[str]:
    """List the series to plot.

    Each element of an array has figures of its own, and repeat counts share theirs.
    """
    shapes = model.traits.observed_shapes if model else {}
    variables = dict.fromkeys(slot_of(name, shapes).variable for name in data.values)
    return [name for each in variables for name in element_names(each, shapes.get(each, ()))]


def treatments(found: Finding, fit: Fit) -> list[str]:
    if not len(found.comparisons):
        return []
    blocks, unit = [], fit.data.naming.time_unit or "time"
    for state, result in found.outcomes.items():
        for measure, outcome in MEASURES.items() if len(result.treatments) > 1 else ():
            ax = plots.outcomes(result, outcome)
            units = f" (number × {unit})" * (measure == "load")
            ax.set_xlabel(text(f"{measure.capitalize()} of {state}{units}"))
            blocks.append(block(f"The {measure} of {state}, if every plot had each level.", ax))
    caption = "Each level less the one that it is set against, with 95% intervals."
    return [
        *blocks,
        folded("Every comparison, and each parameter's", block(caption, found.comparisons)),
    ]


def counts(model: Model | None, fit: Fit) -> list[str]:
    data = fit.data
    few = [name for name, column in data.units.items() if 1 < len(set(column)) <= 6]
    terms = " ".join(term for each in fit.terms.values() for term in each)
    by = min(few, key=lambda name: f"{name}[" not in terms, default=None)  # a treatment, if any
    span = " to ".join(map(data.naming.when, (data.times.min(), data.times.max())))
    units = f", in {data.n_units} units" * (data.n_units > 1)
    return [
        block(f"{data.naming.column(name)}, from {span}{units}.", plots.counts(data, name, by))
        for name in _plotted(data, model)
    ]


def _counts_by_visit(model: Model) -> bool:
    """Say whether a count depends on a column, such as effort, that has no value between visits."""
    uses = model.traits.known_uses
    return any(uses[k].variables for k in uses if isinstance(model.covariates[k], Column))


def simulated(key: jax.Array, model: Model, fit: Fit) -> tuple[Predictive, list[Caution]]:
    """Return paths from each unit's start, and any warnings about them."""
    data, times = fit.data, None
    if (
        data.times.shape[1] < 30
        and hasattr(model.process, "network")
        and not (model.reset or _counts_by_visit(model))
    ):
        times = np.linspace(data.times.min(), data.times.max(), 41)
    with withheld_warnings() as notes:
        return predict(key, model, fit, times, 500), notes


def predictions(model: Model, prediction: Predictive, notes: Sequence[Caution]) -> list[str]:
    data = prediction.data
    shown = f" These are the first {MOST_PANELS} units." * (data.n_units > MOST_PANELS)
    blocks = [paragraph(str(note)) for note in notes]
    for name in _plotted(data, model):
        caption = (
            f"{data.naming.column(name)} as counted, and as simulated from each unit's start. "
            f"About 95% of the crosses should lie in the band.{shown}"
        )
        try:
            blocks.append(block(caption, plots.predictive(prediction, name)))
        except JaxpopError as refusal:  # too many paths stopped, which need not cost the report
            blocks.append(paragraph(str(refusal)))
    return blocks


def little_learnt(fit: Fit, priors: Mapping[str, Any] | None, terms: Sequence[Term]) -> list[str]:
    """Name those that the figure of all the parameters leaves out, which are effects."""
    effects = [(name, term) for name, term in terms if term[:1] not in "[" and term != "Intercept"]
    caption = "Effects about which the data said little: each is much like its prior."
    shown = effects[:MOST_PANELS]
    return [block(caption, plots.posterior(fit, priors, terms=shown))] if effects else []


def estimates(model: Model | None, fit: Fit, priors: Mapping[str, Any] | None) -> list[str]:
    meanings = meanings_of(model, fit.data.naming) if model else {}
    blocks = [
        block(
            f"Effects on {called(name, meanings)}, against the reference levels.",
            plots.effects(fit, name),
        )
        for name, terms in fit.terms.items()
        if "Intercept" in terms[:-1]
    ]
    if not isinstance(fit, Maximum):
        caption = (
            "Each parameter after the counts (the posterior) and before them (the prior). Where "
            "the two look alike, the data said little. A flat prior is not drawn."
        )
        blocks.append(block(caption, plots.posterior(fit, priors)))
    return blocks


def summaries(fit: Fit) -> list[str]:
    if not isinstance(fit, Maximum):
        tables = [block("Posterior summary.", fit.summary())]
        if "log_prior" in fit.sample_stats:
            caption = "How far each result moves if the priors, or the likelihood, count for more."
            tables.append(folded("Sensitivity to the priors", block(caption, fit.sensitivity())))
        return tables
    has_errors = "estimate_errors" in fit.extras
    tables = [block("Estimates, with 95% intervals.", fit.estimates())] if has_errors else []
    return [*tables, block("Each search's end point.", fit.summary())]


def diagnostics(fit: Fit) -> list[str]:
    traced = "each search" if isinstance(fit, Maximum) else "the parameters that mixed worst"
    blocks = [block(f"Traces of {traced}.", plots.traces(fit))]
    if 1 < len(fit.columns()) <= 8:
        blocks.append(block("Parameters in pairs.", plots.pairs(fit)))
    record = {
        name: describe(getattr(fit, name))
        for name in ("method", "diagnostics", "settings", "priors", "seed", "versions")
    }
    record["settings"].pop("model_file", None)  # which is shown with the model
    record["likelihood"] = fit.likelihood and fit.likelihood.to_record()
    return [
        *blocks,
        folded("Settings, priors and versions", verbatim(json.dumps(record, indent=1))),
    ]
