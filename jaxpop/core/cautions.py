"""Warnings as data: a code with its figures, which becomes words only when it is shown.

Code that must know what was warned of compares codes. The words depend on who reads them, so that
Python and the command line each name their own remedy. `core/codes.py` lists the codes.
"""

import contextlib
import contextvars
import dataclasses
import enum
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

import numpy as np

from jaxpop.core.errors import JaxpopWarning

_ALTERNATIVES = re.compile(r"<([^<|>]*)\|([^<|>]*)>")
_on_the_command_line = contextvars.ContextVar("on_the_command_line", default=False)
_withheld: contextvars.ContextVar[list["Caution"] | None] = contextvars.ContextVar(
    "withheld", default=None
)


class Template(enum.Enum):
    """The base of an enumeration whose members carry their words.

    A member is its topic and a text for `str.format`, in which `<this|that>` stands for "this" in
    Python and "that" on the command line. Calling a member with its figures makes a `Caution`.
    """

    def __init__(self, topic: str, text: str) -> None:
        self.topic = topic
        self.text = text

    def __call__(self, **figures: Any) -> "Caution":
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in figures.items()}
        return Caution(self, plain)


@dataclasses.dataclass(frozen=True)
class Caution:
    """One warning. A figure is a number, a name, or another caution that stands for a phrase."""

    code: Template
    figures: Mapping[str, Any]

    def __str__(self) -> str:
        side = 2 if _on_the_command_line.get() else 1
        text = _ALTERNATIVES.sub(lambda match: match[side], self.code.text)
        return text.format(**self.figures).rstrip()

    @property
    def topic(self) -> str:
        """Return the key of a fit's `warnings` under which it is shown."""
        return self.figures.get("topic", self.code.topic)


@contextlib.contextmanager
def command_line_wording() -> Iterator[None]:
    """Have remedies name flags, in place of Python's arguments."""
    token = _on_the_command_line.set(True)
    try:
        yield
    finally:
        _on_the_command_line.reset(token)


@contextlib.contextmanager
def withheld_warnings() -> Iterator[list[Caution]]:
    """Gather what jaxpop would warn of in this thread, and raise none of it."""
    cautions: list[Caution] = []
    token = _withheld.set(cautions)
    try:
        yield cautions
    finally:
        _withheld.reset(token)


def warn(caution: Caution) -> None:
    """Raise a `JaxpopWarning` that points at the first caller outside jaxpop."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(caution)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxpop.", "contextlib")):
        level += 1
        frame = frame.f_back
    warnings.warn(str(caution), JaxpopWarning, stacklevel=level)
