"""Time a first and a second `jp.fit` of one simulated survey, and print them as JSON.

Usage: python -m benchmarks.ecology.growing MODEL SITES YEARS
"""

import json
import resource
import sys

import jax

import jaxpop as jp
from benchmarks.ecology.cases import simulated
from benchmarks.harness import timed


def main(name: str, n_sites: int, n_years: int) -> None:
    jp.use_all_cores()
    case, compiling = simulated(name, n_sites, n_years), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    timing = timed(lambda: jp.fit(jax.random.key(0), *case, progress=False), repeats=1)
    row = {"Model": name, "Sites": n_sites, "Years": n_years, "First call, s": timing.first}
    row |= {"Compiling, s": sum(compiling), "Warm, s": timing.run}
    row |= {"Exact by": timing.result.likelihood.name}
    row |= {"Peak memory, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    print(json.dumps(row))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
