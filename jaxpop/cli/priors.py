"""Priors and options from flags and TOML files. They are parsed, never run."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpyro.distributions as dist

from jaxpop.base.errors import JaxpopError, require_choice
from jaxpop.model.covariate import Column

_FAMILIES = (
    "Normal",
    "LogNormal",
    "Gamma",
    "Uniform",
    "LogUniform",
    "HalfNormal",
    "HalfCauchy",
    "Exponential",
    "Beta",
    "InverseGamma",
)


def parse_value(text: str) -> Any:
    """A number, true or false, or else the text itself."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_prior(name: str, value: Any) -> Any:
    """A number, a (low, high) range, a Column(name), or a distribution such as Gamma(2, 1)."""
    if column := re.fullmatch(r"\s*Column\((.+?)(?:, *(step|since_last|linear))?\)\s*", str(value)):
        return Column(column[1].strip(" '\""), column[2] or "step")
    value = parse_value(value) if isinstance(value, str) else value
    if isinstance(value, int | float | list) and not isinstance(value, bool):
        return tuple(value) if isinstance(value, list) else value
    match = re.fullmatch(r"\s*(\w*)\s*[(\[]([^()]*)[)\]]\s*", str(value))
    numbers = [parse_value(part.strip()) for part in match[2].split(",")] if match else [""]
    if not match or not all(isinstance(number, int | float) for number in numbers):
        raise JaxpopError(
            f"Cannot read the prior {value!r} of {name}. Write a number, (low, high), or such as "
            "Gamma(2, 1)."
        )
    if not match[1]:
        return tuple(numbers)
    require_choice("distribution", match[1], _FAMILIES)
    try:
        law = getattr(dist, match[1])(*map(float, numbers), validate_args=True)
        if "Uniform" in match[1] and not law.low < law.high:
            raise ValueError("low must be below high")
    except (TypeError, ValueError) as error:
        raise JaxpopError(f"The prior {value!r} of {name} is not valid: {error}") from error
    return law


def read_priors(path: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise JaxpopError(
            f'Cannot read the priors in {path}: {error}. Write lines such as lam = "Gamma(2, 1)".'
        ) from error
    return dict(table["priors"]) if isinstance(table.get("priors"), dict) else table
