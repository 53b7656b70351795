"""What a forecast supposes: other values or further interventions, from a date on.

Every scenario runs on one model, which holds the lines of them all and stops at all their dates. So
their paths draw the same random numbers, and are the very same until something differs.
"""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxpop.core.devices import float_type
from jaxpop.core.elements import Shape, as_elements, element_names
from jaxpop.core.errors import JaxpopError, require_choice
from jaxpop.data.counts import Counts
from jaxpop.model.binding import completed
from jaxpop.model.covariate import Column, Covariate, needs_units
from jaxpop.model.expression import CONSTANTS, TIME, Expression, call, names
from jaxpop.model.known import timetable_of
from jaxpop.model.model import Model
from jaxpop.model.network import parse_lines
from jaxpop.model.reactions import Intervention
from jaxpop.model.series import layout_of
from jaxpop.processes.managed import state_names
from jaxpop.processes.network_process import NetworkProcess

#: In roundings of a date, so that a line dated on a scenario's first day is not lost to them.
_DATE_SLACK = 8


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A change to forecast under: `Scenario({"r": lambda p: p["r"] / 2}, since=9)`.

    Args:
        values: new values of parameters or covariates. Each is a number, one for each unit, a
            `jp.Covariate`, a `jp.Column`, or a function of the fitted parameters.
        interventions: lines as in a network, such as "when t >= 9 then N = binomial(N, 0.2)".
            A map looks at them after each step.
        since: the time from which it holds. By default, that of each unit's last count.
    """

    values: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    interventions: str = ""
    since: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.values, Mapping) or not isinstance(self.interventions, str):
            raise JaxpopError(
                "A Scenario takes a dict of new values, and its interventions as text, as in "
                "Scenario(interventions='when t >= 9 then N = 0')."
            )
        if self.since is not None and not (
            isinstance(self.since, Real) and np.isfinite(self.since)
        ):
            raise JaxpopError(f"since must be a time, not {self.since!r}.")
        if not all(isinstance(line, Intervention) for line in parse_lines(self.interventions)):
            raise JaxpopError("A scenario's lines must be interventions, with 'when' or 'every'.")


def switch_name(number: int) -> str:
    """Return the parameter that is 1 while this scenario runs, and otherwise 0."""
    return f"scenario {number} is on"


def lines_of(model: Model, scenario: Scenario, number: int) -> list[Intervention]:
    """Return its interventions, which do nothing before its date or in another scenario."""
    states, is_on, lines = state_names(model), switch_name(number), []
    since = None if scenario.since is None else float(scenario.since)
    known = {TIME, *states, *CONSTANTS, *model.trial_values(0)}
    for line in parse_lines(scenario.interventions):
        assert isinstance(line, Intervention)
        for name in line.assignments:
            require_choice("state", name, states)
        for name in (name for part in line.expressions for name in names(part)):
            require_choice("name in a scenario", name, [*known, *line.remembered])
        if set(names(line.condition)) & set(states):
            begun = is_on if since is None else call("and", is_on, call(">=", TIME, since))
            lines.append(line._replace(condition=call("and", line.condition, begun)))
            continue
        # Joined to a date's condition, the scenario's own date would set off one that had passed.
        if since is not None:
            slack = _DATE_SLACK * float(np.finfo(float_type()).eps) * abs(since)
            begun = call("and", is_on, call(">=", TIME, since - slack))
        gate = is_on if since is None else begun
        gated: dict[str, Expression] = {
            name: call("where", gate, value, name) for name, value in line.assignments.items()
        }
        lines.append(line._replace(assignments=gated))
    if since is not None and isinstance(model.process, NetworkProcess):
        lines.append(Intervention(f"scenario {number} begins", call(">=", TIME, since), {}, {}))
    return lines


def new_values(
    model: Model, values: Mapping[str, Any], data: Counts, p: dict[str, np.ndarray], span: tuple
) -> dict[str, Any]:
    """Return the new value of each number that changes, as (units, paths) or as `layout_of` would
    hold it.

    `p` holds the fitted (paths, units), and `span` the first and last time that must be covered.
    """
    shape, shapes = next(iter(p.values())).shape, model.traits.shapes
    found: dict[str, Any] = {}
    for name, value in values.items():
        require_choice("parameter", name, [*shapes, *model.trial_values(0)])
        if name in model.traits.initial_parameters:
            raise JaxpopError(
                f"{name!r} acts only on the start, so it cannot change a forecast. To change the "
                "population itself, use an intervention, as in 'when t >= 9 then N = 2 * N'."
            )
        if isinstance(value, Column):
            found[name] = layout_of(completed(model, {name: value}, {}, "values"), data).known[name]
        elif isinstance(value, Covariate):
            value.require_span(name, *span)
            model.process.check_covariates({**model.covariates, name: value})
            by_unit = needs_units(value)
            found[name] = timetable_of(name, value, data.units, data.n_units) if by_unit else value
        else:
            try:
                numbers = np.asarray(
                    value(_as_arrays(p, shapes)) if callable(value) else value, float
                )
                numbers = np.broadcast_to(numbers, (*shape, *shapes.get(name, ())))
            except (TypeError, ValueError, KeyError) as error:
                raise JaxpopError(
                    f"The new value of {name!r} must be a number, one for each unit, a "
                    "jp.Covariate, a jp.Column, or a function of the fitted parameters "
                    f"({type(error).__name__}: {error})."
                ) from error
            if not np.isfinite(numbers).all():
                raise JaxpopError(f"The new value of {name!r} must be finite.")
            found |= {k: table.T for k, table in as_elements({name: numbers}, shapes).items()}
    return found


def _as_arrays(p: dict[str, np.ndarray], shapes: Mapping[str, Shape]) -> dict[str, np.ndarray]:
    arrays = {
        name: np.stack([p[k] for k in element_names(name, shape)], axis=-1)
        for name, shape in shapes.items()
        if element_names(name, shape)[0] in p
    }
    return p | {name: v.reshape(*v.shape[:2], *shapes[name]) for name, v in arrays.items()}
