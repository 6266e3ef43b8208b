"""Curve fits and likelihoods on simulated data, each in the units that its field uses."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy import exp, log, pi, sin, sqrt
from numpy.random import Generator
from scipy.special import loggamma

from .fit import Fit, Function

Numbers = Sequence[float]
# The objective, the true parameters, a start, and perhaps lower and upper bounds.
Recipe = tuple[Function, Numbers, Numbers] | tuple[Function, Numbers, Numbers, Numbers, Numbers]
REGISTRY: list[Callable[[Generator], Recipe]] = []
INF = np.inf


def register(make: Callable[[Generator], Recipe]) -> Callable[[Generator], Recipe]:
    REGISTRY.append(make)
    return make


def curve(
    rng: Generator, model: Callable[..., np.ndarray], true: Numbers, error: float
) -> tuple[Function, Numbers]:
    """Half the chi-square of a model against its own values with Gaussian errors."""
    data = rng.normal(model(*true), error)
    return lambda p: 0.5 * np.sum(((model(*p) - data) / error) ** 2), true


def counts(
    rng: Generator, rates: Callable[..., np.ndarray], true: Numbers
) -> tuple[Function, Numbers]:
    """Minus the Poisson log-likelihood. It is NaN where a rate is negative."""
    seen = rng.poisson(rates(*true))
    return lambda p: np.sum((expected := rates(*p)) - seen * log(expected)), true


@register
def sodium_line(rng: Generator) -> Recipe:
    """An emission line, in metres and watts."""
    wavelength = np.linspace(588.7e-9, 589.3e-9, 120)

    def power(height: float, centre: float, width: float, dark: float) -> np.ndarray:
        return dark + height * exp(-0.5 * ((wavelength - centre) / width) ** 2)

    true = [3e-12, 588.995e-9, 4e-11, 2e-13]
    return *curve(rng, power, true, 5e-14), [2e-12, 589.02e-9, 6e-11, 0.0]


@register
def cavity_resonance(rng: Generator) -> Recipe:
    """A Lorentzian a few kilohertz wide at 7.3 GHz."""
    hertz = 7.3e9 + np.linspace(-4e4, 4e4, 160)

    def passed(centre: float, quality: float, depth: float) -> np.ndarray:
        return 1 - depth / (1 + (2 * quality * (hertz - centre) / centre) ** 2)

    return *curve(rng, passed, [7.300002e9, 8e5, 0.7], 0.01), [7.3e9, 5e5, 0.5]


@register
def supernova(rng: Generator) -> Recipe:
    """A light curve against the Julian date."""
    day = 2460300.5 + np.sort(rng.uniform(0, 90, 70))

    def flux(height: float, onset: float, rise: float, fall: float) -> np.ndarray:
        return height * exp((onset - day) / fall) / (1 + exp((onset - day) / rise))

    true = [4e-15, 2460322.0, 3.0, 25.0]
    return *curve(rng, flux, true, 6e-17), [3e-15, 2460326.0, 5.0, 20.0]


@register
def warming_sensor(rng: Generator) -> Recipe:
    """A step response against Unix time."""
    second = 1.7e9 + np.arange(0.0, 600.0, 4.0)

    def kelvin(before: float, jump: float, when: float, lag: float) -> np.ndarray:
        return before + jump / (1 + exp((when - second) / lag))

    true = [293.15, 4.0, 1.7e9 + 260, 35.0]
    return *curve(rng, kelvin, true, 0.05), [290.0, 3.0, 1.7e9 + 300, 50.0]


@register
def diode(rng: Generator) -> Recipe:
    """The voltage across a diode and its series resistance."""
    amperes = np.geomspace(1e-7, 5e-2, 40)

    def volts(saturation: float, ideality: float, ohms: float) -> np.ndarray:
        return 0.02585 * ideality * log(1 + amperes / saturation) + ohms * amperes

    return *curve(rng, volts, [2e-12, 1.4, 0.8], 1e-3), [1e-11, 1.0, 1.0]


@register
def arrhenius(rng: Generator) -> Recipe:
    """A rate's prefactor, per second, and its activation energy, in joules per mole."""
    kelvin = np.linspace(600, 700, 25)

    def log_rate(prefactor: float, energy: float) -> np.ndarray:
        return log(prefactor) - energy / (8.314 * kelvin)

    return *curve(rng, log_rate, [3e13, 1.8e5], 0.03), [1e13, 1.5e5]


