"""Problems with exact sparse Hessians, each at any size: mostly finite-element energies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.spatial import KDTree

from . import Problem, terms
from .meshes import DIRICHLET, Elements, Mesh, power, structured, unstructured
from .terms import Separable, Sum

Built = tuple[Any, np.ndarray, Bounds | None]  # the objective, x0 and the bounds


class Entry(NamedTuple):
    """How to build one problem, and its usual size."""

    build: Callable[[float], Built]
    size: int  # about how many variables


REGISTRY: dict[str, Entry] = {}


def problem(size: int) -> Callable[[Any], Any]:
    def register(build: Callable[[float], Built]) -> Any:
        REGISTRY[build.__name__] = Entry(build, size)
        return build

    return register


def load(name: str, size: float | None = None) -> Problem:
    objective, x0, bounds = REGISTRY[name].build(size or REGISTRY[name].size)
    return Problem(name, x0, objective.fun, objective.jac, objective.hessp, objective.hess, bounds)


def clamped(mesh: Mesh, density: Any, rim: Any = 0.0) -> Elements:
    whole = Elements(mesh.gradient, mesh.volumes, density)
    return whole.fixing(mesh.boundary, rim + np.zeros(len(mesh.nodes)))


def _loaded(mesh: Mesh, exponent: float, offset: float) -> Built:
    """The p-Laplace energy under a load that varies from place to place."""
    inside = mesh.nodes[~mesh.boundary]
    load = -(1 + np.sin(5 * inside.sum(axis=1))) / len(mesh.nodes)
    energy = Sum(clamped(mesh, power(exponent, offset)), Separable(terms.linear(5 * load)))
    return energy, np.zeros(load.size), None


def _rubber(dimension: int, bulk: float = 4.0) -> Any:
    """The compressible neo-Hookean density, of a displacement's gradient."""

    def density(q: np.ndarray, order: int) -> np.ndarray:
        stretch = q.reshape(-1, dimension, dimension) + np.eye(dimension)
        volume, cofactors = _determinants(stretch)
        with np.errstate(all="ignore"):
            log = np.log(volume)  # NaN once a cell is inside out
        if order == 0:
            return 0.5 * (np.sum(stretch**2, axis=(1, 2)) - dimension + bulk * log**2) - log
        inverse, pressure = cofactors / volume[:, None, None], (bulk * log - 1)[:, None, None]
        if order == 1:
            return (stretch + pressure * inverse).reshape(q.shape)
        blocks = np.einsum("eij,ekl->eijkl", bulk * inverse, inverse)
        blocks -= np.einsum("eil,ekj->eijkl", pressure * inverse, inverse)
        return blocks.reshape(*q.shape, -1) + np.eye(q.shape[1])

    return density


