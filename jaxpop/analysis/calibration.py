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

from jaxpop.analysis.draws import pooled, spread_rows
from jaxpop.analysis.predictive import draw_prior, simulate_units
from jaxpop.base.errors import JaxpopError, JaxpopWarning, require_whole, warn
from jaxpop.data.counts import Counts
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

N_RANKS = 100


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The rank, 0 to 99, of each true value among its posterior draws: uniform if all is well."""

    ranks: pd.DataFrame
    n_warned: int
    n_failed: int

    @property
    def p_values(self) -> pd.Series:
        """Chi-squared tests of uniformity, over five bins."""
        return self.ranks.apply(
            lambda ranks: stats.chisquare(np.bincount(ranks * 5 // N_RANKS, minlength=5)).pvalue
        )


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
    require_whole(5, n=n)
    stream = Stream.from_key(key)
    p, truths = draw_prior(stream.child(0), model, priors, data, n)
    simulated = simulate_units(stream.child(1), model, p, data)
    assert simulated.scored is not None
    rows, n_warned, failures = [], 0, []
    for index in tqdm(range(n), desc="calibrate", disable=None, leave=False):
        if simulated.status[index].any():
            failures.append("its simulation stopped early")
            continue
        fresh = {
            k: np.where(np.isnan(v), data.values[k], simulated.observations[k][index])
            for k, v in simulated.scored.items()
        }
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
        chosen, ranks = spread_rows(fit, N_RANKS - 1), {}
        for name, table in fit.draws.items():
            below = np.sum(pooled(table, chosen) < truths[name][index], axis=0)
            ranks |= {
                f"{name} {t}".strip(): r
                for t, r in zip(fit.terms.get(name, [""]), np.ravel(below), strict=True)
            }
        rows.append(ranks)
    if not rows:
        raise JaxpopError(f"Every fit failed. The first: {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} of {n} data sets have no rank, which can bias the rest. The first: "
            f"{failures[0]}"
        )
    return Calibration(pd.DataFrame(rows), n_warned, len(failures))
