"""Figures: profiles and contours, and a fitted curve with its band."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from .._extras import import_extra
from .._kernels.jit import Array
from .display import printable

LEVELS = 0.6827, 0.95
PANEL = 2.4  # inches
DASHED = {"color": "grey", "linestyle": "--", "linewidth": 1}
LABEL = {"fontsize": "small", "color": "dimgrey", "verticalalignment": "bottom"}


def profiles(found: Any, chosen: list[int], errordef: float, rises: Array) -> Any:
    """Of an ``Uncertainty``. ``rises`` has a row for each level: for one parameter, and for two."""
    pyplot, k = import_extra("matplotlib.pyplot", "plot"), len(chosen)
    size = (PANEL * k + 1.0,) * 2
    figure, grid = pyplot.subplots(
        k, k, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    for a, i in enumerate(chosen):
        _profile(grid[a, a], found, i, errordef, 2.0 * errordef * rises[:, 0])
        grid[-1, a].set_xlabel(printable(found.names[i]), parse_math=False)
    for (a, i), (b, j) in combinations(enumerate(chosen), 2):
        grid[a, b].set_visible(False)
        grid[b, a].set_ylabel(printable(found.names[j]), parse_math=False)
        _contours(grid[b, a], found, i, j, np.sqrt(2.0 * rises[:, 1]))
    grid[0, 0].legend(frameon=False, loc="upper center", fontsize="small")
    return figure


def _profile(axes: Any, found: Any, i: int, errordef: float, heights: Array) -> None:
    (values, rises), error = found.profile(i), found.errors[i]
    axes.plot(values, rises, label="profile")
    if 0.0 < error < math.inf:
        axes.plot(
            values, errordef * ((values - found.x[i]) / error) ** 2, label="quadratic", **DASHED
        )
    across = axes.get_yaxis_transform()
    axes.hlines(heights, 0.0, 1.0, "dimgrey", ":", linewidth=1, transform=across)
    for level, height in zip(LEVELS, heights, strict=True):
        axes.text(0.5, height, f"{level:.0%}", transform=across, ha="center", **LABEL)
    axes.set(ylabel="rise in f", ylim=(0.0, 1.6 * heights[-1] or 1.0))


def _contours(axes: Any, found: Any, i: int, j: int, radii: Array) -> None:
    x, errors, turns = found.x[[i, j]], found.errors[[i, j]], np.linspace(0.0, 2.0 * np.pi, 101)
    axes.plot(*x, "k+")
    for level, radius in zip(LEVELS, radii, strict=True) if np.isfinite(errors).all() else ():
        axes.plot(*(points := found.contour(i, j, level)).T, color="C0")
        circle = radius * np.cos([turns, turns + np.arccos(found.correlation[i, j])])
        axes.plot(*(x + errors * circle.T).T, **DASHED)
        if points.size:
            axes.text(*points[points[:, 1].argmax()], f"{level:.0%}", ha="center", **LABEL)
    axes.margins(y=0.1)


def curve(
    places: Array,
    seen: Array,
    bars: Any,
    residuals: Array,
    grid: Array,
    band: tuple[Array, ...],
    level: float,
) -> Any:
    pyplot, points = import_extra("matplotlib.pyplot", "plot"), {"fmt": ".", "linewidth": 1}
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=[3, 1], figsize=(5.5, 4.2), layout="constrained"
    )
    values, low, high = np.broadcast_arrays(*band, grid)[:3]
    top.errorbar(places, seen, bars, label="data", **points)
    top.plot(grid, values, color="C1", label="fit")
    top.fill_between(grid, low, high, color="C1", alpha=0.3, linewidth=0, label=f"{level:.0%} band")
    top.legend(frameon=False)
    bottom.errorbar(places, residuals, bars, **points)
    bottom.axhline(0.0, color="C1", linewidth=1)
    bottom.fill_between(grid, low - values, high - values, color="C1", alpha=0.3, linewidth=0)
    bottom.set_ylabel("data − fit")
    return figure
