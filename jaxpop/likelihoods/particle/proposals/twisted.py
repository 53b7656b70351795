"""A bootstrap filter that favours the particles whose future looks like the counts to come.

It needs only to simulate. Each interval is cut into substeps, and before each the particles are
resampled by a *twisting function*: a guess at the likelihood of all later counts (Park and Ionides
2020). So a surprising count is approached by many small choices, and not by one lucky path. The
weights undo the favour, and the estimate is unbiased whatever the twisting function.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.pytrees import take
from jaxpop.core.status import then
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport, reweight
from jaxpop.likelihoods.particle.proposals.defensive_mixture import defended_chances
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.series import Series
from jaxpop.processes.ensemble import run_ensemble
from jaxpop.random.streams import Stream

_FIRST_SUBSTEP_STREAM = 2**30  # beyond the children that open the windows of a reset
_MOST_SUBSTEPS = 6  # beyond which the noise of resampling outweighs its gain


class TwistingFunction(NamedTuple):
    """A quadratic in a particle's `features`. A filter's has the leading axes (times, substeps)."""

    centre: Any
    scale: Any
    curvature: Any  # in the standardised features, followed by a 1

    def cost(self, features: jax.Array) -> jax.Array:
        """Return minus the log-likelihood that it foresees for each row, up to a constant."""
        z = (features - self.centre) / self.scale
        return jnp.sum(z * (z @ self.curvature[:-1, :-1] / 2 + self.curvature[-1, :-1]), axis=-1)


class ParticleHistory(NamedTuple):
    """What the particles did on the way to one count, from which to learn a twist."""

    opening: Any  # the features, before any resampling
    before: Any  # (substeps, particles, features), after that substep's resampling
    after: Any
    scores: Any  # of the count


def n_substeps(model: Model, series: Series) -> int:
    """Return the pieces into which each interval is cut: one for each of its steps, up to six."""
    gap = np.median(np.diff(series.times[0], prepend=series.start[0]))
    return int(np.clip(np.round(gap / model.process.step_length), 1, _MOST_SUBSTEPS))


def features(x: State, p: Params) -> jax.Array:
    """Return a row for each particle, of its states and then the parameters."""
    n = len(next(iter(x.values())))
    columns = [x[name].reshape(n, -1) for name in sorted(x)]
    return jnp.hstack([*columns, *(jnp.full((n, 1), p[name]) for name in sorted(p))])


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class TwistedFilter(ParticleFilter):
    """A twisted particle filter.

    It is for one unit, and a process in discrete time, whose paths are the same however it is cut.
    """

    twist: TwistingFunction = TwistingFunction(None, None, None)

    def tree_flatten(self) -> tuple[tuple, tuple]:  # type: ignore[override]
        choices = tuple(each for each in super().tree_flatten()[1] if each[0] != "twist")
        return (self.model, self.twist), choices

    @classmethod
    def tree_unflatten(cls, choices: tuple, children: tuple) -> ParticleFilter:
        return super().tree_unflatten((*choices, ("twist", children[1])), children[:1])

    def step(
        self, stream: Stream, cloud: Cloud, p: Params, unit: Series, index: jax.Array
    ) -> tuple[Cloud, StepReport, jax.Array]:
        return self.traced_step(stream, cloud, p, unit, index)[:3]

    def traced_step(
        self, stream: Stream, cloud: Cloud, p: Params, unit: Series, index: jax.Array
    ) -> tuple[Cloud, StepReport, jax.Array, ParticleHistory]:
        model, n, n_substeps = self.model, self.n_particles, self.twist.centre.shape[1]
        known, t = {**p, **unit.known}, unit.times[index]
        since = jnp.where(index > 0, unit.times[index - 1], unit.start)
        x, status, since = self._open_windows(stream, cloud.x, known, unit, index, since)
        ends = jnp.linspace(since, t, n_substeps + 1)

        def substep(carry: tuple, item: tuple) -> tuple:
            (x, log_weights, status, ancestors), (number, twist) = carry, item
            own = stream.fold(_FIRST_SUBSTEP_STREAM + number)
            chances = defended_chances(log_weights, -twist.cost(features(x, p)))
            chosen = self.resample(own, Cloud(x, chances))[1]
            undone = jnp.where(chances > -jnp.inf, log_weights - chances, -jnp.inf)
            x, log_weights, status, ancestors = take((x, undone, status, ancestors), chosen)
            schedule = Schedule(unit.start, ends[number], ends[number + 1][None])
            block = run_ensemble(model.process, own.split((n,)), x, known, schedule)
            moved = {name: states[:, 0] for name, states in block.states.items()}
            status = then(status, block.status)
            return (moved, log_weights, status, ancestors), (features(x, p), features(moved, p))

        opening = x, cloud.log_weights, status, jnp.arange(n, dtype=jnp.int32)
        (x, log_weights, status, ancestors), (before, after) = jax.lax.scan(
            substep, opening, (jnp.arange(n_substeps), take(self.twist, index))
        )
        counts = {name: table[index] for name, table in unit.counts.items()}
        scores = each_path(lambda p, x: model.score(x, p, t, counts), known, x)
        log_weights, report = reweight(log_weights, scores, status)
        history = ParticleHistory(features(opening[0], p), before, after, scores)
        return Cloud(x, log_weights), report, ancestors, history
