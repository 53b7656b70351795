"""Whole commands in a new process, as a user waits for them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, FORMULA, Row, data_file

# A child's own peak, which the kernel's usage figures would confuse with its parent's.
_COMMAND = """
import sys
from jaxpop.cli.main import main
code = main(sys.argv[1:])
print(*(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line), file=sys.stderr)
sys.exit(code)
"""


def _run(label: str, arguments: list[str], folder: str, cache: str) -> Row:
    start = time.perf_counter()
    environment = os.environ | {"JAXPOP_CACHE": cache, "JAXPOP_DATA": str(DATA.resolve())}
    done = subprocess.run(
        [sys.executable, "-c", _COMMAND, *arguments],
        cwd=folder,
        env=environment,
        check=True,
        capture_output=True,
    )
    return {
        "Command": label,
        "Seconds": time.perf_counter() - start,
        "Peak memory, GB": int(done.stderr.split()[-1]) / 1e6,
    }


def commands() -> Iterator[Row]:
    fit = [
        "fit",
        str(data_file("cotton/lamesa_weeks_3_to_7.csv").resolve()),
        "--model",
        "aphid",
        "--time",
        "Time",
        "--count",
        "Aphids",
    ]
    fit += ["--effects", FORMULA, "--reference", "Water=Low", "--method", "nuts"]
    with tempfile.TemporaryDirectory() as folder:
        yield _run(
            "`jaxpop fit --method nuts`, the 38 parameters, first run",
            fit,
            folder,
            str(Path(folder, "cache")),
        )
        yield _run("The same, with its compilation cache", fit, folder, str(Path(folder, "cache")))
        yield _run("`jaxpop demo`, first run", ["demo"], folder, "off")
        for n in (100_000, 1_000_000):
            rows = np.arange(n)
            table = pd.DataFrame(
                {
                    "plot": rows // 50,
                    "day": rows % 50,
                    "n": np.random.default_rng(0).poisson(300, n),
                }
            )
            table.to_csv(Path(folder, "large.csv"), index=False)
            yield _run(
                f"`jaxpop check`, {n:,} rows",
                ["check", "large.csv", "--time", "day", "--count", "n", "--unit", "plot"],
                folder,
                "off",
            )
