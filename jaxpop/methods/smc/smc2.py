"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): parameter draws that each carry a filter."""

import enum
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.base.calls import entry_point, prefer_float64
from jaxpop.base.devices import float_type, require_memory
from jaxpop.base.errors import JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import Cloud, require_stepwise
from jaxpop.filters.guided import Proposal
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.checkpoints import RunState, code_digest, flatten, unflatten
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.finishing import make_fit
from jaxpop.methods.particle_checks import failure_report
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.smc.importance import LARGEST_RUN_R_HAT, evidence_of, resample_indices
from jaxpop.methods.smc.smc2_stage import Stage, filter_draws, nan_as_impossible
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.model.series import layout_of
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.describe import describe
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_FIRST_PARTICLES, _MOST_PARTICLES = 64, 4096
_LARGEST_VARIANCE = 3.0
_AIMED_VARIANCE = 1.5
_LEAST_MOVED_SHARE = 0.3
_PATH_TRIES = 3


class _Task(enum.IntEnum):
    DRAW_PRIOR = -1
    FINISH = -2


def _fresh(posterior: Posterior[Particles], stream: Stream, shape: tuple[int, int]) -> RunState:
    """The state before the first count, for `shape = (runs, draws)`.

    A saved fit keeps this state so that `earlier=` can carry on from it. Its names must not change.
    """
    n, likelihood = shape[0] * shape[1], posterior.likelihood
    size = likelihood.lanes * (likelihood.model.traits.state_size + 1)
    require_memory("This fit", 6 * n * size, "Lower n_draws or n_particles, or use jp.pmmh.")
    u = np.asarray(prior_draws(posterior.space, stream, n))
    like = jax.eval_shape(
        lambda own, u: own.likelihood.filter_times(stream, own.point_at(u), None, 0, 0)[1],
        posterior,
        u[0],
    )
    clouds = jax.tree.map(lambda leaf: np.zeros((n, *leaf.shape), leaf.dtype), like._asdict())
    return {
        "draws": {"u": u, "before": np.zeros(n), "last": np.zeros(n), "clouds": clouds},
        "log_weights": np.zeros(shape),
        "evidence": np.zeros(shape[0]),
        "tally": np.zeros(3, np.int64),
        "least_moved": 1.0,
        "n_particles": likelihood.n_particles,
        "done": 0,
        "total": likelihood.series.times.shape[1],
    }


def _same_model(earlier: Fit, job: Job) -> bool:
    if earlier.diagnostics.get("code_digest") == code_digest():
        return earlier.diagnostics["model_digest"] == job.model.traits.digest
    # Other code gives the same model another digest, so only the stored text can be compared.
    now = job.record()["settings"]
    return all(earlier.settings.get(name) == now[name] for name in ("process", "network"))


def _continued(earlier: Fit, job: Job) -> RunState:
    if not isinstance(earlier, Fit) or earlier.method != "smc2":
        raise JaxpopError("earlier must be a fit by jp.smc2.")
    state = unflatten(
        {k.removeprefix("state:"): v for k, v in earlier.extras.items() if k.startswith("state:")}
    )
    done, old, new = int(state["done"]), earlier.data, job.data

    # A series that only one of them has, such as a first bound, is empty in the other.
    def so_far(data: Counts) -> dict[str, bytes]:
        tables = {**data.values, **data.covariates, "": data.times}
        cut = {name: np.nan_to_num(table[:, :done], nan=-np.inf) for name, table in tables.items()}
        return {name: table.tobytes() for name, table in cut.items() if np.isfinite(table).any()}

    if state["draws"]["u"].dtype == np.float64:
        prefer_float64()
    same_data = so_far(old) == so_far(new)
    checks = {
        "counts (the new data must begin with all the old, for each unit)": same_data,
        "priors": earlier.priors == describe(job.priors),
        "model": same_data and _same_model(earlier, job),
        "precision": state["draws"]["u"].dtype == float_type(),
    }
    for name in (name for name, same in checks.items() if not same):
        raise JaxpopError(f"The earlier fit had other {name}. Leave out earlier= to start again.")
    before, now = (layout_of(job.model, data).zero_at for data in (old, new))
    for name in (k for k in now if not np.array_equal(before[k][:, :done], now[k][:, :done])):
        raise JaxpopError(
            f"A new count of {name!r} covers time that the earlier fit has already passed. Leave "
            "out earlier= to start again."
        )
    return state | {"total": new.times.shape[1]}


