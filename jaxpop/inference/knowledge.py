"""What the stages of a posterior hand to one another."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.inference.algorithms.approximation_error import ApproximationError
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.settings import Settings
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
    #: Whether it has yet to be shown that the likelihood's steps or states did not shape it.
    awaits_an_audit: bool = False
    #: Whether draws repeat one another in no order, so that only `ess` can tell their worth.
    is_resampled: bool = False
    #: Whether it gave every mode of the search its due, however few draws that came to.
    has_weighed_modes: bool = False
    factor: np.ndarray | None = None  # that makes the posterior round, if the sampler learnt one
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


class FixedSolver(NamedTuple):
    """The numerical settings that the user gave, or that an earlier sample showed to be needed."""

    record: Mapping[str, Any]
    n_refinements: int = 0


class ShareKept(NamedTuple):
    """The share of the effective size of chains that their weights were found to keep."""

    share: float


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
    error: ApproximationError | None = None  # of the approximate sample, once exact draws show it
    has_a_large_gap: bool = False  # which can be plain before it has been measured
    #: Why no exact answer was sought any further, if time had not run out.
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

    def ess_worth_having(self, work_of_a_draw: float, settings: Settings) -> float:
        """Return the effective size to aim at, which is more than is wanted if that comes cheap."""
        affordable = settings.work_for_good_measure / work_of_a_draw
        return float(np.clip(affordable, self.ess, settings.good_measure * self.ess))

    def with_sample(self, sample: Sample, settings: Settings, is_reliable: bool = True) -> Self:
        """Take up a new sample. It displaces an approximate one only if it is the better answer."""
        likelihood = sample.posterior.likelihood
        sample = sample.replace(awaits_an_audit=likelihood.takes_steps or likelihood.truncates)
        known = self.replace(latest=sample, points=sample.draws)
        if sample.posterior.is_approximate:
            is_worse = self.approximate and sample.ess < self.approximate.ess
            if likelihood.is_corrected or (is_worse and not sample.is_finished):
                return known
            return known.replace(approximate=sample, source=likelihood.title)
        if self.approximate is None:
            return known.replace(exact=sample)
        is_usable = is_reliable and sample.ess >= min(settings.usable_ess, self.ess)
        if is_usable or (is_reliable and sample.ess >= settings.ess_to_measure_a_gap):
            known = known.replace(error=self.approximate.error_against(sample, sample.ess**-0.5))
        return known.replace(exact=sample if is_usable else None)

    def amended(self, sample: Sample) -> Self:
        """Put a sample in the place of the latest, of which it is a later form."""
        places = [k for k in ("latest", "approximate", "exact") if getattr(self, k) is self.latest]
        return self.replace(**dict.fromkeys(places, sample))
