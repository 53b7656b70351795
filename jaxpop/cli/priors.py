"""Priors and options from flags and TOML files. They are parsed, never run."""

import re
from typing import Any

from jaxpop.core.errors import JaxpopError
from jaxpop.modelfile.document import Document, read_text
from jaxpop.modelfile.priors import prior_of

_RANGE = re.compile(r"\s*\(([^(),]+),([^(),]+)\)\s*")


def parse_value(text: str) -> Any:
    """Return a number, true or false, or else the text itself."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_prior(name: str, value: Any) -> Any:
    """Read what a model file allows as a prior, or a range "(low, high)" for a search."""
    ends = _RANGE.fullmatch(value) if isinstance(value, str) else None
    try:
        if ends:
            return tuple(prior_of(name, end) for end in ends.groups())
        return prior_of(name, value)
    except JaxpopError as error:
        raise JaxpopError(f"The prior {value!r} of {name} is not valid: {error}") from error


def read_priors(path: str) -> dict[str, Any]:
    """Read the lines of a file of priors, which may stand under the heading [priors]."""
    document = Document(read_text(path), path)
    return document.section("priors") or document.values
