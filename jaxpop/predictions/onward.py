"""Running each unit on from its last count, under each scenario of a forecast."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpop.core.devices import float_type, require_memory
from jaxpop.core.errors import require_choice
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.particle.likelihood import event_budget
from jaxpop.model.clock import Clock, clock_for
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import CONSTANTS
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Schedule
from jaxpop.model.series import Series, known_on_clock
from jaxpop.predictions.last_states import LastStates
from jaxpop.predictions.scenarios import Scenario, lines_of, switch_name
from jaxpop.predictions.simulation import Change, Groups, simulate_groups
from jaxpop.processes.gillespie import DEFAULT_MAX_EVENTS
from jaxpop.processes.managed import state_names, stopwatch, with_interventions
from jaxpop.processes.simulate import report_status
from jaxpop.processes.windows import OnwardWindows
from jaxpop.random.streams import Stream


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
        """Return the times at which the model was read for each unit's last count."""
        return self.layout.times[:, -1]

    def _change(self, plan: Scenario, values: dict, old: dict, clock: Clock) -> Change:
        """Return what one scenario changes.

        What only other scenarios change is set to its old value, so that one kernel serves all.
        """
        plans, changes = zip(*self.scenarios.values(), strict=True)
        unchanged = {name: old[name] for each in changes for name in each if name in old}
        last = self.last_times
        since = clock(last if plan.since is None else np.full_like(last, plan.since))
        is_dated = any(each.since is not None for each in plans)
        return Change(unchanged | known_on_clock(values, clock), since if is_dated else None)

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
        """Yield each scenario's `Run`, of the shape (units, paths, times).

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
        for state, is_closed in windows.closed.items():
            x[state][np.broadcast_to(is_closed, n_units)] = 0
        openings = windows.on_clock(clock).openings
        known, given = (known_on_clock(each, clock) for each in (self.layout.known, self.given))
        schedule = Schedule._make(map(clock, (self.layout.start, self.last_times, times)))
        for own, (name, (plan, values)) in zip(switches, self.scenarios.items(), strict=True):
            is_on = {switch: np.full(n_units, switch == own, dtype) for switch in switches}
            change = self._change(plan, values, p | given, clock)
            changes = Change(given | is_on), change
            groups = Groups(p | known, schedule, x=x, openings=openings, changes=changes)
            run = simulate_groups(managed, self.stream, groups, n, fitted=model)
            where = f" under {name!r}" if len(plans) > 1 else ""
            report_status(model, run.status, f"forecast paths{where}")
            yield name, run, clock


def _budget(data: Counts) -> int:
    """Return the budget of events, which allows for growth well beyond any count."""
    return max(DEFAULT_MAX_EVENTS, 4 * event_budget(data))
