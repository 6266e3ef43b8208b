"""Every step of Algorithm 1 against the paper's conditions and lemmas, with a dense Hessian."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytest

from scipy_irn import irn_arc, irn_hybrid, irn_quadratic, irn_trace
from scipy_irn._curvature.step import Accuracy
from scipy_irn._problem.sizes import SMALL
from scipy_irn._protocol import assembly
from scipy_irn._protocol.adapter import as_method
from scipy_irn._protocol.assembly import Recipe
from scipy_irn._steps.algorithm1 import Window
from scipy_irn._steps.instances import Arc, Hybrid, Quadratic, Trace
from scipy_irn._steps.tuned import Tuned
from tests.curvature.test_model import SPECTRA, gradient, setting, symmetric
from tests.steps.test_watchdog import Refusing
from tests.support import Case, basin, nonconvex, quiet, rosenbrock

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
    skew: float  # of the Krylov basis, from orthonormal
    by_ratio: bool

    @property
    def length(self):
        return np.linalg.norm(self.s)


def watch(kind, preset, case, tuned=False, **options):
    seen = []

    class Watched(kind):
        def propose(self, model, window, accuracy):
            step = super().propose(model, window, accuracy)
            basis = np.array(model.space.work.basis[: model.space.size])
            skew = np.abs(basis @ basis.T - np.eye(len(basis))).max()
            self.where = model.point.x.copy(), window, skew
            return step

        def grade(self, step, trial, constants):
            grades = super().grade(step, trial, constants)
            x, window, skew = self.where
            facts = grades[0], skew, kind is Arc
            seen.append(Seen(x, step.s.copy(), step.shift, window, constants, *facts))
            return grades

    method = as_method(Recipe(Watched, tuned, has_preset=True), watch)
    assert case.solve(method, options={"preset": preset, "gtol": 1e-5, **options}).success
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


def check_assumption_2_1(case, seen):
    for step in seen:
        s, lam, length, constants = step.s, step.lam, step.length, step.constants
        g, hessian = case.jac(step.x), case.hess(step.x)
        size, pull = np.abs(np.linalg.eigvalsh(hessian)).max(), np.linalg.norm(g)
        residual, rounding = g + hessian @ s + lam * s, 1e-12 * (pull + size * length)
        assert step.window.lower / SLACK <= lam / length <= step.window.upper * SLACK

        reach = math.sqrt(pull * length / lam / 6) if lam else length
        decrease = -(g @ s + 0.5 * s @ hessian @ s)
        assert decrease >= pull / (6 * math.sqrt(2)) * min(pull / (1 + size), reach)  # (4a)

        bent = s @ hessian @ s + lam * length**2
        limits = (constants.kappa_slope * length**2, (bent + constants.kappa_model * length**3) / 2)
        assert s @ residual <= min(limits) + rounding * length  # (4b)

        allowed = lam * length + constants.kappa_residual * length**2
        assert np.linalg.norm(residual) <= allowed * SLACK + rounding  # (4c)

        plane = np.linalg.svd([g / pull, s / length], full_matrices=False)
        plane = plane[2][plane[1] > 1e-6]
        assert np.linalg.eigvalsh(plane @ hessian @ plane.T)[0] >= -lam - 1e-6 * size  # (18)


def test_steps_meet_assumption_2_1_and_condition_18(runs):
    for case, seen in runs:
        check_assumption_2_1(case, seen)


@pytest.mark.parametrize(("kind", "preset"), VARIANTS)
def test_they_do_so_where_the_basis_is_not_reorthogonalised(kind, preset):
    n = SMALL + 10
    # Lanczos finds the outlying eigenvalues early, and loses orthogonality from then on.
    depth = np.concatenate([np.linspace(-1, 30, n - 3), [1e3, 3e3, 1e4]])
    case = Case(
        lambda x: 0.5 * depth @ x**2 + 0.25 * np.sum(x**4) + np.sum(x),
        lambda x: depth * x + x**3 + 1,
        lambda x: np.diag(depth + 3 * x**2),
        np.zeros(n),
        product=lambda x, p: (depth + 3 * x**2) * p,
    )
    seen = watch(kind, preset, case, constants={"kappa_residual": 0.1})
    assert max(step.skew for step in seen) > 0.01
    assert any(step.lam > 0 for step in seen)
    check_assumption_2_1(case, seen)


def giving_up_after(count):
    class Tiring(Refusing):
        def __init__(self, curvature, gtol):
            self.tuned, self.left = Tuned(curvature, gtol), count

        def advance(self, point):
            self.left -= 1
            return (self.tuned if self.left >= 0 else super()).advance(point)

    return Tiring


def test_the_watchdogs_steps_are_in_the_2_norm_with_the_constants_of_x0(monkeypatch):
    case = rosenbrock()
    at_start = watch(Hybrid, None, case)[0].constants
    for count in (0, 3, 8):
        monkeypatch.setattr(assembly, "Tuned", giving_up_after(count))
        seen = watch(Hybrid, None, case, tuned=True)
        assert np.array_equal(seen[0].x, case.x0) == (count == 0)
        assert {step.constants for step in seen} == {at_start}
        check_assumption_2_1(case, seen)
        for step in seen:  # Galerkin's condition, which a step in another norm would break
            g = case.jac(step.x)
            residual = g + case.hess(step.x) @ step.s + step.lam * step.s
            assert abs(g @ residual) <= 1e-8 * (g @ g)


def test_the_scaled_constants_are_frozen_and_within_reach_of_table_1(runs):
    for _, seen in runs:
        (constants,) = {step.constants for step in seen}
        assert min(constants.acceptance, constants.sigma_min) >= 1e-20
        assert constants.kappa_residual <= constants.sigma_max <= 1e20


@pytest.mark.parametrize("kind", [Hybrid, Arc, Trace, Quadratic])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_each_instance_keeps_to_any_window(kind, spectrum):
    model, instance = setting(symmetric(SPECTRA[spectrum]), gradient(12)), kind()
    rng = np.random.default_rng(0)
    for turn, sigma in enumerate(10 ** rng.uniform(-4, 4, 30)):
        window = Window(sigma / 1.1 if turn % 3 else 0.0, sigma * 1.1, sigma)
        step = instance.propose(model, window, Accuracy(0.1, 1.0, 1.0))
        ratio = step.shift / np.linalg.norm(step.s)
        assert window.lower / SLACK <= ratio <= window.upper * SLACK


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


@pytest.mark.slow
def test_the_lemmas_of_section_3(runs):
    for case, seen in runs:
        streak, first_ratio = 0, None
        for step in seen:
            constants, length, bound = step.constants, step.length, lipschitz(case, step)
            fall, ratio = case.fun(step.x) - case.fun(step.x + step.s), step.lam / length
            if step.accepted:
                eta = constants.acceptance * (ratio / 6 if step.by_ratio else 1)
                assert fall >= eta * length**3 - 1e-13  # cubic decrease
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


@pytest.mark.parametrize(
    ("method", "preset"), [(irn_hybrid, "paper"), (irn_trace, None), (irn_quadratic, None)]
)
def test_a_step_is_accepted_only_for_a_cubic_decrease(method, preset):
    options = {"preset": preset, "constants": {"acceptance": 0.9}, "gtol": 1e-9, "history": True}
    result = ROSENBR.rescaled(1e-2).solve(method, options=options)
    assert result.success
    rho = result.history["rho"]
    assert np.any((rho > 0) & (rho < 0.9))
    np.testing.assert_array_equal(result.history["accepted"], rho >= 0.9)


@pytest.mark.parametrize("method", [irn_arc, irn_trace, irn_quadratic])
@pytest.mark.parametrize("unit", [2.0**-270, 2.0**270])
def test_the_units_of_f_change_no_step(method, unit):
    plain, scaled = (
        ROSENBR.rescaled(f).solve(
            method, options={"gtol": 1e-6 * f, "maxiter": 99, "history": True}
        )
        for f in (1.0, unit)
    )
    assert scaled.success
    np.testing.assert_array_equal(scaled.history["accepted"][:15], plain.history["accepted"][:15])
    np.testing.assert_allclose(scaled.history["f"][:15] / unit, plain.history["f"][:15], rtol=1e-6)


@pytest.mark.parametrize("method", [irn_arc, irn_trace, irn_quadratic])
def test_nor_does_a_preconditioner_whose_scale_jumps_from_point_to_point(method):
    def jumping(x):
        return np.diag([1.0, 3.0]) * 4.0 ** (int(1e3 * abs(x[0])) % 21 - 10)

    steady, changing = (
        ROSENBR.solve(method, options={"preconditioner": given, "gtol": 1e-6, "history": True})
        for given in (np.diag([1.0, 3.0]), jumping)
    )
    assert changing.success
    assert np.count_nonzero(changing.history["lam"]) > 3
    np.testing.assert_allclose(changing.history["f"][:15], steady.history["f"][:15], rtol=1e-6)


@pytest.mark.parametrize("method", [irn_arc, irn_trace, irn_quadratic])
def test_constants_from_a_far_start_do_not_hold_back_the_last_steps(method):
    case = replace(basin(), x0=np.array([60.0, -30, 20, 10])).rescaled(1e-80)
    result = replace(case, fun=quiet(case.fun)).solve(
        method, options={"gtol": 1e-86, "maxiter": 300}
    )
    assert result.success
    np.testing.assert_allclose(result.x, case.best, atol=1e-5)


@pytest.mark.parametrize("method", [irn_hybrid, irn_arc])
def test_rejections_go_on_for_as_long_as_lemma_3_13_needs(method):
    constants = {"sigma_increase": 1.02, "sigma_initial": 1e-3}
    options = {"preset": "paper", "constants": constants, "history": True}
    result = ROSENBR.solve(method, options=options)
    assert result.success
    history = result.history
    assert np.diff(np.flatnonzero(history["accepted"])).max() > 200
    again = ~history["accepted"][:-1] & (history["sigma"][:-1] > 0)
    np.testing.assert_allclose(history["sigma"][1:][again], 1.02 * history["sigma"][:-1][again])


@pytest.mark.parametrize("name", ["sigma_min", "sigma_initial"])
def test_a_chosen_sigma_beyond_the_scaled_limits_is_used(name):
    options = {"constants": {name: 1e15}, "gtol": 1e-6, "maxiter": 1, "history": True}
    assert ROSENBR.solve(irn_arc, options=options).history["sigma"][0] == pytest.approx(1e15)
