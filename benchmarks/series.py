"""statsmodels' time-series fits by the manual's recipe, beside its default optimiser."""

import warnings
from time import perf_counter
from typing import Any

import numpy as np

from scipy_irn import irn_hybrid

from . import report
from .problems.series import models

MAXITER = 500  # on both sides; statsmodels' own limit is 50
REPEATS = 2
MATTERS = 1e-2  # in the log-likelihood


def from_values(fun: Any, x0: Any, **given: Any) -> Any:
    return irn_hybrid(fun, x0, **{**given, "jac": None, "hess": None})


def race(name: str) -> list[Any]:
    sides = [{"method": "minimize", "min_method": from_values}, {}]
    fits, seconds = [None, None], [np.inf, np.inf]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for side in [0, 1] * REPEATS:
            model, start = models()[name](), perf_counter()
            fits[side] = model.fit(maxiter=MAXITER, disp=0, **sides[side])
            seconds[side] = min(seconds[side], perf_counter() - start)
    converged = [bool(fit.mle_retvals["converged"]) for fit in fits]
    nit, gain = fits[0].mle_retvals["iterations"], float(fits[0].llf - fits[1].llf)
    return [name, *converged, nit, seconds[0] / seconds[1], gain]


def main() -> list[Any]:
    rows = [race(name) for name in models()]
    header = ["model", "we converge", "it does", "our iterations", "time", "our llf less its"]
    print(report.markdown(header, [[*row[:-1], f"{row[-1]:.1e}"] for row in rows]), end="\n\n")
    _, ours, theirs, _, times, gains = map(np.array, zip(*rows, strict=True))
    ends = f"{np.sum(gains > MATTERS)} : {np.sum(gains < -MATTERS)}"
    total = [len(rows), ours.sum(), theirs.sum(), report.geometric_mean(times), times.max(), ends]
    header = ["models", "we converge", "it does", "time", "worst", "llf higher : lower"]
    print(report.markdown(header, [total]))
    return total
