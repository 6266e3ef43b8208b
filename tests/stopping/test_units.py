"""Each variable in its own units: the right answer, and the right errors."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, minimize

from benchmarks import fits
from benchmarks.problems import nist
from scipy_irn import irn_hybrid
from tests.support import (
    Case,
    basin,
    logistic,
    logistic_fit,
    quadratic,
    quiet,
    rosenbrock,
    rotation,
)

FITS = {fit.name: fit for group in fits.sets().values() for fit in group}
NATURAL = [fit.name for title in ("natural", "natural, rescaled") for fit in fits.sets()[title]]


def silent(case):
    return case.wrapped(lambda _, function: quiet(function))


def in_units(case, f_unit, units, shifts=0.0):
    """The same problem in z = units·(x + shifts)."""
    return Case(
        lambda z: f_unit * case.fun(z / units - shifts),
        lambda z: f_unit / units * case.jac(z / units - shifts),
        lambda z: f_unit / np.outer(units, units) * case.hess(z / units - shifts),
        units * (case.x0 + shifts),
    )


@pytest.mark.parametrize("seed", range(12))
def test_units_and_offsets_change_neither_the_answer_nor_the_verdict(method, given, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    banana = replace(rosenbrock(2), x0=np.array([-1.2, 1]))
    case = silent([logistic_fit(n, seed), basin(n), banana.rescaled(offset=1.0)][seed % 3])
    n, truth = case.x0.size, np.linalg.inv(case.hess(case.best))
    errors = np.sqrt(truth.diagonal())
    f_unit, *units = 10 ** rng.uniform(-12, 12, n + 1)
    shifts = errors * 10 ** rng.uniform(0, 8, n) * rng.integers(-1, 2, n) * (seed % 2)
    result = in_units(case, f_unit, np.array(units), shifts).solve(method, given)
    assert (result.success, result.hess_inv_kind) == (True, "measured"), result.message
    np.testing.assert_allclose((result.x / units - shifts - case.best) / errors, 0, atol=1e-3)
    found = np.sqrt(f_unit * np.diag(result.hess_inv)) / units
    np.testing.assert_allclose(found, errors, rtol=0.02)


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.parametrize("name", NATURAL)
def test_a_fit_in_natural_units(name, given):
    run = fits.run("irn_hybrid", FITS[name], given)
    assert (run["success"], run["solved"], run["errors"]) == (True, True, True)


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.slow
def test_nists_regressions(given):
    runs = [fits.run("irn_hybrid", fit, given) for fit in fits.sets()["NIST"]]
    assert sum(run["success"] and run["solved"] for run in runs) >= 51
    assert sum(run["errors"] for run in runs) >= 46


@pytest.mark.parametrize("name", ["Misra1a", "Gauss1", "Lanczos2", "MGH10"])
def test_the_benchmarks_reference_errors_are_nists(name):
    """NIST's leave out the residuals' part of the Hessian, which is slight in these fits."""
    fit = FITS[f"{name}/1"]
    errors = np.linalg.norm(fit.root, axis=1) * np.sqrt(2 * fit.one_sigma)
    np.testing.assert_allclose(errors, nist.CERTIFIED[name]["errors"], rtol=0.01)


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.parametrize("name", ["cavity_resonance", "trend_by_year", "Hahn1/2", "Lanczos3/2"])
def test_the_exact_inverse_of_an_ill_conditioned_fit_is_not_singular(name, given):
    fit = FITS[name]
    result = minimize(
        *(fit.fun, fit.best * (1 + 1e-9)),
        jac=fit.jac if given == "gradient" else None,
        method=irn_hybrid,
        options={"hess_inv": "exact"},
    )
    assert result.hess_inv_kind == "measured"
    assert fit.errors_match(np.asarray(result.hess_inv), 0.01)


@pytest.mark.parametrize(("n", "kind"), [(3, "measured"), (30, "measured"), (300, "estimated")])
def test_the_result_says_how_hess_inv_was_found(n, kind):
    case = basin(n)
    result = case.solve(irn_hybrid, "gradient")
    assert (result.hess_inv_kind, kind in result.message) == (kind, True)
    if kind == "measured":
        np.testing.assert_allclose(result.hess_inv @ case.hess(case.best), np.eye(n), atol=1e-3)
    assert case.solve(irn_hybrid, "gradient", tol=1e-4).hess_inv_kind == "estimated"


def test_a_line_of_minima_is_a_singular_success(method, given):
    matrix = rotation(4) * [0, 1, 5, 20] @ rotation(4).T
    result = quadratic(matrix, np.ones(4)).rescaled(offset=2.0).solve(method, given)
    assert (result.success, result.hess_inv_kind) == (True, "singular"), result.message
    assert "rank 3 of 4" in result.message
    np.testing.assert_allclose(matrix @ (result.x - 1), 0, atol=1e-4)
    np.testing.assert_allclose(result.hess_inv, np.linalg.pinv(matrix, 1e-10), atol=1e-2)


def test_a_curved_valley_of_minima_is_singular_too(method, given):
    """Only the product of the two variables is determined."""
    case = Case(
        lambda x: 1 + (x[0] * x[1] - 3) ** 2,
        lambda x: 2 * (x[0] * x[1] - 3) * x[::-1],
        lambda x: 2 * np.outer(x[::-1], x[::-1]) + 2 * (x[0] * x[1] - 3) * (1 - np.eye(2)),
        np.array([1.0, 0.4]),
    )
    result = case.solve(method, given)
    assert (result.success, result.hess_inv_kind) == (True, "singular"), result.message
    assert result.x.prod() == pytest.approx(3, abs=1e-5)
    with pytest.warns(OptimizeWarning, match="rank 1 of 2"):
        case.solve(method, given, options={"hess_inv": "exact"})


@pytest.mark.parametrize("constant", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.slow
def test_a_huge_first_value_excuses_nothing(method, given, constant, unit):
    case = Case(
        lambda x: np.cosh(x[0]) - 1 + (x[1] - 5) ** 2 + constant,
        lambda x: np.array([np.sinh(x[0]), 2 * (x[1] - 5)]),
        lambda x: np.diag([np.cosh(x[0]), 2]),
        np.array([90.0, 1]),
    )
    result = silent(case).rescaled(1 / unit, unit).solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x / unit, [0, 5], atol=1e-3)


@pytest.mark.parametrize("remainder", [0, 1e-30])
def test_an_f_whose_terms_cancel_is_finished_by_its_gradient(remainder):
    case = Case(
        lambda x: np.cosh(x[0]) - 1 + (x[1] - 5) ** 2 + remainder,
        lambda x: np.array([np.sinh(x[0]), 2 * (x[1] - 5)]),
        None,
        None,
    )
    starts = (replace(silent(case), x0=[a, 1.0]).rescaled(1e-9, 1e9) for a in range(60, 100))
    assert all(start.solve(irn_hybrid, "gradient").success for start in starts)


@pytest.mark.parametrize(("start", "distance"), [(0.0, 1e13), (0.0, 1e17), (1.0, 1e14), (1e-20, 1)])
def test_a_minimum_that_the_start_says_nothing_of(method, given, start, distance):
    best = np.array([0.7, -1.9, 2.6])
    case = quadratic(rotation(3) * [1, 2, 5] @ rotation(3).T, best).rescaled(x=distance)
    result = replace(case, x0=np.full(3, start)).solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x / distance, best, atol=1e-5)


def test_a_maximum_on_a_bound_is_left(method, given):
    case = Case(
        lambda x: 3 + np.cos(x[0]) + (x[1] - 1) ** 2,
        lambda x: np.array([-np.sin(x[0]), 2 * (x[1] - 1)]),
        lambda x: np.diag([-np.cos(x[0]), 2]),
        np.zeros(2),
    )
    result = case.solve(method, given, bounds=[(0, 5), (None, None)])
    assert result.success
    np.testing.assert_allclose(result.x, [np.pi, 1], atol=1e-4)


def test_a_start_on_a_plateau_finds_its_edge(method):
    time = np.arange(1.0, 9)
    seen = 4 * -np.expm1(-0.5 * time)
    fun = quiet(lambda p: np.sum((p[0] * -np.expm1(-p[1] * time) - seen) ** 2))
    np.testing.assert_allclose(minimize(fun, [1, 60], method=method).x, [4, 0.5], atol=1e-4)


@pytest.mark.parametrize("given", ["function", "gradient"])
def test_a_plateau_is_left_where_f_falls_only_if_another_variable_follows(given):
    """Along u alone, f rises from the plateau at u = inf. Some runs overshoot onto it."""
    coupling, reached = 1.1, 0

    def fun(x):
        t, y = 1 - np.tanh(x[0]), x[1]
        return 1 + t * t + y * y + 2 * coupling * t * y + t**4

    def jac(x):
        t, y = 1 - np.tanh(x[0]), x[1]
        return 2 * np.array([(t + coupling * y + 2 * t**3) * t * (t - 2), y + coupling * t])

    for start in np.random.default_rng(0).normal([0, 29], 0.2, (20, 2)):
        result = minimize(fun, start, jac=jac if given == "gradient" else None, method=irn_hybrid)
        reached += result.fun == pytest.approx(1 - (coupling**2 - 1) ** 2 / 4)
    assert reached >= 19


def test_a_rate_whose_amplitude_is_zero_is_not_probed_into_overflow():
    time = np.arange(0.0, 2000, 100)
    seen = 3 * np.exp(-1e-3 * time)
    result = minimize(
        lambda p: sum(
            (p[0] * math.exp(-p[1] * t) - y) ** 2 for t, y in zip(time, seen, strict=True)
        ),
        [0, 0],
        method=irn_hybrid,
    )
    np.testing.assert_allclose(result.x, [3, 1e-3], rtol=1e-5)


def test_separable_data_are_said_to_have_no_finite_minimiser(given):
    design = np.random.default_rng(0).normal(size=(30, 3))
    result = silent(logistic(design, design[:, 0] > 0)).solve(irn_hybrid, given)
    assert result.success
    assert "no finite minimiser" in result.message
    assert result.fun < 1e-8


def test_tol_but_not_gtol_is_excused_at_a_confirmed_minimum(method, given):
    case = logistic_fit(4, 0)
    result = case.solve(method, given, tol=1e-30)
    assert result.success, result.message
    assert "rounding keeps" in result.message
    np.testing.assert_allclose(result.x, case.best, atol=1e-5)
    assert not case.solve(method, given, tol=1e-30, options={"gtol": 1e-30}).success


def test_a_limit_met_while_polishing_a_confirmed_minimum_is_no_failure():
    case = basin().rescaled(1e6, offset=1e12)
    whole = case.solve(irn_hybrid, "gradient", options={"history": True})
    assert whole.history["kind"][-1] == "newton"
    assert case.solve(irn_hybrid, "gradient", options={"maxiter": whole.nit - 1}).success


@pytest.mark.parametrize("given", ["gradient", "hessp"])
@pytest.mark.parametrize("start", [0.0, 1.7])
@pytest.mark.parametrize("odd", [1, 150])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_many_variables_of_which_some_have_other_units(method, given, start, odd, unit):
    n = 300
    units = np.where(np.random.default_rng(0).permutation(n) < odd, unit, 1.0)
    best = np.linspace(0.5, 1, n)

    def pull(v):
        return -np.diff(np.diff(v), prepend=0, append=0)

    case = Case(
        lambda z: np.sum(np.cosh(x := z / units - best)) + x @ pull(x) / 2,
        lambda z: (np.sinh(x := z / units - best) + pull(x)) / units,
        None,
        start * units,
        product=lambda z, p: (np.cosh(z / units - best) * p / units + pull(p / units)) / units,
    )
    result = silent(case).solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x / units, best, atol=1e-2)


@pytest.mark.parametrize("top", [1e5, 1e9])
def test_variables_beside_huge_terms_are_not_flung_far_away(top):
    window, furthest = np.ones(3), []
    result = minimize(
        lambda x: np.sum(np.convolve(x, window) ** 4) + x @ x + 1,
        np.geomspace(1e-6, top, 100),
        jac=lambda x: np.correlate(4 * np.convolve(x, window) ** 3, window, "valid") + 2 * x,
        method=irn_hybrid,
        callback=lambda x: furthest.append(np.abs(x[:25]).max()),
    )
    assert result.success
    np.testing.assert_allclose(result.x, 0.0, atol=1e-3)
    assert max(furthest) < top / 100


@pytest.mark.parametrize("unit", [1e-300, 1e-200, 1e-140, 1e140, 1e200, 1e300])
def test_a_curvature_beyond_the_range_of_floats_gives_no_false_success(unit):
    def fun(x):
        with np.errstate(all="ignore"):
            return np.sum((x / unit - 1) ** 2) + 1

    result = minimize(fun, [3 * unit, 2 * unit], method=irn_hybrid)
    assert result.success == (1e-150 < unit < 1e150)
    assert result.success == np.allclose(result.x / unit, 1, atol=1e-4)
