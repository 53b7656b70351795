"""Adaptive Metropolis for likelihoods that need no simulation."""

import os
from collections.abc import Mapping
from typing import Any

import jax

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import sequential_float64
from jaxpop.base.errors import require_whole
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.methods.audits.solver import again_if_too_coarse
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.draw_checks import make_checked_fit
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.mcmc.adaptive_chains import CHUNK, first_state, walk_chunk
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.starts.mode import start_chains
from jaxpop.methods.traces import kept_draws, whole_chunks
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_AIMED_ACCEPTANCE = 0.3


@entry_point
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
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup)
    warmup = whole_chunks(n_warmup, CHUNK)
    settings = {"n_draws": n_draws, "n_warmup": warmup, "n_chains": n_chains, "steps": steps}
    job = Job("metropolis", key, model, priors, data, settings)
    with sequential_float64(getattr(data, "n_units", 1)):
        posterior = Posterior.build(choose_likelihood(model, data), priors, data)

        def begin(steps: int | None = steps) -> RunState:
            found, (u, lp, _) = start_chains(job, posterior, n_chains, steps)
            walkers = {"u": u, "lp": lp}
            total = warmup + whole_chunks(n_draws, CHUNK)
            state = first_state(walkers, found.u, found.factor, total)
            return state | {"steps": found.steps, "modes": found.all_modes}

        def step(stream: Stream, state: RunState) -> RunState:
            tuned = posterior.with_steps(state["steps"])
            return walk_chunk(tuned, stream, state, warmup, _AIMED_ACCEPTANCE)

        reviewed = step if steps else again_if_too_coarse(posterior, begin, step, warmup)
        state = job.run(begin, reviewed, progress, checkpoint)
        trace = kept_draws(state, warmup, n_draws)
        stats = {name: trace[name] for name in ("lp", "accepted")}
        diagnostics = {"acceptance_rate": float(trace["accepted"].mean())}
        tuned = posterior.with_steps(state["steps"])
        return make_checked_fit(
            job, tuned, trace["u"], interruption(state), stats, diagnostics, modes=state["modes"]
        )
