"""Parts of the applied problems: each has ``fun``, ``jac``, ``hessp`` and maybe ``hess``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp, softmax

from .bands import banded

Elementwise = Callable[[np.ndarray], Any]


class Loss(NamedTuple):
    """An elementwise function, with its first two derivatives."""

    value: Elementwise
    slope: Elementwise
    curvature: Elementwise


def squared(target: Any = 0.0, weight: Any = 1.0) -> Loss:
    return Loss(
        lambda z: 0.5 * weight * (z - target) ** 2,
        lambda z: weight * (z - target),
        lambda z: weight * np.ones_like(z),
    )


def logistic(labels: np.ndarray) -> Loss:
    return Loss(
        lambda z: np.logaddexp(0, z) - labels * z,
        lambda z: expit(z) - labels,
        lambda z: (p := expit(z)) * (1 - p),
    )


def log_link(counts: np.ndarray) -> Loss:
    return Loss(lambda z: np.exp(z) - counts * z, lambda z: np.exp(z) - counts, np.exp)


def photons(counts: np.ndarray, background: float) -> Loss:
    return Loss(
        lambda z: z - counts * np.log(z + background),
        lambda z: 1 - counts / (z + background),
        lambda z: counts / (z + background) ** 2,
    )


def pseudo_huber(target: np.ndarray) -> Loss:
    return Loss(
        lambda z: np.sqrt(1 + (z - target) ** 2),
        lambda z: (z - target) / np.sqrt(1 + (z - target) ** 2),
        lambda z: (1 + (z - target) ** 2) ** -1.5,
    )


def cauchy(target: np.ndarray) -> Loss:
    return Loss(
        lambda z: np.log1p((z - target) ** 2),
        lambda z: 2 * (z - target) / (1 + (z - target) ** 2),
        lambda z: 2 * (1 - (z - target) ** 2) / (1 + (z - target) ** 2) ** 2,
    )


def double_well(depth: float) -> Loss:
    return Loss(
        lambda z: 0.25 * depth * (z * z - 1) ** 2,
        lambda z: depth * z * (z * z - 1),
        lambda z: depth * (3 * z * z - 1),
    )


def linear(cost: Any) -> Loss:
    return Loss(lambda z: cost * z, lambda z: cost * np.ones_like(z), np.zeros_like)


@dataclass
class Separable:
    """The sum of loss(x)."""

    loss: Loss

    def fun(self, x: np.ndarray) -> float:
        return self.loss.value(x).sum()

    def jac(self, x: np.ndarray) -> np.ndarray:
        return self.loss.slope(x)

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.loss.curvature(x) * p

    def hess(self, x: np.ndarray) -> Any:
        return banded(self.loss.curvature(x))


@dataclass
class Composite:
    """The sum of loss(A x)."""

    matrix: Any
    loss: Loss

    def __post_init__(self) -> None:
        self.transposed = self.matrix.T.tocsr() if sparse.issparse(self.matrix) else self.matrix.T

    def fun(self, x: np.ndarray) -> float:
        return self.loss.value(self.matrix @ x).sum()

    def jac(self, x: np.ndarray) -> np.ndarray:
        return self.transposed @ self.loss.slope(self.matrix @ x)

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.transposed @ (self.loss.curvature(self.matrix @ x) * (self.matrix @ p))

    def hess(self, x: np.ndarray) -> Any:
        weights = self.loss.curvature(self.matrix @ x)
        if sparse.issparse(self.matrix):
            return self.transposed @ banded(weights) @ self.matrix
        return self.transposed * weights @ self.matrix


class Sum:
    """The sum of several objectives."""

    def __init__(self, *terms: Any) -> None:
        self.terms = terms

    def fun(self, x: np.ndarray) -> float:
        return sum(term.fun(x) for term in self.terms)

    def jac(self, x: np.ndarray) -> np.ndarray:
        return sum(term.jac(x) for term in self.terms)

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return sum(term.hessp(x, p) for term in self.terms)

    def hess(self, x: np.ndarray) -> Any:
        first, *others = (term.hess(x) for term in self.terms)
        for other in others:
            first = first + (other if sparse.issparse(first) else other.toarray())
        return first


def grid_differences(side: int) -> tuple[Any, Any]:
    """Forward differences across and down each cell of a square grid."""
    difference, crop = sparse.eye(side - 1, side, 1), sparse.eye(side - 1, side)
    difference = difference - crop
    return sparse.kron(crop, difference, "csr"), sparse.kron(difference, crop, "csr")


class Area:
    """weight · Σ √(floor² + |∇u|²) on a grid: a surface's area, or smoothed total variation."""

    def __init__(self, side: int, floor: float, weight: float) -> None:
        self.both = sparse.vstack(grid_differences(side), "csr")
        self.transposed, self.floor, self.weight = self.both.T.tocsr(), floor, weight

    def _slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = (self.both @ x).reshape(2, -1)
        return slopes, np.sqrt(self.floor**2 + slopes[0] ** 2 + slopes[1] ** 2)

    def fun(self, x: np.ndarray) -> float:
        return self.weight * self._slopes(x)[1].sum()

    def jac(self, x: np.ndarray) -> np.ndarray:
        slopes, size = self._slopes(x)
        return self.weight * (self.transposed @ (slopes / size).ravel())

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        (slopes, size), change = self._slopes(x), (self.both @ p).reshape(2, -1)
        along = (slopes[0] * change[0] + slopes[1] * change[1]) / size**2
        return self.weight * (self.transposed @ ((change - along * slopes) / size).ravel())

    def hess(self, x: np.ndarray) -> Any:
        (a, b), size = self._slopes(x)
        main = np.concatenate([1 / size - a * a / size**3, 1 / size - b * b / size**3])
        inner = banded([main, *[-a * b / size**3] * 2], [0, a.size, -a.size])
        return self.weight * (self.transposed @ inner @ self.both)


