"""Matching names and labels as people type them."""

import collections
import unicodedata
from collections.abc import Sequence
from typing import Any

from jaxpop.core.errors import JaxpopError, suggestion


def narrow(text: str) -> str:
    """Return text with ASCII in place of full-width characters and of other scripts' digits.

    Unicode's own NFKC goes too far: it would turn 10² into 102.
    """
    if text.isascii():
        return text
    return "".join(
        unicodedata.normalize("NFKC", letter)
        if "\uff01" <= letter <= "\uff5e"
        else str(unicodedata.decimal(letter, letter))
        for letter in text
    )


def fold(label: object) -> str:
    """Return a name or label without the differences of case and spacing that people type by
    accident.
    """
    return " ".join(narrow(str(label)).split()).casefold()


def unaccented(label: str) -> str:
    """Return a folded label without its accents."""
    letters = unicodedata.normalize("NFKD", fold(label))
    return "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")


def find_name(name: object, known: Any, what: str) -> Any:
    """Return the known name that `name` means, exactly or else but for case and spacing."""
    matches = [each for each in known if str(each) == str(name)]
    matches = matches or [each for each in known if fold(each) == fold(name)]
    if len(matches) != 1:
        raise JaxpopError(f"There is no {what} {str(name)!r}. {suggestion(name, known)}")
    return matches[0]


def distinguished(names: Sequence[str]) -> list[str]:
    """Tell apart the columns of a table that is to be written: a second `time` becomes `time#2`."""
    so_far, numbered = collections.Counter[str](), []
    for name in names:
        so_far[name] += 1
        numbered.append(name if so_far[name] == 1 else f"{name}#{so_far[name]}")
    return numbered
