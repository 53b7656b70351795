"""What all the processes that run a network have in common."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import Shape, shapes_implied, split_element
from jaxpop.core.errors import JaxpopError, listing, suggestion
from jaxpop.core.fusion import any_set
from jaxpop.core.status import Status, flag, flag_large
from jaxpop.model import cost
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import TIME, names, takes_a_power_from_one, walk
from jaxpop.model.interventions import CHANCE, Drawing
from jaxpop.model.network import Network
from jaxpop.model.process import NotOneNumberError, Params, Process, State
from jaxpop.model.rounding import Branching, every_branch
from jaxpop.processes.kinetics import Kinetics, kinetics_of
from jaxpop.random.streams import Stream

MOST_SWITCHES = 100_000
"""Between two outputs. More is taken for a rate that flickers without end."""


_INTERVENTIONS = 2**29  # the child of a path's stream from which its interventions draw


@dataclasses.dataclass(frozen=True)
class NetworkProcess(Process):
    network: Network

    def __post_init__(self) -> None:
        if not isinstance(self.network, Network):
            raise JaxpopError(
                f"{type(self).__name__} takes a Network, not {type(self.network).__name__}. "
                'Wrap the reactions in jp.Network("""...""").'
            )

    @property
    def kinetics(self) -> Kinetics:
        return kinetics_of(self.network, self.whole)

    @property
    def consumed(self) -> list[str]:
        rows = zip(self.network.species, self.network.changes, strict=True)
        return [name for name, row in rows if row.min() < 0]

    def work(self, load: cost.Workload) -> float:
        return cost.LEAP * self.n_steps(load) if self.step_length else load.events

    def check_initial(self, initial: Mapping[str, Any]) -> None:
        for name, value in initial.items():
            whole = self.whole and name in self.consumed
            if isinstance(value, Real) and (not float(value) >= 0 or (whole and value % 1)):
                kind = "a whole number" if whole else "a number"
                raise JaxpopError(f"initial[{name!r}] must be {kind}, 0 or more, not {value}.")

    def trace(self, x: State, p: Params, reset: tuple[str, ...]) -> None:
        network = self.network
        for name, value in x.items():
            if name not in network.species:
                hint = suggestion(name, network.species)
                raise JaxpopError(f"initial names {name!r}, which no reaction changes. {hint}")
            if value.shape:
                raise NotOneNumberError(
                    f"initial[{name!r}] must be one number, not shape {value.shape}."
                )
        if missing := [name for name in network.species if name not in x]:
            raise JaxpopError(f"initial has no value for {listing(missing)}. Add one, even if 0.")
        for name in network.parameters:
            p[name]
        for reaction in network.reactions:
            if read := set(reset) & set(names(reaction.rate)):
                raise JaxpopError(
                    f"{listing(read)} is reset at each observation, so the rate of "
                    f"{reaction.name!r} cannot depend on it. Count into a separate species."
                )

    def parameter_shapes(self, stated: Mapping[str, Shape]) -> Mapping[str, Shape]:
        shapes = {**shapes_implied(self.network.reads), **stated}
        for name in self.network.reads:
            array, index = split_element(name)
            shape = shapes.get(array, ())
            if len(index) != len(shape) or np.any(np.greater_equal(index, shape)):
                raise NotOneNumberError(
                    f"The network reads {name!r} as one number, but {array!r} has the shape "
                    f"{shape}. A network reads an array by element, counting from 0, as in q[0]."
                )
        return shapes

    @property
    def constants(self) -> tuple[str, ...]:
        return self.network.constants

    def drawing(self, p: Params, stream: Stream) -> Params:
        if not (self.network.is_random or (self.whole and self.network.n_roundings)):
            return p
        return {**p, CHANCE: Drawing(stream.fold(_INTERVENTIONS), self.whole)}

    def every_outcome(
        self, intervene: Callable[[dict, Params], Any], x: Mapping[str, Any], p: Params
    ) -> tuple[State, jax.Array]:
        """Return each state that `intervene(x, p)` could round its way to, and its chance, by
        branch.
        """
        branching = {**p, CHANCE: Branching()}
        return every_branch(self.network.n_roundings, lambda x: intervene(x, branching), x)

    def require_tallies(self, reset: tuple[str, ...], shapes: Mapping[str, Any], p: Params) -> None:
        for each in self.network.interventions:
            used = {*each.assignments, *(k for part in each.expressions for k in names(part))}
            if touched := used & set(reset):
                raise JaxpopError(
                    f"{listing(touched)} is a tally for the counts, so the intervention "
                    f"{each.name!r} cannot read or set it. Give that a species of its own."
                )

    def conditions_held(self, x: State, p: Params, t: jax.Array) -> list[jax.Array]:
        network = self.network
        now = jnp.full(len(next(iter(x.values()))), t)
        held = network.conditions(x, network.scope(p, now, network.stretch(p, now)[1]))
        return [jnp.broadcast_to(each, now.shape) for each in held]

    def begin(self, x: State, p: Params, t: jax.Array, settled: Sequence = ()) -> State:
        """Round the counts that reactions take from, and run interventions that are due.

        For a state that is carried on from a filter, `settled` says how its own lines stood.
        """
        network = self.network
        if self.whole:
            x = {**x, **{name: jnp.round(x[name]) for name in self.consumed}}
        if not network.interventions:
            return x
        # Adding zero hides a literal start. XLA would fold it through one line after another, and
        # fails outright if that takes ten rounds.
        x = {name: value + 0 * t for name, value in x.items()}
        # A date that has already passed does not fire. A threshold that is already crossed does.
        earlier = t - 4 * jnp.finfo(t.dtype).eps * (1 + jnp.abs(t))
        held = network.conditions(x, network.scope(p, earlier, earlier))
        timed = network.smooth_names(p) | network.stepping_names(p)
        before = [
            was & bool(timed & set(names(each.condition)) and not network.watches_state(each))
            for each, was in zip(network.interventions, held, strict=True)
        ]
        scope = network.scope(p, t, network.stretch(p, t)[1])
        before[: len(settled)] = settled
        x = network.intervene(x, scope, before, self.whole)
        return x | (network.recorder.opened(x, t) if network.recorder else {})

    def counts_individuals(self, x: State, p: Params) -> bool:
        return self.whole

    def constant_pool(self, x: State, p: Params) -> float | None:
        rates = [reaction.rate for reaction in self.network.reactions]
        parts = [part for rate in rates if takes_a_power_from_one(rate) for part in walk(rate)]
        return max(abs(part) for part in parts if isinstance(part, float)) if parts else None

    def fragile_states(self, x: State, p: Params) -> tuple[str, ...]:
        return () if self.constant_pool(x, p) is None else tuple(x)

    def reads_clock(self, x: State, p: Params) -> bool:
        return self.network.reads_clock

    def why_no_gradient(self, x: State, p: Params) -> str | None:
        return f"{type(self).__name__} is a jump process" if self.whole else None

    def settle(self, x: State, p: Params, t: jax.Array, before: list[jax.Array]) -> State:
        """Run the interventions that a step ending at `t` has set off."""
        scope = self.network.scope(p, t, self.network.stretch(p, t)[1])
        return self.network.intervene(x, scope, before, self.whole)

    def check_covariates(self, covariates: Mapping[str, Varying]) -> None:
        """Refuse a threshold that moves between switches, which only steps can follow."""
        network = self.network
        for each in network.interventions:
            for drifting in network.smooth_names(covariates) & set(names(each.condition)):
                cause = "the time t" if drifting == TIME else f"the linear covariate {drifting!r}"
                raise JaxpopError(
                    f"{each.name!r} changes with {cause} other than at switches such as (t >= "
                    f"tau), which {type(self).__name__} cannot follow exactly. Use jp.TauLeap, or "
                    "tabulate the change as a jp.Covariate with interpolation='step'."
                )

    def check_counts(self, status: jax.Array, packed: Any) -> jax.Array:
        n_own = len(self.network.species) - len(self.network.recorded)
        least, most = Kinetics.least(packed[:n_own]), Kinetics.most(packed[:n_own])
        largest = 2 / float(jnp.finfo(most.dtype).eps) if self.whole else jnp.inf
        status = flag(status, most >= largest, Status.OVERFLOW)
        status = flag(status, least < 0, Status.NEGATIVE_COUNT)
        status = flag(status, jnp.isnan(least), Status.NOT_A_NUMBER)
        return status if self.whole else flag_large(status, most)


def rates_are_usable(rates: Any) -> jax.Array:
    return (Kinetics.least(rates) >= 0) & (Kinetics.most(rates) < jnp.inf)


def add_time(clock: jax.Array, residue: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Add to a time held in two floats, so that a step below the clock's spacing still counts."""
    owed = residue + step
    total = clock + owed
    return total, owed - (total - clock)


def repeat_while_any(pending: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    return jax.lax.while_loop(lambda state: any_set(pending(state)), step, state)
