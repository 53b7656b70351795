"""One Metropolis-Hastings move of a whole population of walkers at once."""

from typing import Any

import jax
import numpy as np

from jaxpop.methods.automatic.mixture import Mixture
from jaxpop.methods.automatic.targets import Scores, Target, possible
from jaxpop.methods.proposals import usual_step
from jaxpop.random.streams import Stream

_SHORTEST_STEP = 0.1  # as a share of the usual one, for where the mixture is much too wide
_ABANDONED_GAP = 50  # in log units behind the walkers, at which a filter is given up
FLAT_EFFECT_SD = 0.25


def log_reference(target: Target, u: np.ndarray, scores: Scores) -> np.ndarray:
    """The density from which tempering starts: the prior, made proper where it is flat."""
    sds = target.space.flat_sds(FLAT_EFFECT_SD)
    return scores["log_prior"] - np.sum((u / sds) ** 2, axis=1) / 2


def as_walkers(target: Target, u: np.ndarray, scores: Scores) -> dict[str, Any]:
    """Each point with its "reference", and the "gain" from that to the log posterior."""
    lp, reference = possible(scores["lp"]), possible(log_reference(target, u, scores))
    with np.errstate(invalid="ignore"):
        return {"u": u, "reference": reference, "gain": possible(lp - reference)}


def move(
    stream: Stream,
    target: Target,
    walkers: dict[str, Any],
    mixture: Mixture,
    jump_share: float,
    power: float = 1.0,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The new walkers, and what each tried.

    Each takes a step of a random walk, or jumps to a draw from the mixture. They keep the density
    `reference + power * gain`, also where the gain is a noisy estimate.
    """
    rng, old = stream.numpy(), walkers["u"]
    n, size = old.shape
    jumps = rng.random(n) < jump_share
    lengths = usual_step(size) * _SHORTEST_STEP ** (rng.random((n, 1)) ** 2)
    new = np.where(jumps[:, None], mixture.draw(rng, n), old + lengths * mixture.steps(rng, n)[1])
    floor = min(walkers["gain"].min(), 0) - _ABANDONED_GAP / power
    may_give_up = power < 1 or not target.kind.densities  # a density can make up lost ground
    scores = target(stream, new, floor if may_give_up else -np.inf)
    tried, log_proposal = as_walkers(target, new, scores), mixture.log_density(new)
    rise = tried["reference"] - walkers["reference"] + power * (tried["gain"] - walkers["gain"])
    rise += np.where(jumps, mixture.log_density(old) - log_proposal, 0)
    accepted = rise > -rng.exponential(size=n)
    walkers = jax.tree.map(
        lambda new, old: np.where(accepted, new.T, old.T).T, tried, dict(walkers)
    )
    return walkers, scores | {"accepted": accepted, "jumped": jumps, "log_proposal": log_proposal}


def next_jump_share(tried: dict[str, Any]) -> float:
    """An accepted jump is worth several accepted steps, so jumps lead unless they seldom land."""
    landing = np.sum(tried["accepted"] & tried["jumped"]) / max(np.sum(tried["jumped"]), 1)
    return float(np.clip(3 * landing, 0.2, 0.85))
