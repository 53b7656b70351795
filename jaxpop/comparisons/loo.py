"""Comparing models by how well each predicts a whole unit that it has not seen."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

from jaxpop.comparisons.comparable import (
    Measure,
    require_same_counts,
    require_same_measure,
    warn_of_doubtful_fits,
)
from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, JaxpopWarning, listing
from jaxpop.core.logs import log_mean_exp
from jaxpop.inference.recipes.chains import nuts, pmmh
from jaxpop.inference.rescoring import (
    fitted_particles,
    needs_particles,
    noise_free_details,
    noise_free_likelihood,
    particle_scores,
)
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.tuning import Noise, tune_particles
from jaxpop.likelihoods.rounding import rounding_gaps, stand_ins
from jaxpop.model.model import Model
from jaxpop.model.series import layout_of
from jaxpop.priors.recorded import priors_of
from jaxpop.priors.regression import group_indices
from jaxpop.random.streams import Stream
from jaxpop.results.draws import effects_of, fitted_model, params_of, pooled, spread_rows
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum

LARGEST_K = 0.7
_DRAWS = 1000
_FRESH_EFFECTS = 64
# Leaving a unit out divides by its likelihood, so noise of variance v lowers its score by about v.
# The filters are therefore larger than the fit's own.
_FIRST_MULTIPLE = 2
_LAST_MULTIPLE = 64
_FEWEST_PARTICLES = 128  # of one draw, which its samples of random effects share
_SMALLEST_FILTER = 8
_LARGEST_VARIANCE = 0.1
_FLAT_SCORES = 1.0  # a range, in log units, within which no draw can dominate the weights


def _mean_over_samples(scores: list[Any]) -> np.ndarray:
    return log_mean_exp(np.where(np.isnan(scores), -np.inf, scores), axis=0)


def _filtered_scores(
    stream: Stream, model: Model, fit: Fit, samples: list[dict]
) -> tuple[np.ndarray, np.ndarray]:
    """Return `_scores` by pairs of particle filters, which grow until the two agree."""
    n = max(max(fitted_particles(fit), _FEWEST_PARTICLES) // len(samples), _SMALLEST_FILTER)
    streams = map(stream.child, itertools.count())
    scores = variances = np.zeros(0)

    def variance_with(n: int) -> float:
        nonlocal scores, variances
        pair = [
            _mean_over_samples([particle_scores(next(streams), model, fit, p, n) for p in samples])
            for _ in range(2)
        ]
        scores = log_mean_exp(pair, axis=0)
        has_died = ~np.isfinite(scores).all(axis=0)
        variances = np.where(has_died, np.inf, Noise.between(*pair).by_unit / 2)
        return variances.max()

    aim = _LARGEST_VARIANCE / 2.5  # so that the tuner tolerates no variance above the largest
    tune_particles(variance_with, _FIRST_MULTIPLE * n, aim, _LAST_MULTIPLE * n, keeps_the_last=True)
    return scores, variances > _LARGEST_VARIANCE


def _scores(
    stream: Stream, model: Model, fit: Fit, samples: list[dict]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's log-likelihood, (draws, units), averaged over the samples of parameters.

    Also returns the units whose scores are too noisy to use.
    """
    if needs_particles(model, fit):
        return _filtered_scores(stream, model, fit, samples)
    scores = [noise_free_details(model, fit, p).contributions.sum(axis=-1) for p in samples]
    return _mean_over_samples(scores), np.zeros(fit.data.n_units, bool)


def _left_out(scores: np.ndarray) -> tuple[float, float]:
    """Return a unit's score given the others, from its log-likelihood at each draw, and its Pareto
    k.
    """
    if not np.isfinite(scores).all():
        return -np.inf, np.inf
    try:
        with np.errstate(all="ignore"):
            log_weights, k = array_stats.psislw(scores.copy())
    except ValueError:  # the largest weights are all the same, so there is no tail to fit
        # That is harmless if they all are, as for a plot that was empty from the start.
        return float(-log_mean_exp(-scores)), 0.0 if np.ptp(scores) < _FLAT_SCORES else np.inf
    return float(logsumexp(log_weights + scores)), float(k)


def _measure(model: Model, fit: Fit) -> Measure:
    """Return the measure of `_scores`, which the model tells even if the fit did not record it."""
    if needs_particles(model, fit):
        return Measure(Particles.build(model, fit.data).kind.densities, {})
    likelihood, predictions = noise_free_likelihood(model, fit), {}
    if stand_ins(likelihood):
        p = params_of(model, fit, spread_rows(fit, _DRAWS))
        predictions = noise_free_details(model, fit, p).predictions
    return Measure(likelihood.kind.densities, rounding_gaps(likelihood, predictions))


def _with_fresh_effects(model: Model, fit: Fit, rng: np.random.Generator) -> list[dict]:
    """Return samples of the parameters, (draws, units), that differ in each unit's own random
    effects.

    Averaging over them integrates those effects out. Left in, they were fitted to the very counts
    being predicted, and no reweighting could undo that.
    """
    rows, data = spread_rows(fit, _DRAWS), fit.data
    p = params_of(model, fit, rows)
    own = [
        (name, group, pooled(fit.draws[f"{name}_sd"], rows)[:, k, None])
        for name, effects in effects_of(fit).items()
        for k, group in enumerate(effects["random"])
        if group_indices(group, data).max() + 1 == data.n_units
    ]
    points = stats.qmc.Sobol(len(own), seed=rng).random(_FRESH_EFFECTS) if own else np.zeros((1, 0))
    samples = []
    for point in stats.norm.ppf(points):
        fresh = dict(p)
        for (name, group, sd), z in zip(own, point, strict=True):
            fresh[name] = fresh[name] * np.exp(
                sd * z - pooled(fit.unit_params[f"{name}_by_{group}"], rows)
            )
        samples.append(fresh)
    return samples


