"""A step with continuous draws, as a chain of *transitions* on two flat vectors.

Transition 0 makes the start, and transition `k` makes step `k`. Each reads the state before it and
its own unbounded noise, and gives the next state and a cost, which is the negative log density of
that noise. A state that is the exponential of its noise is held as its log, in which most models
are nearly linear. Noise that a transition does not use is given a standard Normal law, and so adds
nothing to the integral.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import pack, unpack
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.linearity import Form, forms_of
from jaxpop.data.slots import slot_of
from jaxpop.distributions.densities import log_density
from jaxpop.distributions.introspection import as_drawn, is_random, support_of
from jaxpop.distributions.unbounded import Unbounded
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, zeroed_where
from jaxpop.model.series import Series, has_counts
from jaxpop.processes.maps import DiscreteProcess
from jaxpop.steps.form import form_of, is_in_steps, start_inputs, step_inputs, why_unreadable
from jaxpop.steps.program import Draw, Inputs, Program

Shapes = dict[str, tuple[int, ...]]
NoiseRule = Callable[[Draw, Unbounded, jax.Array], jax.Array]
"""From a draw, its law and the noise that was offered for it, the noise that it takes."""

_REMEDY = "Use jp.fit or jp.pmmh, which take any model."


class Setting(NamedTuple):
    """What one transition knows, besides the state and its noise."""

    number: Any
    is_needed: Any  # false beyond the unit's last count
    pins: State  # by state: its exact count after this transition, or NaN
    zeroed: State  # by state: whether it is reset before this transition


class Move(NamedTuple):
    """What one transition makes of its noise."""

    state: jax.Array
    noise_cost: Any
    pin_cost: Any  # that of any exact counts


def as_offered(draw: Draw, law: Unbounded, noise: jax.Array) -> jax.Array:
    return noise


def typical_noise(draw: Draw, law: Unbounded, noise: jax.Array) -> jax.Array:
    return law.typical_noise()


class Stage(NamedTuple):
    """The start or the step, with the shape of each draw's noise."""

    program: Program
    noise_shapes: Shapes

    @property
    def n_noises(self) -> int:
        return sum(map(math.prod, self.noise_shapes.values()))

    @property
    def states_of_draws(self) -> dict[str, str]:
        return {draw.name: name for name, draw in self.program.drawn_states.items()}

    def draws_a_log(self, state: str) -> bool:
        draw = self.program.drawn_states.get(state)
        return draw is not None and draw.ask(lambda law: Unbounded.of(law).noise_is_log)


