"""What the samplers of a tractable posterior share: precision, device, and the finished Fit."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxpop.base.devices import compiled, map_items
from jaxpop.filters.tractable import hidden_species
from jaxpop.inference.driver import Job
from jaxpop.inference.fit import Fit
from jaxpop.inference.laplace import evaluate
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.results import make_fit

_MOST_CPU_UNITS = 2000


@contextlib.contextmanager
def sequential_float64(n_units: int) -> Iterator[None]:
    """Float64, on the CPU unless the trial is large: a GPU is slow at many tiny steps in a row."""
    small = n_units <= _MOST_CPU_UNITS and jax.default_backend() != "cpu"
    place = (
        jax.default_device(jax.local_devices(backend="cpu")[0])
        if small
        else contextlib.nullcontext()
    )
    with jax.enable_x64(True), place:
        yield


@compiled
def _details(posterior: Posterior, u: jax.Array) -> tuple:
    def one(u: jax.Array) -> tuple:
        run = posterior.details(posterior.space.constrain(u)[0])
        sampled = hidden_species(posterior.model) if posterior.likelihood == "joint" else []
        states = run.mean if posterior.likelihood == "exact" else {k: run.mean[k] for k in sampled}
        squares = {
            name: (posterior.series.counts[name] - each.mean) ** 2 / each.variance
            for name, each in run.predictions.items()
        }
        total = sum(jax.numpy.nansum(jax.numpy.where(s < np.inf, s, 0)) for s in squares.values())
        return run.contributions.sum(axis=1), states, total

    return map_items(one, u)


def _noise_troubles(squares: float, freedom: int) -> list[str]:
    if freedom < 1 or squares < 2 * freedom or stats.chi2.sf(squares, freedom) > 1e-4:
        return []
    return [
        f"The counts are far noisier than this model allows: squared standardised residuals sum to "
        f"{squares:.0f} on {freedom} degrees of freedom. Its intervals are too narrow, by a "
        f"factor of about {np.sqrt(squares / freedom):.1f}. Allow for counting error or for "
        "differences between plots (--error negative-binomial, --random unit)."
    ]


def _integration_troubles(posterior: Posterior, points: np.ndarray) -> list[str]:
    finer = posterior.with_steps(2 * int(posterior.steps))
    gaps = [evaluate(posterior, u)[0] - evaluate(finer, u)[0] for u in points]
    if np.isfinite(gaps).all() and np.std(gaps) < 0.2:
        return []
    return [
        f"{posterior.steps} integration steps between counts suit the mode but not the whole "
        f"posterior. Repeat the fit with steps={4 * posterior.steps}."
    ]


def tractable_fit(
    job: Job,
    posterior: Posterior,
    u: np.ndarray,
    troubles: Sequence[str],
    sample_stats: dict[str, np.ndarray],
    diagnostics: dict[str, Any],
) -> Fit:
    flat = u.reshape(-1, u.shape[-1])
    *by_draw, squares = jax.device_get(_details(posterior, np.vstack([flat, flat.mean(axis=0)])))
    by_unit, states = jax.tree.map(
        lambda leaf: leaf[:-1].reshape(*u.shape[:2], *leaf.shape[1:]), by_draw
    )
    space = posterior.space
    n_scored = sum(int((~np.isnan(table)).sum()) for table in posterior.series.counts.values())
    freedom = n_scored - len(space.plain) - sum(len(each.terms) for each in space.regressions)
    if posterior.likelihood != "joint":  # given its own hidden states, a unit's score is no check
        sample_stats = {**sample_stats, "unit_log_likelihood": by_unit}
    figures = {"squared_residuals": float(squares[-1]), "degrees_of_freedom": freedom}
    return make_fit(
        job,
        space,
        u,
        sampler=[*troubles, *_integration_troubles(posterior, flat[:: max(len(flat) // 20, 1)])],
        model=_noise_troubles(squares[-1], freedom),
        states=states,
        sample_stats=sample_stats,
        diagnostics={
            "likelihood": posterior.likelihood,
            "steps": int(posterior.steps),
            **figures,
            **diagnostics,
        },
    )
