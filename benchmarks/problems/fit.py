"""A fit with a known answer, and the same fit in other units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

Function = Callable[[np.ndarray], float]

RIGHT_WITHIN = 0.05  # standard errors
COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Fit:
    """``objective`` takes complex x too, which gives its gradient to full precision."""

    name: str
    objective: Function
    x0: np.ndarray
    best: np.ndarray
    one_sigma: float  # the rise in f at one standard error
    lower: np.ndarray
    upper: np.ndarray
    resolution: float = 0.0  # of f, where that is coarser than the standard errors
    known_root: np.ndarray | None = None
    gradient: Callable[[np.ndarray], np.ndarray] | None = None  # where complex steps are too slow

    def fun(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(self.objective(np.asarray(x)))

    def jac(self, x: np.ndarray) -> np.ndarray:
        if self.gradient:
            return self.gradient(x)
        steps = COMPLEX_STEP * np.abs(np.where(self.best != 0, self.best, self.x0))
        with np.errstate(all="ignore"):
            return np.array([self.objective(z).imag for z in x + 1j * np.diag(steps)]) / steps

    @property
    def bounds(self) -> list[tuple[float, float]] | None:
        bounded = np.isfinite([self.lower, self.upper]).any()
        return list(zip(self.lower, self.upper, strict=True)) if bounded else None

    @property
    def free(self) -> np.ndarray:
        return (self.lower < self.best) & (self.best < self.upper)

    def is_right(self, x: np.ndarray) -> bool:
        """Judged by f, so that correlations count and the order of like terms does not."""
        allowed = max(RIGHT_WITHIN**2 * self.one_sigma, self.resolution)
        return self.fun(x) - self.fun(self.best) <= allowed

    @cached_property
    def root(self) -> np.ndarray:
        """Z, with Z Zᵀ the inverse Hessian at ``best`` over the free variables.

        It comes from central differences of the gradient, each pass along the last one's Z.
        """
        if self.known_root is not None:
            return self.known_root
        steps = np.diag(1e-11 * np.abs(self.best))[:, self.free]
        for _ in range(4):
            steps = (self.best[:, None] + steps) - self.best[:, None]
            changes = [self.jac(self.best + s) - self.jac(self.best - s) for s in steps.T]
            matrix = np.array(changes) @ steps / 2
            scale = np.sqrt(np.abs(matrix.diagonal()))
            values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / scale / scale[:, None])
            root = steps / scale @ vectors / np.sqrt(np.abs(values))
            steps = root * np.sqrt(max(1e-11 * self.one_sigma, 1e-4 * self.resolution))
        return root

    def errors_match(self, inverse_hessian: np.ndarray, share: float = 0.05) -> bool:
        with np.errstate(all="ignore"):
            ratios = np.sqrt(np.diag(inverse_hessian)) / np.linalg.norm(self.root, axis=1)
        return bool(np.all(np.abs(ratios[self.free] - 1) <= share))

    def polished(self) -> "Fit":
        """The fit with ``best`` moved to the minimum nearby, by damped Newton steps."""
        fit = self
        for _ in range(50):
            slope = fit.root.T @ fit.jac(fit.best)
            if slope @ slope < 1e-10 * fit.one_sigma:
                return fit
            trials = [fit.best - 0.5**k * fit.root @ slope for k in range(12)]
            fit = replace(fit, best=trials[np.nanargmin([fit.fun(x) for x in trials])])
        raise ArithmeticError(f"{self.name} has no minimum near its true parameters")

    def rescaled(self, f_unit: float, units: np.ndarray) -> "Fit":
        return Fit(
            f"{self.name}/rescaled",
            lambda x: f_unit * self.objective(x / units),
            *(self.x0 * units, self.best * units, f_unit * self.one_sigma),
            *(self.lower * units, self.upper * units, f_unit * self.resolution),
            units[:, None] * self.root / np.sqrt(f_unit),
        )
