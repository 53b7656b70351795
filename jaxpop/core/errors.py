"""The one error and the one warning that jaxpop raises for its users."""

import difflib
import importlib
from collections.abc import Iterable
from numbers import Integral
from typing import Any


class JaxpopError(ValueError):
    """Input that jaxpop cannot use. The message names the cause and the remedy."""


class ImpossibleCountsError(JaxpopError):
    """No parameters that were tried could have given the counts."""


class JaxpopWarning(UserWarning):
    """A result that should not be trusted as it stands. The message says what to change."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return (", ".join(quoted[:most]) + rest) or "none"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    by_folded = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"The choices are {listing(by_folded.values(), 16)}."


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise JaxpopError(
            f"{purpose} needs {module}. In the jaxpop folder, run: pip install '.[{extra}]'"
        ) from None


def require_choice(what: str, name: object, known: Iterable[object]) -> None:
    choices = list(known)
    if name not in choices:
        raise JaxpopError(f"Unknown {what} {name!r}. {suggestion(name, choices)}")


def require_whole(least: int = 1, **values: object) -> None:
    """Refuse any of the named arguments that is not a whole number of at least `least`."""
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise JaxpopError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def require_positive(**values: object) -> None:
    for name, value in values.items():
        try:
            usable = 0 < float(value) < float("inf")  # type: ignore[arg-type]
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise JaxpopError(f"{name} must be a positive number, not {value!r}.")
