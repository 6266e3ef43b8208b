"""Intervals, profiles and contours, against closed forms and brute-force profiles."""

import zlib

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import LinearConstraint, OptimizeWarning, brentq, minimize
from scipy.special import gammaln

from benchmarks import fits, intervals
from benchmarks.problems import natural
from scipy_irn import irn_hybrid, uncertainty


def fitted(fun, x0, method=irn_hybrid, **given):
    return uncertainty(fun, minimize(fun, x0, method=method, **given), **given)


def sigmas(level, freedom=1):
    return np.sqrt(stats.chi2.ppf(level, freedom))


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_a_gaussian_in_a_tight_box_in_any_units(seed, has_gradient):
    """The profile is then a bounded linear least-squares problem, which BVLS solves."""
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    matrix, y = rng.normal(size=(n + 2, n)) + rng.normal(size=(n + 2, 1)), rng.normal(size=n + 2)
    low, high, units = -rng.uniform(0, 1.5, n), rng.uniform(0, 1.5, n), 10 ** rng.uniform(-8, 8, n)

    def fun(x):
        assert ((low * units <= x) & (x <= high * units)).all()
        return np.sum((matrix @ (x / units) - y) ** 2) / 2

    jac = (lambda x: (matrix @ (x / units) - y) @ matrix / units) if has_gradient else None
    found = fitted(fun, np.zeros(n), jac=jac, bounds=optimize.Bounds(low * units, high * units))
    least = optimize.lsq_linear(matrix, y, (low, high), "bvls").cost
    for j, level in zip(range(n), [0.6827, 0.95] * n, strict=False):
        rest = np.arange(n) != j
        for end, bound in zip(found.interval(j, level), (low[j], high[j]), strict=True):
            shifted, box = y - matrix[:, j] * end / units[j], (low[rest], high[rest])
            rise = optimize.lsq_linear(matrix[:, rest], shifted, box, "bvls").cost - least
            miss = np.sqrt(2 * max(rise, 0)) - sigmas(level)
            assert abs(miss) < 0.02 or (miss < 0 and end == bound * units[j])


@pytest.mark.parametrize("fit", natural.fits()[::3], ids=lambda fit: fit.name)
def test_real_likelihoods_have_true_ends_for_few_calls(fit):
    fit, n = fits.in_other_units(fit), fit.x0.size
    record = intervals.run(intervals.ours, fit, has_contour=True)
    assert record["ends"].all()
    assert record["points"].all()
    assert record["for intervals"] <= 2 * n * 6 * (n + 2)


@pytest.mark.parametrize("seen", [0, 1, 3, 9])
def test_an_upper_limit_over_an_uncertain_background(seen):
    def fun(p):
        return p[0] + 4 * p[1] - seen * np.log(p[0] + p[1]) - 9 * np.log(p[1])

    def profile(signal):
        return optimize.minimize_scalar(lambda b: fun([signal, b]), bounds=(1e-9, 20)).fun

    found, best = fitted(fun, [1.0, 1.0], bounds=[(0, None), (1e-9, None)]), max(seen - 3, 0)
    target = profile(best) + sigmas(0.9) ** 2 / 2
    low, high = found.interval(0, 0.9)
    assert high == pytest.approx(brentq(lambda s: profile(s) - target, best, 40), rel=0.01)
    assert (low == 0) == (seen < 9)


def test_a_function_of_the_parameters_has_fiellers_interval():
    found = fitted(lambda p: ((p[0] - 3) ** 2 + (p[1] - 4) ** 2) / 2, [1.0, 1.0])
    k = sigmas(0.95) ** 2
    known = np.sort(np.roots([16 - k, -24, 9 - k]))
    np.testing.assert_allclose(found.interval(lambda p: p[0] / p[1], 0.95), known, atol=0.005)


