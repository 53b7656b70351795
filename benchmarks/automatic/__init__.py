"""`jp.fit` and `jp.maximize` against the release's `pmmh`, JAGS and TMB, and on hard cases."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.filters import blowfly_data
from benchmarks.harness import DATA, RELEASE, ROOT, Missing, Row, data_file, least_ess, unpack

HERE = Path(__file__).parent
# Its default run on Eyam would take hours, so that is cut short, with the same share of warm-up.
_PMMH_OPTIONS = {"eyam": {"n_draws": 200, "n_warmup": 50, "n_particles": 4096}}
_JAGS_ITERATIONS = 30_000
_TMB_STARTS = "2.5 1700 .45 .9\n2.1 2800 .3 1.1\n2.9 1100 .7 .75\n2.3 2200 .55 .8\n"


def _run(case: str, method: str, package: Path = ROOT, **options: Any) -> dict[str, Any]:
    done = subprocess.run(
        [sys.executable, HERE / "program.py", case, method, json.dumps(options), DATA.resolve()],
        env=os.environ | {"PYTHONPATH": str(package), "JAXPOP_DATA": str(DATA.resolve())},
        check=True,
        stdout=subprocess.PIPE,
    )
    return json.loads(done.stdout)


def _beside(name: str, ours: dict[str, Any], peer: dict[str, Any]) -> Row:
    gap = np.max(np.abs(np.subtract(ours["means"], peer["means"])) / ours["sds"])
    rate, peer_rate = (each["ess"] / each["last"] for each in (ours, peer))
    return {
        "Case": name,
        "First call, s": ours["first"],
        "Warm, s": ours["last"],
        "Effective draws a second": rate,
        "The peer's": peer_rate,
        "× peer": rate / peer_rate,
        "Means agree": gap < 4 * np.sqrt(1 / ours["ess"] + 1 / peer["ess"]),
        "Peak memory, GB": ours["gigabytes"],
    }


def _r_results(package: str, script: str, *arguments: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers on each of an R script's result lines, and any draws that it wrote."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Missing(f"R's {package} is not installed. Debian has r-cran-{package.lower()}.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "counts.txt", blowfly_data().values["count"][0])
        (folder / "starts.txt").write_text(_TMB_STARTS)
        shutil.copy(HERE / "hassell.cpp", folder)
        command = ["Rscript", str(HERE / script), *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        lines = [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("RESULT")]
        draws = folder / "draws.txt"
        return np.array(lines, float), np.loadtxt(draws) if draws.exists() else None


def fit_beside_pmmh() -> Iterator[Row]:
    data_file("pomp/gompertz.csv")
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, Path(folder))
        for case in "beetles", "eyam", "gompertz":
            peer = _run(case, "pmmh", Path(folder), **_PMMH_OPTIONS.get(case, {}))
            yield _beside(case.capitalize(), _run(case, "fit"), peer)


def jags() -> Iterator[Row]:
    seconds, draws = _r_results("rjags", "jags.R", _JAGS_ITERATIONS)
    assert draws is not None
    peer = {"ess": least_ess(draws[None]), "last": seconds[0, 0], "means": draws.mean(axis=0)}
    yield _beside("Blowflies", _run("blowflies", "fit"), peer)


def tmb() -> Iterator[Row]:
    for n_starts, compiling, seconds, height in _r_results("TMB", "tmb.R")[0]:
        ours = _run("blowfly_box", "maximize", n_starts=int(n_starts))
        yield {
            "Starts": int(n_starts),
            "Warm, s": ours["last"],
            "× TMB": seconds / ours["last"],
            "With compiling, s": ours["first"],
            "× TMB, with its": (compiling + seconds) / ours["first"],
            "Log-likelihood": f"{ours['diagnostics']['log_likelihood']:.2f}",
            "TMB's": f"{height:.2f}",
            "Peak memory, GB": ours["gigabytes"],
        }


def hard_fits() -> Iterator[Row]:
    data_file("cotton/simulated_trial.csv")
    for case in "cotton", "pea_aphids", "lamesa", "influenza":
        ours = _run(case, "fit", once=True)
        yield {
            "Case": case.replace("_", " ").capitalize(),
            "Seconds, with compiling": ours["first"],
            "Effective size": int(ours["ess"]),
            "Converged": ours["converged"],
            "Peak memory, GB": ours["gigabytes"],
            "Route": ours["diagnostics"]["route"],
        }
