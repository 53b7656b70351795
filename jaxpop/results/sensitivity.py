"""How far each result rests on the priors, by power scaling.

The draws are reweighted as if the priors, or the likelihood, were raised to a power near 1. The
sensitivity is the distance that this moves a posterior, for each doubling of the power (Kallioinen,
Paananen, Bürkner and Vehtari 2023).
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from jaxpop.core.errors import listing

if TYPE_CHECKING:
    import pandas as pd

#: Their threshold. For a Normal posterior, it is a shift of about a third of an sd.
SENSITIVE = 0.05
_POWERS = 0.99, 1.01
_MOST_NAMED = 6

COUNTS_DECIDE = "the counts decide"
PRIORS_MATTER = "the priors matter"
PRIORS_DECIDE = "the priors decide"
CONFLICT = "conflict"
AT_A_BOUND = "at a bound"


def _sensitivities(draws: np.ndarray, log_density: np.ndarray | None) -> np.ndarray:
    """Return that of each of the (numbers, chains, draws) to one part of the posterior."""
    from arviz_stats.base import array_stats

    if log_density is None:
        return np.full(len(draws), np.nan)
    # So near a power of 1, the weights are too even to need smoothing.
    lower, upper = (np.broadcast_to(softmax((k - 1) * log_density), draws.shape) for k in _POWERS)
    with np.errstate(all="ignore"):
        return np.nan_to_num(array_stats.power_scale_sense(draws, lower, upper, *_POWERS))


def sensitivity_table(
    columns: Mapping[tuple[str, str], np.ndarray],
    sample_stats: Mapping[str, Any],
    conflicts: list[str],
    at_bounds: list[str],
) -> "pd.DataFrame":
    import pandas as pd

    draws = np.array(list(columns.values()), float)
    prior = _sensitivities(draws, sample_stats["log_prior"])
    likelihood = _sensitivities(draws, sample_stats.get("total_log_likelihood"))
    names, is_swayed = [" ".join(each).strip() for each in columns], prior >= SENSITIVE
    diagnoses = {
        CONFLICT: np.isin(names, conflicts),
        AT_A_BOUND: np.isin(names, at_bounds),
        PRIORS_DECIDE: is_swayed & (likelihood < SENSITIVE),
        PRIORS_MATTER: is_swayed,
    }
    diagnosis = np.select(list(diagnoses.values()), list(diagnoses), COUNTS_DECIDE)
    table = pd.DataFrame(list(columns), columns=["parameter", "term"])
    return table.assign(prior=prior, likelihood=likelihood, diagnosis=diagnosis)


def sensitivity_notes(table: "pd.DataFrame") -> list[str]:
    """Say which results the priors sway. A conflict is one, and has its own warning too."""
    sentences = {
        PRIORS_DECIDE: "The priors decide {names}, on which the counts say little.",
        PRIORS_MATTER: "The priors matter for {names}, whose estimates or limits they move.",
        AT_A_BOUND: "The draws of {names} pile up at an end of the prior's range.",
    }
    notes = []
    for diagnosis, sentence in sentences.items():
        is_meant = table["diagnosis"].replace(CONFLICT, PRIORS_MATTER) == diagnosis
        rows = table[is_meant].sort_values("prior", ascending=False)
        names = list((rows["parameter"] + " " + rows["term"]).str.strip())
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        notes += [sentence.format(names=listing(names[:_MOST_NAMED]) + more)] * bool(names)
    return notes
