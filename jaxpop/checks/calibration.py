"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018)."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats
from tqdm.auto import tqdm

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, JaxpopWarning, require_whole
from jaxpop.data.counts import Counts
from jaxpop.data.slots import limits_of, plain_series
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.predictions.predictive import draw_prior, replicate_counts
from jaxpop.random.streams import Stream
from jaxpop.results.draws import pooled, spread_rows
from jaxpop.results.fit import Fit, columns_of

N_RANKS = 100


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The rank, 0 to 99, of each true value among its posterior draws: uniform if all is well."""

    ranks: pd.DataFrame
    n_warned: int
    n_failed: int

    @property
    def p_values(self) -> pd.Series:
        """Return chi-squared tests of uniformity, over five bins."""
        return self.ranks.apply(
            lambda ranks: stats.chisquare(np.bincount(ranks * 5 // N_RANKS, minlength=5)).pvalue
        )


@entry_point
def calibrate(
    key: jax.Array,
    method: Callable[..., Fit],
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    n: int = 100,
    **options: Any,
) -> Calibration:
    """Draw `n` truths from the priors, simulate counts laid out like `data`, and fit each.

    `method` is a sampler such as `jp.pmmh`, and takes the further `options`.
    """
    model = bind_priors(model, priors, data)
    require_whole(5, n=n)
    stream = Stream.from_key(key)
    p, truths = draw_prior(stream.child(0), model, priors, data, n)
    simulated, drawn = replicate_counts(stream.child(1), model, p, data)
    assert simulated.scored is not None
    rows, n_warned, failures = [], 0, []
    for index in tqdm(range(n), desc="calibrate", disable=None, leave=False):
        if simulated.status[index].any():
            failures.append("its simulation stopped early")
            continue
        fresh = {}
        for name in plain_series(data.values):  # a bound's cell gets a whole count
            is_scored = ~np.isnan(limits_of(simulated.scored, name)[0])
            fresh[name] = np.where(is_scored, drawn[name][index], data.values[name])
        try:
            with warnings.catch_warnings(action="ignore", category=JaxpopWarning):
                fit = method(
                    stream.child(2 + index).to_key(),
                    model,
                    priors,
                    data.with_values(fresh),
                    **options,
                )
        except JaxpopError as error:
            failures.append(str(error))
            continue
        n_warned += not fit.converged
        chosen = spread_rows(fit, N_RANKS - 1)
        truth = columns_of({name: truths[name][None] for name in fit.draws}, fit.terms)
        rows.append(
            {
                " ".join(name).strip(): np.sum(pooled(table, chosen) < truth[name][0, index])
                for name, table in fit.columns().items()
            }
        )
    if not rows:
        raise JaxpopError(f"Every fit failed. The first: {failures[0]}")
    if failures:
        warn(Code.MISSING_RANKS(n=len(failures), total=n, cause=failures[0]))
    return Calibration(pd.DataFrame(rows), n_warned, len(failures))
