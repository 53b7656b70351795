"""Boxes of starting points for maximum likelihood."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError
from jaxpop.inference.driver import Job
from jaxpop.inference.priors import Space, is_number
from jaxpop.inference.search import prior_draws


@dataclasses.dataclass(frozen=True)
class Box:
    """A space for the parameters that move, a start for each search, and what each holds fixed."""

    space: Space
    starts: np.ndarray
    fixed: dict[str, np.ndarray]

    @classmethod
    def build(cls, job: Job, n_starts: int) -> "Box":
        job.model.require_names(job.priors, "box")
        laws, fixed, spans = {}, {}, {}
        for name, entry in job.priors.items():
            if isinstance(entry, dist.Distribution):
                laws[name] = entry
            elif isinstance(entry, tuple | list):
                if (
                    len(entry) != 2
                    or not all(map(is_number, entry))
                    or not -np.inf < entry[0] <= entry[1] < np.inf
                ):
                    raise JaxpopError(
                        f"box[{name!r}] must be (low, high), two finite numbers in order."
                    )
                low, high = spans[name] = float(entry[0]), float(entry[1])
                positive = low >= 0 and high > 0
                laws[name] = (
                    dist.LogNormal() if positive else dist.Normal(low, (high - low) / 2 or 1.0)
                )
            elif is_number(entry) or getattr(entry, "shape", None) == (n_starts,):
                fixed[name] = np.broadcast_to(np.asarray(entry, float_type()), n_starts)
            else:
                raise JaxpopError(
                    f"box[{name!r}] must be (low, high), a distribution, a number, or an array "
                    f"that fixes it at each of the {n_starts} starts, not {entry!r}."
                )
        if not laws:
            raise JaxpopError(
                "Every parameter is fixed. Give at least one of them a range (low, high)."
            )
        space = Space.build(job.model, {name: laws.get(name, 1.0) for name in job.priors}, job.data)
        starts, rng = np.array(prior_draws(space, job.stream(-1), n_starts)), job.stream(-1).numpy()
        for name, (low, high) in spans.items():
            shares = (
                rng.permutation(n_starts) + rng.random(n_starts)
            ) / n_starts  # a Latin hypercube
            if isinstance(laws[name], dist.Normal):
                column = 2 * shares * (high > low)
            else:
                column = np.log(low) + shares * np.log(high / low) if low else np.log(shares * high)
            starts[:, space.sites.index(name)] = column
        return cls(space, starts, fixed)


def params_at(space: Space, u: jax.Array, fixed: Mapping[str, Any]) -> dict[str, Any]:
    return {**space.params(space.constrain(u)[0]), **fixed}
