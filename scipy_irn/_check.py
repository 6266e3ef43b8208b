"""A check of the user's derivatives against differences."""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ._curvature.hessians import Hessians
from ._curvature.pairs import Pairs
from ._problem.choices import Differencing
from ._problem.comparisons import (
    DIRECTIONS,
    Comparison,
    compare_curvature,
    compare_product,
    compare_slope,
    seeded_direction,
)
from ._problem.functions import SINGLE_EPS
from ._problem.problem import Problem
from ._protocol.arguments import read_functions, read_start


def check_derivatives(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
) -> bool:
    """Check each derivative against differences, and print which is wrong and by how much.

    The check runs along three seeded random directions, so the number of calls does not
    grow with the number of variables. `jac` is compared with differences of `fun`. A
    Hessian is compared with differences of `jac`, or of `fun` if `jac` is missing or wrong.

    Parameters
    ----------
    fun, x0, jac, hess, hessp, args, bounds
        As for `scipy.optimize.minimize`. No evaluation leaves the bounds. Pick an `x0`
        that is not special: errors can vanish at zero or at a minimum.

    Returns
    -------
    bool
        True if none of them is wrong.
    """
    start, box = read_start(x0, bounds)
    functions = read_functions(fun, jac, args)
    given = {name: f for name, f in (("hess", hess), ("hessp", hessp)) if f is not None}
    for name, function in given.items():
        if not callable(function):
            raise TypeError(f"`{name}` must be callable; got {function!r:.80}.")
    if not (given or functions.has_gradient):
        raise ValueError("There is nothing to check: give `jac`, `hess` or `hessp`.")
    problem = Problem(functions, box, Differencing(), Pairs(start, 1))
    point = problem.here._replace(f=functions.value(start))
    if not math.isfinite(point.f):
        raise ValueError(f"`fun` is {point.f} at `x0`; the check needs a finite value.")
    directions = [seeded_direction(problem, point.x, seed) for seed in range(DIRECTIONS)]

    def tolerance() -> float:
        return 1e-2 if functions.eps == SINGLE_EPS else 1e-5

    verdicts = []
    if functions.has_gradient:
        point = problem.differentiate(point.x, point.f)
        slopes = [compare_slope(problem, point, d, 1e-7) for d in directions]
        verdicts.append(_report("jac", "fun", slopes, tolerance()))
    use_gradient = verdicts == [True]
    for name in given:
        if not use_gradient:  # a wrong gradient must not set the rounding of f
            point = point._replace(sensitivity=0.0)
        product = Hessians(problem, hess if name == "hess" else None, hessp).source.at(point)
        compare = compare_product if use_gradient else compare_curvature
        found = [compare(problem, point, product, d, 1e-7) for d in directions]
        verdicts.append(_report(name, "jac" if use_gradient else "fun", found, tolerance()))
    return all(verdicts)


def _report(name: str, reference: str, found: list[Comparison], tolerance: float) -> bool:
    if not all(math.isfinite(comparison.error) for comparison in found):
        print(f"{name}: WRONG, or {reference} is: the comparison is not finite at or near x0")
        return False
    wrong = [comparison for comparison in found if comparison.disagrees(tolerance)]
    error = max(comparison.relative_error for comparison in wrong or found)
    verdict = "WRONG" if wrong else "ok" if error <= tolerance else "ok, as far as rounding shows"
    print(f"{name}: {verdict} (relative error {error:.2g} against differences of {reference})")
    return not wrong
