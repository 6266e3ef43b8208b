"""``minimize_many``, against ``minimize`` row by row. A numba ``fun`` is slow to compile for."""

import time
import tracemalloc

import numba
import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, minimize

from benchmarks.many import START, decay, decay_and_slopes, pixels
from scipy_irn import irn_hybrid, minimize_many
from scipy_irn._many.table import CONVERGED

FIELDS = "x", "fun", "jac", "hess_inv", "hess_inv_kind", "status", "success", "nit", "nfev", "njev"


@numba.njit
def slopes(p, seen):
    return decay_and_slopes(p, seen)[1]


@numba.njit
def troubled(x, centre, kind):
    """Smooth; then singular, kinked, undefined, raising, unbounded and overwriting x."""
    if kind == 4:
        raise ValueError("no such pixel")
    f = 1 + np.hypot(1, x[0] - centre[0]) + (x[1] - centre[1]) ** 2
    others = 1 + (x[0] - centre[0]) ** 2, f + 9 * abs(x[0]), np.nan, f, -x[0] - x[1] ** 2, f
    if kind == 6:
        x[:] = 0.0
    return f if kind == 0 else others[kind - 1]


@numba.njit
def scatter(p, seen):
    return np.sum((seen - p[0]) ** 2)


def assert_same(many, row, one):
    for name in FIELDS:
        np.testing.assert_array_equal(many[name][row], np.asarray(one[name]), err_msg=name)


def assert_agrees(many, row, one, gtol=0.0):
    """Compiled rows take steps of their own, to the same minimum."""
    np.testing.assert_array_equal(many.status[row], one.status)
    if np.all(one.success):
        np.testing.assert_allclose(many.fun[row], one.fun, rtol=1e-7, atol=gtol**2 * 10)
        np.testing.assert_allclose(many.x[row], one.x, atol=1e-4 + 10 * gtol)


def test_a_python_function_gives_each_row_the_answer_of_minimize():
    fun, seen = decay.py_func, pixels(6)
    many = minimize_many(fun, START, (seen,), workers=2)
    for row in range(6):
        assert_same(many, row, minimize(fun, START, (seen[row],), irn_hybrid))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, [(0, 3), (0.5, None), (0.2, 0.2)]])
@pytest.mark.parametrize("options", [None, {"gtol": 1e-4}, {"maxiter": 9}, {"max_step": 0.3}])
@pytest.mark.parametrize(("fun", "jac"), [(decay, None), (decay, slopes), (decay_and_slopes, True)])
def test_each_row_has_the_answer_of_minimize(fun, jac, options, bounds):
    seen, starts = pixels(24)[::2], START + np.random.default_rng(0).normal(0, 0.2, (12, 3))
    many = minimize_many(fun, starts, (seen,), jac, bounds, options, workers=2)
    for row in range(12):
        call = {"jac": jac, "bounds": bounds, "options": options}
        one = minimize(fun, starts[row], (seen[row],), irn_hybrid, **call)
        assert_agrees(many, row, one, (options or {}).get("gtol", 0.0))
    if options is None:
        assert np.mean(many.message == CONVERGED) > 0.8  # these never came back to Python


@pytest.mark.slow
def test_any_callable_and_any_number_of_threads_give_the_same():
    seen = pixels(40)
    first = minimize_many(decay, START, seen)
    assert first.success.all()
    for workers in (3, -1):
        assert_same(minimize_many(decay, START, (seen,), workers=workers), slice(None), first)
    by_python = minimize_many(lambda p, row: decay(p, row), START, (seen,), workers=2)
    assert_agrees(by_python, slice(None), first)


@pytest.mark.parametrize("fun", [pytest.param(troubled, marks=pytest.mark.slow), troubled.py_func])
def test_a_row_that_fails_spoils_no_other(fun):
    kinds, centres = np.array([0, 1, 0, 2, 3, 0, 4, 0, 5, 6, 0]), np.tile([1.5, -2.0], (11, 1))
    starts = np.full((11, 2), 0.3)
    starts[-1] = np.nan
    with pytest.warns(OptimizeWarning, match="1 of 11 rows raised.*no such pixel"):
        many = minimize_many(fun, starts, (centres, kinds))
    assert many.status.tolist() == [0, 0, 0, 6, 3, 0, 5, 0, 4, 0, 3]
    np.testing.assert_allclose(many.x[[0, 2, 5, 7, 9]], centres[:5], atol=1e-6)
    assert np.isnan(many.hess_inv[~many.success]).all()
    assert many.hess_inv_kind[1] == "singular"
    assert "no such pixel" in many.message[6]


@pytest.mark.slow
@pytest.mark.parametrize("view", [np.transpose, lambda a: a[:, ::-1], lambda a: a[::-2, 1::3]])
def test_the_strides_of_a_memmap_are_honoured(view, tmp_path):
    np.save(tmp_path / "stack.npy", np.random.default_rng(0).normal(size=(9, 12)))
    rows = view(np.load(tmp_path / "stack.npy", mmap_mode="r"))
    many = minimize_many(scatter, [0.0], (rows,))
    assert (many.message == CONVERGED).all()
    np.testing.assert_allclose(many.x[:, 0], rows.mean(axis=1), atol=1e-6)


