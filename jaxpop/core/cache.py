"""Keeping compiled code, on disk for the next process and in memory, within bounds."""

import atexit
import contextlib
import ctypes
import importlib
import os
import platform
import re
import time
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_dir

from jaxpop.core.devices import compiled, is_traced
from jaxpop.core.errors import JaxpopError

MOST_BYTES = 500_000_000
"""The most that the folder may hold. That is the code of some hundreds of fits."""
MOST_KERNELS = 48
"""How many kernels stay in memory. Each takes about 15 MB, and a fit compiles two to ten."""
_KEPT_FOR_A_NEW_MODEL = 2 / 3  # of that many, which leaves it room for a fit and its report

#: JAX's name for an entry. No other file in a folder is ever touched.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
#: This file's date is that of the last check. Only entries that have changed since are read.
_STAMP = ".jaxpop-checked"
#: File systems date a change by a coarser clock than Python's, at worst every two seconds.
_COARSEST_DATE = 2.0
#: JAX compresses with the first of these that is installed.
_CODECS = ("compression.zstd", "zstandard", "zlib")

_own_folder: Path | None = None


def use_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled code on disk, so that a later run of the same model need not compile it again.

    The folder is by default the one that `JAXPOP_CACHE` names, or else JAX's own cache folder if
    one is set, or else one in the user's cache folder. It holds machine code, so choose one that
    only you can write to. It is safe to delete. Returns the folder, or None if none is given and
    `JAXPOP_CACHE` is "off".
    """
    global _own_folder
    if folder is None:
        folder = os.environ.get("JAXPOP_CACHE")
        if folder in ("", "off"):
            return None
    in_use = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    # JAX's folder holds other programs' code too, so its size is left to JAX's own limit.
    is_shared = folder is None and bool(in_use) and in_use != str(_own_folder)
    if is_shared and "://" in in_use:  # a cloud store, which only JAX can reach
        return None
    folder = folder or in_use or Path(user_cache_dir("jaxpop"), "compiled")
    try:
        path = Path(folder).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", "it is not a path")
        raise JaxpopError(
            f"Cannot keep compiled code in {folder}: {cause}. Name another folder."
        ) from error
    _own_folder = None if is_shared else path
    with contextlib.suppress(OSError):  # a folder that cannot be written to can still be read
        _mend(path)
    _prune()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks for its cache only once, at its first compilation
    # A kernel that cannot be read or written is just compiled.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return path


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process may have removed it
                found[path] = path.stat()
    return found


def _date_file(entry: Path) -> Path:
    """Return the place where JAX notes an entry's last use, if it has been given a size limit."""
    return entry.with_name(f"{entry.name.removesuffix('-cache')}-atime")


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _date_file(entry).unlink(missing_ok=True)


def _is_whole(entry: Path) -> bool:
    for name in _CODECS:
        try:
            return bool(importlib.import_module(name).decompress(entry.read_bytes()))
        except ImportError:
            continue
        except Exception:  # each codec has an error of its own for damage
            break
    return False


def _mend(folder: Path) -> None:
    """Remove damaged entries. JAX never replaces one, so it would compile that kernel for ever."""
    stamp, began = folder / _STAMP, time.time() - _COARSEST_DATE
    last_check = stamp.stat().st_mtime if stamp.exists() else 0.0
    has_limit = jax.config.jax_compilation_cache_max_size > 0  # type: ignore[attr-defined]
    for entry, facts in _entries(folder).items():
        if max(facts.st_mtime, facts.st_ctime) >= last_check and not _is_whole(entry):
            _remove(entry)
        elif has_limit and not _date_file(entry).exists():  # JAX would then write nothing more
            _date_file(entry).write_bytes(facts.st_mtime_ns.to_bytes(8, "little"))
    stamp.touch()
    os.utime(stamp, (began, began))


@atexit.register
def _prune() -> None:
    """Remove the entries that have gone longest unused, until the rest fit."""
    if _own_folder is None:
        return
    with contextlib.suppress(OSError):
        entries, total = _entries(_own_folder), 0
        last_use = {path: max(facts.st_atime, facts.st_mtime) for path, facts in entries.items()}
        for entry in sorted(entries, key=last_use.__getitem__, reverse=True):
            total += entries[entry].st_size
            if total > MOST_BYTES:
                _remove(entry)


def bound_compiled_code(is_new_model: bool = False) -> None:
    """Between two calls, drop the code in memory if there is too much of it.

    JAX keeps each kernel, and with it the model, for as long as the process lasts. It cannot drop
    them one by one, so all go, and those that are still wanted are compiled or read again. That
    costs least when the user turns to a new model, so the limit is lower then.
    """
    limit = MOST_KERNELS * (_KEPT_FOR_A_NEW_MODEL if is_new_model else 1)
    if compiled.n_traced > limit and not is_traced():
        compiled.n_traced = 0
        jax.clear_caches()
        # glibc keeps what each of XLA's threads has freed, which would add up over many models.
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)
        _prune()
