"""A search for a rare process: an upper limit on its rate, allowing for two nuisance parameters.

The counts are invented. A control region sees only the background, at five times the rate.
"""

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid, uncertainty

seen, control = 7, 26
efficiency_known, efficiency_error = 0.8, 0.1


def minus_log_likelihood(p: np.ndarray) -> float:
    signal, background, efficiency = p
    rates = np.array([efficiency * signal + background, 5 * background])
    counting = np.sum(rates - np.array([seen, control]) * np.log(rates))
    return counting + ((efficiency - efficiency_known) / efficiency_error) ** 2 / 2


bounds, names = [(0, None), (1e-6, None), (0, 1)], ["signal", "background", "efficiency"]
fit = minimize(minus_log_likelihood, [1.0, 5.0, 0.5], bounds=bounds, method=irn_hybrid)
found = uncertainty(minus_log_likelihood, fit, bounds=bounds, names=names)
print(found)

limit = found.interval("signal", level=0.9)[1]  # 5% lies beyond each end
print(f"At 95% confidence, the signal is below {limit:.1f} events.")
found.plot(["signal", "background"]).savefig("upper_limit.png")
