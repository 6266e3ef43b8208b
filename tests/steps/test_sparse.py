"""Large sparse Hessians. These count Hessians and factors; the benchmarks measure time."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import spsolve

from benchmarks.problems import fields
from benchmarks.problems.bands import banded
from benchmarks.sparse import run
from scipy_irn import irn_hybrid
from scipy_irn._curvature import ldl
from tests.support import Case, grid_laplacian, need, quadratic, rosenbrock


@pytest.fixture
def made(monkeypatch):
    """Each call for an order, which is "spilu", and for a factor, which is "factorise"."""
    calls = []
    for module, name in ((ldl.kernels, "factorise"), (ldl, "spilu")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, n=name, f=real: (calls.append(n), f(*a))[1])
    return calls


def solve(problem, given="hess", **options):
    case = Case(problem.fun, problem.jac, problem.hess, problem.x0, product=problem.hessp)
    return case.solve(
        irn_hybrid, given, bounds=problem.bounds, options={"history": True, **options}
    )


@pytest.mark.parametrize("solver", ["irn_hybrid", "amg"])
@pytest.mark.parametrize("name", fields.REGISTRY)
@pytest.mark.slow
def test_newtons_minimum_is_reached_in_about_its_number_of_hessians(name, solver):
    if solver == "amg":
        need("pyamg")
    ours, theirs = (run(fields.load(name, 3000), s, np.inf) for s in (solver, "SuperLU"))
    assert ours["solved"]
    assert ours["f"] <= theirs["f"] + 1e-8 * abs(theirs["f"])
    assert ours["hessians"] <= 2 * theirs["hessians"]


def test_a_factor_serves_several_points(made):
    result = solve(fields.load("softening_plate", 40_000))
    assert result.success
    assert 1 <= made.count("factorise") <= result.nhev / 2


def test_a_solid_is_never_ordered_or_factorised(made):
    assert solve(fields.load("stiffening_solid", 15_000)).success
    assert not made


def test_a_factor_that_would_break_the_memory_budget_is_not_made(made):
    case = quadratic(grid_laplacian(180, 2), np.ones(180**2))
    for budget, factors in ((2**24, 0), (2**27, 1)):
        result = case.solve(irn_hybrid, "hess", options={"max_memory": budget, "gtol": 1e-10})
        np.testing.assert_allclose(result.x, 1.0, atol=1e-5)
        assert made.count("factorise") == factors


def test_a_singular_matrix_gets_a_shifted_factor(made):
    """A membrane that is held nowhere, under loads that balance."""
    held = grid_laplacian(180, 2)
    floating = sparse.csr_array(held - banded(held @ np.ones(180**2)))
    shape = np.cos(np.arange(180**2) / 5000)
    result = quadratic(floating, shape).solve(irn_hybrid, "hess", options={"gtol": 1e-10})
    assert result.success
    assert np.ptp(result.x - shape) < 1e-5
    assert "factorise" in made


def test_so_does_an_indefinite_one():
    """A long rod that buckles. With its diagonal alone, a solve takes thousands of products."""
    n, stiffness = 3000, grid_laplacian(3000, 1)
    depth = 30 * (np.pi / n) ** 2 * stiffness[0, 0] / 2  # the five lowest modes are unstable
    case = Case(
        lambda x: x @ (stiffness @ x) / 2 + depth * np.sum(x**4 / 4 - x * x / 2),
        lambda x: stiffness @ x + depth * (x**3 - x),
        lambda x: stiffness + banded(depth * (3 * x * x - 1)),
        np.random.default_rng(0).normal(0, 1e-3, n),
    )
    result = case.solve(irn_hybrid, "hess", options={"history": True})
    assert result.success
    assert result.history["products"].max() < 100


def test_backtracking_does_not_start_from_newtons_whole_step_again_and_again():
    """Newton's step on this function overshoots by the cube of x."""
    result = irn_hybrid(
        lambda x: np.sum(np.hypot(1, x)),
        np.linspace(1, 30, 300),
        jac=lambda x: x / np.hypot(1, x),
        hess=lambda x: banded(np.hypot(1, x) ** -3),
        history=True,
    )
    kinds, accepted = result.history["kind"], result.history["accepted"]
    after_a_cut = kinds[1:][(accepted & (kinds == "damped"))[:-1]]
    assert result.success
    assert "damped" in after_a_cut


