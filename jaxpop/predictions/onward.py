"""Running each unit on from its last count, under each scenario of a forecast."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, float_type, require_memory
from jaxpop.core.errors import require_choice
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.particle.likelihood import event_budget
from jaxpop.model.clock import Clock, clock_for
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import CONSTANTS
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, Schedule, State, each_path, zeroed_where
from jaxpop.model.series import Series, known_on_clock
from jaxpop.model.timetables import Changed
from jaxpop.predictions.last_states import LastStates
from jaxpop.predictions.scenarios import Scenario, lines_of, switch_name
from jaxpop.processes.gillespie import DEFAULT_MAX_EVENTS
from jaxpop.processes.managed import state_names, stopwatch, with_interventions
from jaxpop.processes.network_process import NetworkProcess
from jaxpop.processes.simulate import Run, report_status, run_paths
from jaxpop.processes.windows import OnwardWindows
from jaxpop.random.streams import Stream


class _Change(NamedTuple):
    """What one scenario does, with units along the first axis of every array."""

    values: dict[str, Any]
    since: Any  # or None, for the whole run


def _for_each_path(value: Any, n: int) -> Any:
    if isinstance(value, Varying):
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n, *leaf.shape)), value)
    return jnp.broadcast_to(value, n)


@compiled
def _run_units(fitted: Model, model: Model, stream: Stream, by_unit: tuple) -> Run:
    """`model` is the `fitted` one, with any further interventions."""

    def one(item: tuple) -> Run:
        stream, (old, given, change, x, schedule, windows) = item
        n = len(next(iter(x.values())))
        p, lanes = {**old, **given}, stream.split((n,))
        for name, value in change.values.items():
            parts = (_for_each_path(each, n) for each in (p[name], value, change.since))
            p[name] = value if change.since is None else Changed(*parts)
        x, t = zeroed_where(x, windows.closed), schedule.start
        settled = []
        if isinstance(fitted.process, NetworkProcess):  # its own lines have had their turn
            network, now = fitted.process.network, jnp.full(n, t)
            held = network.conditions(x, network.scope(old, now, network.stretch(old, now)[1]))
            settled = [jnp.broadcast_to(each, n) for each in held]

        def begin(p: Params, lane: Stream, x: State, settled: list) -> State:
            return model.process.begin(x, model.process.drawing(p, lane), t, settled)

        x = each_path(begin, p, lanes.fold(0), x, settled)
        return run_paths(model, lanes, p, schedule, {}, x, windows.openings)

    return jax.lax.map(one, (stream.split((len(by_unit[-2].start),)), by_unit))


@dataclasses.dataclass(frozen=True)
class Onward:
    """All that decides a forecast's paths, so that they can be read again at other times."""

    stream: Stream
    model: Model
    data: Counts
    layout: Series  # as `layout_of` gives it, with no time beyond each unit's last count
    start: LastStates
    given: dict[str, Any]  # as `new_values` returns them, for every scenario
    scenarios: dict[str, tuple[Scenario, dict[str, Any]]]  # each with its `new_values`

    @property
    def last_times(self) -> np.ndarray:
        """When the model was read for each unit's last count."""
        return self.layout.times[:, -1]

    def _change(self, plan: Scenario, values: dict, old: dict, clock: Clock) -> _Change:
        """It also names what only other scenarios change, so that one kernel may serve them all."""
        plans, changes = zip(*self.scenarios.values(), strict=True)
        unchanged = {name: old[name] for each in changes for name in each if name in old}
        last = self.last_times
        since = clock(last if plan.since is None else np.full_like(last, plan.since))
        is_dated = any(each.since is not None for each in plans)
        return _Change(unchanged | known_on_clock(values, clock), since if is_dated else None)

    def _clock(self, model: Model, times: np.ndarray) -> Clock:
        is_read = any(
            plan.since is not None
            or any(isinstance(k, Varying) for k in (self.given | own).values())
            for plan, own in self.scenarios.values()
        )
        rows = np.column_stack([self.last_times, times])
        return clock_for(model, self.layout.start, rows, is_read)

    def run(
        self,
        model: Model,
        times: np.ndarray,
        windows: OnwardWindows,
        condition: str | None = None,
        recorded: str | None = None,
    ) -> Iterator[tuple[str, Any, Clock]]:
        """Each scenario's `Run`, (units, paths, times), at each unit's row of `times`.

        `condition` is timed by a stopwatch, and the peak and load of `recorded` are kept.
        """
        n, n_units = next(iter(self.start.p.values())).shape
        n_values = 3 * n * times.size * (model.traits.state_size + len(model.observed))
        require_memory(
            "This forecast", n_values * len(self.scenarios), "Ask for fewer paths or times."
        )
        plans = [scenario for scenario, _ in self.scenarios.values()]
        lines = [line for k, plan in enumerate(plans) for line in lines_of(model, plan, k)]
        lines += [stopwatch(model, condition)] if condition else []
        managed = with_budget(with_interventions(model, lines, False, recorded), _budget(self.data))
        switches = list(map(switch_name, range(len(plans))))
        for name in set(managed.parameters) - {*model.parameters, *switches}:
            require_choice("name in the condition", name, [*CONSTANTS, *state_names(model)])
        clock, dtype = self._clock(managed, times), float_type()
        x = {name: np.zeros((n, n_units)) for name in managed.initial} | self.start.x
        x, p = jax.tree.map(lambda table: np.swapaxes(table, 0, 1).astype(dtype), (x, self.start.p))
        known, given = (known_on_clock(each, clock) for each in (self.layout.known, self.given))
        schedule = Schedule._make(map(clock, (self.layout.start, self.last_times, times)))
        for own, (name, (plan, values)) in zip(switches, self.scenarios.items(), strict=True):
            is_on = {switch: np.full(n_units, switch == own, dtype) for switch in switches}
            change = self._change(plan, values, p | given, clock)
            by_unit = p | known, given | is_on, change, x, schedule, windows.on_clock(clock)
            run = jax.device_get(_run_units(model, managed, self.stream, by_unit))
            where = f" under {name!r}" if len(plans) > 1 else ""
            report_status(model, run.status, f"forecast paths{where}")
            yield name, run, clock


def _budget(data: Counts) -> int:
    """Of events. A forecast may grow well beyond any count, so it is no less than `simulate`'s."""
    return max(DEFAULT_MAX_EVENTS, 4 * event_budget(data))
