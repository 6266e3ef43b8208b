"""`least_squares`, against closed forms, scipy and NIST's certified values."""

import doctest

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import scipy_irn
from benchmarks import squares
from benchmarks.problems import nist, residuals
from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid, least_squares

T = np.linspace(0.0, 4.0, 30)
SEEN = 3.0 * np.exp(-0.7 * T) + 0.5 + 0.05 * np.cos(9.0 * T)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - SEEN


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)])


BEST = optimize.least_squares(decay, np.ones(3), decay_jacobian, **TIGHT)
JACOBIANS = {scheme: scheme for scheme in ("2-point", "3-point", "cs")} | {
    "dense": decay_jacobian,
    "sparse": lambda p: sparse.csr_array(decay_jacobian(p)),
    "operator": lambda p: aslinearoperator(decay_jacobian(p)),
}


@pytest.mark.parametrize("form", JACOBIANS)
def test_every_form_of_jacobian_gives_scipys_fields(form):
    x0 = np.ones(3)
    result = least_squares(decay, x0, JACOBIANS[form])
    assert (result.success, result.status, x0.tolist()) == (True, 2, [1, 1, 1])
    assert set(result) >= set(BEST)
    np.testing.assert_allclose(result.x, BEST.x, rtol=1e-5)
    np.testing.assert_array_equal(result.fun, decay(result.x))
    np.testing.assert_allclose(result.jac @ np.eye(3), decay_jacobian(result.x), atol=1e-5)
    assert result.cost == pytest.approx(result.fun @ result.fun / 2)
    assert result.nfev <= 12


@pytest.mark.parametrize("fit", nist.fits()[1::2], ids=lambda fit: fit.name)
def test_nist_is_solved_in_any_units(fit):
    plain = residuals.Squares(fit.name, nist.residuals(fit.name.partition("/")[0]), fit.x0)
    problem, units = squares.in_other_units(plain)
    with np.errstate(all="ignore"):
        result = least_squares(problem.fun, problem.x0)
    assert result.success
    assert fit.is_right(result.x / units)


@pytest.mark.parametrize("seed", range(10))
def test_linear_problems_with_bounds_agree_with_bvls(seed):
    rng = np.random.default_rng(seed)
    matrix, y = rng.normal(size=(15, 6)), rng.normal(size=15)
    low, high = -rng.uniform(0, 0.3, 6), rng.uniform(0, 0.3, 6)

    def inside_only(x):
        assert ((low <= x) & (x <= high)).all()
        return matrix @ x - y

    result = least_squares(inside_only, np.zeros(6), bounds=(low, high))
    known = optimize.lsq_linear(matrix, y, (low, high), "bvls")
    np.testing.assert_allclose(result.x, known.x, atol=1e-6)
    np.testing.assert_array_equal(result.active_mask, known.active_mask)


