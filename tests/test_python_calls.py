"""Python calls are the cost of a small solve, so their number is held. No clock is read."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeResult, minimize

import scipy_irn

TIMES, START = np.linspace(0, 5, 30), [3, 1, 0.5]
SEEN = 4 * np.exp(-1.3 * TIMES) + 1 + np.random.default_rng(0).normal(0, 0.05, 30)


def misses(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - SEEN


def with_gradient(p):
    r, shares = misses(p), np.exp(-p[1] * TIMES)
    return r @ r, 2 * np.array([r @ shares, -p[0] * (r * TIMES) @ shares, r.sum()])


def python_calls(solve):
    """Of the package's own functions and kernels, once everything is compiled."""
    folder, count = str(Path(scipy_irn.__file__).parent), 0

    def note(frame, event, _):
        nonlocal count
        count += event == "call" and frame.f_code.co_filename.startswith(folder)

    assert solve().success
    sys.setprofile(note)
    try:
        solve()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize(
    ("fun", "jac", "most"),
    [(lambda p: np.sum(misses(p) ** 2), None, 350), (with_gradient, True, 280)],
    ids=["no gradient", "gradient"],
)
def test_a_small_fit_makes_few_python_calls(fun, jac, most):
    calls = python_calls(lambda: minimize(fun, START, jac=jac, method=scipy_irn.irn_hybrid))
    assert 50 < calls <= most


def test_a_small_curve_fit_makes_few_python_calls():
    def solve():
        values, _ = scipy_irn.curve_fit(
            lambda t, a, k, c: a * np.exp(-k * t) + c, TIMES, SEEN, START
        )
        return OptimizeResult(success=np.allclose(values, [4, 1.3, 1], atol=0.1))

    assert 50 < python_calls(solve) <= 150


def test_a_small_constrained_fit_makes_few_python_calls():
    limit = {
        "type": "ineq",
        "fun": lambda p: 4.8 - p[0] - p[2],
        "jac": lambda p: -np.array([1.0, 0, 1]),
    }
    given = {"jac": True, "constraints": limit, "method": scipy_irn.irn_hybrid}
    assert 50 < python_calls(lambda: minimize(with_gradient, START, **given)) <= 400
