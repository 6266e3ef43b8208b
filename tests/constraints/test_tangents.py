"""The kernels of the reduced Hessian, against scipy's linear algebra."""

import numpy as np
import pytest
from scipy import linalg

from scipy_irn._kernels import tangent
from scipy_irn._kernels.quadratic_program import BOTH, LOWER, UPPER


@pytest.mark.parametrize("seed", range(30))
def test_the_tangents_span_the_null_space_and_leave_no_bound(seed):
    rng, (m, n) = np.random.default_rng(seed), (3, 7)
    normals, widths = rng.normal(size=(m, n)), 10 ** rng.uniform(-5, 5, n)
    normals[2] = 2 * normals[0] if seed % 2 else normals[2]
    sides = np.array([UPPER, rng.choice([0, LOWER, BOTH]), UPPER, LOWER, *[0] * (n - 1)])
    limits = np.outer([-np.inf, np.inf], np.ones(m + n))
    limits[0, m], limits[1, m + 1] = 0, 0  # the second of these is not held
    found = tangent.null_space(normals, sides, np.zeros(n), limits, widths, 1e-9)
    tangents, _, clear, inward = found
    held = np.vstack([normals, np.eye(n)])[sides != 0]
    expected = linalg.null_space(held)
    assert len(tangents) == expected.shape[1]
    assert linalg.subspace_angles((tangents / widths).T, expected).max() < 1e-8
    assert clear == len(tangents) - 1
    assert not tangents[:clear, :2].any()
    assert tangents[clear, 1] < 0
    assert (sides[sides != 0] * (held @ (inward / widths)) < 0).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_directions_invert_the_hessian_and_the_mixture_has_its_curvature(seed):
    half, offsets = np.random.default_rng(seed).normal(size=(2, 5, 5))
    hessian, offsets = half @ half.T + np.eye(5), offsets + 5 * np.eye(5)
    factor = offsets @ hessian @ offsets.T
    assert tangent.factorise(factor, 0.0, 1e-12)
    directions = tangent.forward(factor, offsets)
    np.testing.assert_allclose(directions.T @ directions, np.linalg.inv(hessian), atol=1e-8)
    step, weights, curvature = tangent.mixture(factor, offsets, 2)
    assert curvature == pytest.approx(step @ hessian @ step)
    assert (weights[2:] >= 0).all()


@pytest.mark.parametrize("least", [-1.0, 0.0, 1e-9])
def test_a_matrix_that_is_not_clearly_definite_has_no_factor(least):
    turn = linalg.hadamard(4) / 2
    assert not tangent.factorise(turn * [3, 2, 1, least] @ turn.T, 0.0, 1e-4)
