"""Small fits at default options: right answers, false verdicts, standard errors and cost."""

import warnings
import zlib
from collections.abc import Callable
from functools import cache
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems import natural, nist
from .problems.fit import Fit, Function
from .solvers import OURS

PEERS = ("default", "Nelder-Mead", "Minuit")
DECADES = 9  # f and each variable are rescaled by up to this many, either way
HALVES = ("tuning", "held-out")


class Answer(NamedTuple):
    """What any solver reports of a fit."""

    x: np.ndarray
    success: bool
    inverse_hessian: np.ndarray | None


def in_other_units(fit: Fit) -> Fit:
    rng = np.random.default_rng(zlib.crc32(fit.name.encode()))
    f_unit, *units = 10 ** rng.uniform(-DECADES, DECADES, 1 + fit.x0.size)
    return fit.rescaled(f_unit, np.array(units))


@cache
def sets() -> dict[str, list[Fit]]:
    own = {"NIST": nist.fits(), "natural": natural.fits()}
    return own | {f"{name}, rescaled": list(map(in_other_units, own[name])) for name in own}


@cache
def halves() -> dict[str, str]:
    """Every other data set is held out, with both its starts and in both its units."""
    names = [*sorted(nist.MODELS), *(make.__name__ for make in natural.REGISTRY)]
    return {name: HALVES[i % 2] for i, name in enumerate(names)}


def by_minuit(fit: Fit, fun: Function, jac: Callable[..., Any] | None) -> Answer:
    """MIGRAD, then HESSE. With ``errordef`` left at 1, the covariance is twice the inverse."""
    from iminuit import Minuit

    minuit = Minuit(fun, fit.x0, grad=jac)
    if fit.bounds:
        minuit.limits = fit.bounds
    minuit.migrad().hesse()
    inverse = None if minuit.covariance is None else np.array(minuit.covariance) / 2
    return Answer(np.array(minuit.values), minuit.valid, inverse)


def solve(solver: str, fit: Fit, fun: Function, jac: Callable[..., Any] | None) -> Answer:
    if solver == "Minuit":
        return by_minuit(fit, fun, jac)
    method = None if solver == "default" else getattr(scipy_irn, solver, solver)
    result = minimize(fun, fit.x0, jac=jac, bounds=fit.bounds, method=method)
    inverse = result.hess_inv @ np.eye(fit.x0.size) if "hess_inv" in result else None
    return Answer(result.x, result.success, inverse)


def run(solver: str, fit: Fit, given: str, repeats: int = 1) -> report.Record:
    calls = {"fun": 0, "jac": 0}

    def counted(name: str) -> Callable[..., Any]:
        def call(x: np.ndarray) -> Any:
            calls[name] += 1
            return getattr(fit, name)(x)

        return call

    seconds = np.inf
    for _ in range(repeats):
        calls.update(fun=0, jac=0)
        jac = counted("jac") if given == "gradient" else None
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            start = perf_counter()
            answer = solve(solver, fit, counted("fun"), jac)
            seconds = min(seconds, perf_counter() - start)
            f = fit.fun(answer.x)
    right, inverse = fit.is_right(answer.x), answer.inverse_hessian
    return {
        **{"problem": fit.name, "solver": solver, "success": answer.success, "solved": right},
        "errors": right and inverse is not None and fit.errors_match(inverse),
        **{"calls": max(calls.values()), "seconds": seconds, "f": f},
    }


def main(solvers: list[str] | None, given: str, half: str | None) -> list[report.Record]:
    solvers = solvers or [OURS[0], *PEERS]
    records = {
        title: [
            run(solver, fit, given, repeats=3)
            for fit in fits
            if half in (None, halves()[fit.name.partition("/")[0]])
            for solver in solvers
        ]
        for title, fits in sets().items()
    }
    every = [record for group in records.values() for record in group]
    for record in every:
        record["held out"] = halves()[record["problem"].partition("/")[0]] == "held-out"
    held_out = [record for record in every if record["held out"]]
    for title, group in {**records, "All": every, "The held-out half": held_out}.items():
        if group:
            print(title, report.verdicts(group, "errors"), sep="\n", end="\n\n")
    print(report.misses(every))
    return every
