"""Matching names and labels as people type them."""

from typing import Any

from jaxpop.base.errors import JaxpopError, suggestion


def fold(label: object) -> str:
    """A name or label without the differences of case and spacing that people type by accident."""
    return " ".join(str(label).split()).casefold()


def find_name(name: object, known: Any, what: str) -> Any:
    """The known name that `name` means, exactly or else but for case and spacing."""
    matches = [each for each in known if str(each) == str(name)]
    matches = matches or [each for each in known if fold(each) == fold(name)]
    if len(matches) != 1:
        raise JaxpopError(f"There is no {what} {str(name)!r}. {suggestion(name, known)}")
    return matches[0]
