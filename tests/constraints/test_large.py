"""Many variables or many rows, where no dense matrix may be formed."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, linprog, minimize

from benchmarks import structured
from benchmarks.problems import structured as problems
from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from tests.constraints.ladder import rung
from tests.support import ROOT

N = 400
WEIGHTS, CENTRE = np.linspace(1.0, 4.0, N), np.random.default_rng(0).normal(size=N)
SIMPLEX = {
    "fun": lambda x: WEIGHTS @ (x - CENTRE) ** 2 / 2,
    "x0": np.zeros(N),
    "jac": lambda x: WEIGHTS * (x - CENTRE),
    "bounds": Bounds(0, np.inf),
    "constraints": LinearConstraint(np.ones(N), 50, 50),
    "method": irn_hybrid,
}


def on_the_simplex(level):
    return np.maximum(0.0, CENTRE - level / WEIGHTS)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"hess": lambda x: banded(WEIGHTS)},
        {"hess": lambda x: np.diag(WEIGHTS)},
        {"hessp": lambda x, p: WEIGHTS * p},
        {"jac": None},
        {"constraints": {"type": "eq", "fun": lambda x: x.sum() - 50}},
        {"constraints": LinearConstraint(np.ones(N), -np.inf, 50, keep_feasible=True)},
        {"options": {"max_memory": 1e4}},
    ],
)
def test_a_projection_onto_the_simplex(given):
    result, level = (
        minimize(**SIMPLEX | given),
        brentq(lambda t: on_the_simplex(t).sum() - 50, -9, 9),
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, on_the_simplex(level), atol=2e-3)
    assert result.v[0] == pytest.approx(level, rel=1e-3)


def test_hess_inv_is_an_operator_that_can_be_stored():
    result = minimize(hess=lambda x: banded(WEIGHTS), **SIMPLEX)
    inverse = (result.x > 0) / WEIGHTS
    expected = np.diag(inverse) - np.outer(inverse, inverse) / inverse.sum()
    assert result.hess_inv_kind == "measured"
    stored = (ROOT / "tests" / "data" / "tangent_inverse_format_1.pickle").read_bytes()
    for found in (result, pickle.loads(pickle.dumps(result)), pickle.loads(stored)):
        np.testing.assert_allclose(found.hess_inv @ CENTRE, expected @ CENTRE, atol=1e-8)


@pytest.mark.parametrize("residue", [0.0, 1e-50, 1e-17, 1e-8])
@pytest.mark.slow
def test_the_least_eigenvalue_from_a_start_at_another(residue):
    """A variable that is 0 but for rounding has almost no slope, which must not make it wide."""
    rows = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * sparse.identity(N)
    )
    values = np.append(0.5, WEIGHTS[1:])
    given = {"jac": lambda x: 2 * values * x, "hess": lambda x: banded(2 * values)}
    x0 = np.eye(N)[5] + residue
    result = minimize(lambda x: values @ x**2, x0, method=irn_hybrid, constraints=rows, **given)
    assert result.success
    assert result.fun == pytest.approx(0.5)


@pytest.mark.slow
def test_a_hanging_chain_is_a_catenary():
    result = structured.by_minimize(problems.hanging_chain(600), irn_hybrid, np.inf)
    radius, (along, height) = (
        brentq(lambda a: a * np.sinh(0.5 / a) - 0.8, 0.1, 9),
        result.x.reshape(2, -1),
    )
    assert result.success
    assert result.constr_violation <= 1.1e-9
    np.testing.assert_allclose(
        height, radius * (np.cosh((along - 0.5) / radius) - np.cosh(0.5 / radius)), atol=1e-4
    )


@pytest.mark.parametrize("make", [problems.swing_up, problems.heated_plate, problems.traffic])
def test_the_multipliers_prove_the_answer(make):
    problem = make(900)
    result = structured.by_minimize(problem, irn_hybrid, np.inf)
    x, (y, z), g = result.x, result.v, problem.jac(result.x)
    assert result.success
    assert structured.is_feasible(problem, x)
    assert result.constr_violation <= 1.1e-9
    assert np.abs(g + y @ problem.jacobian(x) + z).max() <= 1e-5 * np.abs(g).max()
    assert (x == problem.bounds.ub)[z > 0].all()
    assert (x == problem.bounds.lb)[z < 0].all()


def test_few_variables_under_very_many_rows():
    t = np.linspace(-1, 1, 2001)
    basis, ones = np.vander(t, 4), np.ones((t.size, 1))
    rows = LinearConstraint(
        np.block([[basis, ones], [-basis, ones]]), np.append(t**4, -(t**4)), np.inf
    )
    result = minimize(lambda x: x[-1], np.zeros(5), method=irn_hybrid, constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(1 / 8, rel=1e-4)  # Chebyshev's


def linear(n, has_gradient=True):
    """Slopes, and a call with no curvature at all while no constraint is active."""
    c = np.random.default_rng(n).normal(size=n)
    jac = (lambda x: c) if has_gradient else None
    return c, {"fun": lambda x: c @ x, "x0": np.zeros(n), "jac": jac, "method": irn_hybrid}


@pytest.mark.parametrize("has_derivatives", [False, True])
@pytest.mark.parametrize(("count", "size"), [(1, 201), (60, 2)])
def test_a_linear_f_from_inside_balls(count, size, has_derivatives):
    c, call = linear(count * size, has_derivatives)
    members = np.repeat(np.eye(count), size, axis=1)
    jac = (lambda x: 2 * members * x) if has_derivatives else "2-point"
    balls = NonlinearConstraint(lambda x: members @ x**2, -np.inf, 1, jac)
    result = minimize(constraints=balls, **call)
    assert result.success, result.message
    assert result.fun == pytest.approx(-np.sqrt(members @ c**2).sum())


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("form", ["inequalities", "equalities", "function"])
def test_a_linear_programme_from_inside(form, has_gradient):
    c, call = linear(201, has_gradient)
    matrix, limits = np.random.default_rng(0).normal(size=(30, c.size)), np.ones(30)
    rows, same = {
        "inequalities": (LinearConstraint(matrix, -np.inf, limits), (matrix, limits)),
        "equalities": (LinearConstraint(matrix, 0, 0), (None, None, matrix, 0 * limits)),
        "function": ({"type": "ineq", "fun": lambda x: limits - matrix @ x}, (matrix, limits)),
    }[form]
    result = minimize(bounds=Bounds(-1, 1), constraints=rows, **call)
    assert result.success, result.message
    assert result.fun == pytest.approx(linprog(c, *same, bounds=(-1, 1)).fun)


@pytest.mark.parametrize("slope", [1.0, 1e-4])
def test_an_f_that_is_linear_in_only_some_variables(slope):
    is_curved = np.arange(N) % 2 == 0
    result = minimize(
        lambda x: np.where(is_curved, (x - 1) ** 2, slope * x).sum(),
        np.zeros(N),
        jac=lambda x: np.where(is_curved, 2 * (x - 1), slope),
        method=irn_hybrid,
        bounds=Bounds(-2, 2),
        constraints=LinearConstraint(np.ones(N), -np.inf, N),
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.where(is_curved, 1, -2), atol=1e-6)


def test_an_unbounded_linear_programme():
    c, call = linear(201)
    result = minimize(constraints=LinearConstraint(np.ones(c.size), -np.inf, 1), **call)
    assert result.status == 4


def test_an_infeasible_one():
    result = minimize(**SIMPLEX | {"bounds": Bounds(0, 0.1)})
    assert result.status == 7
    assert "394 more" in result.message
    np.testing.assert_allclose(result.x, 0.1)


def test_a_run_that_cannot_start_stores_no_matrix():
    result = minimize(**SIMPLEX | {"fun": lambda x: np.nan})
    assert result.status == 3
    assert np.isnan(result.hess_inv @ CENTRE).all()
    assert len(pickle.dumps(result)) < N * N


@pytest.mark.slow
def test_memory_grows_with_the_entries():
    structured.by_minimize(problems.swing_up(300), irn_hybrid, np.inf)  # compile first
    problem = problems.swing_up(4500)
    tracemalloc.start()
    try:
        assert structured.by_minimize(problem, irn_hybrid, np.inf).success
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.1 * 8 * problem.x0.size * problem.low.size


def test_a_start_outside_many_kept_rows_is_moved_inside_first():
    n = 500
    rises = sparse.csr_array(np.diff(np.eye(n), axis=0))
    wanted = np.linspace(0.0, 1.0, n)

    def fun(x):
        assert (rises @ x >= 0.0).all()
        return np.sum((x - wanted) ** 2)

    rows = LinearConstraint(rises, 0.0, np.inf, keep_feasible=True)
    given = {"jac": lambda x: 2 * (x - wanted), "hess": lambda x: 2 * sparse.identity(n)}
    result = minimize(fun, 2 + np.cos(np.arange(n)), method=irn_hybrid, constraints=rows, **given)
    assert result.success
    np.testing.assert_allclose(result.x, wanted, atol=1e-6)


@pytest.mark.parametrize("depth", [1e-2, 1e-4, 1e-5, 1e-6])
def test_a_shallow_saddle_is_left(depth):
    """The first variable starts on the ridge of a double well, which is this share of f deep."""
    stiffness = np.append(0.0, WEIGHTS[1:])
    least = 1 / np.sum(1 / stiffness[1:])
    well = np.eye(1, N)[0] * depth * least
    result = minimize(
        lambda x: stiffness @ x**2 + well @ (x**2 - 1) ** 2,
        np.append(0.0, np.full(N - 1, 1 / N)),
        jac=lambda x: 2 * stiffness * x + 4 * well * x * (x**2 - 1),
        hess=lambda x: banded(2 * stiffness + well * (12 * x**2 - 4)),
        method=irn_hybrid,
        constraints=LinearConstraint(np.sign(stiffness), 1, 1),
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("n", [250, 600])
def test_the_least_eigenvalue_of_a_dense_matrix(n):
    problem = rung("lowest_state", n)
    result = problem.solve(irn_hybrid, True)
    assert result.success, result.message
    assert result.fun == pytest.approx(problem.least, rel=1e-6)
    assert result.nit < 2 * n


@pytest.mark.parametrize("seed", range(4))
def test_flows_that_start_at_zero_with_no_jacobian(seed):
    """Gas runs along a line of pipes to a few users. The last pressure must be at least 30."""
    rng, count = np.random.default_rng(seed), 120
    drag, demand = (
        rng.uniform(1e-3, 1e-2, count),
        rng.uniform(0, 1, count) * (rng.random(count) < 0.4),
    )
    flows = np.cumsum(demand[::-1])[::-1]
    taken = banded([1.0, -1.0], [0, 1], (count, count))
    balance = LinearConstraint(
        sparse.hstack([taken, sparse.csr_array((count, count + 1))]), demand, demand
    )

    def drops(z):
        return np.diff(z[count:] ** 2) + drag * z[:count] * np.abs(z[:count])

    result = minimize(
        lambda z: z[count],
        np.repeat([0.0, 50.0], [count, count + 1]),
        method=irn_hybrid,
        bounds=[(None, None)] * count + [(30, 100)] * (count + 1),
        constraints=[balance, NonlinearConstraint(drops, 0, 0)],
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(np.sqrt(30**2 + drag @ flows**2), rel=1e-7)