def _determinants(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of 2×2 or 3×3 matrices, with their cofactors."""
    if matrices.shape[1] == 2:
        cofactors = matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])
    return np.einsum("ei,ei->e", matrices[:, 0], cofactors[:, 0]), cofactors


def _sagging_block(mesh: Mesh, weight: float) -> Built:
    """A rubber block, glued to a wall, under its own weight."""
    dimension = mesh.nodes.shape[1]
    operator = sparse.kron(mesh.gradient, sparse.eye(dimension), "csr")
    glued = np.repeat(mesh.nodes[:, 0] == 0.0, dimension)
    strain = Elements(operator, mesh.volumes, _rubber(dimension)).fixing(glued, 0.0 * glued)
    load = np.resize(np.eye(dimension)[-1], np.sum(~glued)) * weight / len(mesh.nodes)
    return Sum(strain, Separable(terms.linear(load))), np.zeros(load.size), None


@problem(100_000)
def minimal_surface(size: float) -> Built:
    mesh = structured(size, 2)
    wire = 0.3 * np.sin(2 * np.pi * mesh.nodes.sum(axis=1))
    return clamped(mesh, power(1, 1.0), wire), np.zeros(np.sum(~mesh.boundary)), None


@problem(200_000)
def stiffening_plate(size: float) -> Built:
    return _loaded(unstructured(size, 2), 4, 1e-2)


@problem(60_000)
def softening_plate(size: float) -> Built:
    return _loaded(structured(size, 2), 1.4, 1e-4)


@problem(25_000)
def stiffening_solid(size: float) -> Built:
    return _loaded(structured(size, 3), 4, 1e-2)


@problem(60_000)
def rubber_sheet(size: float) -> Built:
    return _sagging_block(unstructured(size / 2, 2), 0.3)


@problem(12_000)
def rubber_cube(size: float) -> Built:
    return _sagging_block(structured(size / 3, 3), 0.3)


@problem(20_000)
def electrolyte(size: float) -> Built:
    """The Poisson-Boltzmann energy, between charged walls."""
    mesh = unstructured(size, 3)
    field = clamped(mesh, DIRICHLET, 6 * np.cos(4 * mesh.nodes[:, 0]))
    share = 10 / len(mesh.nodes)
    ions = terms.Loss(*(lambda z, f=f: share * f(z) for f in (np.cosh, np.sinh, np.cosh)))
    return Sum(field, Separable(ions)), np.zeros(np.sum(~mesh.boundary)), None


@problem(60_000)
def spring_network(size: float) -> Built:
    """Hardening springs between each of some random points and its nearest five."""
    rng, n = np.random.default_rng(0), int(size)
    points = rng.random((n, 2))
    ends = KDTree(points).query(points, 6)[1]
    pairs = np.column_stack([np.repeat(np.arange(n), 5), ends[:, 1:].ravel()])
    links = sparse.csr_matrix(
        (np.resize([1.0, -1.0], 10 * n), pairs.ravel(), 2 * np.arange(5 * n + 1))
    )
    springs = Elements(links, 10 ** rng.uniform(-1, 1, 5 * n), power(4, 1.0))
    ground = Separable(terms.squared(np.sqrt(n) * np.sin(6 * points[:, 0]), 10 / n))
    return Sum(springs, ground), np.zeros(n), None


@problem(80_000)
def two_phases(size: float) -> Built:
    """The Allen-Cahn energy, which is not convex, from near its unstable state."""
    mesh = structured(size, 2)
    inside = mesh.nodes[~mesh.boundary]
    field = clamped(mesh, DIRICHLET, np.sin(2 * np.pi * mesh.nodes[:, 0] + 0.5))
    wells = Separable(terms.double_well(200 / len(mesh.nodes)))
    return Sum(field, wells), 0.01 * np.cos(7 * inside @ [1.0, 0.6]), None


@problem(50_000)
def wrinkled_film(size: float) -> Built:
    """A soap film in a periodic potential, which is not convex."""
    mesh = unstructured(size, 2)
    film = clamped(mesh, power(1, 1.0), 0.4 * mesh.nodes[:, 0] * mesh.nodes[:, 1])
    depth = 0.1 / len(mesh.nodes)
    ripples = terms.Loss(
        lambda z: depth * np.cos(25 * z),
        lambda z: -25 * depth * np.sin(25 * z),
        lambda z: -625 * depth * np.cos(25 * z),
    )
    return Sum(film, Separable(ripples)), np.zeros(np.sum(~mesh.boundary)), None


@problem(40_000)
def obstacle(size: float) -> Built:
    """A membrane stretched over two domes."""
    mesh = structured(size, 2)
    inside = mesh.nodes[~mesh.boundary]
    domes = [h - 6 * np.sum((inside - c) ** 2, axis=1) for h, c in ((0.3, 0.35), (0.2, 0.7))]
    floor = np.max(domes, axis=0)
    return clamped(mesh, DIRICHLET), np.maximum(floor, 0.0), Bounds(floor, np.inf + floor)


@problem(30_000)
def twisted_bar(size: float) -> Built:
    """Elastic-plastic torsion: the stress function is at most the distance to the edge."""
    mesh = unstructured(size, 2)
    inside = mesh.nodes[~mesh.boundary]
    room = np.minimum(inside, 1 - inside).min(axis=1)
    twist = Separable(terms.linear(-5 / len(mesh.nodes)))
    return Sum(clamped(mesh, DIRICHLET), twist), 0.0 * room, Bounds(-room, room)
