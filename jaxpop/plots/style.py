"""Colours and axes that all the plots share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxpop.core.errors import JaxpopError

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
GREY = "#666666"


def text(label: object) -> str:
    """Return a user's label as plain text: matplotlib would take dollar signs for mathematics."""
    return str(label).replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def one_axes(ax: Axes | None, x: str, y: str, height: float = 3.8) -> Axes:
    ax = ax or plt.subplots(figsize=(6.8, height), layout="constrained")[1]
    ax.set(xlabel=text(x), ylabel=text(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(axes: Any, n: int, columns: int = 3, height: float = 2.4, **sharing: Any) -> np.ndarray:
    """Return `n` axes: the user's own, or else a new grid."""
    if axes is None:
        columns = 2 if n == 4 and columns == 3 else min(columns, n)
        rows = -(-n // columns)
        size = (max(6.8, 3.1 * columns), 3.8 if n == 1 else height * rows + 0.5)
        grid = plt.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False, **sharing
        )[1]
        for spare in grid.ravel()[n:]:
            spare.remove()
        axes = grid
    if np.size(axes) < n:
        raise JaxpopError(f"This plot needs {n} axes, but was given {np.size(axes)}.")
    return np.ravel(axes)[:n]


_ARROW_ROOM = 1.5  # times the largest finite value


def intervals(
    ax: Axes,
    rows: Any,
    low: Any,
    middle: Any,
    high: Any,
    shade: str,
    label: str | None = None,
    marker: str = "o",
) -> None:
    if (
        is_open := np.isposinf(np.asarray(high, float)) | np.isposinf(np.asarray(middle, float))
    ).any():
        # Where paths ran away, an arrow leaves the finite values behind.
        limits = np.array([low, middle, high], float)
        edge = _ARROW_ROOM * np.max(limits, where=np.isfinite(limits), initial=1)
        ends = np.asarray(rows)[is_open]
        low, high = np.minimum(low, edge), np.where(is_open, edge, high)
        ax.plot(np.full(len(ends), edge), ends, ">", color=shade)
        for row in ends:
            ax.annotate(
                "no limit",
                (edge, row),
                (0, 6),
                textcoords="offset points",
                ha="right",
                fontsize="small",
            )
    ax.hlines(rows, low, high, color=shade, linewidth=2)
    ax.plot(middle, rows, marker, color=shade, markersize=4, label=label)


def name_rows(ax: Axes, names: Any) -> None:
    ax.set_yticks(range(len(names)), [text(name) for name in names], fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)


def legend_above(ax: Axes, columns: int = 4) -> None:
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )
