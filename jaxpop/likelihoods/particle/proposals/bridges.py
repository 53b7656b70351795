"""Moving a network's particles with an eye on the next count, so that they can meet it exactly.

Each rate is multiplied by a factor, its *tilt*, that is worked out afresh ever more often as the
count nears. A path's weight is its probability under the model over that under the tilted rates,
which is known exactly, so the estimate is unbiased however poor the tilts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import map_blocks
from jaxpop.core.fusion import as_one_kernel, compute_once
from jaxpop.distributions.masses import poisson_log_mass
from jaxpop.likelihoods.particle.proposals.defensive_mixture import (
    log_weight_of_mixture,
    unguided_lanes,
)
from jaxpop.likelihoods.particle.proposals.tilts import NextCount, Tilt
from jaxpop.model.calculus import degree
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, split_params
from jaxpop.model.series import has_counts
from jaxpop.model.switches import snapped
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.kinetics import DenseKinetics
from jaxpop.processes.network_process import rates_are_usable, repeat_while_any
from jaxpop.processes.stepping import Step
from jaxpop.processes.tau_leap import TauLeap
from jaxpop.processes.thinning import ceilings, time_to_horizon, total
from jaxpop.random.samplers import poisson
from jaxpop.random.streams import Stream

# A tilt holds for a share of the events that are left. The log weight's variance is about half that
# share for each factor of e in their number, so it shrinks where events cost more than a tilt.
_LARGEST_SHARE, _SMALLEST_SHARE, _SHARE_SCALE = 0.25, 0.06, 3.0
_LONGEST_ROUND = 256  # in events
_QUIET = 0.2  # expected events, below which the last tilt holds until the count
_LAST_MOMENT = 0.03  # of the interval, until which a path that still needs events is hurried


def can_bridge(model: Model) -> bool:
    return isinstance(model.process, Gillespie | TauLeap)


def bridged_move(
    model: Model, stream: Stream, x: State, p: Params, since: Any, until: Any, counts: State
) -> tuple[State, jax.Array, jax.Array]:
    """Return the particles at the counts, their status, and their log weights for having been
    guided.
    """
    n, (shared, own) = len(next(iter(x.values()))), split_params(p)
    cross: Callable = _by_events if isinstance(model.process, Gillespie) else _by_leaps

    def run(block: tuple) -> tuple:
        lanes, x, own, unguided = block
        p = model.process.drawing(shared | own, lanes)
        return cross(NextCount(model, p, until, counts), lanes, x, since, unguided)

    x, status, log_guide = map_blocks(run, (stream.split((n,)), x, own, unguided_lanes(stream, n)))
    return x, status, log_weight_of_mixture(log_guide)


class _Paths(NamedTuple):
    x: Any
    left: jax.Array  # the time until the count, which keeps its digits as that nears
    stretch: tuple[jax.Array, jax.Array] | None
    log_guide: jax.Array  # the log of the path's density under the tilts, over that under the model
    events: jax.Array
    status: jax.Array
    arrived: jax.Array


def _by_events(
    target: NextCount, lanes: Stream, x: State, since: Any, unguided: jax.Array
) -> tuple:
    process, p, goal = target.process, target.p, target.time
    assert isinstance(process, Gillespie)
    network, kinetics = process.network, process.kinetics

    def one_round(carry: tuple[_Paths, jax.Array]) -> tuple[_Paths, jax.Array]:
        paths, number = carry
        running, left = (paths.status <= 0) & ~paths.arrived, paths.left
        switch, within = paths.stretch or (jnp.asarray(jnp.inf), goal - left)
        switch, scope = snapped(switch, goal), network.scope(p, goal - left, within)
        tilt = target.tilt(paths.x, left)
        # The mean path knows nothing of an intervention, so tilting waits until that has passed.
        idle = ~has_counts(target.counts) | (bool(network.interventions) & (switch <= goal))
        logs = compute_once(jnp.where(idle, 0, tilt.logs))
        rates = jnp.asarray(kinetics.rates(paths.x, scope))
        span, most_events = _length_of_round(tilt, rates, logs, left, goal - since)
        span, most_events = (
            jnp.where(idle, left, span),
            jnp.where(idle, _LONGEST_ROUND, most_events),
        )
        to_switch = jnp.maximum(left - (goal - switch), 0)
        span = jnp.where(running, jnp.minimum(span, to_switch), 0)

        if network.drifting(p):
            limit = 2 * span * jnp.sum(rates, axis=0) + 1  # so that most proposals are kept
            span = time_to_horizon(kinetics, p, paths.x, goal - left, within, span, limit)
        fire = _event_loop(target, lanes, number, logs, unguided, goal - left, within)
        x, elapsed, fired, log_guide = fire(paths.x, span, jnp.where(running, most_events, 0))
        events, timed_out = paths.events + fired, running & (fired < most_events)
        status = jnp.where(
            running, process.check_round(paths.status, x, scope, events, number), paths.status
        )
        switched, stretch = timed_out & (span == to_switch), paths.stretch
        arrived = paths.arrived | (timed_out & ~switched & (span == left))
        left = jnp.where(switched, goal - switch, left - elapsed)
        if stretch:
            x, stretch = jax.lax.cond(
                jnp.any(switched),
                lambda: process.switch(x, p, paths.stretch, switch, switched),
                lambda: (x, paths.stretch),
            )
        log_guide += paths.log_guide
        return _Paths(x, left, stretch, log_guide, events, status, arrived), number + 1

    packed, zeros = kinetics.pack(x), jnp.zeros(len(unguided), jnp.int32)
    start = jnp.full(len(unguided), since)
    stretch = network.stretch(p, start) if network.has_switches(p) else None
    status = process.check_counts(zeros, packed)
    paths = _Paths(packed, goal - start, stretch, 0 * start, zeros, status, start >= goal)
    paths, _ = repeat_while_any(
        lambda carry: (carry[0].status <= 0) & ~carry[0].arrived, one_round, (paths, jnp.int32(0))
    )
    return kinetics.unpack(paths.x), paths.status, paths.log_guide


def _length_of_round(
    tilt: Tilt, rates: jax.Array, logs: jax.Array, left: jax.Array, interval: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the time and the number of events, whichever comes first,
    for which a tilt may hold.
    """
    natural, tilted = left * jnp.sum(rates, axis=0), left * jnp.sum(rates * jnp.exp(logs), axis=0)
    share = jnp.clip(_SHARE_SCALE * jax.lax.rsqrt(tilted), _SMALLEST_SHARE, _LARGEST_SHARE)
    share = jnp.maximum(share / jnp.maximum(tilt.process_share, 1e-3), tilt.blind_for / left)
    hurried = (tilted > 2 * _QUIET) & (left > _LAST_MOMENT * interval)
    is_last = ((natural < _QUIET) & ~hurried) | (left < 1e-7 * interval) | ~(share < 1)
    # Where events are many their number ends the round, so that the paths keep in step.
    patience = jnp.where(share * tilted > 4, 1.5, 1)
    span = jnp.where(is_last, left, jnp.minimum(patience * share, 1) * left)
    most_events = jnp.clip(jnp.nan_to_num(share * tilted + 0.5, nan=1), 1, _LONGEST_ROUND)
    return span, most_events.astype(jnp.int32)


