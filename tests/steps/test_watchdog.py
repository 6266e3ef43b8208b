from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from benchmarks import complexity
from benchmarks.problems import zigzag
from scipy_irn import irn_arc, irn_hybrid
from scipy_irn._curvature import kinds
from scipy_irn._curvature.preconditioner import Supplied
from scipy_irn._protocol import assembly
from scipy_irn._steps.algorithm1 import Algorithm1
from scipy_irn._steps.early_handover import EarlyHandover
from scipy_irn._steps.rule import Iteration, Rule
from scipy_irn._steps.trial import try_step
from scipy_irn._steps.watchdog import PATIENCE, Watchdog
from scipy_irn._stopping.default_rule import ByFrame
from tests.support import Case, basin, nonconvex, rosenbrock


class Refusing(Rule):
    """A tuned rule whose every step fails."""

    def __init__(self, curvature, gtol):
        self.problem = curvature.problem

    def restart(self):
        pass

    def advance(self, point):
        return Iteration(point, False, kinds.CUSTOM, 1.0, -1.0)


class Crawling(Refusing):
    """One whose steps always lower f, but shrink too fast to get anywhere."""

    count = 0

    def advance(self, point):
        self.count += 1
        return creep(self.problem, 1e-4 * max(0.1**self.count, 1e-8))


class Unwatched(Watchdog):
    """Never turns to its safe rule."""

    def __init__(self, fast, safe):
        self._fast, self.restart = fast, fast.restart

    def advance(self, point, offered=None):
        return offered or self._fast.advance(point)


def creep(problem, length):
    """A step of this length down the gradient."""
    trial = try_step(problem, problem.here.g, -length / problem.here.g_norm)
    assert trial.differentiate()
    return Iteration(trial.point, True, kinds.CUSTOM, trial.length, trial.decrease)


@pytest.mark.parametrize("useless", [Refusing, Crawling])
def test_the_watchdog_reaches_the_minimum_when_the_tuned_step_is_useless(useless, monkeypatch):
    monkeypatch.setattr(assembly, "Tuned", useless)
    monkeypatch.setattr(assembly, "EarlyHandover", lambda usual, *_: usual)
    case, options = rosenbrock(), {"gtol": 1e-3, "history": True, "maxiter": 5000}
    result = case.solve(irn_hybrid, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert {"custom", "newton"} <= set(result.history["kind"])

    monkeypatch.setattr(assembly, "Watchdog", Unwatched)
    unwatched = case.solve(irn_hybrid, options={**options, "maxiter": result.nit})
    assert not unwatched.success


def test_the_slow_case_has_true_derivatives_and_a_hessian_that_changes_at_a_bounded_rate():
    problem, rng = zigzag.make(1.0), np.random.default_rng(0)
    for y in np.concatenate([rng.uniform(k, k + 2, 20) for k in (0, 30, 3000)]):
        z = np.array([rng.uniform(-1, 1), y])
        for function, derivative in ((problem.fun, problem.jac), (problem.jac, problem.hess)):
            np.testing.assert_allclose(approx_fprime(z, function, 1e-7), derivative(z), atol=1e-3)
        assert np.abs(problem.hess(z + 1e-3) - problem.hess(z)).max() < 1e3 * 1e-3
        assert problem.fun(z) > 0


def test_the_watchdog_ends_a_crawl_in_which_newtons_method_needs_the_square_of_1_over_epsilon(
    monkeypatch,
):
    monkeypatch.setattr(assembly, "EarlyHandover", lambda usual, *_: usual)
    first = 1.5e-7
    problem = zigzag.make(first)
    newton = np.array(complexity.by_newton(problem, first / 20))
    assert len(newton) > 3.5 * np.sum(newton > first / 10) > 350

    case = Case(problem.fun, problem.jac, problem.hess, problem.x0)
    options = {"gtol": first / 1000, "history": True, "maxiter": 200}
    result = case.solve(irn_hybrid, "hess", options=options)
    assert result.success
    assert PATIENCE < result.nit < 2 * PATIENCE
    np.testing.assert_allclose(result.history["grad_norm"][:-1], newton[: result.nit - 1])

    monkeypatch.setattr(assembly, "Watchdog", Unwatched)
    unwatched = case.solve(irn_hybrid, "hess", options=options)
    np.testing.assert_allclose(unwatched.history["grad_norm"], newton[:200])


@pytest.mark.parametrize("first", [3e-7, 1e-4, 1e-2])
def test_algorithm_1_is_tried_early_in_a_valley_of_any_width(first):
    problem = zigzag.make(first)
    assert complexity.by_hybrid(problem, first / 100) <= 3 * PATIENCE


def test_the_stopping_rules_own_steps_cannot_keep_algorithm_1_out(monkeypatch):
    monkeypatch.setattr(ByFrame, "examine", lambda rule, last: creep(rule._problem, 1e-13))
    result = rosenbrock().solve(irn_hybrid, options={"history": True, "maxiter": 2 * PATIENCE})
    assert set(result.history["kind"][:PATIENCE]) == {"custom"} != set(result.history["kind"])


def test_an_instance_that_leaves_the_2_norm_goes_under_the_watchdog(monkeypatch):
    """Its first steps in that norm keep the bound. Then a preconditioner takes over, and fails."""

    class Spoiled(Algorithm1):
        def advance(self, point):
            if self._preconditioner or self.keeps_bound:
                moved = super().advance(point)
                self._curvature.preconditioner = Supplied(np.eye(4), 4)
                return moved
            return Refusing.advance(self, point)

    monkeypatch.setattr(assembly, "Algorithm1", Spoiled)
    result = basin().solve(irn_arc, options={"gtol": 1e-4, "history": True})
    assert result.success
    expected = ["cubic", *["custom"] * PATIENCE, "cubic"]
    assert list(result.history["kind"][: len(expected)]) == expected


@pytest.mark.parametrize(
    "diagonal", [[1, 1, 1e-14, 1e14], [-1, -1, -1, -1], [1, -1, 1, -1], [0] * 4]
)
def test_a_harmful_preconditioner_costs_time_and_not_the_answer(method, diagonal):
    result = rosenbrock().solve(method, options={"preconditioner": np.diag(diagonal)})
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_f_never_rises_beyond_rounding(method, given, seed):
    case = nonconvex(6, seed)
    result = case.solve(method, given, options={"history": True})
    assert result.success
    values = np.append(case.fun(case.x0), result.history["f"])
    assert np.diff(values).max() <= 1e-13 * abs(result.fun)
    assert np.linalg.eigvalsh(case.hess(result.x))[0] > 0


def test_algorithm_1_is_dropped_again_if_it_gains_less_than_the_usual_steps():
    point, taken = SimpleNamespace(f=1e6, g_norm=1.0), []  # ‖g‖ never halves

    def gaining(decrease):
        def advance(point):
            point.f -= decrease
            taken.append(decrease)
            return Iteration(point, True, kinds.NEWTON, 1.0, decrease)

        return SimpleNamespace(advance=advance)

    rule = EarlyHandover(gaining(1.0), lambda: gaining(0.5))
    for _ in range(5 * PATIENCE):
        rule.advance(point)
    assert taken.count(0.5) == 1
