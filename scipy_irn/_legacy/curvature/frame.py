"""The metric for few variables: a frame Z with Z Zᵀ near the inverse Hessian."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._kernels.jit import Array, Indices
from ..._problem.metric import Learned, Product
from ..kernels import frame as kernels
from ..kernels.metric import OWN
from ..kernels.vectors import dot
from ..problem.metric import Inverse, Metric

# The errors allowed in a given inverse: in its scale, and in a variable's.
COMMON_ERROR, OWN_ERROR = 3.0, 100.0
STIFF = 1e4  # its square, times the variables' own curvature, keeps steps out of a direction


class Frame(Metric):
    """A dense BFGS inverse Hessian for few variables, kept as Z Zᵀ.

    f has about unit curvature along each column of Z, whatever the units and correlations.
    """

    def __init__(self, x0: Array, max_step: Array | None = None) -> None:
        self.root = np.zeros((x0.size, x0.size))  # Z⁻¹
        self.root.flat[:: x0.size + 1] = 1.0
        super().__init__(x0, max_step, self.root)
        self._is_seeded = False  # whether it has started from the caller's inverse

    def calibrate(self, curvatures: Array, widths: Array) -> None:
        kernels.calibrate(self.arrays, curvatures, widths)
        self._is_seeded = False

    def forget(self) -> None:
        self.root[:], self.diagonal[:], self.arrays[1][OWN:] = np.eye(len(self.root)), 1.0, 0.0
        self.learned = self._is_seeded = False

    def become(self, other: "Frame") -> None:
        kernels.become(self.arrays, other.arrays)

    def recall(self, known: Learned) -> None:
        super().recall(known)
        self.root[:] = np.diag(self.diagonal**-0.5) if known.root is None else known.root
        if known.pairs is not None:
            self.learn(np.array(known.pairs))

    def learned_so_far(self) -> Learned:
        return super().learned_so_far()._replace(root=self.root if self.learned else None)

    def copy(self) -> "Frame":
        twin = Frame(self.x0, self.max_step)
        twin.become(self)
        return twin

    def without(self, directions: Array, sizes: Array) -> "Frame":
        """A copy whose steps keep clear of these directions, which are its rows.

        They are at right angles to them, with the variables in these sizes.
        """
        twin = self.copy()
        if len(directions):
            with np.errstate(all="ignore"):
                stiff = STIFF * np.linalg.qr((directions / sizes).T)[0].T
                root = np.linalg.qr(np.vstack([stiff, self.root * sizes]), mode="r") / sizes
            twin.root[:] = root
        return twin

    def curvature(self, v: Array) -> float:
        return kernels.curvature_along(self.root, v)

    def rescale(self, directions: Array, pivots: Indices, curvatures: Array) -> None:
        kernels.adopt(self.arrays, directions, pivots, np.diag(np.sqrt(curvatures)))

    def step(self, g: Array, x: Array, lower: Array, upper: Array, out: Array) -> float:
        return kernels.newton_step(self.root, g, x, lower, upper, out)

    def step_over(
        self, first: Product, g: Array, x: Array, lower: Array, upper: Array
    ) -> Array | None:
        if not (self._is_seeded or self.seed(first)):
            return None
        self.step(g, x, lower, upper, step := np.empty(g.size))
        return step

    def seed(self, first: Product) -> bool:
        """Become that inverse, if it is positive definite.

        Differences need each variable's true scale, so a measured one overrules it if far apart.
        """
        inverse = np.array([first(axis) for axis in np.eye(self.x0.size)])
        columns, failed = lapack.dpotrf(inverse)
        if failed or not np.isfinite(columns).all():
            return False
        self.root[:], known = lapack.dtrtri(columns)[0].T, self.diagonal.copy()
        kernels.finish(self.arrays)
        if self.learned:
            with np.errstate(all="ignore"):
                errors = np.log(self.diagonal) - np.log(known)
                common = np.median(errors)
                common *= abs(common) > np.log(COMMON_ERROR)
                astray = np.abs(errors - common) > np.log(OWN_ERROR)
                self.root *= np.exp(0.5 * np.where(astray, errors, common))
            kernels.finish(self.arrays)
        self.learned = self._is_seeded = True
        return True

    def columns(self, free: Array) -> Array:
        """The frame of a face, by rows."""
        return kernels.columns(self.root, free)

    def decrease(self, g: Array, free: Array) -> float:
        slopes = self.columns(free) @ g
        return 0.5 * dot(slopes, slopes)

    def inverse(self, free: Array) -> Inverse:
        """Over a zero diagonal, a pair (z, 0) of weight 1 adds z zᵀ."""
        kernels.as_pairs(self.root, free, self._inverse.pairs, self._inverse.weights)
        return self._inverse

    @cached_property
    def _inverse(self) -> Inverse:
        n = len(self.root)
        return Inverse(np.zeros(n), np.zeros((n, 2, n)), np.zeros((2, n)))

    def learn(self, fresh: Array) -> None:
        kernels.update_by_each(self.arrays, fresh)

    def learn_move(self, move: Array) -> None:
        kernels.update_by_move(self.arrays, move)
