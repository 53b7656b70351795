"""Whether fits' likelihoods can be compared: they must score the same counts, by the same measure.

A mass is the chance of a count. A density is a chance per unit of count, which grows without limit
as a law narrows onto whole numbers, and so can beat the true model by any margin.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.counts import Counts
from jaxpop.results.fit import Fit
from jaxpop.results.standing import Standing

_HARMLESS_GAP = 0.5  # in log units: half of what AIC charges for one more parameter


class Measure(NamedTuple):
    """How a likelihood scored each variable."""

    densities: tuple[str, ...] | None  # None if that is not known
    #: For the densities that stand in for a mass, how far from it they are, in log units.
    rounding_gaps: Mapping[str, float]

    @classmethod
    def recorded(cls, fit: Fit) -> "Measure":
        densities = fit.likelihood.densities if fit.likelihood else None
        return cls(densities, fit.diagnostics.get("rounding_gaps", {}))

    def is_mass(self, variable: str) -> bool:
        return self.densities is not None and variable not in self.densities

    def is_far_from_a_mass(self, variable: str) -> bool:
        gap = self.rounding_gaps.get(variable, np.inf)
        return variable in (self.densities or ()) and not gap <= _HARMLESS_GAP


def require_same_counts(fits: Mapping[str, Fit]) -> None:
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise JaxpopError("Give a dict from each model's name to its fit.")
    for name, fit in fits.items():
        if fit.standing is Standing.UNFINISHED:
            raise JaxpopError(f"{name!r} is unfinished. {fit._why_unfinished}")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if fit.data.fingerprint() != first.data.fingerprint():
            raise JaxpopError(
                f"{first_name!r} and {name!r} saw different data, so they cannot be compared. Fit "
                "both to the same counts."
            )
        if fit._n_scored != first._n_scored:
            raise JaxpopError(
                f"{first_name!r} and {name!r} scored different data: one starts from the first "
                "counts, and the other predicts them. Start both the same way."
            )


def warn_of_doubtful_fits(fits: Mapping[str, Fit]) -> None:
    """Warn of the fits that were doubtful.

    A table would otherwise hide what each fit warned of when it was made.
    """
    if unsettled := [name for name, fit in fits.items() if not fit.converged]:
        warn(Code.COMPARED_UNCONVERGED(names=listing(unsettled)))
    warn_of_poor_approximations(fits)


def warn_of_poor_approximations(fits: Mapping[str, Fit]) -> None:
    if rough := [name for name, fit in fits.items() if fit.warnings.get("approximation")]:
        warn(Code.COMPARED_APPROXIMATION(names=listing(rough)))


def _could_have_a_mass(counts: np.ndarray) -> bool:
    return not (counts % 1 > 0).any()


def require_same_measure(measures: Mapping[str, Measure], data: Counts) -> None:
    """Refuse a mass against a density for any variable, and warn where the measure is unknown."""
    for variable in data.values:
        masses = [name for name, each in measures.items() if each.is_mass(variable)]
        densities = [name for name, each in measures.items() if each.is_far_from_a_mass(variable)]
        if not (masses and densities):
            continue
        remedy = (
            "Make the density a mass by wrapping its distribution in jp.Rounded, as in "
            "jp.Rounded(dist.Normal(x['N'], p['sigma']), low=0), and fit again."
        )
        if variable in measures[densities[0]].rounding_gaps:
            remedy = (
                "The closure's Normal density is no stand-in for a probability where a count's sd "
                f"is near 1 or less. Fit {densities[0]!r} by simulation, with jp.pmmh or jp.if2 on "
                "jp.Gillespie(network)."
            )
        raise JaxpopError(
            f"{masses[0]!r} scores {variable!r} by a probability mass, and {densities[0]!r} by a "
            f"density, so they cannot be compared. {remedy}"
        )
    unknown = [name for name, each in measures.items() if each.densities is None]
    if unknown and len(measures) > 1 and any(map(_could_have_a_mass, data.values.values())):
        warn(Code.UNKNOWN_MEASURE(names=listing(unknown)))
