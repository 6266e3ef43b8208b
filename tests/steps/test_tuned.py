"""The parts that make irn_hybrid fast. These count calls; the benchmarks measure time."""

from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems import applied
from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from scipy_irn._curvature.pairs import Pairs
from scipy_irn._problem.box import NO_BOUNDS
from scipy_irn._problem.choices import Differencing
from scipy_irn._problem.functions import Functions
from scipy_irn._problem.problem import Problem
from scipy_irn._steps.search import line_search
from scipy_irn._steps.secant import Secant
from tests.curvature.test_model import curvature_at_zero
from tests.support import Case, basin, grid_laplacian, logistic_fit, quadratic, rosenbrock, rotation


def kinds(result):
    return set(result.history["kind"])


def test_few_variables_get_secant_steps_only_from_the_hybrid_without_a_hessian(method, given):
    result = rosenbrock().solve(method, given, options={"history": True})
    assert ("secant" in kinds(result)) == (
        method is irn_hybrid and given in ("function", "gradient")
    )


@pytest.mark.parametrize("secant", [True, False])
def test_the_secant_option_overrides_the_default(method, given, secant):
    result = rosenbrock().solve(method, given, options={"history": True, "secant": secant})
    assert result.success
    assert ("secant" in kinds(result)) == secant


@pytest.mark.parametrize("n", [40, 100])
def test_products_on_many_variables_cost_no_more_calls_than_newton_steps_alone(n):
    mixed, newton = (rosenbrock(n).solve(irn_hybrid, options={"secant": v}) for v in (None, False))
    assert mixed.success
    assert mixed.nfev + mixed.nhev < newton.nfev + newton.nhev


def test_newton_steps_take_over_where_secant_steps_are_slow():
    stiffness = np.geomspace(1, 1e9, 300)
    matrix = (turn := rotation(300)) * stiffness @ turn.T
    case = Case(lambda x: x @ matrix @ x / 2, matrix.dot, lambda x: matrix, np.ones(300))
    result = case.solve(irn_hybrid, options={"history": True, "gtol": 1.0})
    assert result.success
    assert result.history["kind"][0] == "secant"
    assert kinds(result) > {"secant"}


def test_each_turn_of_newton_steps_is_longer_than_the_last():
    """Along this chain ‖g‖ stays level, so secant steps keep handing over."""
    history = rosenbrock(200).solve(irn_hybrid, options={"history": True}).history
    is_secant = history["kind"][history["accepted"]] == "secant"
    turns = [len(list(steps)) for secant, steps in groupby(is_secant) if not secant]
    assert turns[:3] == [5, 10, 20]


def test_a_maxiter_that_suits_newton_steps_gets_only_those():
    case = logistic_fit(30, 0)
    enough = case.solve(irn_hybrid, options={"secant": False}).nit
    result = case.solve(irn_hybrid, options={"maxiter": enough, "history": True})
    assert result.success
    assert "secant" not in kinds(result)


def test_a_quartic_minimum_takes_far_fewer_gradients_than_bfgs():
    """Each pair is corrected to the curvature at the end of its step, which falls fast here."""
    turn, ratios = rotation(3), []
    for x0 in np.random.default_rng(0).uniform(1, 2, (8, 3)):
        case = Case(
            lambda x: np.sum((turn @ x) ** 4), lambda x: 4 * (turn @ x) ** 3 @ turn, None, x0
        )
        ours, plain = (case.solve(method, "gradient", tol=1e-9) for method in (irn_hybrid, "BFGS"))
        ratios.append(ours.njev / plain.njev)
    assert np.mean(ratios) < 0.4


def test_the_automatic_preconditioner_saves_products_on_a_badly_scaled_fit():
    case = logistic_fit(30, 0)
    on, off = (
        case.solve(irn_hybrid, options={"preconditioner": v, "secant": False})
        for v in (None, False)
    )
    assert on.success
    assert off.success
    assert on.nhev < 0.7 * off.nhev


@pytest.mark.parametrize(
    "form",
    [
        lambda inverse: inverse,
        lambda inverse: inverse.toarray(),
        aslinearoperator,
        lambda inverse: lambda x: inverse,
        lambda inverse: lambda x: aslinearoperator(inverse),
    ],
)
def test_an_exact_preconditioner_makes_each_solve_one_product(method, form):
    scales = np.geomspace(1, 1e6, 300)
    case = quadratic(banded(scales), np.ones(300))
    options = {"preconditioner": form(banded(1 / scales)), "gtol": 1e-6}
    result = case.solve(method, options=options)
    assert result.success
    assert result.nhev <= result.nit < 20


