"""Noise, walls, kinks and inexact derivatives: each is met in its own way, and named."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, linprog, minimize
from scipy.sparse.linalg import LinearOperator, splu

from benchmarks import fuzz
from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from tests.support import Case, basin, quadratic, quiet, rosenbrock


def noisy(case, in_f, in_g):
    def scatter(x, size=()):
        return np.random.default_rng([zlib.crc32(x.tobytes()), len(size)]).normal(size=size)

    return replace(
        case,
        fun=quiet(lambda x: case.fun(x) + in_f * scatter(x)),
        jac=quiet(lambda x: case.jac(x) + in_g * scatter(x, x.shape)),
    )


def calls(result):
    return max(result.nfev, result.njev) + result.nhev


@pytest.mark.parametrize("level", [1e-7, 1e-4])
def test_a_minimum_reached_to_the_noise_is_a_success_that_gives_its_level(method, given, level):
    case = basin().rescaled(offset=2.0)
    result = noisy(case, level, level).solve(method, given)
    assert result.success, result.message
    assert case.fun(result.x) - 2 < 30 * level
    if given in ("function", "gradient") and level == 1e-4:
        stated = float(result.message.partition("noise of ")[2].partition(" in f")[0])
        assert level / 10 < stated < level * 10


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.parametrize(("in_f", "in_g"), [(1e-5, 0), (0, 1e-4), (1e-5, 1e-4)])
def test_noise_in_f_or_g_at_most_doubles_the_calls(n, in_f, in_g):
    ratios = []
    for seed in range(5):
        start = np.random.default_rng(seed).normal(0, 0.5, n)
        case = replace(basin(n).rescaled(offset=2.0), x0=start)
        result = noisy(case, in_f, in_g).solve(irn_hybrid, "gradient")
        assert result.success, result.message
        assert case.fun(result.x) - 2 < 1e-3
        ratios.append(calls(result) / calls(case.solve(irn_hybrid, "gradient")))
    assert np.median(ratios) <= 2


@pytest.mark.parametrize("declared", [1e-4, (1e-4, 1e-4), [1e-4, [1e-4] * 4], (1e-4, None)])
@pytest.mark.parametrize("given", ["function", "gradient"])
def test_a_declared_noise_is_used_from_the_start(given, declared):
    case = basin().rescaled(offset=2.0)
    told = noisy(case, 1e-4, 1e-4).solve(irn_hybrid, given, options={"noise": declared})
    assert told.success
    assert " in f" in told.message
    assert case.fun(told.x) - 2 < 3e-3
    clean, coarse = (case.solve(irn_hybrid, given, options={"noise": v}) for v in (0, declared))
    assert coarse.nit < clean.nit


@pytest.mark.parametrize("level", np.linspace(0.5e-4, 1.5e-4, 20))
def test_noise_that_shrinks_with_f_does_not_end_the_run_early(given, level):
    case = basin()
    wobble = noisy(replace(case, fun=lambda x: 1.0), level, 0).fun
    result = replace(case, fun=quiet(lambda x: case.fun(x) * wobble(x))).solve(irn_hybrid, given)
    assert result.success, result.message
    assert case.fun(result.x) < 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_stairs_from_a_rounded_term_are_found_to_be_noise(seed):
    """Along each stair f is smooth, and has the wrong slope."""
    case, rng = basin(), np.random.default_rng(seed)
    large = 10 ** rng.uniform(8, 9)
    result = minimize(
        quiet(lambda x: 2 + case.fun(x) + ((x[0] + large) - large - x[0])),
        rng.normal(0, 0.5, 4),
        method=irn_hybrid,
        options={"maxfun": 800},
    )
    assert result.success, result.message
    assert case.fun(result.x) < 30 * np.spacing(large)


@pytest.mark.parametrize("level", np.geomspace(1e-8, 1e-4, 20))
def test_curvature_that_noise_hides_at_a_tiny_start_is_not_taken_for_zero(level):
    case = basin().rescaled(offset=2.0)
    result = replace(noisy(case, level, 0), x0=np.full(4, 1e-15)).solve(irn_hybrid, "function")
    assert result.success == (case.fun(result.x) < 2 + 100 * level), result.message


@pytest.mark.parametrize("seed", range(10))
def test_one_slight_jump_beside_the_minimum_does_not_spoil_the_errors(seed):
    """An integrator makes such jumps, where it changes its number of steps."""
    rng, case = np.random.default_rng(seed), basin().rescaled(offset=5.0)
    normal, aside = rng.normal(size=4), rng.uniform(-1e-5, 1e-5)
    result = minimize(
        quiet(lambda x: case.fun(x) + 4e-7 * (normal @ (x - case.best) > aside)),
        case.x0,
        method=irn_hybrid,
    )
    assert result.success, result.message
    errors = np.sqrt(np.diag(np.linalg.inv(case.hess(case.best))))
    np.testing.assert_allclose(np.sqrt(np.diag(result.hess_inv)), errors, rtol=0.05)


def test_a_tolerance_below_the_noise_is_a_failure_that_names_it(method):
    result = noisy(basin(), 1e-5, 1e-4).solve(method, "gradient", options={"gtol": 1e-9})
    assert result.status == 2
    assert "noise" in result.message
    assert "Loosen" in result.message
    assert result.nit < 200


def test_a_gradient_from_an_integrator_is_not_called_wrong(method):
    time = np.linspace(0.5, 8, 10)
    seen = 1 / (0.5 + 0.3 * time) + 0.02 * np.cos(5 * time)

    def both(p):
        def rates(_, u):
            return [-p[0] * u[0] ** 2, *(-2 * p[0] * u[0] * u[1:] - [u[0] ** 2, 0])]

        u = solve_ivp(rates, (0, 8), [p[1], 0, 1], t_eval=time).y
        return np.sum((u[0] - seen) ** 2) / 2, u[1:] @ (u[0] - seen)

    best = least_squares(lambda p: 1 / (1 / p[1] + p[0] * time) - seen, [0.3, 2]).x
    result = minimize(both, [0.8, 1.0], jac=True, bounds=[(0.01, 5)] * 2, method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, best, rtol=1e-2)


@pytest.mark.parametrize("beyond", [np.nan, 1e10])
@pytest.mark.parametrize("given", ["function", "gradient"])
def test_a_wall_short_of_the_minimum_is_named(method, given, beyond):
    case = quadratic(np.eye(2), np.array([2.0, 0])).rescaled(offset=1.0)
    result = replace(case, fun=lambda x: case.fun(x) if x[0] < 1 else beyond).solve(method, given)
    assert result.status == 2
    assert "wall" in result.message
    assert "`bounds`" in result.message
    assert "tolerance" not in result.message
    assert result.x[0] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_a_start_beside_a_penalty_cliff_is_not_rounding(method, side):
    case = quadratic(np.diag([3.0, 50]), side * np.array([0.2, 0.3]), side * np.array([0.5, 0.5]))
    result = replace(case, fun=lambda x: 1e10 if side * x.sum() > 1 else 7 + case.fun(x)).solve(
        method, "function"
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_is_named_and_not_blamed_on_the_gradient(method, seed):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(25, 4)), rng.normal(size=25)
    result = minimize(
        lambda x: (np.abs(design @ x - data).sum(), np.sign(design @ x - data) @ design),
        np.zeros(4),
        jac=True,
        method=method,
    )
    dual = linprog(data, A_eq=design.T, b_eq=np.zeros(4), bounds=(-1, 1))
    assert (result.status, result.success) == (6, False), result.message
    assert "kink" in result.message
    assert result.fun == pytest.approx(-dual.fun, rel=0.03)
    assert result.nfev < 2000  # the path is chaotic: over 40 seeds it takes up to about 1,300


@pytest.mark.parametrize("limit", [0.05, [0.05, 0.2, np.inf, 0.1]])
def test_max_step_bounds_every_move_and_every_trial(method, given, limit):
    case, tried, accepted = rosenbrock(), [], [rosenbrock().x0]
    watched = replace(case, fun=lambda x: (tried.append(x), case.fun(x))[1])
    result = watched.solve(method, given, callback=accepted.append, options={"max_step": limit})
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert np.max(np.abs(np.diff(accepted, axis=0)) / limit) == pytest.approx(1, abs=1e-9)
    nearest = (np.abs(np.array(tried)[:, None] - accepted) / limit).max(axis=2).min(axis=1)
    assert nearest.max() < 1.001


def test_a_step_cut_by_max_step_does_not_pass_for_convergence(method):
    options = {"max_step": 1e-4, "xtol": 1e-3, "maxiter": 30}
    assert basin().solve(method, options=options).status == 1


@pytest.mark.parametrize("n", [5, 300])
def test_a_nearly_straight_stretch_causes_no_wild_trial(method, n):
    """One secant pair there puts the minimum a million times too far."""
    tried = []
    case = Case(
        lambda x: (tried.append(np.abs(x).max()), np.hypot(1e-3, x - 3).sum())[1],
        lambda x: (x - 3) / np.hypot(1e-3, x - 3),
        None,
        np.linspace(-1, 1, n),
    )
    case.solve(method, "gradient", options={"maxiter": 8})
    assert max(tried) < 1e3


@pytest.mark.parametrize("spoilt", [0.0, -1.0, 1e-30])
def test_a_preconditioner_that_hides_variables_does_not_fool_the_verdict(method, spoilt):
    n = 300
    case = quadratic(banded(np.linspace(1, 3, n)), np.ones(n)).rescaled(1e-9, offset=1e-9)
    inverse = banded(np.where(np.arange(n) % 10, 1.0, spoilt))
    result = case.solve(method, options={"preconditioner": inverse})
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def cantilever(m=300):
    """A rod that is pulled hard and bent a little. Its tip should come down by about 0.27."""
    first = banded([1.0, -1], [0, -1], (m, m)) * m
    second = first @ first
    stiffness = sparse.block_diag([1e4 * first.T @ first, 1.25e-6 * second.T @ second]).tocsc() / m
    load = np.zeros(2 * m)
    load[m - 1], load[-1] = 1e3, -1e-6
    functions = lambda x: x @ (stiffness @ x / 2 - load), lambda x: stiffness @ x - load
    return Case(*functions, None, np.zeros(2 * m), product=lambda x, p: stiffness @ p), stiffness


@pytest.mark.parametrize("seed", range(5))
def test_an_estimate_that_misses_a_soft_mode_has_f_right_and_a_preconditioner_cures_it(seed):
    case, stiffness = cantilever()
    case = replace(case, x0=case.x0 + 1e-15 * seed)
    blind = case.solve(irn_hybrid)
    assert (blind.success, blind.hess_inv_kind) == (True, "estimated")
    assert "as estimated" in blind.message
    assert blind.fun == pytest.approx(-(1e3**2) / 2e4, rel=1e-6)
    inverse = LinearOperator(stiffness.shape, splu(stiffness).solve, dtype=float)
    cured = case.solve(irn_hybrid, options={"preconditioner": inverse})
    assert cured.success
    assert cured.x[-1] == pytest.approx(-1 / 3.75, rel=0.02)


def test_scales_that_were_measured_in_noise_make_no_direction_flat():
    """Noise in g gave two of this problem's variables a width that was 10⁴ times too small."""
    assert fuzz.outcome(fuzz.solve(11117)) == "right"


@pytest.mark.slow
def test_a_slice_of_the_fuzz():
    outcomes = [fuzz.outcome(fuzz.solve(seed, maxfun=30_000)) for seed in range(5000, 5160)]
    assert outcomes.count("false success") <= 1
    assert outcomes.count("right") >= 156
