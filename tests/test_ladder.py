"""Every family is solved at default options, on both sides of each change of method."""

from dataclasses import replace

import numpy as np
import pytest

from scipy_irn import irn_hybrid
from tests.ladder import FAMILIES, SIZES, rung

SEEDS = 0, 1, 2
SLOW_WITHOUT_GRADIENT = 200  # variables


def runs():
    for seed in SEEDS:
        for n in SIZES:
            for given in ("function", "gradient", "hessp"):
                slow = seed > 0 or (given == "function" and n >= SLOW_WITHOUT_GRADIENT)
                marks = [pytest.mark.slow] if slow else []
                yield pytest.param(n, given, seed, marks=marks, id=f"{n}-{given}-seed{seed}")


def nearby(problem):
    """A feasible point near the start, with none of its symmetry."""
    x0 = problem.case.x0
    x = x0 + np.where(x0 == 0, 1, x0) * np.random.default_rng(0).normal(0, 0.1, x0.size)
    bounds = problem.keywords.get("bounds")
    return x if bounds is None else np.clip(x, bounds.lb, bounds.ub)


@pytest.mark.parametrize(("n", "given", "seed"), list(runs()))
@pytest.mark.parametrize("name", FAMILIES)
def test_the_least_value_is_reached(name, n, given, seed):
    problem = rung(name, n, seed)
    result = problem.solve(irn_hybrid, given)
    excess = abs(problem.case.fun(result.x) - problem.least) / problem.tolerance
    outcome = f"f is {excess:.2g} tolerances off: {result.message}"
    assert result.success, outcome
    assert problem.is_feasible(result.x)
    assert excess <= 1, outcome


@pytest.mark.parametrize("n", SIZES[:3])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_derivatives_match_complex_steps(name, n):
    problem = rung(name, n)
    case, x = problem.case, nearby(problem)
    points = x + 1e-40j * np.eye(n)
    assert x.size == n
    np.testing.assert_allclose(case.jac(x), [1e40 * case.fun(z).imag for z in points], 1e-9)
    np.testing.assert_allclose(case.hess(x), [1e40 * case.jac(z).imag for z in points], 1e-9)


@pytest.mark.parametrize("n", SIZES[:3])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP's, in scipy 1.11
def test_scipy_confirms_the_least_value(name, n):
    problem = rung(name, n)
    moved = replace(problem, case=replace(problem.case, x0=nearby(problem)))
    if problem.keywords:
        result = moved.solve("SLSQP", "gradient", options={"ftol": 1e-14})
    else:
        result = moved.solve("BFGS", "gradient", options={"gtol": 1e-12})
    assert result.fun == pytest.approx(problem.least, abs=1e-2 * problem.tolerance)
