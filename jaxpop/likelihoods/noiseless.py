"""The exact likelihood of a deterministic model: follow its one path, and score the counts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.gaussian.update import Prediction
from jaxpop.likelihoods.integrated import IntegratedLikelihood, Noise
from jaxpop.likelihoods.interface import Details
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.model.model import Model
from jaxpop.model.observation import series_floor, series_moments
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.series import Series, Span
from jaxpop.processes.integrate import integrate_span
from jaxpop.processes.ode import ODE
from jaxpop.processes.windows import sample_windows, window_openings
from jaxpop.random.streams import Stream


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noiseless(IntegratedLikelihood):
    """A random start is not integrated out. It is sampled beside the parameters."""

    name = "noiseless"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        return model.traits.deterministic

    @classmethod
    def require(cls, model: Model) -> None:
        if not model.traits.deterministic:
            raise JaxpopError(
                "The noiseless likelihood needs a deterministic model, such as jp.ODE(network). "
                "Leave out likelihood= to get one that suits this model."
            )
        if starts := model.traits.discrete_starts:
            raise JaxpopError(
                f"The start of {listing(starts)} is a random whole number, which has no gradient. "
                "Give it a continuous distribution, or use jp.pmmh."
            )

    @property
    def kind(self) -> LikelihoodKind:
        densities = self.variables_of("normal", "lognormal")
        return LikelihoodKind(self.name, "exact", densities, differentiable=True)

    @property
    def title(self) -> str:
        return "the model's one path"

    @property
    def hidden_sites(self) -> dict[str, Any]:
        return self.start_sites()

    @property
    def settled_states(self) -> list[str]:
        return list(self.model.initial)

    @property
    def takes_steps(self) -> bool:
        """Say whether it integrates by fixed steps.

        An ODE with its own solver, or with a threshold to find, is solved adaptively.
        """
        process = self.model.process
        if not isinstance(process, ODE):
            return False
        network = process.network
        return process.solver is None and not any(map(network.watches_state, network.interventions))

    def run(self, p: Params, noise: Noise) -> tuple[Details, jax.Array]:
        model, series = self.model, self.series
        start, start_ratio = self.starts(model.process, p, noise.start)
        states = self._paths_in_steps(p, start) if self.takes_steps else self._own_paths(p, start)

        def score(p: Params, x: State, t: jax.Array, counts: State) -> tuple:
            laws = model.laws(x, p, t)
            predictions = {
                name: Prediction(*series_moments(laws, name, counts), series_floor(laws, name))
                for name in counts
            }
            return model.score(x, p, t, counts), predictions

        def score_unit(p: Params, *by_time: Any) -> tuple:
            return jax.vmap(lambda *now: score(p, *now))(*by_time)

        scores, predictions = each_path(score_unit, p, states, series.times, series.counts)
        variances = jax.tree.map(jnp.zeros_like, states)
        return Details(scores, predictions, states, variances), start_ratio

    def _paths_in_steps(self, p: Params, start: State) -> State:
        process = self.model.process
        assert isinstance(process, ODE)
        species = process.network.species

        def interval(y: jax.Array, span: Span) -> tuple:
            y = integrate_span(
                self.model, process.equations, y, p, span, self.steps, self.is_implicit
            )
            return y, y

        opening = jnp.stack([start[name] for name in species])
        rows = jax.lax.scan(interval, opening, self.series.intervals())[1]
        return {name: rows[:, row].T for row, name in enumerate(species)}

    def _own_paths(self, p: Params, start: State) -> State:
        """Return the paths that `jp.simulate` would give."""

        def one(p: Params, x: State, unit: Series) -> State:
            unused = Stream(*jnp.zeros((2, 1), jnp.uint32))
            lone_path = jax.tree.map(lambda value: value[None], x)
            schedule = Schedule(unit.start, unit.start, unit.times)
            openings = window_openings(self.model, unit.times, unit.zero_at)
            block = sample_windows(self.model, unused, lone_path, p, schedule, openings)
            return {name: states[0] for name, states in block.states.items()}

        return each_path(one, p, start, self.series)
