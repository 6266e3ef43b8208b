"""``curve_fit_many``, against scipy's ``curve_fit`` row by row, and against closed forms."""

import sys
import tracemalloc

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeWarning

from benchmarks.problems.curves import curve
from scipy_irn import curve_fit_many
from scipy_irn._many.table import CONVERGED
from scipy_irn._problem import progress

TIMES, START = np.linspace(0, 4, 30), [1.0, 1.0, 0.0]
TIGHT = {"ftol": 1e-13, "xtol": 1e-13}


def decay(t, size, rate, base):
    return size * np.exp(-rate * t) + base


def stack(count, seed=0):
    rng = np.random.default_rng(seed)
    true = rng.uniform([1, 0.4, 0], [5, 2, 1], (count, 3))
    return rng.normal(decay(TIMES, *true.T[..., None]), 0.05)


def assert_agrees(many, row, expected):
    values, covariance = expected
    errors = np.sqrt(covariance.diagonal())
    assert many.success[row], many.message[row]
    assert (np.abs(many.x[row] - values) <= 1e-2 * errors).all()
    np.testing.assert_allclose(many.errors[row], errors, rtol=1e-2)
    assert (np.abs(many.covariance[row] - covariance) <= 2e-2 * np.outer(errors, errors)).all()


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("shape", [(), (30,), (12, 1), (12, 30)])
def test_each_row_has_the_answer_of_scipy(shape, is_absolute):
    rng, seen = np.random.default_rng(1), stack(12)
    sigma, starts = rng.uniform(0.03, 0.1, shape), START + rng.uniform(0, 0.3, (12, 3))
    many = curve_fit_many(decay, TIMES, seen, starts, sigma, is_absolute)
    assert (many.message == CONVERGED).all()
    for row, own in enumerate(np.broadcast_to(sigma, seen.shape)):
        expected = optimize.curve_fit(decay, TIMES, seen[row], starts[row], own, is_absolute)
        assert_agrees(many, row, expected)
        misses = (decay(TIMES, *many.x[row]) - seen[row]) / own
        assert many.cost[row] == pytest.approx(misses @ misses / 2, rel=1e-7)


def test_each_row_has_its_own_bounds_and_is_never_called_outside_them():
    seen, upper = stack(12), np.column_stack([np.linspace(1.5, 6, 12), np.full((12, 2), 9.0)])

    def model(t, size, rate, base):
        assert np.min(rate) >= 0.8
        return decay(t, size, rate, base)

    many = curve_fit_many(model, TIMES, seen, START, bounds=([0, 0.8, -9], upper))
    assert (many.message == CONVERGED).all()
    assert (many.x[:, 0] == upper[:, 0]).any()
    for row in range(12):
        bounds = [0, 0.8, -9], upper[row]
        expected = optimize.curve_fit(decay, TIMES, seen[row], START, bounds=bounds, **TIGHT)
        assert_agrees(many, row, expected)


