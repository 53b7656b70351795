"""The ways to an exact posterior. Each yields better and better samples, until it is stopped.

An approximation goes first, where the model has one, because it finds the posterior for next to
nothing. Then the exact likelihood corrects it: by weights where they will do, by a regression for
each unit where units are many, and by Markov chains where neither is reliable.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxpop.base.errors import JaxpopError
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.likelihoods.master import Master
from jaxpop.likelihoods.particles import event_budget
from jaxpop.methods.audits.closure_signs import Signs
from jaxpop.methods.audits.truncation import with_room
from jaxpop.methods.automatic.chains import walk
from jaxpop.methods.automatic.correction import (
    LARGEST_SHIFT,
    Estimate,
    Study,
    correctable,
    exact_for_units,
)
from jaxpop.methods.automatic.exact import (
    FIRST_PARTICLES,
    Candidate,
    candidates,
    choose_exact,
    compiling_its_filter,
    is_in_reach,
    master_equation,
    words_for,
)
from jaxpop.methods.automatic.gradients import completed, follow_gradients, gradient_sample
from jaxpop.methods.automatic.mixture import Mixture
from jaxpop.methods.automatic.noise import Noise
from jaxpop.methods.automatic.readings import closure_signs
from jaxpop.methods.automatic.samples import Sample, gap_between, gap_from_changes
from jaxpop.methods.automatic.targets import Target
from jaxpop.methods.automatic.tempering import proposal_from, refusal, temper
from jaxpop.methods.automatic.weighing import GOOD_EFFICIENCY, best_proposal, weigh, weighted_sample
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal, StoppedError, is_finished
from jaxpop.processes.gillespie import Gillespie
from jaxpop.random.streams import Stream

USUAL_TIME_LIMIT = 300.0
_MOST_COORDINATES_TO_WEIGH = 12
_MOST_STATES_FOR_GRADIENTS = 300
_USABLE_ESS = 100  # an exact sample of this size beats an approximate one
_ESS_OF_A_PROPOSAL = 450
_USABLE_ERROR = 0.1  # in sds, and so does a correction with this Monte Carlo error
_DRAWS_OF_A_SEARCH, _DRAWS_FOR_AN_EFFECTIVE_ONE = 2500, 3
_AFFORDABLE_SEARCH, _EXPLODING_SHARE = 4e9, 0.3
_AFFORDABLE_WORK = 1e10  # a minute or two, on two cores
_FEWEST_UNITS_TO_REGRESS = 4
_LARGE_GAP = 4.0  # a variance of the log-likelihood's gap, at which modes may have been missed
_MOST_STUDIES = 4
_STUDY_SHARE = 0.8  # of the time limit, which leaves time to sample what was learnt


def noise_free_target(job: Job) -> Target | None:
    """The likelihood that needs no simulation, exact or not, if the model has one."""
    with contextlib.suppress(JaxpopError):
        return Target.build(job, lambda: choose_likelihood(job.model, job.data))
    return None


def posterior_samples(journal: Journal, ess: float) -> Iterator[Sample]:
    first = noise_free_target(journal.job)
    if first is None:
        Target.build(
            journal.job,
            lambda: choose_likelihood(
                journal.job.model, journal.job.data, "particles", may_simulate=True
            ),
        )
        return _from_the_prior(journal, ess, candidates(journal.job))
    learns_scales = any(each.groups or each.shrinkage for each in first.space.regressions)
    if learns_scales or first.space.size > _MOST_COORDINATES_TO_WEIGH:
        return _by_gradients(journal, ess, first)
    if first.kind.accuracy == "exact":
        return _from_the_prior(journal, ess, [Candidate(first, 1.0)])
    return _by_an_approximation(journal, ess, first)


def _patiently(journal: Journal) -> contextlib.AbstractContextManager:
    """For what must be done if there is to be any answer, however short the user's time limit."""
    return journal.limited_to(max(journal.time_limit, USUAL_TIME_LIMIT))


def _unfinished_search(target: Target, state: RunState) -> Sample:
    u = state["walkers"]["u"]
    trouble = (
        f"The search had raised the likelihood only to the power {state['power']:.2g}, so these "
        "draws are wider than the posterior."
    )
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


