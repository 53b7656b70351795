"""Importance sampling from a mixture, which is refitted until its weights can be relied on.

A weight may hold a noisy, unbiased likelihood, and the answer is still exact. A finished run keeps
only the draws from the last mixture, so that no fit of a mixture can bias them.
"""

from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats
from scipy.special import log_softmax, logsumexp, softmax

from jaxpop.methods.automatic.cut_paths import (
    SHARE_THAT_MATTERS,
    hidden_shares,
    with_cut_paths_run_on,
)
from jaxpop.methods.automatic.mixture import Mixture, fit_mixture
from jaxpop.methods.automatic.noise import AIMED_VARIANCE, measure_noise, particles_for
from jaxpop.methods.automatic.samples import Sample
from jaxpop.methods.automatic.targets import Target, joined, possible
from jaxpop.methods.automatic.tempering import flattened
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal, is_finished
from jaxpop.methods.particle_checks import failure_report, tally_failures
from jaxpop.methods.smc.importance import resample_indices
from jaxpop.random.streams import Stream

LARGEST_K = 0.7  # of Vehtari, Simpson, Gelman, Yao and Gabry (2024)
_HARMLESS_SHARE = 5  # a weight under this over the effective size changes nothing, whatever the k
_MOST_REFITS = 10
GOOD_EFFICIENCY = 0.4  # effective draws for each draw, before the filter's noise
_EXCELLENT_EFFICIENCY = 0.7
_PATCHES, _COVER = 2, 2.0  # a patch goes where the posterior is over that many times the mixture
_LIKELY_POINTS = 256
_HOPELESS_EFFICIENCY = 0.01
_FIRST_REVIEW, _REVIEW_FOR_A_COORDINATE = 256, 64  # draws
_POINTS_FOR_A_COORDINATE = 10  # effective ones, to which a mixture is fitted
_DRAWS_FOR_AN_EFFECTIVE_ONE = 4  # in the equally weighted sample
_ABANDONED_GAP = 50  # in log units behind a typical draw, at which a filter is given up
_LIGHT_STEP = 2**14  # paths in one step, for the small filters that would else be mostly overhead
_KEPT = "u", "log_proposal", "lp", "log_prior", "lp_if_uncut", "cut", "states", "stream", "floor"


def _log_weights(draws: dict[str, Any]) -> np.ndarray:
    return possible(draws["lp"]) - draws["log_proposal"]


def _effective_size(draws: dict[str, Any]) -> float:
    """The least for any coordinate's mean or variance, since weights do most harm in the tails."""
    log_weights = _log_weights(draws)
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = softmax(log_weights)
    squares = (draws["u"] - weights @ draws["u"]) ** 2
    for_means, for_variances = (
        np.min(weights @ terms / np.maximum(weights**2 @ terms, 1e-300))
        for terms in (squares, (squares - weights @ squares) ** 2)
    )
    # An sd's error is only half of its variance's, so that can do with fewer.
    return float(max(min(1 / np.sum(weights**2), for_means, 2 * for_variances), 1))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail. Above 0.7 their average cannot be trusted."""
    if not np.isfinite(log_weights).any():
        return np.inf
    try:
        with np.errstate(all="ignore"):
            k = array_stats.psislw(np.minimum(log_weights.max() - log_weights, 700))[1]
    except ValueError:  # the largest are all the same, or too few
        return 0.0
    return float(np.nan_to_num(k, nan=np.inf, posinf=np.inf))


def _is_reliable(draws: dict[str, Any], ess: float) -> bool:
    log_weights = _log_weights(draws)
    return ess > 0 and (
        softmax(log_weights).max() * ess < _HARMLESS_SHARE or pareto_k(log_weights) <= LARGEST_K
    )


def _pooled(rounds: list[dict[str, Any]]) -> dict[str, Any]:
    """The rounds' draws, weighted as if all had come from one mixture of their mixtures."""
    draws = joined([each["draws"] for each in rounds])
    parts = [
        np.log(len(each["draws"]["u"]) / len(draws["u"]))
        + Mixture(**each["mixture"]).log_density(draws["u"])
        for each in rounds
    ]
    return draws | {"log_proposal": logsumexp(parts, axis=0)}


