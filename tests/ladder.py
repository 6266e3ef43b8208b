"""Families of smooth problems of any size, in which every local minimum has a known value.

To add one, write a function of a generator and a size that returns a `Rung`, under ``@family``.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import Bounds
from scipy.special import xlogy

from tests.support import Case, quiet

# A small size, and both sides of each size at which the method changes.
SIZES = 4, 20, 21, 32, 33, 200, 201
ACCURACY = 1e-6
FAMILIES = {}


@dataclass(frozen=True)
class Rung:
    """One family at one size."""

    case: Case
    least: float
    scale: float = 1.0  # a change in f that matters, for when the least f is near 0
    keywords: dict = field(default_factory=dict)  # the rest of the problem, for `minimize`

    @property
    def tolerance(self):
        decrease = self.case.fun(self.case.x0) - self.least
        return ACCURACY * min(decrease, max(abs(self.least), self.scale))

    def solve(self, method, given, **keywords):
        return self.case.solve(method, given, **self.keywords, **keywords)

    def is_feasible(self, x):
        bounds = self.keywords.get("bounds", Bounds())
        return bool(np.all((bounds.lb <= x) & (x <= bounds.ub)))


def family(make):
    FAMILIES[make.__name__] = make
    return make


def rung(name, n, seed=0):
    return FAMILIES[name](np.random.default_rng([zlib.crc32(name.encode()), n, seed]), n)


def smooth(fun, jac, hessp, x0):
    """A case whose Hessian is built from its products, and whose overflows are silent."""

    def hess(x):
        return np.array([hessp(x, axis) for axis in np.eye(x.size)])

    return Case(quiet(fun), quiet(jac), hess, x0, product=quiet(hessp))


def chain(v):
    """The product with the Laplacian of a path."""
    stretch, product = v[1:] - v[:-1], np.zeros_like(v)
    product[1:] += stretch
    product[:-1] -= stretch
    return product


@family
def rank_one_from_zeros(rng, n):
    """Fit u·vᵀ to a matrix. The start is a saddle, and f is constant along every axis there."""
    rows, columns = n // 2, n - n // 2
    signal = np.outer(rng.normal(size=rows), rng.normal(size=columns))
    matrix = 3 * signal / np.sqrt(np.mean(signal**2)) + rng.normal(size=signal.shape)

    def fun(x):
        misfit = (x[:rows, None] * x[rows:] - matrix).ravel()
        return misfit @ misfit / 2

    def jac(x):
        u, v = x[:rows], x[rows:]
        return np.r_[v @ v * u - matrix @ v, u @ u * v - u @ matrix]

    def hessp(x, p):
        u, v, du, dv = x[:rows], x[rows:], p[:rows], p[rows:]
        return np.r_[
            v @ v * du + 2 * (v @ dv) * u - matrix @ dv, u @ u * dv + 2 * (u @ du) * v - du @ matrix
        ]

    values = np.linalg.svd(matrix, compute_uv=False)
    return Rung(smooth(fun, jac, hessp, np.zeros(n)), np.sum(values[1:] ** 2) / 2)


@family
def equal_start(rng, n):
    """Match a total and a spread. No permutation changes f, so equal variables stay equal.

    They reach a saddle where f curves up along every axis, and down wherever the total is kept.
    """
    total, spread = n * rng.uniform(1, 2), rng.uniform(0.4, 0.8)

    def fun(x):
        apart = x - x.sum() / n
        return (x.sum() - total) ** 2 / 2 + (apart @ apart - spread) ** 2 / 4

    def jac(x):
        apart = x - x.mean()
        return x.sum() - total + (apart @ apart - spread) * apart

    def hessp(x, p):
        apart = x - x.mean()
        return p.sum() + (apart @ apart - spread) * (p - p.mean()) + 2 * (apart @ p) * apart

    return Rung(smooth(fun, jac, hessp, np.full(n, 0.5)), 0.0, spread**2 / 4)


@family
def two_groups(rng, n):
    """Equal variables reach a saddle whose one way down moves two groups of them apart."""
    centre, push = rng.uniform(1, 2), rng.uniform(1.5, 2)
    contrast = np.zeros(n)
    contrast[rng.permutation(n)[: n // 2 * 2]] = np.repeat([1.0, -1.0], n // 2)
    contrast /= np.linalg.norm(contrast)

    def fun(x):
        off, gap = x - centre, contrast @ x
        return off @ off / 2 - push * gap**2 / 2 + gap**4 / 4

    def jac(x):
        gap = contrast @ x
        return x - centre + (gap**3 - push * gap) * contrast

    def hessp(x, p):
        return p + (3 * (contrast @ x) ** 2 - push) * (contrast @ p) * contrast

    depth = (push - 1) ** 2 / 4
    return Rung(smooth(fun, jac, hessp, np.full(n, 0.5)), -depth, depth)


@family
def rotated_saddle(rng, n):
    """A double well across a bowl, in rotated variables. From zeros, g stays along the ridge."""
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    across, along = turn[0], turn[1:]
    stiffness, centre = np.geomspace(1, 10, n - 1), rng.normal(size=n - 1)

    def fun(x):
        return 1 + stiffness @ (along @ x - centre) ** 2 / 2 + ((across @ x) ** 2 - 1) ** 2 / 4

    def jac(x):
        z = across @ x
        return (stiffness * (along @ x - centre)) @ along + (z**3 - z) * across

    def hessp(x, p):
        bend = 3 * (across @ x) ** 2 - 1
        return (stiffness * (along @ p)) @ along + bend * (across @ p) * across

    return Rung(smooth(fun, jac, hessp, np.zeros(n)), 1.0)


@family
def rayleigh_quotient(rng, n):
    """The ground state of a chain with one deep site. The length of x does not matter."""
    sites = rng.uniform(3, 6, n)
    sites[rng.integers(n)] = 0.0

    def times(v):
        return sites * v + chain(v)

    def fun(x):
        return x @ times(x) / (x @ x)

    def jac(x):
        return 2 * (times(x) - fun(x) * x) / (x @ x)

    def hessp(x, p):
        g = jac(x)
        return 2 * (times(p) - fun(x) * p - (g @ p) * x - (x @ p) * g) / (x @ x)

    least = np.linalg.eigvalsh([times(axis) for axis in np.eye(n)])[0]
    return Rung(smooth(fun, jac, hessp, rng.uniform(0.5, 1.5, n)), least)


@family
def redundant_dummies(rng, n):
    """Half the deviance of Poisson counts, with an intercept and a dummy for every group."""
    repeats = 5
    counts = rng.poisson(rng.uniform(5, 40, (n - 1, 1)), (n - 1, repeats))
    totals, saturated = counts.sum(axis=1), np.sum(xlogy(counts, counts) - counts, axis=1)

    def gathered(by_group):
        return np.r_[by_group.sum(), by_group]

    def fun(x):
        log_rate = x[0] + x[1:]
        return np.sum(repeats * np.exp(log_rate) - totals * log_rate + saturated)

    def jac(x):
        return gathered(repeats * np.exp(x[0] + x[1:]) - totals)

    def hessp(x, p):
        return gathered(repeats * np.exp(x[0] + x[1:]) * (p[0] + p[1:]))

    least = np.sum(xlogy(counts, counts / counts.mean(axis=1, keepdims=True)))
    return Rung(smooth(fun, jac, hessp, np.zeros(n)), least)


@family
def calendar_years(rng, n):
    """A regression on an intercept, the year as it is written, and standard covariates."""
    rows = 2 * n + 30
    years, others = rng.integers(1990, 2021, rows), rng.normal(size=(rows, n - 2))
    seen = rng.normal(10 + 0.3 * (years - 2005) + others @ rng.normal(size=n - 2))
    design = np.column_stack([np.ones(rows), years, others])

    def fun(x):
        misfit = design @ x - seen
        return misfit @ misfit / 2

    def jac(x):
        return (design @ x - seen) @ design

    centred = np.column_stack([np.ones(rows), years - 2005, others])
    least = np.linalg.lstsq(centred, seen, rcond=None)[1][0] / 2
    return Rung(smooth(fun, jac, lambda x, p: design @ p @ design, np.zeros(n)), least)


def bowl(best, x0, units=1.0, tilt=0.0):
    """A strictly convex chain that is not quadratic. At ``best``, f is 1 and g is tilt / units."""

    def fun(x):
        off = (x - best) / units
        stretch, square = off[1:] - off[:-1], off * off
        return 1 + (off @ off + stretch @ stretch) / 2 + square @ square / 4 + np.sum(tilt * off)

    def jac(x):
        off = (x - best) / units
        return (off + chain(off) + off**3 + tilt) / units

    def hessp(x, p):
        off, step = (x - best) / units, p / units
        return ((1 + 3 * off**2) * step + chain(step)) / units

    return smooth(fun, jac, hessp, x0)


@family
def mixed_units(rng, n):
    """The variables' units span twelve decades, and each starts at 1 in its own."""
    units = rng.permutation(np.geomspace(1e-6, 1e6, n))
    return Rung(bowl(units * rng.uniform(0.2, 3, n), units.copy(), units), 1.0)


@family
def active_bounds(rng, n):
    """A third of the variables end on a lower bound, a third on an upper one, and a third free."""
    best, side = rng.normal(size=n), rng.permutation(np.arange(n) % 3 - 1)
    lower = best - rng.uniform(0.5, 2, n) * (side != -1)
    upper = best + rng.uniform(0.5, 2, n) * (side != 1)
    case = bowl(best, rng.uniform(lower, upper), tilt=-side * rng.uniform(0.1, 2, n))
    return Rung(case, 1.0, keywords={"bounds": Bounds(lower, upper)})
