"""Every constrained family is solved at default options, on both sides of each change of method."""

import pytest

from scipy_irn import irn_hybrid
from tests.constraints.ladder import ACCURACY, FAMILIES, FEASIBLE, SIZES, rung

SEEDS = 0, 1
SLOW_FROM = {False: 100, True: 500}  # variables, with no derivatives and with them
TOO_MANY_CALLS = 500  # variables; with no derivatives, a dense f then takes half a million


def runs():
    for seed in SEEDS:
        for n in SIZES:
            for has_derivatives in (False, True):
                if n >= TOO_MANY_CALLS and not has_derivatives:
                    continue
                slow = seed > 0 or n >= SLOW_FROM[has_derivatives]
                yield pytest.param(n, has_derivatives, seed, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("n", "has_derivatives", "seed"), list(runs()))
@pytest.mark.parametrize("name", FAMILIES)
def test_the_least_value_is_reached(name, n, has_derivatives, seed):
    problem = rung(name, n, seed)
    result = problem.solve(irn_hybrid, has_derivatives)
    assert result.success, result.message
    assert problem.violation(result.x) <= FEASIBLE
    assert problem.fun(result.x) == pytest.approx(problem.least, rel=ACCURACY), result.message


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP's, in scipy 1.11
def test_scipy_confirms_the_least_value(name):
    problem = rung(name, 10)
    result = problem.solve("SLSQP", True, ftol=1e-12, maxiter=500)
    assert result.fun == pytest.approx(problem.least, rel=ACCURACY)
