"""Sequential importance sampling over parameters (Wilkinson 2010, section 4.3).

Each draw has one path. After each count the draws are resampled, and then blurred by

    u' = u - pull * (u - mean) + jitter * noise,

where the noise has the draws' covariance. With pull = 1 - sqrt(1 - jitter**2) that leaves their
variance as it was (Liu and West 2001).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, map_items
from jaxpop.core.errors import JaxpopError
from jaxpop.core.logs import log_mean_exp
from jaxpop.inference.algorithms.weights import mean_and_error
from jaxpop.inference.audits.failures import Failures
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.sir import weight_cautions
from jaxpop.likelihoods.particle.cloud import StepReport
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.swarm import filter_swarm
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import LARGEST_RUN_R_HAT
from jaxpop.results.fit import columns_of

_MOST_KEPT_DRAWS = 2500  # of each run, which keep a saved fit small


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


@dataclasses.dataclass(frozen=True)
class FilterParameters(Stage[Knowledge]):
    n_runs: int
    jitter: float
    shrinkage: bool

    @property
    def summary(self) -> str:
        return "Filter draws that each carry one path, and blur them after each count"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior, data = known.posterior, runner.job.data
        pull = 1 - (1 - self.jitter**2) ** 0.5 if self.shrinkage else 0.0
        streams = runner.stream().split((self.n_runs,))
        u, (steps, means, variances) = jax.device_get(_runs(posterior, streams, self.jitter, pull))

        is_real = np.arange(data.times.shape[1]) < data.lengths[:, None]
        running = np.cumsum(steps.log_weight[:, is_real], axis=1, dtype=float)
        ess = steps.ess.mean(axis=0)
        unit, index = np.unravel_index(ess.argmin(), ess.shape)
        place = f" at time {data.times[unit, index]:g} in {data.label(unit)}"
        if not (survived := np.isfinite(running[:, -1])).any():
            raise JaxpopError(
                f"No draw could have given the count{place}. Check it, or use jp.smc2."
            )
        evidence = mean_and_error(running[:, -1])
        lp = np.where(steps.fault > 0, np.nan, steps.log_weight)
        failures = Failures.among(lp, np.logaddexp(steps.log_weight, steps.cut_weight), steps.cut)
        history = {
            "history_time": data.times[is_real],
            "history_evidence": log_mean_exp(running, axis=0),
            "history_mean": means.mean(axis=0)[is_real],
            "history_sd": np.sqrt(variances.mean(axis=0) + means.var(axis=0))[is_real],
        }
        kept = runner.stream().numpy().permutation(u.shape[-1])[:_MOST_KEPT_DRAWS]
        sample = Sample(
            posterior,
            np.swapaxes(u[survived], 1, 2)[:, kept],
            self.n_runs * ess.min(),
            is_resampled=True,
            largest_r_hat=LARGEST_RUN_R_HAT,
            evidence=evidence,
            extras=history,
            cautions=weight_cautions(ess.min(), evidence[1], runner.settings, place),
        )
        return known.replace(latest=sample.adding(*failures.report())), Verdict.DONE
