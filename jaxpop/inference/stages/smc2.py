"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): parameter draws that each carry a filter.

Each count is tempered in: the base is the posterior of the earlier counts, and the ratio is this
count's likelihood. So even a count that surprises nearly every draw leaves half of them useful.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxpop.core.calls import prefer_float64
from jaxpop.core.codes import Code
from jaxpop.core.devices import compiled, float_type, map_items, require_memory
from jaxpop.core.errors import JaxpopError
from jaxpop.core.logs import log_mean_exp
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.metropolis import Population
from jaxpop.inference.algorithms.tempering import Effort, Tempered, raise_temperature, rejuvenate
from jaxpop.inference.algorithms.weights import (
    concatenated,
    mean_and_error,
    nan_to_neg_inf,
    resample_indices,
)
from jaxpop.inference.audits.failures import NEGLIGIBLE_SHARE, Failures
from jaxpop.inference.checkpoints import code_digest, flatten, storable, unflatten
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.posterior import LARGE_BATCH, Posterior
from jaxpop.inference.runner import LoopState, Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.sir import weight_cautions
from jaxpop.likelihoods.particle.cloud import Cloud
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.passes import Estimate
from jaxpop.likelihoods.particle.tuning import Noise, particles_for
from jaxpop.model.series import layout_of
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.describe import describe
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import LARGEST_RUN_R_HAT
from jaxpop.results.fit import Fit

storable(Cloud)

_KEPT_SHARE = 0.5  # of the draws, as an effective size, which is the paper's
_EFFORT = Effort(most_moves=15, moved_share=0.7)
_LEAST_MOVED_SHARE = 0.3  # at any count, below which the sample has lost variety
#: More noise is borne than in a chain, since a move has the whole population to propose from.
_AIMED_VARIANCE = 1.4
_MOST_PARTICLES = 4096  # since every draw keeps its own in memory
_MOST_GROWTH = 8  # of the particles, on the evidence of the first counts alone
_PATH_TRIES = 3  # fresh filters, among which each draw's hidden path is picked
#: Up to so many counts, drawing a path from every filter costs less than compiling a second kernel
#: for the last ones.
_SHORT_SERIES = 40


@compiled
def filter_draws(
    posterior: Posterior[Particles],
    stream: Stream,
    u: jax.Array,
    clouds: Cloud,
    first: Any,
    until: jax.Array,
) -> tuple:
    """Carry each draw's filters on. Return its log prior, estimate, clouds and any paths."""
    likelihood = posterior.likelihood

    def one(item: tuple) -> tuple:
        stream, u, cloud, until = item
        values, log_prior = posterior.space.constrain(u)
        until = jnp.where(jnp.isfinite(log_prior), until, 0)
        estimates, cloud, paths, _ = likelihood.filter_units(
            stream, posterior.point_of(values), cloud, first, until, posterior.draws_paths
        )
        return log_prior, jax.tree.map(jnp.sum, estimates), cloud, paths

    items = stream.split((len(u),)), u, clouds, until
    return map_items(one, items, lanes_each=likelihood.n_particles * likelihood.n_units)


@dataclasses.dataclass(frozen=True)
class _State(LoopState):
    """`done` counts the times taken in. The population's `extras` are its clouds."""

    tempered: Tempered
    n_particles: int
    failures: Failures = Failures()
    least_moved: float = 1.0
    #: A row for each count, of its time, the log evidence, and each parameter's mean and sd.
    history: dict[str, np.ndarray] | None = None


