"""Posing a quadratic program so that the dense solver can take it."""

import numpy as np
from scipy.linalg import lapack

from .._kernels.jit import Array
from .._kernels.quadratic_program import LEAST_ROOT, solve
from .program import Program

LEAST_CURVATURE = 1e-8  # for a matrix that is not definite
STIFFENINGS = (0.0, 1.0, 1e2, 1e4)


def convexified(matrix: Array, normals: Array, sides: Array) -> tuple[Array, float]:
    """A triangular root of the matrix plus a multiple of the working rows' squares; that multiple.

    That changes no step that keeps those rows, so it is tried before the eigenvalues are raised.
    """
    held = np.concatenate([normals, np.eye(len(matrix))])[sides != 0.0]
    squares = held.T @ held
    for stiffening in STIFFENINGS:
        root, failed = lapack.dpotrf(matrix + stiffening * squares)
        if not failed and root.diagonal().min() >= LEAST_ROOT:
            return root, stiffening
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + squares, posinf=0.0, neginf=0.0))
    half = np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))[:, None] * vectors.T
    return np.asarray(np.linalg.qr(half, mode="r")), 1.0


def pulled(program: Program, sides: Array, stiffening: float) -> Program:
    """With the slope that makes those squares pull each working row towards its limit."""
    ends, m = np.where(sides != 0.0, program.ends(sides), 0.0), program.guess.size
    pull = ends[:m] @ program.normals + ends[m:]
    return program._replace(slope=program.slope - stiffening * pull)


def within_box(root: Array, slope: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The step and the sides, where bounds are the only limits."""
    n = slope.size
    program = slope, np.empty((0, n)), np.empty(0), low, high, np.zeros(n)
    step, _, sides, _ = solve(np.array(root, order="C"), np.ones(n), 0.0, *program)
    return np.where(sides == 0.0, step, np.where(sides < 0.0, low, high)), sides
