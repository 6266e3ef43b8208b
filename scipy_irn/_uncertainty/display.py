"""The table of values and errors, as text and as HTML, and the plot of profiles and contours."""

import html
import math
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from .._extras import import_extra

if TYPE_CHECKING:
    from .uncertainty import Uncertainty

HEADER = "name", "value", "error", ""
LEVELS = 0.6827, 0.9545
PANEL = 2.4  # inches


def rows(found: "Uncertainty", is_fixed: np.ndarray) -> list[tuple[str, ...]]:
    flags = np.select(
        [is_fixed, found.undetermined, found.at_bound], ["fixed", "undetermined", "at bound"], ""
    )
    parts = zip(found.names, found.x, found.errors, flags, strict=True)
    return [
        (_printable(name), _rounded(x, error), f"{error:#.2g}".rstrip("."), flag)
        for name, x, error, flag in parts
    ]


def as_text(table: list[tuple[str, ...]]) -> str:
    name, value, error, _ = (max(map(len, column)) for column in zip(HEADER, *table, strict=True))
    lines = (
        f"{a:{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in (HEADER, *table)
    )
    return "\n".join(lines)


def as_html(table: list[tuple[str, ...]]) -> str:
    """The classes keep a notebook from reading a name as mathematics."""
    lines = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", HEADER), *(("td", row) for row in table)]
    )
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _printable(name: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def _rounded(value: float, error: float) -> str:
    """To the second digit of its error."""
    if not 0.0 < error < math.inf:
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    if not (value := round(value, places)):
        return "0"
    digits = min(math.floor(math.log10(abs(value))) + 1 + places, 17)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def plot(found: "Uncertainty", chosen: list[int], errordef: float) -> Any:
    pyplot, k = import_extra("matplotlib.pyplot", "plot"), len(chosen)
    size = (PANEL * k + 1.0,) * 2
    figure, grid = pyplot.subplots(
        k, k, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    x, errors, dashed = found.x, found.errors, {"color": "grey", "linestyle": "--", "linewidth": 1}
    for a, i in enumerate(chosen):
        values, rises = found.profile(i)
        grid[a, a].plot(values, rises, label="profile")
        if 0.0 < errors[i] < math.inf:
            parabola = errordef * ((values - x[i]) / errors[i]) ** 2
            grid[a, a].plot(values, parabola, label="quadratic", **dashed)
        grid[a, a].set(ylabel="rise in f", ylim=(0.0, 1.2 * errordef * chdtri(1, 1 - LEVELS[-1])))
        grid[-1, a].set_xlabel(_printable(found.names[i]), parse_math=False)
    turns = np.linspace(0.0, 2.0 * np.pi, 101)
    for (a, i), (b, j) in combinations(enumerate(chosen), 2):
        grid[a, b].set_visible(False)
        grid[b, a].set_ylabel(_printable(found.names[j]), parse_math=False)
        grid[b, a].plot(x[i], x[j], "k+")
        for level in LEVELS if np.isfinite(errors[[i, j]]).all() else ():
            grid[b, a].plot(*found.contour(i, j, level).T, color="C0")
            radius, phase = np.sqrt(chdtri(2, 1 - level)), np.arccos(found.correlation[i, j])
            across, up = radius * np.cos([turns, turns + phase])
            grid[b, a].plot(x[i] + errors[i] * across, x[j] + errors[j] * up, **dashed)
    grid[0, 0].legend(frameon=False)
    return figure