def _paths(
    posterior: Posterior[Particles], stream: Stream, state: RunState
) -> dict[str, np.ndarray]:
    """A hidden path for each draw, from one of a few fresh filters picked by its likelihood."""
    u, clouds = state["draws"]["u"], Cloud(**state["draws"]["clouds"])
    until = np.full(len(u), state["total"], np.int32)
    tries = [
        filter_draws(posterior, stream.child(k), u, clouds, 0, until, draw_path=True)[::2]
        for k in range(_PATH_TRIES)
    ]
    tries = jax.device_get(tries)
    scores = nan_as_impossible(np.array([estimate.total for estimate, _ in tries]))
    best = np.argmax(scores + stream.numpy().gumbel(size=scores.shape), axis=0)
    paths = {}
    for name in tries[0][1]:
        paths[name] = np.array([states[name] for _, states in tries])[best, np.arange(len(u))]
        paths[name][~np.isfinite(scores).any(axis=0)] = np.nan
    return paths


@entry_point
def smc2(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 256,
    n_runs: int = 8,
    n_particles: int | None = None,
    proposal: str | Proposal = "auto",
    earlier: Fit | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """The posterior, hidden paths and log evidence of any model, from the prior with no tuning.

    Args:
        n_draws: parameter draws in each run.
        n_runs: runs that share only their tuning. Their scatter gives the evidence's standard
            error, and they take the place of chains.
        n_particles: in each filter. By default 64, and the fit starts again with more if the
            likelihood proves too noisy.
        earlier: an `smc2` fit to the first part of the same data, to carry on from.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    model = bind_priors(model, priors, data)
    require_whole(2, n_draws=n_draws, n_runs=n_runs)
    require_stepwise(proposal)
    likelihood = Particles.build(model, data, n_particles, proposal, _FIRST_PARTICLES)
    posterior = Posterior.build(likelihood, priors, data)
    posterior.space.require_proper("smc2")
    settings: dict[str, Any] = {
        "n_draws": n_draws,
        "n_runs": n_runs,
        "n_particles": n_particles,
        "proposal": proposal,
    }
    settings["earlier"] = getattr(earlier, "seed", None)
    job = Job("smc2", key, model, priors, data, settings, getattr(earlier, "extras", {}))
    tune = n_particles is None and earlier is None and likelihood.n_particles > 1

    def begin() -> RunState:
        return (
            _fresh(posterior, job.stream(_Task.DRAW_PRIOR), (n_runs, n_draws))
            if earlier is None
            else _continued(earlier, job)
        )

    def step(stream: Stream, state: RunState) -> RunState:
        n, until = int(state["n_particles"]), int(state["done"]) + 1
        # Folding in the time keeps a continued fit from reusing its first part's numbers.
        stage = Stage(posterior.with_particles(n), stream.child(until), state)
        stage.observe(data)
        if (
            tune
            and state["moved"]
            and n < _MOST_PARTICLES
            and (variance := stage.variance(until)) > _LARGEST_VARIANCE
        ):
            expected = variance * (state["total"] / until) ** 0.5
            n = min(
                n * 2 ** int(np.round(np.log2(np.clip(expected / _AIMED_VARIANCE, 2, 8)))),
                _MOST_PARTICLES,
            )
            return _fresh(posterior.with_particles(n), stream, state["log_weights"].shape)
        stage.add_to_history(data)
        if until == state["total"]:
            stage.rejuvenate(until, 1.0)
        return state | {"done": until}

    state = job.run(begin, step, progress, checkpoint)
    return _finish(job, posterior.with_particles(int(state["n_particles"])), state)


def _finish(job: Job, posterior: Posterior[Particles], state: RunState) -> Fit:
    weights, u, states = state["log_weights"], state["draws"]["u"], {}
    if interruption(state):
        u = u[resample_indices(job.stream(_Task.FINISH).numpy(), weights.ravel(), len(u))]
    else:
        states = {
            k: v.reshape(*weights.shape, *v.shape[1:])
            for k, v in _paths(posterior, job.stream(_Task.FINISH), state).items()
        }
    evidence, troubles = evidence_of(state["evidence"])
    diagnostics, faults = failure_report(state["tally"])
    if state["least_moved"] < _LEAST_MOVED_SHARE:
        troubles.append(
            f"At one count only {state['least_moved']:.0%} of the draws could be moved, so the "
            "sample may have lost variety. Raise n_particles."
        )
    evidence = {} if interruption(state) else evidence  # the history holds the evidence so far
    figures = {"n_particles": int(state["n_particles"]), "ess_limit": len(np.unique(u, axis=0))}
    digests = {"model_digest": job.model.traits.digest, "code_digest": code_digest()}
    return make_fit(
        job,
        posterior,
        u.reshape(*weights.shape, -1),
        sampler=interruption(state) + troubles + faults,
        largest_r_hat=LARGEST_RUN_R_HAT,
        states=states,
        extras=flatten(state, "state:") | {f"history_{k}": v for k, v in state["history"].items()},
        diagnostics=figures | diagnostics | digests,
        **evidence,
    )
