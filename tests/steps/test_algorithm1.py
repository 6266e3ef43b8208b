"""Every step of Algorithm 1 against the paper's conditions and lemmas, with a dense Hessian."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytest

from scipy_irn import irn_arc, irn_hybrid
from scipy_irn._protocol.adapter import as_method
from scipy_irn._protocol.assembly import Recipe
from scipy_irn._steps.instances import Arc, Hybrid, Quadratic, Trace
from tests.support import Case, nonconvex, rosenbrock

VARIANTS = [(kind, None) for kind in (Hybrid, Arc, Trace, Quadratic)]
VARIANTS += [(Hybrid, "paper"), (Arc, "paper")]
SLACK = 1 + 1e-6


class Seen(NamedTuple):
    x: Any
    s: Any
    lam: float
    window: Any
    constants: Any
    accepted: bool

    @property
    def length(self):
        return np.linalg.norm(self.s)


def watch(kind, preset, case):
    seen = []

    class Watched(kind):
        def propose(self, model, window, accuracy):
            self.where = model.point.x.copy(), window
            return super().propose(model, window, accuracy)

        def grade(self, step, trial, constants):
            grades = super().grade(step, trial, constants)
            x, window = self.where
            seen.append(Seen(x, step.s.copy(), step.shift, window, constants, grades[0]))
            return grades

    method = as_method(Recipe(Watched, has_preset=True), watch)
    assert case.solve(method, options={"preset": preset, "gtol": 1e-5}).success
    return seen


@pytest.fixture(params=VARIANTS, ids=lambda v: f"{v[0].__name__}-{v[1]}")
def runs(request):
    cases = [nonconvex(n, seed) for seed, n in enumerate([2, 3, 5, 8, 13, 21] * 3)]
    found = [(case, watch(*request.param, case)) for case in [*cases, rosenbrock(5)]]
    steps = [step for _, seen in found for step in seen]
    assert any(not step.accepted for step in steps)
    assert any(step.lam > 0 for step in steps)
    return found


def lipschitz(case, step):
    """A bound on the Hessian's rate of change along the step."""
    shares, start = np.linspace(0.02, 1, 25), case.hess(step.x)
    change = [np.linalg.norm(case.hess(step.x + t * step.s) - start, 2) / t for t in shares]
    return 1.1 * max(change) / step.length


def test_steps_meet_assumption_2_1_and_condition_18(runs):
    for case, seen in runs:
        for step in seen:
            s, lam, length, constants = step.s, step.lam, step.length, step.constants
            g, hessian = case.jac(step.x), case.hess(step.x)
            size, pull = np.linalg.norm(hessian, 2), np.linalg.norm(g)
            residual, rounding = g + hessian @ s + lam * s, 1e-12 * (pull + size * length)
            assert step.window.lower / SLACK <= lam / length <= step.window.upper * SLACK

            reach = math.sqrt(pull * length / lam / 6) if lam else length
            decrease = -(g @ s + 0.5 * s @ hessian @ s)
            assert decrease >= pull / (6 * math.sqrt(2)) * min(pull / (1 + size), reach)  # (4a)

            bent = s @ hessian @ s + lam * length**2
            limits = (
                constants.kappa_slope * length**2,
                (bent + constants.kappa_model * length**3) / 2,
            )
            assert s @ residual <= min(limits) + rounding * length  # (4b)

            allowed = lam * length + constants.kappa_residual * length**2
            assert np.linalg.norm(residual) <= allowed * SLACK + rounding  # (4c)

            plane = np.linalg.svd([g / pull, s / length], full_matrices=False)
            plane = plane[2][plane[1] > 1e-6]
            assert np.linalg.eigvalsh(plane @ hessian @ plane.T)[0] >= -lam - 1e-6 * size  # (18)


def test_the_window_follows_steps_8_to_14(runs):
    for _, seen in runs:
        assert seen[0].window.lower == 0
        for step, following in zip(seen, seen[1:], strict=False):
            constants, window, ratio = step.constants, following.window, step.lam / step.length
            if step.accepted:
                assert (window.lower, window.upper) == (0, step.window.upper)
            elif ratio < constants.sigma_min / SLACK:
                assert constants.sigma_min <= window.lower <= window.upper <= constants.sigma_max
            else:
                assert window.lower == pytest.approx(constants.sigma_increase * ratio)
                assert window.upper == pytest.approx(constants.sigma_increase_max * ratio)


def test_the_lemmas_of_section_3(runs):
    for case, seen in runs:
        streak, first_ratio = 0, None
        for step in seen:
            constants, length, bound = step.constants, step.length, lipschitz(case, step)
            fall, ratio = case.fun(step.x) - case.fun(step.x + step.s), step.lam / length
            if step.accepted:
                assert fall >= constants.acceptance * length**3 - 1e-13  # cubic decrease
                after = np.linalg.norm(case.jac(step.x + step.s))
                factor = bound / 2 + 2 * ratio + constants.kappa_residual
                assert after <= factor * length**2 + 1e-11  # Lemma 3.11
                streak = 0
                continue
            ceiling = bound + constants.kappa_model + 2 * constants.acceptance
            assert ratio < ceiling  # Lemma 3.9
            streak += 1
            first_ratio = ratio if streak == 2 else first_ratio
            if streak >= 2:  # Lemma 3.13
                assert streak <= 2 + math.log(ceiling / first_ratio, constants.sigma_increase)


DENSCHNA = Case(
    lambda x: x[0] ** 4 + (x[0] + x[1]) ** 2 + np.expm1(x[1]) ** 2,
    lambda x: 2 * (x[0] + x[1]) + np.array([4 * x[0] ** 3, 2 * np.expm1(x[1]) * np.exp(x[1])]),
    lambda x: 2 + np.diag([12 * x[0] ** 2, 4 * np.exp(2 * x[1]) - 2 * np.exp(x[1])]),
    np.ones(2),
)
ROSENBR = replace(rosenbrock(2), x0=np.array([-1.2, 1.0]))


@pytest.mark.parametrize(
    ("method", "case", "published"),
    [(irn_hybrid, DENSCHNA, (5, 5)), (irn_arc, DENSCHNA, (5, 5)), (irn_arc, ROSENBR, (29, 20))],
)
def test_the_preset_takes_the_iterations_and_accepted_steps_of_table_2(method, case, published):
    result = case.solve(method, options={"preset": "paper", "history": True})
    assert (result.nit, result.history["accepted"].sum()) == published
    assert np.abs(result.jac).max() <= 1e-6 * np.abs(case.jac(case.x0)).max()


def test_constants_are_set_by_name():
    constants = {"sigma_initial": 50.0, "sigma_decrease": 0.5}
    options = {"preset": "paper", "constants": constants, "history": True}
    history = rosenbrock().solve(irn_arc, options=options).history
    np.testing.assert_allclose(history["sigma"][:2], [50, 25])