@dataclasses.dataclass
class _Update:
    """The taking in of one count. It gathers what goes wrong on the way."""

    posterior: Posterior[Particles]
    stream: Stream
    until: int
    failures: Failures
    least_moved: float
    has_moved: bool = False

    def __post_init__(self) -> None:
        self.streams = map(self.stream.child, itertools.count())

    def filter(self, u: np.ndarray, clouds: Cloud, first: int, wanted: Any) -> tuple:
        until = np.broadcast_to(self.until * wanted, len(u)).astype(np.int32)
        arguments = self.posterior, next(self.streams), u.astype(float_type()), clouds, first, until
        return jax.device_get(filter_draws(*arguments)[:3])

    def _note(self, found: Estimate, matters_above: Any) -> None:
        new = Failures.among(found.total, found.total_if_uncut, found.cut, matters_above)
        self.failures = self.failures.plus(new)

    def observed(self, state: Tempered, data: Counts) -> Tempered:
        population, log_weights = state.population, state.log_weights.ravel()
        is_alive = np.isfinite(log_weights)
        _, found, clouds = self.filter(population.u, population.extras, self.until - 1, is_alive)
        log_ratio = nan_to_neg_inf(found.last).astype(float)
        if not np.isfinite(log_weights + log_ratio).any():
            raise self.posterior.refusal(self.stream, population.u[is_alive.argmax()], data)
        self._note(
            found, np.logaddexp.reduce(log_weights + log_ratio) + NEGLIGIBLE_SHARE - log_weights
        )
        log_base = population.log_base + population.log_ratio
        population = Population(population.u, log_base, log_ratio, clouds)
        state = state._replace(population=population, temperature=0.0)
        while (state := raise_temperature(state, _KEPT_SHARE * len(log_weights))).temperature < 1:
            state = self.rejuvenated(state)
        return state

    def evaluate(self, stream: Stream, u: np.ndarray, state: Tempered) -> Population:
        old = state.population
        log_prior, found, clouds = self.filter(u, old.extras, 0, True)
        level = old.log_base + old.log_ratio - log_prior
        self._note(found, level if state.temperature == 1 else np.inf)
        log_base = nan_to_neg_inf(log_prior + found.before.astype(float))
        return Population(u.astype(float_type()), log_base, nan_to_neg_inf(found.last), clouds)

    def rejuvenated(self, state: Tempered) -> Tempered:
        size = state.log_weights.shape[1]
        state, movement = rejuvenate(next(self.streams), state, self.evaluate, _EFFORT, size)
        self.least_moved = min(self.least_moved, movement.moved_share)
        self.has_moved = True
        return state

    def variance(self, state: Tempered) -> float:
        """Measure the noise of the log-likelihood so far, at some of the draws."""
        u, clouds = state.population.u, state.population.extras
        chosen = resample_indices(
            next(self.streams).numpy(), state.log_weights.ravel(), LARGE_BATCH
        )
        some = np.isin(np.arange(len(u)), chosen)
        pair = (self.filter(u, clouds, 0, some)[1].total[some, None] for _ in range(2))
        return float(Noise.between(*map(nan_to_neg_inf, pair)).by_unit[0])

    def history_row(self, state: Tempered, data: Counts) -> dict[str, np.ndarray]:
        columns = np.column_stack(list(self.posterior.columns(state.population.u).values()))
        weights = softmax(state.log_weights.ravel())
        mean = weights @ columns
        row = {
            "time": data.times[:, self.until - 1].max(),
            "evidence": log_mean_exp(state.log_evidence),
            "mean": mean,
            "sd": np.sqrt(weights @ (columns - mean) ** 2),
        }
        return {f"history_{name}": np.array([value]) for name, value in row.items()}


def _continued(earlier: Fit, job: Job) -> _State:
    if not isinstance(earlier, Fit) or earlier.method != "smc2":
        raise JaxpopError("earlier must be a fit by jp.smc2.")
    if earlier.diagnostics.get("code_digest") != code_digest():
        raise JaxpopError(
            "The earlier fit is from another version of jaxpop, JAX or NumPyro, whose filters this "
            "one cannot carry on. Leave out earlier= to start again."
        )
    arrays = {k.removeprefix("state:"): v for k, v in earlier.extras.items()}
    state = unflatten(arrays)

    # A series that only one of them has, such as a first bound, is empty in the other.
    def so_far(data: Counts) -> dict[str, bytes]:
        tables = {**data.values, **data.covariates, "": data.times}
        cut = {k: np.nan_to_num(table[:, : state.done], nan=-np.inf) for k, table in tables.items()}
        return {name: table.tobytes() for name, table in cut.items() if np.isfinite(table).any()}

    dtype = state.tempered.population.u.dtype
    if dtype == np.float64:
        prefer_float64()
    has_same_counts = so_far(earlier.data) == so_far(job.data)
    checks = {
        "counts (the new data must begin with all the old, for each unit)": has_same_counts,
        "priors": earlier.priors == describe(job.priors),
        "model": earlier.diagnostics["model_digest"] == job.model.traits.digest,
        "precision": dtype == float_type(),
    }
    for name in (name for name, is_same in checks.items() if not is_same):
        raise JaxpopError(f"The earlier fit had other {name}. Leave out earlier= to start again.")
    before, now = (layout_of(job.model, data).zero_at for data in (earlier.data, job.data))
    for name in now:
        if not np.array_equal(before[name][:, : state.done], now[name][:, : state.done]):
            raise JaxpopError(
                f"A new count of {name!r} covers time that the earlier fit has already passed. "
                "Leave out earlier= to start again."
            )
    return state.replace(total=job.data.times.shape[1])


def _paths(stream: Stream, posterior: Posterior, state: _State) -> dict[str, np.ndarray]:
    """Give each draw the hidden path of one of a few fresh filters, picked by its likelihood."""
    u, _, _, clouds = state.tempered.population
    until = np.full(len(u), state.total, np.int32)
    drawing = posterior.replace(draws_paths=True)
    tries = [
        jax.device_get(filter_draws(drawing, stream.child(number), u, clouds, 0, until)[1::2])
        for number in range(_PATH_TRIES)
    ]
    scores = nan_to_neg_inf(np.array([estimate.total for estimate, _ in tries]))
    best = np.argmax(scores + stream.numpy().gumbel(size=scores.shape), axis=0)
    paths = {}
    for name in tries[0][1]:
        path = np.array([states[name] for _, states in tries])[best, np.arange(len(u))]
        path[~np.isfinite(scores).any(axis=0)] = np.nan
        paths[name] = path.reshape(*state.tempered.log_weights.shape, *path.shape[1:])
    return paths


