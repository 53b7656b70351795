"""How far a fit can be relied on, in the one word by which every display labels it."""

import enum
from collections.abc import Iterable

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import SAMPLER, Code

#: Of the transitions. So few divergences are warned of, but leave no mark on a 95% interval.
RARE_DIVERGENCES = 0.005
_SLIGHT_R_HAT = 1.05  # under which chains that are merely short often stay


class Standing(enum.Enum):
    #: The answer of the model as written, up to Monte Carlo error.
    EXACT = "Exact"
    #: The answer of an approximation to it.
    APPROXIMATE = "Approximate"
    #: The run met something that may have bent its answer.
    UNRELIABLE = "Unreliable"
    #: The run has no answer to show.
    UNFINISHED = "Unfinished"

    @classmethod
    def of(cls, cautions: Iterable[Caution], is_approximate: bool) -> "Standing":
        cautions = list(cautions)
        if any(each.code in (Code.NO_ESTIMATES, Code.NO_MAXIMUM) for each in cautions):
            return cls.UNFINISHED
        if is_approximate:
            return cls.APPROXIMATE
        return cls.UNRELIABLE if any(map(casts_doubt, cautions)) else cls.EXACT


def casts_doubt(caution: Caution) -> bool:
    """Say whether a warning is of a possible bias, and not only of Monte Carlo error."""
    figures = caution.figures
    match caution.code:
        case Code.FEW_EFFECTIVE_DRAWS | Code.INTERRUPTED:
            return False
        case Code.CHAINS_DISAGREE:
            return figures["r_hat"] > _SLIGHT_R_HAT
        case Code.DIVERGENCES:
            return figures["n"] >= RARE_DIVERGENCES * figures["total"]
    return caution.topic == SAMPLER or caution.code is Code.TRUNCATED
