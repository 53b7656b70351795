"""Finding the whole posterior, every mode of it, by raising the likelihood's power from 0 to 1.

This is a sequential Monte Carlo sampler (Del Moral, Doucet and Jasra 2006). Its points only shape
a proposal, so they need not be many, and nothing that is reported rests on their weights.
"""

import jax
import numpy as np
from scipy.optimize import brentq

from jaxpop.base.devices import float_type
from jaxpop.likelihoods.master import Master
from jaxpop.methods.automatic.mixture import Mixture, fit_mixture
from jaxpop.methods.automatic.moves import FLAT_EFFECT_SD, as_walkers, move, next_jump_share
from jaxpop.methods.automatic.noise import MOST_PARTICLES, measure_noise
from jaxpop.methods.automatic.targets import Target, joined
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.journal import Journal
from jaxpop.methods.smc.importance import effective_size, resample_indices
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.coordinates import FLAT_SD
from jaxpop.random.streams import Stream

_KEPT_SHARE = 0.45  # of the effective size, at each rise of the power
_MOST_MOVES, _ACCEPTED_MOVES = 8, 1.0  # for each walker, after each rise
_MOST_COMPONENTS = 4
_PRIOR_POPULATIONS = 8  # that are drawn, at most, to find possible points
_FIRST_STEPS = 16
_LARGEST_NOISE = 2.5  # a variance, of the log-likelihood times its power
_WIDE_POWER = 0.15  # the last points below this are kept, for when the likelihood proves poor
_NEAR_ENOUGH = 0.25  # a power from which weights can finish the job, with fewer filters than moves


def population_size(target: Target) -> int:
    if target.likelihood.simulates or isinstance(target.likelihood, Master):
        return 128
    return 512 if target.likelihood.predicts and target.likelihood.n_units == 1 else 256


def flattened(gains: np.ndarray, wanted: float, most: float = 1.0) -> float:
    """The largest power, up to `most`, at which weights keep the `wanted` effective size."""
    gains = gains[np.isfinite(gains)]
    gains, wanted = gains - gains.max(), min(wanted, 0.9 * len(gains))
    if effective_size(most * gains) >= wanted:
        return most

    def excess(log_power: float) -> float:
        return effective_size(np.exp(log_power) * gains) - wanted

    return float(np.exp(brentq(excess, -np.log(-gains.min()) - 5, np.log(most), xtol=0.02)))


def _from_the_prior(stream: Stream, target: Target) -> dict:
    n, sds, batches = population_size(target), target.space.flat_sds(FLAT_EFFECT_SD), []
    for number in range(_PRIOR_POPULATIONS):
        with target.precision():
            u = np.asarray(prior_draws(target.space, stream.child(2 * number), n), float)
        u = u * np.where(np.isfinite(sds), sds / FLAT_SD, 1)
        batches.append(as_walkers(target, u, target(stream.child(2 * number + 1), u)))
        walkers = joined(batches)
        if np.isfinite(walkers["gain"]).sum() >= n // 2:
            break
    return walkers


def _begin(stream: Stream, target: Target) -> RunState:
    while True:
        walkers = _from_the_prior(stream, target)
        is_possible = np.isfinite(walkers["gain"]).any()
        if is_possible or not (stronger := target.stronger()):
            break
        target = stronger
    return {
        "walkers": walkers, "power": 0.0, "jump_share": 0.7, "settings": target.record(),
        "done": 0 if is_possible else 1, "total": 1,
    }  # fmt: skip


def _step(stream: Stream, state: RunState, target: Target) -> RunState:
    rng, walkers, target = stream.numpy(), state["walkers"], target.as_recorded(state["settings"])
    wanted = _KEPT_SHARE * np.isfinite(walkers["gain"]).sum()
    rise = flattened(walkers["gain"], wanted, 1 - state["power"])
    power, log_weights = min(state["power"] + rise, 1.0), rise * walkers["gain"]
    mixture = fit_mixture(rng, walkers["u"], log_weights, _MOST_COMPONENTS)
    chosen = resample_indices(rng, log_weights, population_size(target))
    walkers, accepted = jax.tree.map(lambda leaf: leaf[chosen], walkers), 0.0
    for number in range(_MOST_MOVES):
        walkers, tried = move(
            stream.child(number), target, walkers, mixture, state["jump_share"], power
        )
        state["jump_share"], accepted = next_jump_share(tried), accepted + tried["accepted"].mean()
        is_stuck = target.is_noisy and number >= 2 and accepted < 0.12 * (number + 1)
        if accepted > _ACCEPTED_MOVES or is_stuck:
            break
    if power < _WIDE_POWER or "wide" not in state:
        state["wide"] = walkers["u"]
    done = 1.0 if power > 1 - 1e-9 else 0.99 * power**0.2
    if is_stuck and done < 1:
        own = stream.child(_MOST_MOVES)
        first, second = measure_noise(own, target, walkers["u"]).lp
        with np.errstate(invalid="ignore"):
            is_too_noisy = not np.median(power * np.abs(first - second)) ** 2 < _LARGEST_NOISE
        if is_too_noisy and power >= _NEAR_ENOUGH:
            done = 1.0
        elif is_too_noisy and target.likelihood.n_particles < MOST_PARTICLES:
            target = target.as_recorded({"n_particles": 4 * target.likelihood.n_particles})
            fresh = as_walkers(target, walkers["u"], target(own, walkers["u"]))
            walkers = fresh if np.isfinite(fresh["gain"]).any() else walkers
    return state | {"walkers": walkers, "power": power, "settings": target.record(), "done": done}


def temper(journal: Journal, name: str, target: Target) -> tuple[Target, RunState]:
    """The target with its settings fitted to the posterior, and the last state of the search.

    If the likelihood was too crude for what the search found, it searches again.
    """
    if target.likelihood.takes_steps:
        target = target.as_recorded({"steps": _FIRST_STEPS})
    attempt = 0
    while True:
        state = journal.repeat(
            f"{name}, attempt {attempt}",
            "searching the priors",
            lambda stream, target=target: _begin(stream, target),  # type: ignore[misc]
            lambda stream, state, target=target: _step(stream, state, target),  # type: ignore[misc]
        )
        searched = target.as_recorded(state["settings"])
        if state["power"] == 0 or state["done"] < 1:
            return searched, state
        target = searched.fitted_to(journal.stream(name), state["walkers"]["u"])
        if not _is_much_finer(target, searched):
            return target, state
        attempt += 1


def _is_much_finer(target: Target, searched: Target) -> bool:
    if isinstance(target.likelihood, Master):
        return target.likelihood.box.n_states > 2 * searched.likelihood.box.n_states
    return bool(target.likelihood.steps > 2 * searched.likelihood.steps)


def proposal_from(stream: Stream, u: np.ndarray) -> Mixture:
    return fit_mixture(stream.numpy(), u, np.zeros(len(u)))


def refusal(journal: Journal, target: Target, state: RunState) -> Exception:
    """For a search in which no point was possible."""
    with target.precision():
        typical = np.median(state["walkers"]["u"], axis=0).astype(float_type())
        return target.posterior.refusal(journal.stream("refusal"), typical, journal.job.data)
