"""A Map with continuous noise, as a chain of *transitions* on two flat vectors.

Transition 0 makes the start, and transition `k` makes step `k`. Each reads the state before it and
its own unbounded noise, and gives the next state and a cost, which is the negative log density of
that noise. A state that is the exponential of its noise is held as its log, in which most models
are nearly linear. Noise that a transition does not use is given a standard Normal law, and so adds
nothing to the integral.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.linearity import Form, forms_of
from jaxpop.data.slots import slot_of
from jaxpop.distributions.densities import log_density
from jaxpop.distributions.introspection import (
    as_drawn,
    certain,
    is_discrete,
    is_random,
    name_of,
    support_of,
)
from jaxpop.distributions.unbounded import Unbounded
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series, has_counts
from jaxpop.processes.maps import Map

Shapes = dict[str, tuple[int, ...]]
NoiseRule = Callable[[str, Unbounded], jax.Array]
_REMEDY = "Use jp.fit or jp.pmmh, which take any model."


def pack(parts: Mapping[str, Any], shapes: Shapes) -> jax.Array:
    return jnp.concatenate([jnp.broadcast_to(parts[k], s).ravel() for k, s in shapes.items()])


def unpack(vector: jax.Array, shapes: Shapes) -> State:
    pieces = jnp.split(vector, np.cumsum([math.prod(s) for s in shapes.values()])[:-1])
    return {k: piece.reshape(s) for (k, s), piece in zip(shapes.items(), pieces, strict=True)}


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


def typical_noise(name: str, law: Unbounded) -> jax.Array:
    return law.typical_noise()


@dataclasses.dataclass(frozen=True)
class Transitions:
    """The layout of one model's transitions. Its methods are for one path of one unit."""

    model: Model
    noise_shapes: Shapes
    logged: frozenset[str] = frozenset()  # the states that are held as logs
    #: Whether the cost is proved to be quadratic, so that Laplace's method is the Kalman filter.
    is_gaussian: bool = False

    @property
    def process(self) -> Map:
        assert isinstance(self.model.process, Map)
        return self.model.process

    @property
    def state_shapes(self) -> Shapes:
        return self.model.traits.state_shapes

    @property
    def n_noises(self) -> int:
        return sum(map(math.prod, self.noise_shapes.values()))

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

    def step_laws(self, x: State, p: Params, unit: Series, number: Any) -> Mapping[str, Any]:
        t = unit.start + jnp.maximum(number - 1, 0) * self.process.dt
        return {k: as_drawn(law) for k, law in self.process.laws(x, p, t).items()}

    def start_laws(self, noise_of: NoiseRule, p: Params, unit: Series) -> Mapping[str, Any]:
        """Return each state's law or value, given the noise of those before it."""
        laws = {}

        def realise(name: str, law: Any) -> jax.Array:
            laws[name], opened = as_drawn(law), Unbounded.of(law)
            return opened.value(noise_of(name, opened))

        return self.model.start(p, unit.start, unit.first, realise) | laws

    def laws_after(
        self, state: jax.Array, p: Params, unit: Series, setting: Setting
    ) -> Mapping[str, Any]:
        x = self.decode(state)
        x |= {name: jnp.where(due, 0, x[name]) for name, due in setting.zeroed.items()}
        return self.step_laws(x, p, unit, setting.number)

    def typical(self, p: Params, unit: Series) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return a likely start, its noise, and likely noise for the step from it."""

        def noise_of(laws: Mapping[str, Any]) -> jax.Array:
            random = {k: Unbounded.of(v).typical_noise() for k, v in laws.items() if is_random(v)}
            return pack(dict.fromkeys(self.noise_shapes, 0.0) | random, self.noise_shapes)

        laws = self.start_laws(typical_noise, p, unit)
        first = noise_of(laws)
        start = self.realise(laws, first, {}).state
        return start, first, noise_of(self.step_laws(self.decode(start), p, unit, 1))

    def begin(self, noise: jax.Array, p: Params, unit: Series, pins: State) -> Move:
        parts = unpack(noise, self.noise_shapes)
        return self.realise(self.start_laws(lambda name, _: parts[name], p, unit), noise, pins)

    def advance(
        self, state: jax.Array, noise: jax.Array, p: Params, unit: Series, setting: Setting
    ) -> Move:
        """Take whichever transition the setting is for."""

        def due(first: jax.Array, later: jax.Array, beyond: jax.Array) -> jax.Array:
            return jnp.where(
                setting.number == 0, first, jnp.where(setting.is_needed, later, beyond)
            )

        started = self.begin(noise, p, unit, setting.pins)
        stepped = self.realise(self.laws_after(state, p, unit, setting), noise, setting.pins)
        return jax.tree.map(due, started, stepped, Move(state, _cost_if_unused(noise), 0.0))

    def realise(self, laws: Mapping[str, Any], noise: jax.Array, pins: State) -> Move:
        parts, held = unpack(noise, self.noise_shapes), {}
        noise_cost = pin_cost = jnp.zeros(())
        for name, law in laws.items():
            cost = unused = _cost_if_unused(parts[name]) if name in parts else jnp.zeros(())
            if is_random(law):
                opened = Unbounded.of(law)
                value, cost = opened.value(parts[name]), -opened.log_density(parts[name])
                direct = name in self.logged and opened.noise_is_log
                held[name] = parts[name] if direct else self._held(name, value)
            else:
                held[name] = self._held(name, value := certain(law))
            if name in pins:
                seen = ~jnp.isnan(pins[name])
                count = jnp.where(seen, pins[name], jax.lax.stop_gradient(value))
                held[name] = jnp.where(seen, self._held(name, count), held[name])
                cost = jnp.where(seen, unused, cost)
                pin_cost -= jnp.where(seen, log_density(law, count), 0)
            noise_cost += cost
        return Move(pack(held, self.state_shapes), noise_cost, pin_cost)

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
    if not isinstance(model.process, Map) or model.traits.deterministic:
        return "needs a jp.Map whose step has continuous noise"
    found: list[Transitions | str] = []

    def look(p: Params, t: jax.Array) -> None:
        unit = Series(t, t[None], {}, dict.fromkeys(model.initial, t), {})
        found.append(_lay_out(model, p, unit))

    jax.eval_shape(look, model.trial_values(1.0), 1.0)
    return found[0]


def _lay_out(model: Model, p: Params, unit: Series) -> Transitions | str:
    traits, bare = model.traits, Transitions(model, {})
    if traits.discrete_starts:
        return f"cannot integrate over the random whole number {listing(traits.discrete_starts)}"
    x = {name: unit.start + jnp.zeros(shape) for name, shape in traits.state_shapes.items()}
    steps = {k: law for k, law in bare.step_laws(x, p, unit, 1).items() if is_random(law)}
    for name, law in steps.items():
        if is_discrete(law) is not False or support_of(law) is None:
            return f"needs continuous noise, but the step draws {name!r} from {name_of(law)}"
    for name in (name for name, family in traits.families.items() if family == "exact"):
        state = traits.exactly_observed.get(name)
        if state not in steps or list(traits.exactly_observed.values()).count(state) > 1:
            return f"cannot score {name!r}, which is exact but is no state with noise of its own"
    try:
        opening = bare.start_laws(typical_noise, p, unit)
        starts = {k: law for k, law in opening.items() if is_random(law)}
        shapes = {name: Unbounded.of(law).shape for name, law in (starts | steps).items()}
        for law in map(Unbounded.of, [*starts.values(), *steps.values()]):
            law.log_density(jnp.zeros(law.shape))
    except (NotImplementedError, JaxpopError):
        return "needs the density of each random state, and one of this model's has none"
    if any(Unbounded.of(law).shape != shapes[name] for name, law in starts.items()):
        return "needs a random start to have as many free numbers as its step"

    may_be_logged = {k for k in x if k not in starts or Unbounded.of(starts[k]).noise_is_log}
    logged = {k for k in may_be_logged if k not in steps or Unbounded.of(steps[k]).noise_is_log}
    # A state without noise, such as a lagged one, is logged if it follows others that are.
    while True:
        transitions = Transitions(model, shapes, frozenset(logged))
        forms = _forms(transitions, p, unit)
        raw = {k for k in logged if k not in steps and forms["values"][k] is not Form.POSITIVE}
        if not raw:
            return dataclasses.replace(transitions, is_gaussian=_is_gaussian(transitions, forms))
        logged -= raw


def _forms(transitions: Transitions, p: Params, unit: Series) -> dict[str, Any]:
    """Find how the next values, and the arguments of each Normal, depend on the state and the
    noise.
    """

    def describe(x: State, noise: State) -> dict[str, Any]:
        steps = transitions.step_laws(x, p, unit, 1)
        starts = transitions.start_laws(lambda name, _: noise[name], p, unit)
        seen = [law for law in transitions.model.laws(x, p, unit.start).values() if is_random(law)]
        seen += [steps[name] for name in transitions.model.traits.exactly_observed.values()]
        laws = filter(is_random, [*steps.values(), *starts.values(), *seen])
        normals = [Unbounded.of(law).normal_arguments() for law in laws]
        # Counts are scored through a law's transforms, which only a plain log leaves quadratic.
        plain = all(
            law is as_drawn(law) and (not opened.transforms or opened.noise_is_log)
            for law, opened in zip(seen, map(Unbounded.of, seen), strict=True)
        )

        def values(laws: Mapping[str, Any]) -> State:
            return {
                name: Unbounded.of(law).value(noise[name]) if is_random(law) else certain(law)
                for name, law in laws.items()
            }

        found = {"values": values(steps), "starts": values(starts)}
        return found | ({"normals": normals} if plain and None not in normals else {})

    x = {name: jnp.ones(shape) for name, shape in transitions.state_shapes.items()}
    noise = {name: jnp.zeros(shape) for name, shape in transitions.noise_shapes.items()}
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
