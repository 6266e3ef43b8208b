"""What callers of SLSQP and trust-constr pass, and what they read."""

import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

from scipy_irn import irn_hybrid

CENTRE, NEAREST = np.array([3.0, 4.0]), [0.6, 0.8]
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def distance(x):
    return np.sum((x - CENTRE) ** 2)


def solve(constraints=DISC, fun=distance, x0=(0.1, -0.5), **keywords):
    return minimize(fun, x0, method=irn_hybrid, constraints=constraints, **keywords)


def disc(**keywords):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, 1, **keywords)


@pytest.mark.parametrize(
    "constraints",
    [
        DISC,
        (DISC,),
        iter([DISC]),
        {"type": "EQ", "fun": lambda x, r: [x @ x - r], "args": (1,), "jac": lambda x, r: 2 * x},
        {"type": "ineq", "fun": lambda x, r: np.array([[r - x @ x]]), "args": [1], "jac": None},
        disc(),
        disc(jac="3-point", hess=BFGS()),
        disc(jac="cs", hess="2-point"),
        disc(finite_diff_rel_step=1e-7, finite_diff_jac_sparsity=np.ones((1, 2))),
        disc(
            jac=lambda x: sparse.csr_matrix(2 * x), hess=lambda x, v: 2 * v[0] * sparse.identity(2)
        ),
        disc(jac=lambda x: 2 * x, hess=lambda x, v: aslinearoperator(2 * v[0] * np.eye(2))),
        LinearConstraint(NEAREST, -np.inf, 1),
        LinearConstraint(sparse.csr_array([NEAREST]), 1, 1),
        [
            DISC,
            LinearConstraint(np.eye(2), -5, [np.inf, 7]),
            NonlinearConstraint(np.sum, -np.inf, np.inf),
        ],
        [DISC, {"type": "eq", "fun": lambda x: np.empty(0)}],
    ],
)
def test_every_form(constraints):
    result = solve(constraints)
    assert result.success
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-5)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - CENTRE)])
@pytest.mark.parametrize(
    "empty", [{"type": "eq", "fun": lambda x: np.empty(0)}, LinearConstraint(np.empty((0, 2)))]
)
def test_constraints_with_no_rows_at_all(empty, jac):
    result = solve(empty, jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"jac": rosen_der},
        {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
        {"fun": lambda x, a: a * rosen(x), "args": (2.0,), "options": {"finite_diff": "cs"}},
        {"options": {"finite_diff": "3-point", "workers": map}},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": BFGS()},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"options": {"ftol": 1e-12, "eps": 1e-8, "iprint": 2, "maxiter": 100}},
        {"options": {"gtol": 1e-6, "xtol": 1e-10, "barrier_tol": 1e-8, "initial_tr_radius": 2.0}},
        {"tol": 1e-14},
        {"options": {"max_step": 0.1, "curvature_tol": 1e-6}},
    ],
)
@pytest.mark.parametrize(
    "rows", [DISC, disc(jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * np.eye(2))]
)
def test_derivatives_and_options(given, rows):
    result = solve(rows, **{"fun": rosen} | given)
    assert result.success
    np.testing.assert_allclose(result.x, [0.786415, 0.617698], atol=1e-5)


def test_loose_tolerances_end_the_run_sooner():
    counts = [
        solve(fun=rosen, options=options).nfev for options in ({}, {"ftol": 1e-2}, {"gtol": 0.1})
    ]
    assert max(counts[1:]) < counts[0]


def test_a_constraint_in_tiny_units_is_not_met_by_being_under_gtol():
    tiny_disc = {"type": "ineq", "fun": lambda x: 1e-9 * (1 - x @ x)}
    jac = {"jac": lambda x: 1e-9 * (x - CENTRE), "options": {"gtol": 1e-4}}
    result = solve(tiny_disc, lambda x: 5e-10 * distance(x), [1.0, 1.0], **jac)
    assert result.success
    assert result.x @ result.x == pytest.approx(1.0, abs=1e-2)


def test_an_objective_in_tiny_units_does_not_pass_ftol_at_once():
    result = solve(fun=lambda x: 1e-12 * rosen(x), options={"ftol": 1e-6})
    assert result.success
    np.testing.assert_allclose(result.x, solve(fun=rosen).x, atol=2e-3)


def test_max_step_limits_each_move():
    path = solve(options={"max_step": 0.05, "return_all": True}).allvecs
    np.testing.assert_allclose(path[-1], NEAREST, atol=1e-5)
    assert np.abs(np.diff(path, axis=0)).max() <= 0.05 * (1 + 1e-9)


def test_a_gtol_out_of_reach_is_no_success():
    result = solve(fun=rosen, options={"gtol": 1e-30})
    assert result.status == 2
    assert "gtol" in result.message


