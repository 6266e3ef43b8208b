"""The metric for few variables: a dense BFGS matrix."""

import math

import numpy as np
from scipy.linalg import lapack

from .._kernels import frame as kernels
from .._kernels.jit import NOTHING, Array, Indices
from .._kernels.vectors import dot, norm
from .._problem.box import Box
from .._problem.metric import GROWTH, REACH, Learned, Metric, Product
from .._problem.point import Point
from .._problem.returns import quietly

# A variable is differenced from one side if a bound is nearer than the frame's steps would move it.
# Nearly flat directions move it far, so only this many times its own step is counted.
MOST_CORRELATED = 1e3
COMMON_ERROR, OWN_ERROR = 3.0, 100.0  # allowed in a given inverse: in its scale, and a variable's
STIFFEST = 0.5 * kernels.STIFFEST  # a curvature that the kernels have not had to cap
STIFF = 1e4  # its square, times the variables' own curvature, keeps steps out of a direction


class Frame(Metric):
    """A Hessian RᵀR, where the ``root`` R is upper triangular.

    The columns of R⁻¹ are its *frame*: conjugate directions along each of which f has about unit
    curvature, whatever the units and correlations.
    """

    is_dense = True
    root: Array
    _last: tuple[Array, float] | None = None  # the latest pair, and 1 over its curvature
    _is_sampled = False  # whether products have shown the curvature since the last move
    _is_seeded = False  # whether it has started from the caller's inverse

    def forget(self) -> None:
        self.diagonal, self.root = np.ones(self.x0.size), np.eye(self.x0.size)
        self.learned, self._is_seeded, self._last, self.ahead = False, False, None, None

    def calibrate(self, curvatures: Array, widths: Array) -> None:
        self.diagonal, self.widths, self.learned, self.proven = 1.0 / curvatures, widths, True, 0.0
        self.root, self.least_size = np.diag(np.sqrt(curvatures)), widths.min()
        self._is_seeded, self._last, self.ahead = False, None, None

    def recall(self, known: Learned) -> None:
        super().recall(known)
        self.root = np.diag(self.diagonal**-0.5) if known.root is None else np.array(known.root)
        if known.pairs is not None:
            self.learn(np.array(known.pairs))

    def learned_so_far(self) -> Learned:
        if not self.learned:
            return Learned(None, self.widths, self.proven)
        return Learned(self.diagonal, self.widths, self.proven, self.root)

    def copy(self) -> "Frame":
        twin = Frame.__new__(Frame)
        twin.__dict__.update(self.__dict__, root=self.root.copy())
        return twin

    def without(self, directions: Array, sizes: Array) -> "Frame":
        """A copy whose steps keep clear of these directions, which are its rows.

        They are at right angles to them, with the variables in these sizes.
        """
        twin = self.copy()
        with quietly():
            stiff = STIFF * np.linalg.qr((directions / sizes).T)[0].T
            root = np.linalg.qr(np.vstack([stiff, self.root * sizes]), mode="r") / sizes
        twin.root = np.ascontiguousarray(root)
        return twin

    def adopt(self, steps: Array, pivots: Indices, image: Array) -> bool:
        """Become the root that maps each step to its column of ``image``. Is that in range?"""
        root, (rows, failed) = np.empty(steps.shape), lapack.dtrtrs(steps[:, pivots], image.T, 1)
        root[:, pivots], self.ahead = rows.T, None
        diagonal = kernels.triangulate(root)
        is_in_range = not failed and 1.0 / STIFFEST < diagonal.min() and diagonal.max() < STIFFEST
        if is_in_range and root.diagonal().all():
            self.root, self.diagonal, self._last, self.proven = root, diagonal, None, 0.0
            return True
        return False

    def rescale(self, directions: Array, pivots: Indices, curvatures: Array) -> None:
        self.adopt(directions, pivots, np.diag(np.sqrt(curvatures)))

    def curvature(self, v: Array) -> float:
        return kernels.times(self.root, v)[1]

    def directions(self, x: Array, box: Box, length: float) -> tuple[Array, Indices]:
        """A variable near a bound comes last. Its direction moves the others only to follow it."""
        rows, order = lapack.dtrtri(self.root)[0].T, np.arange(x.size)
        if not box.lower.size:
            return rows, order
        with quietly():
            moves = np.minimum(np.abs(rows).max(axis=0), MOST_CORRELATED * np.sqrt(self.diagonal))
            is_clear = np.minimum(x - box.lower, box.upper - x) > 2.0 * length * moves
        if (count := np.count_nonzero(is_clear)) == x.size:
            return rows, order
        order = np.argsort(~is_clear, kind="stable")
        root = np.ascontiguousarray(self.root[:, order])
        kernels.triangulate(root)
        root[count:, count:] = np.diag(np.hypot.reduce(root[count:, count:], initial=0.0))
        rows[:, order] = lapack.dtrtri(root)[0].T
        return rows, order

    def face(self, free: Array) -> Array:
        """The frame of the free variables, by rows."""
        if free.all():
            return lapack.dtrtri(self.root)[0].T
        return lapack.dtrtri(kernels.on_face(self.root, free))[0].T[free > 0.0]

    def step(self, g: Array, x: Array, box: Box) -> tuple[Array, float]:
        if box.lower.size:
            return kernels.newton_step_in_box(self.root, g, x, *box)
        return kernels.newton_step(self.root, g)

    def step_over(self, first: Product, g: Array, x: Array, box: Box) -> Array | None:
        return self.step(g, x, box)[0] if self._is_seeded or self.seed(first) else None

    def seed(self, first: Product) -> bool:
        """Become that inverse, if it is positive definite.

        Differences need each variable's true scale, so measured ones overrule it if far apart.
        """
        inverse = np.array([first(axis) for axis in np.eye(self.x0.size)])
        columns, failed = lapack.dpotrf(inverse)
        if failed or not np.isfinite(columns).all():
            return False
        self.root, measured, known = lapack.dtrtri(columns)[0].T, self.root, self.diagonal
        self.diagonal = kernels.triangulate(self.root)
        if self.learned:
            with quietly():
                errors = np.log(self.diagonal) - np.log(known)
                common = np.median(errors)
                common *= abs(common) > np.log(COMMON_ERROR)
                is_astray = (np.abs(errors - common) > np.log(OWN_ERROR)).any()
                self.root = measured if is_astray else self.root * np.exp(0.5 * common)
            self.diagonal = kernels.triangulate(self.root)
        self.learned, self._is_seeded, self.ahead = True, True, None
        return True

    def decrease(self, g: Array, free: Array) -> float:
        root = self.root if free.all() else kernels.on_face(self.root, free)
        return kernels.newton_step(root, g * free)[1]

    def inverse(self, free: Array) -> Product:
        root = self.root if free.all() else kernels.on_face(self.root, free)
        transposed = root.T  # which is in the order that LAPACK reads
        return lambda v: lapack.dpotrs(transposed, v, 1)[0]

    def learn(self, pairs: Array) -> None:
        self._is_sampled, self.ahead = True, None
        for pair in pairs:
            if 1e-300 < (curvature := dot(pair[0], pair[1])) < math.inf:
                self._scale_by_first(pair, curvature)
                self.diagonal = kernels.update(self.root, pair, curvature, 1.0)
                self._last = pair.copy(), 1.0 / curvature

    def learn_move(self, there: Point, sharpening: float, box: Box) -> None:
        """The next step comes with the update, as the run will soon ask for it."""
        move = there.move
        if not self.learned and 1e-300 < there.curvature < math.inf:
            self._scale_by_first(move, there.curvature)
        last, weight = self._last or (move, 0.0)
        widths, is_fresh = NOTHING if self.widths is None else self.widths, not self._is_sampled
        pair, weight, self.diagonal, step, decrease, length = kernels.learn_move(
            self.root,
            move,
            sharpening if is_fresh else 1.0,
            last,
            weight,
            is_fresh,
            there.g,
            widths,
        )
        self._is_sampled = False
        if weight:
            self._last = pair, weight
        if 0.0 < length <= REACH and length <= GROWTH * self.proven and not box.lower.size:
            self.ahead = step, decrease, 1.0

    def look_ahead(self, here: Point, box: Box) -> None:
        step, decrease = self.step(here.g, here.x, box)
        self.ahead = step, decrease, self.allowed(step, here.x)

    def _scale_by_first(self, pair: Array, curvature: float) -> None:
        if not self.learned:
            self.root = np.diag(np.full(len(self.root), norm(pair[1]) / math.sqrt(curvature)))
            self.learned = True