def test_a_function_that_is_stationary_at_the_fit_or_stopped_by_bounds():
    found = fitted(lambda p: (p @ p) / 2, [0.1, 0.1], bounds=[(-0.3, 5), (-0.2, 5)])
    np.testing.assert_allclose(found.interval(np.sum), [-0.5, np.sqrt(2)], atol=0.01)
    free = fitted(lambda p: (p @ p) / 2, [1.0, 1.0])
    np.testing.assert_allclose(free.interval(lambda p: p[0] ** 2), [0, 1], atol=0.01)


@pytest.mark.parametrize("method", [irn_hybrid, "SLSQP"])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from scipy 1.11's SLSQP
def test_fractions_that_sum_to_one_have_the_binomial_interval(method):
    counts = np.array([3, 12, 25])
    given = {"bounds": [(1e-9, 1)] * 3, "constraints": LinearConstraint(np.ones(3), 1, 1)}
    found = fitted(lambda p: -counts @ np.log(p), np.ones(3) / 3, method, **given)

    def excess(p):
        return 3 * np.log(0.075 / p) + 37 * np.log(0.925 / (1 - p)) - 0.5

    known = brentq(excess, 1e-4, 0.075), brentq(excess, 0.075, 0.9)
    np.testing.assert_allclose(found.interval(0), known, atol=5e-4)
    shares = counts / 40
    known = (np.diag(shares) - np.outer(shares, shares)) / 40
    np.testing.assert_allclose(found.covariance, known, rtol=0.02)


def test_an_inequality_cuts_an_interval_short():
    disc = {"type": "ineq", "fun": lambda p: 1 - p @ p}
    found = fitted(lambda p: ((p[0] - 0.8) ** 2 + p[1] ** 2) / 2, [0.1, 0.1], constraints=disc)
    np.testing.assert_allclose(found.interval(0), [-0.2, 1], atol=0.005)
    np.testing.assert_allclose(found.interval(1), np.sqrt(0.84) * np.array([-1, 1]), atol=0.005)