@register
def enzyme(rng: Generator) -> Recipe:
    """Michaelis and Menten's law, in moles per litre."""
    substrate = np.geomspace(1e-7, 1e-4, 18)

    def speed(fastest: float, half: float) -> np.ndarray:
        return fastest * substrate / (half + substrate)

    return *curve(rng, speed, [4e-9, 6e-6], 1e-10), [1e-9, 1e-6], [0, 0], [INF, INF]


@register
def dose_response(rng: Generator) -> Recipe:
    """Hill's curve with a nanomolar midpoint."""
    dose = np.repeat(np.geomspace(1e-11, 1e-5, 13), 3)

    def signal(low: float, high: float, midpoint: float, slope: float) -> np.ndarray:
        return low + (high - low) / (1 + (midpoint / dose) ** slope)

    return *curve(rng, signal, [800, 42000, 2.5e-8, 1.2], 700), [0, 5e4, 1e-7, 1.0]


@register
def ringdown(rng: Generator) -> Recipe:
    """A damped oscillation, in seconds and volts."""
    time = np.linspace(0, 4e-6, 200)

    def volts(height: float, decay: float, hertz: float, phase: float) -> np.ndarray:
        return height * exp(-time / decay) * sin(2 * pi * hertz * time + phase)

    return *curve(rng, volts, [0.02, 1.5e-6, 2.1e6, 0.4], 5e-4), [0.01, 1e-6, 2.05e6, 0.0]


@register
def trend_by_year(rng: Generator) -> Recipe:
    """A parabola in the calendar year, not centred."""
    year = np.arange(1990.0, 2025.0)

    def level(a: float, b: float, c: float) -> np.ndarray:
        return a + b * year + c * year**2

    return *curve(rng, level, [56570.0, -58.1, 0.015], 0.5), [0.0, 0.0, 0.0]


@register
def black_body(rng: Generator) -> Recipe:
    """A star's solid angle and temperature."""
    metres = np.linspace(3e-7, 2e-6, 50)

    def flux(angle: float, kelvin: float) -> np.ndarray:
        return angle * 1.191e-16 / metres**5 / (exp(0.014388 / metres / kelvin) - 1)

    return *curve(rng, flux, [2e-17, 5800], 8e-6), [1e-17, 4500]


@register
def van_der_waals(rng: Generator) -> Recipe:
    """The pressure of a mole of carbon dioxide, in pascals."""
    volume, kelvin = rng.uniform(2e-4, 2e-3, 40), rng.uniform(320, 450, 40)

    def pressure(attraction: float, excluded: float) -> np.ndarray:
        return 8.314 * kelvin / (volume - excluded) - attraction / volume**2

    return *curve(rng, pressure, [0.364, 4.27e-5], 5e3), [0.0, 0.0]


@register
def oral_dose(rng: Generator) -> Recipe:
    """A drug's absorption and elimination, per second, and its volume, in cubic metres."""
    time = 3600 * np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 18, 24])

    def level(uptake: float, loss: float, volume: float) -> np.ndarray:
        return 3e-4 / volume * uptake / (uptake - loss) * (exp(-loss * time) - exp(-uptake * time))

    return *curve(rng, level, [4e-4, 2.4e-5, 0.035], 2e-4), [2e-4, 5e-5, 0.05]


@register
def receiver_position(rng: Generator) -> Recipe:
    """A position in metres and a clock error in seconds, from ranges to satellites."""
    sky = rng.normal([1.0, 0.2, 1.2], 0.7, (10, 3))
    sky *= 2.656e7 / np.linalg.norm(sky, axis=1, keepdims=True)

    def ranges(x: float, y: float, z: float, clock: float) -> np.ndarray:
        return sqrt(np.sum((sky - [x, y, z]) ** 2, axis=1)) + 299792458 * clock

    return *curve(rng, ranges, [4.07e6, 9.3e5, 4.8e6, 3e-4], 3.0), [0.0, 0.0, 0.0, 0.0]


