"""Priors and options from flags and TOML files. They are parsed, never run."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpyro.distributions as dist

from jaxpop.core.errors import JaxpopError, require_choice
from jaxpop.modelfile.laws import FAMILIES
from jaxpop.modelfile.priors import prior_of, require_ordered_ends

#: Whose last arguments may be left to NumPyro's defaults in a flag, though not in a model file.
_WITH_DEFAULTS = (
    "Normal", "LogNormal", "Gamma", "Uniform", "LogUniform", "HalfNormal", "HalfCauchy",
    "Exponential", "Beta", "InverseGamma",
)  # fmt: skip


def parse_value(text: str) -> Any:
    """A number, true or false, or else the text itself."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_prior(name: str, value: Any) -> Any:
    """What a model file allows, or a (low, high) range for a search."""
    value = parse_value(value) if isinstance(value, str) else value
    if isinstance(value, int | float | list) and not isinstance(value, bool):
        return tuple(value) if isinstance(value, list) else value
    match = re.fullmatch(r"\s*(\w*)\s*[(\[]([^()]*)[)\]]\s*", str(value))
    numbers = [parse_value(part.strip()) for part in match[2].split(",")] if match else [""]
    family = match[1] if match and all(isinstance(k, int | float) for k in numbers) else None
    if family == "":
        return tuple(numbers)
    if family:
        require_choice("distribution", family, FAMILIES)
    try:
        if family not in _WITH_DEFAULTS:
            return prior_of(name, value)
        law = getattr(dist, family)(*map(float, numbers), validate_args=True)
        require_ordered_ends(law)
    except (TypeError, ValueError) as error:
        raise JaxpopError(f"The prior {value!r} of {name} is not valid: {error}") from error
    return law


def read_priors(path: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise JaxpopError(
            f'Cannot read the priors in {path}: {error}. Write lines such as lam = "Gamma(2, 1)".'
        ) from error
    return dict(table["priors"]) if isinstance(table.get("priors"), dict) else table