@dataclasses.dataclass(frozen=True)
class Transitions:
    """The layout of one model's transitions. Its methods are for one path of one unit."""

    model: Model
    start: Stage
    step: Stage
    logged: frozenset[str] = frozenset()  # the states that are held as logs
    #: Whether the cost is proved to be quadratic, so that Laplace's method is the Kalman filter.
    is_gaussian: bool = False

    @property
    def process(self) -> DiscreteProcess:
        assert isinstance(self.model.process, DiscreteProcess)
        return self.model.process

    @property
    def state_shapes(self) -> Shapes:
        return self.model.traits.state_shapes

    @property
    def n_noises(self) -> int:
        return max(self.start.n_noises, self.step.n_noises)

    def noise_is_a_log(self, number: Any) -> jax.Array:
        """Say which parts of a transition's noise are the logs of states."""

        def of(stage: Stage) -> jax.Array:
            states = stage.states_of_draws
            own = {name: states.get(name) in self.logged for name in stage.noise_shapes}
            flags = pack(own, stage.noise_shapes).astype(bool)
            return jnp.pad(flags, (0, self.n_noises - stage.n_noises))

        return jnp.where(number == 0, of(self.start), of(self.step))

    def encode(self, x: State) -> jax.Array:
        return pack({k: self._held(k, value) for k, value in x.items()}, self.state_shapes)

    def _held(self, name: str, value: jax.Array) -> jax.Array:
        if name not in self.logged:
            return value
        # A start of zero, say, is held as a finite log whose exponential rounds back to zero.
        below_all = 2 * math.log(jnp.finfo(value.dtype).tiny)
        return jnp.where(value == 0, below_all, jnp.log(jnp.where(value == 0, 1, value)))

    def decode(self, state: jax.Array) -> State:
        parts = unpack(state, self.state_shapes)
        return {k: jnp.exp(part) if k in self.logged else part for k, part in parts.items()}

    def _move(
        self, stage: Stage, inputs: Inputs, offered: jax.Array, pins: State, rule: NoiseRule
    ) -> tuple[Move, jax.Array]:
        """Return a move, and the noise that it took."""
        parts, held = unpack(offered, stage.noise_shapes), {}
        unused = offered[stage.n_noises :]
        noise_costs, pin_costs = [_cost_if_unused(unused)], [jnp.zeros(())]

        def realise(draw: Draw, law: Any) -> jax.Array:
            opened, state = Unbounded.of(law), stage.states_of_draws.get(draw.name, "")
            noise = rule(draw, opened, parts[draw.name])
            if state in pins:
                seen = ~jnp.isnan(pins[state])
                noise = jnp.where(seen, parts[draw.name], noise)
            parts[draw.name] = noise
            value, cost = opened.value(noise), -opened.log_density(noise)
            if state in self.logged and opened.noise_is_log:
                held[state] = opened.settled(noise)
            if state in pins:
                value = jnp.where(seen, pins[state], value)
                count = jnp.where(seen, pins[state], jax.lax.stop_gradient(value))
                if state in held:
                    held[state] = jnp.where(seen, self._held(state, count), held[state])
                cost = jnp.where(seen, _cost_if_unused(noise), cost)
                pin_costs.append(-jnp.where(seen, log_density(law, count), 0))
            noise_costs.append(cost)
            return value

        x = stage.program.run(inputs, realise)
        held = {
            name: self._held(name, value) for name, value in x.items() if name not in held
        } | held
        for name in (name for name in pins if name not in stage.program.drawn_states):
            is_seen = ~jnp.isnan(pins[name])  # a certain start, which its count must match
            pin_costs.append(-jnp.where(is_seen, log_density(x[name], pins[name]), 0))
        move = Move(pack(held, self.state_shapes), sum(noise_costs), sum(pin_costs))
        return move, jnp.concatenate([pack(parts, stage.noise_shapes), unused])

    def begin(
        self, noise: jax.Array, p: Params, unit: Series, pins: State, rule: NoiseRule = as_offered
    ) -> tuple[Move, jax.Array]:
        return self._move(self.start, start_inputs(p, unit.start, unit.first), noise, pins, rule)

    def go_on(
        self,
        state: jax.Array,
        noise: jax.Array,
        p: Params,
        unit: Series,
        setting: Setting,
        rule: NoiseRule = as_offered,
    ) -> tuple[Move, jax.Array]:
        t = unit.start + jnp.maximum(setting.number - 1, 0) * self.process.dt
        inputs = step_inputs(zeroed_where(self.decode(state), setting.zeroed), p, t)
        return self._move(self.step, inputs, noise, setting.pins, rule)

    def typical(self, p: Params, unit: Series) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return a likely start, its noise, and likely noise for the step from it."""
        none = jnp.zeros(self.n_noises)
        started, first = self.begin(none, p, unit, {}, typical_noise)
        later = self.go_on(started.state, none, p, unit, Setting(1, True, {}, {}), typical_noise)[1]
        return started.state, first, later

    def advance(
        self, state: jax.Array, noise: jax.Array, p: Params, unit: Series, setting: Setting
    ) -> Move:
        """Take whichever transition the setting is for."""

        def due(first: jax.Array, later: jax.Array, beyond: jax.Array) -> jax.Array:
            return jnp.where(
                setting.number == 0, first, jnp.where(setting.is_needed, later, beyond)
            )

        started = self.begin(noise, p, unit, setting.pins)[0]
        stepped = self.go_on(state, noise, p, unit, setting)[0]
        return jax.tree.map(due, started, stepped, Move(state, _cost_if_unused(noise), 0.0))

    def cost_of_counts(self, state: jax.Array, p: Params, t: jax.Array, counts: State) -> jax.Array:
        """Return the cost of the counts.

        Exact counts are left out, since the transition that they pin has scored them.
        """
        noisy = {k: v for k, v in counts.items() if k not in self.model.traits.exactly_observed}
        return -self.model.score(self.decode(state), p, t, noisy)

    def stage_of_counts(self, unit: Series) -> jax.Array:
        return self.process.steps_until(unit.start, unit.times)

    def settings(self, unit: Series, n_transitions: int) -> Setting:
        """Return the setting of each transition."""
        transitions, numbers = self.stage_of_counts(unit), jnp.arange(n_transitions)

        def placed(values: jax.Array, wanted: jax.Array, where: jax.Array, blank: Any) -> jax.Array:
            where = jnp.where(wanted, where, n_transitions)
            return jnp.full(n_transitions, blank, values.dtype).at[where].set(values, mode="drop")

        pins = {
            state: placed(unit.counts[name], ~jnp.isnan(unit.counts[name]), transitions, jnp.nan)
            for name, state in self.model.traits.exactly_observed.items()
            if name in unit.counts
        }
        zeroed = {}
        for name, when in unit.zero_at.items():
            due = when > -jnp.inf
            before = self.process.steps_until(unit.start, jnp.where(due, when, unit.start))
            zeroed[name] = placed(due, due, before + 1, False)
        last = jnp.max(jnp.where(has_counts(unit.counts), transitions, 0))
        return Setting(numbers, numbers <= last, pins, zeroed)


def _cost_if_unused(noise: jax.Array) -> jax.Array:
    return jnp.sum(noise**2 + math.log(2 * math.pi)) / 2


def count_transitions(model: Model, series: Series) -> int:
    """Count the transitions that the longest unit needs, and check that its counts can be placed
    among them.
    """
    process = transitions_of(model).process
    if not has_transitions(model, series.counts):
        raise JaxpopError(f"Laplace's method cannot score a bound on an exact count. {_REMEDY}")
    steps = np.floor((np.asarray(series.times) - series.start[:, None]) / process.dt + 2e-3)
    exact = [name for name in series.counts if name in model.traits.exactly_observed]
    counted = np.any([~np.isnan(series.counts[name]) for name in series.counts], axis=0)
    shares_a_step = any(
        np.any(np.diff(row[seen]) == 0) for row, seen in zip(steps, counted, strict=True)
    )
    if shares_a_step and (exact or model.reset):
        raise JaxpopError(
            "Laplace's method cannot score two counts within one step of a map that has exact "
            f"counts or resets. Choose a dt that divides the times. {_REMEDY}"
        )
    slack = 2 * np.finfo(series.times.dtype).eps * 2 * np.abs(series.times).max() / process.dt
    return int(steps.max() + (slack > 5e-4)) + 1


def transitions_of(model: Model, has_bounds: bool = False) -> Transitions:
    """Return a model's transitions, or refuse a model that Laplace's method cannot take."""
    found = _transitions_of(jax.tree.structure(model))
    if isinstance(found, str):
        raise JaxpopError(f"Laplace's method {found}. {_REMEDY}")
    # The chance of a tail is no quadratic, whatever its law.
    return dataclasses.replace(found, is_gaussian=False) if has_bounds else found


def bounded_variables(model: Model, series: Iterable[str]) -> set[str]:
    slots = (slot_of(name, model.observed) for name in series)
    return {slot.variable for slot in slots if slot.bound}


def has_transitions(model: Model, series: Iterable[str]) -> bool:
    """Say whether Laplace's method takes this model, and counts with these names."""
    cuts_a_state = bounded_variables(model, series) & model.traits.exactly_observed.keys()
    return isinstance(_transitions_of(jax.tree.structure(model)), Transitions) and not cuts_a_state


