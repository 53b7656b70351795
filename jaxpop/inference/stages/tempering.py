"""Finding the whole posterior, every mode of it, by tempering.

The points only shape a proposal, so they need not be many, and nothing that is reported rests on
their weights.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.core.errors import JaxpopError
from jaxpop.inference.algorithms.metropolis import Population
from jaxpop.inference.algorithms.mixture import Mixture, fit_mixture
from jaxpop.inference.algorithms.tempering import Effort, Tempered, raise_temperature, rejuvenate
from jaxpop.inference.algorithms.weights import concatenated, nan_to_neg_inf
from jaxpop.inference.audits.propriety import refuse_a_runaway
from jaxpop.inference.candidates import EVENT_GROWTH, NO_LIKELIHOOD, Candidate, measure_noise
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import FixedSolver, Knowledge, Sample
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import LoopState, Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.particle.tuning import MOST_PARTICLES
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.coordinates import FLAT_SD
from jaxpop.random.streams import Stream

FIRST_STEPS = 16  # of integration, which hold at most draws from a vague prior
_DIMENSIONS = 8  # that one population can search, where no lone climbers can follow it
_FLAT_EFFECT_SD = 0.25  # over which to look for an effect whose prior is flat
#: Each point is moved about once after each rise. Only a noisy likelihood can make it stick.
_EFFORT = Effort(most_moves=8, accepted_moves=1.0)
_NOISY_EFFORT = _EFFORT._replace(stuck_below=0.12)


def for_a_search(candidate: Candidate, settings: Settings) -> Candidate:
    """Give a filter a quarter of its particles, since a low temperature hides its noise."""
    fewest, most = settings.search_particles
    n = candidate.n_particles
    return candidate.with_particles(int(np.clip(n // 4, min(n, fewest), most)))


@dataclasses.dataclass(frozen=True)
class _State(LoopState):
    tempered: Tempered
    record: dict[str, Any]  # the likelihood's numerical settings


@dataclasses.dataclass(frozen=True)
class _Path:
    """The way from a base density to a posterior. The base is the prior, or else a mixture."""

    posterior: Posterior
    base: Mixture | None
    settings: Settings

    @property
    def size(self) -> int:
        likelihood = self.posterior.likelihood
        if likelihood.is_costly:
            return self.settings.population * -(-self.posterior.space.size // _DIMENSIONS)
        return self.settings.population * (
            4 if likelihood.predicts and likelihood.n_units == 1 else 2
        )

    def on(self, posterior: Posterior) -> "_Path":
        return dataclasses.replace(self, posterior=posterior)

    def population(self, stream: Stream, u: np.ndarray, floor: float = -np.inf) -> Population:
        """Score points as a population.

        Its `extras` are the log-likelihoods. A flat prior is made proper, to serve as a base.
        """
        scores = self.posterior.score(stream, u, floor)
        if self.base:
            log_base = self.base.log_density(u)
        else:
            sds = self.posterior.space.flat_sds(_FLAT_EFFECT_SD)
            log_base = nan_to_neg_inf(scores.log_prior - np.sum((u / sds) ** 2, axis=1) / 2)
        with np.errstate(invalid="ignore"):
            log_ratio = nan_to_neg_inf(scores.lp - log_base)
        return Population(u, log_base, log_ratio, scores.log_likelihood)

    def evaluate(self, stream: Stream, u: np.ndarray, state: Tempered) -> Population:
        gap = self.settings.abandoned_gap / state.temperature
        if state.temperature == 1 and self.posterior.kind.densities:
            gap = np.inf  # a density can make up lost ground
        return self.population(stream, u, min(state.population.extras.min(), 0) - gap)

    def _base_draws(self, stream: Stream) -> np.ndarray:
        if self.base:
            return self.base.draw(stream.numpy(), self.size)
        sds = self.posterior.space.flat_sds(_FLAT_EFFECT_SD)
        with self.posterior.precision():
            u = np.asarray(prior_draws(self.posterior.space, stream, self.size), float)
        return u * np.where(np.isfinite(sds), sds / FLAT_SD, 1)

    def _stronger(self, stream: Stream, u: np.ndarray) -> Posterior | None:
        """Return the likelihood with more of whatever made each of these points impossible."""
        if self.posterior.likelihood.simulates:
            scores = self.posterior.score(stream, u[: self.size])
            if np.isfinite(scores.lp_if_uncut).any():
                return self.posterior.with_more_events(EVENT_GROWTH)
        return self.posterior.strengthened()

    def begin(self, stream: Stream) -> _State:
        """Draw until half a population is possible. If none is, try a stronger likelihood."""
        batches = []
        for number in range(self.settings.prior_populations):
            u = self._base_draws(stream.child(2 * number))
            batches.append(self.population(stream.child(2 * number + 1), u))
            population = concatenated(batches)
            if (n_possible := np.isfinite(population.log_ratio).sum()) >= self.size // 2:
                break
        if not n_possible and (stronger := self._stronger(stream, population.u)):
            return self.on(stronger).begin(stream)
        record = self.posterior.likelihood.record()
        return _State(Tempered.of(population), record, done=0 if n_possible else 1)

    def step(self, stream: Stream, state: _State) -> _State:
        path = self.on(self.posterior.as_recorded(state.record))
        wanted = self.settings.kept_share * np.isfinite(state.tempered.population.log_ratio).sum()
        effort = _NOISY_EFFORT if path.posterior.likelihood.is_noisy else _EFFORT
        tempered = raise_temperature(state.tempered, wanted)
        tempered, movement = rejuvenate(stream, tempered, path.evaluate, effort, self.size)
        refuse_a_runaway(path.posterior.space, tempered.population.u)
        # The temperature grows about geometrically, so a root of it shows the progress better.
        done = 1.0 if tempered.temperature == 1 else 0.99 * tempered.temperature**0.2
        state = state.replace(tempered=tempered, done=done)
        return path._unstuck(stream.child(0), state) if movement.is_stuck and done < 1 else state

    def _unstuck(self, stream: Stream, state: _State) -> _State:
        """Deal with a population that has stopped moving.

        If noise is what holds the points, stop when near enough, or else raise the particles.
        """
        u, temperature = state.tempered.population.u, state.tempered.temperature
        first, second = measure_noise(stream, self.posterior, u)[1]
        with np.errstate(invalid="ignore"):
            variance = np.median(temperature * np.abs(first - second)) ** 2
        n = self.posterior.likelihood.n_particles
        if variance < self.settings.largest_tempered_noise:
            return state
        if temperature >= self.settings.near_enough:
            return state.replace(done=1.0)
        if n >= MOST_PARTICLES:
            return state
        path = self.on(self.posterior.with_particles(4 * n))
        if np.isfinite((fresh := path.population(stream, u)).log_ratio).any():
            state = state.replace(tempered=state.tempered._replace(population=fresh))
        return state.replace(record=path.posterior.likelihood.record())


def _search(runner: Runner, path: _Path, is_fixed: bool) -> tuple[Posterior, _State]:
    """Temper the population to the posterior.

    If the likelihood was too crude for what the search found, search again with a finer one, unless
    its solver `is_fixed`.
    """
    if path.posterior.likelihood.takes_steps and not is_fixed:
        path = path.on(path.posterior.with_steps(FIRST_STEPS))
    while True:
        state = runner.repeat("searching", path.begin, path.step)
        searched = path.posterior.as_recorded(state.record)
        if state.tempered.temperature == 0 or is_fixed or not state.is_finished:
            return searched, state
        try:
            adapted = searched.adapted_to(runner.stream(), state.tempered.population.u)
        except StoppedError:
            return searched, state.replace(done=0)
        new, old = (each.likelihood for each in (adapted, searched))
        if new.solver.reach * new.n_states <= 2 * old.solver.reach * old.n_states:
            return adapted, state
        path = path.on(adapted)


def _as_sample(posterior: Posterior, tempered: Tempered) -> Sample:
    """Keep the points for a run that stops before they are weighted. They are no answer."""
    route = f"tempered the priors towards {posterior.likelihood.title}"
    u = tempered.population.u
    return Sample(posterior, u[None], 0, route, is_finished=False, is_resampled=True)


@dataclasses.dataclass(frozen=True)
class Temper(Stage[Knowledge]):
    exactly: bool = False
    #: Whether to start from the approximate sample, widened, and not from the priors.
    from_sample: bool = False
    #: Whether to give up every exact likelihood but the filters.
    by_particles: bool = False

    @property
    def summary(self) -> str:
        start = "the widened approximation" if self.from_sample else "the priors"
        end = "the exact posterior" if self.exactly else "the approximation"
        return f"Temper from {start} to {end}{' by particles' * self.by_particles}"

    def work(self, facts: Facts, settings: Settings) -> float:
        return settings.points_of_a_search * facts.work(self.exactly)

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        if self.by_particles:
            filters = tuple(k for k in known.candidates if k.posterior.likelihood.simulates)
            known = known.replace(candidates=filters, exact=None)
        is_fixed = self.exactly and not known.approximate and bool(known.note(FixedSolver))
        posterior, state = _search(runner, self._path(runner, known), is_fixed)
        u = state.tempered.population.u
        if state.tempered.temperature == 0:
            return self._without_a_possible_point(runner, known, posterior, u)
        if self.exactly:
            known = known.preferring(known.candidates[0]._replace(posterior=posterior, noise=None))
        else:
            known = known.replace(posterior=posterior)
        latest = _as_sample(posterior, state.tempered)
        known = known.replace(points=u, source="tempering", latest=latest)
        return known, Verdict.DONE if state.is_finished else Verdict.STOPPED

    def _path(self, runner: Runner, known: Knowledge) -> _Path:
        path = functools.partial(_Path, settings=runner.settings)
        if not self.exactly:
            # If the search cannot tell which filter will be needed, that can compile meanwhile.
            if known.candidates and not known.posterior.likelihood.has_signs:
                runner.meanwhile(known.candidates[0].posterior.compile_score)
            return path(known.posterior, None)
        if not known.candidates:
            raise JaxpopError(NO_LIKELIHOOD)
        if not self.from_sample:
            return path(for_a_search(known.candidates[0], runner.settings).posterior, None)
        base = fit_mixture(runner.stream().numpy(), known.points)
        return path(known.candidates[0].posterior, base.widened(runner.settings.widening))

    def _without_a_possible_point(
        self, runner: Runner, known: Knowledge, posterior: Posterior, u: np.ndarray
    ) -> tuple[Knowledge, Verdict]:
        if self.from_sample:
            return known.replace(obstacle=Code.NO_PATH_MET()), Verdict.OUT_OF_REACH
        if self.exactly:
            raise posterior.refusal(runner.stream(), np.median(u, axis=0), runner.job.data)
        if posterior.likelihood.predicts:
            # It can name a count that nothing could give, which particles would be slow to show.
            known.posterior.refuse_impossible(u[: posterior.batch], runner.job.data)
        return known, Verdict.APPROXIMATION_FAILED
