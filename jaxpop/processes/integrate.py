"""Integrating a network's equations from one time to another, stopping at each switch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.errors import require_positive, require_whole
from jaxpop.core.fusion import fuses_small_loops
from jaxpop.core.status import Status, flag
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.model.resets import open_windows
from jaxpop.model.series import Span
from jaxpop.model.switches import snapped
from jaxpop.processes.equations import Field, MomentEquations
from jaxpop.processes.network_process import MOST_SWITCHES, NetworkProcess, repeat_while_any
from jaxpop.processes.rosenbrock import rosenbrock
from jaxpop.processes.thresholds import Watch, watched_thresholds

_MOST_WARY_STOPS = 200
"""In one stretch. A path can slide along a threshold in a rate, crossing it without end."""

_STEEPEST, _BLOWN_UP = 1e35, 1e28  # both beyond any real model's, and within float32

#: For each stage of a Runge-Kutta step: its time and the next one's, in steps, and its weight.
_STAGES = (0, 1 / 2, 1 / 6), (1 / 2, 1 / 2, 1 / 3), (1 / 2, 1, 1 / 3), (1, 0, 1 / 6)

Cross = Callable[[jax.Array, jax.Array, jax.Array, jax.Array, Any], tuple[jax.Array, jax.Array]]
"""`cross(y, since, stop, within, wary)` gives the new `y`, and `stop` or an earlier threshold."""


def _across_switches(
    equations: MomentEquations,
    y: jax.Array,
    p: Params,
    start: jax.Array,
    end: jax.Array,
    cross: Cross,
    may_stop_early: bool = False,
) -> jax.Array:
    """Call `cross` until the end is reached. The result is NaN if that takes too many stops."""
    network = equations.network

    def stretch(carry: tuple) -> tuple:
        y, since, stops, early_stops = carry
        switch, within = network.stretch(p, since, landmarks=True)
        goal = jnp.minimum(snapped(switch, end), end)
        moved, stop = cross(y, since, goal, within, early_stops < _MOST_WARY_STOPS)
        if network.interventions:
            # A threshold is judged from the stretch's start, since a solve stops on crossing one.
            state = dict(zip(network.species, y, strict=False))
            before = network.conditions(state, network.scope(p, since, within))
            scope = network.scope(p, stop, network.stretch(p, stop)[1])
            moved = equations.intervene(moved, scope, before)
        return moved, stop, stops + 1, jnp.where(jnp.any(stop < goal), early_stops + 1, 0)

    opening = y, start, jnp.int32(0), jnp.int32(0)
    if not (network.has_switches(p, landmarks=True) or network.interventions or may_stop_early):
        return stretch(opening)[0]
    y, reached, *_ = repeat_while_any(
        lambda carry: (carry[1] < end) & (carry[2] < MOST_SWITCHES), stretch, opening
    )
    return jnp.where(jnp.broadcast_to(reached < end, y.shape), jnp.nan, y)


def _runge_kutta(field: Field, y: jax.Array, start: Any, end: Any, steps: Any) -> jax.Array:
    h = jnp.broadcast_to((end - start) / steps, y.shape)
    steps = jnp.where(jnp.any(end > start), steps, 0)

    def stage(number: Any, position: Any, carry: tuple) -> tuple:
        """Take one stage of the step.

        `carry` holds the step's start, its end so far, and the point that this stage tries.
        """
        opening, total, trial = carry
        now, ahead, weight = jnp.asarray(_STAGES, y.dtype)[position]
        change = h * field(start + (number + now) * h[0], trial)
        total += weight * change
        opening = jnp.where(position == 3, total, opening)
        return opening, total, opening + ahead * change

    def step(number: jax.Array, y: jax.Array) -> jax.Array:
        carry = y, y, y
        for position in range(4):
            carry = stage(number, position, carry)
        return carry[1]

    if not fuses_small_loops():
        return jax.lax.fori_loop(0, steps, step, y)
    # Where a pass of a loop costs no call, one copy of the field is quicker to compile and to run.
    return jax.lax.fori_loop(0, 4 * steps, lambda k, c: stage(k >> 2, k & 3, c), (y, y, y))[1]


def _kept_finite(slope: jax.Array) -> jax.Array:
    """Return a slope that blows the path up, in place of an infinite or NaN one.

    Differentiating an implicit step solves a linear system, which raises an error, where it should
    give NaN, if any number in it is not finite.
    """
    return jnp.where(jnp.abs(slope) < _STEEPEST, slope, _STEEPEST)


def integrate_span(
    model: Model,
    equations: MomentEquations,
    y: jax.Array,
    p: Params,
    span: Span,
    steps: Any,
    is_implicit: bool = False,
) -> jax.Array:
    """Integrate for all units at once, with `steps` in each stretch.

    They are those of classical Runge-Kutta or, for stiff equations, Rosenbrock's. Likelihoods use
    this: it is several times cheaper to differentiate than an adaptive solve, and smooth in the
    parameters. Their drivers choose `steps` by doubling it.
    """
    method = rosenbrock if is_implicit else _runge_kutta

    def cross(y: jax.Array, since: Any, stop: Any, within: Any, _: Any) -> tuple:
        return method(equations.field(p, within), y, since, stop, steps), stop

    def advance(y: jax.Array, _: Any, start: jax.Array, end: jax.Array) -> jax.Array:
        return _across_switches(equations, y, p, start, end, cross)

    rules = model.reset_rules
    y, since = open_windows(rules, span.zero_at, span.start, y, advance, equations.zeroed)
    return advance(y, None, since, span.end)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolvedProcess(NetworkProcess):
    """A process whose equations diffrax solves adaptively.

    `solver` is any diffrax solver, Tsit5 by default. `rtol` defaults to 1e-5 in float32 and 1e-8
    in float64.
    """

    solver: Any = None
    rtol: float | None = None
    atol: float = 1e-9
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(rtol=self.rtol or 1, atol=self.atol)
        require_whole(max_steps=self.max_steps)

    def work(self, load: cost.Workload) -> float:
        return cost.SOLVE * load.n_counts

    def advice(self, status: Status) -> str:
        if status != Status.SOLVER_FAILED:
            return status.advice
        remedy = ". For stiff equations use solver=diffrax.Kvaerno5()" * (self.solver is None)
        return (
            "could not be integrated: the equations blew up, are stiff, or need a larger "
            f"max_steps. Check the parameters{remedy}"
        )

    def solve(
        self, equations: MomentEquations, y: jax.Array, p: Params, start: Any, end: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Return one path's vector at `end`, and its status."""
        import diffrax

        rtol = self.rtol or (1e-5 if y.dtype == jnp.float32 else 1e-8)

        network = self.network
        watching = bool(watched_thresholds(network))

        def cross(y: jax.Array, since: Any, stop: Any, within: Any, wary: Any) -> tuple:
            # Time is counted from the stretch's start, so that a late start loses no digits.
            def scope(t: jax.Array) -> Params:
                return network.scope(p, since + t, within)

            def field(t: Any, y: jax.Array) -> jax.Array:
                slope = equations.derivatives(y, scope(t))
                return slope if self.solver is None else _kept_finite(slope)

            failed_before = ~jnp.isfinite(y).all() if self.solver else False
            y = jnp.where(failed_before, 0, y)

            watch = Watch(network, scope, field, y, stop - since, rtol, wary) if watching else None
            solution: Any = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, _: field(t, y)),
                self.solver or diffrax.Tsit5(),
                jnp.zeros_like(since),
                stop - since,
                None,
                y,
                stepsize_controller=diffrax.PIDController(rtol=rtol, atol=self.atol),
                event=watch.event() if watch else None,
                adjoint=diffrax.ForwardMode(),
                max_steps=self.max_steps,
                throw=False,
            )
            stopped = solution.result == diffrax.RESULTS.event_occurred
            solved = stopped | (solution.result == diffrax.RESULTS.successful)
            y, reached = solution.ys[0], stop
            if self.solver:
                solved &= ~failed_before & (jnp.abs(y) < _BLOWN_UP).all()
            if watch:
                elapsed, at_threshold = watch.following(solution.ts[0], y)
                y = jnp.where(stopped, at_threshold, y)
                reached = jnp.where(stopped, since + elapsed, stop)
            return jnp.where(solved, y, jnp.nan), jnp.where(solved, reached, end)

        y = _across_switches(equations, y, p, start, end, cross, may_stop_early=watching)
        return y, flag(jnp.int32(0), ~jnp.isfinite(y).all(), Status.SOLVER_FAILED)