MIXED = {
    "fun": lambda x: np.sum((x - [3, -2, 1, 4, -3, 9]) ** 2),
    "x0": np.zeros(6),
    "bounds": Bounds(-np.inf, [np.inf] * 5 + [2.0]),
    "constraints": [
        {"type": "ineq", "fun": lambda x: [1 - x[0], 9 - x[0]]},
        LinearConstraint(np.eye(6)[1:3], [-1, 0], [5, 0]),
        NonlinearConstraint(lambda x: x[3] ** 2, -1, 4),
        {"type": "eq", "fun": lambda x: x[4] + 1},
    ],
}


def by_scipy(method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return minimize(method=method, options=options, **MIXED)


def test_multipliers_are_slsqps():
    ours = minimize(method=irn_hybrid, **MIXED).multipliers
    np.testing.assert_allclose(ours, [-2, 4, 4, 0, 0, 1, 2, 0], atol=1e-5)
    if "multipliers" in (theirs := by_scipy("SLSQP", ftol=1e-12)):  # since scipy 1.16
        np.testing.assert_allclose(ours, theirs.multipliers, atol=1e-4)


def test_v_is_trust_constrs():
    ours, theirs = minimize(method=irn_hybrid, **MIXED), by_scipy("trust-constr", gtol=1e-10)
    for name in ("v", "constr"):
        for mine, other in zip(ours[name], theirs[name], strict=True):
            np.testing.assert_allclose(mine, other, atol=1e-2)
    np.testing.assert_allclose(ours.grad, theirs.grad, atol=1e-2)
    assert max(ours.constr_violation, ours.optimality) < 1e-5


@pytest.mark.parametrize("options", [{}, {"hess_inv": "exact"}])
@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - CENTRE)])
def test_hess_inv_is_on_the_tangent_space(jac, options):
    result, tangent = solve(jac=jac, options=options), np.array([0.8, -0.6])
    assert result.hess_inv_kind == "measured"
    np.testing.assert_allclose(result.hess_inv, np.outer(tangent, tangent) / 10, atol=1e-3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).hess_inv, result.hess_inv)


def test_the_errors_of_shares_are_the_multinomial_ones():
    counts = np.array([30.0, 50.0, 120.0])
    shares = counts / counts.sum()
    rows, bounds = LinearConstraint(np.ones(3), 1, 1), [(1e-9, 1)] * 3
    result = solve(rows, lambda p: -counts @ np.log(p), np.full(3, 1 / 3), bounds=bounds)
    np.testing.assert_allclose(
        result.hess_inv, (np.diag(shares) - np.outer(shares, shares)) / 200, rtol=0.01
    )


def test_a_run_resumes_from_its_result():
    whole, first = solve(fun=rosen), solve(fun=rosen, options={"maxiter": 8})
    rest = solve(fun=rosen, x0=first.x, options={"hess_inv0": first.hess_inv})
    assert (first.status, first.nit, rest.success) == (1, 8, True)
    assert rest.nit < whole.nit


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("jac", [False, True])
@pytest.mark.parametrize("start", [0.01, 5.0])
def test_bounds_and_kept_rows_are_never_left(n, jac, start):
    rng, seen = np.random.default_rng(n), []
    matrix, centre = np.vstack([np.ones(n), rng.normal(size=(3, n))]), rng.normal(1, 1, n)

    def noted(function):
        return lambda x: (seen.append(x), function(x))[1]

    kept, rows = (
        LinearConstraint(matrix, -np.inf, 1, True),
        {"type": "ineq", "fun": noted(lambda x: 0.7 - x @ x)},
    )
    given = {
        "fun": noted(lambda x: np.sum((x - centre) ** 2)),
        "x0": np.full(n, start),
        "bounds": Bounds(0, np.inf),
    }
    result = solve([kept, rows], jac=noted(lambda x: 2 * (x - centre)) if jac else None, **given)
    assert result.success
    assert np.min(seen) >= 0.0
    assert all((matrix @ x <= 1.0).all() for x in seen)
    free = solve([LinearConstraint(matrix, -np.inf, 1), rows], **given)
    np.testing.assert_allclose(result.x, free.x, atol=1e-5)


def test_callbacks_of_each_kind():
    points, states = [], []
    result = solve(callback=points.append, options={"history": True, "return_all": True})
    solve(callback=lambda intermediate_result: states.append(intermediate_result))
    assert (
        len(points) == len(states) == result.nit == len(result.history) == len(result.allvecs) - 1
    )
    assert states[-1].constr_violation == result.constr_violation
    assert result.history["kind"][0] == "sqp"
    stopped = solve(callback=lambda x, state: state.nit == 2)
    assert (stopped.status, stopped.nit) == (99, 2)


