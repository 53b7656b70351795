"""How much memory a job may use: the least that the machine, a container and a device allow."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
#: By the controller that a membership names, the folder and file of its limit (cgroups v2 and v1).
_LIMIT_FILES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
_GUESS = 2.0**36  # where the system does not say, as on Windows


class Limit(NamedTuple):
    size: float  # in bytes
    owner: str


def _physical_memory() -> float:
    try:
        return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):
        return _GUESS


def _container_limits() -> Iterator[float]:
    """Yield the limits of this process's control group, and of each group above it."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        for controller in set(controllers.split(",")) & _LIMIT_FILES.keys():
            folder, name = _LIMIT_FILES[controller]
            own = PurePosixPath(path.lstrip("/"))
            for group in (own, *own.parents):
                # A container sees only some of these groups, and "max" stands for no limit.
                with contextlib.suppress(OSError, ValueError):
                    yield float((_CONTROL_GROUPS / folder / group / name).read_text())


def tightest_limit(devices: Sequence[Any]) -> Limit:
    """Return the tightest limit on memory.

    A result is held whole by each of the `devices`, and then by the host.
    """
    limits = [Limit(_physical_memory(), "this machine")]
    limits += [Limit(size, "this container") for size in _container_limits()]
    for device in devices:
        if size := (device.memory_stats() or {}).get("bytes_limit"):
            limits.append(Limit(float(size), f"the {device.platform.upper()}"))
    return min(limits)
