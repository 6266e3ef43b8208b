"""A new instance of Algorithm 1: Levenberg-Marquardt damping, held to the window."""

import numpy as np
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod

from scipy_irn import framework


@framework.method
def damped_newton(model: framework.Model, window: framework.Window) -> tuple[np.ndarray, float]:
    # At a new point the window admits λ = 0, so try Newton's step.
    if window.lower == 0 and (s := model.shifted(0.0)) is not None:
        return s, 0.0
    # Otherwise damp in proportion to √‖g‖, and harder until H + λI is definite.
    lam = np.sqrt(window.sigma * np.linalg.norm(model.gradient))
    while (s := model.shifted(lam)) is None:
        lam *= 2
    ratio = lam / np.linalg.norm(s)
    if window.lower <= ratio <= window.upper:
        return s, lam
    # A cubic step has whatever ratio it is asked for.
    return model.cubic(window.clip(ratio))


result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, hessp=rosen_hess_prod, method=damped_newton)
print(f"x = {result.x.round(4)} after {result.nit} iterations")
