"""Fits whose best value lies at infinity or on a bound, where the model turns into a simpler one.

Each likelihood is written as its textbook gives it, so most lose all their digits on the way there.
The least value of f is the simpler model's, in closed form or by linear least squares.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import exp, inf, log, pi
from numpy.random import Generator
from scipy import stats
from scipy.special import loggamma

from .fit import RIGHT_WITHIN, Fit, Function

ONE_SIGMA = 0.5  # every f is minus a log-likelihood
SAMPLES = 10  # of each family, in each of its two forms


@dataclass(frozen=True)
class Limit(Fit):
    """``best`` only gives each variable's size, and ``least`` is the infimum of f."""

    least: float = 0.0

    def is_right(self, x: np.ndarray) -> bool:
        """A value below the infimum is rounding, and as wrong as one above it."""
        return abs(self.fun(x) - self.least) <= RIGHT_WITHIN**2 * self.one_sigma

    def errors_match(self, inverse_hessian: np.ndarray, share: float = 0.05) -> bool:
        return False


class Sample(NamedTuple):
    """A likelihood in its natural parameters. ``positive`` marks those that must be."""

    objective: Callable[..., float]
    start: Sequence[float]
    positive: Sequence[bool]
    least: float
    is_at_limit: bool  # whether these data give no evidence for the larger model


def negative_binomial(rng: Generator, size: int) -> Sample:
    y = rng.poisson(rng.uniform(2, 30), size)

    def objective(mean: float, k: float) -> float:
        ways = loggamma(y + k) - loggamma(k) - loggamma(y + 1)
        return -np.sum(ways + k * log(k / (k + mean)) + y * log(mean / (k + mean)))

    least = -stats.poisson.logpmf(y, y.mean()).sum()
    return Sample(objective, [3, 1], [True, True], least, y.var() < y.mean())


def beta_binomial(rng: Generator, size: int) -> Sample:
    trials = int(rng.integers(8, 40))
    y = rng.binomial(trials, rng.uniform(0.15, 0.85), size)
    ways, chance = (
        loggamma(trials + 1) - loggamma(y + 1) - loggamma(trials - y + 1),
        y.mean() / trials,
    )

    def log_beta(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
        return loggamma(a) + loggamma(b) - loggamma(a + b)

    return Sample(
        lambda a, b: -np.sum(ways + log_beta(a + y, b + trials - y) - log_beta(a, b)),
        *([1, 1], [True, True], -stats.binom.logpmf(y, trials, chance).sum()),
        y.var() < trials * chance * (1 - chance),
    )


def students_t(rng: Generator, size: int) -> Sample:
    y = rng.normal(rng.normal(), rng.uniform(0.5, 3), size)

    def objective(freedom: float, centre: float, width: float) -> float:
        height = loggamma((freedom + 1) / 2) - loggamma(freedom / 2) - log(freedom * pi) / 2
        tails = (freedom + 1) / 2 * log(1 + ((y - centre) / width) ** 2 / freedom)
        return -np.sum(height - log(width) - tails)

    least = -stats.norm.logpdf(y, y.mean(), y.std()).sum()
    return Sample(objective, [10, 0, 1], [True, False, True], least, stats.kurtosis(y) < 0)


def lomax(rng: Generator, size: int) -> Sample:
    """Waiting times whose rate varies. It tends to the exponential distribution."""
    y = rng.exponential(rng.uniform(0.5, 20), size)
    return Sample(
        lambda shape, scale: -np.sum(log(shape / scale) - (shape + 1) * log(1 + y / scale)),
        *([2, 1], [True, True], size * (1 + log(y.mean())), y.std() < y.mean()),
    )


def inflated_poisson(rng: Generator, size: int) -> Sample:
    """The odds of an extra zero tend to 0."""
    y = rng.poisson(rng.uniform(1, 3), size)

    def objective(mean: float, odds: float) -> float:
        chances = exp(y * log(mean) - mean - loggamma(y + 1)) + odds * (y == 0)
        return -np.sum(log(chances / (1 + odds)))

    least = -stats.poisson.logpmf(y, y.mean()).sum()
    return Sample(objective, [1, 0.5], [True, True], least, np.mean(y == 0) < exp(-y.mean()))


def random_effects(rng: Generator, size: int) -> Sample:
    """A meta-analysis, in which the variance between studies tends to 0."""
    variances = rng.uniform(0.5, 2, size // 10)
    y = rng.normal(rng.normal(), np.sqrt(variances))

    def objective(mean: float, between: float) -> float:
        return 0.5 * np.sum(log(variances + between) + (y - mean) ** 2 / (variances + between))

    mean = np.average(y, weights=1 / variances)
    rises = np.sum(((y - mean) / variances) ** 2) < np.sum(1 / variances)
    return Sample(objective, [0, 1], [False, True], objective(mean, 0.0), rises)


def saturation(rng: Generator, size: int) -> Sample:
    """Michaelis and Menten's curve, on data that do not level off."""
    dose = np.linspace(0.1, 5, size // 10)
    y = rng.normal(rng.uniform(0.5, 3) * dose, 0.3)
    misses = (y - dose * (dose @ y) / (dose @ dose)) / 0.3
    return Sample(
        lambda top, half: 0.5 * np.sum(((top * dose / (half + dose) - y) / 0.3) ** 2),
        *([5, 2], [True, True], 0.5 * misses @ misses, misses @ dose**2 > 0),
    )


def empty_cell(rng: Generator, size: int) -> Sample:
    """The odds ratio of a treatment that never failed."""
    events, treated = rng.binomial(size, rng.uniform(0.2, 0.8)), size // 10

    def objective(odds: float, ratio: float) -> float:
        return size * log(1 + odds) - events * log(odds) + treated * log(1 + 1 / (odds * ratio))

    return Sample(
        objective, [1, 1], [True, True], size * stats.bernoulli.entropy(events / size), True
    )


FAMILIES = (
    *(negative_binomial, beta_binomial, students_t, lomax),
    *(inflated_poisson, random_effects, saturation, empty_cell),
)


def make(family: Callable[[Generator, int], Sample], seed: int, in_logs: bool) -> Limit:
    """The positive parameters are fitted as logarithms, or else under bounds."""
    rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), seed])
    while not (sample := family(rng, int(10 ** rng.uniform(1.8, 3.3)))).is_at_limit:
        pass
    positive, start = np.array(sample.positive), np.array(sample.start, dtype=float)
    logs = positive & in_logs
    start[logs] = log(start[logs])
    objective: Function = lambda x: sample.objective(*np.where(logs, exp(x * logs), x))  # noqa: E731
    return Limit(
        f"{family.__name__}/{'logs' if in_logs else 'bounds'}/{seed}",
        *(objective, start, np.ones(start.size), ONE_SIGMA),
        *(np.where(positive & ~logs, 1e-8, -inf), np.full(start.size, inf)),
        least=sample.least,
    )


def fits(first: int, count: int = SAMPLES) -> list[Limit]:
    seeds = range(first, first + count)
    return [make(f, seed, in_logs) for f in FAMILIES for in_logs in (True, False) for seed in seeds]