@dataclass
class Softmax:
    """The loss of a multinomial logistic regression."""

    features: np.ndarray
    classes: np.ndarray  # one-hot

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return self.features @ x.reshape(self.features.shape[1], -1)

    def fun(self, x: np.ndarray) -> float:
        scores = self._scores(x)
        return logsumexp(scores, axis=1).sum() - np.vdot(scores, self.classes)

    def jac(self, x: np.ndarray) -> np.ndarray:
        return (self.features.T @ (softmax(self._scores(x), axis=1) - self.classes)).ravel()

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        chances, change = softmax(self._scores(x), axis=1), self._scores(p)
        change -= (chances * change).sum(axis=1, keepdims=True)
        return (self.features.T @ (chances * change)).ravel()


@dataclass
class Network:
    """Squared error of one hidden tanh layer."""

    inputs: np.ndarray
    targets: np.ndarray
    width: int

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[self.width :].reshape(-1, self.width), x[: self.width]

    def _forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inner, outer = self._split(x)
        hidden = np.tanh(self.inputs @ inner)
        return outer, hidden, hidden @ outer - self.targets

    def fun(self, x: np.ndarray) -> float:
        return 0.5 * np.sum(self._forward(x)[2] ** 2)

    def jac(self, x: np.ndarray) -> np.ndarray:
        outer, hidden, error = self._forward(x)
        back = np.outer(error, outer) * (1 - hidden**2)
        return np.append(error @ hidden, self.inputs.T @ back)

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        (outer, hidden, error), (d_inner, d_outer) = self._forward(x), self._split(p)
        gain = 1 - hidden**2
        d_hidden = gain * (self.inputs @ d_inner)
        d_error = d_hidden @ outer + hidden @ d_outer
        d_back = (np.outer(d_error, outer) + np.outer(error, d_outer)) * gain
        d_back -= 2 * np.outer(error, outer) * hidden * d_hidden
        return np.append(d_error @ hidden + error @ d_hidden, self.inputs.T @ d_back)


