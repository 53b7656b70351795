"""Adaptive Metropolis for likelihoods that need no simulation."""

import os
from collections.abc import Mapping
from typing import Any

import jax

from jaxpop.base.errors import require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.adaptive_chains import CHUNK, first_state, walk
from jaxpop.inference.chains import kept_draws, whole_chunks
from jaxpop.inference.driver import Job, RunState, interruption
from jaxpop.inference.fit import Fit
from jaxpop.inference.laplace import find_mode, scattered_starts
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.tractable_fit import sequential_float64, tractable_fit
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream


def metropolis(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 4000,
    n_warmup: int = 1000,
    n_chains: int = 4,
    steps: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Sample the posterior of a deterministic model, or of a network's Gaussian filter.

    The arguments are those of `jp.nuts`, which is faster beyond a handful of parameters.
    """
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup)
    warmup = whole_chunks(n_warmup, CHUNK)
    settings = {"n_draws": n_draws, "n_warmup": warmup, "n_chains": n_chains, "steps": steps}
    job = Job("metropolis", key, model, priors, data, settings)
    with sequential_float64(getattr(data, "n_units", 1)):
        posterior = Posterior.build(model, priors, data, "filter")

        def begin() -> RunState:
            found = find_mode(job.stream(-1), posterior, data, steps)
            u, lp, _ = scattered_starts(job.stream(-2), posterior, found, n_chains)
            walkers = {"u": u, "lp": lp}
            total = warmup + whole_chunks(n_draws, CHUNK)
            return first_state(walkers, found.mode, found.factor, total) | {"steps": found.steps}

        def step(stream: Stream, state: RunState) -> RunState:
            return walk(posterior.with_steps(state["steps"]), stream, state, warmup, aim=0.3)

        state = job.run(begin, step, progress, checkpoint)
        trace = kept_draws(state, warmup, n_draws)
        stats = {name: trace[name] for name in ("lp", "accepted")}
        diagnostics = {"acceptance_rate": float(trace["accepted"].mean())}
        tuned = posterior.with_steps(state["steps"])
        return tractable_fit(job, tuned, trace["u"], interruption(state), stats, diagnostics)
