"""``curve_fit`` and ``least_squares`` beside scipy's, with no Jacobian and at default options."""

import contextlib
import math
import tracemalloc
import warnings
import zlib
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np
from scipy import optimize

import scipy_irn

from . import fits, report
from .problems import nist, residuals, systems
from .problems.residuals import Squares

OURS, SCIPYS = ("irn", scipy_irn), ("scipy", optimize)
FUNCTIONS = "curve_fit", "least_squares"
SETS = "NIST", "CUTEst", "spectra", "ODE fits", "robust losses"
SEEDED = {"spectra": residuals.spectrum, "ODE fits": residuals.dynamics}
SEEDED |= {"robust losses": residuals.outliers}
SEEDS = 24
SAME_COST, VANISHED = 1e-5, 1e-14  # of the lowest cost found, and of the first
CERTIFIED_WITHIN = 1e-3


class OutOfTime(Exception):
    """A run has used its seconds."""


def in_other_units(problem: Squares) -> tuple[Squares, np.ndarray]:
    rng = np.random.default_rng(zlib.crc32(problem.name.encode()))
    unit, *rest = 10 ** rng.uniform(-fits.DECADES, fits.DECADES, 1 + problem.x0.size)
    units, name = np.array(rest), f"{problem.name}/rescaled"
    return Squares(name, lambda x: unit * problem.fun(x / units), problem.x0 * units), units


def call(module: Any, function: str, problem: Squares, m: int) -> tuple[np.ndarray, bool, Any]:
    """The answer, whether it is claimed as a success, and any covariance."""
    _, fun, x0, keywords = problem
    if function == "least_squares":
        result = module.least_squares(fun, x0, **keywords)
        return result.x, result.success, None
    method = "trf" if "loss" in keywords or m < x0.size else None  # as scipy's demands
    x, covariance = module.curve_fit(
        lambda _, *p: fun(np.array(p)), None, np.zeros(m), x0, method=method, **keywords
    )
    return x, True, covariance


def cost(problem: Squares, x: np.ndarray) -> float:
    """By scipy's own losses."""
    own = {name: value for name, value in problem.keywords.items() if name in ("loss", "f_scale")}
    if not np.isfinite(r := problem.fun(x)).all():
        return math.inf
    return optimize.least_squares(lambda _: r, [0.0], **own).cost if own else r @ r / 2


def run(
    who: tuple[str, Any], function: str, problem: Squares, repeats: int, most: float
) -> report.Record:
    m, seconds, calls = problem.fun(problem.x0).size, math.inf, 0

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        if perf_counter() > start + most:
            raise OutOfTime
        return problem.fun(x)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for _ in range(repeats):
            (x, success, covariance), calls, start = (problem.x0, False, None), 0, perf_counter()
            with contextlib.suppress(RuntimeError, ValueError, OutOfTime):
                x, success, covariance = call(who[1], function, problem._replace(fun=counted), m)
            seconds = min(seconds, perf_counter() - start)
        found = {"x": x, "success": success, "covariance": covariance, "f": cost(problem, x)}
    return {"problem": problem.name, "solver": who[0], "calls": calls, "seconds": seconds, **found}


def race(
    function: str, problem: Squares, repeats: int = 3, most: float = 5.0
) -> list[report.Record]:
    """A run has solved the problem if it reached the lower of the two costs."""
    records = [run(who, function, problem, repeats, most) for who in (OURS, SCIPYS)]
    first, least = cost(problem, problem.x0), min(record["f"] for record in records)
    for record in records:
        has_moved = record["success"] or record["f"] < first
        record["solved"] = has_moved and record["f"] <= (1 + SAME_COST) * least + VANISHED * first
    return records


def on_nist(function: str, repeats: int = 3) -> Iterator[report.Record]:
    """These are judged by the certified values."""
    for fit in nist.fits():
        name = fit.name.partition("/")[0]
        plain = Squares(fit.name, nist.residuals(name), fit.x0)
        for problem, units in ((plain, 1.0), in_other_units(plain)):
            for record in race(function, problem, repeats):
                record["solved"] = fit.is_right(record["x"] / units)
                record["held out"] = fits.halves()[name] == "held-out"
                if problem.name.endswith("/2") and record["covariance"] is not None:
                    ratios = np.sqrt(np.diag(record["covariance"])) / nist.CERTIFIED[name]["errors"]
                    record["certified"] = np.abs(ratios - 1).max() <= CERTIFIED_WITHIN
                yield record


def on_set(title: str, function: str, repeats: int = 3) -> list[report.Record]:
    if title == "NIST":
        return list(on_nist(function, repeats))
    problems = (
        map(SEEDED[title], range(SEEDS)) if title in SEEDED else map(systems.load, systems.names())
    )
    return [
        record | {"held out": k % 2 == 1}
        for k, problem in enumerate(problems)
        for record in race(function, problem, repeats)
    ]


def _row(records: list[report.Record]) -> list[Any]:
    sides = list(report.by_solver(records).values())

    def tally(counts: Callable[[report.Record], bool]) -> str:
        return " : ".join(str(sum(map(counts, runs.values()))) for runs in sides)

    claims = tally(lambda run: run["success"] and not run["solved"])
    ratios = (report.ratio(*sides, measure) for measure in ("calls", "seconds"))
    return [len(sides[0]), tally(lambda run: run["solved"]), claims, *ratios]


def small(titles: list[str]) -> None:
    rows, every = [], []
    for title in titles:
        for function in FUNCTIONS:
            records = on_set(title, function)
            held_out = [record for record in records if record["held out"]]
            rows.append([title, function, *_row(records), *_row(held_out)[1::2]])
            every += records
    header = ["set", "function", "runs", "solved", "success at a higher cost", "calls", "time"]
    print("Ours : scipy's", report.markdown([*header, "held out: solved", "calls"], rows), sep="\n")
    for name, _ in (OURS, SCIPYS):
        right = sum(r.get("certified", False) for r in every if r["solver"] == name)
        print(f"{name}: NIST's certified errors on {right} of {len(nist.MODELS)}")
    print(report.misses(every))


def large(sizes: list[int], seconds: float) -> tuple[list[report.Record], list[list[Any]]]:
    rows, every = [], []
    for make in residuals.SPARSE:
        race("least_squares", make(1500), 1, 1.0)  # loads the kernels
        for problem in map(make, sizes):
            records = race("least_squares", problem, 1, seconds)
            every += records
            cells = (
                f"{r['seconds']:.2f} ({r['calls']}){'' if r['solved'] else ', unsolved'}"
                for r in records
            )
            rows.append([problem.name, problem.x0.size, *cells])
    print("Seconds (calls)", report.markdown(["problem", "n", "ours", "scipy's"], rows), sep="\n")
    problem, rows = residuals.long_record(1_000_000), []
    for function in FUNCTIONS:
        records, peaks = race(function, problem, 2, seconds), []
        for _, module in (OURS, SCIPYS):
            tracemalloc.start()
            call(module, function, problem, 1_000_000)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        rows.append([function, *_row(records)[1:], peaks[0] / peaks[1]])
    header = ["a million residuals", "solved", "success at a higher cost", "calls", "time"]
    print("", report.markdown([*header, "peak memory"], rows), sep="\n")
    return every, rows