@dataclass
class Factorisation:
    """½‖seen ∘ (U Vᵀ - data)‖², with U stacked on V in x."""

    data: np.ndarray
    seen: Any
    rank: int

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x.reshape(-1, self.rank), [len(self.data)])

    def _error(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.seen * (u @ v.T - self.data)

    def fun(self, x: np.ndarray) -> float:
        return 0.5 * np.sum(self._error(*self._split(x)) ** 2)

    def jac(self, x: np.ndarray) -> np.ndarray:
        u, v = self._split(x)
        error = self._error(u, v)
        return np.append(error @ v, error.T @ u)

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        (u, v), (du, dv) = self._split(x), self._split(p)
        error, change = self._error(u, v), self.seen * (du @ v.T + u @ dv.T)
        return np.append(change @ v + error @ dv, change.T @ u + error.T @ du)


@dataclass
class Mixture:
    """Minus the log-likelihood of a Gaussian mixture: x is (log weights, means, log widths).

    The weights are left free, and a Poisson term makes them sum to 1.
    """

    data: np.ndarray

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        log_weight, mean, log_width = x.reshape(3, -1, 1)
        sharpness = np.exp(-log_width)
        z = (self.data - mean) * sharpness
        return log_weight - log_width - 0.5 * z * z, z, sharpness, np.exp(log_weight[:, 0])

    def fun(self, x: np.ndarray) -> float:
        logs, _, _, weight = self._parts(x)
        return self.data.size * weight.sum() - logsumexp(logs, axis=0).sum()

    def jac(self, x: np.ndarray) -> np.ndarray:
        logs, z, sharpness, weight = self._parts(x)
        share = softmax(logs, axis=0)
        g = -np.sum([share, share * z * sharpness, share * (z * z - 1)], axis=2)
        g[0] += self.data.size * weight
        return g.ravel()

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        (logs, z, sharpness, weight), (d_log, d_mean, d_width) = self._parts(x), p.reshape(3, -1, 1)
        share, dz = softmax(logs, axis=0), -d_mean * sharpness - z * d_width
        d_logs = d_log - d_width - z * dz
        d_share = share * (d_logs - np.sum(share * d_logs, axis=0))
        by_mean = (d_share * z + share * (dz - z * d_width)) * sharpness
        product = -np.sum([d_share, by_mean, d_share * (z * z - 1) + 2 * share * z * dz], axis=2)
        product[0] += self.data.size * weight * d_log[:, 0]
        return product.ravel()


LENNARD_JONES = Loss(  # of the squared distance
    lambda r: 4 * (u := 1 / (r * r * r)) * (u - 1),
    lambda r: 12 * (u := 1 / (r * r * r)) * (1 - 2 * u) / r,
    lambda r: 24 * (u := 1 / (r * r * r)) * (7 * u - 2) / (r * r),
)
COULOMB = Loss(lambda r: r**-0.5, lambda r: -0.5 * r**-1.5, lambda r: 0.75 * r**-2.5)


class Particles:
    """The sum of a potential over all pairs of points in space."""

    def __init__(self, count: int, potential: Loss) -> None:
        self.pairs, self.potential = np.triu_indices(count, 1), potential
        points = sparse.eye(count, format="csr")
        self.gaps = points[self.pairs[0]] - points[self.pairs[1]]
        self.gather = self.gaps.T.tocsr()

    def _gaps(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self.gaps @ x.reshape(-1, 3)
        return gaps, np.einsum("ij,ij->i", gaps, gaps)[:, None]

    def fun(self, x: np.ndarray) -> float:
        return self.potential.value(self._gaps(x)[1]).sum()

    def jac(self, x: np.ndarray) -> np.ndarray:
        gaps, squares = self._gaps(x)
        return (self.gather @ (2 * self.potential.slope(squares) * gaps)).ravel()

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        (gaps, squares), change = self._gaps(x), self.gaps @ p.reshape(-1, 3)
        along = 4 * self.potential.curvature(squares) * np.einsum("ij,ij->i", gaps, change)[:, None]
        return (self.gather @ (2 * self.potential.slope(squares) * change + along * gaps)).ravel()

    def hess(self, x: np.ndarray) -> np.ndarray:
        (gaps, squares), count = self._gaps(x), x.size // 3
        blocks = 4 * (self.potential.curvature(squares) * gaps)[:, :, None] * gaps[:, None]
        blocks += 2 * self.potential.slope(squares)[:, :, None] * np.eye(3)
        matrix = np.zeros((count, count, 3, 3))
        matrix[self.pairs] = matrix[self.pairs[::-1]] = -blocks
        matrix[np.diag_indices(count)] = -matrix.sum(axis=1)
        return matrix.transpose(0, 2, 1, 3).reshape(x.size, x.size)


class Torque:
    """½∫u² for a pendulum driven by u = θ'' + sin θ, with the angles θ as the variables."""

    def __init__(self, count: int, step: float) -> None:
        self.step = step
        self.inner = sparse.eye(count - 2, count, 1, format="csr")
        stencil = np.array([1.0, -2.0, 1.0]) / step**2
        self.second = banded(stencil, [0, 1, 2], (count - 2, count))
        self.spread = self.second.T.tocsr()

    def _torque(self, x: np.ndarray) -> np.ndarray:
        return self.second @ x + np.sin(x[1:-1])

    def _pull_back(self, x: np.ndarray, u: np.ndarray, extra: Any = 0.0) -> np.ndarray:
        total = self.spread @ u
        total[1:-1] += np.cos(x[1:-1]) * u + extra
        return self.step * total

    def fun(self, x: np.ndarray) -> float:
        return 0.5 * self.step * np.sum(self._torque(x) ** 2)

    def jac(self, x: np.ndarray) -> np.ndarray:
        return self._pull_back(x, self._torque(x))

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        change = self.second @ p + np.cos(x[1:-1]) * p[1:-1]
        return self._pull_back(x, change, -self._torque(x) * np.sin(x[1:-1]) * p[1:-1])

    def hess(self, x: np.ndarray) -> Any:
        jacobian = self.second + banded(np.cos(x[1:-1])) @ self.inner
        bend = np.pad(-self._torque(x) * np.sin(x[1:-1]), 1)
        return (self.step * (jacobian.T @ jacobian + banded(bend))).tocsr()
