"""Small constrained problems with known answers."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems.planted import plant
from scipy_irn import irn_hybrid
from scipy_irn._constraints.fallback import Fallback
from scipy_irn._constraints.qp_solver import QpSolver


def eq(fun, **more):
    return {"type": "eq", "fun": fun, **more}


def ineq(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


def solve(fun, x0, constraints, **keywords):
    return minimize(fun, x0, method=irn_hybrid, constraints=constraints, **keywords)


def assert_at(result, expected, atol=1e-6):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, expected, rtol=1e-6, atol=atol)


def test_every_method_solves_hock_and_schittkowskis_problem_71(method):
    result = minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        method=method,
        bounds=[(1, 5)] * 4,
        constraints=[ineq(lambda x: x.prod() - 25), eq(lambda x: x @ x - 40)],
    )
    assert_at(result, [1.0, 4.7429994, 3.8211503, 1.3794082], 1e-5)
    assert result.fun == pytest.approx(17.0140173)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("given", ["function", "gradient", "hess"])
def test_planted_minima_in_any_units(seed, given):
    planted = plant(seed)
    result = minimize(method=irn_hybrid, **planted.arguments(given))
    assert result.success, result.message
    assert planted.is_solved_by(result.x)


def test_a_table_fitted_to_totals_that_repeat_each_other():
    prior, rows = np.arange(6.0).reshape(2, 3) ** 2, np.array([9.0, 60.0])
    columns = np.array([14.0, 22.0, 33.0])
    gaps = rows - prior.sum(1), columns - prior.sum(0)
    totals = [
        eq(lambda x: x.reshape(2, 3).sum(1) - rows),
        eq(lambda x: x.reshape(2, 3).sum(0) - columns),
    ]
    result = solve(lambda x: np.sum((x - prior.ravel()) ** 2), prior.ravel(), totals)
    assert_at(result, (prior + gaps[0][:, None] / 3 + gaps[1] / 2 - gaps[0].sum() / 6).ravel())


def test_totals_that_disagree_by_their_rounding_are_met_as_well_as_can_be():
    result = solve(
        lambda x: x @ x, [3.0, 1.0], LinearConstraint(np.ones((2, 2)), *[[1, 1 + 1e-9]] * 2)
    )
    assert_at(result, [0.5, 0.5])
    np.testing.assert_allclose(result.multipliers, 0.5, atol=1e-5)


def test_more_equalities_than_variables():
    rows = eq(lambda x: [x @ x - 2, x[0] - x[1], x[0] * x[1] - 1])
    assert_at(solve(np.sum, [2.0, 0.5], rows), [1.0, 1.0])


@pytest.mark.parametrize("jac", [False, True])
def test_sums_of_money_in_the_billions(jac):
    weights, budget = np.array([1.0, 2.0, 5.0]), 8e9
    result = solve(
        lambda x: -weights @ np.sqrt(x),
        np.full(3, 1e9),
        eq(lambda x: x.sum() - budget, jac=np.ones_like if jac else None),
        jac=(lambda x: -weights / np.sqrt(x) / 2) if jac else None,
        bounds=[(1.0, None)] * 3,
    )
    assert result.success
    np.testing.assert_allclose(result.x, budget * weights**2 / 30, rtol=1e-5)
    assert result.constr_violation <= 1e-5


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_a_start_beside_a_pole(where, distance):
    parts = [lambda x: np.sum([1, 4] / x), np.sum]
    fun, row = parts if where == "objective" else parts[::-1]
    result = solve(fun, [distance, 1.0], ineq(lambda x: 3 - row(x)), bounds=[(1e-12, None)] * 2)
    assert_at(result, [1.0, 2.0], 1e-4)


def test_a_start_where_the_constraint_has_no_gradient():
    result = solve(
        lambda x: np.sum((x - [3, 4]) ** 2), [0, 0], eq(lambda x: x @ x - 1, jac=lambda x: 2 * x)
    )
    assert_at(result, [0.6, 0.8])


def test_a_start_where_nothing_has_a_gradient():
    rows = eq(lambda x: x @ x - 1, jac=lambda x: 2 * x)
    result = solve(lambda x: [1, 3] @ x**2, [0, 0], rows, jac=lambda x: [2, 6] * x)
    assert result.success
    assert result.fun == pytest.approx(1.0)


@pytest.mark.parametrize("jac", [False, True])
def test_a_maximum_on_the_constraint_is_left(jac):
    rows = eq(lambda x: x @ x - 1, jac=(lambda x: 2 * x) if jac else None)
    assert_at(
        solve(lambda x: x[0], [1.0, 0.0], rows, jac=(lambda x: [1, 0]) if jac else None),
        [-1, 0],
        1e-5,
    )


def test_a_saddle_against_an_inequality_with_no_multiplier_is_left():
    result = solve(lambda x: x[0] ** 2 - x[1] ** 2, [1.0, 0.0], ineq(lambda x: [x[1], 2 - x[1]]))
    assert_at(result, [0.0, 2.0])


def test_a_cusp_has_no_multipliers_but_is_approached():
    rows = ineq(lambda x: (1 - x[0]) ** 3 - x[1])
    result = solve(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0], rows, bounds=[(0, None)] * 2)
    np.testing.assert_allclose(result.x, [1.0, 0.0], atol=2e-3)


def test_a_circle_of_minima_is_reported_as_singular():
    result = solve(lambda x: x[2] ** 2 - x[:2] @ x[:2], [0.5, 0.2, 0.4], eq(lambda x: x @ x - 1))
    assert result.success
    assert result.fun == pytest.approx(-1.0)
    assert result.hess_inv_kind == "singular"


@pytest.mark.parametrize("start", [1 + 1e-8, 3.0])
def test_a_constraint_that_costs_nothing_is_still_met_exactly(start):
    result = solve(lambda x: 1 + (x[0] - 2) ** 2, [2.0, start], eq(lambda x: x[1] ** 2 - 1))
    assert_at(result, [2.0, 1.0])
    assert result.constr_violation < 1e-9


def test_rounds_alone_find_the_answer_and_raise_a_penalty_that_is_too_weak(monkeypatch):
    """The two rows are nearly parallel, so a weak penalty barely tells them apart."""
    penalties, minimise = [], Fallback.minimise
    monkeypatch.setattr(QpSolver, "solve", lambda *a, solve=QpSolver.solve: solve(*a) and None)
    monkeypatch.setattr(Fallback, "minimise", lambda *a: penalties.append(a[2]) or minimise(*a))
    rows = LinearConstraint([[1, 1, 0], [1, 1.01, 0]], [2, 2.01], [2, 2.01])
    assert_at(solve(lambda x: x @ x + 5 * x[0], [3.0, -1.0, 1.0], rows), [1.0, 1.0, 0.0], 1e-4)
    assert max(penalties[:4]) >= 10 * penalties[0]


def test_a_linear_program():
    rows = LinearConstraint([[1, 2], [3, 1]], -np.inf, [14, 18])
    assert_at(solve(lambda x: -x @ [3, 4], [0, 0], rows, bounds=Bounds(0, np.inf)), [4.4, 4.8])


def test_a_constant_objective_finds_a_feasible_point():
    result = solve(lambda x: 0.0, [3.0, 3.0], [eq(lambda x: x @ x - 1), ineq(lambda x: x[0] - 0.9)])
    assert result.success
    assert result.constr_violation <= 1e-9


def test_fixed_variables_stay_fixed():
    rows = eq(lambda x: x.sum() - 4)
    assert_at(
        solve(lambda x: x @ x, [0, 0, 0], rows, bounds=[(2, 2), (None, None), (0, 5)]), [2, 1, 1]
    )
    assert_at(solve(lambda x: x @ x, [0, 0], rows, bounds=[(1, 1), (3, 3)]), [1, 3])


def test_an_objective_that_is_not_defined_outside():
    def entropy(x):
        return x @ np.log(x) if (x > 0).all() else np.nan

    result = solve(
        entropy, [0.9, 0.05, 0.05], [eq(lambda x: x.sum() - 1), eq(lambda x: x @ [1, 2, 3] - 2.8)]
    )
    assert result.success
    assert result.x[1] ** 2 == pytest.approx(result.x[0] * result.x[2], rel=1e-4)


@pytest.mark.parametrize("where", ["objective", "constraint"])
@pytest.mark.parametrize("seed", range(3))
def test_noise(where, seed):
    rng = np.random.default_rng(seed)
    in_f, in_c = 1e-7 * (np.array(["objective", "constraint"]) == where)
    rows = eq(lambda x: x @ x - 1 + in_c * rng.normal())
    result = solve(lambda x: np.sum((x - [3, 4]) ** 2) + in_f * rng.normal(), [1.0, -1.0], rows)
    assert_at(result, [0.6, 0.8], 3e-3)


@pytest.mark.parametrize("start", [1.0, 0.01])
@pytest.mark.parametrize("where", ["objective", "constraint"])
@pytest.mark.parametrize("seed", range(8))
def test_noise_that_swamps_the_first_differences_leads_no_run_astray(where, seed, start):
    """Near 0 the constraint hardly changes, so there it looks like one that is only noise."""
    rng = np.random.default_rng(seed)
    in_f, in_c = 1e-5 * (np.array(["objective", "constraint"]) == where)
    rows = ineq(lambda x: 1 - x @ x + in_c * rng.normal())
    result = solve(lambda x: np.sum((x - [3, 4]) ** 2) + in_f * rng.normal(), [start, -start], rows)
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=0.05)


def test_a_constraint_that_seemed_to_be_only_noise_counts_once_it_is_violated():
    rng = np.random.default_rng(0)
    rows = ineq(lambda x: 1 - max(x @ x, 0.25) + 1e-5 * rng.normal())  # level around x0
    result = solve(lambda x: np.sum((x - [3, 4]) ** 2), [0.1, -0.1], rows)
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=0.05)


def test_values_in_single_precision():
    result = solve(
        lambda x: np.float32(np.sum((x - [3, 4]) ** 2)),
        [1.0, -1.0],
        eq(lambda x: np.float32(x @ x - 1)),
    )
    assert_at(result, [0.6, 0.8], 5e-3)


def test_an_unbounded_problem():
    result = solve(lambda x: -x.sum(), [0.0, 0.0], eq(lambda x: x[0] - 2 * x[1]))
    assert result.status == 4


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_wrong_gradient_gives_no_success(kind):
    rows = {"type": kind, "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
    result = solve(
        lambda x: np.sum((x - [3, 4]) ** 2), [0.5, 0.1], rows, jac=lambda x: (x - [3, 4]) * [2, 4]
    )
    assert result.status == 2
    assert "The gradient (`jac`)" in result.message


@pytest.mark.parametrize("factors", [[1, 2], [2, 2]])
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_wrong_jacobian_costs_a_warning_and_not_the_answer(kind, factors):
    rows = {"type": kind, "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x * factors}
    with pytest.warns(OptimizeWarning, match="of constraints disagrees"):
        result = solve(
            lambda x: np.sum((x - [3, 4]) ** 2), [0.5, 0.1], rows, jac=lambda x: 2 * (x - [3, 4])
        )
    assert_at(result, [0.6, 0.8], 1e-5)


def test_a_gradient_of_the_wrong_sign_at_a_vertex_gives_no_success():
    result = solve(
        lambda x: -x.sum(), [0.0, 0.0], LinearConstraint(np.eye(2), 0, 1), jac=np.ones_like
    )
    assert not result.success


@pytest.mark.parametrize("degrees", [20, 60, 110])
def test_a_learned_hessian_that_grows_across_the_constraint_spoils_no_multiplier(degrees):
    """Maratos's example. With f's Hessian given, what is left to learn is negative."""
    result = solve(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))],
        eq(lambda x: x @ x - 1, jac=lambda x: 2 * x),
        jac=lambda x: 4 * x - [1, 0],
        hess=lambda x: 4 * np.eye(2),
    )
    assert_at(result, [1.0, 0.0])
    assert result.multipliers == pytest.approx([1.5])


def test_a_wrong_hessian_only_slows_the_run():
    rows = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
    )
    given = {"jac": lambda x: 2 * (x - [3, 4]), "hess": lambda x: 60 * np.eye(2)}
    assert_at(
        solve(lambda x: np.sum((x - [3, 4]) ** 2), [1.0, -1.0], rows, **given), [0.6, 0.8], 1e-4
    )


def test_a_return_that_no_portfolio_earns():
    gains = np.array([1.0, 3.0, 5.0])
    rows = [eq(lambda w: w.sum() - 1), ineq(lambda w: w[2] + 1), eq(lambda w: gains @ w - 12)]
    result = solve(lambda w: w @ w, np.full(3, 1 / 3), rows, bounds=[(0, 1)] * 3)
    assert (result.status, result.success) == (7, False)
    assert "constraints[0] and constraints[2] within the bounds on" in result.message
    assert result.constr_violation > 0.1


@pytest.mark.parametrize("unit", [1.0, 1e8, 1e-8])
def test_the_least_infeasible_point_does_not_depend_on_units(unit):
    rows = LinearConstraint([[unit, 0], [0, 1], [1, 0]], [3 * unit, 0, -np.inf], [np.inf, 9, 1])
    result = solve(lambda x: x @ x, [1.0, 1.0], rows)
    assert result.status == 7
    assert "meets constraints[0] and constraints[2]. " in result.message
    assert result.x[0] == pytest.approx(2.0, abs=1e-5)
    assert result.fun == result.x @ result.x


def test_discs_that_do_not_meet():
    discs = [ineq(lambda x, c=c: 1 - np.sum((x - [c, 0]) ** 2)) for c in (-2, 2)]
    result = solve(lambda x: x[1], [0.3, 2.0], discs)
    assert result.status == 7
    assert abs(result.x[0]) < 1 > 100 * abs(result.x[1])


def test_an_equation_with_no_root():
    result = solve(np.sum, [1.0, 2.0], eq(lambda x: x @ x + 1))
    assert result.status == 7
    assert result.constr_violation == pytest.approx(1.0)


def test_xtol_ends_a_run_sooner_near_the_answer():
    call = lambda x: np.sum(np.cosh(x - [3, 4])), [1.0, -1.0], eq(lambda x: x @ x - 1)
    full, short = solve(*call), solve(*call, options={"xtol": 1e-2})
    assert_at(short, full.x, 1e-2)
    assert "xtol" in short.message
    assert short.nfev < full.nfev


def test_a_jacobian_may_be_an_operator():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1, lambda x: aslinearoperator(2 * x[None]))
    assert_at(solve(lambda x: np.sum((x - [3, 4]) ** 2), [1.0, -1.0], ball), [0.6, 0.8])
