"""Small constrained problems against SLSQP and trust-constr. The harness judges each answer."""

import contextlib
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import scipy_irn
from scipy_irn._protocol import subproblem

from . import report
from .fits import HALVES
from .kkt import is_solution
from .meter import Finished
from .problems import Constrained, schittkowski
from .workers import in_workers

# Each peer's method and options. Our methods get no options.
PEERS: dict[str, tuple[str, dict[str, Any]]] = {
    "SLSQP": ("SLSQP", {}),
    "SLSQP-tight": ("SLSQP", {"ftol": 1e-10, "maxiter": 15_000}),  # as many iterations as ours
    "trust-constr": ("trust-constr", {}),
}
MOST_SECONDS = 5.0
DECADES = 6  # f, each variable and each row are rescaled by up to this many, either way
QUICK = 0.1  # seconds; a shorter run is timed twice


def method_and_options(solver: str) -> tuple[Any, dict[str, Any]]:
    if solver == "POUNCE":
        import pounce

        return pounce.minimize, {}
    return PEERS.get(solver) or (getattr(scipy_irn, solver), {})


@contextlib.contextmanager
def fallbacks() -> Iterator[list[None]]:
    """A list with an entry for each unconstrained run that ours starts inside itself."""
    calls, run = [], subproblem.Session
    with mock.patch.object(subproblem, "Session", lambda *a: calls.append(None) or run(*a)):
        yield calls


def in_other_units(problem: Constrained) -> tuple[Constrained, np.ndarray]:
    """The same problem, and the units of its variables."""
    rng, n = np.random.default_rng(zlib.crc32(problem.name.encode())), problem.x0.size
    f_unit, *others = 10 ** rng.uniform(-DECADES, DECADES, 1 + n + problem.low.size)
    units, rows, bounds = np.array(others[:n]), np.array(others[n:]), problem.bounds
    changed = replace(
        problem,
        x0=problem.x0 * units,
        fun=lambda x: f_unit * problem.fun(x / units),
        jac=lambda x: f_unit * problem.jac(x / units) / units,
        rows=lambda x: rows * problem.rows(x / units),
        jacobian=lambda x: rows[:, None] * problem.jacobian(x / units) / units,
        low=rows * problem.low,
        high=rows * problem.high,
        bounds=bounds and Bounds(bounds.lb * units, bounds.ub * units),
    )
    return changed, units


def solve(
    solver: str,
    problem: Constrained,
    has_derivatives: bool,
    most_seconds: float = MOST_SECONDS,
    most_points: float = np.inf,
) -> tuple[Any, int, float]:
    """The result, or None; the number of distinct points tried; and the seconds."""
    points, start, result = set(), perf_counter(), None

    def counted(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
        def call(x: np.ndarray) -> Any:
            if perf_counter() - start > most_seconds or len(points) > most_points:
                raise Finished
            points.add(x.tobytes())
            return function(x)

        return call

    jac, jacobian = (
        (counted(problem.jac), counted(problem.jacobian)) if has_derivatives else (None, "2-point")
    )
    constraints = NonlinearConstraint(counted(problem.rows), problem.low, problem.high, jacobian)
    given = {"jac": jac, "bounds": problem.bounds, "constraints": constraints}
    method, options = method_and_options(solver)
    # scipy's methods raise ValueError when they meet a value that is not finite.
    failures = (Finished,) if solver.startswith("irn") else (Finished, ValueError)
    with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(*failures):
        warnings.simplefilter("ignore")
        result = minimize(counted(problem.fun), problem.x0, method=method, options=options, **given)
    return result, len(points), perf_counter() - start


def race(
    name: str, solvers: list[str], has_derivatives: bool, is_rescaled: bool
) -> list[report.Record]:
    problem, records = schittkowski.load(name), []
    for part in (problem.fun, problem.jac, problem.rows, problem.jacobian):
        part(problem.x0)  # each compiles on its first call
    posed, units = in_other_units(problem) if is_rescaled else (problem, 1.0)
    for solver in solvers:
        with fallbacks() as nested:
            result, points, seconds = solve(solver, posed, has_derivatives)
        if seconds < QUICK:
            seconds = min(seconds, solve(solver, posed, has_derivatives)[2])
        x = None if result is None else result.x / units
        records.append({
            **{"problem": name, "solver": solver, "calls": points, "seconds": seconds},
            "success": result is not None and bool(result.success),
            "by fallback": bool(nested and result is not None and result.success),
            "solved": x is not None and is_solution(problem, x),
            "f": np.nan if x is None else problem.fun(x),
        })  # fmt: skip
    return records


def main(
    solvers: list[str] | None, has_derivatives: bool, is_rescaled: bool, half: str | None
) -> list[report.Record]:
    solvers = solvers or ["irn_hybrid", *PEERS]
    halves = {name: HALVES[i % 2] for i, name in enumerate(schittkowski.names())}
    names = [name for name in halves if half in (None, halves[name])]
    run = partial(race, solvers=solvers, has_derivatives=has_derivatives, is_rescaled=is_rescaled)
    every = [record for records in in_workers(run, names, 1) for record in records]
    for record in every:
        record["held out"] = halves[record["problem"]] == "held-out"
    held_out = [record for record in every if record["held out"]]
    for title, group in {"All": every, "The held-out half": held_out}.items():
        if group:
            print(title, report.verdicts(group, "by fallback"), sep="\n", end="\n\n")
    print(report.misses(every))
    return every