def test_an_end_is_infinite_where_f_levels_off():
    found = fitted(lambda p: 2 * (np.exp(-p[0]) - 0.3) ** 2 + (p[1] - p[0]) ** 2, [0.0, 0.0])
    low, high = found.interval(0)
    assert (low, high) == (pytest.approx(-np.log(0.8), abs=0.01), np.inf)
    with pytest.warns(OptimizeWarning, match="not closed"):
        assert found.contour(0, 1).shape == (0, 2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_dispersion_that_runs_to_infinity_has_a_lower_limit():
    counts = np.tile([2, 3, 4, 5, 6], 6)

    def fun(p):
        mean, size = np.exp(p)
        logs = gammaln(counts + size) - gammaln(size) + counts * np.log(mean / (mean + size))
        return -np.sum(logs - size * np.log1p(mean / size))

    found, poisson = fitted(fun, [1.0, 1.0]), np.sum(4 - counts * np.log(4))
    known = brentq(lambda t: fun([np.log(4), t]) - poisson - 0.5, 0, 10)
    assert found.interval(1) == (pytest.approx(known, abs=0.02), np.inf)
    assert found.interval(lambda p: np.exp(p[1])) == (pytest.approx(np.exp(known), 0.02), np.inf)
    assert found.errors[0] == pytest.approx(120**-0.5, rel=0.02)
    np.testing.assert_allclose(
        found.interval(0), np.log(4) + np.array([-1, 1]) / 120**0.5, atol=0.003
    )


def test_an_end_beyond_the_domain_of_f_is_not_guessed():
    found = fitted(lambda p: p @ p / 2 if p[0] > -0.5 else np.nan, [1.0, 1.0])
    with pytest.warns(OptimizeWarning, match="lower end for 'x.0.' could not be found"):
        low, high = found.interval(0)
    assert np.isnan(low)
    assert high == pytest.approx(1, abs=0.01)


def gaussian(*centre, **given):
    return fitted(lambda p: np.sum((p - centre) ** 2) / 2, [1.0, 1.0], **given)


@pytest.mark.parametrize("below", [0.01, 0.5, 0.9, -0.5])
def test_a_ratio_has_no_end_if_its_denominator_may_be_0(below):
    assert gaussian(3.0, below).interval(lambda p: p[0] / p[1]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("which", "known"),
    [
        (lambda p: 1 / np.hypot(*p), [1 / 1.5, np.inf]),
        (lambda p: np.log(abs(p[0])), [-np.inf, np.log(1.3)]),
        (lambda p: 1 / p[0] ** 2, [1 / 1.3**2, np.inf]),
        (lambda p: np.arctan2(p[1], p[0]), [-np.pi, np.pi]),
        (lambda p: 7.0, [7, 7]),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_poles_and_jumps_inside_the_region(which, known):
    np.testing.assert_allclose(gaussian(0.3, 0.4).interval(which), known, atol=0.01)


@pytest.mark.parametrize(
    ("which", "known"),
    [(lambda p: np.exp(-p[0]), [0, 0.8]), (lambda p: p[0] ** 2, [np.log(0.8) ** 2, np.inf])],
)
def test_functions_over_a_region_that_has_no_end(which, known):
    found = fitted(lambda p: 2 * (np.exp(-p[0]) - 0.3) ** 2 + (p[1] - p[0]) ** 2, [0.0, 0.0])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found.interval(which), known, atol=0.01)


@pytest.mark.parametrize(
    ("which", "end"),
    [(lambda a: a, np.inf), (np.arcsinh, np.inf), (np.sin, 1), (lambda a: np.tanh(a / 30), 1)],
)
def test_functions_of_an_undetermined_parameter(which, end):
    found = fitted(lambda p: (p[0] + p[1] - 1) ** 2 + (p[2] - 1) ** 2, np.ones(3))
    np.testing.assert_allclose(found.interval(lambda p: which(p[0])), [-end, end], atol=0.01)


def test_functions_on_a_circle():
    found = gaussian(1.0, 0.0, constraints={"type": "eq", "fun": lambda p: p @ p - 1})
    np.testing.assert_allclose(found.interval(lambda p: p[1] ** 2), [0, 0.75], atol=0.01)
    with np.errstate(all="ignore"):
        assert found.interval(lambda p: p[0] / p[1]) == (-np.inf, np.inf)


TURNING = {
    "mixing": lambda p: np.sin(2 * p[0]) ** 2,
    "product": lambda p: p[0] * p[1],
    "radius": lambda p: np.hypot(p[0], p[1]),
    "size": lambda p: np.abs(p[0] - p[1]),
    "ripple": lambda p: np.cos(2 * p[0]) + 0.5 * p[1],
    "cubic": lambda p: p[0] ** 3 - p[0] + p[1] ** 2,
}


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 20))]
)
@pytest.mark.parametrize("name", TURNING)
def test_a_function_that_turns_has_the_range_that_a_search_of_the_region_finds(name, seed):
    rng, which = np.random.default_rng(seed), TURNING[name]
    centre, (tilt, bend), width = rng.normal(0, 0.6, 2), rng.normal(0, 0.4, 2), rng.uniform(0.2, 1)
    level = rng.choice([0.6827, 0.95])

    def fun(p):
        across = (p[0] - centre[0]) / width
        along = (p[1] - centre[1]) / width - tilt * across - 0.3 * bend * across**2
        return (across**2 + along**2) / 2 + (p[2] - p[0]) ** 2

    radii, turns = np.mgrid[0 : sigmas(level) : 400j, 0 : 2 * np.pi : 1500j]
    across, along = radii * np.cos(turns), radii * np.sin(turns)
    plane = across, along + tilt * across + 0.3 * bend * across**2
    values = which([middle + width * side for middle, side in zip(centre, plane, strict=True)])
    ends = fitted(fun, np.ones(3)).interval(which, level)
    np.testing.assert_allclose(ends, [values.min(), values.max()], atol=0.01 * np.ptp(values))


