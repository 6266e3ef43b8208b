"""Everyday fits get the values and the errors of the closed form."""

import warnings

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeWarning

from benchmarks.problems.curves import KINDS, curve
from scipy_irn import curve_fit

SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 40))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_errors(kind, seed):
    fit = curve(kind, seed)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        values, errors = fit.fit(curve_fit)
    assert fit.is_answer(values, errors), ((values - fit.best) / fit.errors, errors / fit.errors)
    assert [each.category for each in caught] == [OptimizeWarning] * (kind == "deficient")


@pytest.mark.parametrize("kind", ["plain", "bounded"])
def test_scipy_confirms_the_closed_form(kind):
    for seed in range(10):
        fit = curve(kind, seed)
        assert fit.is_answer(*fit.fit(optimize.curve_fit))


def test_the_sandwich_is_the_scatter_of_repeated_fits():
    """One outlier makes the errors of a plain square six times too large."""
    t, rng, rates, errors = np.linspace(0, 4, 60), np.random.default_rng(0), [], []
    for _ in range(100):
        seen = 3 * np.exp(-0.7 * t) + rng.normal(0, 0.05, 60) + 40 * (t == t[7])
        call = lambda t, a, k: a * np.exp(-k * t), t, seen, [2.5, 1]
        values, covariance = curve_fit(*call, loss="soft_l1", f_scale=0.05)
        rates.append(values[1])
        errors.append(covariance[1, 1] ** 0.5)
    assert np.median(errors) == pytest.approx(np.std(rates), rel=0.3)
