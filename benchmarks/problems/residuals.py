"""Sums of squares as people pose them: spectra, ODE fits, outliers, and large sparse ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import odeint
from scipy.spatial.transform import Rotation

from .bands import banded

Array = np.ndarray


class Squares(NamedTuple):
    """``keywords`` are further arguments of ``least_squares``."""

    name: str
    fun: Callable[[Array], Array]
    x0: Array
    keywords: dict[str, Any] = {}


def spectrum(seed: int) -> Squares:
    """10 to 19 overlapping peaks on a slope. A third have bounds, and half are Lorentzian."""
    rng, count = np.random.default_rng(seed), 10 + seed % 10
    axis = np.linspace(400.0, 1800.0, 1200)
    centres = np.linspace(480.0, 1720.0, count) + rng.uniform(-18.0, 18.0, count)
    heights, widths = 10 ** rng.uniform(2.5, 4.0, count), rng.uniform(10.0, 30.0, count)

    def model(p: Array) -> Array:
        height, centre, width = p[2:].reshape(3, -1)
        z = ((axis[:, None] - centre) / width) ** 2
        return p[0] + p[1] * axis + (1 / (1 + z) if seed // 2 % 2 else np.exp(-z / 2)) @ height

    counts = rng.poisson(model(np.r_[200.0, 0.05, heights, centres, widths]))
    guesses = heights * rng.uniform(0.6, 1.4, count), centres + rng.normal(0.0, 5.0, count)
    x0, errors = np.hstack([150.0, 0.0, *guesses, np.full(count, 18.0)]), np.sqrt(counts)
    bounds = np.r_[-np.inf, -np.inf, np.zeros(3 * count)], np.inf
    keywords = {"bounds": bounds} if seed % 3 == 0 else {}
    return Squares(f"spectrum/{seed}", lambda p: (model(p) - counts) / errors, x0, keywords)


def _epidemic(y: Array, _: float, p: Array) -> list[float]:
    return [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]]


def _predators(y: Array, _: float, p: Array) -> list[float]:
    return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])]


def _drug(y: Array, _: float, p: Array) -> list[float]:
    exchange = p[1] * y[1] - p[2] * y[2]
    return [-p[0] * y[0], p[0] * y[0] - exchange - p[3] * y[1] / (p[4] + y[1]), exchange]


def _neuron(y: Array, _: float, p: Array) -> list[float]:
    return [p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - p[0] + p[1] * y[1]) / p[2]]


# The law, the first state, the true parameters and the last time.
DYNAMICS = [
    (_epidemic, [1e5, 10.0], [3e-6, 0.1], 120.0),
    (_predators, [30.0, 4.0], [0.55, 0.028, 0.024, 0.8], 15.0),
    (_drug, [100.0, 0.0, 0.0], [1.2, 0.5, 0.2, 20.0, 15.0], 24.0),
    (_neuron, [-1.0, 1.0], [0.2, 0.2, 3.0], 12.0),
]


def dynamics(seed: int) -> Squares:
    """An ODE's parameters. At the integrator's default tolerances the residuals are noisy."""
    rng, (law, first, truth, end) = np.random.default_rng(seed), DYNAMICS[seed // 2 % 4]
    times = np.linspace(0.0, end, 40)
    clean = odeint(law, first, times, (np.array(truth),))
    errors = 0.03 * np.abs(clean).max(axis=0)
    seen = clean + errors * rng.standard_normal(clean.shape)
    x0 = truth * np.exp(rng.normal(0.0, 0.2, len(truth)))
    return Squares(
        f"{law.__name__[1:]}/{seed}",
        lambda p: ((odeint(law, first, times, (p,)) - seen) / errors).ravel(),
        x0,
    )


# The model and its true parameters, for t from 0 to 10.
CURVES: list[tuple[Callable[..., Array], list[float]]] = [
    (lambda t, a, k, c: a * np.exp(-k * t) + c, [5.0, 0.6, 1.0]),
    (lambda t, a, k, w, phase: a * np.exp(-k * t) * np.sin(w * t + phase), [4.0, 0.2, 1.3, 0.5]),
    (lambda t, top, mid, k, c: top / (1 + np.exp(-k * (t - mid))) + c, [6.0, 4.0, 1.5, 0.5]),
]


def outliers(seed: int) -> Squares:
    """A tenth of the data are far off, and each of scipy's losses takes its turn."""
    rng, (model, truth) = np.random.default_rng(seed), CURVES[seed % 3]
    t, loss = np.linspace(0.0, 10.0, 100), ("soft_l1", "huber", "cauchy", "arctan")[seed // 2 % 4]
    y = model(t, *truth) + rng.normal(0.0, np.where(rng.random(t.size) < 0.1, 5.0, 0.1))
    x0, keywords = truth * rng.uniform(0.8, 1.25, len(truth)), {"loss": loss, "f_scale": 0.15}
    return Squares(f"{loss}/{seed}", lambda p: model(t, *p) - y, x0, keywords)


def _pattern(columns: Array, n: int) -> sparse.csr_array:
    """Row i depends on ``columns[i]``."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sparse.csr_array((np.ones(rows.size), (rows, columns.ravel())), (len(columns), n))


def bundle_adjustment(n: int) -> Squares:
    """Cameras along a street, and points that four of them see. Nothing fixes the frame."""
    rng, cameras, points = np.random.default_rng(n), max(4, n // 300), n // 3
    nearest = rng.integers(0, cameras - 3, points)
    camera, point = (nearest[:, None] + np.arange(4)).ravel(), np.repeat(np.arange(points), 4)
    poses = np.c_[rng.normal(0.0, 0.05, (cameras, 3)), np.arange(cameras), np.zeros((cameras, 2))]
    places = rng.uniform([0.0, -3.0, 5.0], [3.0, 3.0, 12.0], (points, 3))
    places[:, 0] += nearest

    def pixels(x: Array) -> Array:
        pose, place = x[: poses.size].reshape(-1, 6), x[poses.size :].reshape(-1, 3)
        turns = Rotation.from_rotvec(pose[:, :3]).as_matrix()[camera]
        local = np.einsum("kij,kj->ki", turns, place[point] - pose[camera, 3:])
        return (800.0 * local[:, :2] / local[:, 2:]).ravel()

    truth = np.r_[poses.ravel(), places.ravel()]
    seen = pixels(truth) + rng.normal(0.0, 0.5, 2 * point.size)
    spread = np.r_[np.tile([0.01] * 3 + [0.05] * 3, cameras), np.full(places.size, 0.2)]
    used = np.c_[6 * camera[:, None] + np.arange(6), poses.size + 3 * point[:, None] + np.arange(3)]
    keywords = {"jac_sparsity": _pattern(np.repeat(used, 2, axis=0), truth.size), "x_scale": "jac"}
    return Squares(
        "bundle adjustment", lambda x: pixels(x) - seen, rng.normal(truth, spread), keywords
    )


def shared_rate(n: int) -> Squares:
    """Many decays, each with its own size and background, and one rate for all."""
    rng, count, t = np.random.default_rng(n), n // 2, np.linspace(0.0, 4.0, 8)

    def model(x: Array) -> Array:
        return (x[1 : 1 + count, None] * np.exp(-x[0] * t) + x[1 + count :, None]).ravel()

    y = model(np.r_[0.9, rng.uniform(1.0, 9.0, 2 * count)]) + rng.normal(0.0, 0.1, count * t.size)
    own = np.repeat(np.arange(count), t.size)
    keywords = {"jac_sparsity": _pattern(np.c_[0 * own, 1 + own, 1 + count + own], 1 + 2 * count)}
    return Squares("shared rate", lambda x: model(x) - y, np.ones(1 + 2 * count), keywords)


def broyden_tridiagonal(n: int) -> Squares:
    """Moré, Garbow and Hillstrom's problem 30, which is well conditioned."""

    def residuals(x: Array) -> Array:
        return (3 - 2 * x) * x + 1 - np.r_[0.0, x[:-1]] - 2 * np.r_[x[1:], 0.0]

    keywords = {"jac_sparsity": banded([1.0] * 3, [-1, 0, 1], (n, n))}
    return Squares("Broyden tridiagonal", residuals, -np.ones(n), keywords)


def survey(n: int) -> Squares:
    """Stations on a grid, placed by the distances between neighbours and a rough fix of a few."""
    rng, side = np.random.default_rng(n), round((n / 2) ** 0.5)
    grid = np.arange(side * side).reshape(side, side)
    ends = (grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid[1:, 1:], grid[:-1, :-1])
    a, b = (np.concatenate([pair[k].ravel() for pair in ends]) for k in (0, 1))
    truth = rng.normal(np.indices(grid.shape).reshape(2, -1).T, 0.1).ravel()
    fixed = rng.choice(truth.size, truth.size // 100, replace=False)

    def readings(x: Array) -> Array:
        places = x.reshape(-1, 2)
        return np.r_[100.0 * np.hypot(*(places[a] - places[b]).T), 10.0 * x[fixed]]

    seen = rng.normal(readings(truth))
    used = np.r_[np.c_[2 * a, 2 * a + 1, 2 * b, 2 * b + 1], np.repeat(fixed[:, None], 4, axis=1)]
    keywords = {"jac_sparsity": _pattern(used, truth.size)}
    return Squares("survey", lambda x: readings(x) - seen, rng.normal(truth, 0.05), keywords)


def long_record(m: int) -> Squares:
    """Three peaks on a constant: ten parameters, and m residuals."""
    rng, t = np.random.default_rng(m), np.linspace(0.0, 10.0, m)
    truth = np.array([1.0, 5.0, 2.5, 0.5, 3.0, 5.0, 0.8, 4.0, 7.0, 0.6])

    def model(p: Array) -> Array:
        return sum((a * np.exp(-(((t - c) / w) ** 2)) for a, c, w in p[1:].reshape(3, 3)), p[0])

    y = rng.normal(model(truth), 0.2)
    return Squares("long record", lambda p: model(p) - y, truth * rng.uniform(0.9, 1.1, 10))


SPARSE = bundle_adjustment, shared_rate, broyden_tridiagonal, survey
