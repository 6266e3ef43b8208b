"""A maximum-likelihood fit with standard errors: Engel's 1857 survey of household budgets.

The data, from Koenker and Bassett (1982), ships with statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from scipy.optimize import minimize
from statsmodels.datasets import engel

from scipy_irn import irn_hybrid, uncertainty

survey = engel.load_pandas().data
income, food = survey["income"].to_numpy(), survey["foodexp"].to_numpy()


def spending(p: np.ndarray, income: np.ndarray) -> np.ndarray:
    return np.exp(p[0]) * (income / 1000) ** p[1]


def minus_log_likelihood(p: np.ndarray) -> float:
    """Gamma scatter, of shape exp(p[2]), about a power law."""
    shape = np.exp(p[2])
    return -stats.gamma.logpdf(food, shape, scale=spending(p, income) / shape).sum()


fit = minimize(minus_log_likelihood, [6, 1, 1], method=irn_hybrid)
found = uncertainty(minus_log_likelihood, fit)
errors = found.errors
print(f"Elasticity of food spending: {fit.x[1]:.3f} ± {errors[1]:.3f}")

grid = np.linspace(income.min(), income.max())
levers = np.array([np.ones(grid.size), np.log(grid / 1000), np.zeros(grid.size)])
band = np.exp(2 * np.sqrt(np.sum(levers * (found.covariance @ levers), axis=0)))
curve = spending(fit.x, grid)
figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
axes.plot(income, food, ".", grid, curve)
axes.fill_between(grid, curve / band, curve * band, color="C1", alpha=0.3)
axes.set(xlabel="income (francs)", ylabel="food (francs)", title="The fit, ± 2 standard errors")
figure.savefig("fit_errors.png")