def _event_loop(
    target: NextCount,
    lanes: Stream,
    number: jax.Array,
    logs: jax.Array,
    unguided: jax.Array,
    clock: jax.Array,
    within: jax.Array,
) -> Callable[[Any, jax.Array, jax.Array], tuple]:
    """Run one round of Gillespie's method under a fixed tilt, which scores unguided paths by it
    too.

    Under smooth rates it is the proposals that are tilted, and they are then thinned as usual.
    """
    process = target.process
    assert isinstance(process, Gillespie)
    network, kinetics, p = process.network, process.kinetics, target.p
    is_dense, scope = isinstance(kinetics, DenseKinetics), network.scope(p, clock, within)
    factors = jnp.exp(logs)
    used = jnp.where(unguided[None], 1, factors)
    if not is_dense:
        logs, factors, used = list(logs), list(factors), list(used)  # type: ignore[assignment]

    def times(rates: Any, factors: Any) -> Any:
        return jax.tree.map(jnp.multiply, rates, factors)

    def of_choice(rows: Any, choice: jax.Array) -> jax.Array:
        if is_dense:
            return total(jnp.where(choice[None] == np.arange(len(rows))[:, None], rows, 0))
        return total([jnp.where(choice == k, row, 0) for k, row in enumerate(rows)])

    def fire(x: Any, span: jax.Array, most_events: jax.Array) -> tuple:
        ceiling = network.drifting(p) and ceilings(kinetics, p, (clock, clock + span), within)

        def event(position: jax.Array, carry: tuple) -> tuple:
            x, elapsed, fired, log_guide = carry
            rates = ceiling(x) if ceiling else kinetics.rates(x, scope)
            for_wait, for_choice = lanes.uniforms(number, position)
            speed, choice = kinetics.choose(times(rates, used), for_choice)
            is_live = (fired == position) & (fired < most_events)
            arrival = compute_once(elapsed - jnp.log(for_wait) / jnp.abs(speed))
            fires = is_live & (arrival < span) & (kinetics.least(rates) >= 0)
            choice = compute_once(jnp.where(fires, choice, len(rates)).astype(speed.dtype))
            fires = choice < len(rates)
            reached = jnp.where(is_live, jnp.where(fires, arrival, span), elapsed)
            excess = total(times(rates, factors)) - total(rates)
            gain = of_choice(logs, choice) - excess * (reached - elapsed)
            log_guide += jnp.where(is_live, gain, 0)
            if ceiling:
                actual = kinetics.rates(x, network.scope(p, clock + reached, within))
                needed = lanes.uniforms(number, _LONGEST_ROUND + position)[0] * of_choice(
                    rates, choice
                )
                choice = jnp.where(needed < of_choice(actual, choice), choice, len(rates))
                log_guide = jnp.where(is_live & ~rates_are_usable(actual), jnp.nan, log_guide)
            moved = kinetics.fire(x, choice)
            if network.unscheduled(p):
                now = network.scope(p, clock + reached, within)
                old, new = now | kinetics.unpack(x), now | kinetics.unpack(moved)
                moved = kinetics.pack(
                    network.after_move(p, old, new, True, number * _LONGEST_ROUND + position)
                )
            return moved, reached, fired + fires, log_guide

        def loop() -> tuple:
            opening = x, jnp.zeros_like(span), jnp.zeros_like(most_events), jnp.zeros_like(span)
            return jax.lax.fori_loop(jnp.int32(0), longest, event, opening)

        longest = jnp.max(most_events)
        return as_one_kernel(loop) if process.can_fuse(p) else loop()

    return fire


