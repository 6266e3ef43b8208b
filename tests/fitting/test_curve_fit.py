"""`curve_fit`'s answers and covariances, against linear algebra and NIST's certified errors."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeWarning

from benchmarks.problems import nist
from scipy_irn import curve_fit

X = np.linspace(-1.0, 2.0, 12)
DESIGN = np.vander(X, 3)
Y = DESIGN @ [0.5, -1.0, 2.0] + 0.1 * np.cos(7.0 * X)


def parabola(x, a, b, c):
    return a * x**2 + b * x + c


def generalised(design, y, covariance):
    """The estimate, its covariance, and the reduced χ²."""
    weights = np.linalg.inv(covariance)
    inverse = np.linalg.inv(design.T @ weights @ design)
    best = inverse @ design.T @ weights @ y
    r = design @ best - y
    return best, inverse, r @ weights @ r / (y.size - best.size)


@pytest.mark.parametrize("has_jacobian", [False, True])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("form", ["number", "vector", "matrix"])
def test_sigma_gives_generalised_least_squares(form, absolute, has_jacobian):
    errors = np.linspace(0.1, 0.3, X.size)
    full = np.outer(errors, errors) * 0.5 ** np.abs(X - X[:, None])
    forms = {"number": (0.2, 0.04 * np.eye(X.size)), "vector": (errors, np.diag(errors**2))}
    sigma, covariance = forms.get(form, (full, full))
    jac = (lambda *_: DESIGN) if has_jacobian else None
    popt, pcov = curve_fit(parabola, X, Y, sigma=sigma, absolute_sigma=absolute, jac=jac)
    best, inverse, reduced = generalised(DESIGN, Y, covariance)
    np.testing.assert_allclose(popt, best, rtol=1e-6)
    np.testing.assert_allclose(pcov, inverse * (1.0 if absolute else reduced), rtol=1e-4)


@pytest.mark.parametrize("name", sorted(nist.MODELS))
def test_nists_certified_errors(name):
    known, misfit = nist.CERTIFIED[name], nist.residuals(name)
    zeros = np.zeros(len(known["y"]))
    _, pcov = curve_fit(lambda _, *b: misfit(np.array(b)), None, zeros, known["starts"][1])
    # Lanczos1's residuals are the rounding of its data, so its cost has only three digits.
    within = 1e-2 if name == "Lanczos1" else 1e-3
    np.testing.assert_allclose(np.sqrt(np.diag(pcov)), known["errors"], rtol=within)


@pytest.mark.parametrize("seed", range(5))
def test_neither_units_nor_a_parameter_of_zero_change_the_covariance(seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 3)
    best, inverse, reduced = generalised(DESIGN, Y, np.eye(X.size))
    y = Y - best[1] * X
    popt, pcov = curve_fit(lambda x, *p: parabola(x, *(p / units)), X, y, [1, 0, 1] * units)
    np.testing.assert_allclose(popt / units, best * [1, 0, 1], atol=1e-6)
    np.testing.assert_allclose(pcov / np.outer(units, units), reduced * inverse, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("unit", [1e-30, 1e-20, 1e-12, 1e12])
def test_data_in_any_unit_can_start_from_the_default_guess(unit):
    def decay(x, size, rate, background):
        return size * np.exp(-rate * x) + background

    y = decay(X, 2, 1.3, 0.5) + 0.05 * np.cos(7 * X)
    known = optimize.curve_fit(decay, X, y)[0]
    np.testing.assert_allclose(curve_fit(decay, X, unit * y)[0] / [unit, 1, unit], known, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-40, 1e-19])
def test_a_plunge_towards_tiny_data_is_not_taken_for_an_exact_fit(unit):
    best = np.linalg.lstsq(DESIGN, Y, rcond=None)[0]
    np.testing.assert_allclose(curve_fit(parabola, X, unit * Y)[0] / unit, best, rtol=1e-4)


def test_a_fixed_parameter_has_no_variance_and_uses_no_degree_of_freedom():
    popt, pcov = curve_fit(parabola, X, Y, bounds=([-9, -9, 2], [9, 9, 2]))
    best, inverse, reduced = generalised(DESIGN[:, :2], Y - 2, np.eye(X.size))
    np.testing.assert_allclose(popt, [*best, 2], rtol=1e-6)
    np.testing.assert_allclose(pcov, np.pad(reduced * inverse, (0, 1)), rtol=1e-4)


def test_an_equality_reduces_the_covariance():
    popt, pcov = curve_fit(parabola, X, Y, constraints={"type": "eq", "fun": lambda p: p[0] + p[1]})
    basis = np.array([[1.0, 0], [-1, 0], [0, 1]])
    best, inverse, reduced = generalised(DESIGN @ basis, Y, np.eye(X.size))
    np.testing.assert_allclose(popt, basis @ best, rtol=1e-5)
    np.testing.assert_allclose(pcov, reduced * basis @ inverse @ basis.T, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (lambda x, a, b, c, d: parabola(x, a, b, c + d), "`c` and `d`"),
        (lambda x, a, b, c, d: parabola(x, a, b, c * d), "`c` and `d`"),
        (lambda x, a, b, c, d: parabola(x, a, b, c), "for `d`,"),
    ],
)
def test_an_undetermined_parameter_is_named_and_spoils_no_other(model, named):
    with pytest.warns(OptimizeWarning, match=named):
        popt, pcov, information, *_ = curve_fit(model, X, Y, full_output=True)
    best, inverse, reduced = generalised(DESIGN, Y, np.eye(X.size))
    np.testing.assert_allclose(popt[:2], best[:2], rtol=1e-5)
    np.testing.assert_allclose(pcov[:2, :2], reduced * inverse[:2, :2], rtol=1e-3)
    assert pcov[3, 3] == np.inf
    assert information["nfev"] <= 1000  # no crawl along the free direction


def test_nan_is_refused_or_omitted_with_its_sigma():
    y, sigma, kept = np.where(X < 0, np.nan, Y), np.linspace(1, 2, X.size), X >= 0
    for policy in None, "raise":
        with pytest.raises(ValueError, match="(?i)nan"):
            curve_fit(parabola, X, y, nan_policy=policy)
    popt = curve_fit(parabola, X, y, sigma=sigma, nan_policy="omit")[0]
    best = generalised(DESIGN[kept], Y[kept], np.diag(sigma[kept] ** 2))[0]
    np.testing.assert_allclose(popt, best, rtol=1e-6)


@pytest.mark.parametrize("method", ["lm", "trf"])
def test_full_output_has_scipys_keys(method):
    ours, theirs = (
        fit(parabola, X, Y, method=method, full_output=True)
        for fit in (curve_fit, optimize.curve_fit)
    )
    assert ours[2].keys() == theirs[2].keys()
    np.testing.assert_array_equal(ours[2]["fvec"], parabola(X, *ours[0]) - Y)
    assert ours[4] in (1, 2, 3, 4)


def test_a_fit_that_fails_raises_as_scipys_does():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(lambda x, a, b: a * np.exp(b * x), X, Y, maxfev=2)
    with pytest.raises(TypeError, match="unexpected keyword argument 'los'"):
        curve_fit(parabola, X, Y, los="huber")
