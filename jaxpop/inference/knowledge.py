"""What the stages of a posterior hand to one another."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.inference.algorithms.approximation_error import ApproximationError
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.posterior import Posterior
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.results.diagnostics import LARGEST_R_HAT

Note = TypeVar("Note")


def _empty() -> Any:
    return dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Draws, with all that is known of how far to trust them. Most fields become those of a Fit."""

    posterior: Posterior  # whose likelihood the fit is to name
    u: np.ndarray  # (chains, draws, coordinates)
    ess: float = np.nan
    route: str = ""  # what was done, in words that are only ever shown
    is_finished: bool = True
    #: Whether draws repeat one another in no order, so that only `ess` can tell their worth.
    is_resampled: bool = False
    largest_r_hat: float = LARGEST_R_HAT
    evidence: tuple[float, float] | None = None  # the log evidence, and its standard error
    states: Mapping[str, np.ndarray] = _empty()
    sample_stats: Mapping[str, np.ndarray] = _empty()
    extras: Mapping[str, np.ndarray] = _empty()
    diagnostics: Mapping[str, Any] = _empty()
    cautions: Sequence[Caution] = ()
    #: The likelihood that made the draws, if the posterior's serves only to check them.
    kind: LikelihoodKind | None = None

    @property
    def draws(self) -> np.ndarray:
        return self.u.reshape(-1, self.u.shape[-1])

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def adding(self, diagnostics: Mapping[str, Any], cautions: Sequence[Caution] = ()) -> Self:
        return self.replace(
            diagnostics={**self.diagnostics, **diagnostics}, cautions=[*self.cautions, *cautions]
        )

    def error_against(self, exact: "Sample", exact_error: float) -> ApproximationError:
        """Compare it with an exact sample, whose means have this Monte Carlo error in sds."""
        before, after = (each.posterior.columns(each.draws) for each in (self, exact))
        return ApproximationError.between(before, after, np.hypot(self.ess**-0.5, exact_error))


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """All that has been learnt so far. A stage returns a copy that holds more."""

    #: What a stage works on, unless it is to work `exactly`: a named method's own posterior, or a
    #: plan's cheap one, with any correction that has been learnt.
    posterior: Any
    #: The exact likelihoods, with the one that has been chosen, or is likeliest to be, first.
    candidates: tuple[Candidate, ...] = ()
    ess: float = 0  # that is wanted, or 0 if a named method asks for a number of draws instead
    points: Any = None  # that are spread about as the posterior is
    source: str = ""  # of those points, in words that are only ever shown

    latest: Sample | None = None
    approximate: Sample | None = None
    exact: Sample | None = None
    error: ApproximationError | None = None  # of the approximate sample
    #: Why no exact answer can be had, if that is not for want of time.
    obstacle: Caution | None = None
    #: What only some stages read, each under its own class.
    notes: Mapping[type, Any] = _empty()

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def noting(self, *notes: Any) -> Self:
        return self.replace(notes={**self.notes, **{type(note): note for note in notes}})

    def note(self, kind: type[Note]) -> Note | None:
        return self.notes.get(kind)

    def preferring(self, candidate: Candidate) -> Self:
        """Put a candidate in the place of the first, of which it is a later form."""
        return self.replace(candidates=(candidate, *self.candidates[1:]))

    @property
    def sample(self) -> Sample:
        """Return the latest, for a stage that follows one that samples."""
        assert self.latest is not None
        return self.latest

    @property
    def answer(self) -> Sample | None:
        return self.exact or self.approximate or self.latest

    def with_sample(self, sample: Sample, usable_ess: float, is_reliable: bool = True) -> Self:
        """Take up a new sample. An exact one displaces an approximate one only if it is usable."""
        known = self.replace(latest=sample, points=sample.draws)
        likelihood = sample.posterior.likelihood
        if sample.posterior.is_approximate:
            return known if likelihood.is_corrected else known.replace(approximate=sample)
        if self.approximate is None:
            return known.replace(exact=sample)
        if is_reliable and sample.ess >= min(usable_ess, self.ess, self.approximate.ess):
            error = self.approximate.error_against(sample, sample.ess**-0.5)
            return known.replace(exact=sample, error=error)
        return known.replace(exact=None)

    def amended(self, sample: Sample) -> Self:
        """Put a sample in the place of the latest, of which it is a later form."""
        places = [k for k in ("latest", "approximate", "exact") if getattr(self, k) is self.latest]
        return self.replace(**dict.fromkeys(places, sample))