@pytest.mark.parametrize("n", [10, 1000])
@pytest.mark.parametrize("scale", [1.0, 1e-4, 1e4])
@pytest.mark.parametrize("bounds", [None, [(0.0, 0.5)]])
def test_secant_steps_start_from_the_callers_preconditioner(n, scale, bounds):
    chain = banded(np.geomspace(1, 1e4, n)) if bounds else grid_laplacian(n, 1)
    case = quadratic(chain, np.linspace(0.3, 0.9, n) ** 2)
    options = {"secant": True, "gtol": 1e-9, "history": True}
    inverse = scale * np.linalg.inv(chain.toarray())
    result = case.solve(
        irn_hybrid, "gradient", bounds=bounds, options={**options, "preconditioner": inverse}
    )
    assert result.success
    assert kinds(result) == {"secant"}
    assert result.nit <= (20 if bounds else 6)


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.parametrize("entry", [1.0, -1.0, 0.0, np.nan])
def test_secant_steps_survive_any_preconditioner(n, given, entry):
    case, options = basin(n), {"secant": True, "preconditioner": np.diag(np.full(n, entry))}
    result = case.solve(irn_hybrid, given, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, case.best, atol=1e-4)


@pytest.mark.parametrize("store", [sparse.csr_matrix, lambda matrix: matrix.toarray()])
def test_a_hessian_matrix_is_factorised(store):
    n, shuffle = 300, np.random.default_rng(0).permutation(300)
    chain = banded([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))[shuffle][:, shuffle]
    case = quadratic(store(chain), np.cos(np.arange(n)))
    result = case.solve(irn_hybrid, "hess", options={"gtol": 1e-11, "history": True})
    assert result.success
    assert result.history["products"].sum() <= result.nit <= 3


def test_a_wide_sparse_matrix_is_solved_without_fill():
    n = 3000
    links = sparse.random(n, n, 3 / n, random_state=0)
    case = quadratic((links @ links.T + sparse.eye(n)).tocsr(), np.ones(n))
    result = case.solve(irn_hybrid, "hess", options={"history": True})
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.history["products"].sum() > 3 * result.nit


@pytest.mark.parametrize("start", range(3))
@pytest.mark.slow
def test_the_first_step_does_not_blow_a_cluster_apart(method, start):
    problem = applied.load(f"lennard_jones/{start}")
    case = Case(problem.fun, problem.jac, problem.hess, problem.x0, product=problem.hessp)
    assert case.solve(method, options={"maxiter": 60}).fun < -200  # 64 atoms bind near -300


def test_newtons_step_is_extended_to_a_singular_minimum():
    """Newton's step goes a third of the way, so it alone would take 19 iterations."""
    case = Case(lambda x: x[0] ** 4, lambda x: 4 * x**3, lambda x: np.diag(12 * x**2), [1.0])
    result = case.solve(irn_hybrid, options={"gtol": 1e-9})
    assert result.success
    assert result.nit <= 2


def searched(step, has_gradient=True):
    """Where a line search on f = x² ends, from 1."""
    functions = Functions(lambda x: x @ x, (lambda x: 2 * x) if has_gradient else None, ())
    problem = Problem(functions, NO_BOUNDS, Differencing(), Pairs(np.ones(1), 1))
    problem.start()
    problem.here = problem.differentiate(problem.here.x, problem.here.f)
    return line_search(problem, np.array([step]), 0, 1.0, 0.9, False).point.x[0]


def test_a_line_search_refuses_a_decrease_that_is_slight_beside_the_slope():
    assert searched(-1.99) == pytest.approx(-0.99)
    assert searched(-1.99998) == pytest.approx(0.0, abs=1e-3)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_line_search_lengthens_a_step_that_ends_as_steep_as_it_began(has_gradient):
    assert abs(searched(-2e-4, has_gradient)) <= 0.9


def test_five_newton_steps_follow_200_secant_steps_that_do_not_halve_the_gradient():
    case = replace(rosenbrock(100), x0=np.full(100, -1.0))  # it is solved one variable at a time
    history = case.solve(irn_hybrid, "gradient", options={"history": True, "maxiter": 260}).history
    by_newton = np.flatnonzero((history["kind"] != "secant") & history["accepted"])
    assert len(by_newton) == 5
    assert by_newton[0] >= 200
    assert set(history["kind"][by_newton[-1] + 1 :]) == {"secant"}


def test_they_follow_a_failed_line_search_too():
    curvature = curvature_at_zero(np.eye(2), np.ones(2))  # f is level, whatever its gradient says
    problem, asked, taken = curvature.problem, [], SimpleNamespace(accepted=True)
    newton = SimpleNamespace(restart=lambda: None, advance=lambda _: asked.append(True) or taken)
    problem.here = problem.here._replace(f=-1.0)
    problem.symptoms.alarming = 0.0  # so that no alarm may sound
    assert Secant(curvature, lambda: newton).advance(problem.here) is taken
    assert asked == [True]
