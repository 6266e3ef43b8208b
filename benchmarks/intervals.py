"""Intervals, contours and errors from ``uncertainty``, beside iminuit's, with no gradient."""

import math
import timeit
import warnings
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, minimize
from scipy.special import chdtri, gammaln

from scipy_irn import fit_model, irn_hybrid, uncertainty

from . import fits, report
from .problems import natural, nuisance
from .problems.fit import Fit

ONE_SIGMA, WITHIN = 0.6827, 0.02  # the second is of a standard error
MOST_ASKED, CONTOUR_POINTS, CHECKED_EVERY = 4, 40, 5  # parameters of a large fit; and points
SEEDS, TOYS = 3, 1000
SETS = "small", "large", "errors", "coverage"


def axes(fit: Fit) -> np.ndarray:
    """Columns along which f rises by about ``one_sigma``, with one for each held parameter."""
    held = np.eye(fit.x0.size)[:, ~fit.free] * fit.one_sigma / fit.jac(fit.best)[~fit.free]
    return np.hstack([fit.root * math.sqrt(fit.one_sigma), held])


def sigmas_at(fit: Fit, indices: list[int], values: Any) -> float:
    """The root of the profile's rise there, by scipy's SLSQP with exact gradients."""
    root, least = axes(fit), fit.fun(fit.best)
    rows = root[indices]
    lengths = np.linalg.norm(rows, axis=1)
    unit_rows, offsets = rows / lengths[:, None], (values - fit.best[indices]) / lengths
    start = fit.best + root @ np.linalg.lstsq(unit_rows, offsets, rcond=None)[0]
    ways = root @ null_space(unit_rows)
    ways[indices], start[indices] = 0.0, values

    def place(u: np.ndarray) -> np.ndarray:
        return np.clip(start + ways @ u, fit.lower, fit.upper)

    def rise(u: np.ndarray) -> float:
        return (fit.fun(place(u)) - least) / fit.one_sigma

    def slopes(u: np.ndarray) -> np.ndarray:
        return fit.jac(place(u)) @ ways / fit.one_sigma

    u, norms = np.zeros(ways.shape[1]), np.linalg.norm(ways, axis=1)
    if u.size:
        kept = (norms > 0.0) & np.isfinite([fit.lower, fit.upper]).any(axis=0)
        limits = ((side - start)[kept] / norms[kept] for side in (fit.lower, fit.upper))
        box = [LinearConstraint(ways[kept] / norms[kept, None], *limits)] if kept.any() else []
        u = minimize(rise, u, jac=slopes, method="SLSQP", constraints=box, tol=1e-7).x
    return math.sqrt(max(rise(u), 0.0))


def is_on_boundary(fit: Fit, indices: list[int], values: Any, sigmas: float) -> bool:
    if not np.isfinite(values).all():
        return False
    miss = sigmas_at(fit, indices, np.array(values)) - sigmas
    near = WITHIN * np.linalg.norm(axes(fit)[indices], axis=1)
    room = np.minimum(values - fit.lower[indices], fit.upper[indices] - values)
    return abs(miss) <= WITHIN or (miss < 0.0 and bool((room <= near).any()))


