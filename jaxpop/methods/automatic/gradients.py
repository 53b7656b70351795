"""The No-U-Turn sampler as a stage, for posteriors with too many dimensions to weigh."""

import numpy as np

from jaxpop.methods.audits.solver import again_if_too_coarse, solver_troubles
from jaxpop.methods.automatic.evidence import bridge_evidence
from jaxpop.methods.automatic.mixture import fit_mixture
from jaxpop.methods.automatic.samples import Sample
from jaxpop.methods.automatic.targets import Target, possible
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.gradient_kernel import CHUNK, compile_gradient, values_and_gradients
from jaxpop.methods.journal import Journal, is_finished
from jaxpop.methods.mcmc.hamiltonian import (
    advance_run,
    run_figures,
    run_troubles,
    start_run,
    usual_warmup,
)
from jaxpop.methods.traces import extended_total, kept_draws, mixing_of, whole_chunks
from jaxpop.random.streams import Stream

_CHAINS, _TARGET_ACCEPT = 4, 0.85
_SHORT_WARMUP = 2 * CHUNK  # for chains that are tuned already
_ESS_OF_A_GLANCE, _FEWEST_DRAWS = 100, 150  # the draws are of each chain
_HOPELESS_DIVERGENCES = 0.1  # a share of the transitions, at which more draws will not help
_PROPOSALS = 4096  # for the evidence


def _mixing(target: Target, u: np.ndarray) -> tuple[float, float]:
    columns = target.columns(u.reshape(-1, u.shape[-1]))
    return mixing_of([values.reshape(u.shape[:2]) for values in columns.values()])


def follow_gradients(
    journal: Journal,
    name: str,
    target: Target,
    ess: float,
    earlier: RunState | None = None,
    is_last: bool = True,
) -> RunState:
    """Sample until the effective size is `ess`. `earlier` is a run on a posterior much like it.

    A sample that is not the last only shows where to look, and so is short.
    """
    posterior, ess = target.posterior, ess if is_last else min(ess, _ESS_OF_A_GLANCE)
    warmup = _SHORT_WARMUP if earlier else usual_warmup(target.space)
    total = warmup + whole_chunks(max(int(ess) // _CHAINS, _FEWEST_DRAWS), CHUNK)

    def from_the_mode(steps: int | None = None) -> RunState:
        compile_gradient(posterior)
        return start_run(journal.job, posterior, _CHAINS, total, steps) | {"warmup": warmup}

    def begin(_: Stream) -> RunState:
        if not earlier:
            return from_the_mode()
        tuned = posterior.with_steps(earlier["steps"])
        lp, gradient = values_and_gradients(tuned, earlier["u"])
        kept = {k: earlier[k] for k in ("u", "factor", "step_size", "steps", "modes", "restarts")}
        fresh = {"lp": lp, "gradient": gradient, "warmup": warmup}
        return kept | fresh | {"done": 0, "total": total}

    def step(stream: Stream, state: RunState) -> RunState:
        state = advance_run(posterior, stream, state, warmup, _TARGET_ACCEPT, adapt=not earlier)
        if is_finished(state):
            trace = kept_draws(state, warmup, state["total"])
            if trace["diverging"].mean() > _HOPELESS_DIVERGENCES:
                return state
            reached, r_hat = _mixing(target, trace["u"])
            mixing = reached, r_hat if is_last else 1.0
            state["total"] = extended_total(state["total"], warmup, *mixing, ess, CHUNK)
        return state

    with target.precision():
        reviewed = step if earlier else again_if_too_coarse(posterior, from_the_mode, step, warmup)
        return journal.repeat(name, "following gradients", begin, reviewed)


def _evidence(
    stream: Stream, target: Target, u: np.ndarray, lp: np.ndarray
) -> tuple[float, float] | None:
    """Half of the chains shape the proposal, and the others meet it, so as not to flatter it."""
    rng, half = stream.numpy(), len(u) // 2
    shaping = u[:half].reshape(-1, u.shape[-1])
    mixture = fit_mixture(rng, shaping, np.zeros(len(shaping)))
    proposals = mixture.draw(rng, _PROPOSALS)
    return bridge_evidence(
        lp[half:] - np.array([mixture.log_density(chain) for chain in u[half:]]),
        possible(target(stream, proposals)["lp"]) - mixture.log_density(proposals),
    )


def gradient_sample(state: RunState, target: Target, route: str) -> Sample:
    trace = kept_draws(state, int(state["warmup"]), state["total"])
    u, _ = trace.pop("u"), trace.pop("gradient")
    return Sample(
        target.using(target.likelihood.with_steps(state["steps"])),
        u,
        route,
        _mixing(target, u)[0],
        is_finished(state),
        sample_stats=trace,
        diagnostics=run_figures(state, trace),
        troubles=run_troubles(trace),
        modes=state["modes"],
    )


def completed(stream: Stream, sample: Sample) -> Sample:
    """With its evidence and the audit of its solver, which only the last sample is worth."""
    target, evidence = sample.target, None
    if target.space.is_proper and sample.is_finished:
        evidence = _evidence(stream, target, sample.u, sample.sample_stats["lp"])
    with target.precision():
        troubles = [*sample.troubles, *solver_troubles(target.posterior, sample.u)]
    return sample.but(evidence=evidence, troubles=troubles)
