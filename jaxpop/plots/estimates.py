"""What a fit found: effects, outcomes, posteriors and profiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpop.checks.learning import priors_by_term
from jaxpop.core.errors import require_choice
from jaxpop.distributions.densities import log_prob
from jaxpop.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    SKY,
    intervals,
    legend_above,
    name_rows,
    one_axes,
    panels,
)
from jaxpop.plots.time_axis import name_times
from jaxpop.predictions.readings import CHANCES
from jaxpop.results.draws import effects_of
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum


def effects(
    fit: Fit, name: str, published: pd.DataFrame | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each effect on one parameter with its 95% interval, beside `published` intervals if
    given.
    """
    require_choice("parameter with effects", name, fit.terms)
    fit._require_estimates()
    table = fit.summary()
    if isinstance(fit, Maximum):
        table = fit.estimates().rename(columns={"estimate": "mean", "low": "q2.5", "high": "q97.5"})
    table = table.query("parameter == @name and term != 'Intercept'")
    scale = "log " * (effects_of(fit).get(name, {}).get("link") == "log")
    ax = one_axes(ax, f"Effect on {scale}{name}, with 95% interval", "", 1.2 + 0.24 * len(table))
    ax.axvline(0, color=GREY, linewidth=0.8)
    rows = np.arange(len(table)) - (0 if published is None else 0.17)
    intervals(ax, rows, table["q2.5"], table["mean"], table["q97.5"], BLUE, "This fit")
    if published is not None:
        other = table[["parameter", "term"]].merge(published, how="left")
        middle = (other["q2.5"] + other["q97.5"]) / 2
        intervals(ax, rows + 0.34, other["q2.5"], middle, other["q97.5"], ORANGE, "Published", "s")
        legend_above(ax)
    name_rows(ax, table["term"].tolist())
    ax.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    return ax


def extra_over_baseline(
    draws: pd.DataFrame, label: str = "Extra individuals over baseline", ax: Axes | None = None
) -> Axes:
    """Plot the result of `jp.extra_over_baseline`."""
    ax, rows = one_axes(ax, label, "", 1.2 + 0.24 * draws.shape[1]), np.arange(draws.shape[1])
    low, lower, middle, upper, high = np.nanquantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, lower, upper, color=SKY, linewidth=7, label="Middle half")
    intervals(ax, rows, low, middle, high, BLUE, "Median and 95%")
    name_rows(ax, draws.columns)
    legend_above(ax)
    return ax


def _label(outcome: str) -> str:
    chances = {
        "passes_threshold": "Chance of passing the threshold",
        "happens": "Chance that it happens",
    }
    return chances.get(outcome, outcome.replace("_", " ").capitalize())


def scenarios(table: pd.DataFrame, axes: Any = None) -> np.ndarray:
    """Plot the `outcomes` of a forecast: each one's mean under each scenario, and its 90% range."""
    groups = table.groupby("outcome", sort=False)
    axes = panels(axes, len(groups), 2, 0.9 + 0.3 * table["scenario"].nunique())
    for ax, (outcome, rows) in zip(axes, groups, strict=True):
        one_axes(ax, _label(str(outcome)), "")
        intervals(ax, np.arange(len(rows)), rows["q5"], rows["mean"], rows["q95"], BLUE)
        name_rows(ax, rows["scenario"].tolist())
        if outcome in CHANCES:
            ax.set_xlim(-0.03, 1.03)
    return axes


def outcomes(result: Any, outcome: str = "peak_size", ax: Axes | None = None) -> Axes:
    """Plot one outcome of `jp.outcomes` under each treatment."""
    require_choice("outcome", outcome, result.values)
    table = result.summary().query("outcome == @outcome")
    chance, label = outcome in CHANCES, _label(outcome)
    ax, rows = one_axes(ax, label, "", 1.3 + 0.3 * len(table)), np.arange(len(table))
    if not chance:
        ax.hlines(
            rows,
            table["plot_q2.5"],
            table["plot_q97.5"],
            color=GREY,
            linewidth=0.8,
            label="95% of plots",
        )
    intervals(
        ax, rows, table["q2.5"], table["mean"], table["q97.5"], BLUE, "Expected, with 95% interval"
    )
    name_rows(ax, table["treatment"].tolist())
    legend_above(ax)
    return ax


