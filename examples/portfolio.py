"""The least risky portfolio for a wanted return, and the price of that return."""

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

returns = np.array([0.02, 0.05, 0.07, 0.10])
risks = np.array([0.03, 0.10, 0.16, 0.28])
covariance = np.outer(risks, risks) * (0.3 + 0.7 * np.eye(4))
budget = 2e9

for wanted in (0.06, 0.12):
    result = minimize(
        lambda money: money @ covariance @ money / budget**2,
        np.full(4, budget / 4),
        method=irn_hybrid,  # was "SLSQP"
        bounds=[(0, budget)] * 4,
        constraints=[
            {"type": "eq", "fun": lambda money: money.sum() - budget},
            {"type": "ineq", "fun": lambda money, r=wanted: returns @ money / budget - r},
        ],
    )
    if result.success:
        print(f"Shares for {wanted:.0%}: {np.round(result.x / budget, 3)}")
        print(f"One more point of return adds {0.01 * result.multipliers[1]:.4f} to the variance.")
    else:
        print(f"For {wanted:.0%}: {result.message}")
