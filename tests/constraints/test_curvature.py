"""What the metric learns of the Lagrangian's Hessian, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from scipy_irn import irn_hybrid
from scipy_irn._curvature.frame import Frame
from scipy_irn._curvature.lagrangian import LagrangianHessian


@pytest.mark.parametrize("curvature", [-3.0, 0.0, 0.1, 0.5])
def test_powells_damping_keeps_a_fifth_of_the_curvature_along_a_step(curvature):
    frame, step = Frame(np.zeros(3), None), np.array([0.6, 0.0, 0.8])
    frame.calibrate(np.ones(3), np.ones(3))
    hessian = LagrangianHessian(
        SimpleNamespace(n=3, blocks=[], metric=frame, is_small=True), None, None, None
    )
    hessian.learn(np.array([step, curvature * step]))
    assert frame.curvature(step) == pytest.approx(max(curvature, 0.2))


def test_each_pair_holds_the_curvature_of_the_constraints(monkeypatch):
    """f is linear, so the Lagrangian's Hessian is the multiplier times that of the ellipsoid."""
    axes, pairs, learn = np.geomspace(1, 30, 6), [], LagrangianHessian.learn
    monkeypatch.setattr(
        LagrangianHessian, "learn", lambda *given: (pairs.append(given[1].copy()), learn(*given))
    )
    ellipsoid = {"type": "eq", "fun": lambda x: axes @ x**2 - 1, "jac": lambda x: 2 * axes * x}
    result = minimize(
        np.sum, np.full(6, -0.2), jac=np.ones_like, constraints=ellipsoid, method=irn_hybrid
    )
    assert result.success
    step, change = pairs[-1]
    multiplier = np.sqrt(np.sum(1 / axes)) / 2
    np.testing.assert_allclose(change, 2 * multiplier * axes * step, rtol=1e-2, atol=1e-12)