def test_a_fixed_parameter_has_no_error_and_costs_no_freedom():
    seen = stack(3)
    many = curve_fit_many(decay, TIMES, seen, [1, 1, 0.5], bounds=([0, 0, 0.5], [9, 9, 0.5]))
    assert (many.message == CONVERGED).all()
    for row in range(3):
        expected = optimize.curve_fit(lambda t, a, k: decay(t, a, k, 0.5), TIMES, seen[row])[1]
        np.testing.assert_allclose(many.covariance[row], np.pad(expected, (0, 1)), rtol=1e-2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", ["units", "offset", "pinned", "deficient", "single", "bounded"])
def test_hard_fits_get_the_closed_form(kind, seed):
    fit = curve(kind, seed)
    with np.errstate(all="ignore"):
        many = curve_fit_many(fit.model, fit.t, [fit.seen] * 2, fit.start, **fit.keywords)
    assert fit.is_answer(many.x[1], many.errors[1]), many.message[1]


@pytest.mark.parametrize(
    "model",
    [
        lambda t, size, rate, base: decay(t, size, rate if rate > 0 else 0.0, base),
        lambda t, size, rate, base: np.array([decay(each, size, rate, base) for each in t]),
        lambda t, size, rate, base: size * np.exp(-rate * t) / np.exp(-rate * t).sum() + base,
        lambda t, size, rate, base: size * np.cumsum(np.exp(-rate * t[::-1]))[::-1] + base,
        lambda t, size, rate, base: decay(t, size, rate, base) + 0.1 * np.any(size > 4),
    ],
    ids=["branch", "loop", "sum", "running sum", "mixes only far out"],
)
def test_a_model_that_does_not_broadcast_is_still_right(model):
    true = np.array([[2.0, 1.2, 0.3], [6.0, 0.8, 0.1], [3.0, 1.0, 0.5]])
    seen = [model(TIMES, *p) + 1e-3 * np.cos(9 * TIMES) for p in true]
    many = curve_fit_many(model, TIMES, seen, 0.9 * true)
    for row in range(3):
        assert_agrees(many, row, optimize.curve_fit(model, TIMES, seen[row], 0.9 * true[row]))


def test_the_model_is_called_for_many_rows_at_once():
    calls = []
    many = curve_fit_many(lambda *at: calls.append(None) or decay(*at), TIMES, stack(2000), START)
    assert many.success.all()
    assert len(calls) < 1000


def test_a_row_that_fails_spoils_no_other():
    seen, starts, sigma = stack(6), np.tile(START, (6, 1)), np.ones((6, 1))
    seen[1, 3], starts[2, 0], starts[3, 1], sigma[4] = np.nan, np.inf, -1e3, 0.0
    with np.errstate(all="ignore"):
        many = curve_fit_many(decay, TIMES, seen, starts, sigma)
    assert many.status.tolist() == [0, 3, 3, 3, 3, 0]
    for field in (many.x, many.errors, many.covariance, many.cost):
        assert np.isnan(field[1:5]).all()
    assert_agrees(many, 5, optimize.curve_fit(decay, TIMES, seen[5], START))


def test_rows_that_raise_give_one_warning():
    def model(t, size, rate, base):
        if np.any(size < 0):
            raise ValueError("no such size")
        return decay(t, size, rate, base)

    with pytest.warns(OptimizeWarning, match="1 of 3 rows raised.*no such size"):
        many = curve_fit_many(model, TIMES, stack(3), [START, [-1, 1, 0], START])
    assert many.status.tolist() == [0, 5, 0]


def test_a_flat_row_has_an_undetermined_rate():
    many = curve_fit_many(decay, TIMES, np.zeros((1, 30)), [0, 1, 0], 0.1, absolute_sigma=True)
    assert np.isinf(many.errors[0]).tolist() == [False, True, False]
    assert "`rate`" in many.message[0]


def test_masked_observations_are_left_out():
    seen, is_bad = stack(2), np.arange(30) % 7 == 3
    many = curve_fit_many(decay, TIMES, np.ma.array(seen + 9 * is_bad, mask=[is_bad] * 2), START)
    assert_agrees(many, 1, optimize.curve_fit(decay, TIMES[~is_bad], seen[1, ~is_bad], START))


def test_a_float32_memmap_is_read_a_piece_at_a_time(tmp_path):
    np.save(tmp_path / "stack.npy", stack(60_000).T.astype(np.float32))
    seen = np.load(tmp_path / "stack.npy", mmap_mode="r").T
    curve_fit_many(decay, TIMES, seen[:1], START)
    tracemalloc.start()
    many = curve_fit_many(decay, TIMES, seen, START)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(field.nbytes for field in many.values()) + 12 * 2**20  # the data take 14 MiB
    assert_agrees(many, 59_999, optimize.curve_fit(decay, TIMES, seen[-1], START))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_FOR", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    curve_fit_many(decay, TIMES, stack(5), START)
    assert ("5 of 5 rows" in capsys.readouterr().err) == is_terminal


def test_no_rows():
    assert curve_fit_many(decay, TIMES, stack(0), START).covariance.shape == (0, 3, 3)


@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"ydata": TIMES}, ValueError, "`ydata` must have a row"),
        ({"ydata": [[1, 2], [3]]}, ValueError, "`ydata`"),
        ({"ydata": stack(2) * 1j}, ValueError, "`ydata`"),
        ({"xdata": TIMES * np.nan}, ValueError, "`xdata`"),
        ({"p0": np.ones((4, 3))}, ValueError, "`p0` has shape"),
        ({"p0": [1, 1]}, TypeError, "argument"),
        ({"sigma": np.ones(7)}, ValueError, "`sigma` has shape"),
        ({"sigma": 0.0}, ValueError, "`sigma`"),
        ({"bounds": (2, 3)}, ValueError, "outside"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "`bounds`"),
        ({"f": lambda t, *p: t[:5]}, ValueError, "shape"),
        ({"f": lambda t, *p: 1 / 0}, ZeroDivisionError, "division"),
    ],
)
def test_bad_input(change, error, match):
    with pytest.raises(error, match=match):
        curve_fit_many(**{"f": decay, "xdata": TIMES, "ydata": stack(2), "p0": START, **change})
