"""The posterior under a particle filter's unbiased likelihood."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.base.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import Cloud, Filter, take
from jaxpop.filters.guided import Proposal
from jaxpop.filters.particle import filter_troubles
from jaxpop.filters.passes import pass_streams, run_pass, trace_back
from jaxpop.filters.resampling import pick
from jaxpop.inference.priors import Space
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, State, split_params
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream


def event_budget(data: Counts) -> int:
    """Events allowed between two counts when trying wild parameters, whose paths may explode."""
    largest = max(np.nanmax(np.abs(table), initial=0) for table in data.values.values())
    return 2 ** int(np.clip(np.ceil(np.log2(30 * largest + 1)), 15, 30))


def fitting_filter(
    model: Model, data: Counts, n_particles: int | None, proposal: str | Proposal, default: int
) -> Filter:
    noiseless = model.traits.deterministic and not model.traits.random_starts
    n = (1 if noiseless else default) if n_particles is None else n_particles
    return Filter(with_budget(model, event_budget(data)), n, proposal)


class Estimate(NamedTuple):
    """A log-likelihood, split at the last time that it covers."""

    before: jax.Array
    last: jax.Array
    hopeful: jax.Array  # the total, had cut paths been scored where they stopped
    cut: jax.Array

    @property
    def total(self) -> jax.Array:
        return self.before + self.last


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ParticlePosterior:
    method: Filter
    space: Space
    series: Series

    @classmethod
    def build(
        cls,
        model: Model,
        priors: Mapping[str, Any],
        data: Counts,
        n_particles: int | None,
        proposal: str | Proposal,
        default_particles: int = 128,
    ) -> "ParticlePosterior":
        series = series_of(model, data)
        method = fitting_filter(model, data, n_particles, proposal, default_particles)
        return cls(method, Space.build(model, priors, data), series)

    def with_particles(self, n: int) -> "ParticlePosterior":
        return dataclasses.replace(self, method=dataclasses.replace(self.method, n_particles=n))

    def _each_unit(self, function: Any, u: jax.Array, *by_unit: Any) -> Any:
        shared, own = split_params(self.space.params(self.space.constrain(u)[0]))
        return map_items(
            lambda item: function(shared | item[0], *item[1:]),
            (own, self.series, *by_unit),
            lanes_each=self.method.n_particles,
        )

    def run(
        self,
        stream: Stream,
        u: jax.Array,
        clouds: Cloud | None,
        first: Any,
        until: Any,
        path: bool = False,
        floor: Any = -np.inf,
    ) -> tuple[Estimate, Cloud, State]:
        """Filter each unit's times from `first` up to `until`, and if asked draw one hidden path.

        A pass stops at NaN, or on falling to `floor`, so that a hopeless `u` costs little.
        """
        method = self.method

        def one(p: Params, unit: Series, streams: Stream, given: Cloud | None) -> tuple:
            opening = Stream(streams.key0[-1], streams.key1[-1])
            cloud = method.start(opening, p, unit)
            if given is not None:
                cloud = jax.tree.map(lambda new, old: jnp.where(first == 0, new, old), cloud, given)
            kept = (cloud.x, jnp.zeros(method.n_particles, jnp.int32)) if path else ()
            history = jax.tree.map(
                lambda leaf: jnp.zeros((len(unit.times), *leaf.shape), leaf.dtype), kept
            )

            def advance(carry: tuple) -> tuple:
                index, so_far, cloud, history = carry
                cloud, step, ancestors = method.step(take(streams, index), cloud, p, unit, index)
                hopeful = so_far.hopeful + jnp.logaddexp(step.log_weight, step.cut_weight)
                if path:
                    history = jax.tree.map(
                        lambda table, now: table.at[index].set(now), history, (cloud.x, ancestors)
                    )
                return (
                    index + 1,
                    Estimate(so_far.total, step.log_likelihood, hopeful, so_far.cut + step.cut),
                    cloud,
                    history,
                )

            nothing = Estimate(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.int32(0))
            _, estimate, cloud, history = jax.lax.while_loop(
                lambda carry: (carry[0] < until) & (carry[1].total > floor),
                advance,
                (jnp.int32(first), nothing, cloud, history),
            )
            if not path:
                return estimate, cloud, {}
            last = pick(opening.fold(method.n_particles), jnp.exp(cloud.log_weights), 1)
            states = trace_back(history[0], history[1], last)[0]
            return (
                estimate,
                cloud,
                {name: table[:, 0] for name, table in states.items() if table.ndim == 2},
            )

        estimates, clouds, paths = self._each_unit(
            one, u, pass_streams(stream, self.series), clouds
        )
        return jax.tree.map(jnp.sum, estimates), clouds, paths

    def evaluate(
        self, stream: Stream, u: jax.Array, path: bool = True, floor: Any = -np.inf
    ) -> dict[str, Any]:
        estimate, _, states = self.run(stream, u, None, 0, self.series.times.shape[1], path, floor)
        log_prior = self.space.constrain(u)[1]
        return {
            "lp": log_prior + estimate.total,
            "hopeful": log_prior + estimate.hopeful,
            "cut": estimate.cut,
            "states": states,
        }

    def refuse(self, stream: Stream, u: np.ndarray, data: Counts) -> JaxpopError:
        """The error for when no parameters have a likelihood, with the cause at one such point."""
        steps = _steps_at(self, stream, u)
        cause = [*filter_troubles(self.method, data, steps), ""][0]
        return JaxpopError(
            f"None of the parameters tried could have given these counts. At one of them: {cause}"
        )


@compiled
def _steps_at(posterior: ParticlePosterior, stream: Stream, u: jax.Array) -> Any:
    def one(p: Params, unit: Series, streams: Stream) -> Any:
        return run_pass(posterior.method, streams, p, unit)[1]

    return posterior._each_unit(one, u, pass_streams(stream, posterior.series))


def _evaluate_batch(
    posterior: ParticlePosterior,
    stream: Stream,
    u: jax.Array,
    path: bool = False,
    floors: Any = -np.inf,
) -> dict[str, Any]:
    return map_items(
        lambda item: posterior.evaluate(item[0], item[1], path, item[2]),
        (stream.split((len(u),)), u, jnp.broadcast_to(floors, len(u))),
        lanes_each=posterior.method.n_particles * len(posterior.series.times),
    )


evaluate_batch = compiled(_evaluate_batch, static=("path",))


def tally(lp: Any, hopeful: Any, cut: Any, bar: Any) -> np.ndarray:
    """Count cut paths, the points at which they could have lifted `lp` past `bar`, and NaNs."""
    with np.errstate(invalid="ignore"):
        mattered = (np.asarray(cut) > 0) & (
            np.asarray(hopeful) > np.maximum(np.asarray(lp) + 0.01, bar)
        )
    return np.array([np.sum(cut, dtype=np.int64), mattered.sum(), np.isnan(lp).sum()])


def tally_report(counts: np.ndarray) -> tuple[dict[str, int], list[str]]:
    """Diagnostics, and warnings, from the sum of a run's tallies."""
    cut, mattered, faulty = map(int, counts)
    troubles = []
    if mattered:
        troubles.append(
            f"At {mattered:,} parameter draws, paths that ran out of event budget or overflowed "
            "could have mattered, and got no weight. Raise max_events, as in jp.Gillespie(net, "
            "max_events=10**7)."
        )
    if faulty:
        troubles.append(
            f"At {faulty:,} parameter draws the model gave NaN or a negative rate, so they were "
            "treated as impossible. Use priors that keep rates and scales valid."
        )
    return {"cut_paths": cut, "cuts_that_mattered": mattered, "invalid_draws": faulty}, troubles


def noise_variance(first: Any, second: Any) -> float:
    """The variance of a log-likelihood, from two estimates at each of several points.

    It rests on a median, since a few of the estimates may be -inf.
    """
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(np.asarray(first, float) - second), nan=np.inf, posinf=np.inf)
    return float((1.4826 * np.median(gaps)) ** 2 / 2)
