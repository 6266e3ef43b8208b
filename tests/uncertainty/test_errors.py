"""`uncertainty`'s covariance, flags, table and arguments."""

import doctest
import pickle
import sys

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import OptimizeWarning, minimize

from benchmarks.problems import nuisance
from scipy_irn import irn_hybrid, least_squares, uncertainty
from scipy_irn._problem import progress
from tests.support import need

HESSIAN, BEST = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.array([1.0, -2, 0.5])


def bowl(x):
    return 7 + (x - BEST) @ HESSIAN @ (x - BEST) / 2


RESULT = minimize(bowl, np.zeros(3))


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("method", [irn_hybrid, "BFGS", "Nelder-Mead", "SLSQP", "trust-constr"])
def test_any_methods_result_gives_the_inverse_hessian(method):
    result = minimize(bowl, np.zeros(3), method=method)
    found, known = uncertainty(bowl, result, errordef=1), 2 * np.linalg.inv(HESSIAN)
    np.testing.assert_allclose(found.covariance, known, rtol=1e-3)
    np.testing.assert_allclose(
        found.correlation * np.outer(found.errors, found.errors), known, 1e-3
    )
    np.testing.assert_allclose(np.diff(found.interval(1)), 2 * known[1, 1] ** 0.5, rtol=0.005)


def test_nothing_is_computed_until_asked_and_a_measured_hessian_is_reused():
    calls, result = [], minimize(bowl, np.zeros(3), method=irn_hybrid)
    found = uncertainty(lambda x: (calls.append(x), bowl(x))[1], result)
    assert not calls
    np.testing.assert_allclose(found.covariance, result.hess_inv.todense())
    assert len(calls) == 1 + 2 * (
        BEST.size + 3
    )  # at x; then each axis and three mixtures, both ways


def test_a_result_of_another_function_is_not_reused():
    result = minimize(bowl, np.zeros(3), method=irn_hybrid)
    found = uncertainty(lambda x: 4 * bowl(x), result)
    with pytest.warns(OptimizeWarning, match="`fun` gives 28 at `result.x`, where `result` has 7"):
        np.testing.assert_allclose(found.covariance, np.linalg.inv(4 * HESSIAN), rtol=1e-3)


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_an_approximate_hess_is_not_taken_for_the_errors(is_diagonal):
    """The run never moves along the variables for which it is wrong."""
    true, start = np.eye(20), np.append([1.0, 1.0], np.zeros(18))
    true[0, 1] = true[1, 0] = 0.6 * is_diagonal
    rough = np.diag(np.append(1.0 if is_diagonal else 4.0, np.ones(19)))
    call = {"fun": lambda x: (x - 1) @ true @ (x - 1) / 2, "jac": lambda x: true @ (x - 1)}
    fit = minimize(x0=start, hess=lambda x: rough, method=irn_hybrid, **call)
    np.testing.assert_allclose(
        uncertainty(result=fit, **call).covariance, np.linalg.inv(true), atol=1e-3
    )


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("is_scalar", [False, True])
def test_a_polynomial_in_calendar_years_has_finite_errors(is_scalar, degree):
    years = np.arange(1980.0, 2025)
    seen = np.cos(years) + (years - 2000) ** 2 / 100

    def residuals(p):
        return np.polyval(p, years) - seen

    fun, fit = residuals, least_squares(residuals, np.zeros(degree + 1))
    assert fit.cost == pytest.approx(np.polyfit(years - 2000, seen, degree, full=True)[1] / 2, 1e-7)
    if is_scalar:
        fun, fit = lambda p: np.sum(residuals(p) ** 2) / 2, optimize.OptimizeResult(x=fit.x)
    known = np.polyfit(years - 2000, seen, degree, cov="unscaled")[1][0, 0] ** 0.5
    assert uncertainty(fun, fit, errordef=0.5).errors[0] == pytest.approx(known, rel=0.03)


@pytest.mark.parametrize("tiny", [1e-17, 1e-34])
def test_a_parameter_that_is_0_but_for_rounding_has_its_error(tiny):
    fit = optimize.OptimizeResult(x=np.array([0.8, tiny]))
    found = uncertainty(lambda p: ((p[0] - 0.8) ** 2 + p[1] ** 2) / 2, fit)
    np.testing.assert_allclose(found.errors, 1, rtol=1e-3)


def line(p, t, seen, weight=1.0):
    return weight * (p[0] + p[1] * t - seen)


def test_residuals_take_their_scale_from_their_scatter():
    t, seen = np.arange(6.0), np.random.default_rng(0).normal(np.arange(6.0), 0.03)
    found, known = (
        uncertainty(line, least_squares(line, [0, 0], args=[t, seen]), [t, seen]),
        stats.linregress(t, seen),
    )
    assert found.errors[1] == pytest.approx(known.stderr, rel=1e-4)
    half = stats.t.ppf(0.975, 4) * known.stderr
    np.testing.assert_allclose(
        np.subtract(found.interval(1, 0.95), known.slope), [-half, half], 2e-3
    )
    offsets = found.contour(0, 1, 0.95) - found.x
    squares = np.sum(offsets @ np.linalg.inv(found.covariance) * offsets, axis=1)
    np.testing.assert_allclose(squares, 2 * stats.f.ppf(0.95, 2, 4), rtol=5e-3)
    assert "4 degrees of freedom" in str(found)


