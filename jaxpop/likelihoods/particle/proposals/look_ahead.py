"""A bootstrap filter that favours the particles whose future looks like the counts to come.

Each interval is cut into substeps, and before each the particles are resampled by the Gaussian
filter's guess at the likelihood of all later counts (the guided intermediate resampling of Park and
Ionides 2020). So a surprising count is approached by many small choices, and not by one lucky path.
The weights undo the favour, and the estimate is unbiased however poor the guess.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import pack
from jaxpop.core.pytrees import take
from jaxpop.core.status import then
from jaxpop.likelihoods.gaussian.foresight import Foresight, foresight
from jaxpop.likelihoods.gaussian.moments import why_no_moments
from jaxpop.likelihoods.gaussian.stepping import StepFilter
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport, reweight
from jaxpop.likelihoods.particle.proposals.defensive_mixture import defended_chances
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.series import Series
from jaxpop.processes.ensemble import run_ensemble
from jaxpop.processes.maps import flag_fragile
from jaxpop.random.streams import Stream
from jaxpop.steps.form import form_of, has_form

_FIRST_SUBSTEP_STREAM = 2**30  # beyond the children that open the windows of a reset
_MOST_SUBSTEPS = 6  # beyond which the noise of resampling outweighs its gain


class LookAheadCloud(NamedTuple):
    x: State
    log_weights: jax.Array
    foresight: Foresight


def can_look_ahead(model: Model) -> bool:
    is_stepped = has_form(model) and bool(form_of(model).step.draws)
    return is_stepped and not why_no_moments(model, model.observed)


def n_substeps(model: Model, series: Series) -> int:
    """Return the pieces into which each interval is cut: one for each of its steps, up to six."""
    gap = np.median(np.diff(series.times, prepend=series.start[:, None]))
    return int(np.clip(np.round(gap / model.process.step_length), 1, _MOST_SUBSTEPS))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class LookAheadFilter(ParticleFilter):
    """It needs each unit's `Series` to hold its `rows`."""

    n_substeps: int = 1

    def _settle_proposal(self) -> None:
        return

    def start(self, stream: Stream, p: Params, unit: Series) -> LookAheadCloud:  # type: ignore[override]
        own = StepFilter(self.model, {**jax.lax.stop_gradient(p), **unit.known}, unit)
        return LookAheadCloud(*super().start(stream, p, unit), foresight(own, unit.rows, None))

    def step(  # type: ignore[override]
        self, stream: Stream, cloud: LookAheadCloud, p: Params, unit: Series, index: jax.Array
    ) -> tuple[LookAheadCloud, StepReport, jax.Array]:
        model, n, shapes = self.model, self.n_particles, self.model.traits.state_shapes
        p, t = {**p, **unit.known}, unit.times[index]
        since = jnp.where(index > 0, unit.times[index - 1], unit.start)
        x, status, since = self._open_windows(stream, cloud.x, p, unit, index, since)
        ends = jnp.linspace(since, t, self.n_substeps + 1)

        def substep(carry: tuple, number: Any) -> tuple:
            x, log_weights, status, ancestors = carry
            own = stream.fold(_FIRST_SUBSTEP_STREAM + number)
            row = model.process.steps_until(unit.start, ends[number])  # type: ignore[attr-defined]
            ahead = jax.tree.map(lambda table: table[row], cloud.foresight)
            promises = jax.vmap(lambda x: ahead.promise(pack(x, shapes)))(x)
            chances = defended_chances(log_weights, promises)
            chosen = self.resample(own, Cloud(x, chances))[1]
            undone = jnp.where(chances > -jnp.inf, log_weights - chances, -jnp.inf)
            x, log_weights, status, ancestors = take((x, undone, status, ancestors), chosen)
            schedule = Schedule(unit.start, ends[number], ends[number + 1][None])
            block = run_ensemble(model.process, own.split((n,)), x, p, schedule)
            moved = {name: states[:, 0] for name, states in block.states.items()}
            return (moved, log_weights, then(status, block.status), ancestors), None

        opening = x, cloud.log_weights, status, jnp.arange(n, dtype=jnp.int32)
        x, log_weights, status, ancestors = jax.lax.scan(
            substep, opening, jnp.arange(self.n_substeps)
        )[0]
        counts = {name: table[index] for name, table in unit.counts.items()}
        scores = each_path(lambda p, x: model.score(x, p, t, counts), p, x)
        log_weights, report = reweight(
            log_weights, scores, flag_fragile(status, x, p, model.traits)
        )
        return cloud._replace(x=x, log_weights=log_weights), report, ancestors