@dataclasses.dataclass(frozen=True)
class TakeInCounts(Stage[Knowledge]):
    n_draws: int  # in each run
    n_runs: int
    tunes_particles: bool
    earlier: Fit | None = None

    @property
    def summary(self) -> str:
        return "Temper each count in turn into draws that each carry a filter"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        job = runner.job
        posterior = known.posterior.replace(draws_paths=job.data.times.shape[1] <= _SHORT_SERIES)

        def begin(stream: Stream) -> _State:
            if self.earlier is None:
                return self._fresh(posterior, stream)
            return _continued(self.earlier, job)

        step = functools.partial(self._step, posterior, job.data)
        state = runner.repeat("taking in counts", begin, step)
        if not state.history:
            return known, Verdict.STOPPED
        sample = self._as_sample(runner, posterior.with_particles(state.n_particles), state)
        return known.replace(latest=sample), Verdict.of_a_loop(state.is_finished)

    def _fresh(self, posterior: Posterior[Particles], stream: Stream) -> _State:
        n, likelihood = self.n_runs * self.n_draws, posterior.likelihood
        size = (
            likelihood.n_particles * likelihood.n_units * (likelihood.model.traits.state_size + 1)
        )
        require_memory("This fit", 6 * n * size, "Lower n_draws or n_particles, or use jp.pmmh.")
        u = np.asarray(prior_draws(posterior.space, stream, n))
        like = jax.eval_shape(
            lambda own, u: own.likelihood.filter_units(stream, own.point_at(u), None, 0, 0)[1],
            posterior,
            u[0],
        )
        clouds = jax.tree.map(lambda leaf: np.zeros((n, *leaf.shape), leaf.dtype), like)
        # With no time to filter, the kernel gives only the log prior.
        log_prior = filter_draws(posterior, stream, u, clouds, 0, np.zeros(n, np.int32))[0]
        population = Population(u, np.asarray(log_prior, float), np.zeros(n), clouds)
        n_times = likelihood.series.times.shape[1]
        return _State(Tempered.of(population, self.n_runs), likelihood.n_particles, total=n_times)

    def _step(self, posterior: Posterior, data: Counts, stream: Stream, state: _State) -> _State:
        n, until = state.n_particles, state.done + 1
        # Folding in the time keeps a continued fit from reusing its first part's numbers.
        update = _Update(
            posterior.with_particles(n),
            stream.child(until),
            until,
            state.failures,
            state.least_moved,
        )
        tempered = update.observed(state.tempered, data)
        if self.tunes_particles and update.has_moved and n < _MOST_PARTICLES:
            variance = update.variance(tempered)
            if particles_for(n, variance, _AIMED_VARIANCE) > n:
                # The noise will grow with the counts to come, but less as the draws improve.
                expected = variance * (state.total / until) ** 0.5
                most = min(_MOST_GROWTH * n, _MOST_PARTICLES)
                wanted = particles_for(n, expected, _AIMED_VARIANCE, most)
                return self._fresh(posterior.with_particles(wanted), stream)
        row = update.history_row(tempered, data)
        history = concatenated([state.history, row]) if state.history else row
        if until == state.total:
            tempered = update.rejuvenated(tempered)
        return _State(
            tempered, n, update.failures, update.least_moved, history, done=until, total=state.total
        )

    def _as_sample(self, runner: Runner, posterior: Posterior, state: _State) -> Sample:
        u, log_weights = state.tempered.population.u, state.tempered.log_weights
        if not state.is_finished:
            u = u[resample_indices(runner.stream().numpy(), log_weights.ravel(), len(u))]
        evidence = mean_and_error(state.tempered.log_evidence)
        cautions = weight_cautions(np.inf, evidence[1], runner.settings)
        if state.least_moved < _LEAST_MOVED_SHARE:
            cautions.append(Code.FEW_DRAWS_MOVED(share=state.least_moved))
        kept = {f"state:{name}": array for name, array in flatten(state).items()}
        figures = {
            "n_particles": state.n_particles,
            "model_digest": runner.job.model.traits.digest,
            "code_digest": code_digest(),
        }
        return Sample(
            posterior,
            u.reshape(*log_weights.shape, -1),
            len(np.unique(u, axis=0)),
            is_resampled=True,
            largest_r_hat=LARGEST_RUN_R_HAT,
            evidence=evidence if state.is_finished else None,  # the history has it so far
            states=_paths(runner.stream(), posterior, state) if state.is_finished else {},
            extras=kept | (state.history or {}),
            diagnostics=figures,
            cautions=cautions,
        ).adding(*state.failures.report())
