"""`jp.nuts`: the posterior of a likelihood that has a gradient."""

import os
from collections.abc import Mapping
from typing import Any

import jax

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import require_memory, sequential_float64
from jaxpop.base.errors import JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.choice import choose_likelihood, option_word
from jaxpop.methods.audits.gaps import named_columns
from jaxpop.methods.audits.solver import again_if_too_coarse
from jaxpop.methods.audits.truncation import with_room
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.draw_checks import make_checked_fit, prepare_checks
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.gradient_kernel import CHUNK, compile_gradient
from jaxpop.methods.mcmc.hamiltonian import (
    advance_run,
    run_figures,
    run_troubles,
    start_run,
    usual_warmup,
)
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.traces import extended_total, kept_draws, mixing_of, whole_chunks
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_FEWEST_DRAWS = 100  # of a chain, from which to judge its effective size


@entry_point
def nuts(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    likelihood: str = "auto",
    n_draws: int = 1500,
    n_warmup: int | None = None,
    n_chains: int = 4,
    target_accept: float = 0.8,
    steps: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    ess: int | None = None,
) -> Fit:
    """Sample a posterior by its gradient, in float64, with no start or tuning from the user.

    A deterministic model has its exact likelihood. A stochastic network has that of its moment
    closure, whichever process it was written with, and a map with continuous noise has Laplace's.
    The fit then checks an approximation against the model, and warns if the gap matters.

    Args:
        likelihood: "joint" samples the hidden species at each count, and "filter" (or "closure")
            integrates them out. "auto" is joint for short series counted without error. "master"
            is exact, for a network with few states.
        n_draws: for each chain.
        n_warmup: by default 200, or 600 where the scale of some effects is learnt.
        target_accept: sets the step. After a divergence, sampling starts again with a smaller
            step, up to three times.
        steps: Runge-Kutta steps between counts. By default, the fewest that leave the mode in
            place. If the draws then show that those were too few, sampling starts again with more.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
        ess: stop short of `n_draws` once every parameter has this effective sample size.
    """
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup or 0)
    require_whole(ess=1 if ess is None else ess)
    if not 0 < target_accept < 1:
        raise JaxpopError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    with sequential_float64(getattr(data, "n_units", 1)):
        chosen = choose_likelihood(model, data, likelihood, may_be_joint=True)
        posterior = with_room(Posterior.build(chosen, priors, data))
        size = posterior.space.size
        if n_warmup is None:
            n_warmup = usual_warmup(posterior.space)
        warmup = whole_chunks(n_warmup, CHUNK)
        total = warmup + whole_chunks(n_draws, CHUNK)
        require_memory(
            "This fit", 6 * size * (size + n_chains * total), "Ask for fewer draws or chains."
        )
        settings = {
            "likelihood": option_word(chosen.name), "n_draws": n_draws, "n_warmup": warmup,
            "n_chains": n_chains, "target_accept": target_accept, "steps": steps,
        } | ({"ess": ess} if ess else {})  # fmt: skip
        job = Job("nuts", key, model, priors, data, settings)

        def begin(steps: int | None = steps) -> RunState:
            compile_gradient(posterior)
            prepare_checks(posterior)
            hoped = (
                warmup + whole_chunks(max(ess // n_chains, _FEWEST_DRAWS), CHUNK) if ess else total
            )
            return start_run(job, posterior, n_chains, min(hoped, total), steps)

        def step(stream: Stream, state: RunState) -> RunState:
            state = advance_run(posterior, stream, state, warmup, target_accept)
            if ess and state["total"] == state["done"] < total:
                columns = named_columns(posterior.space, kept_draws(state, warmup, n_draws)["u"])
                mixing = mixing_of([each.reshape(n_chains, -1) for each in columns.values()])
                needed = extended_total(state["total"], warmup, *mixing, ess, CHUNK)
                state["total"] = min(needed, total)
            return state

        reviewed = step if steps else again_if_too_coarse(posterior, begin, step, warmup)
        state = job.run(begin, reviewed, progress, checkpoint)
        trace = kept_draws(state, warmup, n_draws)
        u, _ = trace.pop("u"), trace.pop("gradient")
        diagnostics = run_figures(state, trace)
        troubles = interruption(state) + run_troubles(trace)
        tuned = posterior.with_steps(state["steps"])
        return make_checked_fit(job, tuned, u, troubles, trace, diagnostics, modes=state["modes"])
