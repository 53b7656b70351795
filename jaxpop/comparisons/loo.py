"""Comparing models by how well each predicts a whole unit that it has not seen."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from jaxpop.comparisons.comparable import (
    Measure,
    require_same_counts,
    require_same_measure,
    warn_of_doubtful_fits,
)
from jaxpop.comparisons.own_effects import Point, points_of_own_effects
from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn, withheld_warnings
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.logs import log_mean_exp
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.bridge_sampling import bridge_evidence
from jaxpop.inference.recipes.chains import nuts
from jaxpop.inference.recipes.fit import fit as fit_posterior
from jaxpop.inference.rescoring import (
    fitted_particles,
    needs_particles,
    noise_free_details,
    noise_free_likelihood,
    particle_scores,
)
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.tuning import Noise, power_of_two, tune_particles
from jaxpop.likelihoods.rounding import rounding_gaps, stand_ins
from jaxpop.model.model import Model
from jaxpop.model.series import layout_of
from jaxpop.priors.effects import Effects
from jaxpop.priors.recorded import priors_of
from jaxpop.priors.regression import default_scales
from jaxpop.random.streams import Stream
from jaxpop.results.draws import default_log_effect, design_of, fitted_model, params_of, spread_rows
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum
from jaxpop.results.standing import Standing, casts_doubt

LARGEST_K = 0.7
_DRAWS = 1000
_REFIT_ESS = 1000
#: Of a refitted score, in log units. Beyond the largest, the error itself is unsure.
_AIMED_ERROR = 0.1
_LARGEST_ERROR = 0.5
# Leaving a unit out divides by its likelihood, so noise of variance v lowers its score by about v.
# The filters are therefore larger than the fit's own.
_FIRST_MULTIPLE = 2
_LAST_MULTIPLE = 64
_FEWEST_PARTICLES = 128  # of one draw, which its samples of random effects share
_SMALLEST_FILTER = 8
_LARGEST_VARIANCE = 0.1
_FLAT_SCORES = 1.0  # a range, in log units, within which no draw can dominate the weights


def _integral(points: list[Point], scores: list[np.ndarray]) -> np.ndarray:
    log_weights = np.array([each.log_weight for each in points])
    return logsumexp(np.where(np.isnan(scores), -np.inf, scores) + log_weights, axis=0)


def _filtered_scores(
    stream: Stream, model: Model, fit: Fit, points: list[Point]
) -> tuple[np.ndarray, np.ndarray]:
    """Return `_scores` by pairs of particle filters, which grow until the two agree."""
    n = max(max(fitted_particles(fit), _FEWEST_PARTICLES) // len(points), _SMALLEST_FILTER)
    streams = map(stream.child, itertools.count())
    scores = variances = np.zeros(0)

    def once(n: int) -> np.ndarray:
        each = [particle_scores(next(streams), model, fit, point.params, n) for point in points]
        return _integral(points, each)

    def variance_with(n: int) -> float:
        nonlocal scores, variances
        pair = [once(n), once(n)]
        scores = log_mean_exp(pair, axis=0)
        has_died = ~np.isfinite(scores).all(axis=0)
        variances = np.where(has_died, np.inf, Noise.between(*pair).by_unit / 2)
        return variances.max()

    aim = _LARGEST_VARIANCE / 2.5  # so that the tuner tolerates no variance above the largest
    first = power_of_two(_FIRST_MULTIPLE * n)
    tune_particles(variance_with, first, aim, _LAST_MULTIPLE * n, keeps_the_last=True)
    return scores, variances > _LARGEST_VARIANCE


def _scores(stream: Stream, model: Model, fit: Fit, at: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's log-likelihood, (draws, units), with its own effects integrated out.

    The draws are those of `at`. Also returns the units whose scores are too noisy to use.
    """
    points = points_of_own_effects(stream.numpy(), model, fit, at, _DRAWS)
    if needs_particles(model, fit):
        return _filtered_scores(stream, model, fit, points)
    scores = [noise_free_details(model, fit, k.params).contributions.sum(axis=-1) for k in points]
    return _integral(points, scores), np.zeros(fit.data.n_units, bool)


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


