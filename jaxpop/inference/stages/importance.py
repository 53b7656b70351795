"""Importance sampling from a mixture, which is refitted until its weights can be relied on.

    weight(u) = prior(u) * likelihood(u) / mixture(u),    evidence = the mean weight.

The likelihood may be a noisy, unbiased estimate, and the answer is still exact (Tran, Scharth, Pitt
and Kohn 2014). A finished run keeps only the draws from the last mixture, so that no fit of a
mixture can bias them.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.adaptive_importance import Draws, Round, learn_mixture, pooled
from jaxpop.inference.algorithms.mixture import Mixture, fit_mixture
from jaxpop.inference.algorithms.weights import (
    concatenated,
    mean_and_error,
    pareto_k,
    resample_indices,
)
from jaxpop.inference.audits.failures import Failures, hidden_shares, with_cut_paths_run_on
from jaxpop.inference.candidates import EVENT_GROWTH, Candidate, measure_noise
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.landscape import Landscape
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import LoopState, Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.particle.tuning import AIMED_VARIANCE, particles_for
from jaxpop.random.streams import Stream

_DRAWS_FOR_AN_EFFECTIVE_ONE = 4  # in the equally weighted sample, which so loses little
_LIGHT_STEP = 512  # particles of one point, below which a step takes several batches
_EXCELLENT_EFFICIENCY = 0.7  # at which a mixture is not worth fitting again for the next stage
#: The share of a mixture's efficiency that is to be hoped for from it on a posterior much alike.
_KEPT_EFFICIENCY = 0.6
_LEAST_HOPED_EFFICIENCY = 0.1
_LARGEST_EXCUSED_VARIANCE = 1.5  # beyond this, noise is mended by a refit too
_SHARE_THAT_RESHAPES = 0.2  # of the weight, that cut paths could add
_NEARLY_AS_DEAR = 0.25  # an approximation's work, as a share of the exact likelihood's


@dataclasses.dataclass(frozen=True)
class _State(LoopState):
    """`done` is the effective size so far."""

    mixture: Mixture
    record: dict[str, Any]  # the likelihood's numerical settings
    variance: float  # of the log-likelihood
    draws: Draws | None = None  # from that mixture
    earlier: tuple[Round, ...] = ()
    review_at: int = 0
    has_failed: bool = False

    @property
    def rounds(self) -> list[Round]:
        return [*self.earlier, *([Round(self.draws, self.mixture)] if self.draws else [])]


class _Approximated(NamedTuple):
    """The rounds that weighted the approximation, from which to propose for the exact posterior."""

    sample: Sample
    state: _State


def is_reliable(draws: Draws, ess: float, settings: Settings) -> bool:
    return ess > 0 and (
        softmax(draws.log_weights).max() * ess < settings.harmless_weight
        or pareto_k(draws.log_weights) <= settings.largest_pareto_k
    )


@dataclasses.dataclass(frozen=True)
class _Sampler:
    runner: Runner
    candidate: Candidate
    efficiency: float  # before the filter's noise, below which a mixture is refitted
    landscape: Landscape | None = None

    def _anchored(self, mixture: Mixture) -> Mixture:
        """Keep some draws for each mode, since a fit to the others could neglect it."""
        share = self.runner.settings.share_for_modes
        return mixture.beside(self.landscape.mixture, share) if self.landscape else mixture

    def _more_draws(self, stream: Stream, posterior: Posterior, state: _State) -> Draws:
        likelihood, floor = posterior.likelihood, -np.inf
        n_batches = 2
        if likelihood.simulates:
            n_batches = int(
                np.clip(_LIGHT_STEP // (likelihood.n_particles * likelihood.n_units), 1, 8)
            )
            if state.draws and not posterior.kind.densities:  # a density could make up lost ground
                typical = np.median(state.draws.log_likelihood)
                floor = min(typical, 0) - self.runner.settings.abandoned_gap
        u = state.mixture.draw(stream.numpy(), n_batches * posterior.batch)
        new = Draws.scored(posterior, stream, u, state.mixture.log_density(u), floor)
        return concatenated([state.draws, new]) if state.draws else new

    def _refitted(self, stream: Stream, posterior: Posterior, state: _State) -> _State:
        """Begin a new round, whose mixture and filter have learnt from all the earlier ones."""
        mixture, likely = learn_mixture(stream.numpy(), state.rounds)
        state = state.replace(earlier=tuple(state.rounds), draws=None, done=0.0, review_at=0)
        state = state.replace(mixture=self._anchored(mixture) if mixture else state.mixture)
        if not posterior.likelihood.is_noisy:
            return state
        n = posterior.likelihood.n_particles
        variance = measure_noise(stream, posterior, likely)[0].variance
        most = self.candidate.most_particles(self.runner.settings)
        wanted = particles_for(n, variance, AIMED_VARIANCE, most)
        record = posterior.with_particles(wanted).likelihood.record()
        return state.replace(record=record, variance=variance * n / wanted)

    def step(self, stream: Stream, state: _State) -> _State:
        settings = self.runner.settings
        posterior = self.candidate.posterior.as_recorded(state.record)
        draws = self._more_draws(stream.child(0), posterior, state)
        n_drawn, ess = len(draws.u), draws.ess
        first_review = settings.draws_before_a_review * max(posterior.space.size, 4)
        if ess < state.total and n_drawn < max(state.review_at, first_review):
            return state.replace(draws=draws, done=ess)
        has_outrun = False
        # Before the end, cut paths are worth running on only if they could change the mixture.
        if ess >= state.total or hidden_shares(draws).sum() > _SHARE_THAT_RESHAPES:
            draws, has_outrun = with_cut_paths_run_on(posterior, draws, settings)
            ess = draws.ess
        state = state.replace(draws=draws, done=ess, review_at=2 * n_drawn)
        if has_outrun and (roomier := posterior.with_more_events(EVENT_GROWTH)):
            state = state.replace(record=roomier.likelihood.record())
            return self._refitted(stream.child(1), roomier, state)
        if state.is_finished:
            is_poor = is_hopeless = not is_reliable(draws, ess, settings)
        else:
            expected = self.efficiency * np.exp(-min(state.variance, _LARGEST_EXCUSED_VARIANCE))
            # A new round throws this one away, which pays only while most of the work is ahead.
            is_poor = ess < expected * n_drawn and ess < state.total / 3
            is_hopeless = (
                ess < settings.hopeless_efficiency * n_drawn and n_drawn >= 4 * first_review
            )
        if is_poor and len(state.earlier) < settings.most_refits:
            return self._refitted(stream.child(1), posterior, state)
        return state.replace(done=state.total, has_failed=True) if is_hopeless else state

    def _will_do(self, state: _State) -> bool:
        return bool(state.draws and is_reliable(state.draws, state.done, self.runner.settings))

    def run(self, mixture: Mixture, aim: float, wanted: float) -> _State:
        """Draw until the effective size reaches the `aim`. Once it is as `wanted`, that will do."""
        posterior = self.candidate.posterior
        record, variance = posterior.likelihood.record(), self.candidate.variance
        first = _State(self._anchored(mixture), record, variance, total=aim)
        label = f"weighting draws {'approximately' if posterior.is_approximate else 'exactly'}"
        state = self.runner.repeat(label, lambda _: first, self.step)
        state = state.replace(total=wanted)
        if state.is_finished and (state.has_failed or state.done >= aim or self._will_do(state)):
            return state
        # Out of time, the earlier rounds are worth the slight bias of having shaped the later ones.
        rounds = state.rounds
        draws = max((pooled(rounds[k:]) for k in range(len(rounds))), key=lambda each: each.ess)
        return state.replace(draws=draws, done=0)


def _failures(draws: Draws, settings: Settings) -> tuple[dict[str, Any], list[Caution]]:
    """Return the warnings about failed points.

    Cut paths and NaN are warned of only if they reach the posterior, and not just far tails.
    """
    failures = Failures.among(draws.lp, draws.lp_if_uncut, draws.cut)
    if not hidden_shares(draws).sum() > settings.share_that_matters:
        failures = failures._replace(mattered=0)
    weights = softmax(draws.log_weights)
    edge = np.quantile(draws.log_proposal, 0.05, weights=weights, method="inverted_cdf")
    has_holes = np.isnan(draws.lp[draws.log_proposal >= edge]).mean() > settings.share_that_matters
    return failures.report(warns_of_nan=has_holes)


def weighted_sample(
    runner: Runner,
    draws: Draws,
    posterior: Posterior,
    route: str,
    ess: float,
    is_finished: bool,
    variance: float,
) -> Sample:
    """Resample the draws to equal weights, for an effective size of about `ess`.

    `variance` is that of the log-likelihood.
    """
    figures, cautions = _failures(draws, runner.settings)
    figures |= {"pareto_k": pareto_k(draws.log_weights), "weighted_draws": len(draws.u)}
    if posterior.likelihood.is_noisy:
        figures |= {"log_likelihood_variance": float(variance)}
    n = _DRAWS_FOR_AN_EFFECTIVE_ONE * int(ess)
    chosen = resample_indices(runner.stream().numpy(), draws.log_weights, n)
    return Sample(
        posterior,
        draws.u[chosen][None],
        draws.ess,
        route,
        is_finished,
        is_resampled=True,
        has_weighed_modes=True,
        largest_r_hat=np.inf,
        evidence=mean_and_error(draws.log_weights),
        states={name: table[chosen][None] for name, table in draws.states.items()},
        sample_stats={"lp": draws.lp[chosen][None]},
        diagnostics=figures,
        cautions=cautions,
    )


def _as_sample(runner: Runner, state: _State, posterior: Posterior, route: str) -> Sample | None:
    """Return the `weighted_sample` of a run, or None if no draw has any weight."""
    draws = state.draws
    if not draws or not (ess := draws.ess):
        return None
    sample = weighted_sample(
        runner, draws, posterior, route, state.total, state.is_finished, state.variance
    )
    if state.has_failed or not is_reliable(draws, ess, runner.settings):
        return sample.adding({}, [Code.HEAVY_WEIGHTS(k=sample.diagnostics["pareto_k"])])
    return sample


def ess_worth_having(known: Knowledge, candidate: Candidate, settings: Settings) -> float:
    work = settings.draws_for_an_effective_one * candidate.work
    if candidate.posterior.likelihood.is_costly:
        work /= settings.good_measure_share_if_costly
    return known.ess_worth_having(work, settings)


@dataclasses.dataclass(frozen=True)
class ImportanceSample(Stage[Knowledge]):
    exactly: bool = False

    gives_an_answer = True

    @property
    def summary(self) -> str:
        by = "the exact likelihood" if self.exactly else "the approximation"
        return f"Weight draws from a mixture by {by}"

    def work(self, facts: Facts, settings: Settings) -> float:
        return settings.draws_for_an_effective_one * facts.ess * facts.work(self.exactly)

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        return (self._exactly if self.exactly else self._approximately)(runner, known)

    def _approximately(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        candidate, ess, is_first = (
            Candidate.priced(known.posterior),
            known.ess,
            not known.approximate,
        )
        if is_first and any(
            candidate.work > _NEARLY_AS_DEAR * k.work for k in known.candidates[:1]
        ):
            ess = min(ess, runner.settings.ess_of_a_costly_approximation)
        mixture = fit_mixture(runner.stream().numpy(), known.points)
        sampler = _Sampler(
            runner, candidate, runner.settings.good_efficiency, known.note(Landscape)
        )
        is_the_answer = known.posterior.likelihood.is_corrected
        aim = ess_worth_having(known, candidate, runner.settings) if is_the_answer else ess
        state = sampler.run(mixture, aim, ess)
        title = known.posterior.likelihood.title
        route = f"weighted draws by {title}" if is_first else "weighted draws"
        if not (sample := _as_sample(runner, state, known.posterior, route)):
            if not is_first:
                raise StoppedError
            return known, Verdict.APPROXIMATION_FAILED
        known = known.with_sample(sample, runner.settings)
        if is_first:
            known = known.noting(_Approximated(sample, state))
        return known, Verdict.of_a_loop(state.is_finished)

    def _proposal(self, runner: Runner, known: Knowledge) -> tuple[Mixture, float]:
        """Return a mixture for the points in hand, and the efficiency to hope for from it."""
        rng, good = runner.stream().numpy(), runner.settings.good_efficiency
        earlier = known.note(_Approximated)
        if not earlier or earlier.sample.u is not known.sample.u:
            return fit_mixture(rng, known.points), good
        state = earlier.state
        assert state.draws is not None
        mixture, efficiency = state.mixture, state.draws.ess / len(state.draws.u)
        if efficiency < _EXCELLENT_EFFICIENCY:
            mixture = learn_mixture(rng, state.rounds)[0] or mixture
        return mixture, float(np.clip(_KEPT_EFFICIENCY * efficiency, _LEAST_HOPED_EFFICIENCY, good))

    def _exactly(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        candidate = known.candidates[0]
        mixture, efficiency = self._proposal(runner, known)
        sampler = _Sampler(runner, candidate, efficiency, known.note(Landscape))
        aim = ess_worth_having(known, candidate, runner.settings)
        state = sampler.run(mixture, aim, known.ess)
        posterior = candidate.posterior.as_recorded(state.record)
        route = f"proposed by {known.source}, and weighted by {posterior.likelihood.title}"
        known = known.preferring(candidate._replace(posterior=posterior)).replace(obstacle=None)
        if not (sample := _as_sample(runner, state, posterior, route)):
            if not state.is_finished:
                return known, Verdict.STOPPED
            return known.replace(obstacle=Code.NO_PATH_MET()), Verdict.OUT_OF_REACH
        known = known.with_sample(sample, runner.settings, not state.has_failed)
        return known, Verdict.UNRELIABLE if state.has_failed else Verdict.of_a_loop(
            state.is_finished
        )
