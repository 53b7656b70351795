"""Writing files so that a crash or a slip never costs an earlier one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxpop.core.errors import JaxpopError


@contextlib.contextmanager
def atomic(path: str | os.PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is whole."""
    target = Path(path)
    if target.exists() and not overwrite:
        raise JaxpopError(f"{target} exists. Choose another name, or pass overwrite=True.")
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise JaxpopError(
            f"Cannot write {target}: {error.strerror or error}. Choose another place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