@register
def fluorescence(rng: Generator) -> Recipe:
    """Photon counts from two lifetimes of nanoseconds."""
    time = np.linspace(0, 5e-8, 250)

    def rates(a: float, fast: float, b: float, slow: float, dark: float) -> np.ndarray:
        return a * exp(-time / fast) + b * exp(-time / slow) + dark

    return *counts(rng, rates, [8e3, 1.2e-9, 2e3, 6e-9, 12]), [5e3, 1e-9, 5e3, 1e-8, 5.0]


@register
def mass_peak(rng: Generator) -> Recipe:
    """A peak over a falling background, in electronvolts."""
    mass = np.linspace(1.05e11, 1.6e11, 55)

    def rates(height: float, at: float, width: float, base: float, fall: float) -> np.ndarray:
        return height * exp(-0.5 * ((mass - at) / width) ** 2) + base * exp(-fall * mass)

    start = [200, 1.24e11, 2.5e9, 5e4, 2.5e-11]
    return *counts(rng, rates, [400, 1.25e11, 1.8e9, 9e4, 3e-11]), start


@register
def claims(rng: Generator) -> Recipe:
    """A Poisson regression on the year, kilometres driven and age."""
    year, distance = rng.integers(2012, 2024, 500), rng.lognormal(9.4, 0.5, 500)
    design = np.column_stack([np.ones(500), year, distance, rng.integers(18, 80, 500)])
    return *counts(rng, lambda *b: exp(design @ b), [-60, 0.03, 2e-5, -0.01]), [0.0] * 4


@register
def loan_defaults(rng: Generator) -> Recipe:
    """A logistic regression on raw income, debt, age, a score and an interest rate."""
    typical, spread = np.array([5e4, 2e5, 40, 680, 0.06]), [0.5, 0.8, 0.25, 0.08, 0.3]
    design = np.column_stack([np.ones(800), typical * rng.lognormal(0, spread, (800, 5))])
    true = [5.0, -2e-5, 3e-6, -0.02, -0.009, 15.0]
    failed = rng.random(800) < 1 / (1 + exp(-design @ true))
    return lambda b: np.sum(log(1 + exp(design @ b)) - failed * (design @ b)), true, [0.0] * 6


@register
def bearing_lives(rng: Generator) -> Recipe:
    """Weibull lifetimes in cycles, censored when the test ends."""
    life = 4e7 * rng.weibull(1.8, 150)
    broke, life = life < 6e7, np.minimum(life, 6e7)

    def objective(p: np.ndarray) -> float:
        scale, shape = p
        hazard = log(shape / scale) + (shape - 1) * log(life / scale)
        return np.sum((life / scale) ** shape - broke * hazard)

    return objective, [4e7, 1.8], [1e7, 1.0]


@register
def floods(rng: Generator) -> Recipe:
    """Annual maxima, in cubic metres per second. It is NaN outside the distribution's support."""
    peak = 5200 + 1400 * (rng.exponential(size=90) ** -0.15 - 1) / 0.15

    def objective(p: np.ndarray) -> float:
        reduced = log(1 + p[2] * (peak - p[0]) / p[1]) / p[2]
        return np.sum(log(p[1]) + (1 + p[2]) * reduced + exp(-reduced))

    return objective, [5200, 1400, 0.15], [peak.mean(), peak.std(), 0.1]


@register
def raindrops(rng: Generator) -> Recipe:
    """A gamma distribution of diameters, in metres."""
    size = rng.gamma(3.5, 4e-4, 400)

    def objective(p: np.ndarray) -> float:
        return np.sum(loggamma(p[0]) + p[0] * log(p[1]) - (p[0] - 1) * log(size) + size / p[1])

    return objective, [3.5, 4e-4], [1.0, 1e-3]