def test_kwargs_are_passed_on_and_missed_if_they_are_not():
    call = {"args": (np.arange(3.0), np.array([0.1, 0.9, 2.1])), "kwargs": {"weight": 20.0}}
    fit = least_squares(line, [0, 0], **call)
    assert uncertainty(line, fit, errordef=0.5, **call).errors[1] == pytest.approx(0.5**0.5 / 20)
    with pytest.warns(OptimizeWarning, match="Are `args` and `kwargs` those of the fit"):
        assert uncertainty(line, fit, call["args"], errordef=0.5).errors.all()
    with pytest.raises(ValueError, match="3 residuals"):
        assert uncertainty(lambda p: np.sum(line(p, *call["args"]) ** 2), fit).errors


def test_with_no_residual_to_spare_the_errors_are_unknown():
    found = uncertainty(lambda x: x - BEST, least_squares(lambda x: x - BEST, np.zeros(3)))
    with pytest.warns(OptimizeWarning, match="no residual is left over"):
        assert np.isinf(found.errors).all()


def test_a_functions_own_errordef_is_the_default():
    def chi_square(x):
        return 2 * bowl(x)

    chi_square.errordef, fit = 1.0, minimize(chi_square, np.zeros(3))
    np.testing.assert_allclose(
        (found := uncertainty(chi_square, fit)).covariance, np.linalg.inv(HESSIAN), 1e-3
    )
    assert "errordef = 1" in str(found)
    np.testing.assert_allclose(
        uncertainty(chi_square, fit, errordef=4).errors, 2 * found.errors, 1e-3
    )


@pytest.mark.parametrize("is_asked_first", [False, True])
def test_it_can_be_pickled(is_asked_first):
    call = {"constraints": optimize.LinearConstraint(np.ones(3), -9, 9), "bounds": [(-9, 9)] * 3}
    found = uncertainty(
        bowl, minimize(bowl, np.zeros(3), method=irn_hybrid, **call), names="a b c".split(), **call
    )
    opened = pickle.loads(pickle.dumps((is_asked_first and found.errors, found)))[1]
    np.testing.assert_allclose(opened.covariance, np.linalg.inv(HESSIAN), rtol=1e-3)
    np.testing.assert_allclose(opened.interval("b"), found.interval("b"), rtol=1e-3)


def test_propagate_gives_the_errors_of_numbers_and_of_arrays():
    found, rows = uncertainty(bowl, RESULT), np.array([[1.0, 2, 3], [0, 1, -1]])
    values, errors = found.propagate(lambda x: rows @ x)
    np.testing.assert_allclose(values, rows @ BEST, atol=1e-4)
    np.testing.assert_allclose(errors**2, np.diag(rows @ np.linalg.solve(HESSIAN, rows.T)), 1e-3)
    assert found.propagate(lambda x: np.exp(x[0])) == pytest.approx(
        (np.e, np.e * found.errors[0]), 1e-4
    )


def test_propagate_knows_which_functions_of_undetermined_parameters_are_determined():
    def fun(x):
        return bowl(np.array([x[0], x[1], x[2] * x[3]]))

    found = uncertainty(fun, minimize(fun, np.ones(4), method=irn_hybrid))
    errors = found.propagate(lambda x: [x[0], x[2] * x[3], x[2]])[1]
    np.testing.assert_allclose(
        errors, [*np.linalg.inv(HESSIAN).diagonal()[::2] ** 0.5, np.inf], 1e-2
    )


@pytest.mark.parametrize("make", nuisance.MAKERS)
def test_errors_are_measured_above_32_parameters(make):
    fit = nuisance.made(make, 45, 0)
    found = uncertainty(fit.fun, minimize(fit.fun, fit.x0, method=irn_hybrid))
    assert fit.errors_match(found.covariance, 0.02)


@pytest.mark.parametrize("solve", [least_squares, optimize.least_squares])
@pytest.mark.parametrize("has_jacobian", [False, True])
def test_residuals_serve_as_fun(solve, has_jacobian):
    root = np.linalg.cholesky(HESSIAN).T
    given = {"args": (BEST,), "bounds": (-9, [9, 9, 0.7])}
    given |= {"jac": lambda x, best: root} if has_jacobian else {}

    def residuals(x, best):
        return root @ (x - best)

    found = uncertainty(residuals, solve(residuals, np.zeros(3), **given), errordef=0.5, **given)
    np.testing.assert_allclose(found.covariance, np.linalg.inv(HESSIAN), rtol=1e-3)
    assert found.interval(2)[1] == 0.7


