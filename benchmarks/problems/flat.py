"""Everyday problems of 3 to 40 variables whose minima are not isolated."""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy.optimize import Bounds, minimize

from .fit import COMPLEX_STEP, Function

ACCURACY = 1e-6
SEEDS = range(6)


@dataclass(frozen=True)
class Flat:
    """``least`` is given where it is known, and every local minimum has that value."""

    fun: Function
    jac: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    scale: float  # a change in f that matters, for when the least f is near 0
    least: float | None = None
    bounds: Bounds | None = None

    def polished(self, x: np.ndarray) -> float:
        """The value that scipy reaches with no tolerance, after a nudge off any saddle."""
        start = x + np.random.default_rng(0).normal(0, 1e-4, x.size)
        options = {"gtol": 0.0, "maxiter": 2000} | ({"ftol": 0.0} if self.bounds else {})
        return minimize(self.fun, start, jac=self.jac, bounds=self.bounds, options=options).fun

    def is_right(self, x: np.ndarray) -> bool:
        least = self.polished(x) if self.least is None else self.least
        scale = min(self.fun(self.x0) - least, max(abs(least), self.scale))
        return bool(self.fun(x) - least <= ACCURACY * scale)


Maker = Callable[[Generator, int], Flat]
FAMILIES: dict[str, tuple[Maker, tuple[int, ...]]] = {}


def family(*sizes: int) -> Callable[[Maker], Maker]:
    """Register a maker, with the numbers of variables to make it at."""

    def register(make: Maker) -> Maker:
        FAMILIES[make.__name__] = make, sizes
        return make

    return register


def lengths(points: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(len(points), 1)
    return np.sqrt(np.sum((points[first] - points[second]) ** 2, axis=1))


def pairwise(
    energy: Callable[[np.ndarray], np.ndarray],
    slope: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    scale: float,
) -> Flat:
    """A sum over the distances between points, which no rigid motion changes."""
    first, second = np.triu_indices(len(start), 1)
    axes = np.eye(len(start))
    incidence = axes[first] - axes[second]

    def apart(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = incidence @ x.reshape(start.shape)
        return vectors, np.sqrt(np.sum(vectors**2, axis=1))

    def jac(x: np.ndarray) -> np.ndarray:
        vectors, r = apart(x)
        return (incidence.T @ (vectors * (slope(r) / r)[:, None])).ravel()

    return Flat(lambda x: energy(apart(x)[1]).sum(), jac, start.ravel(), scale)


def polyhedron(atoms: int) -> np.ndarray:
    """Roughly the best cluster of 4, 5, 7 or 13 atoms, with bonds of length 1."""
    if atoms == 13:
        golden = (1 + np.sqrt(5)) / 2
        corners = product((-1, 1), (-golden, golden), range(3))
        return np.array([np.zeros(3), *(np.roll([0, a, b], k) for a, b, k in corners)]) / 1.95
    sides = max(atoms - 2, 3)
    angles, radius = 2 * np.pi * np.arange(sides) / sides, 0.5 / np.sin(np.pi / sides)
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides)])
    pole = np.array([0, 0, np.sqrt(1 - radius**2)])
    return np.vstack([ring, pole, -pole])[:atoms]


