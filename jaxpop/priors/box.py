"""Boxes of starting points for maximum likelihood."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.model.model import Model
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.space import Space, is_number
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class Box:
    """A space for the parameters that move, a start for each search, and what each holds fixed."""

    space: Space
    starts: np.ndarray
    fixed: dict[str, np.ndarray]

    @classmethod
    def build(
        cls, stream: Stream, model: Model, box: Mapping[str, Any], data: Counts, n_starts: int
    ) -> "Box":
        model.require_names(box, "box")
        laws, fixed, spans = {}, {}, {}
        for name, entry in box.items():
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
        space = Space.build(model, {name: laws.get(name, 1.0) for name in box}, data)
        starts, rng = np.array(prior_draws(space, stream, n_starts)), stream.numpy()
        for name, (low, high) in spans.items():
            # A Latin hypercube: one start falls in each of `n_starts` equal parts of the range.
            shares = (rng.permutation(n_starts) + rng.random(n_starts)) / n_starts
            if isinstance(laws[name], dist.Normal):
                column = 2 * shares * (high > low)
            else:
                column = np.log(low) + shares * np.log(high / low) if low else np.log(shares * high)
            starts[:, space.sites.index(name)] = column
        return cls(space, starts, fixed)


def params_at(space: Space, u: jax.Array, fixed: Mapping[str, Any]) -> dict[str, Any]:
    return {**space.params(space.constrain(u)[0]), **fixed}