def _refitted_score(
    key: jax.Array, model: Model, fit: Fit, priors: Mapping[str, Any], unit: int
) -> tuple[float, bool]:
    """Score a unit by a fit without it.

    Blanking a unit's counts, instead of dropping it, keeps the design and compiled code.
    """
    data, scored = fit.data, layout_of(model, fit.data).counts
    values = {name: table.copy() for name, table in data.values.items()}
    for name, table in values.items():
        table[unit, ~np.isnan(scored[name][unit])] = np.nan
    rest = data.with_values(values)
    with warnings.catch_warnings(action="ignore", category=JaxpopWarning):
        if needs_particles(model, fit):
            again = pmmh(key, model, priors, rest, n_draws=1000, progress=False)
        else:
            again = nuts(
                key,
                model,
                priors,
                rest,
                likelihood=noise_free_likelihood(model, fit).name,
                n_draws=500,
                progress=False,
            )
    p = params_of(model, again, spread_rows(again, 2 * _DRAWS))
    scores = _scores(Stream.from_key(jax.random.fold_in(key, 0)), model, fit, [p])[0]
    return float(log_mean_exp(scores[:, unit])), again.summary()["r_hat"].max() < 1.05


@entry_point
def loo(key: jax.Array, candidates: Mapping[str, tuple]) -> pd.DataFrame:
    """Tabulate leave-one-unit-out predictive scores by Pareto-smoothed importance sampling, best
    first.

    Each candidate is `(model, fit)`, fitted to the same counts. A unit with a Pareto k above 0.7 is
    refitted instead, under the priors that the fit recorded. If they are of your own classes, give
    `(model, fit, priors)`. Each fit is scored by the kind of likelihood that it used, and refitted
    by `jp.nuts`, or `jp.pmmh` if it simulated.
    `table.attrs["units"][name]` holds each unit's score and k.
    """
    if not isinstance(candidates, Mapping) or not all(
        isinstance(entry, tuple | list) and len(entry) in (2, 3) for entry in candidates.values()
    ):
        raise JaxpopError("Give a dict from each name to (model, fit) or (model, fit, priors).")
    fits = {name: entry[1] for name, entry in candidates.items()}
    require_same_counts(fits)
    candidates = {k: (fitted_model(*entry[:2]), *entry[1:]) for k, entry in candidates.items()}
    data = next(iter(fits.values())).data
    if data.n_units < 3:
        raise JaxpopError(
            "Leaving out a unit needs three or more. For one series, use jp.bayes_factors."
        )
    if searches := [name for name, fit in fits.items() if isinstance(fit, Maximum)]:
        raise JaxpopError(
            f"{listing(searches)} is a single best point, which was fitted to every unit, so none "
            "can be left out of it. Compare such fits with jp.aic_table."
        )
    measures = {name: _measure(model, fit) for name, (model, fit, *_) in candidates.items()}
    require_same_measure(measures, data)
    warn_of_doubtful_fits(fits)
    stream, by_unit = Stream.from_key(key), {}
    rng = stream.numpy()
    for name, (model, fit, *given) in candidates.items():
        by_draw, noisy = _scores(stream, model, fit, _with_fresh_effects(model, fit, rng))
        if noisy.any():
            warn(Code.NOISY_UNITS(name=name, n=noisy.sum(), total=len(noisy)))
        elpd, k = np.transpose([_left_out(row) for row in by_draw.T])
        unreliable = ~(k <= LARGEST_K)
        priors = given[0] if given else priors_of(fit.priors)
        if priors is None and unreliable.any():
            raise JaxpopError(
                f"For {name!r}, {unreliable.sum()} of {len(k)} units must be refitted, but its "
                "priors cannot be had back from the fit. Give (model, fit, priors)."
            )
        for unit in np.flatnonzero(unreliable).tolist():
            elpd[unit], converged = _refitted_score(
                jax.random.fold_in(key, unit), model, fit, priors or {}, unit
            )
            unreliable[unit] = not converged
        if unreliable.any():
            warn(Code.UNCONVERGED_REFITS(name=name, n=unreliable.sum(), total=len(k)))
        by_unit[name] = {
            "elpd": elpd.tolist(),
            "pareto_k": k.tolist(),
            "unreliable": unreliable.tolist(),
        }

    best = max((each["elpd"] for each in by_unit.values()), key=sum)
    rows = []
    for name, each in by_unit.items():
        elpd, gaps = np.array(each["elpd"]), np.subtract(each["elpd"], best)
        errors = [np.sqrt(len(elpd)) * np.std(values, ddof=1) for values in (elpd, gaps)]
        rows.append(
            (
                name,
                elpd.sum(),
                errors[0],
                gaps.sum(),
                errors[1],
                max(each["pareto_k"]),
                sum(each["unreliable"]),
            )
        )
    columns = ["model", "elpd", "se", "difference", "difference_se", "largest_k", "n_unreliable"]
    table = (
        pd.DataFrame(rows, columns=columns).sort_values("elpd", ascending=False).set_index("model")
    )
    table.attrs["units"] = by_unit
    return table
