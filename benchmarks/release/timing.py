"""The same calls under the release and under this checkout, turn and turn about."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, ROOT, Row, data_file, spread, unpack
from benchmarks.release import workloads

_LATEST_RELEASE = "0c6a65b"
_ROUNDS, _WARM_CALLS = 3, 9


@contextlib.contextmanager
def _timer(package: Path) -> Iterator[Callable[[str], float]]:
    """A function that times one call of a workload, in a process that has this package."""
    command = [sys.executable, workloads.__file__, DATA.resolve()]
    environment = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

        def seconds_of(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds_of


def _in_new_processes(packages: tuple[Path, Path], names: list[str]) -> list:
    """The seconds by workload, call and package. Each workload's first call compiles it."""
    with _timer(packages[0]) as now, _timer(packages[1]) as then:
        return [[(now(name), then(name)) for _ in range(1 + _WARM_CALLS)] for name in names]


def beside_release() -> Iterator[Row]:
    data_file("as_saved/bsflu_data.txt")
    names = list(workloads.workloads(DATA))
    with tempfile.TemporaryDirectory() as folder:
        unpack(_LATEST_RELEASE, Path(folder))
        rounds = [_in_new_processes((ROOT, Path(folder)), names) for _ in range(_ROUNDS)]
    for name, seconds in zip(names, np.swapaxes(rounds, 0, 1), strict=True):
        firsts, laps = seconds[:, 0].T, seconds[:, 1:].reshape(-1, 2).T
        yield {
            "Call": name,
            "First call, s": np.median(firsts[0]),
            "× release, first": spread(firsts[1] / firsts[0]),
            "Warm, ms": 1000 * np.median(laps[0]),
            "× release, warm": spread(laps[1] / laps[0]),
        }
