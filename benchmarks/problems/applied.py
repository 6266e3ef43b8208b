"""Seeded problems of the kinds that people bring, in numpy, with exact derivatives.

A nonconvex problem has several starts, named ``problem/0``, ``problem/1`` and so on.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

from . import Problem, terms
from .terms import Composite, Separable, Sum, squared


class Setting(NamedTuple):
    """An objective, a way to draw its starts, and its bounds."""

    objective: Any
    start: Callable[[Generator], np.ndarray]
    bounds: tuple[Any, Any] | None = None


class Entry(NamedTuple):
    """How to build one kind of problem, and how many starts it has."""

    build: Callable[[Generator], Setting]
    starts: int
    has_matrix: bool


REGISTRY: dict[str, Entry] = {}


def problem(starts: int = 1, matrix: bool = False) -> Callable[[Any], Any]:
    def register(build: Callable[[Generator], Setting]) -> Any:
        REGISTRY[build.__name__] = Entry(build, starts, matrix)
        return build

    return register


@cache
def load(name: str) -> Problem:
    kind, _, start = name.partition("/")
    entry = REGISTRY[kind]
    objective, draw, ends = entry.build(np.random.default_rng(0))
    x0 = draw(np.random.default_rng([0, 1, int(start or 0)]))
    bounds = ends and Bounds(*(np.broadcast_to(end, x0.shape).astype(float) for end in ends))
    hess = objective.hess if entry.has_matrix else None
    return Problem(name, x0, objective.fun, objective.jac, objective.hessp, hess, bounds)


def sizes(bounded: bool) -> dict[str, int]:
    names = [
        kind if entry.starts == 1 else f"{kind}/{start}"
        for kind, entry in REGISTRY.items()
        for start in range(entry.starts)
    ]
    return {
        name: load(name).x0.size for name in names if (load(name).bounds is not None) == bounded
    }


def _constant(n: int, value: float = 0.0) -> Callable[[Generator], np.ndarray]:
    return lambda rng: np.full(n, value)


def _ridge(weight: Any) -> Separable:
    return Separable(squared(weight=weight))


def _design(rng: Generator, rows: int, n: int, decades: float) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns in mixed units, and a linear signal of about unit size."""
    columns = rng.normal(size=(rows, n)) + 0.5 * rng.normal(size=(rows, 5)) @ rng.normal(
        size=(5, n)
    )
    signal = columns @ rng.normal(size=n)
    return columns * 10 ** rng.uniform(-decades / 2, decades / 2, n), signal / signal.std()


def _labels(rng: Generator, signal: np.ndarray) -> np.ndarray:
    return (rng.random(signal.size) < expit(2 * signal)).astype(float)


def _phantom(rng: Generator, side: int) -> np.ndarray:
    """Discs on black, with values in [0, 1]."""
    down, across = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    image = np.zeros((side, side))
    for a, b, radius, shade in rng.uniform([0.2, 0.2, 0.04, 0.3], [0.8, 0.8, 0.18, 1], (8, 4)):
        image[np.hypot(down - a, across - b) < radius] = shade
    return image.ravel()


