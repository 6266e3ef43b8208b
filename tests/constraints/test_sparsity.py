"""Large problems with no Hessian, or with no derivative at all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.fft import dct, idct
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from benchmarks import structured
from benchmarks.problems import trajectories
from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid

# By Ipopt, with about 50 nodes.
LEAST = {trajectories.rocket: -1.01283, trajectories.steering: 0.55468}
N = 300
CENTRE = np.linspace(1.0, 2.0, N)


def pairs(x):
    return x[::2] ** 2 + x[1::2] ** 2 - 1.0


def on_circles(fun=pairs, **keywords):
    """Each pair of variables goes to the nearest point of the unit circle."""
    given = {"jac": lambda x: x - CENTRE, "constraints": {"type": "eq", "fun": fun}} | keywords
    result = minimize(lambda x: np.sum((x - CENTRE) ** 2) / 2, np.ones(N), (), irn_hybrid, **given)
    assert result.success
    radii = np.repeat(np.hypot(CENTRE[::2], CENTRE[1::2]), 2)
    np.testing.assert_allclose(result.x, CENTRE / radii, atol=1e-6)
    return result


@pytest.mark.parametrize("given", structured.GIVEN)
@pytest.mark.parametrize("make", LEAST)
def test_a_trajectory_takes_newtons_steps_whatever_is_given(make, given):
    problem = make(240)
    record = structured.run("irn_hybrid", problem, np.inf, given)
    assert record["success"]
    assert record["f"] == pytest.approx(LEAST[make], abs=1e-4)
    assert record["nit"] <= 40
    assert record["calls"] < 10_000


def test_the_run_lands_on_its_active_bounds():
    problem = trajectories.rocket(120)
    result = structured.by_minimize(problem, irn_hybrid, np.inf)
    thrust = result.x[3::4]
    assert result.success
    assert (thrust[:3] == 3.5).all()
    assert (thrust[-10:] == 0.0).all()


@pytest.mark.parametrize("seed", range(2))
def test_each_state_may_have_its_own_units(seed):
    problem = trajectories.steering(250)
    units = np.append(np.tile(10.0 ** np.random.default_rng(seed).uniform(-4, 4, 5), 50), 1e3)
    bounds = type(problem.bounds)(problem.bounds.lb / units, problem.bounds.ub / units)
    parts = {"fun": lambda x: problem.fun(units * x), "rows": lambda x: problem.rows(units * x)}
    other = replace(problem, x0=problem.x0 / units, bounds=bounds, **parts)
    result = structured.by_minimize(other, irn_hybrid, np.inf, "function")
    assert result.success
    assert result.fun == pytest.approx(LEAST[trajectories.steering], abs=1e-4)


def test_a_limit_among_interior_steps_leaves_a_whole_result():
    problem = trajectories.rocket(240)
    rows = NonlinearConstraint(problem.rows, 0, 0, problem.jacobian)
    given = {"bounds": problem.bounds, "constraints": rows, "jac": problem.jac}
    options = {"maxiter": 5, "history": True}
    result = minimize(problem.fun, problem.x0, method=irn_hybrid, options=options, **given)
    assert result.status == 1
    assert set(result.history["kind"]) == {"interior"}
    assert np.isfinite(result.hess_inv @ result.jac).all()


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_a_pattern_that_misses_entries_costs_only_time(scheme):
    wrong = sparse.kron(sparse.identity(N // 2), [[1, 0]])
    on_circles(constraints=NonlinearConstraint(pairs, 0, 0, scheme, finite_diff_jac_sparsity=wrong))


def test_a_dense_jacobian_shows_its_pattern_too():
    calls = []

    def jacobian(x):
        calls.append(x)
        return 2 * np.kron(np.eye(N // 2), [[1, 1]]) * x

    result = on_circles(constraints={"type": "eq", "fun": pairs, "jac": jacobian})
    assert result.nit < 10
    assert len(calls) < 50


def test_the_constraints_go_to_the_workers_if_they_can():
    sent = []
    on_circles(options={"workers": lambda f, points: (sent.append(f), map(f, points))[1]})
    assert pairs in sent
    on_circles(lambda x: pairs(x), options={"workers": 2})  # a lambda cannot be pickled


def test_a_stop_iteration_in_a_difference_is_the_callers():
    calls = iter(range(20))
    with pytest.raises(StopIteration):
        on_circles(lambda x: pairs(x) + 0 * next(calls))


def test_a_scheme_for_the_hessian_of_a_constraint_gives_newtons_steps():
    axes = np.geomspace(1, 1e3, 12)

    def solve(*hess):
        rows = NonlinearConstraint(lambda x: axes @ x**2, 1, 1, lambda x: 2 * axes * x, *hess)
        given = {"jac": np.ones_like, "hess": lambda x: np.zeros((12, 12)), "constraints": rows}
        return minimize(np.sum, np.full(12, -0.02), method=irn_hybrid, **given)

    differenced, exact = solve("2-point"), solve(lambda x, v: np.diag(2 * v * axes))
    assert differenced.fun == pytest.approx(-np.sqrt(np.sum(1 / axes)), rel=1e-9)
    assert differenced.nit <= exact.nit + 1 < solve().nit


def dense_quadratic(n, condition):
    """Its Hessian has no pattern. Also its least value on the plane where the sum is 0."""
    values, centre = np.geomspace(1, condition, n), np.random.default_rng(0).normal(1, 1, n)

    def slopes(x):
        return idct(values * dct(x - centre, norm="ortho"), norm="ortho")

    given = {"fun": lambda x: (x - centre) @ slopes(x) / 2, "x0": np.zeros(n), "jac": slopes}
    plane = LinearConstraint(np.ones(n), 0, 0)
    return given | {"constraints": plane, "method": irn_hybrid}, centre.sum() ** 2 / n / 2


def test_one_equality_does_not_slow_a_learned_hessian():
    given, least = dense_quadratic(2000, 10)
    result = minimize(**given)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-7)
    assert result.nit < 35


def test_ftol_does_not_pass_on_the_short_steps_of_a_learned_hessian():
    given, least = dense_quadratic(250, 1e3)
    result = minimize(**given, options={"ftol": 1e-2})
    assert result.success
    assert result.fun - least < 1e-2


def test_a_long_chain_of_inequalities_needs_no_round():
    n = 10_000
    aims, weights = np.linspace(-1, 1, n), np.linspace(1, 10, n)
    falling = LinearConstraint(banded([1.0, -1.0], [0, 1], (n - 1, n)), 0, np.inf)
    given = {"jac": lambda x: weights * (x - aims), "constraints": falling, "method": irn_hybrid}
    result = minimize(lambda x: weights @ (x - aims) ** 2 / 2, np.ones(n), **given)
    assert result.success
    np.testing.assert_allclose(result.x, weights @ aims / weights.sum(), atol=1e-7)
    assert result.nfev < 20


def test_a_jacobian_that_cannot_fit_is_refused_with_its_size():
    rows = LinearConstraint(np.random.default_rng(0).normal(size=(50, 1000)), 0, 0)
    with pytest.raises(
        ValueError, match=r"50,000 entries.* needs 3\.\d+ MiB; `max_memory` is 1 MiB"
    ):
        minimize(
            np.sum,
            np.ones(1000),
            method=irn_hybrid,
            constraints=rows,
            options={"max_memory": 2**20},
        )


@pytest.mark.parametrize(("budget", "kind"), [(2**29, "measured"), (2**21, "estimated")])
def test_a_hessian_with_no_pattern_is_dense_if_that_fits(budget, kind):
    given, least = dense_quadratic(300, 10)
    result = minimize(**given, options={"max_memory": budget})
    assert (result.success, result.hess_inv_kind) == (True, kind)
    assert result.fun == pytest.approx(least, rel=1e-7)