def _from_the_prior(
    journal: Journal, ess: float, options: list[Candidate], rough: Sample | None = None
) -> Iterator[Sample]:
    """With no approximation to lean on. The first of the `options` makes the search."""
    if not options:
        raise JaxpopError(
            "No likelihood suits this model: its closure fails, and no simulated path can meet an "
            "exact count of a continuous state. Allow for counting error, or use jp.Gillespie."
        )
    n = _particles_for_a_search(options[0])
    with contextlib.nullcontext() if rough else _patiently(journal):
        target, state = temper(journal, "exact search", options[0].with_particles(n).target)
        if state["power"] == 0:
            raise refusal(journal, target, state)
        if not rough:
            yield _unfinished_search(target, state)
        if not is_finished(state):
            return
        draws, chosen = state["walkers"]["u"], Candidate(target, options[0].work_of_a_path)
        if target.is_noisy:
            chosen = choose_exact(journal, "choice after the search", [chosen, *options[1:]], draws)
    mixture = proposal_from(journal.stream("exact proposal"), draws)
    with contextlib.nullcontext() if rough or chosen.target.is_noisy else _patiently(journal):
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
        name = f"weights after {source}, attempt {attempt}"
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
        if not sample or not is_finished(state):
            return
        # The draws may have reached further than the steps or the box were fitted to.
        finer = target.fitted_to(stream, sample.draws)
        is_wider = isinstance(target.likelihood, Master) and finer.record() != target.record()
        if attempt > 1 or not (is_wider or finer.likelihood.steps > target.likelihood.steps):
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


def _exact_options(journal: Journal, rough: Sample, signs: Signs | None) -> tuple[list, Sample]:
    """The exact likelihoods that are in reach, and the sample with the reason if none is."""
    options = candidates(journal.job, signs)
    obstacle = "no simulated path can meet an exact count of a continuous state"
    if options:
        obstacle = "its paths have too many events to simulate (jp.TauLeap would need far fewer)"
    options = list(filter(is_in_reach, options))
    return options, rough if options else rough.but(obstacle=obstacle)


def _by_an_approximation(journal: Journal, ess: float, first: Target) -> Iterator[Sample]:
    stream, source, rough = journal.stream("approximation"), words_for(first), None
    with _patiently(journal), compiling_its_filter(journal.job, first):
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
        yield from _from_the_prior(journal, ess, candidates(journal.job))
        return
    options, rough = _exact_options(journal, rough, closure_signs(target, rough.draws))
    yield rough
    if not options:
        return
    is_far = functools.partial(_is_plainly_far, rough.sample_stats["lp"][0])
    with _patiently(journal):  # for the size of the gap
        exact = choose_exact(journal, "choice", options, rough.draws, is_pointless=is_far)
    assert exact.noise is not None
    points = rough.draws[: exact.noise.lp.shape[1]]
    rough = _with_gap(stream, rough, points, np.logaddexp(*exact.noise.lp))
    yield rough

    if rough.troubles or is_far(exact.noise) or np.isinf(exact.noise.lp).all(axis=0).mean() > 0.5:
        others = [each for each in options if not each.is_like(exact)]
        if _work_of_a_search(journal.job, exact) < _AFFORDABLE_SEARCH:
            yield from _from_the_prior(journal, ess, [exact, *others], rough)
        else:
            yield from _weighed(journal, ess, exact, proposal_from(stream, wide), source, rough)
        return
    is_dear = _DRAWS_FOR_AN_EFFECTIVE_ONE * ess * exact.work > _AFFORDABLE_WORK
    if is_dear and first.likelihood.n_units >= _FEWEST_UNITS_TO_REGRESS:
        for sample in _corrected(journal, ess, rough, options, _resampler(journal, ess)):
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


Sampler = Callable[[str, Target, Sample, bool], Sample]
"""From a stage's name, a posterior, a sample near it, and whether this one is to be the last."""


def _resampler(journal: Journal, ess: float) -> Sampler:
    def sample(name: str, target: Target, near: Sample, is_last: bool) -> Sample:
        stream = journal.stream(name)
        state = weigh(journal, name, target, proposal_from(stream, near.draws), ess)
        if found := weighted_sample(stream, state, target, "weighted draws"):
            return found
        raise StoppedError

    return sample


def _shuffled(journal: Journal, sample: Sample) -> np.ndarray:
    return journal.stream("shuffle").numpy().permutation(sample.draws)


