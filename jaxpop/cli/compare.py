"""`jaxpop compare`: which of several saved fits the counts favour."""

import argparse
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpop as jp
from jaxpop.cli.output import show
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import listing
from jaxpop.report.finding import number

#: The words of Kass and Raftery (1995), by the least Bayes factor that earns them.
_STRENGTHS = {150: "very strongly", 20: "strongly", 3: "somewhat"}


def _by_evidence(fits: dict[str, jp.Fit]) -> tuple[pd.DataFrame, str]:
    table = jp.bayes_factors(fits)
    best, second = table.index[:2]
    gap, error = -table["log_bayes_factor"].iloc[1], table["log_bayes_factor_se"].iloc[1]
    factor = number(np.exp(gap)) if gap < 14 else "over a million"
    words = next((v for least, v in _STRENGTHS.items() if gap > max(np.log(least), 2 * error)), "")
    verdict = f"The counts {words} favour {best} over {second}"
    if not words:
        verdict = f"The counts cannot tell {best} from {second}"
    return table, (
        f"{verdict}: the Bayes factor is {factor}. That is how many times likelier the counts are "
        "under the first. It depends on the priors, and vague ones count against a model."
    )


def _by_aic(fits: dict[str, Any]) -> tuple[pd.DataFrame, str]:
    table = jp.aic_table(fits)
    (best, second), gap = table.index[:2], np.diff(table["aic"][:2])[0]
    return table, (
        f"{best} has the lowest AIC, by {gap:.1f} from {second}. Lower is better, and a gap under "
        "2 decides nothing."
    )


def _by_left_out_units(key: jax.Array, fits: dict[str, jp.Fit]) -> tuple[pd.DataFrame, str]:
    if lacking := [name for name, fit in fits.items() if fit.model is None]:
        raise jp.JaxpopError(
            f"{listing(lacking)} does not carry its model, which is needed to predict a unit that "
            "is left out. Fit it again by jaxpop fit, or compare with jp.loo."
        )
    table = jp.loo(key, {name: (fit.model, fit) for name, fit in fits.items()})
    (best, second), gap = table.index[:2], table[["difference", "difference_se"]].iloc[1].abs()
    if table["n_unreliable"].any():
        return table, "No winner can be named, since some units could not be scored reliably."
    if not gap["difference"] > 2 * gap["difference_se"]:
        return table, f"{best} and {second} predict a unit that is left out about equally well."
    return table, f"{best} best predicts a unit that is left out, by over two standard errors."


def run(options: argparse.Namespace) -> None:
    fits = {path: jp.load(path) for path in options.fits}
    if len(fits) < 2:
        raise jp.JaxpopError("Name two or more different saved fits to compare.")
    searches = [name for name, fit in fits.items() if isinstance(fit, jp.Maximum)]
    if 0 < len(searches) < len(fits):
        raise jp.JaxpopError(
            f"{listing(searches)} is a maximum, and the rest are posteriors, so they share no "
            "score. Fit them all by one --method."
        )
    has_evidence = all(fit.log_evidence is not None for fit in fits.values())
    n_units = min(fit.data.n_units for fit in fits.values())
    usual = "aic" if searches else "evidence" if has_evidence or n_units < 3 else "loo"
    if (by := options.by or usual) == "loo":
        table, verdict = _by_left_out_units(jax.random.key(options.seed), fits)
    else:
        table, verdict = _by_aic(fits) if by == "aic" else _by_evidence(fits)
    if misfits := [name for name, fit in fits.items() if fit.warnings.get("model")]:
        warn(Code.COMPARED_MISFIT(names=listing(misfits)))
    show(f"Comparison by {'AIC' if by == 'aic' else by}, best first", table.reset_index())
    print(f"\n{verdict}")
