"""Problems with known answers, and ways to watch a run."""

import importlib
import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from numba.extending import is_jitted
from scipy import optimize, sparse
from scipy.special import expit

from benchmarks.problems.bands import banded
from scipy_irn._problem.point import Point

ROOT = Path(__file__).parents[1]
PARTS = {"function": [], "gradient": ["jac"], "hessp": ["jac", "hessp"], "hess": ["jac", "hess"]}


@dataclass(frozen=True)
class Case:
    fun: Any
    jac: Any
    hess: Any
    x0: Any
    best: Any = None
    product: Any = None

    @property
    def hessp(self):
        return self.product or (lambda x, p: self.hess(x) @ p)

    def solve(self, method, given="hessp", **keywords):
        parts = {name: getattr(self, name) for name in PARTS[given]}
        return optimize.minimize(self.fun, self.x0, method=method, **{**parts, **keywords})

    def wrapped(self, wrap):
        """The case with ``wrap(name, function)`` in place of each function."""
        parts = {name: wrap(name, getattr(self, name)) for name in ("fun", "jac", "hess")}
        return replace(self, **parts, product=wrap("hessp", self.hessp))

    def counted(self):
        calls = Counter()

        def wrap(name, function):
            return lambda *vectors: (calls.update([name]), function(*vectors))[1]

        return self.wrapped(wrap), calls

    def rescaled(self, f=1.0, x=1.0, offset=0.0):
        """The same problem in other units."""
        return Case(
            lambda z: f * self.fun(z / x) + offset,
            lambda z: f / x * self.jac(z / x),
            lambda z: f / x**2 * self.hess(z / x),
            np.asarray(self.x0) * x,
            None if self.best is None else self.best * x,
            lambda z, p: f / x**2 * self.hessp(z / x, p),
        )


def rosenbrock(n=4):
    functions = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
    return Case(
        *functions, np.full(n, 0.2) * (-1) ** np.arange(n), np.ones(n), optimize.rosen_hess_prod
    )


def rotation(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]


def basin(n=4):
    """Strictly convex and not quadratic, with coupled variables and f = 0 at the minimum."""
    mix, best = rotation(n), np.linspace(-0.6, 1.3, n)
    depth = np.geomspace(1, 40, n)
    return Case(
        lambda x: depth @ (np.expm1(z := mix @ (x - best)) - z),
        lambda x: mix.T @ (depth * np.expm1(mix @ (x - best))),
        lambda x: mix.T * (depth * np.exp(mix @ (x - best))) @ mix,
        np.zeros(n),
        best,
    )


def quadratic(matrix, best, x0=None):
    return Case(
        lambda x: 0.5 * (x - best) @ (matrix @ (x - best)),
        lambda x: matrix @ (x - best),
        lambda x: matrix,
        np.zeros(len(best)) if x0 is None else x0,
        best,
    )


def grid_laplacian(side, dimension, shuffled=False):
    line = total = banded([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    for _ in range(dimension - 1):
        total = sparse.kronsum(total, line)
    order = np.random.default_rng(0).permutation(side**dimension) if shuffled else slice(None)
    total = sparse.csr_array(total)[order][:, order]
    total.eliminate_zeros()
    total.sort_indices()
    return total


def nonconvex(n, seed):
    """An indefinite quadratic, with ripples, inside a quartic wall."""
    rng = np.random.default_rng(seed)
    matrix, waves, tilt = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=n)
    matrix += matrix.T
    return Case(
        lambda x: tilt @ x + 0.5 * x @ matrix @ x + np.cos(waves @ x).sum() + 0.25 * np.sum(x**4),
        lambda x: tilt + matrix @ x - waves.T @ np.sin(waves @ x) + x**3,
        lambda x: matrix - waves.T * np.cos(waves @ x) @ waves + np.diag(3 * x**2),
        rng.normal(size=n),
    )


def logistic(design, targets):
    return Case(
        lambda b: np.sum(np.logaddexp(0, design @ b) - targets * (design @ b)),
        lambda b: design.T @ (expit(design @ b) - targets),
        lambda b: design.T * (expit(design @ b) * expit(-design @ b)) @ design,
        np.zeros(design.shape[1]),
    )


def logistic_fit(n, seed, rows=300):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, n)) + rng.normal(size=(rows, 1))
    targets = rng.random(rows) < expit(design @ rng.normal(0, 0.5, n))
    case = logistic(design * np.geomspace(0.3, 10, n), targets)
    return replace(case, best=polished(case, case.x0).x)


def polished(case, x):
    """scipy's answer, to the limit of the arithmetic."""
    return replace(case, x0=x).solve("trust-exact", "hess", options={"gtol": 1e-12})


def after(step, change):
    """A point that a run has reached by this step, with this change of its gradient."""
    return Point(step, 0.0, change, change, move=np.array([step, change]), curvature=step @ change)


def kernels():
    """Every compiled function of the package's folder of kernels."""
    names = [path.stem for path in sorted((ROOT / "scipy_irn" / "_kernels").glob("[a-z]*.py"))]
    modules = [importlib.import_module(f"scipy_irn._kernels.{name}") for name in names]
    return [each for module in modules for each in vars(module).values() if is_jitted(each)]


def quiet(function):
    """Silence the floating-point warnings of a test's own function."""

    def call(*vectors):
        with np.errstate(all="ignore"):
            return function(*vectors)

    return call


def start_python(code, **environment):
    merged = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    return subprocess.Popen(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
        env=merged,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=Path(sys.prefix),
    )


def output_of(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out.strip()


def need(module):
    """An optional package. Where every extra is installed, a missing one is a failure."""
    if os.environ.get("SCIPY_IRN_ALL_EXTRAS"):
        return importlib.import_module(module)
    return pytest.importorskip(module)
