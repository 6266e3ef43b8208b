"""Fits that mislead a Jacobian, hopeless ones, and arguments as users really pass them."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.linalg import lapack
from scipy.optimize import OptimizeWarning

from scipy_irn import curve_fit, least_squares

TIMES = np.linspace(0, 4, 30)


def decay(t, size, rate, base):
    return size * np.exp(-rate * t) + base


SEEN = decay(TIMES, 3, 0.7, 0.5) + 0.05 * np.cos(9 * TIMES)


def misses(p):
    return decay(TIMES, *p) - SEEN


def assert_same_fit(found, expected, rtol=1e-4):
    np.testing.assert_allclose(found[0], expected[0], rtol)
    np.testing.assert_allclose(np.diag(found[1]), np.diag(expected[1]), 100 * rtol)


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_is_only_rounding_moves_nothing(seed):
    """A round spot has no angle."""

    def spot(xy, height, wide, narrow, angle):
        turned = (xy[0] + 1j * xy[1]) * np.exp(-1j * angle)
        return height * np.exp(-0.5 * ((turned.real / wide) ** 2 + (turned.imag / narrow) ** 2))

    xy, true = np.mgrid[-7:8, -7:8].reshape(2, -1), [500, 1.9, 1.3, 0.4]
    image = spot(xy, *true) + np.random.default_rng(seed).normal(0, 5, 225)
    values, covariance = curve_fit(spot, xy, image, [400, 2, 2, 0.5])
    expected = optimize.curve_fit(spot, xy, image, true)[1]
    assert abs(values[3]) < 10
    np.testing.assert_allclose(covariance[[0, 3], [0, 3]], expected[[0, 3], [0, 3]], 1e-2)


def test_a_model_that_is_rounded_to_four_decimals():
    found = curve_fit(lambda t, *p: decay(t, *p).round(4), TIMES, SEEN, [1, 1, 1])
    assert_same_fit(found, optimize.curve_fit(decay, TIMES, SEEN), 1e-3)


def test_a_dense_row_makes_no_square_matrix():
    def solve(n):
        rows = sparse.vstack([sparse.identity(n), np.ones((1, n))]).tocsr()
        seen = np.append(np.cos(np.arange(n)), 1.0)
        return least_squares(lambda x: rows @ x - seen, np.zeros(n), lambda x: rows), seen

    solve(300)  # compiles
    tracemalloc.start()
    found, seen = solve(3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.cost == pytest.approx(0.5 * (seen[:-1].sum() - 1) ** 2 / 3001, rel=1e-6)
    assert peak < 3000**2


def test_a_valley_to_infinity_ends_soon_and_says_so():
    """From a time of 1, the first step crosses to negative times, where a line fits best."""
    t, calls = np.linspace(0, 25, 100), []
    seen = 1e4 * np.exp(-t / 4) + 100 + 50 * np.cos(9 * t)

    def model(t, size, time, base):
        calls.append(None)
        return decay(t, size, 1 / time, base)

    with pytest.raises(RuntimeError, match="long valley"):
        curve_fit(model, t, seen, [-1e3, -50, 5e3])
    assert len(calls) < 5000


def test_a_sharp_step_is_not_placed_in_silence():
    seen = 2.0 * (TIMES > 1.7) + 0.1 * np.cos(9 * TIMES)
    with pytest.warns(OptimizeWarning, match="`place`"):
        curve_fit(lambda t, size, place: size * (t > place), TIMES, seen, [1, 2.5])


@pytest.mark.parametrize("seed", range(5))
def test_a_robust_line_with_a_tiny_scale_does_not_crawl(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(40, 8)) * np.geomspace(1, 100, 8)
    seen = rng.normal(size=40) * np.where(np.arange(40) < 6, 1e5, 1)
    # scipy 1.11 writes on the Jacobian that it is given.
    call = lambda p: design @ p - seen, np.zeros(8), lambda p: design.copy()
    found = least_squares(*call, loss="soft_l1", f_scale=0.03)
    polished = optimize.least_squares(call[0], found.x, call[2], loss="soft_l1", f_scale=0.03)
    assert found.success
    assert found.nfev < 500
    assert found.cost == pytest.approx(polished.cost, rel=1e-8)


@pytest.mark.parametrize("masked", ["xdata", "ydata", "sigma"])
def test_masked_data_are_left_out(masked):
    given, is_bad = {"xdata": TIMES, "ydata": SEEN, "sigma": 1 + TIMES}, np.arange(30) % 7 == 3
    expected = optimize.curve_fit(decay, **{name: a[~is_bad] for name, a in given.items()})
    given[masked] = np.ma.array(np.where(is_bad, 99.0, given[masked]), mask=is_bad)
    assert_same_fit(curve_fit(decay, **given), expected)


def test_masked_residuals_are_refused():
    with pytest.raises(ValueError, match="`fun` returned masked values"):
        least_squares(lambda p: np.ma.array(misses(p), mask=TIMES > 3), [1, 1, 1])


def test_a_float32_series_is_fitted_in_double_precision():
    axis = pytest.importorskip("pandas").Series(TIMES, dtype="float32")
    assert_same_fit(curve_fit(decay, axis, SEEN), optimize.curve_fit(decay, TIMES, SEEN))


def test_xtol_is_relative_under_lm():
    call = lambda t, k: np.exp(-k * t), 1e20 * TIMES, SEEN / 3.5, [1e-21]
    assert_same_fit(curve_fit(*call, xtol=1.5e-8), optimize.curve_fit(*call, xtol=1.5e-8))


def test_x0_is_not_a_name_for_p0():
    with pytest.raises(TypeError, match="x0"):
        curve_fit(decay, TIMES, SEEN, x0=[1, 1, 1])


def test_the_jacobian_of_one_parameter_may_be_a_vector():
    model, jac = lambda t, k: np.exp(-k * t), lambda t, k: -t * np.exp(-k * t)
    assert curve_fit(model, TIMES, model(TIMES, 0.5), jac=jac)[0] == pytest.approx([0.5])


def test_workers_may_return_an_array():
    found = least_squares(misses, [1, 1, 1], workers=lambda f, xs: np.array([f(x) for x in xs]))
    np.testing.assert_allclose(found.x, optimize.least_squares(misses, [1, 1, 1]).x, 1e-5)


def test_a_float32_f_scale_acts_as_the_same_float():
    scales = np.float32(0.03), float(np.float32(0.03))
    single, double = (least_squares(misses, [1, 1, 1], loss="huber", f_scale=s) for s in scales)
    assert single.cost == double.cost


def test_a_factorisation_that_fails_is_not_used(monkeypatch):
    monkeypatch.setattr(lapack, "dgesdd", lambda a: (0 * a, 0 * a[0], 0 * a, 1))
    assert_same_fit(curve_fit(decay, TIMES, SEEN), optimize.curve_fit(decay, TIMES, SEEN))


@pytest.mark.parametrize("size", [1e5, 1e9, 1e13, 1e22, 1e30])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the model itself, at far trials
def test_data_that_dwarf_the_start_are_fitted(size):
    def power(t, scale, exponent):
        return scale * (1 + t) ** exponent

    found = curve_fit(power, TIMES, power(TIMES, 2 * size, 1.5) + 1e-6 * size * np.cos(9 * TIMES))
    np.testing.assert_allclose(found[0], [2 * size, 1.5], rtol=1e-5)


@pytest.mark.parametrize("size", [1e5, 1e7, 1e9])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_rate_is_not_flung_on_to_a_plateau(size):
    def filling(t, level, rate):
        return level * (1 - np.exp(-rate * t))

    seen = size * (filling(TIMES, 1, 0.5) + 0.01 * np.cos(9 * TIMES))
    expected = optimize.curve_fit(filling, TIMES, seen, [size, 0.5])
    assert_same_fit(curve_fit(filling, TIMES, seen), expected)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_quintic_in_raw_calendar_years_reaches_its_least_cost(seed, start):
    rng, years = np.random.default_rng(seed), np.arange(1990.0, 2021)
    centred = (years - 2005) / 15
    seen = np.polyval(rng.normal(size=6), centred) + rng.normal(0, 0.05, years.size)
    found = least_squares(lambda p: np.polyval(p, years) - seen, np.full(6, start))
    assert found.success
    assert 2 * found.cost == pytest.approx(np.polyfit(centred, seen, 5, full=True)[1][0], rel=2e-3)


def test_the_covariance_under_a_loss_is_hubers_sandwich():
    seen = 2 * TIMES + 1 + np.cos(9 * TIMES) + 20 * (np.arange(TIMES.size) == 7)
    values, covariance = curve_fit(lambda t, a, b: a * t + b, TIMES, seen, loss="soft_l1")
    design = np.vander(TIMES, 2)
    r = design @ values - seen
    inverse = np.linalg.inv(design.T * (1 + r * r) ** -1.5 @ design)
    scatter = design.T * (r * r / (1 + r * r)) @ design
    np.testing.assert_allclose(covariance, inverse @ scatter @ inverse * 30 / 28, rtol=1e-3)
