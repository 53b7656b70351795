"""How far each approximate simulator is from exact simulation, for one model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.model.model import Model
from jaxpop.model.process import Process
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.langevin import Langevin
from jaxpop.processes.moments import moments, network_of
from jaxpop.processes.simulate import output_times, simulate
from jaxpop.processes.tau_leap import TauLeap
from jaxpop.random.streams import as_key

EXACT, SECOND_EXACT = "Gillespie", "Gillespie again"


@dataclasses.dataclass(frozen=True, repr=False)
class Accuracy:
    """`samples[method][state]` has the shape (paths, times).

    `table` holds, for each method and state, the worst over times of: the error of the mean in
    exact sds, the relative error of the sd, and the Kolmogorov-Smirnov distance. The rows for a
    second exact run show how much of that is Monte Carlo noise.
    """

    times: np.ndarray
    samples: dict[str, dict[str, np.ndarray]]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.to_string(float_format=lambda value: f"{value:.3f}")


def _errors(sample: np.ndarray, exact: np.ndarray) -> tuple[float, ...]:
    """Return a method's errors.

    They are NaN if it could not finish every path, since the rest would flatter it.
    """
    if np.isnan(sample).any():
        return (np.nan,) * 3
    sd = np.std(exact, axis=0)
    gaps = np.abs([np.mean(sample, axis=0) - np.mean(exact, axis=0), np.std(sample, axis=0) - sd])
    relative = gaps[:, sd > 0] / sd[sd > 0]
    # Rounded, so that a continuous method is not blamed merely for falling between whole numbers.
    distance = stats.ks_2samp(np.round(sample), np.round(exact), method="asymp").statistic
    return *relative.max(axis=1, initial=0), float(np.max(distance))


@entry_point
def compare_simulators(
    key: jax.Array,
    model: Model,
    params: Mapping[str, Any],
    times: Any,
    *,
    steps: Sequence[float] | None = None,
    n: int = 10_000,
) -> Accuracy:
    """Set tau-leaps, the Langevin equation and moment closure beside exact simulation.

    `steps` are by default 1/20, 1/100 and 1/1000 of the run, and Langevin takes the shortest.
    `jp.plots.simulators` draws the result.
    """
    require_whole(10, n=n)
    network, (start, grid) = network_of(model, "compare_simulators"), output_times(model, times)
    steps = steps or [float(f"{(grid[-1] - start) / k:.2g}") for k in (20, 100, 1000)]
    exact = model.process if isinstance(model.process, Gillespie) else Gillespie(network)
    processes: dict[str, Process] = {EXACT: exact, SECOND_EXACT: exact}
    processes |= {f"TauLeap dt={dt:g}": TauLeap(network, dt) for dt in steps}
    processes[f"Langevin dt={min(steps):g}"] = Langevin(network, min(steps))
    models = {process: model.replace(process=process) for process in processes.values()}
    keys = jax.random.split(as_key(key), len(processes) + 1)
    samples = {
        name: jax.device_get(simulate(own, models[process], params, times, n).states)
        for own, (name, process) in zip(keys, processes.items(), strict=False)
    }
    if np.isnan(next(iter(samples[EXACT].values()))).any():
        raise JaxpopError(
            "Some exact paths could not be finished, and the rest are no fair standard. Compare "
            "over a shorter time, or raise max_events."
        )
    try:
        closed = moments(models[exact], params, times)
        noise = jax.random.normal(keys[-1], (n, len(grid)))
        noise = (noise - noise.mean(axis=0)) / noise.std(axis=0)
        samples["MomentClosure"] = {
            name: np.asarray(mean + noise * np.sqrt(np.maximum(closed.variance[name], 0)))
            for name, mean in closed.mean.items()
        }
    except JaxpopError as error:
        warn(Code.NO_CLOSURE(error=str(error)))
    rows = [
        (method, name, *_errors(states[name], samples[EXACT][name]))
        for method, states in samples.items()
        if method != EXACT
        for name in network.species
    ]
    table = pd.DataFrame(rows, columns=["method", "state", "mean_error", "sd_error", "distance"])
    return Accuracy(np.asarray(times, float), samples, table.set_index(["method", "state"]))
