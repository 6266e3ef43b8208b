"""``python -m scipy_irn`` compiles every kernel into numba's cache, as when an image is built."""

import argparse
import sys
import time
from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from . import curve_fit, curve_fit_many, irn_arc, irn_hybrid, least_squares, minimize_many
from ._kernels.vectors import dot
from ._problem.matrices import diagonal_matrix

FEW, MANY = 3, 40  # variables: each kind of metric has kernels of its own
BANDED = 300  # variables, so that sparsity is searched for
MESH_SIDE = 160  # the least mesh that is worth a sparse factor


def solve(stiffness: Any, given: list[str], **keywords: Any) -> None:
    """Minimise a quartic whose scales are far apart, so that every part has work to do."""
    n = stiffness.shape[0]
    units = np.geomspace(1e-4, 1e4, n) if n <= MANY else np.ones(n)
    inverse = diagonal_matrix(1 / units)
    stiffness = inverse @ stiffness @ inverse

    def hess(x: Any) -> Any:
        return stiffness + diagonal_matrix(3e-9 * x**2 / units**4)

    parts = {
        "jac": lambda x: stiffness @ x + (1e-9 * (x / units) ** 3 - 1) / units,
        "hessp": lambda x, p: hess(x) @ p,
        "hess": hess,
    }

    def fun(x: Any) -> Any:
        return x @ (stiffness @ x) / 2 + np.sum(1e-9 * (x / units) ** 4 / 4 - x / units)

    keywords |= {name: parts[name] for name in given}
    minimize(fun, units, method=keywords.pop("method", irn_hybrid), **keywords)


def springs(n: int) -> Any:
    return sparse.csr_array(2.0 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))


def growth(t: Any, size: float, rate: float) -> Any:
    return size * np.exp(rate * t)


def main() -> None:
    argparse.ArgumentParser(prog="python -m scipy_irn", description=__doc__).parse_args()
    started = time.perf_counter()
    for n in (FEW, MANY):
        chain = springs(n)
        for given in ([], ["jac"], ["jac", "hessp"], ["jac", "hess"]):
            solve(chain, given)
            solve(chain, given, bounds=[(0.0, 1e3)], method=irn_arc)
            solve(chain, given, options={"noise": (1e-9, 1e-12), "max_step": 1e6})
        solve(chain, ["jac"], options={"secant": True, "preconditioner": np.eye(n)})
        for given in ([], ["jac"], ["jac", "hess"]):
            solve(chain, given, constraints=LinearConstraint(np.ones(n), 1.0, 1.0))
    minimize(np.sum, [0.0, 1.0], method=irn_hybrid, constraints={"type": "eq", "fun": np.prod})
    for bounds in (-np.inf, np.inf), (0.0, 1.5):
        curve_fit(growth, [0, 1, 2], [2.0, 1.0, 9.0], bounds=bounds)
    curve_fit_many(growth, [0, 1, 2], [[2.0, 1.0, 9.0]], [1.0, 1.0])
    least_squares(lambda x: np.append(np.diff(x), x**3 - 1), np.linspace(1.0, 2.0, BANDED))
    rows = NonlinearConstraint(lambda x: x[1:] * x[:-1], 1.0, np.inf)
    irn_hybrid(lambda x: x @ x, np.linspace(1.0, 2.0, BANDED), constraints=rows)
    minimize_many(numba.njit(lambda x: np.sum(np.cosh(x))), np.ones(FEW))
    line = springs(MESH_SIDE)
    mesh = sparse.kronsum(line, line)
    solve(mesh, ["jac", "hess"])
    solve(mesh, ["jac", "hess"], constraints=LinearConstraint(np.ones(MESH_SIDE**2), 1.0, 1.0))
    if getattr(getattr(dot, "stats", None), "cache_path", None) is None:
        sys.exit("Nothing was cached. Set NUMBA_CACHE_DIR to a writable folder, and allow the JIT.")
    print(f"The kernels are in numba's cache ({time.perf_counter() - started:.0f} s).")


if __name__ == "__main__":
    main()
