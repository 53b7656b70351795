"""The likelihoods that a model has, each joined to the priors and priced. Nothing is compiled."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.core.devices import float_type, sequential_float64
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.audits.failures import Failures
from jaxpop.inference.posterior import SMALL_BATCH, Posterior, Scores
from jaxpop.inference.settings import Settings
from jaxpop.likelihoods import choice
from jaxpop.likelihoods.interface import Likelihood, Signs
from jaxpop.likelihoods.particle.tuning import (
    AIMED_VARIANCE,
    FEWEST_PARTICLES,
    Noise,
    power_of_two,
)
from jaxpop.model.model import Model
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

NO_LIKELIHOOD = (
    "No likelihood suits this model: its closure fails, and no simulated path can meet an exact "
    "count of a continuous state. Allow for counting error, or use jp.Gillespie."
)
EVENT_GROWTH = 8  # of a budget that the posterior itself has outrun
_MOST_CUT = 0.1  # the share of likely points whose cut paths matter, above which it has
#: From so many units or counts, a sum of terms makes a filter's noise bell-shaped.
_MANY_UNITS = 4
_MANY_COUNTS = 200
_SMALL_FILTER = 256  # particles in all, up to which more pairs cost next to nothing


def _paired_scores(stream: Stream, posterior: Posterior, draws: np.ndarray) -> Scores:
    """Run two filters at each of the first draws."""
    likelihood = posterior.likelihood
    n_pairs = SMALL_BATCH
    if likelihood.n_units >= _MANY_UNITS or likelihood.series.times.size > _MANY_COUNTS:
        n_pairs //= 2
    elif likelihood.n_particles * likelihood.n_units <= _SMALL_FILTER:
        n_pairs *= 2
    points = draws[:n_pairs]
    return posterior.score(stream, np.concatenate([points, points]))


def measure_noise(
    stream: Stream, posterior: Posterior, draws: np.ndarray
) -> tuple[Noise, np.ndarray]:
    """Return the noise of two filters at each of the first draws, and their (2, points) lp."""
    return _noise_of(_paired_scores(stream, posterior, draws))[:2]


def _noise_of(scores: Scores) -> tuple[Noise, np.ndarray, np.ndarray]:
    by_unit = np.array(np.split(nan_to_neg_inf(scores.by_unit), 2))
    return Noise.between(*by_unit), nan_to_neg_inf(scores.lp).reshape(2, -1), by_unit


def _work_of_a_path(posterior: Posterior, events: float | None) -> float:
    space = posterior.space
    varying = space.fixed | {each.name: np.ones(1) for each in space.regressions}
    return float(posterior.likelihood.work(varying, events))


class Candidate(NamedTuple):
    """A posterior with its price, and with its noise once that has been measured."""

    posterior: Posterior
    work_of_a_path: float  # through every unit, or that of a whole point if it has no particles
    noise: Noise | None = None
    #: Two estimates of the log density at each of the draws at which the noise was measured.
    paired_lp: Any = None
    paired_by_unit: Any = None  # those of each unit's log-likelihood, as (2, points, units)

    @classmethod
    def priced(cls, posterior: Posterior, signs: Signs | None = None) -> "Candidate":
        """Price this likelihood.

        An approximation's `signs` tell the events, and the particles, that will be needed.
        """
        events = np.nan if signs is None else float(np.median(signs.events_per_path))
        found = cls(posterior, _work_of_a_path(posterior, events if np.isfinite(events) else None))
        return found.with_particles(power_of_two(posterior.likelihood.particles_expected(signs)))

    @property
    def is_noisy(self) -> bool:
        return self.posterior.likelihood.is_noisy

    @property
    def n_particles(self) -> int:
        return self.posterior.likelihood.n_particles

    @property
    def variance(self) -> float:
        return self.noise.variance if self.noise else AIMED_VARIANCE * self.is_noisy

    @property
    def work(self) -> float:
        """Return the work of one point, with the particles that would bring its variance to the
        aim.
        """
        if not self.is_noisy:
            return self.work_of_a_path
        wanted = max(self.n_particles * self.variance / AIMED_VARIANCE, FEWEST_PARTICLES)
        return wanted * self.work_of_a_path

    def cost(self, settings: Settings) -> float:
        """Return its work, less the allowance that an answer with no noise is worth."""
        return self.work / (1 if self.is_noisy else settings.worth_of_no_noise)

    def most_particles(self, settings: Settings) -> int:
        return power_of_two(settings.most_work_of_a_point / self.work_of_a_path)

    @property
    def least_work(self) -> float:
        return (FEWEST_PARTICLES if self.is_noisy else 1) * self.work_of_a_path

    def with_particles(self, n: int) -> "Candidate":
        if not self.is_noisy or n == self.n_particles:
            return self
        noise = self.noise and Noise(self.noise.by_unit * self.n_particles / n)
        return self._replace(posterior=self.posterior.with_particles(n), noise=noise)

    def measured(self, stream: Stream, draws: np.ndarray) -> "Candidate":
        """Adapt it to these draws, and measure its noise at the first of them."""
        if self.is_noisy:
            scores = _paired_scores(stream, self.posterior, draws)
            n_cut = Failures.among(scores.lp, scores.lp_if_uncut, scores.cut).mattered
            roomier = self.posterior.with_more_events(EVENT_GROWTH)
            if roomier and n_cut > _MOST_CUT * len(scores.lp):
                return self._replace(posterior=roomier).measured(stream, draws)
            return Candidate(self.posterior, self.work_of_a_path, *_noise_of(scores))
        adapted = self.posterior.adapted_to(stream, draws)
        growth = adapted.likelihood.resolution / self.posterior.likelihood.resolution
        scores = adapted.score(stream, draws[:SMALL_BATCH])
        pairs = (np.array([nan_to_neg_inf(each)] * 2) for each in (scores.lp, scores.by_unit))
        no_noise = Noise(np.zeros(adapted.likelihood.n_units))
        return Candidate(adapted, growth * self.work_of_a_path, no_noise, *pairs)


def by_price(
    posteriors: list[Posterior], settings: Settings, signs: Signs | None = None
) -> tuple[Candidate, ...]:
    """Price each, and put first the one that is likeliest to be the cheapest."""

    def expected_cost(candidate: Candidate) -> float:
        if not candidate.posterior.likelihood.is_costly:
            return 0.0
        if not candidate.is_noisy:
            return candidate.cost(settings)
        return candidate.posterior.likelihood.particles_expected(signs) * candidate.work_of_a_path

    return tuple(sorted((Candidate.priced(each, signs) for each in posteriors), key=expected_cost))


@dataclasses.dataclass
class Likelihoods:
    """The likelihoods of `choice.LIKELIHOODS` that take a model.

    Each sort is built when first asked for.
    """

    model: Model
    priors: Mapping[str, Any]
    data: Counts
    #: Whether a likelihood that can draw a hidden path does so with each score.
    draws_paths: bool = False
    #: For each likelihood that was tried and does not take the model, the reason.
    refusals: dict[str, str] = dataclasses.field(default_factory=dict)
    _built: dict[type[Likelihood], list[Posterior]] = dataclasses.field(default_factory=dict)
    _spaces: dict[np.dtype, Space] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def cheap(self) -> Posterior | None:
        """Return the likelihood that can find the posterior for next to nothing: an exact one if
        any.
        """
        approximation = None
        for posterior in self._posteriors(simulates=False):
            if not (posterior.likelihood.is_costly or posterior.is_approximate):
                return posterior
            if not posterior.likelihood.is_costly:
                approximation = approximation or posterior
        return approximation

    @functools.cached_property
    def costly(self) -> list[Posterior]:
        """Return every other likelihood that is exact or unbiased."""
        every = [*self._posteriors(simulates=False), *self._posteriors(simulates=True)]
        return [each for each in every if each.likelihood.is_costly and not each.is_approximate]

    @property
    def exact(self) -> list[Posterior]:
        """Return the exact and unbiased ones.

        A cheap one needs no other, unless its box of states may yet grow too large.
        """
        if not self.cheap or self.cheap.is_approximate:
            return self.costly
        return [self.cheap, *(self.costly if self.cheap.likelihood.may_outgrow else ())]

    def _posteriors(self, simulates: bool) -> Iterator[Posterior]:
        for kind in choice.LIKELIHOODS:
            if kind.simulates == simulates and not kind.is_joint:
                if kind not in self._built:
                    self._built[kind] = list(self._build(kind))
                yield from self._built[kind]

    def _build(self, kind: type[Likelihood]) -> Iterator[Posterior]:
        is_x64 = float_type() == np.float64
        with jax.enable_x64(is_x64 or not kind.simulates):
            suits = kind.suits(self.model, self.data)
        for variant in kind.variants(self.model, self.data) if suits else ():
            precision = jax.enable_x64(variant.needs_float64 or is_x64)
            with precision if kind.simulates else sequential_float64(self.data.n_units):
                space = self._space()
                likelihood = self._or_refusal(kind, variant.options)
                posterior = likelihood and Posterior.of(space, likelihood)
            if posterior:
                yield posterior.replace(draws_paths=self.draws_paths and kind.simulates)

    def _space(self) -> Space:
        if float_type() not in self._spaces:
            self._spaces[float_type()] = Space.build(self.model, self.priors, self.data)
        return self._spaces[float_type()]

    def _or_refusal(self, kind: type[Likelihood], options: Mapping[str, Any]) -> Likelihood | None:
        try:
            kind.require(self.model)
            return kind.build(self.model, self.data, **options)
        except JaxpopError as refusal:
            if kind.simulates:  # which every model can, so the fault lies in the input
                raise
            self.refusals[kind.name] = str(refusal)
            return None
