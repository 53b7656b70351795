"""The closure with the hidden species sampled at each count (Gillespie and Golightly 2010).

Each hidden value is written as its Gaussian filter's mean plus some standard Normal noise, and the
sampler moves that noise. This keeps the posterior round.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.gaussian.closure import Closure
from jaxpop.likelihoods.gaussian.kernel import gaussian_pass, hidden_species
from jaxpop.likelihoods.integrated import Noise
from jaxpop.likelihoods.integration_steps import FIRST_STEPS
from jaxpop.likelihoods.interface import Details
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.model.series import series_of
from jaxpop.processes.moments import solved_process

_MOST_HIDDEN_VALUES = 12  # of one unit: the gradient costs in proportion to the square of this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointClosure(Closure):
    #: The time and the unit of each sampled state: every visit at which the state is in doubt.
    visits: tuple[Any, Any]
    #: Whether every unit starts at its first visit, which leaves nothing to sample there.
    starts_at_first_visit: bool = static()

    name = "joint"
    is_joint = True

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        """Say whether it suits.

        It is for short series that are counted without error, as in the paper.
        """
        traits = model.traits
        return (
            not (traits.deterministic or traits.discrete_starts)
            and set(data.values) <= set(traits.exactly_observed)
            and data.times.shape[1] * len(hidden_species(model)) <= _MOST_HIDDEN_VALUES
        )

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        series = series_of(model, data)
        gaps = np.diff(series.times, prepend=np.asarray(series.start)[:, None])
        sampled = gaps > 0
        # A random whole number has no noise of its own, so it is sampled with the first state.
        sampled[:, 0] |= bool(model.traits.discrete_starts)
        times, units = np.nonzero(sampled.T)
        return cls(model, series, (times, units), not sampled[:, 0].any()).with_steps(FIRST_STEPS)

    @property
    def hidden_sites(self) -> dict[str, Any]:
        shape = len(self.visits[0]), len(self.settled_states)
        path = {"path_noise": dist.Normal().expand(shape)} if self.settled_states else {}
        return self.start_sites() | path

    @property
    def settled_states(self) -> list[str]:
        return hidden_species(self.model)

    def noise(self, hidden: Mapping[str, Any]) -> Noise:
        noise = super().noise(hidden)
        if "path_noise" not in hidden:
            return noise
        shocks, (times, units) = hidden["path_noise"], self.visits
        path = jnp.zeros((self.series.times.shape[1], shocks.shape[1], self.n_units))
        return noise._replace(path=path.at[times, :, units].set(shocks, unique_indices=True))

    def scored_noise(self, hidden: Mapping[str, Any]) -> Noise:
        """Return the noise without the last visit's, which acts on no later count.

        `run` pads it back.
        """
        noise = self.noise(hidden)
        if noise.path is None:
            return noise
        return noise._replace(path=noise.path[int(self.starts_at_first_visit) : -1])

    def run(self, p: Params, noise: Noise) -> tuple[Details, Any]:
        path, start, start_ratio = noise.path, None, jnp.zeros(self.n_units)
        if path is not None and len(path) < self.series.times.shape[1]:
            path = jnp.pad(path, ((int(self.starts_at_first_visit), 1), (0, 0), (0, 0)))
        if noise.start is not None:
            process = solved_process(self.model, "The joint posterior")
            start, start_ratio = self.starts(process, p, noise.start)
        filtered = gaussian_pass(
            self.model, p, self.series, self.steps, self.is_implicit, start, path
        )
        return Details(*filtered), start_ratio
