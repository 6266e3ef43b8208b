"""Test problems, all in one form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds


@dataclass(frozen=True)
class Problem:
    """A function with exact derivatives, and where to start."""

    name: str
    x0: np.ndarray
    fun: Callable[[np.ndarray], float]
    jac: Callable[[np.ndarray], np.ndarray]
    hessp: Callable[[np.ndarray, np.ndarray], np.ndarray]
    hess: Callable[[np.ndarray], Any] | None = None
    bounds: Bounds | None = None


@dataclass(frozen=True)
class Constrained:
    """Minimise ``fun`` with low <= rows(x) <= high."""

    name: str
    x0: np.ndarray
    fun: Callable[[np.ndarray], float]
    jac: Callable[[np.ndarray], np.ndarray]
    rows: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], Any]
    low: np.ndarray
    high: np.ndarray
    bounds: Bounds | None = None
    hess: Callable[[np.ndarray], Any] | None = None
    rows_hess: Callable[[np.ndarray, np.ndarray], Any] | None = None  # of y·rows
