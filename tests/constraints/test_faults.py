"""Degenerate problems and faulty functions under constraints: each gets a true verdict."""

import numpy as np
import pytest
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    linprog,
    minimize,
)

from benchmarks.problems.planted import plant
from benchmarks.problems.practical import equilibrium
from scipy_irn import irn_hybrid


def solve(fun, x0, constraints, **keywords):
    return minimize(fun, x0, method=irn_hybrid, constraints=constraints, **keywords)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["linear", "idle"])
def test_a_planted_optimum_that_is_degenerate(kind, seed):
    planted = plant(seed, kind)
    result = minimize(method=irn_hybrid, **planted.arguments("gradient"))
    assert result.success, result.message
    assert planted.is_optimal(result.x)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("kind", "status"), [("unbounded", 4), ("infeasible", 7)])
def test_a_planted_problem_with_no_minimum(kind, status, seed):
    assert minimize(method=irn_hybrid, **plant(seed, kind).arguments("gradient")).status == status


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_programme_whose_optimal_face_is_unbounded(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2, 4))
    costs = rng.uniform(0.5, 2, 2) @ rows
    given = {"jac": lambda x: costs}
    result = solve(costs.dot, np.ones(4), LinearConstraint(rows, 1, np.inf), **given)
    assert result.success, result.message
    assert result.fun == pytest.approx(linprog(costs, -rows, [-1, -1], bounds=(None, None)).fun)
    assert result.constr_violation < 1e-8


def test_an_unbounded_valley_with_no_gradient_ends_soon():
    def fun(x):
        return (x[0] - 3 * x[1]) ** 2 + (x[2] - x[0] / 7) ** 2 - x[0]

    result = solve(fun, np.ones(3), {"type": "ineq", "fun": lambda x: x.sum() - 1})
    assert result.status == 4
    assert result.nfev < 2000


@pytest.mark.parametrize("far", [1e6, 1e9, 1e13])
@pytest.mark.parametrize("cause", ["limit", "curvature"])
def test_a_distant_minimum_is_not_called_unbounded(far, cause):
    bend, most = (0.0, far) if cause == "limit" else (0.5 / far, np.inf)
    rows = LinearConstraint([[1, -1], [1, 0]], [0, -np.inf], [0, most])
    result = solve(lambda x: bend * x[0] ** 2 - x[1], [1.0, 1.0], rows)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, far, rtol=1e-3)