def _learnt(rng: np.random.Generator, rounds: dict[str, Any]) -> tuple[Mixture | None, np.ndarray]:
    """A mixture from the draws of every round, if any was possible, and some likely points."""
    draws = _pooled(_in_order(rounds))
    u, log_proposal, log_weights = draws["u"], draws["log_proposal"], _log_weights(draws)
    size = u.shape[1]
    if not np.isfinite(log_weights).any():
        return None, u[-_LIKELY_POINTS:]
    # Flatter weights give a law between the old mixtures and the posterior, but a steady one.
    log_weights *= flattened(log_weights, max(_POINTS_FOR_A_COORDINATE * size, len(u) / 12))
    mixture, log_shares = fit_mixture(rng, u, log_weights), log_softmax(log_weights)
    log_density = log_shares + np.log(len(u)) + log_proposal
    for _ in range(_PATCHES):
        # A fit by likelihood neglects a thin tail, though that is where weights do their harm.
        with np.errstate(over="ignore"):
            covered = _COVER * np.exp(mixture.log_density(u) - log_density)
        uncovered = np.exp(log_shares) * np.maximum(1 - covered, 0)
        if np.count_nonzero(uncovered) < size + 3:
            break
        logs = np.log(uncovered[uncovered > 0])
        patch = fit_mixture(rng, u[uncovered > 0], logs * flattened(logs, 4 * size), 4)
        mixture = mixture.beside(patch, min(0.02 + np.sqrt(uncovered.sum()) / 2, 0.2))
    return mixture, u[resample_indices(rng, log_weights, _LIKELY_POINTS)]


def _with_this_round(state: RunState) -> dict[str, Any]:
    if "draws" not in state:
        return state.get("rounds", {})
    this = {name: state[name] for name in ("draws", "mixture")}
    return state.get("rounds", {}) | {str(state["refits"]): this}


def _in_order(rounds: dict[str, Any]) -> list[dict[str, Any]]:
    return [rounds[number] for number in sorted(rounds, key=int)]


def best_proposal(stream: Stream, state: RunState) -> tuple[Mixture, float]:
    """For a posterior much like the one just weighed, and the efficiency to hope for from it."""
    efficiency = _effective_size(state["draws"]) / len(state["draws"]["u"])
    mixture = Mixture(**state["mixture"])
    if efficiency < _EXCELLENT_EFFICIENCY:
        mixture = _learnt(stream.numpy(), _with_this_round(state))[0] or mixture
    return mixture, float(np.clip(0.6 * efficiency, 0.1, GOOD_EFFICIENCY))


def _refitted(stream: Stream, state: RunState, target: Target, most_particles: int) -> RunState:
    """A new round, whose mixture and filter have learnt from all the earlier ones."""
    state["rounds"] = _with_this_round(state)
    del state["draws"]
    mixture, likely = _learnt(stream.numpy(), state["rounds"])
    state["mixture"] = mixture._asdict() if mixture else state["mixture"]
    if target.is_noisy:
        n, variance = target.likelihood.n_particles, measure_noise(stream, target, likely).variance
        n_wanted = particles_for(n, variance, AIMED_VARIANCE, most_particles)
        state |= {"settings": {"n_particles": n_wanted}, "variance": variance * n / n_wanted}
    return state | {"refits": state["refits"] + 1, "done": 0.0, "review_at": 0}


