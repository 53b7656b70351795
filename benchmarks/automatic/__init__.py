"""`jp.fit` and `jp.maximize` against `jp.pmmh`, JAGS and TMB, and on hard cases."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.filters import blowfly_data
from benchmarks.harness import (
    DATA,
    LONG_ROUNDS,
    ROOT,
    Row,
    data_file,
    least_ess,
    r_results,
    spread,
)

HERE = Path(__file__).parent
HARD_CASES = ["cotton", "pea_aphids", "lamesa", "influenza"]
SLOW_CASES = ["long_chain", "long_series", "rare_arrivals", "crested_tits", "mallards"]
Run = dict[str, Any]  # what program.py prints
_JAGS_ITERATIONS = 30_000
_TMB_STARTS = "2.5 1700 .45 .9\n2.1 2800 .3 1.1\n2.9 1100 .7 .75\n2.3 2200 .55 .8\n"


def run_case(case: str, method: str, package: Path = ROOT, **options: Any) -> Run:
    done = subprocess.run(
        [sys.executable, HERE / "program.py", case, method, json.dumps(options), DATA.resolve()],
        env=os.environ | {"PYTHONPATH": str(package), "JAXPOP_DATA": str(DATA.resolve())},
        check=True,
        stdout=subprocess.PIPE,
    )
    return json.loads(done.stdout)


def median(runs: Sequence[Run], name: str) -> float:
    return float(np.median([each[name] for each in runs]))


def in_turn(*sides: Callable[[], Any]) -> list[tuple]:
    """Each side's results, from rounds in which they take turns."""
    return list(zip(*([side() for side in sides] for _ in range(LONG_ROUNDS)), strict=True))


def beside(name: str, runs: Sequence[Run], peer_runs: Sequence[Run]) -> Row:
    ours, peer = runs[0], peer_runs[0]
    n = len(peer["means"])  # which may leave out the last of ours
    gap = np.max(np.abs(np.subtract(ours["means"][:n], peer["means"])) / ours["sds"][:n])
    rates = np.array([[each["ess"] / each["last"] for each in side] for side in (runs, peer_runs)])
    return {
        "Case": name,
        "First call, s": median(runs, "first"),
        "Warm, s": median(runs, "last"),
        "Effective draws a second": np.median(rates[0]),
        "The peer's": np.median(rates[1]),
        "× peer": spread(rates[0] / rates[1]),
        "Cores": f"{median(runs, 'cores'):.1f}, {median(peer_runs, 'cores'):.1f}",
        "Means agree": gap < 4 * np.sqrt(1 / ours["ess"] + 1 / peer["ess"]),
        "Peak memory, GB": ours["gigabytes"],
    }


def _on_blowflies(
    package: str, script: str, *arguments: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """Run an R script on the blowflies."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "counts.txt", blowfly_data().values["count"][0])
        (folder / "starts.txt").write_text(_TMB_STARTS)
        shutil.copy(HERE / "hassell.cpp", folder)
        return r_results(package, HERE / script, folder, *arguments)


def fit_beside_pmmh() -> Iterator[Row]:
    data_file("pomp/gompertz.csv")
    for case in "beetles", "eyam", "gompertz":
        peer = partial(run_case, case, "pmmh")
        yield beside(case.capitalize(), *in_turn(partial(run_case, case, "fit"), peer))


def jags() -> Iterator[Row]:
    def peer() -> Run:
        figures, draws = _on_blowflies("rjags", "jags.R", _JAGS_ITERATIONS)
        assert draws is not None
        ess, (seconds, cores) = least_ess(draws[None]), figures[0]
        return {"ess": ess, "last": seconds, "cores": cores, "means": draws.mean(axis=0)}

    peer_runs, runs = in_turn(peer, partial(run_case, "blowflies", "fit"))
    yield beside("Blowflies", runs, peer_runs)


def tmb() -> Iterator[Row]:
    sides = (partial(run_case, "blowfly_box", "maximize", n_starts=n) for n in (1, 4))
    tables, *ours = in_turn(lambda: _on_blowflies("TMB", "tmb.R")[0], *sides)
    for runs, figures in zip(ours, np.moveaxis(tables, 0, -1), strict=True):
        n_starts, compiling, seconds, cores, height = figures
        yield {
            "Starts": int(n_starts[0]),
            "Warm, s": median(runs, "last"),
            "× TMB": spread(seconds / [each["last"] for each in runs]),
            "With compiling, s": median(runs, "first"),
            "× TMB, with its": spread((compiling + seconds) / [each["first"] for each in runs]),
            "Cores": f"{median(runs, 'cores'):.1f}, {cores.mean():.1f}",
            "Log-likelihood": f"{runs[0]['diagnostics']['log_likelihood']:.2f}",
            "TMB's": f"{height[0]:.2f}",
            "Peak memory, GB": runs[0]["gigabytes"],
        }


def hard_fits() -> Iterator[Row]:
    data_file("cotton/simulated_trial.csv")
    for case in HARD_CASES:
        ours = run_case(case, "fit", once=True)
        yield {
            "Case": case.replace("_", " ").capitalize(),
            "Seconds, with compiling": ours["first"],
            "Cores": f"{ours['cores']:.1f}",
            "Effective size": int(ours["ess"]),
            "Converged": ours["converged"],
            "Peak memory, GB": ours["gigabytes"],
            "Route": ours["diagnostics"]["route"],
        }


def time_limits() -> Iterator[Row]:
    data_file("ecology/crested_tit.csv")
    for case in HARD_CASES + SLOW_CASES:
        row = {"Case": case.replace("_", " ").capitalize()}
        for limit in 20, 60:
            run = run_case(case, "fit", once=True, time_limit=limit)
            ending = "Refused" if "refusal" in run else run["diagnostics"]["route"].split(":")[0]
            row |= {f"Seconds, of {limit}": run["first"], f"Result at {limit}": ending}
            if ending == "Exact" and "unfinished" not in run["diagnostics"]:
                break
        yield row
