"""Timing, data and tables for the benchmarks."""

import dataclasses
import importlib.metadata
import importlib.util
import io
import os
import platform
import re
import shutil
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpop as jp

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXPOP_DATA") or Path(__file__).parents[2] / "shared" / "data")
FORMULA = "(Water + Nitrogen + Block)**2"
COTTON_PRIORS = dict.fromkeys(["lam", "mu"], jp.Effects(FORMULA, reference={"Water": "Low"}))
LONG_ROUNDS = 2  # for a race of whole fits
QUICK = "JAXPOP_QUICK_BENCHMARKS"  # the variable that --quick sets
_CPU_INFO = Path("/proc/cpuinfo")
_peers_used: set[str] = set()

Row = dict[str, Any]


class Missing(Exception):
    """Something that a table needs is not on this machine."""


class Timing(NamedTuple):
    result: Any
    run: float
    first: float


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """The fastest of the warm calls, and the first call."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    warm = min(seconds[1:] or seconds)
    return Timing(result, warm, seconds[0])


@dataclasses.dataclass
class Laps:
    """One side of a race."""

    first: float  # the seconds of its first call, with any compiling
    results: list[Any]  # of every call
    seconds: list[float] = dataclasses.field(default_factory=list)  # of each call that counts
    processor_seconds: float = 0.0  # of them all
    work: float = 1.0  # in one call, such as its events, where the sides do different amounts

    @property
    def warm(self) -> float:
        return float(np.median(self.seconds))

    def gain_over(self, peer: "Laps") -> str:
        """The peer's time for the same work over this side's, round by round."""
        return spread(np.divide(peer.seconds, self.seconds) * self.work / peer.work)


def spread(values: Any) -> str:
    """The median, and the range."""
    middle, least, most = (_cell(float(f(values))) for f in (np.median, np.min, np.max))
    return f"{middle} ({least}–{most})" if np.size(values) > 1 else middle


def race(
    sides: Mapping[str, Callable[[], Any]], rounds: int = 7, calls: str = "warm"
) -> dict[str, Laps]:
    """Call each side in turn, round after round, so that a slow spell of the machine hits all.

    For "warm" `calls`, a further round comes first and does the compiling. Sides that are "ready"
    need none, and "cold" ones compile anew in every round.
    """
    laps: dict[str, Laps] = {}
    for _ in range((calls == "warm") + (min(rounds, 3) if is_quick() else rounds)):
        for name, side in sides.items():
            if calls == "cold":
                jax.clear_caches()
            start, processor_start = time.perf_counter(), time.process_time()
            result = jax.block_until_ready(side())
            seconds = time.perf_counter() - start
            if name not in laps:
                laps[name] = Laps(seconds, [])
            laps[name].results.append(result)
            if calls == "warm" and len(laps[name].results) == 1:
                continue
            laps[name].seconds.append(seconds)
            laps[name].processor_seconds += time.process_time() - processor_start
    return laps


def cores_used(laps: Mapping[str, Laps]) -> str:
    """Each side's processor time over its time on the clock."""
    return ", ".join(f"{each.processor_seconds / sum(each.seconds):.1f}" for each in laps.values())


def is_quick() -> bool:
    return bool(os.environ.get(QUICK))


def vector_width() -> str:
    """The widest instructions that XLA may use here."""
    if limit := re.search(r"--xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", "")):
        return f"held to {limit[1]}"
    flags = _CPU_INFO.read_text().split() if _CPU_INFO.exists() else []
    return "AVX-512" if "avx512f" in flags else "AVX2" if "avx2" in flags else platform.machine()


def has_peer(name: str) -> bool:
    found = importlib.util.find_spec(name) is not None
    _peers_used.update([name] * found)
    return found


def require_peer(name: str) -> None:
    if not has_peer(name):
        raise Missing(f"{name} is not installed. Install the 'bench' extra.")


def r_results(
    package: str, script: Path, folder: Path, *arguments: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers on each of an R script's result lines, and any draws that it wrote in the folder.

    It is run by the first R on the path that has the package.
    """
    programs = filter(None, (shutil.which("Rscript", path=each) for each in os.get_exec_path()))
    for program in programs:
        if not subprocess.run(
            [program, "-e", f"library({package})"], capture_output=True
        ).returncode:
            command = [program, str(script), *map(str, arguments)]
            done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
            lines = [
                line.split()[1:] for line in done.stdout.splitlines() if line.startswith("RESULT")
            ]
            draws = folder / "draws.txt"
            return np.array(lines, float), np.loadtxt(draws) if draws.exists() else None
    raise Missing(f"R's {package} is not installed. conda-forge has r-{package.lower()}.")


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


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "**no**"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(rows: Iterable[Row]) -> str:
    table = list(rows)
    columns = list(dict.fromkeys(name for row in table for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(name, "")) for name in columns] for row in table),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def context() -> str:
    info = _CPU_INFO.read_text() if _CPU_INFO.exists() else ""
    named = re.search(r"model name\s*: (.*)", info)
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
    hardware += f" ({vector_width()})" if jax.default_backend() == "cpu" else ""
    return f"*{hardware}, {devices}; Python {platform.python_version()}, {versions}.*"