@pytest.mark.parametrize("seed", range(9))
def test_an_equality_that_every_x_meets_is_harmless(seed):
    """A parabola's third difference is rounding."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 12)
    seen = np.polyval(rng.normal(0, 2, 3), times) + rng.normal(0, 0.1, times.size)
    smooth = {"type": "eq", "fun": lambda c: np.diff(np.polyval(c, times[4:8]), 3)}
    start = (np.zeros(3), np.ones(3), rng.normal(size=3))[seed % 3]
    result = solve(lambda c: np.sum((np.polyval(c, times) - seen) ** 2), start, smooth)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.polyfit(times, seen, 2), atol=1e-3)


@pytest.mark.parametrize(
    "limit",
    [
        {"type": "ineq", "fun": lambda x: 0.3 - (x[0] + x[1])},
        {"type": "eq", "fun": lambda x: x[0] + x[1] - 0.3},
        LinearConstraint([1, 1, 0, 0], -np.inf, 0.3),
    ],
)
def test_fixed_variables_may_use_up_a_limit(limit):
    whole, bounds = LinearConstraint(np.ones(4), 1, 1), Bounds([0.1, 0.2, 0, 0], [0.1, 0.2, 1, 1])
    result = solve(lambda x: x @ x, np.arange(4.0), [whole, limit], bounds=bounds)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0.1, 0.2, 0.35, 0.35], atol=1e-6)


def test_fixed_variables_that_pass_a_limit_are_infeasible():
    limit = {"type": "ineq", "fun": lambda x: 0.3 - 1e-6 - (x[0] + x[1])}
    bounds = Bounds([0.1, 0.2, 0], [0.1, 0.2, 1])
    assert solve(lambda x: x @ x, np.ones(3), limit, bounds=bounds).status == 7


@pytest.mark.parametrize("jac", [False, True])
def test_a_kink_in_a_constraint_is_named(jac):
    """The nearest point of a diamond is at its corner (1, 0)."""
    goal = np.array([3.0, 0.5])
    diamond = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum()}
    diamond |= {"jac": lambda x: -np.sign(x)} if jac else {}
    rows = [LinearConstraint([1, 1], -5, 5), diamond]
    given = {"jac": lambda x: 2 * (x - goal)} if jac else {}
    result = solve(lambda x: np.sum((x - goal) ** 2), [0.1, 0.3], rows, **given)
    assert result.status == 6
    assert "slope of constraints[1] jumps" in result.message
    assert "split the variable" in result.message
    assert result.nfev < 1000
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)


@pytest.mark.parametrize("slip", [[-1, -1, -1], [-1, 1, 1], [1, 3, 1]])
def test_a_wrong_jacobian_is_named(slip):
    normal, goal = np.array([1.0, 2.0, 0.5]), np.array([2.0, 2.5, 3.0])
    right = {"type": "ineq", "fun": lambda x: 99 - x @ x, "jac": lambda x: -2 * x}
    wrong = {"type": "ineq", "fun": lambda x: 1 - normal @ x, "jac": lambda x: -normal * slip}
    given = {"jac": lambda x: 2 * (x - goal)}
    with pytest.warns(OptimizeWarning, match=r"\(`jac`\) of constraints\[1\] disagrees"):
        result = solve(lambda x: np.sum((x - goal) ** 2), np.zeros(3), [right, wrong], **given)
    assert result.success, result.message
    nearest = goal - normal * (normal @ goal - 1) / (normal @ normal)
    np.testing.assert_allclose(result.x, nearest, atol=1e-5)


@pytest.mark.parametrize("limit", [{"maxiter": 1}, {"maxfun": 4}])
def test_a_limit_at_an_infeasible_point_gives_the_violation(limit):
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = solve(np.sum, [3.0, 4.0], circle, options=limit)
    assert result.status == 1
    assert f"largest violation is {result.x @ result.x - 1:.3g}." in result.message


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("floor", [0.0, 1e-12, 1e-30])
@pytest.mark.parametrize("has_derivatives", [True, False])
def test_a_chemical_equilibrium_with_trace_amounts(has_derivatives, floor, seed):
    problem = equilibrium(np.random.default_rng(seed), 10, 14.0, floor)
    with np.errstate(all="ignore"):
        result = minimize(method=irn_hybrid, **problem.arguments(has_derivatives))
    assert result.success, result.message
    assert result.fun == pytest.approx(problem.least, rel=5e-8)


def test_a_start_on_bounds_with_no_slope_is_not_taken_for_a_singularity():
    rng, n = np.random.default_rng(0), 6
    best, rows = rng.uniform(50, 500, n), rng.integers(0, 2, (4, n))
    result = solve(
        lambda x: x @ (np.log(x / best) - 1),
        np.full(n, 0.1),
        LinearConstraint(rows, rows @ best, rows @ best),
        jac=lambda x: np.log(x / best),
        bounds=[(0.1, None)] * n,
    )
    assert result.success, result.message
    assert result.x == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("has_derivatives", [False, True])
@pytest.mark.parametrize("start", [[0.0, 1.0], [2.0, 0.0], [0.5, -3.0]])
def test_an_f_that_is_unbounded_along_one_branch_ends_soon(start, has_derivatives):
    axes = {"type": "eq", "fun": np.prod, "jac": np.flip if has_derivatives else None}
    result = solve(np.sum, start, axes, jac=np.ones_like if has_derivatives else None)
    assert result.status == 4
    assert result.nfev < 1000


@pytest.mark.parametrize("off", [0.0, 1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("n", [4, 10, 150])
def test_a_start_at_the_zero_of_f_with_no_derivatives(n, off):
    """Steer to one side with the least effort. By symmetry and convexity, each turn is the same."""
    goal = 0.3 * n

    def defects(x):
        places = np.append(0.0, x[n:])
        return np.append(np.diff(places) - np.sin(x[:n]), places[-1] - goal)

    start = np.repeat([off, 0.0], n)
    result = solve(lambda x: x[:n] @ x[:n], start, {"type": "eq", "fun": defects})
    assert result.success, result.message
    np.testing.assert_allclose(result.x[:n], np.arcsin(0.3), atol=1e-5)


@pytest.mark.parametrize("has_derivatives", [False, True])
@pytest.mark.parametrize("loose", [1, 12])
def test_variables_that_are_loose_at_the_minimum_cost_few_calls(loose, has_derivatives):
    """The highest point of a disc, beside variables that only an idle constraint holds."""
    rows = NonlinearConstraint(
        lambda x: [x[:2] @ x[:2], x @ x],
        -np.inf,
        [1, 99],
        (lambda x: [np.r_[2 * x[:2], 0 * x[2:]], 2 * x]) if has_derivatives else "2-point",
    )
    given = {"jac": (lambda x: -np.eye(x.size)[1]) if has_derivatives else None}
    tight, result = (solve(lambda x: -x[1], np.full(n, 0.5), rows, **given) for n in (2, 2 + loose))
    assert (result.success, result.hess_inv_kind) == (True, "singular")
    assert result.fun == pytest.approx(-1.0, abs=1e-9)
    assert result.nfev < (1 + loose) * tight.nfev


@pytest.mark.parametrize("term", [lambda t, u: t * u, lambda t, u: -(t**2), lambda t, u: t * t * u])
def test_a_variable_with_no_slope_is_not_loose_if_it_matters_nearby(term):
    """The start is stationary, but f falls as the last variable moves, alone or with the first."""
    result = solve(
        lambda x: 1 + x[0] ** 2 + term(x[2], x[0]),
        [0.0, 1.0, 0.0],
        LinearConstraint([0, 1, 0], 1, 1),
        bounds=Bounds(-1, [1, 2, 1]),
    )
    assert result.success, result.message
    assert result.fun <= 0.75 + 1e-8


@pytest.mark.parametrize("has_derivatives", [False, True])
def test_a_step_onto_a_plateau_of_the_constraint_is_no_proof_of_infeasibility(has_derivatives):
    """The constraint is level at the start too, where its slopes all but underflow."""

    def rise(x):
        return np.exp(-(max(x @ x - 1, 0.0) ** 3))

    rows = {"type": "ineq", "fun": lambda x: 1 / np.e - rise(x)}
    if has_derivatives:
        rows["jac"] = lambda x: 6 * max(x @ x - 1, 0.0) ** 2 * x * rise(x)
    given = {"jac": (lambda x: 2 * x) if has_derivatives else None, "bounds": [(0, 0.9), (0, 9)]}
    result = solve(lambda x: x @ x, [3.0, 3.0], rows, **given)
    assert result.success, result.message
    assert result.fun == pytest.approx(2.0)


@pytest.mark.parametrize("seed", [10629, 11439])
def test_a_fall_that_only_rounding_ends_is_unbounded(seed):
    result = minimize(method=irn_hybrid, **plant(seed, "unbounded").arguments("gradient"))
    assert result.status == 4
