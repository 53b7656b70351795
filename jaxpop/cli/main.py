"""The `jaxpop` command: what each of its commands starts with, and how errors are reported."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import io
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence

from jaxpop.cli.arguments import build_parser
from jaxpop.core.cautions import command_line_wording
from jaxpop.core.errors import JaxpopError, JaxpopWarning

#: By their numbers in malloc.h: M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD.
_MALLOC_SETTINGS = {-1: 2**28, -2: 2**24, -3: 2**25}


def _keep_freed_memory() -> None:
    """Have the allocator keep what is freed.

    Compiling frees and takes memory in quick turns, and glibc would return it all each time.
    """
    if platform.libc_ver()[0] == "glibc":
        for parameter, n_bytes in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, n_bytes)


def _start_jax() -> None:
    import matplotlib

    from jaxpop.core.cache import use_cache
    from jaxpop.core.devices import use_all_cores

    matplotlib.use("Agg")
    with warnings.catch_warnings(action="ignore"):  # a program that calls main has its own devices
        use_all_cores()
    with contextlib.suppress(JaxpopError):  # without a cache, a command is only slower
        use_cache()


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Collect garbage less often.

    Importing, tracing and plotting make many objects, and little garbage to search them for.
    """
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # which spares a last search of them all
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _say(kind: str, message: object) -> None:
    print(f"jaxpop: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _each_warning_once() -> Callable[..., None]:
    said = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    return show


def _escape_unprintable() -> None:
    """Escape what the terminal cannot show.

    A label that the terminal's encoding lacks must not stop a command that has done its work.
    """
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    _escape_unprintable()
    with warnings.catch_warnings(), _seldom_collecting(), command_line_wording():
        warnings.simplefilter("always", JaxpopWarning)
        warnings.showwarning = _each_warning_once()
        try:
            options = build_parser().parse_args(arguments)
            if options.command != "check":
                if not 0 <= getattr(options, "seed", 0) < 2**31:
                    raise JaxpopError("--seed must be from 0 to 2147483647.")
                _keep_freed_memory()
                _start_jax()
            importlib.import_module(f"jaxpop.cli.{options.command}").run(options)
        except JaxpopError as error:
            _say("error", error)
            return 2
        except KeyboardInterrupt:
            _say("interrupted", "repeat the command to carry on.")
            return 130
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