# Finding them takes several traces. A model's structure changes with what it computes.
@functools.lru_cache(maxsize=64)
def _transitions_of(structure: Any) -> Transitions | str:
    model = structure.unflatten([])
    if not is_in_steps(model) or model.traits.deterministic:
        return "needs a step with continuous noise, such as a jp.Map has"
    if obstacle := why_unreadable(model):
        return f"could not read the step: {obstacle}"
    found: list[Transitions | str] = []

    def look(p: Params, t: jax.Array) -> None:
        unit = Series(t, t[None], {}, dict.fromkeys(model.initial, t), {})
        found.append(_lay_out(model, p, unit))

    jax.eval_shape(look, model.trial_values(1.0), 1.0)
    return found[0]


def _noise_shape(law: Any) -> tuple[int, ...]:
    opened = Unbounded.of(law)
    opened.log_density(jnp.zeros(opened.shape))
    return opened.shape


def _lay_out(model: Model, p: Params, unit: Series) -> Transitions | str:
    traits, form = model.traits, form_of(model)
    if traits.discrete_starts:
        return f"cannot integrate over the random whole number {listing(traits.discrete_starts)}"
    for draw in form.step.draws:
        if draw.is_discrete is not False or draw.ask(support_of) is None:
            return f"needs continuous noise, but {draw.name} is from a {draw.family}"
    if not form.step.draws:
        return "needs continuous noise, but the step draws nothing"
    for name in (name for name, family in traits.families.items() if family == "exact"):
        state = traits.exactly_observed.get(name, "")
        is_made = state not in form.start.drawn_states and state in traits.random_starts
        is_twice = list(traits.exactly_observed.values()).count(state) > 1
        if state not in form.step.drawn_states or is_made or is_twice:
            return f"cannot score {name!r}, which is exact but is no state with noise of its own"
    try:
        start, step = (
            Stage(program, {draw.name: draw.ask(_noise_shape) for draw in program.draws})
            for program in (form.start, form.step)
        )
    except (NotImplementedError, JaxpopError):
        return "needs the density of each draw, and one of this model's has none"

    bare = Transitions(model, start, step)
    may_be_logged = {
        k for k in form.shapes if k not in traits.random_starts or start.draws_a_log(k)
    }
    drawn = {name for name in may_be_logged if step.draws_a_log(name)}
    # A factor of unknown sign is allowed only where all is then linear, so that the logs of these
    # states are taken anyway, or cancel.
    for allowed in {Form.POSITIVE, Form.SCALED}, {Form.POSITIVE}:
        transitions, forms = _with_logs(bare, may_be_logged, drawn, allowed, p, unit)
        if _is_gaussian(transitions, forms):
            return dataclasses.replace(transitions, is_gaussian=True)
        if Form.SCALED not in {forms["values"][k] for k in transitions.logged - drawn}:
            break
    return transitions


