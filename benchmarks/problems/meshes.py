"""Meshes of the unit square and cube, and energies that are sums over their elements."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

JITTER = 0.3  # of the spacing, for the nodes of an unstructured mesh
SLIVER = 0.02  # of the mean volume; Delaunay's flatter cells are left out


class Mesh(NamedTuple):
    """Linear elements. ``gradient`` gives each cell's gradient of a field, cell by cell."""

    nodes: np.ndarray
    gradient: Any
    volumes: np.ndarray

    @property
    def boundary(self) -> np.ndarray:
        return ((self.nodes == 0.0) | (self.nodes == 1.0)).any(axis=1)


def lattice(count: float, dimension: int) -> np.ndarray:
    """About this many evenly spaced points."""
    side = round(count ** (1 / dimension))
    return np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)


def structured(count: float, dimension: int) -> Mesh:
    """Each square or cube of a lattice is cut into simplices along its main diagonal."""
    nodes = lattice(count, dimension)
    strides = round(len(nodes) ** (1 / dimension)) ** np.arange(dimension)
    corners = np.flatnonzero((nodes < 1.0).all(axis=1))
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return _mesh(nodes, (corners[:, None, None] + paths).reshape(-1, dimension + 1))


def unstructured(count: float, dimension: int) -> Mesh:
    """Delaunay's cells over a shaken lattice, whose nodes are numbered at random."""
    rng, nodes = np.random.default_rng(0), lattice(count, dimension)
    shake = rng.uniform(-JITTER, JITTER, nodes.shape) * nodes[1, -1]
    nodes = rng.permutation(nodes + shake * ((0.0 < nodes) & (nodes < 1.0)))
    cells = Delaunay(nodes).simplices
    return _mesh(nodes, cells[np.argsort(cells.min(axis=1))])


def _mesh(nodes: np.ndarray, cells: np.ndarray) -> Mesh:
    dimension = nodes.shape[1]
    edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    volumes = np.abs(np.linalg.det(edges)) / math.factorial(dimension)
    kept = volumes > SLIVER * volumes.mean()
    inverse = np.linalg.inv(edges[kept])
    weights = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    weights[np.abs(weights) < 1e-9] = 0.0
    columns = np.broadcast_to(cells[kept, None, :], weights.shape).ravel()
    starts = np.arange(0, weights.size + 1, dimension + 1)
    gradient = sparse.csr_matrix((weights.ravel(), columns, starts), (starts.size - 1, len(nodes)))
    gradient.eliminate_zeros()
    return Mesh(nodes, gradient, volumes[kept])


# Given the rows q of each element and an order of 0, 1 or 2: that derivative of its energy.
Density = Callable[[np.ndarray, int], np.ndarray]


def radial(profile: Callable[[np.ndarray, int], np.ndarray]) -> Density:
    """The density φ(|q|²), from ``profile(|q|², order)``."""

    def density(q: np.ndarray, order: int) -> np.ndarray:
        square = np.einsum("ij,ij->i", q, q)
        if order == 0:
            return profile(square, 0)
        slope = 2 * profile(square, 1)[:, None]
        if order == 1:
            return slope * q
        outer = (4 * profile(square, 2)[:, None] * q)[:, :, None] * q[:, None, :]
        return outer + slope[:, :, None] * np.eye(q.shape[1])

    return density


def power(exponent: float, offset: float) -> Density:
    """(offset + |q|²)^(exponent/2) / exponent."""
    half = exponent / 2
    factors = np.array([1.0, half, half * (half - 1)]) / exponent
    return radial(lambda square, order: factors[order] * (offset + square) ** (half - order))


DIRICHLET = radial(lambda square, order: (square / 2, 0.5 + 0 * square, 0 * square)[order])


class Elements:
    """The weighted sum of a density over elements, each with its rows of ``operator`` @ x."""

    def __init__(
        self, operator: Any, weights: np.ndarray, density: Density, shift: Any = 0.0
    ) -> None:
        self._operator, self._transpose = operator.tocsr(), operator.T.tocsr()
        self._weights, self._density, self._shift = weights, density, shift
        self._bends: tuple[np.ndarray, Any] = np.empty(0), None

    def fixing(self, fixed: np.ndarray, values: np.ndarray) -> "Elements":
        """The same, as a function of the other variables."""
        shift = self._shift + self._operator[:, fixed] @ values[fixed]
        return Elements(self._operator[:, ~fixed], self._weights, self._density, shift)

    def _at(self, x: np.ndarray, order: int) -> np.ndarray:
        rows = (self._operator @ x + self._shift).reshape(self._weights.size, -1)
        return self._density(rows, order) * self._weights.reshape(-1, *[1] * order)

    def _blocks(self, x: np.ndarray) -> Any:
        blocks, count = self._at(x, 2), self._weights.size
        return sparse.bsr_matrix((blocks, np.arange(count), np.arange(count + 1))).tocsr()

    def fun(self, x: np.ndarray) -> float:
        return self._at(x, 0).sum()

    def jac(self, x: np.ndarray) -> np.ndarray:
        return self._transpose @ self._at(x, 1).ravel()

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._bends[0]):
            self._bends = x.copy(), self._blocks(x)
        return self._transpose @ (self._bends[1] @ (self._operator @ p))

    def hess(self, x: np.ndarray) -> Any:
        return self._transpose @ (self._blocks(x) @ self._operator)
