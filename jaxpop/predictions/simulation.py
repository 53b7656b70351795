"""The one kernel that simulates from a fit, for predictions, outcomes and forecasts.

Paths are arranged in *groups*. Those of a group share their start time and their output times, as
the paths of one unit do, and each has its own parameters. They begin at the model's own start, or
go on from given states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.devices import compiled
from jaxpop.model.covariate import Varying, shared_by_units
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.timetables import Changed
from jaxpop.processes.simulate import Run, run_paths
from jaxpop.random.streams import Stream


class Change(NamedTuple):
    """New values for some parameters."""

    values: dict[str, Any]
    since: Any = None  # the time from which they hold, or None for the whole run


class Groups(NamedTuple):
    """What to simulate. Every array has the groups along its first axis.

    Attributes:
        p: the parameters and known values, for the group or for each of its paths.
        schedule: when the paths start, and when they are read.
        first: each path's first counts, for a model that starts from them.
        x: each path's state, in place of the model's own start.
        openings: when the window of each reset state opens, by default at the output before.
        changes: applied in turn to `p`, from the paths' start on.
    """

    p: Params
    schedule: Schedule
    first: dict[str, Any] = {}
    x: State | None = None
    openings: dict[str, Any] | None = None
    changes: tuple[Change, ...] = ()


def _for_each_path(value: Any, n: int) -> Any:
    if isinstance(value, Varying):
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n, *leaf.shape)), value)
    return jnp.broadcast_to(value, n)


def _changed(group: Groups, n: int) -> Params:
    p = dict(group.p)
    for change in group.changes:
        for name, value in change.values.items():
            if change.since is None:
                p[name] = value
            else:
                p[name] = Changed(*(_for_each_path(k, n) for k in (p[name], value, change.since)))
    return p


def _starts(model: Model, fitted: Model, lanes: Stream, p: Params, group: Groups) -> State:
    """Draw each path's start or, if it has a state already, apply what is newly due then."""
    t = group.schedule.start
    if group.x is None:
        return each_path(
            lambda p, lane, first: model.draw_start(lane, p, t, first),
            {**shared_by_units(model.covariates), **p},
            lanes,
            group.first,
        )

    def begin(p: Params, lane: Stream, x: State, settled: list) -> State:
        return model.process.begin(x, model.process.drawing(p, lane), t, settled)

    settled = fitted.process.conditions_held(group.x, group.p, t)
    return each_path(begin, p, lanes, group.x, settled)


def _simulate(
    model: Model, fitted: Model, stream: Stream, groups: Groups, n: int, observes: bool
) -> Run:
    def one(item: tuple[Stream, Groups]) -> Run:
        stream, group = item
        lanes = stream.split((n,))
        p = _changed(group, n)
        x = _starts(model, fitted, lanes.fold(0), p, group)
        run = run_paths(model, lanes, p, group.schedule, {}, x, group.openings)
        return run if observes else run._replace(observations={})

    return jax.lax.map(one, (stream.split((len(groups.schedule.start),)), groups))


_simulate_compiled = compiled(_simulate, static=("n", "observes"))


def simulate_groups(
    model: Model,
    stream: Stream,
    groups: Groups,
    n: int,
    *,
    fitted: Model | None = None,
    observes: bool = True,
) -> Any:
    """Simulate `n` paths in each group, as a `Run` of NumPy arrays (groups, paths, times).

    Args:
        fitted: the model that led to the states `x`, if `model` has further interventions. Its own
            have had their turn at the start, and do not act again.
        observes: whether to draw counts too.
    """
    run = _simulate_compiled(model, fitted or model, stream, groups, n=n, observes=observes)
    return jax.device_get(run)
