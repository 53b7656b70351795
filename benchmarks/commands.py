"""Whole commands in a new process, as a user waits for them."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import (
    DATA,
    FORMULA,
    LONG_ROUNDS,
    ROOT,
    Row,
    data_file,
    is_quick,
    spread,
)

# A child's own peak, which the kernel's usage figures would confuse with its parent's.
_COMMAND = """
import sys
from jaxpop.cli.main import main
code = main(sys.argv[1:])
print(*(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
sys.exit(code)
"""


class _Run(NamedTuple):
    seconds: float
    cores: float
    gigabytes: float
    least_ess: float  # of the first fit that it wrote
    started: float  # the seconds until its first line
    answered: float  # and until it printed a fit


def _run(package: Path, arguments: list[str], cache: Path | str = "off") -> _Run:
    environment = os.environ | {
        "PYTHONPATH": str(package),
        "JAXPOP_CACHE": str(cache),
        "JAXPOP_DATA": str(DATA.resolve()),
    }
    with tempfile.TemporaryDirectory() as folder:
        start, used = time.perf_counter(), sum(os.times()[2:4])
        command = [sys.executable, "-c", _COMMAND, *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
            lines = [(line, time.perf_counter() - start) for line in process.stdout]
        if process.returncode:
            raise RuntimeError(b"".join(line for line, _ in lines).decode())
        seconds, used = time.perf_counter() - start, sum(os.times()[2:4]) - used
        sizes = [pd.read_csv(file)["ess"].min() for file in Path(folder).glob("*/summary.csv")]
    answer = next((when for line, when in lines if line.startswith(b"Fit by")), np.nan)
    gigabytes = int(lines[-1][0]) / 1e6
    return _Run(seconds, used / seconds, gigabytes, min(sizes, default=0), lines[0][1], answer)


def _row(label: str, runs: list[_Run], staged: bool = True) -> Row:
    each = _Run(*np.transpose(runs))
    stages = np.diff(np.median([each.started, each.answered, each.seconds], axis=1), prepend=0)
    return {
        "Command": label,
        "Seconds": spread(each.seconds),
        "Start, fit, report": ", ".join(f"{stage:.1f}" for stage in stages) if staged else "",
        "Cores": f"{each.cores.mean():.1f}",
        "Peak memory, GB": each.gigabytes.max(),
        "Least effective size": int(each.least_ess.min()),
    }


def commands() -> Iterator[Row]:
    fit = ["fit", str(data_file("cotton/lamesa_weeks_3_to_7.csv").resolve()), "--model", "aphid"]
    fit += ["--time", "Time", "--count", "Aphids", "--method", "nuts", "--likelihood", "joint"]
    fit += ["--effects", FORMULA, "--reference", "Water=Low"]
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder)
        shutil.copytree(ROOT / "jaxpop", package / "jaxpop")
        compileall.compile_dir(folder, quiet=1)  # as an installer does
        cold, repeated = [], []
        for number in range(1 if is_quick() else LONG_ROUNDS):
            for runs in cold, repeated:
                runs.append(_run(package, fit, package / f"cache {number}"))
        yield _row("`jaxpop fit --method nuts`, the 38 parameters, first run", cold)
        yield _row("The same, with its compilation cache", repeated)
        if not is_quick():
            demos = [_run(package, ["demo"]) for _ in range(LONG_ROUNDS)]
            yield _row("`jaxpop demo`, first run", demos, staged=False)


def reading() -> Iterator[Row]:
    for n in (100_000, 1_000_000):
        rows, counts = np.arange(n), np.random.default_rng(0).poisson(300, n)
        with tempfile.TemporaryDirectory() as folder:
            file = str(Path(folder, "large.csv"))
            pd.DataFrame({"plot": rows // 50, "day": rows % 50, "n": counts}).to_csv(
                file, index=False
            )
            check = ["check", file, "--time", "day", "--count", "n", "--unit", "plot"]
            runs = [_run(ROOT, check) for _ in range(3)]
        yield {
            "Rows": n,
            "Seconds": spread([each.seconds for each in runs]),
            "Peak memory, GB": max(each.gigabytes for each in runs),
        }
