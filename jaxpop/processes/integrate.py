"""Integrating a network's equations from one time to another, stopping at each switch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.base.errors import JaxpopError, require_positive, require_whole
from jaxpop.base.status import Status, flag
from jaxpop.model.expression import Call, Expression, evaluate
from jaxpop.model.process import Params
from jaxpop.processes.equations import Field, MomentEquations
from jaxpop.processes.network_process import NetworkProcess, repeat_while_any


def _across_switches(
    equations: MomentEquations,
    y: jax.Array,
    p: Params,
    start: jax.Array,
    end: jax.Array,
    cross: Callable[[jax.Array, jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
) -> jax.Array:
    """Call `cross(y, since, stop, within) -> (y, time reached)` until the end is reached."""
    network = equations.network

    def stretch(carry: tuple) -> tuple:
        y, since = carry
        switch, within = network.stretch(p, since)
        moved, stop = cross(y, since, jnp.minimum(switch, end), within)
        if network.interventions:
            # A threshold is judged from the stretch's start, since a solve stops on crossing one.
            state = dict(zip(network.species, y, strict=False))
            before = network.conditions(state, network.scope(p, since, within))
            scope = network.scope(p, stop, network.stretch(p, stop)[1])
            moved = equations.intervene(moved, scope, before)
        return moved, stop

    if not (network.has_switches(p) or network.interventions):
        return stretch((y, start))[0]
    return repeat_while_any(lambda carry: carry[1] < end, stretch, (y, start))[0]


def _runge_kutta(field: Field, y: jax.Array, start: Any, end: Any, steps: Any) -> jax.Array:
    h = jnp.broadcast_to((end - start) / steps, y.shape)

    def step(number: jax.Array, y: jax.Array) -> jax.Array:
        t = start + number * h[0]
        k1 = field(t, y)
        k2 = field(t + h[0] / 2, y + h / 2 * k1)
        k3 = field(t + h[0] / 2, y + h / 2 * k2)
        k4 = field(t + h[0], y + h * k3)
        return y + h / 6 * (k1 + 2 * (k2 + k3) + k4)

    return jax.lax.fori_loop(0, jnp.where(jnp.any(end > start), steps, 0), step, y)


def integrate_in_steps(
    equations: MomentEquations, y: jax.Array, p: Params, start: Any, end: Any, steps: Any
) -> jax.Array:
    """Classical Runge-Kutta for all units at once, with `steps` in each stretch.

    Likelihoods use this: it is several times cheaper to differentiate than an adaptive solve, and
    smooth in the parameters. Their drivers choose `steps` by doubling it.
    """

    def cross(y: jax.Array, since: jax.Array, stop: jax.Array, within: jax.Array) -> tuple:
        return _runge_kutta(equations.field(p, within), y, since, stop, steps), stop

    return _across_switches(equations, y, p, start, end, cross)


def margin(condition: Expression, values: Params) -> Any:
    """A continuous number that is positive where the condition holds."""
    if isinstance(condition, Call) and condition.function in ("and", "or"):
        combine = jnp.minimum if condition.function == "and" else jnp.maximum
        return combine(*(margin(part, values) for part in condition.arguments))
    if not isinstance(condition, Call) or condition.function not in ("<", "<=", ">", ">="):
        raise JaxpopError("Under ODE, write each condition with <, <=, >, >=, 'and' and 'or'.")
    left, right = (evaluate(side, values) for side in condition.arguments)
    gap = (left - right) / (jnp.abs(left) + jnp.abs(right) + 1e-30)
    return gap if ">" in condition.function else -gap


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

    def solve(
        self, equations: MomentEquations, y: jax.Array, p: Params, start: Any, end: Any
    ) -> tuple[jax.Array, jax.Array]:
        """One path's vector at `end`, and its status."""
        import diffrax

        rtol = self.rtol or (1e-5 if y.dtype == jnp.float32 else 1e-8)

        def cross(y: jax.Array, since: jax.Array, stop: jax.Array, within: jax.Array) -> tuple:
            field = equations.field(p, within)
            # Time is counted from the stretch's start, so that a late start loses no digits.
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, _: field(since + t, y)),
                self.solver or diffrax.Tsit5(),
                jnp.zeros_like(since),
                stop - since,
                None,
                y,
                stepsize_controller=diffrax.PIDController(rtol=rtol, atol=self.atol),
                event=self._thresholds(y, self.network.scope(p, since, within), rtol),
                adjoint=diffrax.ForwardMode(),
                max_steps=self.max_steps,
                throw=False,
            )
            crossed = solution.result == diffrax.RESULTS.event_occurred
            solved = crossed | (solution.result == diffrax.RESULTS.successful)
            reached = jnp.where(crossed, since + solution.ts[0], stop)  # type: ignore[index]
            solved &= (reached > since) | ~crossed  # or an endless run of thresholds would hang
            return jnp.where(solved, solution.ys[0], jnp.nan), jnp.where(solved, reached, end)  # type: ignore[index]

        y = _across_switches(equations, y, p, start, end, cross)
        return y, flag(jnp.int32(0), ~jnp.isfinite(y).all(), Status.SOLVER_FAILED)

    def _thresholds(self, y: jax.Array, scope: Params, rtol: float) -> Any:
        """An event that stops the solve just after any threshold is crossed, either way."""
        import diffrax
        import optimistix

        network = self.network
        watched = [each.condition for each in network.interventions if network.watches_state(each)]
        if not watched:
            return None

        def margins(y: jax.Array) -> jax.Array:
            values = {**scope, **dict(zip(network.species, y, strict=False))}
            return jnp.stack([margin(condition, values) for condition in watched])

        side = jnp.where(margins(y) > 0, 1, -1)
        return diffrax.Event(
            lambda t, y, args, **_: jnp.min(side * margins(y)) + rtol,
            optimistix.Newton(rtol / 10, rtol / 10),
        )
