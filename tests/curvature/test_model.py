"""Lanczos and CG, through the model, against dense linear algebra."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

from benchmarks.problems.bands import banded
from scipy_irn import framework
from scipy_irn._curvature.budget import share
from scipy_irn._curvature.curvature import Curvature
from scipy_irn._curvature.hessians import Hessians
from scipy_irn._curvature.lanczos import Lanczos, identity
from scipy_irn._curvature.pairs import Pairs
from scipy_irn._curvature.preconditioner import Supplied, euclidean
from scipy_irn._curvature.step import NEWTON, Accuracy, cubic, shifted, within
from scipy_irn._problem.box import NO_BOUNDS
from scipy_irn._problem.choices import Differencing
from scipy_irn._problem.functions import Functions
from scipy_irn._problem.noise import seeded_vector
from scipy_irn._problem.problem import Problem
from scipy_irn._stopping import saddles
from tests.support import rotation

EXACT = Accuracy(forcing=0.0, step_share=0.0)
SPECTRA = {
    "definite": np.geomspace(0.01, 10, 12),
    "indefinite": np.linspace(-3, 8, 12),
    "singular": np.linspace(0, 5, 12),
}


def curvature_at_zero(matrix, g, form="hessp", max_memory=1e9):
    """Of a level f that claims this gradient and this Hessian."""
    functions = Functions(lambda x: 0.0, lambda x: g, ())
    budget = share(max_memory, g.size, False)
    problem = Problem(functions, NO_BOUNDS, Differencing(), Pairs(np.zeros(g.size), budget.pairs))
    forms = {"hessp": (None, lambda x, p: matrix @ p), "hess": (lambda x: matrix, None)}
    problem.start()
    problem.here = problem.differentiate(problem.here.x, problem.here.f)
    return Curvature(problem, Hessians(problem, *forms[form]), budget)


def setting(matrix, g, form="hessp", max_memory=1e9, chosen=None):
    return curvature_at_zero(matrix, g, form, max_memory).model(chosen)


def symmetric(values):
    return rotation(len(values)) * values @ rotation(len(values)).T


def gradient(n):
    return np.random.default_rng(5).normal(size=n)


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("form", ["hessp", "hess"])
def test_lanczos_recovers_the_spectrum(unit, spectrum, form):
    model = setting(unit * symmetric(SPECTRA[spectrum]), unit * gradient(12), form)
    model.step(within(1e6), EXACT)
    space, basis = model.space, np.array(model.space.work.basis[:12])
    tridiagonal = np.diag(space.diagonal) + np.diag(space.coupling[1:12], -1)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(tridiagonal / unit), SPECTRA[spectrum], atol=1e-12
    )
    np.testing.assert_allclose(basis @ basis.T, np.eye(12), atol=1e-13)


@pytest.mark.parametrize("h_unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("x_unit", [1e-100, 1.0, 1e100])
def test_cg_gives_newtons_step_or_reports_negative_curvature(h_unit, x_unit):
    matrix, g = symmetric(SPECTRA["definite"]), gradient(12)
    model = setting(h_unit * matrix, h_unit * x_unit * g)
    step, newton = model.attempt(NEWTON, EXACT), -np.linalg.solve(matrix, g)
    np.testing.assert_allclose(step.s / x_unit, newton, rtol=1e-9)
    assert step.length / x_unit == pytest.approx(np.linalg.norm(newton))
    model = setting(h_unit * symmetric(SPECTRA["indefinite"]), h_unit * x_unit * g)
    assert model.attempt(NEWTON, EXACT) is None


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("asked", [cubic(0.7), within(0.3), shifted(4.0)])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_regularised_steps_solve_the_shifted_system(spectrum, asked, preconditioned):
    matrix, g = symmetric(SPECTRA[spectrum]), gradient(12)
    metric = np.diag(np.linspace(1, 9, 12)) if preconditioned else np.eye(12)
    chosen = Supplied(np.linalg.inv(metric), 12) if preconditioned else euclidean
    step = setting(matrix, g, chosen=chosen).step(asked, EXACT)
    np.testing.assert_allclose((matrix + step.shift * metric) @ step.s, -g, atol=1e-8)
    assert np.linalg.eigvalsh(matrix + step.shift * metric)[0] > 0
    assert step.length == pytest.approx(np.sqrt(step.s @ metric @ step.s))
    assert step.descent == pytest.approx(-g @ step.s)
    assert step.curvature == pytest.approx(step.s @ matrix @ step.s)
    if asked.radius < np.inf:
        assert step.length == pytest.approx(asked.radius + asked.slope * step.shift)


def test_no_product_is_repeated_at_a_handover_or_after_a_rejection():
    curvature = curvature_at_zero(symmetric(SPECTRA["indefinite"]), gradient(12))
    assert curvature.model().attempt(NEWTON, EXACT) is None
    for sigma in (0.1, 1.0, 10.0):
        curvature.model().step(cubic(sigma), EXACT)
    assert curvature.problem.functions.nhev == curvature.model().space.size == 12


@pytest.mark.parametrize("form", ["hessp", "hess"])
def test_a_basis_beyond_its_budget_is_replayed_to_the_same_step(form):
    n = 600
    matrix, g = banded(np.linspace(-1, 300, n)), gradient(n)
    steps = []
    for max_memory in (1e9, 8 * n * 12):
        model = setting(matrix, g, form, max_memory)
        steps.append(model.step(cubic(0.1), EXACT))
    assert sum(q.nbytes for q in model.space.work.basis) <= max_memory < 8 * n * model.space.size
    np.testing.assert_allclose(steps[0].s, steps[1].s, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(matrix @ steps[1].s + steps[1].shift * steps[1].s, -g, atol=1e-6)


def test_a_krylov_step_allocates_no_vector_but_a_new_row_of_the_basis():
    n, peaks = 20_000, []
    scale, buffer, g, free = np.linspace(1, 300, n), np.empty(n), gradient(n), np.ones(n)
    curvature = curvature_at_zero(banded(scale), g)
    parts = g, free, curvature.work, curvature.problem.functions
    for _ in range(2):  # the second space finds the rows of the first
        space = Lanczos(lambda v: np.multiply(scale, v, out=buffer), identity, *parts)
        space.grow()
        space.solution(cubic(1.0), 1, 0.0)
        tracemalloc.start()
        for size in range(2, 7):
            space.grow()
            space.solution(cubic(1.0), size, 0.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert space.size == 6
    assert peaks[0] < 5 * g.nbytes + n
    assert peaks[1] < n


@pytest.mark.parametrize("n", [12, 500])
@pytest.mark.parametrize("least", [-1e-3, 1e-3])
@pytest.mark.parametrize("seed", [0, 5])
def test_the_curvature_search_finds_a_lone_small_eigenvalue(n, least, seed, monkeypatch):
    matrix = banded(np.append(least, np.linspace(0.5, 50, n - 1)))
    monkeypatch.setattr(saddles, "seeded_vector", partial(seeded_vector, seed=seed))
    found = saddles.full_search(curvature_at_zero(matrix, np.zeros(n)), 1e-4)
    assert least - 1e-12 <= found.least <= (-1e-4 if least < 0 else 1.01 * least)
    assert (found.direction is None) == (least > 0)
    if least < 0:
        assert found.direction @ (matrix @ found.direction) == pytest.approx(found.least, rel=1e-3)


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_each_scheme_for_the_hessian_gives_the_products_of_a_quadratic(scheme):
    """A run would converge on products of the wrong size, so this reads one."""
    matrix, products = np.diag([1.0, 3.0, 9.0]) + 0.5, []

    def rule(model, window):
        products.append(model.hessp([1.0, -2.0, 0.5]))
        return model.cubic(window.sigma)

    call = {"jac": lambda x: matrix @ x, "hess": scheme, "maxiter": 1}
    framework.method(rule)(lambda x: x @ matrix @ x / 2, np.array([1.0, 2.0, 3.0]), **call)
    np.testing.assert_allclose(products[0], matrix @ [1.0, -2.0, 0.5], rtol=1e-5)
