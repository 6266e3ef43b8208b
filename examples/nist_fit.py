"""A real fit with no gradient and no options, beside the answers that NIST certifies.

The data are Misra1b, from NIST's Statistical Reference Datasets: gas adsorbed against
pressure, from a dental study by D. Misra (1978). The parameters differ a millionfold.
"""

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

pressure, volume = np.array(
    [
        *[(77.6, 10.07), (114.9, 14.73), (141.1, 17.94), (190.8, 23.93), (239.9, 29.61)],
        *[(289.0, 35.18), (332.8, 40.02), (378.4, 44.82), (434.8, 50.76), (477.3, 55.05)],
        *[(536.8, 61.01), (593.1, 66.40), (689.1, 75.47), (760.0, 81.78)],
    ]
).T
certified = {"b1": (3.3799746163e02, 3.1643950207e00), "b2": (3.9039091287e-04, 4.2547321834e-06)}


def sum_of_squares(b: np.ndarray) -> float:
    return np.sum((b[0] * (1 - (1 + b[1] * pressure / 2) ** -2) - volume) ** 2)


fit = minimize(sum_of_squares, [500, 1e-4], method=irn_hybrid)
# For a sum of squares, the covariance is 2 s² times the inverse Hessian.
variance = fit.fun / (volume.size - fit.x.size)
errors = np.sqrt(2 * variance * np.diag(fit.hess_inv))

print(fit.message)
print(f"{fit.nfev} calls; hess_inv is {fit.hess_inv_kind}.\n")
print(f"{'':2} {'value':>14} {'NIST':>14} {'error':>11} {'NIST':>11}")
for (name, (value, error)), ours, our_error in zip(certified.items(), fit.x, errors, strict=True):
    print(f"{name} {ours:14.7e} {value:14.7e} {our_error:11.3e} {error:11.3e}")
