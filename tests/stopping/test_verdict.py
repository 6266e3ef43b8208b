"""Evidence in, verdict out."""

from typing import NamedTuple

import numpy as np
import pytest

from scipy_irn import irn_hybrid
from scipy_irn._curvature.frame import Frame
from scipy_irn._problem.box import NO_BOUNDS
from scipy_irn._problem.choices import Differencing
from scipy_irn._problem.functions import Functions
from scipy_irn._problem.problem import Problem
from scipy_irn._stopping import negligible
from tests.support import Case, rotation

UNITS = [1e-20, 1.0, 1e20]


class Evidence(NamedTuple):
    f: float
    total_decrease: float
    floor: float  # the least decrease that rounding and noise let f show
    predicted: float
    g_max: float
    relative_step: float = 1.0  # over the way that x has come
    is_measured: bool = True
    is_last: bool = False


REGULAR = Evidence(f=50.0, total_decrease=1e3, floor=1e-13, predicted=1e-9, g_max=3.0)
ZERO = REGULAR._replace(f=1e-25, predicted=1e-25, floor=1e-40, g_max=1e-12, relative_step=1e-12)


def is_negligible(evidence):
    """For a run that has gone from x = 0 to x = 1."""
    f, total_decrease, floor, predicted, g_max, relative_step, is_measured, is_last = evidence
    functions = Functions(lambda x: f + total_decrease, lambda x: np.array([g_max]), ())
    problem = Problem(functions, NO_BOUNDS, Differencing(), Frame(np.zeros(1), None))
    problem.start()
    problem.here = problem.differentiate(np.ones(1), f)
    if not is_measured:
        return predicted <= negligible.estimated_tolerance(problem, floor, is_last)
    is_zero = negligible.has_vanished(problem, np.array([relative_step]), predicted, True, is_last)
    return is_zero or predicted <= negligible.tolerance(problem, floor, is_last)


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        (REGULAR, True),
        (REGULAR._replace(predicted=1e-7), False),
        (REGULAR._replace(predicted=1e-7, is_measured=False), True),
        (REGULAR._replace(predicted=1e-5, is_measured=False), False),
        # A huge f(x0) excuses nothing, and nor does a constant.
        (REGULAR._replace(predicted=1e-7, total_decrease=1e40), False),
        (REGULAR._replace(predicted=1e-6, f=1e10, floor=1e-7), False),
        (REGULAR._replace(predicted=1e-5, floor=1e-4), True),
        (REGULAR._replace(predicted=2e-4, floor=1e-4), False),
        (REGULAR._replace(predicted=2e-4, floor=1e-4, is_last=True), True),
        (ZERO, True),
        (ZERO._replace(relative_step=1e-2), False),  # still on the way down from a huge f(x0)
        (ZERO._replace(predicted=1e-30), False),  # the minimum is small, but is not 0
    ],
)
@pytest.mark.parametrize("unit", UNITS)
def test_the_verdict_in_any_unit_of_f(evidence, expected, unit):
    names = "f", "total_decrease", "floor", "predicted"
    scaled = evidence._replace(**{name: unit * getattr(evidence, name) for name in names})
    assert is_negligible(scaled) == expected


def valley(floor, slope, bend, start):
    """50 + z₀² + floor(z₁), for a rotation z of x. It starts about 1000 higher."""
    turn = rotation(2)
    return Case(
        lambda x: 50 + (turn[0] @ x) ** 2 + floor(turn[1] @ x),
        lambda x: 2 * (turn[0] @ x) * turn[0] + slope(turn[1] @ x) * turn[1],
        lambda x: turn.T * [2, bend(turn[1] @ x)] @ turn,
        turn.T @ [32.0, start],
    )


@pytest.mark.parametrize("power", [4, 8])
@pytest.mark.parametrize("unit", UNITS)
def test_a_flat_minimum_is_confirmed_with_no_more_left_than_a_regular_one(given, power, unit):
    case = valley(
        lambda z: z**power,
        lambda z: power * z ** (power - 1),
        lambda z: power * (power - 1) * z ** (power - 2),
        1.3,
    )
    result = case.rescaled(unit).solve(irn_hybrid, given)
    assert result.success, result.message
    assert case.fun(result.x) - 50 < 1e-8


@pytest.mark.parametrize("start", [0.0, 1e-5, 1e-3])
@pytest.mark.parametrize("unit", UNITS)
def test_a_slight_prediction_is_not_enough_where_f_is_flat(given, unit, start):
    """The model predicts at most 1e-9 along the floor, which falls by 27/256 further on."""
    case = valley(
        lambda z: z**3 + z**4, lambda z: 3 * z**2 + 4 * z**3, lambda z: 6 * z + 12 * z**2, start
    )
    result = case.rescaled(unit).solve(irn_hybrid, given)
    assert result.success, result.message
    assert case.fun(result.x) == pytest.approx(50 - 27 / 256, abs=1e-8)


@pytest.mark.parametrize("unit", UNITS)
def test_no_minimum_is_confirmed_where_f_is_rough(given, unit):
    case = valley(np.abs, np.sign, np.zeros_like, 1.3)
    assert not case.rescaled(unit).solve(irn_hybrid, given).success


@pytest.mark.parametrize("seed", range(24))
def test_a_soft_mode_that_differences_cannot_estimate_is_measured(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(34, 90))
    turn, stiffness = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(0, 1, n)
    stiffness[: 1 + seed % 3], best = 10 ** -rng.uniform(2, 7), rng.normal(size=n)
    result = irn_hybrid(lambda x: 1 + stiffness @ (np.hypot(1, turn @ x - best) - 1), np.zeros(n))
    assert result.success
    assert result.fun < 1 + 1e-6
