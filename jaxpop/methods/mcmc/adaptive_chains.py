"""Metropolis-Hastings chains that learn their proposal in warm-up, for exact or noisy targets."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.proposals import MixedProposal, sample_factor, usual_step
from jaxpop.methods.traces import recent, record_chunk
from jaxpop.random.streams import Stream

CHUNK = 50


@compiled
def advance_walkers(
    posterior: Posterior, stream: Stream, walkers: dict, proposal: MixedProposal
) -> tuple:
    """One chunk of each chain. A walker holds its `u` and `lp`, and its `states` if it has any."""

    def step(walker: dict, stream: Stream) -> tuple:
        u, threshold, jumped = proposal.propose(stream.fold(0), walker["u"])
        trial = posterior.evaluate(stream.fold(1), u) | {"u": u}
        accepted = (trial["lp"] - walker["lp"] > threshold) & (trial["lp"] < jnp.inf)
        walker = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), {k: trial[k] for k in walker}, walker
        )
        tried = {name: trial[name] for name in ("lp", "lp_if_uncut", "cut")}
        return walker, walker | {"tried": tried, "accepted": accepted, "jumped": jumped}

    def chain(item: tuple) -> tuple:
        return jax.lax.scan(step, item[1], item[0].split((CHUNK,)))

    return map_items(chain, (stream.split((len(walkers["u"]),)), walkers))


def first_state(walkers: dict, centre: np.ndarray, factor: np.ndarray, total: int) -> RunState:
    tuning = {
        "centre": centre,
        "factor": factor,
        "step": usual_step(len(centre)),
        "jump_share": 0.3,
    }
    return {"walkers": walkers, "tuning": tuning, "done": 0, "total": total}


def walk_chunk(
    posterior: Posterior,
    stream: Stream,
    state: RunState,
    n_warmup: int,
    aim: float,
) -> RunState:
    """Run one chunk and, during warm-up, tune the random walk towards the acceptance rate `aim`."""
    tuning = state["tuning"]
    walkers, chunk = jax.device_get(
        advance_walkers(posterior, stream, state["walkers"], MixedProposal.around(**tuning))
    )
    state = record_chunk(state, chunk) | {"walkers": walkers}
    if state["done"] <= n_warmup:
        state["tuning"] = _retuned(state, chunk, aim)
    if state["done"] <= n_warmup / 2:
        state["walkers"] = _regrouped(walkers)
    return state


def _far_behind(lp: np.ndarray, leaders: float, size: int) -> np.ndarray:
    """Lower than a draw from the posterior would be, in `size` dimensions."""
    return lp < leaders - 8 - size


def _regrouped(walkers: dict) -> dict:
    """Chains that are still far from the posterior take the state of the best one."""
    lp = walkers["lp"]
    behind = _far_behind(lp, lp.max(), walkers["u"].shape[1])
    sources = np.where(behind, lp.argmax(), np.arange(len(lp)))
    return jax.tree.map(lambda leaf: leaf[sources], walkers)


def _retuned(state: RunState, chunk: dict, aim: float) -> dict:
    tuning = state["tuning"]
    points, lp, accepted, jumped = (recent(state, k) for k in ("u", "lp", "accepted", "jumped"))
    points = points[~_far_behind(lp, np.sort(lp)[3 * len(lp) // 4], points.shape[1])]
    walked = chunk["accepted"][~chunk["jumped"]]
    change = np.clip(np.sqrt((np.sum(walked) + 2 * aim) / (len(walked) + 2) / aim), 0.3, 2)
    # The walk's length is learnt from its acceptance alone, whatever the sample's size becomes.
    usual = usual_step(points.shape[1])
    reach = tuning["factor"] * tuning["step"] * change / usual
    factor = sample_factor(points, reach)
    ratio = np.exp((np.linalg.slogdet(reach)[1] - np.linalg.slogdet(factor)[1]) / len(factor))
    # An accepted jump is worth several accepted steps, so jumps lead unless they seldom land.
    landing = np.sum(accepted & jumped) / max(np.sum(jumped), 1)
    return {
        "centre": points.mean(axis=0),
        "factor": factor,
        "step": usual * np.clip(ratio, 0.1, 1.3),
        "jump_share": np.clip(5 * landing, 0.1, 0.7),
    }
