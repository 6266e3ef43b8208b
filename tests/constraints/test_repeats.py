"""Solves inside a framework, and one solve after another."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize

from benchmarks import practical as timed
from benchmarks.constrained import fallbacks
from benchmarks.problems import practical
from scipy_irn import irn_hybrid
from scipy_irn._constraints.qp_solver import QpSolver


@pytest.mark.parametrize("n", [2, 8, 35])
@pytest.mark.parametrize("most_sag", [1.0, 1e-3])  # the second cannot be met
def test_constraints_may_read_what_fun_and_jac_left(n, most_sag):
    (lengths, loads), model = np.random.default_rng(n).uniform(1, 3, (2, n)), {}

    def mass(areas):
        model.update(areas=areas, sag=np.mean(loads / areas))
        return lengths @ areas

    def mass_gradient(areas):
        assert (areas == model["areas"]).all()
        model.update(differentiated=areas, slopes=-loads / areas**2 / n)
        return lengths

    def margin(areas):
        assert (areas == model["areas"]).all()
        return most_sag - model["sag"]

    def margin_gradient(areas):
        assert (areas == model["differentiated"]).all()
        return -model["slopes"]

    rows = {"type": "ineq", "fun": margin, "jac": margin_gradient}
    given = {"jac": mass_gradient, "bounds": Bounds(0.1, 50), "constraints": rows}
    result = minimize(mass, np.ones(n), method=irn_hybrid, **given)
    best = np.minimum(np.sqrt(loads / lengths) * np.mean(np.sqrt(loads * lengths)) / most_sag, 50)
    assert result.status == (0 if most_sag == 1 else 7)
    np.testing.assert_allclose(result.x, best, rtol=1e-5)


def car(seed=0):
    return practical.car(np.random.default_rng(seed), 16)


@pytest.mark.parametrize("has_derivatives", [False, True])
def test_a_regular_minimum_needs_no_second_solver_and_less_work_from_the_answer(has_derivatives):
    given = car().arguments(has_derivatives)
    with fallbacks() as nested:
        cold = minimize(method=irn_hybrid, **given)
        options = {"hess_inv0": cold.hess_inv}
        warm = minimize(method=irn_hybrid, options=options, **given | {"x0": cold.x})
    assert (cold.success, warm.success, nested) == (True, True, [])
    assert warm.fun == pytest.approx(cold.fun, rel=1e-8)
    assert warm.nfev < 0.75 * cold.nfev


def test_the_active_set_and_the_multipliers_carry_over_through_a_pickle(monkeypatch):
    given, guesses, step = car().arguments(True), [], QpSolver.solve
    cold = pickle.loads(pickle.dumps(minimize(method=irn_hybrid, **given)))
    monkeypatch.setattr(QpSolver, "solve", lambda *a: guesses.append(a[1:]) or step(*a))
    minimize(method=irn_hybrid, options={"hess_inv0": cold.hess_inv}, **given)
    (program, scales, sides), (rows, bounds) = guesses[0], cold.v
    assert rows.any()
    np.testing.assert_allclose(program.guess * scales.f_scale / scales.sizes, rows)
    np.testing.assert_array_equal(sides, np.sign(np.append(rows, bounds)))


@pytest.mark.parametrize("has_derivatives", [False, True])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_start_from_other_units_and_other_limits_misleads_no_verdict(unit, has_derivatives):
    first = practical.arm(np.random.default_rng(0), 7)
    ((_, miss, slopes),), units = first.rows, np.where(np.arange(7) % 2, unit, 1.0)
    second = replace(
        first,
        x0=first.x0 * units,
        fun=lambda x: first.fun(x / units),
        jac=lambda x: first.jac(x / units) / units,
        rows=[("ineq", lambda x: miss(x / units), lambda x: slopes(x / units) / units)],
        bounds=None,
    ).arguments(has_derivatives)
    options = {"hess_inv0": minimize(method=irn_hybrid, **first.arguments(True)).hess_inv}
    warm, cold = (minimize(method=irn_hybrid, options=o, **second) for o in (options, {}))
    assert warm.success, warm.message
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)


def test_a_control_loop_with_no_derivatives_keeps_its_scales(monkeypatch):
    """Most controls of a shifted plan are nearly 0, so |x| is a poor guess at their scales."""
    iterations, solve = [], timed.solve

    def counted(*arguments, **options):
        iterations.append((result := solve(*arguments, **options)).nit)
        return result

    monkeypatch.setattr(timed, "solve", counted)
    monkeypatch.setattr(timed, "LOOP_SOLVES", 14)
    assert timed.drive("irn_hybrid", 0, "function")[1] == 14
    assert np.median(iterations[1:]) < iterations[0]
