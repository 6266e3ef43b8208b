"""Both solvers of the step's quadratic program, against its optimality conditions."""

import math

import numpy as np
import pytest
from scipy import sparse

from scipy_irn._constraints.interior import InteriorPoint
from scipy_irn._constraints.program import Program, Solution, pulled
from scipy_irn._constraints.sparse_program import SparseSolver
from scipy_irn._curvature.kkt import Compact, Kkt, Ordering, Shifting
from scipy_irn._curvature.lagrangian import convexified
from scipy_irn._kernels.quadratic_program import solve


def random_program(seed, inverse_penalty):
    """Feasible, with repeated rows, two-sided rows, equalities and a fixed variable."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 10), rng.integers(2, 14)
    normals, half = rng.normal(size=(m, n)), rng.normal(size=(n, n))
    normals[-1] = normals[0]
    values = np.vstack([normals, np.eye(n)]) @ rng.normal(size=n)
    low, high = values + [[-1], [1]] * rng.choice([0, 0.5, np.inf], (2, m + n), p=[0.25, 0.35, 0.4])
    program = Program(
        3 * rng.normal(size=n), normals, np.full(m, inverse_penalty), low, high, np.zeros(m)
    )
    return program, half @ half.T + 0.1 * np.eye(n), rng.choice([-1.0, 0.0, 1.0], m + n)


def solve_densely(program, hessian, guess):
    root, ones = np.linalg.cholesky(hessian).T.copy(), np.ones(len(hessian))
    return Solution(*solve(root, ones, 0.0, *program[:5], guess))


def system(program, hessian):
    curvature = Compact(hessian, np.empty((0, len(hessian))), np.empty(0))
    return Kkt(curvature, program.normals, Ordering(math.inf))


def assert_optimal(program, hessian, solution, tolerance):
    step, y, m = solution.step, solution.multipliers, program.inverse_penalty.size
    rows = np.vstack([program.normals, np.eye(step.size)])
    values = rows @ step - np.append(program.inverse_penalty * y[:m], 0 * step)
    assert np.abs(hessian @ step + program.slope + y @ rows).max() <= tolerance * (1 + abs(y).max())
    np.testing.assert_allclose(
        values, np.clip(values + y, program.low, program.high), atol=tolerance
    )
    assert solution.curvature == pytest.approx(step @ hessian @ step)


@pytest.mark.parametrize("inverse_penalty", [1e-12, 1e-2])
@pytest.mark.parametrize("seed", range(40))
def test_the_active_set_method_is_exact_from_any_guess(seed, inverse_penalty):
    program, hessian, guess = random_program(seed, inverse_penalty)
    solution = solve_densely(program, hessian, guess)
    assert_optimal(program, hessian, solution, 1e-9)


@pytest.mark.parametrize("seed", range(15))
def test_the_sparse_solver_agrees(seed):
    program, hessian, guess = random_program(seed, 1e-6)
    exact = solve_densely(program, hessian, guess).step
    kkt = system(program, hessian)
    np.testing.assert_allclose(SparseSolver(program, kkt, 0.0).solve(guess).step, exact, atol=1e-5)
    inner = InteriorPoint.cold(program, Shifting(kkt, program.inverse_penalty, 0.0)).solve()
    np.testing.assert_allclose(inner.step, exact, atol=1e-4)


def test_rows_that_conflict_share_the_miss_by_their_inverse_penalty():
    ends = np.array([0.0, 1.0, -np.inf]), np.array([0.0, 1.0, np.inf])
    program = Program(np.zeros(1), np.ones((2, 1)), np.array([1e-12, 3e-12]), *ends, np.zeros(2))
    assert solve_densely(program, np.eye(1), np.zeros(3)).step == pytest.approx(0.25)


def test_a_hessian_that_is_definite_only_on_the_tangent_space_gives_newtons_step():
    hessian, ends = (
        np.diag([2.0, -5.0]),
        (np.array([0.3, -np.inf, -np.inf]), np.array([0.3, np.inf, np.inf])),
    )
    program = Program(np.ones(2), np.array([[0.0, 1.0]]), np.full(1, 1e-12), *ends, np.zeros(1))
    sides = program.checked(np.zeros(3))
    found = SparseSolver(program, system(program, hessian), 0.0).solve(sides)
    np.testing.assert_allclose([*found.step, found.multipliers[0]], [-0.5, 0.3, 0.5])
    root, stiffening = convexified(hessian, program.normals, sides)
    found = solve(root.copy(), np.ones(2), 0.0, *pulled(program, sides, stiffening)[:5], sides)
    np.testing.assert_allclose([*found[0], found[1][0]], [-0.5, 0.3, 0.5])


def test_the_system_with_a_low_rank_part_is_inverted():
    rng = np.random.default_rng(0)
    rows, normals, signs = (
        rng.normal(size=(2, 6)) / 4,
        rng.normal(size=(3, 6)),
        np.array([1.0, -1.0]),
    )
    kkt = Kkt(Compact(2 * sparse.identity(6), rows, signs), normals, Ordering(math.inf))
    whole = np.block(
        [[np.zeros((3, 3)), normals], [normals.T, 2 * np.eye(6) + rows.T * signs @ rows]]
    )
    chosen, v = np.arange(9) % 4 != 1, rng.normal(size=9)
    expected = np.linalg.solve(whole[chosen][:, chosen], v[chosen])
    np.testing.assert_allclose(kkt.inverse(np.zeros(9), chosen)(v)[chosen], expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_the_factor_has_the_inertia_of_the_system(seed):
    """Half of the variables have no curvature, and no row has any, so 1×1 pivots would not do."""
    rng = np.random.default_rng(seed)
    normals = np.eye(20, 30) + rng.normal(size=(20, 30)) * (rng.random((20, 30)) < 0.1)
    hessian = np.diag(np.append(np.zeros(15), rng.uniform(-0.1 * (seed % 2), 1, 15)))
    whole, v = np.block([[np.zeros((20, 20)), normals], [normals.T, hessian]]), rng.normal(size=50)
    curvature = Compact(sparse.csr_array(hessian), np.empty((0, 30)), np.empty(0))
    solve = Kkt(curvature, normals, Ordering(math.inf)).inverse(np.zeros(50), np.ones(50, bool))
    values = np.linalg.eigvalsh(whole)
    if np.abs(values).min() > 1e-6:
        assert (solve is not None) == (np.count_nonzero(values < 0.0) == 20)
    if solve and np.abs(values).min() > 1e-6:
        np.testing.assert_allclose(whole @ solve(v), v, atol=1e-8)