@family(12, 15, 21, 39)
def cluster(rng: Generator, n: int) -> Flat:
    """Relax a Lennard-Jones cluster from near its minimum."""
    start = rng.normal(2 ** (1 / 6) * polyhedron(n // 3), 0.04)
    return pairwise(
        lambda r: 4 * (r**-12 - r**-6), lambda r: 24 * (r**-7 - 2 * r**-13), start, scale=1.0
    )


@family(8, 16, 28, 40)
def springs(rng: Generator, n: int) -> Flat:
    """A free braced girder in the plane, whose springs do not quite fit together."""
    nodes = np.array(list(product(range(n // 4), range(2))), dtype=float)
    drawn = lengths(nodes)
    stiffness = (drawn < 1.5) * rng.uniform(1, 10, drawn.size)
    rest = drawn * rng.normal(1, 0.05, drawn.size)
    return pairwise(
        lambda r: stiffness * (r - rest) ** 2 / 2,
        lambda r: stiffness * (r - rest),
        rng.normal(nodes, 0.1),
        scale=0.05**2,
    )


@family(12, 18, 30, 39)
def embedding(rng: Generator, n: int) -> Flat:
    """Place points in space from all their exact distances, so that f tends to 0."""
    points = rng.normal(size=(n // 3, 3))
    known = lengths(points)
    return pairwise(
        lambda r: (r - known) ** 2, lambda r: 2 * (r - known), rng.normal(points, 0.3), scale=0.1**2
    )


def reach(rng: Generator, n: int, limit: float | None) -> Flat:
    """A planar arm of length 1, and a goal that it can reach with joint angles within 2/√n."""
    links = rng.uniform(0.5, 1.5, n)
    links /= links.sum()

    def spans(x: np.ndarray) -> np.ndarray:
        headings = np.cumsum(x)
        return links * np.array([np.cos(headings), np.sin(headings)])

    goal = spans(rng.uniform(0.2, 2, n) / np.sqrt(n) * rng.choice([-1, 1, 1], n)).sum(axis=1)

    def jac(x: np.ndarray) -> np.ndarray:
        to_tip = np.cumsum(spans(x)[:, ::-1], axis=1)[:, ::-1]
        miss = to_tip[:, 0] - goal
        return 2 * (miss[1] * to_tip[0] - miss[0] * to_tip[1])

    def fun(x: np.ndarray) -> float:
        return np.sum((spans(x).sum(axis=1) - goal) ** 2)

    start = rng.uniform(-1, 1, n) / np.sqrt(n)
    if limit is None:
        return Flat(fun, jac, start, 0.1**2, least=0.0)
    return Flat(fun, jac, start, 0.1**2, bounds=Bounds(np.full(n, -limit), np.full(n, limit)))


@family(3, 7, 16, 36)
def arm(rng: Generator, n: int) -> Flat:
    """A robot arm with more joints than its goal needs."""
    return reach(rng, n, None)


@family(3, 7, 16, 36)
def limited_arm(rng: Generator, n: int) -> Flat:
    """The same with limits on its joints, which can trap it short of the goal."""
    return reach(rng, n, 2 / np.sqrt(n))


@family(6, 12, 24, 40)
def multinomial(rng: Generator, n: int) -> Flat:
    """A logit with an intercept, and coefficients for every class: none is the reference."""
    classes, rows = 3 if n % 3 == 0 else 5, 300
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, n // classes - 1))])
    utility = design @ rng.normal(0, 0.5, (n // classes, classes))
    chosen = np.eye(classes)[np.argmax(rng.gumbel(utility), axis=1)]

    def log_shares(x: np.ndarray) -> np.ndarray:
        scores = design @ x.reshape(-1, classes)
        scores = scores - scores.real.max(axis=1, keepdims=True)
        return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))

    def jac(x: np.ndarray) -> np.ndarray:
        return (design.T @ (np.exp(log_shares(x)) - chosen)).ravel()

    return Flat(lambda x: -np.sum(chosen * log_shares(x)), jac, np.zeros(n), 1.0)


@family(4, 9, 20, 36)
def one_way(rng: Generator, n: int) -> Flat:
    """Least squares on an intercept and a dummy for every group, with unequal groups."""
    groups = np.repeat(np.arange(n - 1), rng.integers(3, 20, n - 1))
    seen = rng.normal(rng.normal(10, 3, n - 1)[groups])
    design = np.column_stack([np.ones(groups.size), np.eye(n - 1)[groups]])
    means = np.bincount(groups, seen) / np.bincount(groups)
    return Flat(
        lambda x: np.sum((design @ x - seen) ** 2) / 2,
        lambda x: (design @ x - seen) @ design,
        np.zeros(n),
        scale=1.0,
        least=np.sum((means[groups] - seen) ** 2) / 2,
    )


@family(7, 16, 26, 39)
def low_rank(rng: Generator, n: int) -> Flat:
    """Fit U·Vᵀ to a noisy matrix of rank 1, 2 or 3, from small random factors."""
    rank = {7: 1, 16: 2, 26: 2, 39: 3}[n]
    rows = n // rank // 2

    def factors(x: np.ndarray) -> list[np.ndarray]:
        return np.split(x.reshape(-1, rank), [rows])

    left, right = factors(rng.normal(size=n))
    matrix = rng.normal(left @ right.T, 0.1)

    def fun(x: np.ndarray) -> float:
        u, v = factors(x)
        return np.sum((u @ v.T - matrix) ** 2) / 2

    def jac(x: np.ndarray) -> np.ndarray:
        u, v = factors(x)
        misfit = u @ v.T - matrix
        return np.vstack([misfit @ v, misfit.T @ u]).ravel()

    least = np.sum(np.linalg.svd(matrix, compute_uv=False)[rank:] ** 2) / 2
    return Flat(fun, jac, rng.normal(0, 0.3, n), 0.1**2, least)


@family(4, 5, 7, 10)
def gimbals(rng: Generator, n: int) -> Flat:
    """Align noisy directions by more than three angles, about the x, y and z axes in turn."""

    def turned(angles: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        x, y, z = vectors
        for cosine, sine in zip(np.cos(angles), np.sin(angles), strict=True):
            x, y, z = cosine * y - sine * z, sine * y + cosine * z, x
        return np.roll([x, y, z], angles.size, axis=0)

    body = rng.normal(size=(3, 8))
    seen = rng.normal(turned(rng.uniform(-1, 1, n), body), 0.05)

    def fun(x: np.ndarray) -> float:
        return np.sum((turned(x, body) - seen) ** 2) / 2

    def jac(x: np.ndarray) -> np.ndarray:
        return np.array([fun(z).imag for z in x + 1j * COMPLEX_STEP * np.eye(n)]) / COMPLEX_STEP

    u, _, v = np.linalg.svd(seen @ body.T)
    best = u * [1, 1, np.linalg.det(u @ v)] @ v
    return Flat(fun, jac, np.zeros(n), 0.05**2, np.sum((best @ body - seen) ** 2) / 2)


def made(name: str, n: int, seed: int) -> Flat:
    return FAMILIES[name][0](np.random.default_rng([zlib.crc32(name.encode()), n, seed]), n)


def problems(names: Iterable[str], seeds: Iterable[int]) -> dict[tuple[str, int, int], Flat]:
    """By family, size and seed."""
    keys = [(name, n, seed) for name, seed in product(names, seeds) for n in FAMILIES[name][1]]
    return {key: made(*key) for key in keys}
