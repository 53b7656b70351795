"""Whether to believe a fit: traces, residuals, calibration and approximations."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from jaxpop.checks.accuracy import EXACT, SECOND_EXACT
from jaxpop.checks.calibration import N_RANKS
from jaxpop.core.errors import JaxpopError, require_choice
from jaxpop.data.naming import Naming
from jaxpop.plots.style import BLUE, GREY, ORANGE, RED, SKY, colour, legend_above, one_axes, panels
from jaxpop.plots.time_axis import name_times
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum


def _shown(fit: Fit, most: int) -> dict[str, np.ndarray]:
    """Return every column if there are few, or else those that mixed worst."""
    columns = [(f"{name} {term}".strip(), table) for (name, term), table in fit.columns().items()]
    if len(columns) > most and not isinstance(fit, Maximum):
        columns = [columns[k] for k in sorted(np.argsort(fit.summary()["ess"].to_numpy())[:most])]
    return dict(columns[:most])


def _spans_decades(values: np.ndarray) -> bool:
    return bool(np.nanmin(values) > 0 and np.nanmax(values) > 50 * np.nanmin(values))


def traces(fit: Fit, axes: Any = None, most: int = 6) -> np.ndarray:
    """Plot each chain or search by iteration, for at most `most` parameters."""
    columns, searched = _shown(fit, most), isinstance(fit, Maximum)
    if searched:
        columns = {"Log-likelihood": fit.extras["log_likelihood_trace"], **columns}
    axes = panels(axes, len(columns))
    for ax, (name, table) in zip(axes, columns.items(), strict=True):
        one_axes(ax, "Iteration" if searched else "Draw", name).yaxis.label.set_fontsize("small")
        for chain, row in enumerate(table):
            ax.plot(row, color=colour(chain), linewidth=1 if searched else 0.4, alpha=0.7)
        if searched and _spans_decades(table):
            ax.set_yscale("log")
    if searched and np.isfinite(top := np.nanmax(columns["Log-likelihood"])):
        axes[0].set_ylim(top - 60, top + 5)
    return axes


def pairs(fit: Fit, axes: Any = None, most: int = 5) -> np.ndarray:
    """Plot each pair of parameters: posterior draws, or where searches started and ended."""
    columns = _shown(fit, most)
    couples = list(itertools.combinations(columns, 2))
    if not couples:
        raise JaxpopError("A pairs plot needs two or more parameters.")
    axes = panels(axes, len(couples))
    for ax, (one, other) in zip(axes, couples, strict=True):
        x, y = columns[one], columns[other]
        one_axes(ax, one, other).locator_params(nbins=4)
        if isinstance(fit, Maximum):
            ax.plot(x[:, 0], y[:, 0], "x", color=GREY, label="Start")
            ax.plot(x[:, -1], y[:, -1], "o", color=BLUE, label="End")
            best = fit.diagnostics["best_start"], -1
            ax.plot(x[best], y[best], "*", color=ORANGE, markersize=12, label="Best")
            for values, set_scale in (x, ax.set_xscale), (y, ax.set_yscale):
                if _spans_decades(values):
                    set_scale("log")
        else:
            every = max(x.size // 1500, 1)
            ax.plot(
                x.ravel()[::every], y.ravel()[::every], ".", color=BLUE, markersize=2, alpha=0.4
            )
    if isinstance(fit, Maximum):
        legend_above(axes[0])
    return axes


def residuals(table: pd.DataFrame, axes: Any = None) -> np.ndarray:
    """Plot the result of `jp.residuals`, against time and against Normal quantiles."""
    axes, ordered = panels(axes, 2, height=2.8), np.sort(table["residual"])
    naming = Naming(**table.attrs.get("naming", {}))
    name_times(one_axes(axes[0], "", "One-step residual"), naming).locator_params(nbins=4)
    axes[0].axhspan(-1.96, 1.96, color=SKY, alpha=0.2, linewidth=0)
    axes[0].plot(table["time"], table["residual"], "o", color=BLUE, markersize=3, alpha=0.6)
    if table["unit"].nunique() == 1:  # joined up, a single series shows its runs and cycles
        for _, rows in table.groupby("variable"):
            axes[0].plot(rows["time"], rows["residual"], color=BLUE, linewidth=0.6, alpha=0.5)
    expected = stats.norm.ppf((np.arange(len(ordered)) + 0.5) / len(ordered))
    one_axes(axes[1], "Normal quantile", "One-step residual").axline(
        (0, 0), slope=1, color=GREY, linewidth=0.8
    )
    axes[1].plot(expected, ordered, "o", color=BLUE, markersize=3)
    return axes


def closure(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the result of `jp.check_closure`. Units that no simulated path met have no point."""
    ax = one_axes(ax, "The count at which they differ most", "Exact less Gaussian log-likelihood")
    ax.axhspan(-0.5, 0.5, color=SKY, alpha=0.2, linewidth=0)
    for matters, shade, marker, label in (
        (False, BLUE, "o", "Close enough"),
        (True, RED, "s", "Matters"),
    ):
        rows = table[(table["matters"] == matters) & np.isfinite(table["gap"])]
        ax.errorbar(
            rows["count_there"],
            rows["gap"],
            2 * rows["gap_se"],
            fmt=marker,
            markersize=4,
            color=shade,
            label=label,
        )
    ax.set_xscale("symlog", linthresh=1)
    legend_above(ax)
    return ax


def calibration(result: Any, axes: Any = None) -> np.ndarray:
    """Plot the rank histograms of `jp.calibrate`, with the band that holds 99% of uniform bars."""
    axes = panels(axes, result.ranks.shape[1])
    for ax, (name, ranks) in zip(axes, result.ranks.items(), strict=True):
        one_axes(ax, f"Rank of the true {name}", "Data sets").hist(
            ranks, 10, range=(0, N_RANKS), color=BLUE
        )
        ax.axhspan(*stats.binom.interval(0.99, len(ranks), 0.1), color=GREY, alpha=0.2, linewidth=0)
    return axes


def simulators(
    result: Any, name: str | None = None, time: float | None = None, axes: Any = None
) -> np.ndarray:
    """Plot each method of `jp.compare_simulators` against exact simulation.

    The default is the first state, at the time when it varies most.
    """
    name = name or result.table.index[0][1]
    require_choice("state", name, result.samples[EXACT])
    exact = result.samples[EXACT][name]
    index = (
        np.nanstd(exact, axis=0).argmax() if time is None else np.abs(result.times - time).argmin()
    )
    low, high = np.nanquantile(exact[:, index], [0.001, 0.995])
    width = np.ceil((high - low + 1) / 25)
    edges = np.arange(np.floor(low) - 3 * width - 0.5, high + 4 * width, width)
    methods = [method for method in result.samples if method not in (EXACT, SECOND_EXACT)]
    axes = panels(axes, len(methods), sharey=True)
    for ax, method in zip(axes, methods, strict=True):
        one_axes(ax, f"{name} at time {result.times[index]:g}", "Paths")
        ax.hist(exact[:, index], edges, color=SKY, alpha=0.6, label="Exact")
        ax.hist(
            result.samples[method][name][:, index],
            edges,
            histtype="step",
            color=RED,
            linewidth=1.5,
            label=method,
        )
        legend_above(ax)
    return axes
