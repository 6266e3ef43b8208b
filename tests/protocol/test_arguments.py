"""Every way that a call can be written, and what bad input gets."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, minimize
from scipy.sparse.linalg import LinearOperator

from scipy_irn import irn_hybrid, minimize_many
from tests.support import PARTS, basin, quadratic, quiet, rosenbrock


def assert_solved(result, case, atol=1e-4):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=atol)


def test_the_counts_are_true(method, given):
    case, calls = rosenbrock().counted()
    result = case.solve(method, given)
    assert_solved(result, case)
    assert (result.nfev, result.nhev) == (calls["fun"], calls["hess"] + calls["hessp"])
    assert result.njev == calls["jac"] or (given == "function" and result.njev >= result.nit / 2)


def test_no_call_is_made_twice(method):
    seen = []

    def wrap(name, function):
        return lambda *v: (seen.append((name, np.hstack(v).tobytes())), function(*v))[1]

    result = rosenbrock(6).wrapped(wrap).solve(method, options={"gtol": 1e-8, "history": True})
    assert not result.history["accepted"].all()
    assert len(set(seen)) == len(seen)


def test_args_reach_every_function(method, given):
    case = basin()
    shifted = case.wrapped(lambda _, function: lambda *v: v[-2] * function(v[0] - v[-1], *v[1:-2]))
    result = shifted.solve(method, given, args=(3.0, 0.5))
    np.testing.assert_allclose(result.x, case.best + 0.5, atol=1e-4)


@pytest.mark.parametrize("call", [minimize, lambda *a, method, **k: method(*a, **k)])
def test_jac_true_counts_each_run_of_the_function_against_maxfun(method, call):
    case, calls = rosenbrock().counted()

    def both(x):
        return case.fun(x), case.jac(x)

    result = call(both, case.x0, jac=True, method=method)
    assert_solved(result, case)
    assert result.nfev == result.njev == calls["fun"]
    calls.clear()
    result = minimize(both, case.x0, jac=True, method=method, options={"maxfun": 9})
    assert (result.status, result.nfev, calls["fun"]) == (1, 9, 9)


def matvec_only(matrix):
    return LinearOperator(matrix.shape, matvec=matrix.dot, dtype=float)


@pytest.mark.parametrize(
    "form",
    [np.asfortranarray, np.ndarray.tolist, matvec_only, sparse.csr_array, sparse.coo_matrix]
    + [sparse.csc_array, sparse.lil_matrix, sparse.dia_array, lambda h: h.view(np.matrix)]
    + [lambda h: sparse.lil_array(h + 0j)],
)
def test_hess_may_return_any_form_of_matrix(method, form):
    case = rosenbrock()
    result = case.solve(method, "hess", hess=lambda x: form(case.hess(x)))
    assert_solved(result, case)
    if form is matvec_only:
        assert "hess" not in result
    else:
        held = result.hess.toarray() if sparse.issparse(result.hess) else result.hess
        np.testing.assert_array_equal(held, case.hess(result.x))


@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", BFGS, SR1])
@pytest.mark.parametrize("bounds", [None, [(-0.3, 1.0)]])
def test_hess_may_be_a_scheme_or_a_strategy(method, hess, bounds):
    case = rosenbrock()
    result = case.solve(method, "gradient", hess=hess() if callable(hess) else hess, bounds=bounds)
    assert_solved(result, case)
    assert result.nhev == 0


def test_a_differenced_product_costs_one_gradient(method):
    result = basin().solve(method, "gradient", hess="2-point", tol=1e-6, options={"history": True})
    assert 0 < result.njev - result.history["products"].sum() <= result.nfev


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_finite_diff_chooses_the_scheme(method, scheme):
    case = basin()
    assert_solved(case.solve(method, "function", options={"finite_diff": scheme}), case)
    first = case.solve(method, "function", options={"finite_diff": scheme, "maxiter": 0})
    error = np.abs(first.jac - case.jac(case.x0)).max()
    assert {"2-point": 1e-8 < error < 1e-5, "3-point": error < 1e-8, "cs": error < 1e-13}[scheme]


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 1e-3}, [1e-3, 1e-3]),
        ({"eps": [1e-3, 1e-2]}, [1e-3, 1e-2]),
        ({"finite_diff_rel_step": 1e-3}, [2e-3, 5e-3]),
        ({"eps": 1e-2, "finite_diff_rel_step": 1e-3}, [1e-2, 1e-2]),
        ({"eps": 1e-2, "finite_diff_rel_step": 1e-3, "finite_diff": "2-point"}, [2e-3, 5e-3]),
    ],
)
def test_the_callers_difference_steps_are_used(options, steps):
    result = minimize(lambda x: x @ x, [2, 5], method=irn_hybrid, options={"maxiter": 0, **options})
    np.testing.assert_allclose(result.jac - [4, 10], steps, rtol=1e-6)


def test_workers_share_out_the_differences():
    case, batches = rosenbrock(), []

    def recording(function, points):
        batches.append(len(points))
        return map(function, points)

    alone = case.solve(irn_hybrid, "function")
    for workers in (recording, 2):
        shared = case.solve(irn_hybrid, "function", options={"workers": workers})
        np.testing.assert_array_equal(shared.x, alone.x)
        assert shared.nfev == alone.nfev
    assert {4, 6, 8} <= set(batches)  # forward differences, the Hessian's pairs, central ones


@pytest.mark.parametrize("returned", [np.float32, float, lambda f: 1.1 * float(f)])
def test_a_function_computed_in_float32(method, returned):
    centre = np.array([0.7, -1.3, 2.1], dtype=np.float32)
    result = minimize(
        quiet(lambda x: returned(np.sum(np.cosh(x.astype(np.float32) - centre)))),
        [2, 1, 0],
        method=method,
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, centre, atol=1e-2)


def test_derivatives_computed_in_float32(method, given):
    def wrap(name, function):
        return lambda *vectors: np.float32(function(*(v.astype(np.float32) for v in vectors)))

    case = basin().rescaled(offset=1.0).wrapped(wrap)
    assert_solved(case.solve(method, given), case, atol=1e-2)


def test_use_hessian_false_ignores_a_hessian(method):
    case = basin()
    result = case.solve(method, "hess", hess=lambda x: 1 / 0, options={"use_hessian": False})
    assert_solved(result, case)


def scribbling(function):
    def call(*vectors):
        value = function(*vectors)
        for vector in vectors:
            vector[:] = np.nan
        return value

    return call


def reusing(function):
    buffers = {}

    def call(*vectors):
        value = np.asarray(function(*vectors))
        buffer = buffers.setdefault(0, value.copy())
        buffer[...] = value
        return buffer

    return call


def read_only(value):
    array = np.array(value)
    array.flags.writeable = False
    return array


HABITS = [scribbling, reusing] + [
    lambda function, form=form: lambda *vectors: form(function(*vectors))
    for form in (
        lambda value: np.asarray(value).tolist(),
        lambda value: np.stack([value, value], axis=-1)[..., 0],
        lambda value: np.asarray(value)[..., None],
        lambda value: np.asarray(value, dtype=">f8"),
        lambda value: np.asarray(value, dtype=np.longdouble),
        lambda value: np.asarray(value) + 0j,
        lambda value: (
            np.asfortranarray(np.reshape(value, (2, 2))) if np.ndim(value) == 1 else value
        ),
        read_only,
    )
]


@pytest.mark.parametrize("habit", HABITS)
def test_loose_habits_change_nothing(method, given, habit):
    case = basin()
    plain, loose = (c.solve(method, given) for c in (case, case.wrapped(lambda _, f: habit(f))))
    np.testing.assert_array_equal(loose.x, plain.x)
    np.testing.assert_array_equal(loose.jac, plain.jac)
    assert not case.x0.any()


@pytest.mark.parametrize(
    "x0", [[3, 1], np.float32([3, 1]), read_only([3.0, 1.0]), np.arange(4.0)[::-2]]
)
def test_x0_and_integer_matrices_in_any_form(method, x0):
    case = quadratic(np.array([[2, 1], [1, 3]]), np.array([1, -1]), x0)
    assert_solved(case.solve(method, "hess"), case)
    np.testing.assert_array_equal(x0, [3, 1])


@pytest.mark.parametrize("form", [list, np.array, lambda pairs: Bounds(*np.transpose(pairs))])
def test_nan_means_no_bound(form):
    case, blank = basin(), [(np.nan, np.nan), (np.nan, 0.0), (1.0, np.nan), (-9.0, 9.0)]
    bounds = form(blank)
    plain = case.solve(irn_hybrid, bounds=[(None, None), (None, 0), (1, None), (-9, 9)])
    np.testing.assert_array_equal(case.solve(irn_hybrid, bounds=bounds).x, plain.x)
    assert repr(bounds) == repr(form(blank))


def test_an_infinite_start_moves_to_its_bound():
    case = replace(basin(), x0=np.array([np.inf, -np.inf, 0, 0]))
    result = case.solve(irn_hybrid, bounds=[(-2, 3)], options={"return_all": True})
    np.testing.assert_array_equal(result.allvecs[0], [3, -2, 0, 0])
    assert_solved(result, case)
    for x0 in (case.x0, [case.x0]):
        rows = minimize_many(case.fun, x0, bounds=[(-2, 3)])
        np.testing.assert_allclose(rows.x[0], case.best, atol=1e-4)


def test_a_complex_nan_is_outside_the_domain():
    def fun(x):
        return complex(np.nan, np.nan) if x[0] <= 0 else complex(x[0] - np.log(x[0]))

    assert minimize(fun, [50.0], method=irn_hybrid).x == pytest.approx(1, abs=1e-4)


def test_one_variable_with_scalars_throughout(method):
    result = minimize(
        lambda x: np.cosh([x - 3]),
        1,
        jac=lambda x: np.sinh(x[0] - 3),
        hess=lambda x: np.cosh(x[0] - 3),
        method=method,
    )
    assert result.x.shape == (1,)
    assert np.ndim(result.fun) == 0
    assert result.x[0] == pytest.approx(3)


@pytest.mark.parametrize("name", ["fun", "jac", "hessp", "hess"])
@pytest.mark.parametrize("harm", [lambda v: np.ones(7), lambda v: v + 1j])
def test_a_wrong_shape_or_a_complex_value_names_the_function_and_both_shapes(name, harm):
    case = basin().wrapped(lambda part, f: (lambda *v: harm(f(*v))) if part == name else f)
    wanted = {"fun": r"\(\)", "hess": r"\(4, 4\)"}.get(name, r"\(4,\)")
    with pytest.raises(ValueError, match=rf"`{name}` returned.*shape \(.*expected.*{wanted}"):
        case.solve(irn_hybrid, name if name in PARTS else "hessp")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x0": [0, np.nan, 0, 0]}, r"x0\[1\]"),
        ({"x0": [1j, 0, 0, 0]}, "`x0`.*complex"),
        ({"x0": []}, "`x0`.*non-empty"),
        ({"fun": lambda x: None}, "`fun` returned None"),
        ({"jac": True}, r"must return \(value, gradient\)"),
        ({"hess": np.eye(4)}, "`hess` must be callable"),
        ({"hess": "4-point"}, "`hess` must be"),
        ({"hess": "cs"}, "needs `jac`"),
        ({"hessp": 3}, "`hessp` must be callable"),
        ({"callback": 3}, "`callback` must be callable"),
        ({"bounds": [(0, 1)] * 3}, "`bounds` has 3 entries"),
        ({"bounds": [(0, 1), (2, 1)] * 2}, r"no value for x\[1\]"),
        ({"bounds": [(np.inf, np.nan)]}, r"no value for x\[0\]"),
        ({"x0": [0, 0, -np.inf, 0], "bounds": [(None, 1)]}, r"x0\[2\]"),
        ({"bounds": (0, 1)}, "`bounds` must be"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(**{"fun": basin().fun, "x0": np.zeros(4), "method": irn_hybrid, **keywords})


@pytest.mark.parametrize("constraints", [(), [], None, {}])
def test_empty_constraints_are_accepted(constraints):
    assert basin().solve(irn_hybrid, constraints=constraints).success


def test_both_callback_signatures_get_their_own_copy_once_per_iteration(method):
    plain, rich, case = [], [], rosenbrock()

    def spoiling(xk):
        plain.append(xk.copy())
        xk[:] = np.nan

    result = case.solve(method, callback=spoiling, options={"return_all": True})
    case.solve(method, callback=lambda intermediate_result: rich.append(intermediate_result))
    assert len(plain) == result.nit
    np.testing.assert_array_equal([case.x0, *plain], result.allvecs)
    np.testing.assert_array_equal([r.x for r in rich], plain)
    assert [r.fun for r in rich] == [case.fun(x) for x in plain]
    assert case.solve(method, callback=max).success  # a built-in with no signature


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_a_callbacks_annotations_need_not_exist():
    seen = []

    def rich(intermediate_result: OnlyForTypeCheckers):  # noqa: F821
        seen.append(intermediate_result.fun)

    def plain(x: only.for_type_checkers[float]):  # noqa: F821
        seen.append(x[0])

    assert sum(basin().solve(irn_hybrid, callback=c).nit for c in (rich, plain)) == len(seen)


def test_stop_iteration_from_the_callback_returns_that_iterate(method):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    result = replace(basin(), x0=np.full(4, 3.0)).solve(method, callback=callback)
    assert (result.success, result.status, result.nit) == (False, 99, 3)
    assert result.message == "`callback` raised `StopIteration`."
    assert result.fun == seen[-1].fun
    np.testing.assert_array_equal(result.x, seen[-1].x)