def _by_leaps(target: NextCount, lanes: Stream, x: State, since: Any, unguided: jax.Array) -> tuple:
    process, goal = target.process, target.time
    assert isinstance(process, TauLeap)
    network, kinetics = process.network, process.kinetics

    def leap(step: Step, log_guide: jax.Array) -> tuple:
        rates, left = kinetics.rates(step.x, step.scope), step.left + (goal - step.stop)
        logs = target.tilt(step.x, left, step.length / left / 2).logs
        logs = jnp.where(bool(network.interventions) & (step.stop < goal), 0, logs)
        means = jnp.asarray(rates) * step.length[None]
        tilted = means * jnp.exp(logs)
        firings = poisson(step.stream, jnp.where(unguided[None], means, tilted), step.slots)
        gains = firings * logs - (tilted - means)
        firings, gains = _pinned(
            target, step.x, firings, gains, means, step.length == left, unguided
        )
        moved = kinetics.apply(step.x, kinetics.limit(step.x, firings))
        return moved, rates_are_usable(rates), log_guide + jnp.sum(gains, axis=0)

    nothing = jnp.zeros(len(unguided))
    x, status, _, log_guide = process.advance(lanes, x, target.p, since, goal, leap, nothing)
    return x, status, log_guide


def _pinned(
    target: NextCount,
    x: Any,
    firings: jax.Array,
    gains: jax.Array,
    means: jax.Array,
    is_last: jax.Array,
    unguided: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """In the last leap, one reaction for each exact count fires just often enough to meet it."""
    network, exact = target.process.network, target.model.traits.exactly_observed
    names = [name for name in exact if name in target.counts]
    rows = [network.species.index(exact[name]) for name in names]
    changes, chosen = network.changes[rows], []
    # A reaction of higher order tends to fire more, and so to have the wider choice.
    orders = [min(degree(each.rate, network.species), 3) for each in network.reactions]
    for reaction in np.argsort(orders, kind="stable")[::-1]:
        if names and np.linalg.matrix_rank(changes.take([*chosen, reaction], 1)) > len(chosen):
            chosen.append(int(reaction))
    if not chosen:
        return firings, gains
    others = changes * ~np.isin(np.arange(changes.shape[1]), chosen)
    gaps = jnp.stack([target.counts[k] - x[row] for k, row in zip(names, rows, strict=True)])
    solver = jnp.asarray(np.linalg.pinv(changes[:, chosen]), gaps.dtype)
    needed = jnp.maximum(jnp.round(solver @ (gaps - others.astype(gaps.dtype) @ firings)), 0)
    applies, places = (is_last & ~jnp.isnan(needed).any(axis=0))[None], np.array(chosen)
    own = jnp.where(applies & ~unguided[None], needed, firings[places])
    certain = jnp.where(own == needed, -poisson_log_mass(own, means[places]), -jnp.inf)
    return firings.at[places].set(own), gains.at[places].set(
        jnp.where(applies, certain, gains[places])
    )
