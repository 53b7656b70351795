"""Bookkeeping for Markov chains that run in chunks."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

from jaxpop.inference.runner import LoopState
from jaxpop.results.diagnostics import LARGEST_R_HAT, ess_and_r_hat, tail_ess

_N_SPREAD_DRAWS = 20
#: Times the effective size that was asked for, after which chains are not run on for their R-hat.
_MOST_FOR_R_HAT = 6
#: A tail's effective size must be this share of the whole's, which is 400 of the usual 1,000.
_SHARE_FOR_A_TAIL = 0.4
_GROWTH = (1.15, 2.5)  # of a run at one review, so that it is neither reviewed often nor overshoots


@dataclasses.dataclass(frozen=True, kw_only=True)
class Chains(LoopState):
    """The state of a loop that records draws. `done` and `total` count those of one chain."""

    n_warmup: int = 0
    #: Arrays of (chains, draws, ...), of which the first `done` draws are filled.
    trace: Any = None

    def recording(self, chunk: dict[str, Any]) -> Self:
        """Store arrays (chains, chunk, ...) after the draws so far, and count them as done."""
        length = chunk["u"].shape[1]

        def with_room(leaf: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
            table = leaf[:, :0] if table is None else table
            if (extra := self.total - table.shape[1]) > 0:
                table = np.pad(table, [(0, 0), (0, extra), *[(0, 0)] * (leaf.ndim - 2)])
            # This is past `done`, so the earlier state is unharmed.
            table[:, self.done : self.done + length] = leaf
            return table

        trace = jax.tree.map(with_room, chunk, *([self.trace] if self.trace else []))
        return self.replace(trace=trace, done=self.done + length)

    @property
    def is_warming_up(self) -> bool:
        """Say whether the last chunk was one of the warm-up."""
        return self.done <= self.n_warmup

    def kept(self, most: int | None = None) -> dict[str, Any]:
        """Return the draws after warm-up or, if there are none yet, the later half of warm-up."""
        first = self.done // 2 if self.is_warming_up else self.n_warmup
        return jax.tree.map(lambda table: table[:, first : self.done][:, :most], self.trace)

    def recent(self, name: str) -> np.ndarray:
        """Return the later part of the warm-up so far, pooled over the chains."""
        table = self.trace[name][:, self.done // 3 : self.done]
        return table.reshape(-1, *table.shape[2:])

    def extended(self, ess: float, r_hat: float, wanted: float, chunk: int) -> Self:
        """Lengthen the run to where it should reach the `wanted` effective size, and agree."""
        if ess >= wanted and (r_hat <= LARGEST_R_HAT or ess >= _MOST_FOR_R_HAT * wanted):
            return self
        n_draws = (self.total - self.n_warmup) * np.clip(1.05 * wanted / ess, *_GROWTH)
        return self.replace(total=self.n_warmup + whole_chunks(int(n_draws) + 1, chunk))


def whole_chunks(n: int, chunk: int) -> int:
    return -(-n // chunk) * chunk


def spread_draws(draws: np.ndarray) -> np.ndarray:
    """Return a few of the draws, from all over the run."""
    return draws[:: max(len(draws) // _N_SPREAD_DRAWS, 1)]


def mixing_of(columns: Iterable[np.ndarray], n_chains: int) -> tuple[float, float]:
    """Return the least effective size and the largest R-hat. A column has the chains end to end.

    Chains can cross the bulk quickly and yet visit a long tail only now and then. The size is then
    that which the tail warrants.
    """
    tables = [each.reshape(n_chains, -1) for each in columns]
    ess, r_hat = np.array([ess_and_r_hat(each) for each in tables]).T
    ess = np.minimum(ess, np.array([tail_ess(each) for each in tables]) / _SHARE_FOR_A_TAIL)
    return float(np.nan_to_num(ess, nan=1).min()), float(np.nan_to_num(r_hat, nan=np.inf).max())