def test_every_budget_and_exception_leaves_a_whole_point():
    for calls in range(1, solve().nfev):
        result, left = solve(options={"maxfun": calls}), iter(range(calls))
        assert result.nfev <= max(calls, 3)
        assert result.fun == distance(result.x)
        with pytest.raises(ZeroDivisionError) as raised:
            solve(fun=lambda x, left=left: distance(x) if next(left, None) is not None else 1 / 0)
        partial = raised.value.partial_result
        assert (partial.status, partial.fun) == (5, distance(partial.x))


def test_an_exception_in_the_first_constraint_call():
    with pytest.raises(ZeroDivisionError) as raised:
        solve({"type": "eq", "fun": lambda x: 1 / 0})
    np.testing.assert_array_equal(raised.value.partial_result.x, [0.1, -0.5])


def test_a_constraint_that_is_not_finite_at_the_start_is_named():
    result = solve([DISC, {"type": "eq", "fun": lambda x: [0.0, np.nan]}])
    assert result.status == 3
    assert "constraints[1][1]" in result.message


def test_functions_may_spoil_their_argument_and_keep_the_callers_error_settings():
    settings, matrix, x0 = set(), np.array([NEAREST]), np.zeros(2)

    def spoiling(function):
        def call(x):
            value, x[:] = function(x), np.nan
            settings.add(np.geterr()["over"])
            return value

        return call

    with np.errstate(over="raise"):
        rows = [{"type": "ineq", "fun": spoiling(DISC["fun"])}, LinearConstraint(matrix, 0, 9)]
        result = solve(rows, spoiling(distance), x0, callback=spoiling(len))
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-6)
    assert (settings, matrix.tolist(), x0.any()) == ({"raise"}, [NEAREST], False)


def test_a_finished_run_is_freed_without_the_collector():
    class Objective:
        __call__ = staticmethod(distance)

    fun = Objective()
    watched = weakref.ref(fun)
    solve()  # compiling makes cycles
    gc.disable()
    try:
        assert solve(fun=fun).success
        del fun
        assert watched() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"constraints": 3}, TypeError, "`constraints` must be"),
        ({"constraints": [DISC, len]}, TypeError, r"`constraints\[1\]` must be a dict"),
        ({"constraints": {"fun": len}}, KeyError, "has no 'type'"),
        ({"constraints": {"type": "leq", "fun": len}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, ValueError, "'fun' of `constraints`"),
        ({"constraints": DISC | {"jac": "4-point"}}, ValueError, "`jac` of `constraints`"),
        (
            {"constraints": DISC | {"jac": lambda x: np.eye(2)}},
            ValueError,
            r"constraints.jac.*\(1, 2\)",
        ),
        (
            {"constraints": DISC | {"fun": lambda x: None}},
            ValueError,
            "`constraints` returned None",
        ),
        ({"constraints": DISC | {"fun": lambda x: x[x > -0.5]}}, ValueError, "returned shape"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, ValueError, "x0 has 2 entries"),
        ({"constraints": LinearConstraint([np.nan, 1], 0, 1)}, ValueError, "must be finite"),
        ({"constraints": NonlinearConstraint(np.sum, 1, 0)}, ValueError, "lb is 1.0 and ub is 0.0"),
        ({"constraints": NonlinearConstraint(np.sum, [0, 0], 1)}, ValueError, "has 2 limits"),
        ({"constraints": disc(keep_feasible=True)}, ValueError, "`keep_feasible`"),
        ({"constraints": disc(finite_diff_jac_sparsity=np.ones((2, 2)))}, ValueError, "sparsity"),
        (
            {"constraints": LinearConstraint([[1, 0]] * 2, [1, -9], [9, 0], True)},
            ValueError,
            "inside",
        ),
        ({"options": {"preset": "paper"}}, ValueError, "no `constraints`"),
    ],
)
def test_bad_input_is_named(given, error, words):
    with pytest.raises(error, match=words):
        solve(**given)


def test_a_jacobian_may_reuse_its_buffer():
    buffer = np.empty((1, 3))

    def reused(x):
        buffer[0] = 2 * x
        return buffer

    fresh, reusing = (
        minimize(
            lambda x: x @ [1.0, 2.0, 4.0],
            [1.0, 0.5, -0.2],
            method=irn_hybrid,
            constraints=NonlinearConstraint(lambda x: x @ x, 1, 1, jac),
        )
        for jac in (lambda x: 2 * x[None], reused)
    )
    np.testing.assert_allclose(reusing.x, -np.array([1, 2, 4]) / np.sqrt(21), atol=1e-6)
    assert reusing.nfev == fresh.nfev
