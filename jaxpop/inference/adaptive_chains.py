"""Metropolis-Hastings chains that learn their proposal in warm-up, for exact or noisy targets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.inference.chains import recent, record_chunk
from jaxpop.inference.driver import RunState
from jaxpop.inference.proposals import Mover, sample_factor, usual_step
from jaxpop.random.streams import Stream

CHUNK = 50


@compiled
def advance_walkers(target: Any, stream: Stream, walkers: dict, mover: Mover) -> tuple:
    """One chunk of each chain. `target.evaluate(stream, u)` returns a dict that holds `lp`."""

    def step(walker: dict, stream: Stream) -> tuple:
        u, bar, jumped = mover.propose(stream.fold(0), walker["u"])
        trial = target.evaluate(stream.fold(1), u) | {"u": u}
        accepted = (trial["lp"] - walker["lp"] > bar) & (trial["lp"] < jnp.inf)
        walker = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), {k: trial[k] for k in walker}, walker
        )
        tried = {f"tried_{name}": trial[name] for name in ("lp", "hopeful", "cut") if name in trial}
        return walker, walker | tried | {"accepted": accepted, "jumped": jumped}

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


def walk(
    target: Any,
    stream: Stream,
    state: RunState,
    n_warmup: int,
    aim: float,
) -> RunState:
    """Run one chunk and, during warm-up, tune the random walk towards the acceptance rate `aim`."""
    tuning = state["tuning"]
    walkers, chunk = jax.device_get(
        advance_walkers(target, stream, state["walkers"], Mover.around(**tuning))
    )
    state = record_chunk(state, chunk) | {"walkers": walkers}
    if state["done"] <= n_warmup:
        points, accepted, jumped = (recent(state, name) for name in ("u", "accepted", "jumped"))
        walked = chunk["accepted"][~chunk["jumped"]]
        change = np.exp(2 * (np.sum(walked) - aim * len(walked)) / (len(walked) + 5))
        usual = usual_step(points.shape[1])
        # An accepted jump is worth several accepted steps, so jumps lead unless they seldom land.
        landing = np.sum(accepted & jumped) / max(np.sum(jumped), 1)
        state["tuning"] = {
            "centre": points.mean(axis=0),
            "factor": sample_factor(points, tuning["factor"]),
            "step": np.clip(tuning["step"] * change, usual / 3, 1.5 * usual),
            "jump_share": np.clip(5 * landing, 0.1, 0.7),
        }
    return state
