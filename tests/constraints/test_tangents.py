"""The tangents of the active constraints, against scipy's linear algebra."""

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
    tangents, own, inward = found
    held = np.vstack([normals, np.eye(n)])[sides != 0]
    expected = linalg.null_space(held)
    assert len(tangents) == expected.shape[1]
    assert linalg.subspace_angles((tangents / widths).T, expected).max() < 1e-8
    np.testing.assert_allclose(tangents[:, own], np.eye(own.size))
    assert not tangents[own != 1, :2].any()
    assert (sides[sides != 0] * (held @ (inward / widths)) < 0).all()