def _with_more_draws(
    stream: Stream, target: Target, mixture: Mixture, earlier: dict[str, Any] | None
) -> dict[str, Any]:
    n = target.batch * int(np.clip(_LIGHT_STEP // (32 * target.likelihood.lanes), 1, 8))
    floor = -np.inf
    if not target.likelihood.simulates:
        n = 2 * target.batch
    elif earlier and not target.kind.densities:  # a density could make up lost ground
        floor = min(np.median(possible(earlier["lp"] - earlier["log_prior"])), 0) - _ABANDONED_GAP
    u = mixture.draw(stream.numpy(), n)
    scores = target(stream, u, floor) | {"u": u, "log_proposal": mixture.log_density(u)}
    scores |= {"stream": np.tile(np.asarray(stream), (n, 1)), "floor": np.full(n, floor)}
    new = {name: scores[name] for name in _KEPT if jax.tree.leaves(scores[name])}
    return joined([earlier, new]) if earlier else new


def _step(
    job: Job, stream: Stream, state: RunState, target: Target, most_particles: int
) -> RunState:
    target, mixture = target.as_recorded(state["settings"]), Mixture(**state["mixture"])
    draws = _with_more_draws(stream, target, mixture, state.get("draws"))
    n_drawn, ess = len(draws["u"]), _effective_size(draws)
    if ess >= state["total"]:
        draws = with_cut_paths_run_on(job, target, draws)
        ess = _effective_size(draws)
    state |= {"draws": draws, "done": ess}
    first_review = max(_FIRST_REVIEW, _REVIEW_FOR_A_COORDINATE * target.space.size)
    if ess < state["total"] and n_drawn < max(state["review_at"], first_review):
        return state
    state["review_at"], may_refit = 2 * n_drawn, state["refits"] < _MOST_REFITS
    if ess >= state["total"]:
        is_poor = is_hopeless = not _is_reliable(draws, ess)
    else:
        expected = state["efficiency"] * np.exp(-min(state["variance"], 1.5))
        # A new round throws this one away, which pays only while most of the work is ahead.
        is_poor = ess < expected * n_drawn and ess < state["total"] / 3
        is_hopeless = ess < _HOPELESS_EFFICIENCY * n_drawn and n_drawn >= 4 * first_review
    if is_poor and may_refit:
        return _refitted(stream.child(2**20), state, target, most_particles)
    return state | {"done": state["total"], "failed": True} if is_hopeless else state


def weigh(
    journal: Journal,
    name: str,
    target: Target,
    mixture: Mixture,
    ess: float,
    variance: float = 0.0,
    most_particles: int = 0,
    efficiency: float = GOOD_EFFICIENCY,
) -> RunState:
    """Draw until the effective size is `ess`. The state has "failed" if no mixture would serve.

    `variance` is that of the log-likelihood, and a mixture below the `efficiency` is refitted.
    """

    def begin(_: Stream) -> RunState:
        return {
            "mixture": mixture._asdict(), "settings": target.record(), "variance": variance,
            "efficiency": efficiency,
            "refits": 0, "review_at": 0, "failed": False, "done": 0.0, "total": ess,
        }  # fmt: skip

    exactly = "approximately" if target.kind.accuracy == "approximate" else "exactly"
    state = journal.repeat(
        name,
        f"weighing draws {exactly}",
        begin,
        lambda stream, state: _step(journal.job, stream, state, target, most_particles),
    )
    if is_finished(state):
        return state
    # Out of time, the earlier rounds are worth the slight bias of having shaped the later ones.
    rounds = _in_order(_with_this_round(state))
    draws = max((_pooled(rounds[first:]) for first in range(len(rounds))), key=_effective_size)
    return state | {"draws": draws, "done": min(_effective_size(draws), 0.999 * ess)}


def _failures(draws: dict[str, Any], weights: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """Cut paths and NaN are warned of only if they reach the posterior, and not just far tails."""
    log_proposal = draws["log_proposal"]
    tally = tally_failures(draws["lp"], draws["lp_if_uncut"], draws["cut"], -np.inf)
    tally[1] *= hidden_shares(draws).sum() > SHARE_THAT_MATTERS
    edge = np.quantile(log_proposal, 0.05, weights=weights, method="inverted_cdf")
    has_holes = np.isnan(draws["lp"][log_proposal >= edge]).mean() > SHARE_THAT_MATTERS
    return failure_report(tally)[0], failure_report(tally * [1, 1, has_holes])[1]


def weighted_sample(stream: Stream, state: RunState, target: Target, route: str) -> Sample | None:
    """The draws resampled to equal weights, or None if none has any weight."""
    draws = state.get("draws")
    if not draws or not (ess := _effective_size(draws)):
        return None
    log_weights, target = _log_weights(draws), target.as_recorded(state["settings"])
    weights, k = softmax(log_weights), pareto_k(log_weights)
    n = _DRAWS_FOR_AN_EFFECTIVE_ONE * int(state["total"])
    chosen = resample_indices(stream.numpy(), log_weights, n)
    figures, troubles = _failures(draws, weights)
    if state["failed"] or not _is_reliable(draws, ess):
        troubles.append(
            f"A few draws hold too much of the weight (Pareto k is {k:.2f}), so this posterior and "
            "its evidence are unreliable."
        )
    figures |= {"pareto_k": k, "weighted_draws": len(weights)}
    if target.is_noisy:
        figures |= {"log_likelihood_variance": float(state["variance"])}
    error = np.sqrt(max(np.sum(weights**2) - 1 / len(weights), 0))
    return Sample(
        target,
        draws["u"][chosen][None],
        route,
        ess,
        is_finished(state),
        is_resampled=True,
        evidence=(logsumexp(log_weights) - np.log(len(weights)), error),
        states={name: table[chosen][None] for name, table in draws.get("states", {}).items()},
        sample_stats={"lp": draws["lp"][chosen][None]},
        diagnostics=figures,
        troubles=troubles,
    )
