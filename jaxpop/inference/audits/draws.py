"""What scoring a sample's draws count by count shows, under a likelihood with no simulation."""

import numpy as np
from scipy.special import chdtrc

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.data.slots import plain_series
from jaxpop.inference.algorithms.weights import concatenated
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.posterior import SMALL_BATCH, Posterior
from jaxpop.likelihoods.interface import Signs
from jaxpop.likelihoods.truncation import TOLERANCE, mean_truncation
from jaxpop.random.streams import Stream

# Counts are too noisy if their variance is this many times the model's, and chance is ruled out.
_NOISY_RATIO = 2
_NOISY_P_VALUE = 1e-4
_MOSTLY_CLOSE = (
    0.5  # the share of doubtful counts, below which an approximation's residuals are fair
)
_TRUNCATION_THAT_MATTERS = 20 * TOLERANCE  # on average over the draws


def with_scores_of_draws(sample: Sample) -> tuple[Sample, Signs | None]:
    """Add each unit's log-likelihood and the states that a draw settles. Return any signs too."""
    posterior = sample.posterior
    likelihood = posterior.likelihood.uncorrected

    def kept(u: np.ndarray) -> tuple:
        details, signs = posterior.details(u)
        states = {name: details.mean[name] for name in likelihood.settled_states}
        return details.contributions.sum(axis=-1), states, signs

    # A few batches at a time, since the whole details of every draw could fill memory.
    size = 8 * posterior.batch
    batches = np.split(sample.draws, range(size, len(sample.draws), size))
    by_unit, states, signs = concatenated(list(map(kept, batches)))

    def by_chain(table: np.ndarray) -> np.ndarray:
        return table.reshape(*sample.u.shape[:2], *table.shape[1:])

    if n_impossible := np.sum(~np.isfinite(by_unit).all(axis=-1)):
        sample = sample.adding({}, [Code.IMPOSSIBLE_DRAWS(n=n_impossible, total=len(by_unit))])
    # Given its own hidden states, a unit's score is no check of the model.
    stats = {} if likelihood.is_joint else {"unit_log_likelihood": by_chain(by_unit)}
    states = {name: by_chain(table) for name, table in states.items()}
    return sample.replace(
        states=states | dict(sample.states), sample_stats={**sample.sample_stats, **stats}
    ), signs


def excess_noise(
    posterior: Posterior, draws: np.ndarray, only_if_close: bool
) -> tuple[dict[str, float], list[Caution]]:
    """Warn if the counts are far noisier than the model allows, at the best of some draws.

    If `only_if_close`, an approximation that shows signs of being poor says nothing.
    """
    likelihood, space = posterior.likelihood.uncorrected, posterior.space
    if not likelihood.predicts:
        return {}, []
    rows = np.linspace(0, len(draws) - 1, SMALL_BATCH - 1).astype(int)
    details, signs = posterior.details(np.vstack([draws[rows], draws.mean(axis=0)]))
    if only_if_close and signs is not None and not np.median(signs.doubtful_share) <= _MOSTLY_CLOSE:
        return {}, []
    by_draw = np.zeros(SMALL_BATCH)
    for name in plain_series(details.predictions):
        predicted = details.predictions[name]
        with np.errstate(all="ignore"):
            each = (likelihood.series.counts[name] - predicted.mean) ** 2 / predicted.variance
        by_draw += np.sum(np.where(each < np.inf, each, 0), axis=(1, 2))  # NaN is a missing count
    is_possible = np.isfinite(details.contributions).all(axis=(1, 2))
    squares = float(by_draw[is_possible].min() if is_possible.any() else by_draw.min())
    n_scored = sum(int((~np.isnan(table)).sum()) for table in likelihood.series.counts.values())
    n_plain = int(np.repeat(np.isin(space.sites, space.plain), space.sizes).sum())
    freedom = n_scored - n_plain - sum(len(each.terms) for each in space.regressions)
    figures = {"squared_residuals": squares, "degrees_of_freedom": freedom}
    if freedom < 1 or squares < _NOISY_RATIO * freedom or chdtrc(freedom, squares) > _NOISY_P_VALUE:
        return figures, []
    factor = (squares / freedom) ** 0.5
    return figures, [Code.NOISY_COUNTS(squares=squares, freedom=freedom, factor=factor)]


def with_truncation_checked(stream: Stream, sample: Sample) -> Sample:
    """Add the bound on the error of a likelihood that truncates, in and just beyond the draws."""
    posterior = sample.posterior
    if not posterior.likelihood.truncates:
        return sample
    bounds = mean_truncation(
        lambda u: posterior.probe(stream, posterior.likelihood, u), sample.draws
    )
    error = float(bounds.sum())
    cautions = [] if error < _TRUNCATION_THAT_MATTERS else [Code.TRUNCATED(error=error)]
    return sample.adding({"truncation_error": error}, cautions)


def with_last_checks(stream: Stream, known: Knowledge, sample: Sample) -> Sample:
    """Add the states of a model that has one path, and the checks that cost next to nothing."""
    cheap = known.approximate.posterior if known.approximate else known.posterior
    if sample.posterior.likelihood.uncorrected.settled_states:
        cheap = sample.posterior
        sample = with_scores_of_draws(sample)[0]
    if cheap and cheap.space.size == sample.posterior.space.size:
        sample = sample.adding(*excess_noise(cheap, sample.draws, only_if_close=True))
    return with_truncation_checked(stream, sample)