def ours(fit: Fit, fun: Callable[..., float]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Functions that give an interval and a contour, once the fit and its errors are known."""
    result = minimize(fun, fit.x0, bounds=fit.bounds, method=irn_hybrid)
    found = uncertainty(fun, result, bounds=fit.bounds, errordef=fit.one_sigma)
    assert found.errors.size
    return found.interval, lambda i, j: found.contour(i, j, ONE_SIGMA, CONTOUR_POINTS)


def minuits(fit: Fit, fun: Callable[..., float]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Minuit is given the answer to start from, and the true errors as its step sizes."""
    from iminuit import Minuit

    minuit = Minuit(fun, fit.best)
    minuit.errordef, minuit.limits = fit.one_sigma, list(zip(fit.lower, fit.upper, strict=True))
    minuit.errors = math.sqrt(2.0) * np.linalg.norm(axes(fit), axis=1)
    minuit.print_level = -1
    minuit.migrad().hesse()

    def interval(i: int) -> np.ndarray:
        found = minuit.minos(i).merrors[minuit.parameters[i]]
        return found.min + np.array([found.lower, found.upper])

    return interval, lambda i, j: minuit.mncontour(i, j, cl=ONE_SIGMA, size=CONTOUR_POINTS)


def run(solver: Callable[..., Any], fit: Fit, has_contour: bool) -> report.Record:
    calls, n = count(), fit.x0.size
    interval, contour = solver(fit, lambda x: (next(calls), fit.fun(x))[1])
    asked, right, first = range(n if n < min(nuisance.SIZES) else MOST_ASKED), [], next(calls)
    for i in asked:
        try:
            ends = interval(i)
        except RuntimeError:  # Minuit doubts its minimum
            ends = [math.nan] * 2
        right += [is_on_boundary(fit, [i], [end], 1.0) for end in ends]
    second = next(calls)
    record = {"ends": np.array(right), "for intervals": second - first, "points": np.empty(0)}
    if has_contour and n > 1 and any(right):
        sigmas = math.sqrt(chdtri(2, 1.0 - ONE_SIGMA))
        checked = contour(0, 1)[1::CHECKED_EVERY]
        record["points"] = np.array([is_on_boundary(fit, [0, 1], p, sigmas) for p in checked])
        record["for contours"] = next(calls) - second
    return record


def _row(pairs: list[list[report.Record]]) -> list[Any]:
    def tally(key: str) -> str:
        right = (sum(int(pair[side][key].sum()) for pair in pairs) for side in (0, 1))
        return f"{' : '.join(map(str, right))} of {sum(pair[0][key].size for pair in pairs)}"

    def ratio(key: str, judged: str) -> float:
        both = (pair for pair in pairs if all(r[judged].size and r[judged].all() for r in pair))
        return report.geometric_mean(a[key] / b[key] for a, b in both)

    lost = sum(int((b["ends"] & ~a["ends"]).sum()) for a, b in pairs)
    costs = ratio("for intervals", "ends"), ratio("for contours", "points")
    return [tally("ends"), lost, costs[0], tally("points"), costs[1]]


def compare(title: str, problems: list[Fit], largest_contoured: int) -> list[list[Any]]:
    pairs = [
        [run(solver, fit, fit.x0.size <= largest_contoured) for solver in (ours, minuits)]
        for fit in problems
    ]
    return [[title, *_row(pairs)], ["  held out", *_row(pairs[1::2])]]


def large_errors() -> str:
    right, warned, problems = 0, 0, nuisance.fits(SEEDS)
    for fit in problems:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = uncertainty(fit.fun, minimize(fit.fun, fit.x0, method=irn_hybrid))
            is_right = fit.errors_match(found.covariance)
        right, warned = right + is_right, warned + bool(caught and not is_right)
    return f"Errors within 5%: {right} of {len(problems)} large fits; {warned} of the rest warn."


def coverage(toys: int = TOYS) -> list[float]:
    """Of a gamma distribution's shape, from 200 draws, at 68.27% and at 95%."""
    hits = []
    for seed in range(toys):
        draws = np.random.default_rng(seed).gamma(2.5, 3e-4, 200)

        def fun(p: np.ndarray, mean: float, mean_log: float) -> float:
            return 200 * (gammaln(p[0]) + p[0] * np.log(p[1]) + (1 - p[0]) * mean_log + mean / p[1])

        given = {"args": (draws.mean(), np.log(draws).mean()), "bounds": [(1e-9, None)] * 2}
        found = uncertainty(fun, minimize(fun, [1.0, 1e-3], method=irn_hybrid, **given), **given)
        ends = np.array([found.interval(0, level) for level in (ONE_SIGMA, 0.95)])
        hits.append((ends[:, 0] <= 2.5) & (2.5 <= ends[:, 1]))
    return list(np.mean(hits, axis=0))


def decay(t: np.ndarray, size: float, rate: float) -> np.ndarray:
    return size * np.exp(-rate * t)


def coverage_of_few_points(toys: int = TOYS) -> list[float]:
    """Of a decay's rate, from six points of unknown scatter, at 68.27% and at 95%."""
    times, hits = np.arange(6.0), []
    for seed in range(toys):
        fit = fit_model(decay, times, np.random.default_rng(seed).normal(decay(times, 3, 0.4), 0.1))
        ends = np.array([fit.interval("rate", level) for level in (ONE_SIGMA, 0.95)])
        hits.append((ends[:, 0] <= 0.4) & (0.4 <= ends[:, 1]))
    return list(np.mean(hits, axis=0))


def over_lmfit() -> float:
    """The time of a fit to 50 points, with a band of 200."""
    import lmfit

    times, grid, model = np.linspace(0, 5, 50), np.linspace(0, 5, 200), lmfit.Model(decay)
    seen = np.random.default_rng(0).normal(decay(times, 3, 0.4), 0.1)
    calls = (
        lambda: fit_model(decay, times, seen).predict(grid),
        lambda: model.fit(seen, t=times, size=1.0, rate=1.0).eval_uncertainty(t=grid),
    )
    own, peer = (min(timeit.repeat(call, number=20, repeat=10)) for call in calls)
    return own / peer


def main(sets: list[str]) -> None:
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if "small" in sets:
            rows += compare("small", own := natural.fits(), 20)
            rows += compare("small, rescaled", list(map(fits.in_other_units, own)), 20)
        if "large" in sets:
            rows += compare("large", nuisance.fits(), min(nuisance.SIZES))
    header = ["fits", "right ends, ours : its", "only its", "calls", "right points", "calls"]
    print(report.markdown(header, rows) if rows else "")
    if "errors" in sets:
        print(large_errors())
    if "coverage" in sets:
        print("Coverage in {} toys: {:.3f} at 0.683, and {:.3f} at 0.95.".format(TOYS, *coverage()))
        print("With six points: {:.3f} and {:.3f}.".format(*coverage_of_few_points()))
        print(f"fit_model and its band take {over_lmfit():.2f} of lmfit's time.")