def posterior(
    fit: Fit,
    priors: Mapping[str, Any] | None = None,
    axes: Any = None,
    terms: Sequence[tuple[str, str]] | None = None,
) -> np.ndarray:
    """Plot the posterior of each parameter or intercept, against its prior.

    `priors` are by default those that the fit recorded. `terms` picks (parameter, term) pairs.
    """
    columns, laws = fit.columns(), priors_by_term(fit, priors)
    terms = terms or [
        (name, term)
        for name, term in columns
        if "Intercept" not in fit.terms.get(name, ()) or term == "Intercept"
    ]
    axes, grids = panels(axes, len(terms)), {}
    for ax, (name, term) in zip(axes, terms, strict=True):
        require_choice("parameter and term", (name, term), columns)
        is_log = name in effects_of(fit) and effects_of(fit)[name]["link"] == "log"
        label = f"{'log ' * is_log}{name} {term}".strip()
        draws = columns[name, term].ravel().astype(float)
        # A long tail would otherwise squeeze the rest into one bar.
        low, lower, upper, high = np.quantile(draws, [0, 0.05, 0.95, 1])
        ends = max(low, lower - 2 * (upper - lower)), min(high, upper + 2 * (upper - lower))
        heights, edges = np.histogram(draws, 40, ends)
        density = heights / len(draws) / np.diff(edges)
        one_axes(ax, label, "Density").stairs(
            density, edges, fill=True, color=SKY, label="Posterior"
        )
        ax.locator_params(nbins=4)
        if (name, term) in laws:
            grids[ax] = laws[name, term], np.linspace(ax.get_xlim()[0], ax.get_xlim()[1], 300)

    @jax.jit  # all in one kernel, which compiles far sooner than one for each
    def densities(points: list[Any]) -> list[jax.Array]:
        pairs = zip(grids.values(), points, strict=True)
        return [jax.numpy.exp(log_prob(law, grid)) for (law, _), grid in pairs]

    points = [grid for _, grid in grids.values()]
    for ax, grid, density in zip(grids, points, densities(points), strict=True):
        top = ax.get_ylim()[1]
        ax.plot(grid, density, "--", color="black", label="Prior")
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.5 * top))
    if grids:
        legend_above(next(iter(grids)))
    return axes


def history(fit: Fit, axes: Any = None) -> np.ndarray:
    """Plot the posterior mean and sd after each count, from `sis` or `smc2`."""
    table, names = fit.history(), [f"{name} {term}".strip() for name, term in fit.columns()]
    axes = panels(axes, len(names))
    for ax, name in zip(axes, names, strict=True):
        name_times(one_axes(ax, "", f"{name}: mean and sd"), fit.data.naming).errorbar(
            table["time"], table[name], table[f"{name} sd"], fmt="o-", markersize=3, color=BLUE
        )
    return axes


def _scale_for(ax: Axes, values: Any) -> None:
    if np.min(values) > 0 and np.max(values) > 50 * np.min(values):
        ax.set_xscale("log")


def slices(table: pd.DataFrame, axes: Any = None) -> np.ndarray:
    """Plot the result of `jp.likelihood_slice`."""
    groups = table.groupby("parameter", sort=False)
    axes = panels(axes, len(groups))
    for ax, (name, rows) in zip(axes, groups, strict=True):
        one_axes(ax, str(name), "Log-likelihood").plot(
            rows["value"], rows["log_likelihood"], "o-", markersize=3, color=BLUE
        )
        _scale_for(ax, rows["value"])
    return axes


def profile(result: Any, ax: Axes | None = None) -> Axes:
    """Plot the result of `jp.profile`."""
    ax, points = one_axes(ax, result.name, "Profile log-likelihood"), result.points
    ax.plot(
        points["value"],
        points["log_likelihood"],
        "o",
        color="black",
        markersize=4,
        label="Searches",
    )
    ax.plot(result.curve["value"], result.curve["log_likelihood"], color=BLUE, label="Smooth")
    ax.axhline(result.cutoff, color=ORANGE, linestyle="--", label=f"{result.level:.0%} cutoff")
    _scale_for(ax, points["value"])
    ax.ticklabel_format(axis="y", useOffset=False)
    legend_above(ax)
    return ax