MASKED = np.ma.masked_equal([[1.0, 3, -9999], [2, 4, 6]], -9999)


@pytest.mark.parametrize("rows", [MASKED, np.ones((2, 3), dtype=np.dtype(float).newbyteorder())])
def test_what_numba_cannot_read_is_refused_by_name(rows):
    with pytest.raises(TypeError, match=r"numba cannot read `args\[0\]`"):
        minimize_many(scatter, [0.0], (rows,))


def test_a_python_function_gets_the_mask():
    np.testing.assert_allclose(minimize_many(scatter.py_func, [0.0], (MASKED,)).x, [[2.0], [4.0]])


def test_ragged_rows_many_starts_and_no_rows():
    ragged = [np.arange(2.0), np.arange(5.0)]
    means = minimize_many(lambda x, data: np.sum((data - x) ** 2), [0.0], (ragged,))
    np.testing.assert_allclose(means.x, [[0.5], [2.0]], atol=1e-7)
    np.testing.assert_allclose(means.hess_inv[:, 0, 0], [1 / 4, 1 / 10], rtol=1e-5)
    wells = minimize_many(lambda x: (x[0] ** 2 - 1) ** 2, [[-3.0], [2.0]])
    np.testing.assert_allclose(wells.x, [[-1.0], [1.0]], atol=1e-6)
    assert minimize_many(decay, START, (pixels(0),)).hess_inv.shape == (0, 3, 3)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_keeps_the_finished_rows(workers, press_ctrl_c):
    def slow(x, centre):
        if centre == 10 and x[0] == 0:
            press_ctrl_c(after=0)
        time.sleep(1e-4)
        return (x[0] - centre) ** 2

    centres = np.arange(1.0, 1e5)
    with pytest.raises(KeyboardInterrupt) as raised:
        minimize_many(slow, [0.0], (centres,), workers=workers)
    partial = raised.value.partial_result
    assert 9 <= partial.success.sum() < 2000
    np.testing.assert_allclose(partial.x[partial.success, 0], centres[partial.success])
    assert set(partial.status[~partial.success]) == {5}


@pytest.mark.slow
def test_memory_grows_only_with_the_result():
    seen = np.broadcast_to(pixels(1), (30_000, 24))
    minimize_many(decay, START, (seen[:1],))
    tracemalloc.start()
    result = minimize_many(decay, START, (seen,))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(field.nbytes for field in result.values()) + 2**21


@numba.njit
def valley(x, centre, floor):
    """Rosenbrock's, in units from 1e-6 to 1e6."""
    z = x / 10.0 ** np.linspace(-6, 6, x.size) - centre
    return floor + np.sum(10 * (z[1:] - z[:-1] ** 2) ** 2 + z[:-1] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0.0, 1.0, -1e3])
@pytest.mark.parametrize("n", [2, 8, 32])
def test_compiled_rows_have_the_true_minimum_and_inverse_in_any_units(n, floor):
    units, centres = np.geomspace(1e-6, 1e6, n), np.random.default_rng(n).uniform(0.3, 1, (20, n))
    many = minimize_many(valley, 0.5 * units, (centres, np.full(20, floor)))
    assert many.success.all()
    assert np.mean(many.message == CONVERGED) >= 0.8
    np.testing.assert_allclose(many.x / units, centres, atol=1e-5)
    curvatures = 2.0 * (np.arange(n) < n - 1) + 20.0 * (np.arange(n) > 0)
    unit_free = many.hess_inv / units / units[:, None] * curvatures
    np.testing.assert_allclose(unit_free, np.broadcast_to(np.eye(n), (20, n, n)), atol=0.02)


def test_a_wrong_call_fails_on_its_first_row():
    calls = []
    with pytest.raises(ValueError, match="`fun` returned shape"):
        minimize_many(lambda x, row: calls.append(row) or x, START, (np.arange(1000),))
    assert calls == [0]


@pytest.mark.parametrize("fun", [pytest.param(decay, marks=pytest.mark.slow), decay.py_func])
def test_disp_counts_the_rows(fun, capsys):
    minimize_many(fun, START, (pixels(5),), options={"disp": True})
    assert capsys.readouterr().out.splitlines()[-1] == "5 of 5 rows done"


@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"x0": np.zeros((4, 3))}, ValueError, "same number of rows"),
        ({"x0": np.zeros((1, 5, 3))}, ValueError, "`x0`"),
        ({"x0": np.zeros(100_000)}, ValueError, "`x0` has 100000 variables"),
        ({"x0": [1, np.nan, 0]}, ValueError, "`x0` must be finite"),
        ({"args": (2.0,)}, ValueError, "`args`"),
        ({"workers": 0}, ValueError, "`workers`"),
        ({"options": {"history": True}}, ValueError, "history"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "`bounds`"),
        ({"fun": lambda x, row: x}, ValueError, "`fun` returned shape"),
        ({"fun": lambda x: 0.0}, TypeError, "argument"),
        ({"fun": lambda x, row: 1 / 0}, ZeroDivisionError, "division"),
    ],
)
def test_bad_input(change, error, match):
    with pytest.raises(error, match=match):
        minimize_many(**{"fun": decay, "x0": START, "args": (pixels(5),), **change})
