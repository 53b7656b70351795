"""Whether a sample can be relied on: effective sizes, R-hat and divergences."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code

if TYPE_CHECKING:
    import pandas as pd

SUMMARY_COLUMNS = ["parameter", "term", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat"]
# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
LARGEST_R_HAT = 1.01
_LEAST_ESS = 400
LARGEST_RUN_R_HAT = 1.05  # for a population's runs, which are short, so that theirs is noisier
_FEWEST_DRAWS = 4  # in a chain, for either figure to be defined


def ess_and_r_hat(table: np.ndarray) -> tuple[float, float]:
    """Return the effective size and R-hat of draws (chains, draws), or NaN if they are too few or
    never moved.
    """
    from arviz_stats.base import array_stats

    if table.shape[1] < _FEWEST_DRAWS or not np.ptp(table) > 0:
        return np.nan, np.nan
    halves = table if len(table) > 1 else table[:, : table.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(array_stats.ess(table)), float(array_stats.rhat(halves))


def tail_ess(table: np.ndarray) -> float:
    """Return the effective size of the worse end of a 95% interval, or infinity if it has none."""
    from arviz_stats.base import array_stats

    if table.shape[1] < _FEWEST_DRAWS:
        return np.inf
    with np.errstate(all="ignore"):
        size = array_stats.ess(table, method="tail", prob=(0.025, 0.975))
    return float(np.nan_to_num(size, nan=np.inf))


def summary_table(
    columns: Mapping[tuple[str, str], np.ndarray], ess_limit: float
) -> "pd.DataFrame":
    """Return a row for each (parameter, term), from its draws with the shape (chains, draws).

    `ess_limit` caps the effective size. Resampled draws repeat each other in no order, which
    autocorrelation cannot see.
    """
    import pandas as pd

    rows = []
    for (name, term), table in columns.items():
        table = table.astype(float)
        ess, r_hat = ess_and_r_hat(table)
        ess = float(np.round(np.minimum(ess, ess_limit)))
        low, high = np.quantile(table, [0.025, 0.975])
        rows.append((name, term, table.mean(), table.std(), low, high, ess, r_hat))
    return pd.DataFrame(rows, columns=SUMMARY_COLUMNS)


def mixing_cautions(
    summary: "pd.DataFrame", remedy: Caution, largest_r_hat: float = LARGEST_R_HAT
) -> list[Caution]:
    """Warn if the chains disagree or are too short. One that never moved gets both warnings."""
    table = summary.fillna({"ess": 0.0, "r_hat": np.inf})
    names = (table["parameter"] + " " + table["term"]).str.strip()
    cautions = []
    if (r_hat := table["r_hat"].max()) > largest_r_hat:
        name = names[table["r_hat"].idxmax()]
        cautions.append(
            Code.CHAINS_DISAGREE(r_hat=r_hat, name=name, largest=largest_r_hat, remedy=remedy)
        )
    if (ess := table["ess"].min()) < _LEAST_ESS:
        name = names[table["ess"].idxmin()]
        cautions.append(
            Code.FEW_EFFECTIVE_DRAWS(ess=ess, name=name, least=_LEAST_ESS, remedy=remedy)
        )
    return cautions


def divergence_cautions(sample_stats: Mapping[str, Any], remedy: Caution) -> list[Caution]:
    """Warn if a Hamiltonian sampler marked any transition as "diverging"."""
    diverging = np.asarray(sample_stats.get("diverging", False), bool)
    if not diverging.any():
        return []
    return [Code.DIVERGENCES(n=diverging.sum(), total=diverging.size, remedy=remedy)]
