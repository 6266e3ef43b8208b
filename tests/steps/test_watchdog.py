import numpy as np
import pytest

from scipy_irn import irn_hybrid
from scipy_irn._protocol import assembly
from scipy_irn._steps.rule import Iteration
from scipy_irn._steps.trial import try_step
from scipy_irn._subproblem import kinds
from tests.support import nonconvex, rosenbrock


class Refusing:
    """A tuned rule whose every step fails."""

    def __init__(self, model, search, gtol):
        self.problem = model.problem

    def restart(self):
        pass

    def advance(self, point, outcome):
        outcome.adopt(Iteration(point, False, kinds.CUSTOM, 1.0, -1.0))
        return True


class Crawling(Refusing):
    """One whose steps always lower f, but shrink too fast to get anywhere."""

    count = 0

    def advance(self, point, outcome):
        self.count += 1
        trial = try_step(
            self.problem, point, point.g, -1e-4 * max(0.1**self.count, 1e-8) / point.g_length
        )
        trial.has_gradient()
        trial.report(outcome, kinds.CUSTOM, False)
        return True


@pytest.mark.parametrize("useless", [Refusing, Crawling])
def test_the_watchdog_reaches_the_minimum_when_the_tuned_step_is_useless(useless, monkeypatch):
    monkeypatch.setattr(assembly, "Tuned", useless)
    case, options = rosenbrock(), {"gtol": 1e-3, "history": True, "maxiter": 5000}
    result = case.solve(irn_hybrid, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert {"custom", "newton"} <= set(result.history["kind"])

    monkeypatch.setattr(assembly, "Watchdog", lambda fast, safe: fast)
    unwatched = case.solve(irn_hybrid, options={**options, "maxiter": result.nit})
    assert not unwatched.success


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
