"""Models in steps: beside unmarked and JAGS, as they grow, and on a long epidemic."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxpop as jp
from benchmarks.automatic import Run, beside, in_turn, median, run_case
from benchmarks.ecology import cases
from benchmarks.harness import DATA, ROOT, Row, data_file, least_ess, r_results, spread

HERE = Path(__file__).parent
_JAGS_ITERATIONS = {"mallards": 15_000, "hoopoes": 80_000}  # for about 1,000 effective draws
_GROWTH = {
    "Closed N-mixture": [(300, 1), (3000, 1)],
    "Dynamic occupancy": [(300, 10), (3000, 10), (300, 100)],
    "Open N-mixture": [(100, 5), (1000, 5), (100, 50)],
    "Large numbers": [(1, 20), (1, 200)],
}
_MEASLES_SECONDS = 600
_MEASLES_PARTICLES = 4000


def _r(package: str, script: str, *arguments: object) -> tuple[np.ndarray, np.ndarray | None]:
    with tempfile.TemporaryDirectory() as folder:
        return r_results(package, HERE / script, Path(folder), *arguments)


def unmarked() -> Iterator[Row]:
    peer = partial(_r, "unmarked", "unmarked.R", data_file("ecology/mallard.csv").resolve())
    tables, runs = in_turn(lambda: peer()[0], partial(run_case, "mallard_box", "maximize"))
    seconds, heights = np.transpose(tables, (2, 1, 0))
    for limit, rows in ("Its own", [0, 1, 2]), ("Ours", [3, 4]):
        warm = seconds[rows[1:]].mean(axis=0)
        yield {
            "unmarked's limit": limit,
            "First call, s": median(runs, "first"),
            "Warm, s": median(runs, "last"),
            "unmarked's first, s": np.median(seconds[rows[0]]),
            "Its warm, s": np.median(warm),
            "× unmarked, warm": spread(warm / [each["last"] for each in runs]),
            "Log-likelihood": f"{runs[0]['diagnostics']['log_likelihood']:.4f}",
            "unmarked's": f"{heights[rows[0], 0]:.4f}",
            "Peak memory, GB": runs[0]["gigabytes"],
        }


def jags_on_surveys() -> Iterator[Row]:
    def peer(case: str) -> Run:
        file = data_file(f"ecology/{case[:-1]}.csv").resolve()
        figures, draws = _r("rjags", "jags.R", case, file, _JAGS_ITERATIONS[case])
        assert draws is not None
        ess, (before, seconds, cores) = least_ess(draws[None]), figures[0]
        run = {"ess": ess, "last": seconds, "cores": cores, "means": draws.mean(axis=0)}
        return run | {"first": before + seconds * 1000 / ess}

    for case in _JAGS_ITERATIONS:
        peer_runs, runs = in_turn(partial(peer, case), partial(run_case, case, "fit"))
        row = beside(case.capitalize(), runs, peer_runs)
        yield row | {"The peer's first 1,000, s": median(peer_runs, "first")}


def growth() -> Iterator[Row]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for name, sizes in _GROWTH.items():
        rows = []
        for size in sizes:
            command = sys.executable, "-m", f"{__name__}.growing", name, *map(str, size)
            run = subprocess.run(
                command, cwd=ROOT, env=environment, check=True, capture_output=True
            )
            rows.append(json.loads(run.stdout))
        yield from (row | {"Times as long": row["Warm, s"] / rows[0]["Warm, s"]} for row in rows)


def measles() -> Iterator[Row]:
    data_file("ecology/measles_cases.csv")
    run = run_case("london_box", "maximize", once=True, time_limit=_MEASLES_SECONDS)
    (model, published, data), heights = cases.london(DATA), []
    for params in published, published | run["estimates"]:
        key = jax.random.key(0)
        scored = jp.particle_filter(key, model, params, data, _MEASLES_PARTICLES, n_replicates=16)
        heights.append(f"{scored.log_likelihood:.1f} ({scored.standard_error:.1f})")
    yield {
        "Seconds, with compiling": run["first"],
        "Converged": run["converged"],
        "Log-likelihood": heights[1],
        "At the published estimates": heights[0],
        "Peak memory, GB": run["gigabytes"],
        "Route": run["diagnostics"]["route"],
    }
