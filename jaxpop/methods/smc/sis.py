"""Sequential importance sampling over parameters (Wilkinson 2010, section 4.3)."""

import enum
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import compiled, map_items, require_memory
from jaxpop.base.errors import JaxpopError, require_whole
from jaxpop.base.logs import log_mean_exp
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import StepReport, require_stepwise
from jaxpop.filters.swarm import filter_swarm
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.driver import Job
from jaxpop.methods.finishing import make_fit
from jaxpop.methods.particle_checks import failure_report, tally_failures
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.smc.importance import LARGEST_RUN_R_HAT, collapse_troubles, evidence_of
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit, columns_of

_MOST_KEPT_DRAWS = 2500  # of each run


class _Task(enum.IntEnum):
    RUNS = 0
    THIN = 1


@compiled
def _runs(
    posterior: Posterior[Particles], streams: Stream, jitter: jax.Array, pull: jax.Array
) -> tuple:
    space, likelihood, n = posterior.space, posterior.likelihood, posterior.likelihood.n_particles

    def perturb(stream: Stream, u: jax.Array, index: jax.Array | None) -> jax.Array:
        if index is None:
            return u
        gaps = u - u.mean(axis=1, keepdims=True)
        covariance = gaps @ gaps.T / n
        factor = jnp.linalg.cholesky(covariance + jnp.diag(1e-5 * jnp.diag(covariance) + 1e-12))
        return (
            u - pull * gaps + jitter * factor @ stream.normal(jnp.arange(u.size).reshape(u.shape))
        )

    def record(u: jax.Array, step: StepReport) -> tuple:
        reported = jax.vmap(lambda u: space.reported(space.constrain(u)[0]), in_axes=1)(u)
        ordered = {name: reported[name][None] for name in space.reported_names}
        columns = jnp.concatenate(list(columns_of(ordered, space.terms).values())).T
        return step, columns.mean(axis=0), columns.var(axis=0)

    def run(stream: Stream) -> tuple:
        u = jax.vmap(space.draw, out_axes=1)(stream.fold(0).split((n,)))
        return filter_swarm(
            likelihood.particle_filter, stream.fold(1), u, likelihood.series,
            lambda u: space.params(space.constrain(u)[0]), perturb, record,
        )  # fmt: skip

    return map_items(run, streams)


@entry_point
def sis(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 50_000,
    n_runs: int = 4,
    jitter: float = 0.1,
    shrinkage: bool = True,
    proposal: str = "bootstrap",
) -> Fit:
    """Give each parameter draw one path, and reweigh and resample them at each count.

    `fit.history()` holds the posterior after each count. Units are taken one after another.

    Args:
        n_draws: draws in each of `n_runs` independent runs.
        jitter: the noise added to each draw after resampling, in posterior sds. It keeps variety
            at the price of some bias.
        shrinkage: pull draws towards their mean so that the jitter adds no variance (Liu and West
            2001). Without it this is the thesis's plain jitter.
    """
    model = bind_priors(model, priors, data)
    require_whole(2, n_draws=n_draws, n_runs=n_runs)
    if not 0 <= jitter < 1:
        raise JaxpopError(f"jitter must be at least 0 and below 1, not {jitter}.")
    require_stepwise(proposal)
    posterior = Posterior.build(Particles.build(model, data, n_draws, proposal), priors, data)
    posterior.space.require_proper("sis")
    require_memory(
        "This fit",
        8 * n_runs * n_draws * (posterior.space.size + model.traits.state_size),
        "Lower n_draws.",
    )
    settings = {
        "n_draws": n_draws,
        "n_runs": n_runs,
        "jitter": jitter,
        "shrinkage": shrinkage,
        "proposal": proposal,
    }
    job = Job("sis", key, model, priors, data, settings)
    pull = 1 - (1 - jitter**2) ** 0.5 if shrinkage else 0.0
    u, (steps, means, variances) = jax.device_get(
        _runs(posterior, job.stream(_Task.RUNS).split((n_runs,)), jitter, pull)
    )

    real = np.arange(data.times.shape[1]) < data.lengths[:, None]
    running = np.cumsum(steps.log_weight[:, real], axis=1, dtype=float)
    ess = steps.ess.mean(axis=0)
    unit, index = np.unravel_index(ess.argmin(), ess.shape)
    place = f" at time {data.times[unit, index]:g} in {data.label(unit)}"
    if not np.isfinite(running[:, -1]).any():
        raise JaxpopError(f"No draw could have given the count{place}. Check it, or use jp.smc2.")
    evidence, troubles = evidence_of(running[:, -1])
    lp = np.where(steps.fault > 0, np.nan, steps.log_weight)
    diagnostics, faults = failure_report(
        tally_failures(lp, np.logaddexp(steps.log_weight, steps.cut_weight), steps.cut, -np.inf)
    )
    history = {
        "time": data.times[real],
        "evidence": log_mean_exp(running, axis=0),
        "mean": means.mean(axis=0)[real],
        "sd": np.sqrt(variances.mean(axis=0) + means.var(axis=0))[real],
    }
    kept = job.stream(_Task.THIN).numpy().permutation(n_draws)[:_MOST_KEPT_DRAWS]
    return make_fit(
        job,
        posterior,
        np.swapaxes(u[np.isfinite(running[:, -1])], 1, 2)[:, kept],
        sampler=collapse_troubles(ess.min(), place) + troubles + faults,
        largest_r_hat=LARGEST_RUN_R_HAT,
        extras={f"history_{name}": value for name, value in history.items()},
        diagnostics=diagnostics | {"ess_limit": float(n_runs * ess.min())},
        **evidence,
    )
