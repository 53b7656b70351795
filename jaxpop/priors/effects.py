"""A prior under which a parameter varies with each unit's treatments."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.errors import JaxpopError, require_choice
from jaxpop.distributions.introspection import bounds, with_floats
from jaxpop.model.design import formula_columns

#: The degrees of freedom, centre and scale of the default Student-t prior of effects under the log
#: link. A Normal tail would pull a hundredfold effect far in, and this one leaves it to the counts.
LOG_EFFECTS = 3.0, 0.0, 2.5


@dataclasses.dataclass(frozen=True)
class Effects:
    """A parameter that varies by treatment: `Effects("(Water + Nitrogen + Block)**2")`.

    Args:
        formula: over the unit columns of the data. Text and whole numbers are factors, and other
            numbers are slopes about their mean. `C(name)` and `num(name)` override that.
        reference: the reference level of each factor, by default the first in sorted order.
        link: "identity" adds effects to the baseline. "log" multiplies it, so it stays positive.
        baseline: the prior of the reference cell's value. The default is log-uniform over
            e**-30 to e**30, and so suits any units. The parameter is kept positive in every cell
            unless this prior allows negative values, as a Normal does, under the identity link.
        effects: the prior of each effect. The default is flat under the identity link, and
            StudentT(3, 0, 2.5) under the log link (for a slope, per sd of its column).
        shrinkage: "normal" or "horseshoe" learns the size of the effects from the data instead.
        random: groups that each get a random log-normal multiplier: "unit" for each plot, a
            column's name, or a combination such as "Block:Water" for the whole plots of a split
            plot.
        random_sd: the prior of each group's log-scale standard deviation, by default
            HalfNormal(0.3).
    """

    formula: str = "1"
    _: dataclasses.KW_ONLY
    reference: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    link: str = "identity"
    baseline: Any = None
    effects: Any = None
    shrinkage: str | None = None
    random: Sequence[str] = ()
    random_sd: Any = None

    def __post_init__(self) -> None:
        formula_columns(self.formula)
        require_choice("link", self.link, ("identity", "log"))
        if self.shrinkage is not None:
            require_choice("shrinkage", self.shrinkage, ("normal", "horseshoe"))
            if self.effects is not None:
                raise JaxpopError(
                    "shrinkage sets the prior of the effects, so give only one of the two."
                )
        random = (self.random,) if isinstance(self.random, str) else tuple(self.random)
        object.__setattr__(self, "random", random)

    @property
    def is_signed(self) -> bool:
        """Say whether a cell's value may be negative."""
        if self.link == "log" or not isinstance(self.baseline, dist.Distribution):
            return False
        with jax.ensure_compile_time_eval():
            low = bounds(with_floats(self.baseline))[0]
        return not isinstance(low, jax.core.Tracer) and bool(np.any(low < 0))
