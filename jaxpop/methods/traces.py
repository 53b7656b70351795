"""Bookkeeping for Markov chains that run in chunks."""

from typing import Any

import jax
import numpy as np

from jaxpop.methods.checkpoints import RunState
from jaxpop.results.diagnostics import LARGEST_R_HAT, ess_and_r_hat

_N_SPREAD_DRAWS = 20
_MOST_FOR_R_HAT = 6  # times the effective size that was asked for


def whole_chunks(n: int, chunk: int) -> int:
    return -(-n // chunk) * chunk


def record_chunk(state: RunState, chunk: dict[str, Any]) -> RunState:
    """Store arrays (chains, chunk, ...) after the draws so far, and count them as done."""
    done, length = int(state["done"]), chunk["u"].shape[1]

    def allocate(leaf: np.ndarray) -> np.ndarray:
        return np.zeros((len(leaf), state["total"], *leaf.shape[2:]), leaf.dtype)

    def lengthened(table: np.ndarray) -> np.ndarray:
        extra = int(state["total"]) - table.shape[1]
        return np.concatenate([table, allocate(table)[:, :extra]], axis=1) if extra > 0 else table

    def write(table: np.ndarray, leaf: np.ndarray) -> None:
        table[:, done : done + length] = leaf  # past `done`, so the earlier state is unharmed

    chunk = {name: value for name, value in chunk.items() if jax.tree.leaves(value)}
    trace = jax.tree.map(lengthened, state.get("trace") or jax.tree.map(allocate, chunk))
    jax.tree.map(write, trace, chunk)
    return {**state, "trace": trace, "done": done + length}


def kept_draws(state: RunState, n_warmup: int, n_draws: int) -> dict[str, Any]:
    """The draws after warm-up or, if the run was stopped before any, the later half of warm-up."""
    done = int(state["done"])
    kept = (
        slice(n_warmup, min(done, n_warmup + n_draws))
        if done > n_warmup
        else slice(done // 2, done)
    )
    return jax.tree.map(lambda table: table[:, kept], state["trace"])


def spread_draws(u: np.ndarray) -> np.ndarray:
    """A few of the draws (chains, draws, coordinates), from all over the run."""
    flat = u.reshape(-1, u.shape[-1])
    return flat[:: max(len(flat) // _N_SPREAD_DRAWS, 1)]


def recent(state: RunState, name: str) -> np.ndarray:
    """The later part of the warm-up so far, pooled over chains."""
    table = state["trace"][name][:, int(state["done"]) // 3 : int(state["done"])]
    return table.reshape(-1, *table.shape[2:])


def mixing_of(tables: list[np.ndarray]) -> tuple[float, float]:
    """The least effective size and the largest R-hat, over tables of (chains, draws)."""
    ess, r_hat = np.array([ess_and_r_hat(table) for table in tables]).T
    return float(np.nan_to_num(ess, nan=1).min()), float(np.nan_to_num(r_hat, nan=np.inf).max())


def extended_total(
    total: int, n_warmup: int, ess: float, r_hat: float, wanted: float, chunk: int
) -> int:
    """The length at which chains should reach the `wanted` effective size, and agree."""
    if ess >= wanted and (r_hat <= LARGEST_R_HAT or ess >= _MOST_FOR_R_HAT * wanted):
        return total
    growth = np.clip(1.05 * wanted / ess, 1.15, 2.5)
    return n_warmup + whole_chunks(int((total - n_warmup) * growth) + 1, chunk)