@register
def daily_returns(rng: Generator) -> Recipe:
    """Student's t, with a mean near 0 and a scale near 0.01."""
    gain = 4e-4 + 0.009 * rng.standard_t(4, 1500)

    def objective(p: np.ndarray) -> float:
        mean, scale, dof = p
        constant = loggamma(dof / 2) - loggamma((dof + 1) / 2) + log(scale * sqrt(pi * dof))
        return np.sum(constant + (dof + 1) / 2 * log(1 + ((gain - mean) / scale) ** 2 / dof))

    return objective, [4e-4, 0.009, 4.0], [0.0, 0.02, 10.0]


@register
def volatility(rng: Generator) -> Recipe:
    """An ARCH model, whose constant term is a daily variance."""
    gain = np.zeros(1200)
    for day in range(2, gain.size):
        gain[day] = rng.normal(0, sqrt(5e-5 + 0.3 * gain[day - 1] ** 2 + 0.2 * gain[day - 2] ** 2))

    def objective(p: np.ndarray) -> float:
        variance = p[0] + p[1] * gain[1:-1] ** 2 + p[2] * gain[:-2] ** 2
        return 0.5 * np.sum(log(variance) + gain[2:] ** 2 / variance)

    return objective, [5e-5, 0.3, 0.2], [1e-4, 0.1, 0.1], [1e-12, 0, 0], [INF, 1, 1]


def _laboratories(rng: Generator, scatter: float, between: float) -> Recipe:
    """Measurements of the gravitational constant, with a variance between laboratories."""
    error = rng.uniform(1e-15, 4e-15, 16)
    value = rng.normal(6.674e-11, scatter * error)

    def objective(p: np.ndarray) -> float:
        variance = error**2 + p[1]
        return 0.5 * np.sum(log(variance) + (value - p[0]) ** 2 / variance)

    return objective, [6.674e-11, between], [6.6745e-11, 1e-29], [-INF, 0], [INF, INF]


@register
def laboratories_that_differ(rng: Generator) -> Recipe:
    return _laboratories(rng, 3.0, 3e-29)


@register
def laboratories_that_agree(rng: Generator) -> Recipe:
    """The variance ends on its bound."""
    return _laboratories(rng, 0.5, 0.0)


@register
def wafer_batches(rng: Generator) -> Recipe:
    """Variances of a thickness, in square metres. That between batches ends on its bound."""
    thickness = rng.normal(2e-7, 3e-9, (15, 5))
    thickness -= 0.6 * (thickness.mean(axis=1, keepdims=True) - 2e-7)
    means = thickness.mean(axis=1)
    within = np.sum((thickness - means[:, None]) ** 2)

    def objective(p: np.ndarray) -> float:
        total = p[1] + 5 * p[2]
        between = np.sum(log(total) + 5 * (means - p[0]) ** 2 / total)
        return 0.5 * (60 * log(p[1]) + within / p[1] + between)

    return objective, [2e-7, 8e-18, 0.0], [1.9e-7, 1e-17, 1e-17], [-INF, 1e-22, 0], [INF] * 3


@register
def two_populations(rng: Generator) -> Recipe:
    """A mixture of two normal distributions of masses, in kilograms."""
    mass = np.where(rng.random(600) < 0.35, *rng.normal([[2e-5], [3.4e-5]], 3.5e-6, (2, 600)))

    def objective(p: np.ndarray) -> float:
        first, second = (exp(-0.5 * ((mass - m) / s) ** 2) / s for m, s in (p[1:3], p[3:]))
        return -np.sum(log(p[0] * first + (1 - p[0]) * second))

    true, start = [0.35, 2e-5, 3.5e-6, 3.4e-5, 3.5e-6], [0.5, 1.5e-5, 5e-6, 4e-5, 5e-6]
    return objective, true, start, [0, -INF, 1e-7, -INF, 1e-7], [1, INF, INF, INF, INF]


def _fit(make: Callable[[Generator], Recipe]) -> Fit:
    objective, *arrays = make(np.random.default_rng(zlib.crc32(make.__name__.encode())))
    true, start, *box = (np.array(values, dtype=float) for values in arrays)
    lower, upper = box or (np.full(true.size, -INF), np.full(true.size, INF))
    return Fit(make.__name__, objective, start, true, 0.5, lower, upper).polished()


def fits() -> list[Fit]:
    return [_fit(make) for make in REGISTRY]