def test_a_parameter_on_a_bound_has_the_width_of_its_interval_as_its_error():
    def fun(x):
        return ((x[0] + 1) ** 2 + x[1] ** 2 + x[2] ** 2) / 2

    bounds = [(0, None), (None, None), (2, 2)]
    found = uncertainty(fun, minimize(fun, [1, 1, 2], bounds=bounds), bounds=bounds)
    np.testing.assert_allclose(found.errors, [np.sqrt(2) - 1, 1, 0], rtol=0.01)
    assert found.at_bound.tolist() == [True, False, True]
    assert found.interval(2) == (2, 2)
    assert [line.split(maxsplit=3)[3:] for line in str(found).splitlines()[1:]] == [
        ["at bound"],
        [],
        ["fixed"],
    ]


@pytest.mark.parametrize("seed", range(4))
def test_undetermined_parameters_have_infinite_errors_and_spoil_no_other(seed):
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 4)

    def fun(x):
        a, b, c, d = x / units
        return bowl(np.array([a, b, c + d]))

    found = uncertainty(fun, minimize(fun, units, method=irn_hybrid))
    known = np.sqrt(np.linalg.inv(HESSIAN).diagonal())
    assert found.undetermined.tolist() == [False, False, True, True]
    np.testing.assert_allclose(found.errors / units, [*known[:2], np.inf, np.inf], rtol=0.01)
    assert found.interval(2) == (-np.inf, np.inf)
    total = found.interval(lambda x: (x / units)[2:].sum())
    np.testing.assert_allclose(total, BEST[2] + known[2] * np.array([-1, 1]), atol=0.01)


def test_a_result_that_is_not_a_minimum_is_said_to_be_and_is_left_alone():
    early = minimize(bowl, np.zeros(3), options={"maxiter": 1})
    before, found = early.x.copy(), uncertainty(bowl, early)
    with pytest.warns(OptimizeWarning, match="`result` is not a minimum"):
        np.testing.assert_allclose(found.x, BEST, atol=1e-5)
    np.testing.assert_array_equal(early.x, before)


def test_names_stay_text():
    found = uncertainty(bowl, RESULT, names=["<b>&", "1", "a\n$x$"])
    assert found.interval("1") == found.interval(1)
    assert "<td>&lt;b&gt;&amp;</td><td>1.00</td><td>0.53</td>" in found._repr_html_()
    assert len(str(found).splitlines()) == 4


def test_the_plot_has_profiles_and_contours():
    need("matplotlib")
    from matplotlib import pyplot

    figure = uncertainty(bowl, RESULT, names=[r"$\no$", "b", "c"]).plot([0, 1])
    figure.canvas.draw()
    profile, parabola = (line.get_ydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(profile, parabola, atol=0.01)
    _, contour, ellipse, *_ = (line.get_xydata() for line in figure.axes[2].lines)
    np.testing.assert_allclose(contour.max(axis=0), ellipse.max(axis=0), atol=0.01)
    for panel in figure.axes[0], figure.axes[2]:
        assert [label.get_text() for label in panel.texts] == ["68%", "95%"]
    pyplot.close(figure)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_only_on_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_FOR", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    uncertainty(bowl, RESULT).interval(0)
    assert ("The interval of 'x[0]'" in capsys.readouterr().err) == is_terminal


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: uncertainty(bowl, BEST), "`result`"),
        (lambda: uncertainty(bowl, RESULT, errordef=0), "`errordef`"),
        (lambda: uncertainty(bowl, RESULT, names=["a", "a", "b"]), "`names`"),
        (lambda: uncertainty(bowl, RESULT, bounds=[(0, 1)] * 2), "`bounds`"),
        (lambda: uncertainty(bowl, RESULT).interval(0, 95), "`level`"),
        (lambda: uncertainty(bowl, RESULT).interval("mass"), "`names`"),
        (lambda: uncertainty(bowl, RESULT).interval(3), "no parameter 3"),
        (lambda: uncertainty(bowl, RESULT).contour(1, 1), "`i` and `j`"),
        (lambda: uncertainty(np.cosh, least_squares(np.cosh, [1.0], loss="cauchy")), "`loss`"),
    ],
)
def test_bad_input_is_named(ask, words):
    with pytest.raises((TypeError, ValueError, IndexError), match=words):
        ask()


def test_the_docstring_example_runs():
    (example,) = doctest.DocTestFinder().find(uncertainty, module=False, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 6)


@pytest.mark.parametrize("jac", [None, lambda x: HESSIAN @ (x - BEST)])
def test_errors_under_a_constraint_after_another_method(jac):
    normal = np.array([1.0, 2, -1])
    call = {"jac": jac, "constraints": optimize.LinearConstraint(normal, 1, 1)}
    found = uncertainty(bowl, minimize(bowl, np.zeros(3), method="SLSQP", **call), **call)
    free = np.linalg.inv(HESSIAN)
    wanted = free - np.outer(free @ normal, free @ normal) / (normal @ free @ normal)
    np.testing.assert_allclose(found.covariance, wanted, atol=1e-3)


def test_a_warning_points_at_the_callers_line():
    start = optimize.OptimizeResult(x=np.zeros(3))
    with pytest.warns(OptimizeWarning, match="not a minimum") as caught:
        assert uncertainty(bowl, start).errors.all()
    assert caught[0].filename == __file__
