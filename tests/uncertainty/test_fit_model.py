"""``fit_model``, against statsmodels' exact results and against ``curve_fit``."""

import doctest
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from scipy_irn import curve_fit, fit_model
from tests.support import need

TIMES, GRID = np.linspace(0, 4, 12), np.linspace(-1, 5, 7)


def parabola(t, level, slope, bend):
    return level + slope * t + bend * t**2


def decay(t, size, rate, base):
    return size * np.exp(-rate * t) + base


SEEN = decay(TIMES, 3, 0.7, 0.5) + 0.05 * np.cos(9 * TIMES)


@pytest.mark.parametrize("level", [0.6827, 0.95])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_model_has_the_exact_results_of_statsmodels(seed, is_weighted, level):
    def sigma_at(t):
        return 0.1 + 0.05 * np.clip(t, 0, 4) * is_weighted

    seen = np.random.default_rng(seed).normal(parabola(TIMES, 1, 2, -0.3), sigma_at(TIMES))
    fit = fit_model(parabola, TIMES, seen, sigma=sigma_at(TIMES))
    design, new = (np.vander(t, 3, increasing=True) for t in (TIMES, GRID))
    exact = need("statsmodels.api").WLS(seen, design, sigma_at(TIMES) ** -2).fit()
    np.testing.assert_allclose(fit.x, exact.params, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, exact.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(fit.residuals, exact.resid, atol=1e-6)
    assert (fit.chi_square, fit.degrees_of_freedom) == pytest.approx((exact.ssr, exact.df_resid))
    ends = np.array([fit.interval(name, level) for name in ("level", "slope", "bend")])
    assert (np.abs(ends - exact.conf_int(1 - level)).T < 1e-3 * exact.bse).all()
    bands = exact.get_prediction(new, weights=sigma_at(GRID) ** -2)
    for scatter in (False, True):
        values, *edges = fit.predict(list(GRID), level, scatter)
        np.testing.assert_allclose(values, bands.predicted_mean, atol=1e-6)
        np.testing.assert_allclose(
            np.transpose(edges), bands.conf_int(scatter, 1 - level), atol=1e-5
        )


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"sigma": 0.05, "absolute_sigma": True},
        {"sigma": 0.01 * (np.eye(12) + 0.3)},
        {"loss": "soft_l1", "f_scale": 0.03},
        {"loss": "soft_l1", "f_scale": 2.0, "sigma": 0.05, "absolute_sigma": True},
        {"bounds": ([0, 0, 0.5], [9, 9, 0.5])},
        {"constraints": {"type": "eq", "fun": lambda p: p[0] + p[2] - 3.5}},
        {"jac": lambda t, a, k, c: np.c_[np.exp(-k * t), -a * t * np.exp(-k * t), t**0]},
        {"maxfev": 500, "method": "trf", "nan_policy": "omit"},
    ],
)
def test_it_has_the_values_and_covariance_of_curve_fit(given):
    fit, (values, covariance) = (f(decay, TIMES, SEEN, **given) for f in (fit_model, curve_fit))
    np.testing.assert_allclose(fit.x, values, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3, atol=1e-12)
    k = 1.0 if given.get("absolute_sigma") else stats.t.ppf(0.84135, fit.degrees_of_freedom)
    assert np.ptp(fit.interval("rate")) / 2 == pytest.approx(k * fit.errors[1], rel=0.05)


def test_an_outlier_widens_neither_a_robust_interval_nor_the_band_of_scatter():
    clean, dirty = (
        fit_model(decay, TIMES, SEEN + far * (TIMES == TIMES[5]), loss="cauchy", f_scale=0.1)
        for far in (0, 3)
    )
    assert np.ptp(dirty.interval("rate")) < 2 * np.ptp(clean.interval("rate"))
    assert np.ptp(dirty.predict(2.0, scatter=True)) < 2 * np.ptp(clean.predict(2.0, scatter=True))


def test_a_redundant_parameter_leaves_the_band_as_it_was():
    fit = fit_model(lambda t, a, b, rate, base: decay(t, a * b, rate, base), TIMES, SEEN)
    assert fit.undetermined.tolist() == [True, True, False, False]
    assert fit.degrees_of_freedom == 9
    np.testing.assert_allclose(fit.predict(GRID), fit_model(decay, TIMES, SEEN).predict(GRID), 1e-4)


def test_a_parameter_on_a_bound_is_flagged_and_its_interval_ends_there():
    fit = fit_model(decay, TIMES, SEEN, bounds=([0, 0, 0.55], 9))
    assert fit.at_bound.tolist() == [False, False, True]
    assert fit.interval("base")[0] == 0.55
    assert np.isfinite(fit.predict(GRID)).all()


def test_data_with_no_scatter_have_intervals_of_no_width():
    fit = fit_model(decay, TIMES, decay(TIMES, 3, 0.7, 0.5))
    np.testing.assert_allclose(fit.interval("rate"), 0.7, rtol=1e-9)
    np.testing.assert_allclose(fit.predict(1.0), decay(1.0, 3, 0.7, 0.5), rtol=1e-9)
    assert "rate" in str(fit)


def test_the_report():
    fit = fit_model(decay, TIMES, SEEN)
    values, covariance = optimize.curve_fit(decay, TIMES, SEEN)
    lines, errors = str(fit).splitlines(), np.sqrt(covariance.diagonal())
    assert lines[2].split() == ["rate", f"{values[1]:.3f}", f"{errors[1]:.3f}"]
    assert lines[4].startswith(f"χ² = {np.sum((decay(TIMES, *values) - SEEN) ** 2):.4g} for 9 deg")
    assert lines[5] == f"correlation of rate and base: {covariance[1, 2] / errors[1:].prod():+.3f}"
    assert repr(fit) == str(fit)
    assert lines[5] in fit._repr_html_()


def test_parameters_with_no_names_are_numbered():
    fit = fit_model(lambda t, size, *rest: decay(t, size, *rest), TIMES, SEEN, [1, 1, 1])
    assert fit.names == ("size", "p[1]", "p[2]")


def test_it_keeps_its_data_and_can_be_pickled():
    seen = SEEN.copy()
    fit, expected = fit_model(decay, TIMES, seen), fit_model(decay, TIMES, SEEN).interval("rate")
    seen[:] = 0
    assert fit.interval("rate") == expected
    opened = pickle.loads(pickle.dumps(fit))
    assert (str(opened), opened.interval("rate")) == (str(fit), expected)


@pytest.mark.parametrize("xdata", [TIMES, np.array([TIMES, TIMES])])
def test_the_plot_has_the_data_the_curve_and_the_residuals(xdata):
    need("matplotlib")
    from matplotlib import pyplot

    fit = fit_model(lambda t, *p: decay(np.atleast_2d(t)[0], *p), xdata, SEEN, [1, 1, 1], 1 + TIMES)
    figure = fit.plot_fit()
    figure.canvas.draw()
    top, bottom = figure.axes
    np.testing.assert_allclose(np.float64(top.lines[0].get_ydata()), SEEN)
    np.testing.assert_allclose(top.lines[1].get_ydata()[[0, -1]], decay(TIMES[[0, -1]], *fit.x))
    np.testing.assert_allclose(np.float64(bottom.lines[0].get_ydata()), SEEN - decay(TIMES, *fit.x))
    pyplot.close(figure)


def test_the_docstring_example_runs():
    (example,) = doctest.DocTestFinder().find(fit_model, module=False, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 3)