def test_equal_bounds_fix_a_parameter():
    result = least_squares(decay, [1, 1, 0.4], bounds=([0, 0, 0.4], [9, 9, 0.4]))
    known = optimize.least_squares(lambda p: decay([*p, 0.4]), [1, 1], **TIGHT)
    np.testing.assert_allclose(result.x, [*known.x, 0.4], rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_each_loss_has_scipys_minimum_and_jacobian(seed):
    _, fun, x0, keywords = residuals.outliers(seed)
    result = least_squares(fun, x0, **keywords)
    known = optimize.least_squares(fun, result.x, **keywords, **TIGHT)
    assert result.success
    assert result.cost == pytest.approx(known.cost, rel=1e-8)
    np.testing.assert_allclose(result.jac.T @ result.jac, known.jac.T @ known.jac, rtol=0.01)


def test_large_residuals_get_the_missing_curvature():
    """Brown and Dennis's function, on which plain Levenberg-Marquardt takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def fun(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = least_squares(fun, [25, 5, -5, -1])
    assert 2 * result.cost == pytest.approx(85822.2, rel=1e-6)
    assert result.success
    assert result.nit <= 60


def test_a_saddle_where_the_jacobian_vanishes_is_left():
    result = least_squares(lambda p: p[0] * p[1] * np.exp(-T) - np.exp(-T), [0.0, 0.0])
    assert result.success
    assert result.x.prod() == pytest.approx(1)


def test_a_distant_minimum_is_not_taken_for_an_unbounded_cost():
    result = least_squares(lambda x: x - [1e25, 3e25], [1.0], lambda x: np.ones((2, 1)))
    assert (result.success, result.x[0]) == (True, pytest.approx(2e25))


def test_a_root_at_zero_is_found_though_its_terms_cancel():
    calls = []
    result = least_squares(lambda x: (calls.append(1), np.exp(x) - 1 + x[::-1] / 3)[1], [1.0, 2.0])
    assert result.success
    assert np.abs(result.x).max() < 1e-9
    assert len(calls) <= 45


@pytest.mark.parametrize("noise", ["float32", "integrator"])
def test_noisy_residuals_end_in_a_success_at_the_answer(noise):
    def fun(p):
        if noise == "float32":
            return decay(p).astype(np.float32)
        return decay(p) + 1e-7 * np.sin(1e11 * (p @ [1.0, 2.3, 3.7]) + 50 * T)

    result = least_squares(fun, np.ones(3))
    assert result.success
    np.testing.assert_allclose(result.x, BEST.x, rtol=2e-3)


@pytest.mark.parametrize("has_pattern", [True, False])
@pytest.mark.parametrize("make", residuals.SPARSE)
def test_a_large_problem_takes_few_calls_whether_its_pattern_is_given_or_found(make, has_pattern):
    (_, fun, x0, keywords), calls = make(900), []
    given = keywords if has_pattern else {}
    result = least_squares(lambda x: (calls.append(1), fun(x))[1], x0, **given)
    known = optimize.least_squares(fun, result.x, **keywords, max_nfev=5)
    assert result.success
    assert result.cost <= known.cost * (1 + 1e-6) + 1e-15
    assert len(calls) <= (500 if has_pattern else 2500)
    assert "noise" not in result.message


def test_a_pattern_that_misses_entries_costs_only_time():
    _, fun, x0, _ = residuals.broyden_tridiagonal(300)
    assert least_squares(fun, x0, jac_sparsity=sparse.eye(300)).cost < 1e-15


def test_constraints_work_as_in_minimize():
    total = optimize.LinearConstraint([1, 0, 1], -np.inf, 3.2)
    result = least_squares(decay, np.ones(3), constraints=total)
    known = optimize.least_squares(lambda p: decay([*p, 3.2 - p[0]]), [1, 1], **TIGHT)
    np.testing.assert_allclose(result.x[:2], known.x, rtol=1e-5)
    assert result.success
    assert result.constr_violation < 1e-9


@pytest.mark.parametrize(("name", "status"), [("gtol", 1), ("ftol", 2), ("xtol", 3)])
def test_a_given_tolerance_ends_the_run_with_its_status(name, status):
    result = least_squares(decay, np.ones(3), **{name: 1e-2})
    assert result.status == status
    assert f"{name} = 0.01" in result.message


def test_a_limit_or_a_callback_leaves_the_last_accepted_point():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.cost)
        if len(seen) == 2:
            raise StopIteration

    stopped = least_squares(decay, np.ones(3), callback=callback)
    assert (stopped.status, stopped.success, stopped.cost) == (-2, False, seen[-1])
    limited = least_squares(decay, np.ones(3), max_nfev=2)
    assert (limited.status, limited.nfev) == (0, 2)
    assert "max_nfev" in limited.message


def test_workers_take_the_differences_and_change_nothing():
    sizes = []

    def mapper(function, points):
        sizes.append(len(points := list(points)))
        return list(map(function, points))

    alone = least_squares(decay, np.ones(3))
    np.testing.assert_array_equal(least_squares(decay, np.ones(3), workers=mapper).x, alone.x)
    assert 3 in sizes


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": (2, 3)}, "outside of provided bounds"),
        ({"bounds": ([0, 0], 3)}, "Inconsistent shapes"),
        ({"loss": "l1"}, "`loss`"),
        ({"jac": lambda p: np.ones((3, 30))}, "`jac` returned shape"),
        ({"jac_sparsity": np.eye(3)}, "`jac_sparsity` has shape"),
        ({"fun": lambda p: np.full(4, np.nan)}, "not finite in the initial point"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        least_squares(**{"fun": decay, "x0": np.ones(3), **keywords})


def test_minimize_sends_a_vector_function_here():
    with pytest.raises(ValueError, match="least_squares"):
        optimize.minimize(decay, np.ones(3), method=irn_hybrid)


@pytest.mark.parametrize("name", ["least_squares", "curve_fit"])
def test_the_docstring_example_runs(name):
    (example,) = doctest.DocTestFinder().find(getattr(scipy_irn, name), module=False, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_whose_twin_terms_start_equal_is_repeatable(seed):
    """Its Jacobian is singular, so its noise is measured. Far out, the model is a line."""
    t, seen = np.arange(100), np.linspace(2, 7, 100) + np.random.default_rng(seed).random(100)

    def residuals(p):
        with np.errstate(all="ignore"):
            return p[0] * np.log(t + 1 + p[1]) + p[2] * np.log(t + 1 + p[3]) + p[4] - seen

    first, second = (least_squares(residuals, np.ones(5)) for _ in range(2))
    np.testing.assert_array_equal(first.x, second.x)
    assert first.cost <= 1.01 * np.polyfit(t, seen, 1, full=True)[1][0] / 2


def test_a_large_fit_goes_on_where_gauss_newton_has_no_step():
    """At 0 the Jacobian vanishes, and the cost has a maximum."""
    found = least_squares(lambda x: x * x - 1, np.zeros(300), lambda x: banded(2 * x))
    assert found.success
    np.testing.assert_allclose(np.abs(found.x), 1.0, atol=1e-6)
