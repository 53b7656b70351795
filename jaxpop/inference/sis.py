"""Sequential importance sampling over parameters (Wilkinson 2010, section 4.3)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, map_items, require_memory
from jaxpop.base.errors import JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.passes import filter_parameters
from jaxpop.inference.driver import Job
from jaxpop.inference.fit import Fit
from jaxpop.inference.importance import LARGEST_R_HAT, collapse_troubles, evidence_of, log_mean
from jaxpop.inference.particle_posterior import ParticlePosterior, tally, tally_report
from jaxpop.inference.results import make_fit
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream


@compiled
def _runs(
    posterior: ParticlePosterior, streams: Stream, jitter: jax.Array, pull: jax.Array
) -> tuple:
    space, n = posterior.space, posterior.method.n_particles

    def perturb(stream: Stream, u: jax.Array, index: jax.Array | None) -> jax.Array:
        if index is None:
            return u
        gaps = u - u.mean(axis=1, keepdims=True)
        covariance = gaps @ gaps.T / n
        factor = jnp.linalg.cholesky(covariance + jnp.diag(1e-5 * jnp.diag(covariance) + 1e-12))
        return (
            u - pull * gaps + jitter * factor @ stream.normal(jnp.arange(u.size).reshape(u.shape))
        )

    def record(u: jax.Array) -> tuple:
        reported = jax.vmap(lambda u: space.reported(space.constrain(u)[0]), in_axes=1)(u)
        columns = jnp.column_stack([reported[name] for name in space.reported_names])
        return columns.mean(axis=0), columns.var(axis=0)

    def run(stream: Stream) -> tuple:
        u = jax.vmap(space.draw, out_axes=1)(stream.fold(0).split((n,)))
        return filter_parameters(
            posterior.method, stream.fold(1), u, posterior.series,
            lambda u: space.params(space.constrain(u)[0]), perturb, record,
        )  # fmt: skip

    return map_items(run, streams)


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
    require_whole(2, n_draws=n_draws, n_runs=n_runs)
    if not 0 <= jitter < 1:
        raise JaxpopError(f"jitter must be at least 0 and below 1, not {jitter}.")
    posterior = ParticlePosterior.build(model, priors, data, n_draws, proposal)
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
    u, steps, (means, variances) = jax.device_get(
        _runs(posterior, job.stream(0).split((n_runs,)), jitter, pull)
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
    diagnostics, faults = tally_report(
        tally(lp, np.logaddexp(steps.log_weight, steps.cut_weight), steps.cut, -np.inf)
    )
    history = {
        "time": data.times[real],
        "evidence": log_mean(running, axis=0),
        "mean": means.mean(axis=0)[real],
        "sd": np.sqrt(variances.mean(axis=0) + means.var(axis=0))[real],
    }
    kept = job.stream(1).numpy().permutation(n_draws)[:2500]
    return make_fit(
        job,
        posterior.space,
        np.swapaxes(u[np.isfinite(running[:, -1])], 1, 2)[:, kept],
        sampler=collapse_troubles(ess.min(), place) + troubles + faults,
        largest_r_hat=LARGEST_R_HAT,
        extras={f"history_{name}": value for name, value in history.items()},
        diagnostics=diagnostics | {"ess_limit": float(n_runs * ess.min())},
        **evidence,
    )
