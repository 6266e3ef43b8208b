"""Measuring the Hessian at the run's point, from the best derivatives at hand."""

import numpy as np

from ..._kernels.jit import Array
from ..._problem.endings import BadProduct
from ..._problem.returns import quietly
from ..curvature.frame import Frame
from ..curvature.hessians import Hessians
from ..kernels import measurement as kernels
from ..kernels import stencil
from ..kernels.state import DONE
from ..problem.problem import Problem


class HessianMeasurement:
    """Measures the Hessian into a frame. ``_kernels.measurement`` says what that leaves."""

    def __init__(self, problem: Problem, hessians: Hessians, frame: Frame) -> None:
        self._problem, self._hessians, self._frame, n = problem, hessians, frame, problem.n
        self._shares_stencil = frame is problem.metric and problem.is_differenced
        self.stencil = problem.stencil if self._shares_stencil else stencil.new(n, n)
        self.arrays, self._count = kernels.new(n), 0

    @property
    def directions(self) -> Array:
        return self.arrays[0][kernels.CONJUGATE, : self._count]

    @property
    def values(self) -> Array:
        return self.arrays[1][kernels.EIGENVALUES, : self._count]

    def measure(self) -> bool:
        """Put |H| in the frame; return False if it is not finite."""
        problem, frame = self._problem, self._frame
        frames = problem.metric.arrays, frame.arrays
        parts = *frames, self.stencil, problem.probes, self.arrays
        if self._hessians.source.is_exact:
            ending = self._by_products()
        elif problem.is_differenced:
            ending = problem.run(kernels.by_values, *parts, self._shares_stencil)
        else:
            noise_length, here = problem.precision.noise_length, problem.here
            noise_lengths = noise_length(here, problem.metric), noise_length(here, frame)
            ending = problem.run(kernels.by_gradients, *parts, noise_lengths)
        self._count = problem.state.free_count
        if ending != DONE:
            return False
        if self._count > kernels.JACOBI_UP_TO:
            self._diagonalise()
        return kernels.adopt(problem.work, *frames, self.stencil, self.arrays)

    def _by_products(self) -> int:
        problem, (matrices, _, kept) = self._problem, self.arrays
        product, offsets = self._hessians.source.at(problem.here), self.stencil[1][stencil.OFFSETS]
        kernels.begin_products(
            problem.work, problem.metric.arrays, self._frame.arrays, self.stencil
        )
        matrices[kernels.IMAGES] = [product(offset) for offset in offsets]
        kernels.keep_products(problem.work, self.stencil, self.arrays)
        kept = kept[: problem.state.free_count]
        with quietly():
            matrix = offsets[kept] @ matrices[kernels.IMAGES, kept].T
        if not np.isfinite(matrix).all():
            raise BadProduct
        matrices[kernels.MATRIX, : kept.size, : kept.size] = matrix
        return kernels.end_products(problem.work, self._frame.arrays, self.stencil, self.arrays)

    def _diagonalise(self) -> None:
        count, matrices = self._count, self.arrays[0]
        values, vectors = np.linalg.eigh(matrices[kernels.MATRIX, :count, :count])
        self.values[:], matrices[kernels.EIGENVECTORS, :count, :count] = values, vectors.T
