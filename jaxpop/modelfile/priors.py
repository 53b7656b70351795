"""The priors, known columns and effects of a model file."""

import re
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpop.core.errors import JaxpopError
from jaxpop.model.covariate import Column
from jaxpop.modelfile.document import Document
from jaxpop.modelfile.formulas import constant, is_one_law, parse, require_short
from jaxpop.modelfile.laws import is_law
from jaxpop.priors.admission import admitted
from jaxpop.priors.effects import Effects

_COLUMN = re.compile(r"Column\((.+?)(?:, *(step|since_last|linear))?\)")
_LARGEST_LOG = 40  # e to this power is more than any population
_EFFECT_OPTIONS = ("formula", "reference", "link", "effects", "shrinkage", "random", "random_sd")


def require_ordered_ends(law: Any) -> None:
    if isinstance(law, dist.Uniform | dist.LogUniform) and not np.all(law.low < law.high):
        raise JaxpopError("its low end must be below its high end.")


def prior_of(name: str, value: Any) -> Any:
    """Read a number or an array that fixes a parameter, a column of the data, or a distribution."""
    if isinstance(value, str):
        require_short(value)
        if column := _COLUMN.fullmatch(value.strip()):
            return Column(column[1].strip(" '\""), column[2] or "step")
        if value.strip().startswith("Effects("):
            raise JaxpopError(f'effects have a section: [effects], then {name} = "Water".')
    expression = parse(value)
    if not is_one_law(expression):
        raise JaxpopError("a prior is one distribution, with numbers as its arguments.")
    prior = constant(expression)
    if is_law(prior):
        require_ordered_ends(prior)
        if type(prior) is dist.LogNormal and np.max(prior.loc) > _LARGEST_LOG:
            raise JaxpopError(
                "LogNormal takes the mean and sd of the logarithm, and this mean is vast. For "
                f"about {np.max(prior.loc):g}, write LogNormal(log({np.max(prior.loc):g}), 1)."
            )
        admitted(name, prior)
    return prior


def _effects(document: Document, name: str, baseline: Any) -> Effects:
    keys = "effects", name
    entry = document.get(keys, str | dict, 'a formula such as "Water + Block", or a table')
    if name in _EFFECT_OPTIONS and baseline is None and isinstance(entry, str):
        raise JaxpopError(
            f'{name} belongs with its parameter, as in r = {{ formula = "Water", {name} = ... }}.'
        )
    if baseline is not None and not is_law(baseline):
        raise JaxpopError(f"{name} has effects, so its line under [priors] must be a distribution.")
    options = {"formula": entry} if isinstance(entry, str) else _effect_options(document, keys)
    formula = re.sub(rf"^\s*{re.escape(name)}\s*~", "", options.pop("formula", "1"))  # as in R
    # Effects that multiply keep a rate positive and have a proper prior, so they are the safer.
    usual_link = "identity" if Effects(baseline=baseline).is_signed else "log"
    return Effects(formula, baseline=baseline, **{"link": usual_link} | options)


def _effect_options(document: Document, keys: tuple[str, str]) -> dict[str, Any]:
    document.require_known(keys, _EFFECT_OPTIONS, "an option of effects")
    options = dict(document.get(keys, dict, "a table"))
    for option in "formula", "link", "shrinkage":
        document.get((*keys, option), str, "text in quotes")
    for option in (each for each in ("effects", "random_sd") if each in options):
        with document.at(*keys, option):
            options[option] = prior_of(keys[1], options[option])
            if not is_law(options[option]):
                raise JaxpopError(f'{option} must be a distribution, such as "HalfNormal(0.3)".')
    groups = 'such as ["unit", "Block"]'
    if not all(isinstance(k, str) for k in document.get((*keys, "random"), str | list, groups, ())):
        raise document.error((*keys, "random"), f"random must be {groups}.")
    for column in document.get((*keys, "reference"), dict, 'such as { Water = "Low" }', {}):
        document.get((*keys, "reference", column), str | int | float, "one level, or a number")
    return options


def priors_of(document: Document) -> dict[str, Any]:
    priors = {}
    for name, value in document.section("priors").items():
        with document.at("priors", name):
            priors[name] = prior_of(name, value)
    for name in document.section("effects"):
        with document.at("effects", name):
            priors[name] = _effects(document, name, priors.get(name))
    return priors