def _blur(side: int) -> LinearOperator:
    def smear(v: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(v.reshape(side, side), 1.5, mode="wrap").ravel()

    return LinearOperator((side**2, side**2), smear, smear, dtype=float)


def _membrane(side: int) -> Composite:
    return Composite(sparse.vstack(terms.grid_differences(side), "csr"), squared())


def _rim(side: int) -> np.ndarray:
    return np.pad(np.zeros((side - 2, side - 2)), 1, constant_values=1).ravel()


@problem(matrix=True)
def logistic_dense(rng: Generator) -> Setting:
    design, signal = _design(rng, 2000, 100, 2)
    fit = Composite(design, terms.logistic(_labels(rng, signal)))
    return Setting(Sum(fit, _ridge(0.1)), _constant(100))


@problem()
def logistic_sparse(rng: Generator) -> Setting:
    """Word counts: a few features are common and most are rare."""
    rows, n = 10_000, 5000
    words = (n ** rng.random(20 * rows)).astype(int) - 1
    design = sparse.csr_matrix(
        (np.ones(words.size), (np.arange(words.size) // 20, words)), (rows, n)
    )
    labels = _labels(rng, design @ rng.normal(0, 0.3, n))
    return Setting(Sum(Composite(design, terms.logistic(labels)), _ridge(0.1)), _constant(n))


@problem(matrix=True)
def poisson_regression(rng: Generator) -> Setting:
    design, signal = _design(rng, 3000, 40, 3)
    return Setting(Composite(design, terms.log_link(rng.poisson(np.exp(signal)))), _constant(40))


@problem(matrix=True)
def huber_regression(rng: Generator) -> Setting:
    design, signal = _design(rng, 1500, 500, 1)
    targets = 5 * signal + rng.standard_t(2, signal.size)
    return Setting(Composite(design, terms.pseudo_huber(targets)), _constant(500))


@problem(starts=2, matrix=True)
def cauchy_regression(rng: Generator) -> Setting:
    design, signal = _design(rng, 2000, 30, 2)
    targets = 5 * signal + rng.standard_cauchy(signal.size)
    return Setting(Composite(design, terms.cauchy(targets)), lambda rng: rng.normal(0, 0.3, 30))


@problem()
def softmax_regression(rng: Generator) -> Setting:
    design, _ = _design(rng, 1500, 40, 1.5)
    scores = design / design.std(axis=0) @ rng.normal(0, 0.3, (40, 8)) + rng.gumbel(size=(1500, 8))
    fit = terms.Softmax(design, np.eye(8)[scores.argmax(axis=1)])
    return Setting(Sum(fit, _ridge(0.1)), _constant(320))


@problem(starts=3)
def network(rng: Generator) -> Setting:
    inputs = np.column_stack([rng.normal(size=(400, 5)), np.ones(400)])
    targets = np.sin(inputs[:, 0]) * inputs[:, 1] + np.abs(inputs[:, 2]) + rng.normal(0, 0.1, 400)
    fit = terms.Network(inputs, targets, 12)
    return Setting(Sum(fit, _ridge(0.1)), lambda rng: rng.normal(0, 0.4, 84))


@problem(starts=2)
def matrix_completion(rng: Generator) -> Setting:
    data = rng.normal(size=(200, 6)) * np.geomspace(4, 0.5, 6) @ rng.normal(size=(6, 150))
    fit = terms.Factorisation(
        data + rng.normal(0, 0.1, data.shape), rng.random(data.shape) < 0.2, 6
    )
    return Setting(Sum(fit, _ridge(0.1)), lambda rng: rng.normal(0, 0.3, 2100))


@problem(starts=3)
def mixture(rng: Generator) -> Setting:
    data = rng.normal([-4, 0, 2, 9], [1, 0.5, 1.5, 3], (500, 4)).ravel()

    def start(rng: Generator) -> np.ndarray:
        means = np.quantile(data, (np.arange(4) + rng.random(4)) / 4)
        return np.concatenate([np.log(np.full(4, 0.25)), means, np.ones(4)])

    return Setting(terms.Mixture(data), start)


@problem(starts=3, matrix=True)
def lennard_jones(rng: Generator) -> Setting:
    lattice = 1.15 * np.mgrid[:4, :4, :4].reshape(3, -1).T.ravel()
    energy = terms.Particles(64, terms.LENNARD_JONES)
    return Setting(energy, lambda rng: lattice + rng.uniform(-0.15, 0.15, 192))


@problem(starts=2, matrix=True)
def trapped_ions(rng: Generator) -> Setting:
    trap = _ridge(np.tile([1.0, 1.3, 4.0], 100))
    return Setting(
        Sum(terms.Particles(100, terms.COULOMB), trap), lambda rng: rng.normal(0, 2, 300)
    )


@problem(starts=2, matrix=True)
def phase_field(rng: Generator) -> Setting:
    energy = Sum(_membrane(64), Separable(terms.double_well(0.5)))
    return Setting(energy, lambda rng: rng.normal(0, 0.3, 64**2))


@problem(matrix=True)
def minimal_surface(rng: Generator) -> Setting:
    side = 100
    down, across = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1)
    wire = 0.3 * np.sin(2 * np.pi * down) * np.cos(3 * np.pi * across)
    frame = Separable(squared(wire, 10 * _rim(side)))
    return Setting(Sum(terms.Area(side, 1 / side, 1 / side), frame), _constant(side**2))


@problem(matrix=True)
def denoising(rng: Generator) -> Setting:
    noisy = _phantom(rng, 316) + rng.normal(0, 0.1, 316**2)
    return Setting(
        Sum(terms.Area(316, 0.01, 0.1), Separable(squared(noisy))), lambda _: noisy.copy()
    )


@problem()
def deblurring(rng: Generator) -> Setting:
    blur = _blur(128)
    seen = blur @ _phantom(rng, 128) + rng.normal(0, 0.02, 128**2)
    energy = Sum(terms.Area(128, 0.02, 0.005), Composite(blur, squared(seen)))
    return Setting(energy, lambda _: seen.copy())


@problem(starts=2, matrix=True)
def pendulum_control(rng: Generator) -> Setting:
    """Swing up from rest to rest, with the ends held by a penalty."""
    n = 60
    ends = Separable(squared(np.pi * (np.arange(n) > n / 2), 1e3 * (abs(np.arange(n) - 29.5) > 28)))
    effort = Sum(terms.Torque(n, 0.2), ends)
    return Setting(effort, lambda rng: np.linspace(0, np.pi, n) + rng.normal(0, 0.02, n))


@problem()
def nonnegative_least_squares(rng: Generator) -> Setting:
    design, _ = _design(rng, 1000, 400, 1.5)
    truth = np.maximum(rng.normal(size=400), 0) / design.std(axis=0)
    fit = Composite(design, squared(design @ truth + rng.normal(size=1000)))
    return Setting(fit, _constant(400), (0, np.inf))


@problem()
def bounded_logistic(rng: Generator) -> Setting:
    design, signal = _design(rng, 2000, 100, 2)
    return Setting(
        Composite(design, terms.logistic(_labels(rng, signal))), _constant(100), (-0.2, 0.2)
    )


@problem()
def svm_dual(rng: Generator) -> Setting:
    design, signal = _design(rng, 1000, 60, 0.5)
    signed = design.T * (2 * _labels(rng, 2 * signal) - 1) / 8
    return Setting(
        Sum(Composite(signed, squared()), Separable(terms.linear(-1.0))), _constant(1000), (0, 1)
    )


@problem(starts=2)
def nonnegative_factorisation(rng: Generator) -> Setting:
    data = rng.exponential(size=(120, 6)) ** 2 @ rng.exponential(size=(6, 80))
    fit = terms.Factorisation(data + rng.normal(0, 0.5, data.shape), 1.0, 6)
    return Setting(Sum(fit, _ridge(0.1)), lambda rng: rng.uniform(0, 2, 1200), (0, np.inf))


@problem()
def obstacle(rng: Generator) -> Setting:
    side = 100
    floor = np.where(_rim(side), 0.0, _phantom(rng, side) - 0.2)
    ceiling = np.where(_rim(side), 0.0, np.inf)
    return Setting(_membrane(side), lambda _: np.maximum(floor, 0), (floor, ceiling))


@problem()
def photon_deblurring(rng: Generator) -> Setting:
    blur = _blur(128)
    counts = rng.poisson(blur @ (100 * _phantom(rng, 128)) + 1.0)
    energy = Sum(terms.Area(128, 1.0, 0.05), Composite(blur, terms.photons(counts, 1.0)))
    return Setting(energy, _constant(128**2, counts.mean()), (0, np.inf))
