"""Seeded everyday fits whose best values and standard errors are known in closed form.

The scatter is made orthogonal to the exact Jacobian at chosen values, so those are the minimum.
Each kind then adds one thing that users meet.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

Array = np.ndarray
Model = Callable[..., Array]
TIMES = 0.0, 6.0


def decay(t: Array, size: float, rate: float, base: float) -> Array:
    return size * np.exp(-rate * t) + base


def saturation(t: Array, size: float, half: float) -> Array:
    return size * t / (half + t)


def power_law(t: Array, size: float, power: float, base: float) -> Array:
    return size * (t + 0.5) ** power + base


def ringing(t: Array, size: float, rate: float, frequency: float, phase: float) -> Array:
    return size * np.exp(-rate * t) * np.cos(frequency * t + phase)


def gaussian(t: Array, size: float, centre: float, width: float, base: float) -> Array:
    return size * np.exp(-0.5 * ((t - centre) / width) ** 2) + base


def lorentzian(t: Array, size: float, centre: float, width: float, base: float) -> Array:
    return size / (1 + ((t - centre) / width) ** 2) + base


def logistic(t: Array, size: float, centre: float, width: float, base: float) -> Array:
    return size / (1 + np.exp((centre - t) / width)) + base


# The range of each parameter. The first is always a size, and a centre is always the second.
CENTRED = (2, 9), (2.5, 3.5), (0.5, 1), (0.2, 2)
MODELS = {
    decay: ((2, 9), (0.5, 1.5), (0.2, 2)),
    saturation: ((2, 9), (0.5, 2)),
    power_law: ((2, 9), (-1.5, -0.5), (0.2, 2)),
    ringing: ((2, 9), (0.2, 0.5), (1, 2), (0.2, 1)),
    gaussian: CENTRED,
    lorentzian: CENTRED,
    logistic: CENTRED,
}
# The slope of each loss in the squared residual, and that slope's own.
LOSSES = {
    "linear": (lambda z: 1 + 0 * z, lambda z: 0 * z),
    "soft_l1": (lambda z: (1 + z) ** -0.5, lambda z: -0.5 * (1 + z) ** -1.5),
    "huber": (
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: -0.5 * (z > 1) * (z + (z == 0)) ** -1.5,
    ),
    "cauchy": (lambda z: 1 / (1 + z), lambda z: -((1 + z) ** -2.0)),
}


@dataclass(frozen=True)
class Curve:
    """A call of ``curve_fit`` with its answer. An undetermined parameter has an infinite error."""

    model: Model
    t: Array
    seen: Array
    start: Array
    best: Array
    errors: Array
    keywords: dict[str, Any] = field(default_factory=dict)

    def fit(self, curve_fit: Callable[..., Any], model: Model | None = None) -> tuple[Array, Array]:
        """The values, and their standard errors."""
        found = curve_fit(model or self.model, self.t, self.seen, self.start, **self.keywords)
        return found[0], np.sqrt(np.diag(found[1]))

    def is_answer(self, values: Array, errors: Array) -> bool:
        """To a tenth of each standard error, in the value and in that error itself."""
        is_near = np.abs(values - self.best) <= 0.1 * self.errors
        return bool(is_near.all() and np.allclose(errors, self.errors, rtol=0.1, atol=0))


def jacobian(model: Model, t: Array, values: Array) -> Array:
    return np.array([model(t, *(values + 1e-30j * e)).imag * 1e30 for e in np.eye(values.size)]).T


def across(columns: Array, scatter: Array) -> Array:
    basis = np.linalg.qr(columns)[0]
    return scatter - basis @ (scatter @ basis)


def standard_errors(columns: Array, variance: float) -> Array:
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(columns, mode="r")), axis=1) * variance**0.5


def planted(model: Model, t: Array, start: Array, best: Array, scatter: Array) -> Curve:
    columns = jacobian(model, t, best)
    scatter = across(columns, scatter)
    errors = standard_errors(columns, scatter @ scatter / (t.size - best.size))
    return Curve(model, t, model(t, *best) + scatter, start, best, errors)


def plain(rng: np.random.Generator, models: Any = tuple(MODELS)) -> Curve:
    model, t = models[rng.integers(len(models))], np.linspace(*TIMES, rng.integers(25, 150))
    best = rng.uniform(*np.transpose(MODELS[model]))
    scatter = 10 ** rng.uniform(-2, -1) * rng.normal(size=t.size)
    return planted(model, t, best * rng.uniform(0.85, 1.15, best.size), best, scatter)


def units(rng: np.random.Generator) -> Curve:
    """The data and each parameter have their own, over 24 decades."""
    fit = plain(rng)
    own, of_data = 10 ** rng.uniform(-12, 12, fit.best.size), 10 ** rng.uniform(-12, 12)
    answer = fit.start * own, fit.best * own, fit.errors * own
    return Curve(lambda t, *p: of_data * fit.model(t, *p / own), fit.t, of_data * fit.seen, *answer)


def offset(rng: np.random.Generator) -> Curve:
    """The axis starts far from 0, as a date or a frequency does."""
    fit, origin = plain(rng, (gaussian, lorentzian, logistic)), 10 ** rng.uniform(2, 10)
    shift = origin * (np.arange(4) == 1)
    scatter = fit.seen - fit.model(fit.t, *fit.best)
    return planted(fit.model, fit.t + origin, fit.start + shift, fit.best + shift, scatter)


def stiff(rng: np.random.Generator) -> Curve:
    """A smoother, whose penalty rows weigh up to a million times more than its data."""
    n, weight = rng.integers(5, 40), 10 ** rng.uniform(1, 6)
    design = np.vstack([np.eye(n), weight * np.diff(np.eye(n), 2, axis=0)])
    wave = np.sin(rng.uniform(2, 8) * np.linspace(0, 1, n)) + rng.normal(0, 0.1, n)
    seen = np.append(wave, np.zeros(n - 2))
    best = np.linalg.lstsq(design, seen, rcond=None)[0]
    answer = np.zeros(n), best, standard_errors(design, 1.0)
    return Curve(lambda _, *p: design @ p, seen, seen, *answer, {"absolute_sigma": True})


def pinned(rng: np.random.Generator) -> Curve:
    """One point has a sigma so small that the curve must pass through it."""
    fit = plain(rng)
    exact, columns = fit.model(fit.t, *fit.best), jacobian(fit.model, fit.t, fit.best)
    is_free = np.arange(fit.t.size) != rng.integers(1, fit.t.size // 2)
    moves, scatter = null_space(columns[~is_free]), np.zeros(fit.t.size)
    scatter[is_free] = across(columns[is_free] @ moves, (fit.seen - exact)[is_free])
    sigma = scatter.std() * np.where(is_free, 1.0, 10 ** rng.uniform(-9, -4))
    root = np.linalg.qr(columns[is_free] @ moves / scatter.std(), mode="r")
    errors = np.linalg.norm(moves @ np.linalg.inv(root), axis=1)
    given = {"sigma": sigma, "absolute_sigma": True}
    return replace(fit, seen=exact + scatter, errors=errors, keywords=given)


def deficient(rng: np.random.Generator) -> Curve:
    """One parameter is written as the sum or the product of two; or a last one does nothing."""
    fit, way = plain(rng), rng.integers(3)
    j = rng.integers(fit.best.size)

    def model(t: Array, *p: float) -> Array:
        joined = (p[j] + p[-1], p[j] * p[-1], p[j])[way]
        return fit.model(t, *p[:j], joined, *p[j + 1 : -1])

    errors, extra = np.append(fit.errors, np.inf), (0.05, 1.05, 1.0)[way]
    errors[j] = np.inf if way < 2 else errors[j]
    return Curve(
        model, fit.t, fit.seen, np.append(fit.start, extra), np.append(fit.best, 0), errors
    )


def single(rng: np.random.Generator) -> Curve:
    """The model works in float32. The data hide that, since they are float64."""
    fit = plain(rng)
    return replace(fit, model=lambda t, *p: fit.model(np.float32(t), *np.float32(p)))


def noisy(rng: np.random.Generator) -> Curve:
    """The model is wrong in its fifth to tenth digit, as a simulation is; or it is rounded."""
    fit, digits, is_rounded = plain(rng), rng.integers(5, 11), rng.random() < 0.5
    phases = 1e13 * rng.uniform(1, 2, (fit.t.size, fit.best.size))

    def model(t: Array, *p: float) -> Array:
        exact = fit.model(t, *p)
        return exact.round(digits) if is_rounded else exact * (1 + np.sin(phases @ p) / 10**digits)

    return replace(fit, model=model)


def bounded(rng: np.random.Generator) -> Curve:
    """One parameter ends on a bound. As in scipy, that does not reduce the errors."""
    fit = plain(rng)
    exact, columns = fit.model(fit.t, *fit.best), jacobian(fit.model, fit.t, fit.best)
    j, room = rng.integers(fit.best.size), np.abs(fit.best) * rng.uniform(0.2, 0.9, fit.best.size)
    others = np.delete(columns, j, axis=1)
    scatter = across(others, fit.seen - exact + 2 * rng.normal() * fit.errors[j] * columns[:, j])
    lower, upper = fit.best - room, fit.best + room
    (upper if scatter @ columns[:, j] > 0 else lower)[j] = fit.best[j]
    errors = standard_errors(columns, scatter @ scatter / (fit.t.size - fit.best.size))
    answer = np.clip(fit.start, lower, upper), fit.best, errors
    return Curve(fit.model, fit.t, exact + scatter, *answer, {"bounds": (lower, upper)})


def robust(rng: np.random.Generator) -> Curve:
    """A few points are far out, and the errors are Huber's sandwich."""
    fit, loss = plain(rng), str(rng.choice(["soft_l1", "huber", "cauchy"]))
    exact, columns = fit.model(fit.t, *fit.best), jacobian(fit.model, fit.t, fit.best)
    (slope, bend), (m, n), r = LOSSES[loss], columns.shape, fit.seen - exact
    scale = 1.5 * r.std()
    r[rng.choice(np.arange(3, m), m // 20, replace=False)] += 10 ** rng.uniform(1, 4) * scale
    for _ in range(300):  # reweighted least squares, until the gradient at the best values is 0
        roots = np.sqrt(slope((r / scale) ** 2))
        r = across(roots[:, None] * columns, roots * r) / roots
    z = (r / scale) ** 2
    spread = np.linalg.solve(columns.T * (slope(z) + 2 * z * bend(z)) @ columns, columns.T)
    errors = np.linalg.norm(spread * slope(z) * r, axis=1) * np.sqrt(m / (m - n))
    given = {"method": "trf", "loss": loss, "f_scale": scale}
    return replace(fit, seen=exact + r, errors=errors, keywords=given)


def joint(rng: np.random.Generator) -> Curve:
    """Up to 120 decays share a rate. The sparse Jacobian is given, or its pattern, or neither."""
    count, points = rng.integers(3, 120), 12
    t, which = np.tile(np.linspace(*TIMES, points), count), np.repeat(np.arange(count), points)

    def model(t: Array, rate: float, *own: float) -> Array:
        sizes, bases = np.reshape(own, (2, -1))[:, which]
        return decay(t, sizes, rate, bases)

    best = np.r_[rng.uniform(0.5, 1.5), rng.uniform(2, 9, count), rng.uniform(0.2, 2, count)]
    start = best * rng.uniform(0.7, 1.3, best.size)
    fit = planted(model, t, start, best, rng.normal(0, 0.05, t.size))
    given = (
        {},
        {"jac_sparsity": sparse.csr_array(jacobian(model, t, best))},
        {"jac": lambda t, *p: sparse.csr_array(jacobian(model, t, np.array(p)))},
    )
    return replace(fit, keywords={"method": "trf", **given[rng.integers(3)]})


KINDS = {
    kind.__name__: kind
    for kind in (
        plain,
        units,
        offset,
        stiff,
        pinned,
        deficient,
        single,
        noisy,
        bounded,
        robust,
        joint,
    )
}


def curve(kind: str, seed: int) -> Curve:
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
