"""Timing, data and tables for the benchmarks."""

import importlib.metadata
import importlib.util
import io
import os
import platform
import re
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpop as jp

ROOT = Path(__file__).parents[1]
RELEASE = "487fcc0"
DATA = Path(os.environ.get("JAXPOP_DATA") or Path(__file__).parents[2] / "shared" / "data")
FORMULA = "(Water + Nitrogen + Block)**2"
COTTON_PRIORS = dict.fromkeys(["lam", "mu"], jp.Effects(FORMULA, reference={"Water": "Low"}))
_peers_used: set[str] = set()

Row = dict[str, Any]


class Missing(Exception):
    """Something that a table needs is not on this machine."""


class Timing(NamedTuple):
    result: Any
    run: float
    compile: float


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """The fastest of the warm calls, and how much longer the first call took."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    warm = min(seconds[1:] or seconds)
    return Timing(result, warm, max(seconds[0] - warm, 0))


def has_peer(name: str) -> bool:
    found = importlib.util.find_spec(name) is not None
    _peers_used.update([name] * found)
    return found


def require_peer(name: str) -> None:
    if not has_peer(name):
        raise Missing(f"{name} is not installed. Install the 'bench' extra.")


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        raise Missing(f"{name} is not in the folder JAXPOP_DATA.")
    return DATA / name


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", commit, "jaxpop"], cwd=ROOT, check=True, capture_output=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def cotton_data(name: str) -> jp.Counts:
    return jp.read_counts(
        data_file(f"cotton/{name}.csv"), "Time", "Aphids", ["Water", "Nitrogen", "Block"]
    )


def same_mean(ours: Any, theirs: Any) -> bool:
    """Whether two samples agree within four standard errors."""
    error = np.sqrt(np.var(ours) / np.size(ours) + np.var(theirs) / np.size(theirs))
    return bool(abs(np.mean(ours) - np.mean(theirs)) <= 4 * error)


def least_ess(draws: np.ndarray) -> float:
    """The smallest bulk effective size of draws with the shape (chains, draws, parameters)."""
    from arviz_stats.base import array_stats

    return float(np.min(array_stats.ess(np.moveaxis(np.asarray(draws, float), -1, 0))))


def markdown(rows: Iterable[Row]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "**no**"
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    table = list(rows)
    columns = list(dict.fromkeys(name for row in table for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(name, "")) for name in columns] for row in table),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def context() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    hardware = (
        jax.devices()[0].device_kind
        if jax.default_backend() != "cpu"
        else named[1]
        if named
        else platform.processor()
    )
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}"
        for name in ["jax", "numpyro", *sorted(_peers_used)]
    )
    _peers_used.clear()
    devices = f"{jax.device_count()} {jax.default_backend()} devices"
    return f"*{hardware}, {devices}; Python {platform.python_version()}, {versions}.*"
