"""Large constrained problems, with sparse Jacobians and exact sparse Hessians.

A problem with no `rows_hess` has linear rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from . import Constrained
from .bands import banded

Array = np.ndarray


def _diagonal(values: Array) -> Any:
    return sparse.csr_array(banded(values))


def _blocks(rows: list[list[Any]]) -> Any:
    return sparse.csr_array(sparse.bmat(rows, "csr"))


def _linear(
    name: str,
    x0: Array,
    parts: tuple[Any, Any, Any],
    matrix: Any,
    low: Array,
    high: Array,
    bounds: Bounds,
) -> Constrained:
    """From f, its gradient and its Hessian."""
    return Constrained(
        name, x0, *parts[:2], matrix.dot, lambda _: matrix, low, high, bounds, parts[2]
    )


def swing_up(size: int) -> Constrained:
    """A damped pendulum is brought upright with least effort, by a motor too weak to lift it."""
    count, duration = size // 3, 10.0
    h, times = duration / (count - 1), np.linspace(0.0, 1.0, count)
    change = banded([-1.0, 1.0], [0, 1], (count - 1, count))
    mean, zeros = abs(change) * (h / 2), np.zeros(count)

    def rows(x: Array) -> Array:
        angle, rate, torque = x.reshape(3, -1)
        turning = torque - np.sin(angle) - 0.1 * rate
        return np.append(change @ angle - mean @ rate, change @ rate - mean @ turning)

    def jacobian(x: Array) -> Any:
        pull = mean @ _diagonal(np.cos(x[:count]))
        return _blocks([[change, -mean, None], [pull, change + 0.1 * mean, -mean]])

    def rows_hess(x: Array, y: Array) -> Any:
        return _diagonal(np.r_[-np.sin(x[:count]) * (y[count - 1 :] @ mean), zeros, zeros])

    upper = np.repeat([np.inf, np.inf, 0.6], count)
    lower, ends, weights = (
        -upper,
        [0, count - 1, count, 2 * count - 1],
        np.r_[zeros, zeros, zeros + h],
    )
    lower[ends] = upper[ends] = 0.0, np.pi, 0.0, 0.0
    x0 = np.clip(np.r_[np.pi * times, zeros + np.pi / duration, zeros], lower, upper)
    parts = lambda x: weights @ x**2, lambda x: 2 * weights * x, rows, jacobian
    limits = np.zeros((2, 2 * count - 2))
    return Constrained(
        "swing_up",
        x0,
        *parts,
        *limits,
        Bounds(lower, upper),
        lambda _: _diagonal(2 * weights),
        rows_hess,
    )


def portfolio(size: int) -> Constrained:
    """Least variance under a factor model, with a target return and a cap on each sector."""
    rng, factors, sectors = np.random.default_rng(0), 40, 12
    assets = size - factors
    loadings = sparse.csr_array(
        0.1 * rng.normal(0.3, 1, (factors, assets)) * (rng.random((factors, assets)) < 0.1)
    )
    variances = np.r_[rng.uniform(0.1, 0.4, assets) ** 2, np.ones(factors)]
    gains = rng.normal(0.05, 0.03, assets)
    members = sparse.csr_array(
        (np.ones(assets), (rng.integers(0, sectors, assets), np.arange(assets)))
    )
    totals = sparse.csr_array(np.array([np.ones(assets), gains]))
    matrix = _blocks([[loadings, -sparse.identity(factors)], [totals, None], [members, None]])
    low = np.r_[np.zeros(factors), 1.0, 0.09, np.full(sectors, -np.inf)]
    high = np.r_[np.zeros(factors), 1.0, np.inf, np.full(sectors, 1.05 / sectors)]
    free = np.full(factors, np.inf)
    bounds = Bounds(np.r_[np.zeros(assets), -free], np.r_[np.full(assets, 15 / assets), free])
    parts = (
        lambda x: variances @ x**2,
        lambda x: 2 * variances * x,
        lambda _: _diagonal(2 * variances),
    )
    return _linear(
        "portfolio",
        np.r_[np.full(assets, 1 / assets), np.zeros(factors)],
        parts,
        matrix,
        low,
        high,
        bounds,
    )


def heated_plate(size: int) -> Constrained:
    """Bounded heating u holds a radiating plate near a pattern: -ΔT + T³ = u, with T capped."""
    side = round((size / 2) ** 0.5)
    cells, h = side * side, 1 / (side + 1)
    line = banded([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    laplacian, along = sparse.kronsum(line, line), h * np.arange(1, side + 1)
    wanted = np.r_[
        3 * np.outer(np.sin(2 * np.pi * along), np.sin(np.pi * along)).ravel(), np.zeros(cells)
    ]
    weights, heating = h * h * np.repeat([1.0, 1e-4], cells), -h * h * sparse.identity(cells)
    return Constrained(
        "heated_plate",
        np.zeros(2 * cells),
        lambda x: weights @ (x - wanted) ** 2 / 2,
        lambda x: weights * (x - wanted),
        lambda x: laplacian @ x[:cells] + h * h * (x[:cells] ** 3 - x[cells:]),
        lambda x: _blocks([[laplacian + _diagonal(3 * h * h * x[:cells] ** 2), heating]]),
        *np.zeros((2, cells)),
        Bounds(np.repeat([-np.inf, -100.0], cells), np.repeat([2.0, 100.0], cells)),
        lambda _: _diagonal(weights),
        lambda x, y: _diagonal(np.r_[6 * h * h * x[:cells] * y, np.zeros(cells)]),
    )


def hanging_chain(size: int, floor: float = -np.inf) -> Constrained:
    """Rigid links between two posts."""
    count = size // 2
    change, along = (
        banded([-1.0, 1.0], [0, 1], (count - 1, count)),
        np.linspace(0, 1, count),
    )
    weight, squared = np.repeat([0.0, 1 / count], count), (1.6 / (count - 1)) ** 2
    lower, upper = np.repeat([-np.inf, floor], count), np.full(2 * count, np.inf)
    ends = [0, count - 1, count, -1]
    lower[ends] = upper[ends] = 0.0, 1.0, 0.0, 0.0

    def rows_hess(x: Array, y: Array) -> Any:
        tension = change.T @ _diagonal(2 * y / squared) @ change
        return _blocks([[tension, None], [None, tension]])

    return Constrained(
        "hanging_chain",
        np.r_[along, -1.6 * along * (1 - along)],
        lambda x: weight @ x,
        lambda _: weight,
        lambda x: sum((change @ part) ** 2 for part in x.reshape(2, -1)) / squared,
        lambda x: _blocks(
            [[_diagonal(2 * change @ part / squared) @ change for part in x.reshape(2, -1)]]
        ),
        *np.ones((2, count - 1)),
        Bounds(lower, upper),
        lambda x: _diagonal(0 * x),
        rows_hess,
    )


def chain_on_floor(size: int) -> Constrained:
    """The links that lie on the floor may fold in very many ways."""
    return replace(hanging_chain(size, -0.45), name="chain_on_floor")


def traffic(size: int) -> Constrained:
    """Equilibrium flows on a grid of congested roads. One balance follows from the others."""
    rng, side = np.random.default_rng(1), round((size / 4) ** 0.5)
    change, same = banded([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    one_way = sparse.vstack([sparse.kron(change, same), sparse.kron(same, change)]).T
    matrix = _blocks([[one_way, -one_way]])
    delays, capacities = rng.uniform(1, 3, matrix.shape[1]), rng.uniform(200, 900, matrix.shape[1])
    demand = rng.exponential(300, side * side) * (rng.random(side * side) < 0.2)
    demand -= demand.mean()
    parts = (
        lambda x: delays @ (x + 0.03 * x * (x / capacities) ** 4 + 0.1 * x * x / capacities),
        lambda x: delays * (1 + 0.15 * (x / capacities) ** 4 + 0.2 * x / capacities),
        lambda x: _diagonal(delays * (0.6 * (x / capacities) ** 3 + 0.2) / capacities),
    )
    return _linear(
        "traffic", 0.1 * capacities, parts, matrix, demand, demand, Bounds(0.0 * delays, np.inf)
    )


def twisted_bar(size: int) -> Constrained:
    """The stress function of a bar under torsion, whose slope may not pass the yield limit."""
    side = round(size**0.5)
    h, same = 1 / (side + 1), sparse.eye(side + 1, side, -1)
    change = banded([1.0, -1.0], [0, -1], (side + 1, side)) / h
    slopes = [sparse.csr_array(sparse.kron(*pair)) for pair in ((change, same), (same, change))]
    stiffness, load = sparse.csr_array(h * h * sum(d.T @ d for d in slopes)), 8 * h * h
    return Constrained(
        "twisted_bar",
        np.zeros(side * side),
        lambda x: x @ (stiffness @ x) / 2 - load * x.sum(),
        lambda x: stiffness @ x - load,
        lambda x: sum((d @ x) ** 2 for d in slopes),
        lambda x: sparse.csr_array(sum(_diagonal(2 * d @ x) @ d for d in slopes)),
        np.full((side + 1) ** 2, -np.inf),
        np.ones((side + 1) ** 2),
        None,
        lambda _: stiffness,
        lambda _, y: sparse.csr_array(sum(d.T @ _diagonal(2 * y) @ d for d in slopes)),
    )
