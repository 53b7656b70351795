"""The routes for a posterior of few dimensions: find it by tempering, then weigh draws from it."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from jaxpop.base.errors import JaxpopError
from jaxpop.filters.state_box import TooLargeError
from jaxpop.likelihoods.closure import Closure
from jaxpop.likelihoods.master import Master
from jaxpop.likelihoods.particles import event_budget
from jaxpop.methods.automatic.by_correction import Sampler, corrected_samples, exact_options
from jaxpop.methods.automatic.chains import walk
from jaxpop.methods.automatic.exact import (
    FIRST_PARTICLES,
    Candidate,
    candidates,
    choose_exact,
    compiling_its_filter,
    words_for,
)
from jaxpop.methods.automatic.mixture import Mixture
from jaxpop.methods.automatic.noise import Noise
from jaxpop.methods.automatic.outlooks import can_look_ahead, looking_ahead_if_it_pays
from jaxpop.methods.automatic.readings import closure_signs
from jaxpop.methods.automatic.samples import Sample, gap_from_changes
from jaxpop.methods.automatic.targets import Target
from jaxpop.methods.automatic.tempering import proposal_from, refusal, temper
from jaxpop.methods.automatic.weighing import GOOD_EFFICIENCY, best_proposal, weigh, weighted_sample
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal, StoppedError, is_finished
from jaxpop.methods.starts.mode import refuse_impossible
from jaxpop.processes.gillespie import Gillespie
from jaxpop.random.streams import Stream

_USABLE_ESS = 100  # an exact sample of this size beats an approximate one
_ESS_OF_A_PROPOSAL = 450
_DRAWS_OF_A_SEARCH, _DRAWS_FOR_AN_EFFECTIVE_ONE = 2500, 3
_AFFORDABLE_SEARCH, _EXPLODING_SHARE = 4e9, 0.3
_AFFORDABLE_WORK = 1e10  # a minute or two, on two cores
#: Of one point. A noisy search ends wide of the posterior, where a filter needs more particles.
_MOST_WORK_AT_FIRST = 1e7
_FEWEST_UNITS_TO_REGRESS = 4
_MOST_REFINEMENTS = 5
_LARGE_GAP = 4.0  # a variance of the log-likelihood's gap, at which modes may have been missed


def _unfinished_search(target: Target, state: RunState) -> Sample:
    u = state["walkers"]["u"]
    trouble = (
        f"The search had raised the likelihood only to the power {state['power']:.2g}, so these "
        "draws are wider than the posterior."
    )
    if state["power"] == 1:
        trouble = "These are the points of the search, which had yet to be weighed."
    route = f"tempered the priors towards {words_for(target)}"
    return Sample(target, u[None], route, len(u) / 4, False, is_resampled=True, troubles=[trouble])


def _particles_for_a_search(option: Candidate) -> int:
    """Few, since a low power of the likelihood hides its noise, and wild draws are dear."""
    return int(np.clip(option.n_particles // 4, min(option.n_particles, 32), FIRST_PARTICLES))


def _work_of_a_search(job: Job, exact: Candidate) -> float:
    """Many of a prior's draws explode, and then use up their budget of events."""
    work = exact.work_of_a_path
    if exact.target.is_noisy and isinstance(job.model.process, Gillespie):
        work += _EXPLODING_SHARE * job.data.n_units * event_budget(job.data)
    return _DRAWS_OF_A_SEARCH * _particles_for_a_search(exact) * work


def from_the_prior(
    journal: Journal, ess: float, options: list[Candidate], rough: Sample | None = None
) -> Iterator[Sample]:
    """With no approximation to lean on. The first of the `options` makes the search."""
    if not options:
        raise JaxpopError(
            "No likelihood suits this model: its closure fails, and no simulated path can meet an "
            "exact count of a continuous state. Allow for counting error, or use jp.Gillespie."
        )
    n = _particles_for_a_search(options[0])
    with contextlib.nullcontext() if rough else journal.patiently():
        target, state = temper(
            journal, f"search by {options[0].name}", options[0].with_particles(n).target
        )
        if state["power"] == 0:
            raise refusal(journal, target, state)
        if not rough:
            yield _unfinished_search(target, state)
        if not is_finished(state):
            return
        draws, chosen = state["walkers"]["u"], Candidate(target, options[0].work_of_a_path)
        if can_look_ahead(target):
            chosen = looking_ahead_if_it_pays(journal, chosen, draws)
        if target.is_noisy:
            name = f"choice among {len(options)} after the search"
            ranked = [chosen, *options[1:]]
            chosen = choose_exact(journal, name, ranked, draws, most_work=_MOST_WORK_AT_FIRST)
    mixture = proposal_from(journal.stream("exact proposal"), draws)
    with contextlib.nullcontext() if rough or chosen.target.is_noisy else journal.patiently():
        yield from _weighed(journal, ess, chosen, mixture, "tempering", rough)