def test_on_a_convex_mesh_every_step_is_along_newtons():
    kinds = set(solve(fields.load("minimal_surface", 3000)).history["kind"])
    assert kinds == {"newton", "damped"}


@pytest.mark.parametrize("preconditioner", [None, "amg"])
def test_a_kept_factor_does_not_hide_a_saddle(preconditioner):
    if preconditioner:
        need("pyamg")
    n, stiffness = 60**2, grid_laplacian(60, 2)
    case = Case(
        lambda x: x @ (stiffness @ x) / 2 + np.sum(x**4 / 4 - x * x),
        lambda x: stiffness @ x + x**3 - 2 * x,
        lambda x: stiffness + banded(3 * x * x - 2),
        np.zeros(n),
    )
    result = case.solve(irn_hybrid, "hess", options={"preconditioner": preconditioner})
    assert result.success
    assert result.fun < -0.2 * n


def test_bounds_that_let_go_slowly_cost_no_hessians():
    problem = fields.load("obstacle", 10_000)
    result = solve(problem)
    assert result.success
    assert result.nhev <= 3 < 10 < result.nit
    free = result.x > problem.bounds.lb
    exact = result.x[free] - spsolve(result.hess[free][:, free].tocsc(), result.jac[free])
    np.testing.assert_allclose(result.x[free], exact, atol=1e-5)


def test_a_crawl_of_products_is_noticed():
    mesh = fields.structured(10_000, 2)
    film = fields.clamped(mesh, fields.power(1, 1.0), np.sin(2 * np.pi * mesh.nodes.sum(axis=1)))
    options = {"preconditioner": False, "secant": False, "gtol": 1e-7, "history": True}
    result = minimize(
        *(film.fun, np.zeros(98**2)),
        jac=film.jac,
        hessp=film.hessp,
        method=irn_hybrid,
        options=options,
    )
    assert result.success
    assert "damped" in result.history["kind"]
    assert result.history["accepted"].sum() < 150


@pytest.mark.parametrize("slope", [50, 200])
def test_turning_from_a_crawl_does_not_multiply_the_calls(slope):
    mesh = fields.structured(900, 2)
    film = fields.clamped(mesh, fields.power(1, 1.0), slope * mesh.nodes @ [2.0, 1.0])
    given = {"jac": film.jac, "hessp": film.hessp, "method": irn_hybrid}
    options = {"gtol": 1e-6, "history": True, "secant": False}
    result = minimize(film.fun, np.zeros(28**2), options=options, **given)
    assert result.success
    assert "damped" in result.history["kind"]
    calls = np.cumsum(result.history["products"] + 1)
    assert (calls[3:] < 3 * calls[2:-1]).all()


def test_multigrid_serves_every_method_and_leaves_numpys_state_alone(method):
    need("pyamg")
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    case = quadratic(grid_laplacian(50, 2), np.ones(2500))
    options = {"preconditioner": "amg", "gtol": 1e-9, "history": True}
    result = case.solve(method, "hess", options=options)
    np.testing.assert_allclose(result.x, 1.0, atol=1e-6)
    assert result.history["products"].max() < 15
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert rosenbrock().solve(method, "hess", options={"preconditioner": "amg"}).success


@pytest.mark.parametrize("given", ["gradient", "hessp"])
def test_multigrid_needs_a_matrix(given):
    with pytest.raises(ValueError, match="preconditioner='amg' needs a `hess`"):
        rosenbrock().solve(irn_hybrid, given, options={"preconditioner": "amg"})
