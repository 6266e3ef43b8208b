"""The frame's arithmetic, against dense formulas and scipy."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from scipy_irn._curvature.frame import Frame
from scipy_irn._problem.box import NO_BOUNDS, Box
from tests.support import after, rotation


def framed(n, seed, decades=0):
    """A frame that has taken in a random Hessian, the Hessian in natural units, and the units."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-decades, decades, n)
    root = rotation(n, seed) * np.geomspace(1, 1e3, n) @ rotation(n, seed + 1)
    frame = Frame(np.zeros(n), None)
    frame.calibrate(units**-2, units)
    assert frame.adopt(np.diag(units), np.arange(n), root)
    return frame, root.T @ root, units


@pytest.mark.parametrize("decades", [0, 50])
@pytest.mark.parametrize("seed", range(3))
def test_the_columns_give_the_inverse_on_any_face(seed, decades):
    frame, hessian, units = framed(7, seed, decades)
    free = np.random.default_rng(seed).random(7) < 0.7
    columns = frame.face(free.astype(float)) / units
    assert not columns[:, ~free].any()
    inverse = columns[:, free].T @ columns[:, free]
    np.testing.assert_allclose(inverse @ hessian[np.ix_(free, free)], np.eye(free.sum()), atol=1e-8)
    np.testing.assert_allclose(frame.diagonal, units**2 / hessian.diagonal())


@pytest.mark.parametrize("decades", [0, 50])
def test_learning_a_pair_is_the_bfgs_update(decades):
    frame, hessian, units = framed(6, 0, decades)
    s = np.random.default_rng(1).normal(size=6)
    y = np.arange(1.0, 7) * s
    frame.learn(
        np.array([[s * units, y / units], [s * units, -y / units]])
    )  # the second is refused
    expected = hessian - np.outer(hessian @ s, hessian @ s) / (s @ hessian @ s)
    root = frame.root * units
    np.testing.assert_allclose(root.T @ root, expected + np.outer(y, y) / (s @ y), atol=1e-7)
    assert not np.tril(root, -1).any()


@pytest.mark.parametrize("seed", range(20))
def test_the_step_solves_the_quadratic_programme_in_the_box(seed):
    frame, hessian, units = framed(6, seed, 8)
    rng = np.random.default_rng(seed)
    g, root = 300 * rng.normal(size=6), np.linalg.cholesky(hessian).T
    lower, upper = -rng.random(6) * (rng.random(6) < 0.6), rng.random(6)
    expected = lsq_linear(root, -np.linalg.solve(root.T, g), (lower, upper), method="bvls").x
    step, decrease = frame.step(g / units, np.zeros(6), Box(lower * units, upper * units))
    np.testing.assert_allclose(step / units, expected, atol=1e-7)
    assert decrease == pytest.approx(-g @ expected - expected @ hessian @ expected / 2)


def test_unit_steps_end_a_quadratic_as_exact_searches_would():
    n, frame = 6, Frame(np.zeros(6), None)
    hessian = rotation(n) * np.geomspace(0.1, 30, n) @ rotation(n).T
    frame.calibrate(np.ones(n), np.ones(n))
    x = np.ones(n)
    for _ in range(n + 2):
        g = hessian @ x
        moved = x + frame.step(g, x, NO_BOUNDS)[0]
        frame.learn_move(after(moved - x, hessian @ moved - g), 1.0, NO_BOUNDS)
        x = moved
    assert np.abs(x).max() < 1e-8


def test_a_frame_without_a_direction_steps_at_right_angles_to_it():
    frame, hessian, _ = framed(4, 0)
    direction = np.array([[1.0, -2, 0, 1]])
    narrowed = frame.without(direction, np.sqrt(frame.diagonal))
    step = narrowed.step(np.ones(4), np.zeros(4), NO_BOUNDS)[0]
    balanced = np.sqrt(hessian.diagonal())
    ours, theirs = step * balanced, direction[0] * balanced
    assert abs(ours @ theirs) < 1e-6 * np.linalg.norm(ours) * np.linalg.norm(theirs)