def _as_fitted(priors: Mapping[str, Any], fit: Fit) -> dict[str, Any]:
    """Spell out the default prior of effects, if it was another when the fit was made."""
    priors = dict(priors)
    for name, prior in priors.items() if "log_effects" not in fit.settings else ():
        is_log = isinstance(prior, Effects) and prior.link == "log"
        if is_log and prior.effects is None and not prior.shrinkage:
            design = design_of(fit, name)
            scales = default_scales(design, design.matrix(fit.data.units, fit.data.n_units))
            priors[name] = dataclasses.replace(prior, effects=default_log_effect(fit, scales))
    return priors


@dataclasses.dataclass
class _Refitter:
    """It scores units by fits without them."""

    key: jax.Array
    model: Model
    fit: Fit
    priors: Mapping[str, Any]

    def _fit_to(self, key: jax.Array, data: Counts) -> Fit:
        model, fit = self.model, self.fit
        arguments = key, model, _as_fitted(self.priors, fit), data
        kind = None if needs_particles(model, fit) else noise_free_likelihood(model, fit).kind
        with withheld_warnings():
            if kind and kind.accuracy == "approximate":
                return nuts(*arguments, likelihood=kind.name, ess=_REFIT_ESS, progress=False)
            return fit_posterior(*arguments, ess=_REFIT_ESS, progress=False)

    @functools.cached_property
    def _whole(self) -> Fit:
        """Return a fit to every unit that has an evidence, if one can be had."""
        has_evidence = self.fit.standing is Standing.EXACT and self.fit.log_evidence is not None
        return self.fit if has_evidence else self._fit_to(self.key, self.fit.data)

    def score(self, unit: int, scores: np.ndarray) -> tuple[float, bool]:
        """Return a unit's score, and whether that can be relied on.

        `scores` are its log-likelihoods at the whole fit's draws. The two posteriors differ by just
        that likelihood, so bridge sampling between them gives its mean. If they lie too far apart
        for that, the ratio of their evidences does.
        """
        data, key = self.fit.data, jax.random.fold_in(self.key, unit)
        # Blanking a unit's counts, instead of dropping it, keeps the design and compiled code.
        values = {name: table.copy() for name, table in data.values.items()}
        for name, table in layout_of(self.model, data).counts.items():
            values[name][unit, ~np.isnan(table[unit])] = np.nan
        rest = self._fit_to(key, data.with_values(values))
        if rest.standing is Standing.UNFINISHED:
            return _left_out(scores)[0], False
        without = _scores(Stream.from_key(key).child(1), self.model, self.fit, rest)[0][:, unit]
        score, error = bridge_evidence(scores.reshape(4, -1), without) or (-np.inf, np.inf)
        if error > _AIMED_ERROR and rest.log_evidence is not None:
            whole = self._whole
            if whole.standing is Standing.EXACT and whole.log_evidence is not None:
                score = whole.log_evidence - rest.log_evidence
                error = float(np.hypot(whole.log_evidence_se or 0, rest.log_evidence_se or 0))
        is_sound = not any(map(casts_doubt, rest.warnings.cautions))
        # A refit that had to settle for an approximation is not of the fit's own model.
        is_sound &= not rest.diagnostics.get("unfinished")
        return score, is_sound and error < _LARGEST_ERROR


@entry_point
def loo(key: jax.Array, candidates: Mapping[str, tuple]) -> pd.DataFrame:
    """Tabulate leave-one-unit-out predictive scores by Pareto-smoothed importance sampling, best
    first.

    Each candidate is `(model, fit)`, fitted to the same counts. A unit with a Pareto k above 0.7 is
    refitted instead, under the priors that the fit recorded. If they are of your own classes, give
    `(model, fit, priors)`. Each fit is scored and refitted by the kind of likelihood that it used.
    A unit's own random effects are integrated out.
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
    for name, (model, fit, *given) in candidates.items():
        by_draw, noisy = _scores(stream, model, fit, fit)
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
        refitter = _Refitter(key, model, fit, priors or {})
        for unit in np.flatnonzero(unreliable).tolist():
            elpd[unit], is_sound = refitter.score(unit, by_draw[:, unit])
            unreliable[unit] = not is_sound
        if unreliable.any():
            warn(Code.UNCONVERGED_REFITS(name=name, n=unreliable.sum(), total=len(k)))
        by_unit[name] = {
            "elpd": elpd.tolist(),
            "pareto_k": k.tolist(),
            "unreliable": (unreliable | noisy).tolist(),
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
