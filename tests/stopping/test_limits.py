"""A best value at infinity is found and named, and f's rounding on the way there fools nothing."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import gammaln, xlogy

from benchmarks.problems import limits
from scipy_irn import irn_hybrid
from tests.support import quadratic, quiet


def solve(fit, given, method=irn_hybrid):
    jac = fit.jac if given == "gradient" else None
    return minimize(fit.fun, fit.x0, jac=jac, bounds=fit.bounds, method=method)


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.parametrize("fit", limits.fits(0, 3), ids=lambda fit: fit.name)
@pytest.mark.slow
def test_a_success_has_the_simpler_models_likelihood(fit, given):
    result = solve(fit, given)
    assert result.success, result.message
    assert fit.is_right(result.x), result.message
    assert result.nfev < 3000


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("family", "words"),
    [
        (limits.inflated_poisson, "x[1] runs to -infinity."),
        (limits.empty_cell, "x[1] runs to +infinity."),
        (limits.saturation, "x[0] and x[1] run to +infinity."),
    ],
)
def test_a_variable_that_runs_to_infinity_is_named(family, words, seed, given):
    fit = limits.make(family, seed, in_logs=True)
    result = solve(fit, given)
    assert result.success
    assert fit.is_right(result.x)
    assert result.message.startswith(f"Converged, but f levels off as {words}")


@pytest.mark.filterwarnings("ignore:The Hessian at x is singular")
@pytest.mark.parametrize("seed", range(10))
def test_an_exact_hess_inv_leaves_the_answer_where_it_was(seed):
    fit = limits.make(limits.negative_binomial, seed, in_logs=True)
    exact = minimize(fit.fun, fit.x0, method=irn_hybrid, options={"hess_inv": "exact"})
    np.testing.assert_array_equal(exact.x, solve(fit, "function").x)


def test_a_variable_that_a_bound_stops_is_not_said_to_run_to_infinity():
    fun = quiet(lambda x: 1 + np.exp(-x[0]) + (x[1] - 2) ** 2)
    result = minimize(fun, [0, 0], bounds=[(0, 500), (None, None)], method=irn_hybrid)
    assert result.fun == pytest.approx(1)
    assert "infinity" not in result.message


@pytest.mark.parametrize("constraints", [(), {"type": "eq", "fun": lambda x: x[0] - 3 * x[2]}])
def test_a_singular_result_names_its_undetermined_variables(given, constraints):
    rows = np.array([[1.0, 0, 0, 0], [0, 1, 0, 2], [1, 0, 3, 0]])
    case = quadratic(rows.T @ rows, np.ones(4)).rescaled(offset=2.0)
    result = case.solve(irn_hybrid, given, constraints=constraints)
    assert result.message.startswith("Converged, but f does not determine x[1] and x[3].")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bins", [31, 40, 100])
@pytest.mark.slow
def test_a_weak_signal_in_millions_of_counts_at_any_size(bins, seed):
    """Each bin's background is known to 20%. The counts are their expected values."""
    rng = np.random.default_rng(seed)
    background, shares = rng.uniform(1e6, 6e6, bins), rng.uniform(1e-3, 6e-3, bins)
    best = np.append(rng.uniform(5, 40), rng.uniform(0.8, 1.2, bins))

    def expected(p):
        return np.append(background * (p[0] * shares + p[1:]), 25 * p[1:])

    seen = expected(best)
    result = minimize(
        lambda p: np.sum((mean := expected(p)) - xlogy(seen, mean) + gammaln(seen + 1)),
        np.ones(bins + 1),
        bounds=[(1e-10, 100)] * (bins + 1),
        method=irn_hybrid,
    )
    assert result.success, result.message
    assert abs(result.x[0] - best[0]) < 0.05 * 0.2 / np.linalg.norm(shares)


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.parametrize("seed", range(1016, 1030))
def test_a_run_that_has_gone_on_to_where_f_is_all_rounding_comes_back(seed, given):
    fit = limits.make(limits.students_t, seed, in_logs=True)
    result = solve(fit, given)
    assert result.success, result.message
    assert fit.is_right(result.x)
