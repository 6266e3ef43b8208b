"""``hess_inv0``."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

from scipy_irn import irn_hybrid
from tests.support import Case, basin, grid_laplacian, logistic_fit, quadratic, quiet, rosenbrock


def calls(result):
    return max(result.nfev, result.njev) + result.nhev


@pytest.mark.parametrize("bounds", [None, [(-2.0, 0.9)]])
@pytest.mark.parametrize(("given", "n"), [("function", 6), ("gradient", 6), ("gradient", 40)])
def test_a_run_resumed_from_pickles_costs_about_as_much_as_an_unbroken_one(given, n, bounds):
    case = rosenbrock(n)
    whole = case.solve(irn_hybrid, given, bounds=bounds)
    result = case.solve(irn_hybrid, given, bounds=bounds, options={"maxiter": 10})
    total = calls(result)
    while result.status == 1:
        stored = pickle.loads(pickle.dumps(result))
        options = {"maxiter": 10, "hess_inv0": stored.hess_inv}
        result = replace(case, x0=stored.x).solve(irn_hybrid, given, bounds=bounds, options=options)
        total += calls(result)
    assert result.success
    assert result.fun == pytest.approx(whole.fun, abs=1e-6)
    assert total < 1.35 * calls(whole)


def test_a_partial_result_resumes_and_is_left_unchanged():
    case, seen = logistic_fit(40, 0, rows=1000), []

    def interrupt(x):
        seen.append(x)
        if len(seen) == 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        case.solve(irn_hybrid, "gradient", callback=interrupt)
    partial, rest = raised.value.partial_result, replace(case, x0=seen[-1])
    before = pickle.dumps(partial)
    warm = rest.solve(irn_hybrid, "gradient", options={"hess_inv0": partial.hess_inv})
    assert warm.success
    assert warm.nit < 0.7 * rest.solve(irn_hybrid, "gradient").nit
    assert pickle.dumps(partial) == before


def test_only_the_same_f_at_the_same_x_inherits_the_noise():
    case = quadratic(np.diag([1.0, 3.0]), np.ones(2))
    first = case.solve(irn_hybrid, "gradient", options={"noise": 1e-3, "maxiter": 1})
    same = replace(case, x0=first.x)
    other = replace(same, fun=lambda x: case.fun(x) + 1)
    resumed, nearby = (
        each.solve(irn_hybrid, "gradient", options={"hess_inv0": first.hess_inv})
        for each in (same, other)
    )
    assert "allows for" in resumed.message
    assert "allows for" not in nearby.message
    np.testing.assert_allclose(nearby.x, 1.0, atol=1e-5)


@pytest.mark.parametrize("n", [5, 25, 60])
@pytest.mark.parametrize("first", ["function", "gradient", "hessp", "hess"])
@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.slow
def test_a_nearby_problem_takes_fewer_iterations(n, first, given):
    case = logistic_fit(n, 0, rows=30 * n)
    earlier = case.solve(irn_hybrid, first, options={"secant": not first.startswith("hess")})
    moved = replace(case, fun=lambda x: case.fun(x) + x.sum(), jac=lambda x: case.jac(x) + 1)
    moved = replace(moved, x0=earlier.x)
    cold = moved.solve(irn_hybrid, given)
    warm = moved.solve(irn_hybrid, given, options={"hess_inv0": earlier.hess_inv})
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-7)
    if (first, given, n) != ("gradient", "function", 60):  # differences must first find the scales
        assert warm.nit < cold.nit


@pytest.mark.parametrize("n", [6, 100])
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("diagonal", [True, False])
def test_the_exact_inverse_solves_a_quadratic_at_once(n, form, diagonal):
    matrix = np.diag(np.geomspace(1, 300, n)) if diagonal else grid_laplacian(n, 1).toarray()
    options = {"hess_inv0": form(np.linalg.inv(matrix)), "gtol": 1e-8}
    case = quadratic(matrix, np.linspace(1, 2, n) ** 2, np.full(n, 0.5))
    result = case.solve(irn_hybrid, "gradient", options=options)
    assert result.success
    assert result.nit <= 3


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("source", ["result", "array"])
@pytest.mark.slow
def test_a_start_from_another_problem_misleads_no_verdict(method, given, n, unit, source):
    other = (
        quadratic(np.diag(np.geomspace(1, 99, n)) * unit, np.full(n, unit))
        .solve(irn_hybrid, "gradient")
        .hess_inv
    )
    case = basin(n).wrapped(lambda _, function: quiet(function))
    options = {"hess_inv0": other if source == "result" else np.eye(n) * unit}
    result = case.solve(method, given, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, case.best, atol=1e-3)


@pytest.mark.parametrize("n", [3, 40, 250])
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4, 1e9])
@pytest.mark.parametrize("first", ["function", "gradient"])
@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.slow
def test_stale_scales_neither_freeze_a_variable_nor_invent_noise(given, first, unit, n):
    def bowl(units):
        best = np.linspace(1, 2, n)
        return Case(
            lambda x: np.mean(np.hypot(1, x / units - best)),
            lambda x: (x / units - best) / np.hypot(1, x / units - best) / units / n,
            None,
            0.5 * units,
        )

    earlier = bowl(np.append(unit, np.ones(n - 1))).solve(irn_hybrid, first)
    result = bowl(np.ones(n)).solve(irn_hybrid, given, options={"hess_inv0": earlier.hess_inv})
    assert result.success
    assert result.fun < 1 + 1e-7
    assert "noise" not in result.message


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.eye(3), "shape"),
        (1.0, "shape"),
        ("identity", "shape"),
        (-np.eye(4), "positive definite"),
        (np.ones((4, 4)), "positive definite"),
        (np.eye(4) + np.eye(4, k=1) / 2, "symmetric"),
        (np.full((4, 4), np.nan), "finite"),
        (1j * np.eye(4), "complex"),
        (aslinearoperator(-np.eye(4)), "positive definite"),
    ],
)
def test_an_unusable_value_is_ignored_with_a_warning(value, cause):
    with pytest.warns(OptimizeWarning, match=f"`hess_inv0` is ignored.*{cause}") as caught:
        result = basin().solve(irn_hybrid, "gradient", options={"hess_inv0": value})
    assert caught[0].filename.endswith("support.py")
    np.testing.assert_array_equal(result.x, basin().solve(irn_hybrid, "gradient").x)


@pytest.mark.parametrize(("first", "then"), [("function", "gradient"), ("gradient", "function")])
def test_curvature_carries_over_between_the_two_kinds_of_metric(first, then):
    """25 variables are few with no gradient, and many with one."""
    mixing = np.random.default_rng(0).normal(size=(25, 25))
    matrix = mixing @ mixing.T + 0.01 * np.eye(25)
    known = quadratic(matrix, np.ones(25)).solve(irn_hybrid, first).hess_inv
    nearby = quadratic(matrix, np.linspace(1, 2, 25))
    warm = nearby.solve(irn_hybrid, then, options={"hess_inv0": known})
    assert warm.success
    np.testing.assert_allclose(warm.x, np.linspace(1, 2, 25), atol=1e-3)
    assert warm.nit < nearby.solve(irn_hybrid, then).nit


@pytest.mark.parametrize("seed", range(5))
def test_an_inverse_in_other_units_gives_way_to_the_measured_scales(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 30)
    units, seen = 10 ** rng.uniform(-9, 9, 3), 3 * np.exp(-0.7 * t) + 0.5 + 0.05 * np.cos(9 * t)

    def fun(x):
        size, rate, base = x / units
        return np.sum((size * np.exp(-rate * t) + base - seen) ** 2)

    cold, warm = irn_hybrid(fun, units), irn_hybrid(fun, units, hess_inv0=np.eye(3))
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-8)
    assert warm.nfev < 1.5 * cold.nfev
