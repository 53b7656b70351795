"""Time the same calls under another commit and under this checkout, turn and turn about.

It only prints. A ratio under 1 means that this checkout is the slower.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.automatic import HARD_CASES, run_case
from benchmarks.harness import DATA, ROOT, Row, context, data_file, markdown, spread, unpack

_ROUNDS = 3
_WARM_CALLS = 9


@contextlib.contextmanager
def _timer(package: Path) -> Iterator[Callable[[str], float]]:
    """Yield a function that times one call of a workload, in a process that has this package."""
    command = [sys.executable, "-P", workloads.__file__, DATA.resolve()]
    environment = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

        def seconds_of(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds_of


def _in_new_processes(peer: Path, names: list[str]) -> list:
    """Return the seconds by workload, call and package. Each workload's first call compiles it."""
    with _timer(ROOT) as ours, _timer(peer) as theirs:
        return [[(ours(name), theirs(name)) for _ in range(1 + _WARM_CALLS)] for name in names]


def kernels(peer: Path) -> Iterator[Row]:
    data_file("as_saved/bsflu_data.txt")
    names = list(workloads.workloads(DATA))
    rounds = [_in_new_processes(peer, names) for _ in range(_ROUNDS)]
    for name, seconds in zip(names, np.swapaxes(rounds, 0, 1), strict=True):
        firsts = seconds[:, 0].T
        laps = seconds[:, 1:].reshape(-1, 2).T
        yield {
            "Call": name,
            "First call, s": np.median(firsts[0]),
            "× peer, first": spread(firsts[1] / firsts[0]),
            "Warm, ms": 1000 * np.median(laps[0]),
            "× peer, warm": spread(laps[1] / laps[0]),
        }


def fits(peer: Path, cases: list[str]) -> Iterator[Row]:
    for case in cases:
        ours, theirs = (run_case(case, "fit", package, once=True) for package in (ROOT, peer))
        gaps = np.abs(np.subtract(ours["means"], theirs["means"])) / ours["sds"]
        yield {
            "Fit": case,
            "Seconds, with compiling": ours["first"],
            "× peer": theirs["first"] / ours["first"],
            "Effective size": int(ours["ess"]),
            "The peer's": int(theirs["ess"]),
            "Largest gap in means, sd": gaps.max(),
            "Route": ours["diagnostics"]["route"],
        }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.beside", description=__doc__)
    parser.add_argument("commit", help="the peer")
    parser.add_argument(
        "--fits",
        nargs="*",
        metavar="CASE",
        help=f"time whole fits, and not simulators and filters (default: {', '.join(HARD_CASES)})",
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        peer = Path(folder)
        unpack(options.commit, peer)
        rows = kernels(peer) if options.fits is None else fits(peer, options.fits or HARD_CASES)
        print(f"{markdown(rows)}\n\n{context()}")


if __name__ == "__main__":
    main()
