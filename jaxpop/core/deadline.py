"""The moment by which the work in hand must stop.

A kernel cannot be stopped once it has begun. So none is begun after the deadline, and
`core/pacing.py` keeps each call short. Any code that calls kernels can then be stopped within a few
seconds, with no check of its own.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_deadline = contextvars.ContextVar("deadline", default=math.inf)
#: The seconds before the deadline in which no kernel may begin to compile.
_margin = contextvars.ContextVar("margin", default=0.0)


class StoppedError(Exception):
    """Time ran out, or the user interrupted, before some work had anything to show."""


def now() -> float:
    return time.monotonic()


def seconds_left() -> float:
    return _deadline.get() - now()


def require_time(to_compile: bool = False) -> None:
    if seconds_left() < (_margin.get() if to_compile else 0):
        raise StoppedError


@contextlib.contextmanager
def until(moment: float, margin: float = 0.0) -> Iterator[None]:
    """Set the deadline to this reading of `now`, in place of any other.

    In its last `margin` seconds, only kernels that are compiled already may run.
    """
    tokens = _deadline.set(moment), _margin.set(margin)
    try:
        yield
    finally:
        _deadline.reset(tokens[0])
        _margin.reset(tokens[1])


def within(seconds: float) -> contextlib.AbstractContextManager:
    """Allow so many seconds from now, unless the deadline comes sooner."""
    return until(min(_deadline.get(), now() + seconds))
