"""The parts that least squares and constraints share with ``minimize``, on vector functions."""

import numpy as np
import pytest

from scipy_irn._curvature import kinds
from scipy_irn._curvature.frame import Frame
from scipy_irn._problem.box import NO_BOUNDS, Box
from scipy_irn._problem.choices import Differencing
from scipy_irn._problem.functions import Functions
from scipy_irn._problem.probe import STRAIGHT, Aim, probe
from scipy_irn._problem.problem import Problem
from scipy_irn._problem.stencil import Stencil
from scipy_irn._steps.search import line_search
from tests.support import quiet

EPS = np.finfo(float).eps
SCALES = np.array([1e-30, 1e-8, 1.0, 1e5, 1e30])  # of the rows
UNITS = np.array([1e-6, 1.0, 1e9])  # of the variables


def accuracy(first):
    """Of a slope. A step that comes down from too long may stop once its rows look straight."""
    return 1e-7 if np.max(first) < 1e-5 else STRAIGHT**2


def aim_for(sizes):
    best = 1e6 * EPS * sizes
    return Aim(best / 100, best, 100 * best, 1e4 * best)


def probed(rows, x, lengths, aim):
    """The Jacobian by central differences along the axes, with the steps and their reading."""
    stencil, centre = Stencil(x, NO_BOUNDS, np.full(x.size, np.inf), None, None, lengths), rows(x)

    @quiet
    def read(chosen):
        ahead, behind = (
            np.array([rows(place) - centre for place in stencil.places(labels)])
            for labels in (chosen, chosen + x.size)
        )
        return (ahead - behind) / 2, ahead + behind

    reading = probe(read, stencil, aim)
    return (reading.slopes / stencil.steps).T, stencil.steps[:, 0], reading


def exponentials(seed):
    """Rows that each curve along every variable, their Jacobian, and a point."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.5, 2, (5, 3)) * rng.choice([-1, 1], (5, 3)) / UNITS

    def rows(x):
        return SCALES * np.exp(rates @ x)

    return rows, lambda x: rows(x)[:, None] * rates, rng.uniform(-1, 1, 3) * UNITS


@pytest.mark.parametrize("first", [1e-40, 1e-12, 1.0, 1e12, [1e-20, 1.5e-5, 1e6]])
@pytest.mark.parametrize("seed", range(5))
def test_a_probe_finds_the_slopes_of_every_row_from_any_first_step(seed, first):
    rows, jacobian, x = exponentials(seed)
    aim = aim_for(rows(x))
    found, _, reading = probed(rows, x, first * UNITS, aim)
    np.testing.assert_allclose(found, jacobian(x), rtol=accuracy(first))
    seconds = np.abs(reading.seconds)
    assert (seconds <= np.maximum(aim.high, STRAIGHT * np.abs(reading.slopes))).all()
    assert ((seconds >= aim.low) | (np.abs(reading.slopes) >= aim.steep)).any(axis=1).all()


def test_only_the_steps_that_do_not_suit_are_resized():
    rows, _, x = exponentials(0)
    suiting, aim = 1.5e-5 * UNITS, aim_for(rows(x))
    _, steps, reading = probed(rows, x, suiting, aim)
    assert reading.resized is None
    np.testing.assert_allclose(steps, suiting)
    _, steps, reading = probed(rows, x, suiting * [1e-8, 1, 1e5], aim)
    np.testing.assert_array_equal(reading.resized, [True, False, True])
    assert steps[1] == pytest.approx(suiting[1])


@pytest.mark.parametrize("first", [1e-20, 1e-2, 1e6])
@pytest.mark.parametrize("sharpest", range(5))
def test_the_sharpest_row_sets_the_step_however_small_it_is(sharpest, first):
    rates = np.where(np.arange(5) == sharpest, 1e3, 1.0)
    found, steps, _ = probed(
        lambda x: SCALES * np.exp(rates * x), np.zeros(1), np.array([first]), aim_for(SCALES)
    )
    np.testing.assert_allclose(found[:, 0], SCALES * rates, rtol=1e-5)
    assert steps[0] < 1e-5


@pytest.mark.parametrize("first", [1e-20, 1e6])
def test_rows_that_are_constant_straight_or_undefined_nearby_spoil_no_other(first):
    def rows(x):
        return SCALES * [np.log(x[0]), 1.0, 3 * x[0] - x[1], np.sqrt(x[1]), x[0] * x[1]]

    x = np.array([0.3, 0.7])
    expected = [[1 / 0.3, 0], [0, 0], [3, -1], [0, 0.5 / np.sqrt(0.7)], [0.7, 0.3]]
    found = probed(rows, x, np.full(2, first), aim_for(SCALES))[0]
    np.testing.assert_allclose(found / SCALES[:, None], expected, rtol=accuracy(first))


def squares(rows, jacobian, x0, box=NO_BOUNDS, has_gradient=True):
    """The problem of half the sum of the squares of the rows, standing at x0."""
    gradient = (lambda x: jacobian(x).T @ rows(x)) if has_gradient else None
    functions = Functions(quiet(lambda x: 0.5 * rows(x) @ rows(x)), gradient, ())
    problem = Problem(functions, box, Differencing(), Frame(x0, None))
    problem.start()
    problem.here = problem.differentiate(x0, problem.here.f)
    return problem


def decay(seed):
    """The residuals of a·exp(-b·t) + c, their Jacobian, and a start."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 3, 20)
    data = 2 * np.exp(-1.5 * t) + 0.5 + 0.01 * rng.normal(size=t.size)
    return (
        lambda x: x[0] * np.exp(-x[1] * t) + x[2] - data,
        lambda x: np.stack([np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), t**0], 1),
        rng.uniform(0.5, 1.5, 3) * [4, 4, -1],
    )


@pytest.mark.parametrize("box", [NO_BOUNDS, Box(np.array([0.0, 1.8, -2]), np.array([7.0, 7, 0]))])
@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("multiple", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("seed", range(5))
def test_a_line_search_on_a_sum_of_squares_meets_armijos_condition(
    seed, multiple, has_gradient, box
):
    rows, jacobian, x0 = decay(seed)
    problem = squares(rows, jacobian, x0, box, has_gradient=has_gradient)
    gauss_newton = -np.linalg.lstsq(jacobian(x0), rows(x0), rcond=None)[0]
    found = line_search(problem, gauss_newton, kinds.NEWTON, multiple)
    x = found.point.x
    slope = rows(x0) @ jacobian(x0) @ (x - x0)
    decrease = 0.5 * (rows(x0) @ rows(x0) - rows(x) @ rows(x))
    assert decrease >= -1e-4 * slope > 0
    assert found.decrease == pytest.approx(decrease)
    np.testing.assert_array_equal(x, box.clip(x))
