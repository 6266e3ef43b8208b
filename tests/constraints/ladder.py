"""Families of constrained problems of any size, in which every local minimum has a known value.

To add one, write a function of a generator and a size that returns a `Rung`, under ``@family``.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, minimize

from tests.support import quiet

# A small size, and both sides of each size at which the method changes. Each is even.
SIZES = 4, 50, 52, 100, 102, 200, 202, 500, 502
ACCURACY, FEASIBLE = 1e-6, 1e-8
FAMILIES = {}


@dataclass(frozen=True)
class Rung:
    """One family at one size."""

    fun: Callable
    jac: Callable
    x0: np.ndarray
    rows: LinearConstraint | NonlinearConstraint
    least: float
    bounds: Bounds | None = None

    def solve(self, method, has_derivatives, **options):
        rows = self.rows
        if isinstance(rows, NonlinearConstraint) and not has_derivatives:
            rows = NonlinearConstraint(rows.fun, rows.lb, rows.ub)
        given = {"jac": self.jac if has_derivatives else None, "bounds": self.bounds}
        return minimize(self.fun, self.x0, (), method, constraints=rows, options=options, **given)

    def violation(self, x):
        rows = self.rows
        values = rows.A @ x if isinstance(rows, LinearConstraint) else rows.fun(x)
        return np.max(np.maximum(rows.lb - values, values - rows.ub), initial=0.0)


def family(make):
    FAMILIES[make.__name__] = make
    return make


def rung(name, n, seed=0):
    return FAMILIES[name](np.random.default_rng([zlib.crc32(name.encode()), n, seed]), n)


def sphere(low):
    return NonlinearConstraint(lambda x: x @ x, low, 1, lambda x: 2 * x[None])


def circles(n, low):
    """Each pair of variables lies on the unit circle, or within it."""
    places = np.arange(n), np.arange(0, n + 1, 2)
    return NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2, low, 1, lambda x: sparse.csr_array((2 * x, *places))
    )


def radii(x):
    return np.hypot(x[::2], x[1::2])


@family
def slope_in_a_ball(rng, n):
    """A linear f under one dense row, from inside."""
    slopes = rng.normal(size=n)
    return Rung(slopes.dot, lambda x: slopes, np.zeros(n), sphere(-np.inf), -np.linalg.norm(slopes))


@family
def lightest_truss(rng, n):
    """A linear f under one dense row, from inside: the bars' areas, with a limit on the sag."""
    lengths, loads = rng.uniform(1, 3, (2, n))
    sag = NonlinearConstraint(
        lambda x: np.mean(loads / x), -np.inf, 1, lambda x: -loads[None] / x**2 / n
    )
    least = np.sum(np.sqrt(lengths * loads)) ** 2 / n
    return Rung(lengths.dot, lambda x: lengths, np.full(n, 10.0), sag, least, Bounds(0.1, 50))


@family
def lowest_state(rng, n):
    """A dense, indefinite f under one dense row, from a point on it."""
    half, x0 = rng.normal(size=(n, n)), rng.normal(size=n)
    matrix = (half + half.T) / np.sqrt(2 * n)
    parts = lambda x: x @ matrix @ x, lambda x: 2 * matrix @ x
    return Rung(*parts, x0 / np.linalg.norm(x0), sphere(1), np.linalg.eigvalsh(matrix)[0])


@family
def spins_in_a_field(rng, n):
    """An indefinite f under sparse rows, from a point on them. The field aligns every spin."""
    angles, field = rng.uniform(-2, 2, n // 2), np.tile([3.0, 0.0], n // 2)
    x0 = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()

    def jac(x):
        return -field - np.r_[x[2:], 0, 0] - np.r_[0, 0, x[:-2]]

    return Rung(lambda x: -field @ x - x[2:] @ x[:-2], jac, x0, circles(n, 1), 1 - 2 * n)


@family
def furthest_in_discs(rng, n):
    """A concave f under sparse rows, from inside."""
    centre = rng.normal(size=n)
    parts = lambda x: -np.sum((x - centre) ** 2), lambda x: 2 * (centre - x)
    least = -np.sum((radii(centre) + 1) ** 2)
    return Rung(*parts, rng.uniform(-0.5, 0.5, n), circles(n, -np.inf), least)


@family
def nearest_on_circles(rng, n):
    """A convex f under sparse rows, from outside, where f and its gradient are 0."""
    seen = rng.uniform(1, 3, n) * rng.choice([-1, 1], n)
    parts = lambda x: np.sum((x - seen) ** 2), lambda x: 2 * (x - seen)
    return Rung(*parts, seen.copy(), circles(n, 1), np.sum((radii(seen) - 1) ** 2))


@family
def nearest_on_a_simplex(rng, n):
    """A convex f under a dense linear row and bounds, from outside."""
    centre, total = rng.normal(size=n), n / 8
    level = brentq(lambda t: np.maximum(centre - t, 0).sum() - total, -9, 9, xtol=1e-14)
    parts = lambda x: np.sum((x - centre) ** 2), lambda x: 2 * (x - centre)
    least = parts[0](np.maximum(centre - level, 0))
    return Rung(*parts, np.ones(n), LinearConstraint(np.ones(n), total, total), least, Bounds(0))


@family
def most_entropy(rng, n):
    """A convex f under a few dense linear rows, from outside."""
    moments = np.vstack([np.ones(n), rng.normal(size=(2, n))])
    best = np.exp(rng.normal(0, 0.5, 3) @ moments) / n
    fun, rows = quiet(lambda x: x @ np.log(x)), LinearConstraint(moments, *[moments @ best] * 2)
    return Rung(fun, lambda x: 1 + np.log(x), np.full(n, 1 / n), rows, fun(best), Bounds(1e-12))
