"""Likelihoods of 30 to 150 parameters, most of which are a nuisance."""

from collections.abc import Callable

import numpy as np
from numpy import exp, log
from numpy.random import Generator
from scipy.special import expit

from .fit import Fit, Function

# f, its gradient, the true parameters and a start.
Recipe = tuple[Function, Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]
SIZES = 30, 60, 100, 150


def binned_search(rng: Generator, n: int) -> Recipe:
    """A signal, two systematics, and a background that a control region measures in each bin."""
    bins = np.linspace(0.0, 1.0, n - 3)
    signal, background = 25 * exp(-0.5 * ((bins - 0.5) / 0.05) ** 2), 900 * exp(-3 * bins)
    seen, control = rng.poisson(signal + background), rng.poisson(4 * background)

    def fun(p: np.ndarray) -> float:
        rate = p[0] * signal * 1.15 ** p[1] + p[3:] * 1.03 ** (p[2] * bins)
        counts = np.sum(rate - seen * log(rate)) + np.sum(4 * p[3:] - control * log(p[3:]))
        return counts + (p[1] ** 2 + p[2] ** 2) / 2

    def jac(p: np.ndarray) -> np.ndarray:
        peak, tilt = signal * 1.15 ** p[1], 1.03 ** (p[2] * bins)
        pull = 1 - seen / (p[0] * peak + p[3:] * tilt)
        shifts = log(1.15) * p[0] * pull @ peak, log(1.03) * pull @ (p[3:] * tilt * bins)
        return np.r_[pull @ peak, p[1:3] + shifts, pull * tilt + 4 - control / p[3:]]

    return fun, jac, np.r_[1.0, 0.01, 0.01, background], np.r_[0.5, 0.1, 0.1, control / 4]


def logistic(rng: Generator, n: int) -> Recipe:
    """Correlated predictors, each in its own units."""
    units = 10 ** rng.uniform(-3, 3, n)
    design = (rng.normal(size=(8 * n, n)) + 0.7 * rng.normal(size=(8 * n, 1))) * units
    true = rng.normal(size=n) / units / np.sqrt(n)
    seen = rng.random(8 * n) < 1 / (1 + exp(-design @ true))

    def jac(p: np.ndarray) -> np.ndarray:
        return (expit(design @ p) - seen) @ design

    return lambda p: np.sum(np.logaddexp(0, z := design @ p) - seen * z), jac, true, 0.1 * true


def shared_lifetime(rng: Generator, n: int) -> Recipe:
    """Samples that each have their own activity, with one lifetime and one background."""
    seconds, true = np.linspace(0.0, 3e3, 8), np.r_[900.0, 12.0, rng.uniform(60, 400, n - 2)]

    def rates(p: np.ndarray) -> np.ndarray:
        return p[1] + p[2:, None] * exp(-seconds / p[0])

    seen = rng.poisson(rates(true))

    def jac(p: np.ndarray) -> np.ndarray:
        pull, left = 1 - seen / rates(p), exp(-seconds / p[0])
        return np.r_[p[2:] @ pull @ (left * seconds) / p[0] ** 2, pull.sum(), pull @ left]

    start = np.r_[600.0, 5.0, seen[:, 0]]
    return lambda p: np.sum((r := rates(p)) - seen * log(r)), jac, true, start


def growth_curves(rng: Generator, n: int) -> Recipe:
    """Plants with their own final heights, one logistic law, and an unknown scatter."""
    days, true = np.linspace(5.0, 60.0, 5), np.r_[25.0, 0.12, 0.03, rng.uniform(0.8, 2.0, n - 3)]

    def heights(p: np.ndarray) -> np.ndarray:
        return p[3:, None] / (1 + exp(-p[1] * (days - p[0])))

    seen = rng.normal(heights(true), true[2])

    def fun(p: np.ndarray) -> float:
        return np.sum((heights(p) - seen) ** 2) / (2 * p[2] ** 2) + seen.size * log(p[2])

    def jac(p: np.ndarray) -> np.ndarray:
        grown, pull = expit(p[1] * (days - p[0])), (heights(p) - seen) / p[2] ** 2
        shape, scatter = (
            p[3:] @ pull * grown * (1 - grown),
            seen.size / p[2] - p[2] * np.sum(pull**2),
        )
        return np.r_[-p[1] * shape.sum(), shape @ (days - p[0]), scatter, pull @ grown]

    return fun, jac, true, np.r_[20.0, 0.1, 0.1, seen[:, -1]]


MAKERS = binned_search, logistic, shared_lifetime, growth_curves


def made(make: Callable[[Generator, int], Recipe], n: int, seed: int) -> Fit:
    (fun, jac, true, start), far = make(np.random.default_rng([n, seed]), n), np.full(n, np.inf)
    name = f"{make.__name__}/{n}/{seed}"
    return Fit(name, fun, start, true, 0.5, -far, far, gradient=jac).polished()


def fits(seeds: int = 1) -> list[Fit]:
    """Every other family is held out."""
    return [made(make, n, seed) for seed in range(seeds) for n in SIZES for make in MAKERS]