def _weighed(
    journal: Journal,
    ess: float,
    exact: Candidate,
    mixture: Mixture,
    source: str,
    rough: Sample | None,
    efficiency: float = GOOD_EFFICIENCY,
) -> Iterator[Sample]:
    """Weigh draws from the mixture or, if the weights are unreliable, run chains from them."""
    target, stream, attempt = exact.target, journal.stream("resampling"), 0
    while True:
        name = f"weights by {exact.name} after {source}, attempt {attempt}"
        state = weigh(
            journal, name, target, mixture, ess, exact.variance, exact.most_particles, efficiency
        )
        target, mixture = target.as_recorded(state["settings"]), Mixture(**state["mixture"])
        route = f"proposed by {source}, and weighted by {words_for(target)}"
        sample = weighted_sample(stream, state, target, route)
        if sample and (
            not rough or (sample.ess >= min(_USABLE_ESS, ess, rough.ess) and not state["failed"])
        ):
            yield sample.after(rough)
        elif rough and "draws" in state:
            yield _with_gap(stream, rough, state["draws"]["u"], state["draws"]["lp"])
        if rough and not sample and is_finished(state):
            yield rough.but(obstacle="no path of the model met these counts")
        if not sample or not is_finished(state):
            return
        # The draws may have reached further than the steps or the box were fitted to.
        finer = target.fitted_to(stream, sample.draws)
        is_wider = isinstance(target.likelihood, Master) and finer.record() != target.record()
        if attempt >= _MOST_REFINEMENTS or not (
            is_wider or finer.likelihood.steps > target.likelihood.steps
        ):
            break
        target, attempt = finer, attempt + 1
    if state["failed"]:
        route = f"ran Metropolis chains on {words_for(target)}, since weights were unreliable"
        sample = walk(journal, target, sample.draws, ess, route)
        if not rough or sample.ess >= min(_USABLE_ESS, ess, rough.ess):
            yield sample.after(rough)


def _with_gap(stream: Stream, rough: Sample, points: np.ndarray, exact_lp: np.ndarray) -> Sample:
    with np.errstate(invalid="ignore"):
        changes = exact_lp - rough.target(stream, points)["lp"]
    return rough.but(gap=gap_from_changes(rough, points, changes) or rough.gap)


def by_an_approximation(journal: Journal, ess: float, first: Target) -> Iterator[Sample]:
    rough = None
    try:
        for sample in _approximate_then_exact(journal, ess, first):
            is_rough = sample.target.kind.accuracy == "approximate" and sample.evidence
            rough = sample if is_rough else rough
            yield sample
    except TooLargeError:
        if rough:
            yield rough  # in place of any sample that the box of states cut short
        filters = [each for each in candidates(journal.job) if each.target.likelihood.simulates]
        yield from from_the_prior(journal, ess, filters, rough)


def _approximate_then_exact(journal: Journal, ess: float, first: Target) -> Iterator[Sample]:
    stream, source, rough = journal.stream("approximation"), words_for(first), None
    with journal.patiently(), compiling_its_filter(journal.job, first):
        target, state = temper(journal, "approximate search", first)
        if state["power"] > 0:
            yield _unfinished_search(target, state)
            mixture = proposal_from(stream, state["walkers"]["u"])
            wide = np.concatenate([state["wide"], state["walkers"]["u"]])
            # Laplace's approximation costs about as much as the filter that will correct it.
            wanted = min(ess, _ESS_OF_A_PROPOSAL) if first.likelihood.name == "laplace" else ess
            state = weigh(journal, "approximate weights", target, mixture, wanted)
            rough = weighted_sample(stream, state, target, f"weighted draws by {source}")
    if not rough:
        if state.get("power") == 0 and isinstance(first.likelihood, Closure):
            # It can name a count that nothing could give, which particles would be slow to show.
            with first.precision():
                refuse_impossible(first.posterior, state["walkers"]["u"][:64], journal.job.data)
        yield from from_the_prior(journal, ess, candidates(journal.job))
        return
    options, rough = exact_options(journal, rough, closure_signs(target, rough.draws))
    yield rough
    if not options:
        return
    is_far = functools.partial(_is_plainly_far, rough.sample_stats["lp"][0])
    with journal.patiently():  # for the size of the gap
        exact = choose_exact(journal, "choice", options, rough.draws, is_pointless=is_far)
    assert exact.noise is not None
    points = rough.draws[: exact.noise.lp.shape[1]]
    rough = _with_gap(stream, rough, points, np.logaddexp(*exact.noise.lp))
    yield rough

    if rough.troubles or is_far(exact.noise) or np.isinf(exact.noise.lp).all(axis=0).mean() > 0.5:
        others = [each for each in options if each.name != exact.name]
        if _work_of_a_search(journal.job, exact) < _AFFORDABLE_SEARCH:
            yield from from_the_prior(journal, ess, [exact, *others], rough)
        else:
            yield from _weighed(journal, ess, exact, proposal_from(stream, wide), source, rough)
        return
    is_dear = _DRAWS_FOR_AN_EFFECTIVE_ONE * ess * exact.work > _AFFORDABLE_WORK
    if is_dear and first.likelihood.n_units >= _FEWEST_UNITS_TO_REGRESS:
        for sample in corrected_samples(journal, ess, rough, options, _resampler(journal, ess)):
            yield sample
        if not sample.obstacle:
            return
    mixture, efficiency = best_proposal(stream, state)
    yield from _weighed(journal, ess, exact, mixture, source, rough, efficiency)


def _is_plainly_far(approximate_lp: np.ndarray, noise: Noise) -> bool:
    """Whether the gap varies so much that the approximation may have missed the posterior."""
    gaps = noise.lp - approximate_lp[: noise.lp.shape[1]]
    gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
    if gaps.shape[1] < 8:
        return False
    # What two filters at one point share is the gap, and not their noise.
    shared, unshared = np.cov(gaps)[0, 1], np.var(gaps[0] - gaps[1]) / 2
    return bool(shared > _LARGE_GAP + 3 * unshared / np.sqrt(gaps.shape[1]))


def _resampler(journal: Journal, ess: float) -> Sampler:
    def sample(name: str, target: Target, near: Sample, is_last: bool) -> Sample:
        stream = journal.stream(name)
        state = weigh(journal, name, target, proposal_from(stream, near.draws), ess)
        if found := weighted_sample(stream, state, target, "weighted draws"):
            return found
        raise StoppedError

    return sample
