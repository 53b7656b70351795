"""The model that `--model` names, be it a file or one of the catalog's, joined to the data."""

import argparse
import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import jaxpop as jp
from jaxpop.cli.arguments import MODELS
from jaxpop.cli.catalog_files import Choices, catalog_file
from jaxpop.cli.check import pairs
from jaxpop.cli.priors import parse_value
from jaxpop.core.elements import element_names, split_element
from jaxpop.core.errors import listing, suggestion
from jaxpop.data.names import fold
from jaxpop.data.slots import plain_series, slot_of
from jaxpop.modelfile.read import model_of_text


class Setup(NamedTuple):
    model: jp.Model
    priors: dict[str, Any]
    data: jp.Counts
    rates: tuple[str, ...]  # the parameters that a bare --effects applies to


def choices_of(options: argparse.Namespace) -> Choices:
    given = {k: parse_value(v) for k, v in pairs(options.model_option, "--model-option").items()}
    return Choices(options.model, options.error, options.immigration, given)


def own_file(choices: Choices) -> tuple[jp.Model, dict[str, Any]] | None:
    """Return the user's model file, or None for a name in the catalog."""
    if choices.name in MODELS:
        return None
    if not os.path.exists(choices.name):
        raise jp.JaxpopError(
            f"The model {choices.name!r} is an invalid choice: it is neither a file nor in the "
            f"catalog. {suggestion(choices.name, MODELS)}"
        )
    if choices.error or choices.immigration or choices.given:
        raise jp.JaxpopError(
            "--error, --immigration and --model-option are for the catalog's models. Make the "
            f"change in {choices.name}."
        )
    return jp.read_model(choices.name)


def _renamed(data: jp.Counts, names: Mapping[str, str]) -> jp.Counts:
    """Return the counts with new names for some variables, which messages and plots still trace to
    their columns.
    """

    def new(series: str) -> str:
        variable = slot_of(series, names).variable
        return names.get(variable, variable) + series.removeprefix(variable)

    result = data.with_values({new(series): table for series, table in data.values.items()})
    columns = {new(series): column for series, column in data.naming.columns.items()}
    result.naming = dataclasses.replace(data.naming, columns=columns)
    if data.origin:
        source, rows, columns = data.origin
        result.origin = source, rows, columns | {new(k): columns[k] for k in data.values}
    return result


def matched(data: jp.Counts, model: jp.Model, first_by_default: bool = False) -> jp.Counts:
    """Return the counts under the names that the model observes."""
    held = list(
        dict.fromkeys(slot_of(k, model.observed).variable for k in plain_series(data.values))
    )
    observed, names = {fold(name): name for name in model.observed}, {}
    if len(observed) == 1 and len(held) > 1:
        shape = model.traits.observed_shapes[model.observed[0]]
        if shape == (len(held),) and not any(split_element(k)[1] for k in data.values):
            names = dict(zip(held, element_names(model.observed[0], shape), strict=True))
    for variable in (k for k in held if k not in names and k not in model.observed):
        names[variable] = observed.get(
            fold(variable), observed.get(fold(data.naming.column(variable)), "")
        )
        if not names[variable] and len(held) == 1 and (len(observed) == 1 or first_by_default):
            names[variable] = model.observed[0]
        if model.observed and not names[variable]:
            column = data.naming.column(variable)
            raise jp.JaxpopError(
                f"The model observes {listing(model.observed)}, and the column {column!r} has none "
                f"of those names. Say which it is, as in --count '{model.observed[0]}={column}'."
            )
    return _renamed(data, names) if model.observed and names else data


def _after(data: jp.Counts, time: float) -> jp.Counts:
    """Return the later counts of one series."""
    later = data.times[0] > time
    values, known = (
        {k: v[0, later] for k, v in each.items()} for each in (data.values, data.covariates)
    )
    scored = jp.Counts(values, data.times[0, later], covariates=known)
    scored.naming = data.naming
    return scored


def set_up(choices: Choices, data: jp.Counts, own: tuple | None = None) -> Setup:
    """Join the chosen model to the data. `own` is what `own_file` gave."""
    if own:
        model, priors = own
        network = getattr(model.process, "network", None)
        unknown = (
            k for k in priors if isinstance(priors[k], jp.Effects) or hasattr(priors[k], "log_prob")
        )
        rates = tuple(k for k in unknown if network and k in network.parameters)
        return Setup(model, priors, matched(data, model), rates)
    file = catalog_file(choices, data)
    model, priors = model_of_text(file.text, f"The text of the {choices.name} model")
    if file.note:
        print(file.note)
    data = _after(data, file.scored_after) if np.isfinite(file.scored_after) else data
    return Setup(model, priors, matched(data, model, True), file.rates)


def load_with_model(options: argparse.Namespace) -> tuple[jp.Fit, jp.Model | None]:
    """Load a saved fit, and the model that --model names or else the one that it carries."""
    fit = jp.load(options.fit)
    if options.model is None:
        return fit, fit.model
    choices = choices_of(options)
    return fit, (own_file(choices) or set_up(choices, fit.data))[0]


def require_model(model: jp.Model | None, path: str) -> jp.Model:
    if model is None:
        raise jp.JaxpopError(
            f"{path} does not carry its model, which was not read from a model file. Name one "
            "with --model, or use the fit from Python."
        )
    return model