def test_the_phase_of_a_faint_wave_takes_few_calls():
    calls = []
    found = fitted(lambda p: calls.append(None) or np.sum((p - [0.3, 0.2]) ** 2) * 5, [1.0, 1.0])
    ends = found.interval(lambda p: np.arctan2(p[1], p[0]), 0.95)
    np.testing.assert_allclose(ends, [-np.pi, np.pi], atol=0.01)
    assert len(calls) < 5000


@pytest.mark.parametrize(
    ("which", "given", "known"),
    [
        (lambda p: p @ p, {}, [0, 1]),
        (lambda p: np.cos(p[0]), {}, [np.cos(1), 1]),
        (lambda p: p @ p, {"constraints": {"type": "eq", "fun": lambda p: p[0] - 1}}, [1, 2]),
    ],
)
def test_an_end_at_the_best_value_is_not_lost_to_rounding(which, given, known):
    found = gaussian(0.0, 0.0, **given)
    low, high = found.interval(which)
    assert low <= which(found.x) <= high
    np.testing.assert_allclose([low, high], known, atol=0.01)


def test_a_lower_minimum_is_reported_and_used():
    def fun(p):
        return 0.3 * (p[0] ** 2 - 1) ** 2 + 0.15 * p[0] + p[1] ** 2

    found = fitted(fun, [1.0, 0.1])
    assert found.x[0] > 0
    with pytest.warns(OptimizeWarning, match="A lower minimum"):
        low, high = found.interval(0, 0.9)
    assert found.x[0] == pytest.approx(np.roots([1.2, 0, -1.2, 0.15]).min(), abs=1e-4)
    for end in low, high:
        assert fun([end, 0]) - found.fun == pytest.approx(sigmas(0.9) ** 2 / 2, rel=0.02)


def banana(p):
    return (p[0] ** 2 + 9 * (p[1] - p[0] ** 2) ** 2 + (p[2] - p[0] * p[1]) ** 2) / 2


def test_a_profile_is_the_least_rise():
    found = fitted(banana, np.ones(3))
    for which in 0, lambda p: p[0]:
        values, rises = found.profile(which)
        assert values[0] < -2 < 2 < values[-1]
        np.testing.assert_allclose(rises, values**2 / 2, atol=1e-5)
    np.testing.assert_allclose(found.profile(0, [3, -1])[1], [4.5, 0.5], atol=1e-5)


@pytest.mark.parametrize("has_constraint", [False, True])
def test_a_contour_follows_a_bend(has_constraint):
    far = LinearConstraint([0, 0, 1], -99, 99) if has_constraint else ()
    x, y = fitted(banana, np.ones(3), constraints=far).contour(0, 1).T
    radius = sigmas(0.6827, 2)
    np.testing.assert_allclose(np.hypot(x, 3 * (y - x**2)), radius, atol=0.02)
    area = np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]) / 2
    assert area == pytest.approx(np.pi * radius**2 / 3, rel=0.05)


def test_a_contour_follows_a_bound():
    points = fitted(lambda p: p @ p / 2, [1.0, 1.0], bounds=[(-0.5, 9), (0, 9)]).contour(0, 1)
    on_circle = np.abs(np.hypot(*points.T) - sigmas(0.6827, 2)) < 0.02
    on_bound = np.isclose(points, [-0.5, 0], atol=1e-9).any(axis=1)
    assert (on_circle | on_bound).all()
    assert min(on_circle.sum(), on_bound.sum()) >= 10


def test_noise_in_f_does_not_move_an_end():
    found = fitted(lambda p: banana(p) + 1e-7 * (zlib.crc32(p.tobytes()) / 2**32), np.ones(3))
    np.testing.assert_allclose(found.interval(0), [-1, 1], atol=0.02)