def _as_exact(sample: Sample, exact: Target, found: Estimate, source: str) -> Sample:
    evidence = sample.evidence and (
        sample.evidence[0],
        np.hypot(sample.evidence[1], found.level_error),
    )
    figures = {
        "correction_points": found.n_points,
        "correction_error": float(found.error),
        "correction_misfit": float(max(found.misfit, 0)),
    }
    route = (
        f"{sample.route} on {source}, corrected for each unit by {words_for(exact)} to within "
        f"{found.error:.2f} sd"
    )
    diagnostics = {**sample.diagnostics, **figures}
    return sample.but(target=exact, route=route, evidence=evidence, diagnostics=diagnostics)


def _corrected(
    journal: Journal, ess: float, rough: Sample, options: list[Candidate], sampler: Sampler
) -> Iterator[Sample]:
    """Correct each unit's likelihood, sample again, and repeat until the posterior stays put."""
    with _patiently(journal):
        exact = exact_for_units(journal, "choice for units", options, _shuffled(journal, rough))
    latest, found, aimed_error = rough, None, ess**-0.5
    for number in range(_MOST_STUDIES):
        study = Study(correctable(latest.target), exact, latest.draws, found)
        with journal.limited_to(_STUDY_SHARE * journal.time_limit):
            found = study.run(journal, f"study {number}", aimed_error, exact.space.is_proper)
        if number == 0 and np.isfinite(found.gap.error):
            rough = rough.but(gap=found.gap)
        yield rough
        is_last = not found.is_too_far
        if is_last and found.is_too_rough:
            break
        if is_last and found.error > max(_USABLE_ERROR, aimed_error):
            return  # for want of time
        name, before = f"corrected by study {number} of {found.n_points} points", latest
        limit = journal.elapsed + USUAL_TIME_LIMIT if is_last else journal.time_limit
        with journal.limited_to(limit):
            latest = sampler(name, study.corrected_by(found.correction), latest, is_last)
        if is_last and latest.troubles and not rough.troubles:
            break
        rough = rough.but(
            gap=gap_between(rough, latest)._replace(error=np.hypot(found.error, rough.ess**-0.5))
        )
        if is_last and abs(gap_between(before, latest).shift) < LARGEST_SHIFT + 1:
            yield _as_exact(latest.but(gap=rough.gap), exact, found, words_for(rough.target))
            return
    yield rough.but(obstacle="its gap from the approximation is too large or too rough to learn")


def _by_gradients(journal: Journal, ess: float, first: Target) -> Iterator[Sample]:
    master = master_equation(journal.job) if first.kind.accuracy != "exact" else None
    if master and master.target.likelihood.box.n_states <= _MOST_STATES_FOR_GRADIENTS:
        with contextlib.suppress(JaxpopError), master.target.precision():
            first = Target(with_room(master.target.posterior), in_float64=True)
    is_exact, stream = first.kind.accuracy == "exact", journal.stream("evidence")
    target = first if is_exact else correctable(first)
    with _patiently(journal):
        state = follow_gradients(journal, "gradients", target, ess, is_last=is_exact)
    rough = gradient_sample(state, target, f"ran NUTS on {words_for(first)}")
    if is_exact:
        yield completed(stream, rough)
        return
    signs = closure_signs(rough.target, _shuffled(journal, rough))
    options, rough = _exact_options(journal, rough, signs)

    def sampler(name: str, target: Target, _: Sample, is_last: bool) -> Sample:
        nonlocal state
        # Only the chains' places carry over, since a fence may have forced a small step on them.
        state = follow_gradients(journal, name, target, ess, tuned | {"u": state["u"]}, is_last)
        sample = gradient_sample(state, target, "ran NUTS")
        return completed(stream, sample) if is_last else sample

    sample, tuned = rough, state
    yield sample
    with contextlib.suppress(StoppedError):
        if options and rough.is_finished:
            for sample in _corrected(journal, ess, rough, options, sampler):
                yield sample
    if sample.target.kind.accuracy == "approximate" and rough.is_finished:
        with journal.limited_to(journal.elapsed + USUAL_TIME_LIMIT):
            state = follow_gradients(journal, "more gradients", rough.target, ess, tuned)
        whole = gradient_sample(state, rough.target, rough.route)
        yield completed(stream, whole).but(gap=sample.gap, obstacle=sample.obstacle)
