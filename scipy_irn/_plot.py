"""Plots of a run's history."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._extras import import_extra


def plot_history(*results: OptimizeResult, labels: Sequence[str] | None = None) -> Any:
    """Draw f, the gradient, the step and the products of each run, by iteration.

    Rejected steps are marked with a cross. Needs matplotlib (the ``plot`` extra).

    Parameters
    ----------
    *results : OptimizeResult
        Results of runs made with ``options={"history": True}``.
    labels : sequence of str, optional
        A name for each run.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not results or not all(isinstance(r, dict) and "history" in r for r in results):
        raise ValueError("`results` must come from runs with options={'history': True}.")
    if labels is None:
        labels = [f"run {i + 1}" for i in range(len(results))]
    if len(labels) != len(results):
        raise ValueError(f"`labels` has {len(labels)} entries, for {len(results)} results.")
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure, grid = pyplot.subplots(2, 2, sharex=True, figsize=(9, 6), layout="constrained")
    least = min(result["fun"] for result in results)
    for result, label in zip(results, labels, strict=True):
        table = result["history"]
        nit, rejected = np.arange(1, len(table) + 1), ~table["accepted"]
        curves = {
            "f - least f": table["f"] - least,
            "max |g|": table["grad_norm"],
            "step length": table["step_norm"],
            "products so far": table["products"].cumsum(),
        }
        for axes, (title, values) in zip(grid.flat, curves.items(), strict=True):
            shown = np.where(values > 0, values, np.nan)
            (line,) = axes.plot(nit, shown, label=label)
            axes.plot(nit[rejected], shown[rejected], "x", color=line.get_color())
            axes.set_ylabel(title)
            if (values > 0).any():
                axes.set_yscale("log")
    for axes in grid[1]:
        axes.set_xlabel("iteration")
    grid[0, 0].legend()
    return figure