def _with_logs(
    bare: Transitions,
    logged: set[str],
    drawn: set[str],
    allowed: set[Form],
    p: Params,
    unit: Series,
) -> tuple[Transitions, dict[str, Any]]:
    """Log the `drawn` states, and any other, such as a lagged one, that follows logged ones."""
    while True:
        transitions = dataclasses.replace(bare, logged=frozenset(logged))
        forms = _forms(transitions, p, unit)
        if not (raw := {k for k in logged - drawn if forms["values"][k] not in allowed}):
            return transitions, forms
        logged = logged - raw


def _forms(transitions: Transitions, p: Params, unit: Series) -> dict[str, Any]:
    """Find how the next values, and the arguments of each Normal, depend on the state and the
    noise.
    """
    model, stages = transitions.model, (transitions.start, transitions.step)

    def describe(x: State, noise: State) -> dict[str, Any]:
        laws = {}

        def realise(draw: Draw, law: Any) -> jax.Array:
            laws[draw] = law
            return Unbounded.of(law).value(noise[draw.name])

        starts = stages[0].program.run(start_inputs(p, unit.start, unit.first), realise)
        values = stages[1].program.run(step_inputs(x, p, unit.start), realise)
        seen = [law for law in model.laws(x, p, unit.start).values() if is_random(law)]
        drawn = stages[1].program.drawn_states
        seen += [laws[drawn[name]] for name in model.traits.exactly_observed.values()]
        normals = [Unbounded.of(law).normal_arguments() for law in [*laws.values(), *seen]]
        # Counts are scored through a law's transforms, which only a plain log leaves quadratic.
        plain = all(
            law is as_drawn(law) and (not opened.transforms or opened.noise_is_log)
            for law, opened in zip(seen, map(Unbounded.of, seen), strict=True)
        )
        found = {"values": values, "starts": starts}
        return found | ({"normals": normals} if plain and None not in normals else {})

    x = {name: jnp.ones(shape) for name, shape in transitions.state_shapes.items()}
    noise = {k: jnp.zeros(shape) for stage in stages for k, shape in stage.noise_shapes.items()}
    held = {name: Form.POSITIVE if name in transitions.logged else Form.AFFINE for name in x}
    return forms_of(describe, (x, noise), (held, dict.fromkeys(noise, Form.AFFINE)))


def _is_gaussian(transitions: Transitions, forms: dict[str, Any]) -> bool:
    linear, log_linear = {Form.CONSTANT, Form.AFFINE}, {Form.CONSTANT, Form.POSITIVE, Form.SCALED}
    values = [*forms["values"].items(), *forms["starts"].items()]
    return (
        "normals" in forms
        and all(mean in linear and scale is Form.CONSTANT for mean, scale in forms["normals"])
        and all(form in (log_linear if k in transitions.logged else linear) for k, form in values)
    )
