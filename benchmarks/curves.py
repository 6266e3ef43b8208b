"""Seeded everyday fits: are `curve_fit`'s values and errors those of the closed form?"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import scipy_irn

from . import report
from .problems.curves import KINDS, curve
from .workers import in_workers

FITTERS = {"ours": scipy_irn.curve_fit, "scipy": optimize.curve_fit}
OUTCOMES = "right", "silently wrong", "wrong, with a warning", "error"


def judge(curve_fit: Callable[..., Any], kind: str, seed: int) -> report.Record:
    fit, run = curve(kind, seed), {"kind": kind, "seed": seed, "calls": 0, "said": ""}

    def counted(*at: Any) -> np.ndarray:
        run["calls"] += 1
        return fit.model(*at)

    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            is_right = fit.is_answer(*fit.fit(curve_fit, counted))
        except (RuntimeError, ValueError) as error:
            return run | {"outcome": OUTCOMES[3], "said": str(error)}
    said = str(caught[0].message) if caught else ""
    return run | {"outcome": OUTCOMES[0 if is_right else 2 if caught else 1], "said": said}


def solve(seed: int) -> dict[str, report.Record]:
    """The seed also chooses the kind."""
    kind = list(KINDS)[seed % len(KINDS)]
    return {name: judge(fitter, kind, seed) for name, fitter in FITTERS.items()}


def main(first: int, count: int, workers: int) -> list[report.Record]:
    runs, rows = in_workers(solve, range(first, first + count), workers), []
    for kind in (*KINDS, "all"):
        for name in FITTERS:
            group = [run[name] for run in runs if kind in (run[name]["kind"], "all")]
            counts = map([run["outcome"] for run in group].count, OUTCOMES)
            rows.append([kind, name, *counts, int(np.median([run["calls"] for run in group]))])
    print(report.markdown(["kind", "fitter", *OUTCOMES, "median calls"], rows))
    for run in (run["ours"] for run in runs if run["ours"]["outcome"] != "right"):
        print("{outcome}: {seed}, {kind}, {calls} calls. {said:.110}".format(**run))
    return [run["ours"] for run in runs]
