"""The metric for few variables: a frame Z with Z Zᵀ near the inverse Hessian."""

import numpy as np
from scipy.linalg import lapack

from .._kernels import frame as kernels
from .._kernels.jit import Array, Indices, Rows, Stack
from .._kernels.records import record
from .._kernels.stencil import clear
from .._kernels.vectors import add_multiple, copy, dot, fill
from .inverse import Inverse, Product
from .metric import LEAST_SIZE, REACH, Directions, Learned, Metric

SOFTEST = 0.5  # the most that a secant step softens the directions that it did not measure
COMMON_ERROR, OWN_ERROR = (
    3.0,
    100.0,
)  # allowed in a given inverse: in its scale, and in a variable's
STIFF = 1e4  # its square, times the variables' own curvature, keeps steps out of a direction


@record
class Frame(Metric):
    """A dense BFGS inverse Hessian for few variables, kept as Z Zᵀ.

    f has about unit curvature along each column of Z, whatever the units and correlations.
    """

    root: Rows  # Z⁻¹
    _last: Rows  # the latest pair, and a row of scratch
    _sampled: bool  # whether products have shown the curvature since the last move
    _is_seeded: bool  # whether it has started from the caller's inverse
    _work: Rows
    _scratch: Rows
    _order: Indices
    _columns: Rows  # these three are made for the first Krylov solve
    _pairs: Stack
    _weights: Rows

    def __init__(self, x0: Array, max_step: Array | None = None) -> None:
        super().__init__(x0, max_step)
        n = x0.size
        self.root, self._last = np.eye(n), np.zeros((3, n))
        self._work, self._scratch = np.empty((n, n)), np.empty((2, n))
        self._order = np.empty(n, dtype=np.intp)
        self._inverse: Inverse | None = None

    def _start_from(self, curvatures: Array) -> None:
        kernels.start(self.root, self._last, curvatures)
        self._is_seeded = False

    def become(self, other: "Frame") -> None:
        kernels.copy_rows(self.root, other.root)
        copy(self.diagonal, other.diagonal)
        copy(self._widths, other._widths)
        self.learned, self.has_widths = other.learned, other.has_widths

    def is_in_range(self) -> bool:
        return kernels.is_in_range(self.diagonal)

    def recall(self, known: Learned) -> None:
        super().recall(known)
        self.root = (
            np.diag(self.diagonal**-0.5)
            if known.root is None
            else np.array(known.root, dtype=float, order="C")
        )
        if known.pairs is not None:
            self.learn(np.array(known.pairs))

    def learned_so_far(self) -> Learned:
        return super().learned_so_far()._replace(root=self.root if self.learned else None)

    def copy(self) -> "Frame":
        twin = Frame(self.x0, self.max_step)
        twin.become(self)
        return twin

    def without(self, directions: Array, scaled: bool = True) -> "Frame":
        """A copy whose steps keep clear of these directions, which are its rows.

        They are at right angles to them in the variables' own sizes, or else in the 2-norm.
        """
        twin = self.copy()
        if len(directions):
            sizes = np.sqrt(self.diagonal if scaled else self.diagonal.min())
            with np.errstate(all="ignore"):
                stiff = STIFF * np.linalg.qr((directions / sizes).T)[0].T
                root = np.linalg.qr(np.vstack([stiff, self.root * sizes]), mode="r") / sizes
            twin.root = np.ascontiguousarray(root)
        return twin

    def adopt(self, offsets: Rows, pivots: Indices, root: Rows) -> None:
        """Become the Hessian that is rootᵀ·root in the coordinates of a stencil's offsets."""
        if kernels.adopt(offsets, pivots, root, self._work, self.root, self.diagonal):
            clear(self._last)
            self.proven = 0.0

    def fill_sizes(self, x: Array, out: Array) -> None:
        if self.has_widths:
            kernels.sizes(x, self.x0, self._widths, LEAST_SIZE, 1.0, out)
        else:
            kernels.guess_sizes(x, 0.0, 1.0, out)

    def fill_inverse(self, free: Array, columns: Rows, out: Rows) -> int:
        """The inverse on a face as a matrix, and that face's frame by rows. Count those."""
        return kernels.inverse(self.root, free, self._work, self._order, columns, out)

    def _fill_unlimited_reach(self, x: Array, widths: Array, out: Array) -> None:
        kernels.sizes(x, self.x0, widths, 1.0, REACH, out)

    def span(self, x: Array) -> float:
        copy(self._room, x)
        add_multiple(self._room, -1.0, self.x0)
        return max(1.0, self.length(self._room))

    def curvature(self, v: Array) -> float:
        return kernels.curvature_along(self.root, v, self._scratch[0])

    def new_directions(self) -> Directions:
        return Directions(np.empty_like(self.root), np.empty_like(self._order))

    def fill_directions(
        self, x: Array, lower: Array, upper: Array, length: float, rows: Rows, pivots: Indices
    ) -> None:
        free = self._room
        fill(free, 1.0)
        kernels.directions(self.root, free, self._work, pivots, rows)
        if lower.size and not kernels.find_roomy(
            rows, self.diagonal, x, lower, upper, length, free
        ):
            kernels.directions(self.root, free, self._work, pivots, rows)

    def rescale(self, directions: Directions, curvatures: Array) -> None:
        self.adopt(*directions, np.diag(np.sqrt(curvatures)))

    def fill_step(self, g: Array, x: Array, lower: Array, upper: Array, out: Array) -> float:
        work, order, scratch = self._work, self._order, self._scratch
        return kernels.newton_step(self.root, g, x, lower, upper, work, order, scratch, out)

    def step_over(
        self, first: Product, g: Array, x: Array, lower: Array, upper: Array
    ) -> Array | None:
        if not (self._is_seeded or self.seed(first)):
            return None
        return self.step(g, x, lower, upper)[0]

    def seed(self, first: Product) -> bool:
        """Become that inverse, if it is positive definite.

        Differences need each variable's true scale, so a measured one overrules it if far apart.
        """
        inverse = np.array([first(axis) for axis in np.eye(self.x0.size)])
        columns, failed = lapack.dpotrf(inverse)
        if failed or not np.isfinite(columns).all():
            return False
        root, known = lapack.dtrtri(columns)[0].T, self.diagonal.copy()
        self.root = np.ascontiguousarray(root)
        kernels.finish(self.root, self.diagonal)
        if self.learned:
            with np.errstate(all="ignore"):
                errors = np.log(self.diagonal) - np.log(known)
                common = np.median(errors)
                common *= abs(common) > np.log(COMMON_ERROR)
                astray = np.abs(errors - common) > np.log(OWN_ERROR)
                self.root *= np.exp(0.5 * np.where(astray, errors, common))
            kernels.finish(self.root, self.diagonal)
        self.learned = self._is_seeded = True
        return True

    def columns(self, free: Array) -> Array:
        """The frame of a face, by rows."""
        rows, pivots = self.new_directions()
        return rows[: kernels.directions(self.root, free, self._work, pivots, rows)]

    def decrease(self, g: Array, free: Array) -> float:
        slopes = self.columns(free) @ g
        return 0.5 * dot(slopes, slopes)

    def inverse(self, free: Array) -> Inverse:
        """Over a zero diagonal, a pair (z, 0) of weight 1 adds z zᵀ."""
        if self._inverse is None:
            n = free.size
            self._pairs, self._weights = np.zeros((n, 2, n)), np.zeros((2, n))
            self._columns = np.empty((n, n))
            self._inverse = Inverse(np.zeros(n), self._pairs, self._weights)
        self.prepare_inverse(free)
        return self._inverse

    def prepare_inverse(self, free: Array) -> int:
        count = kernels.directions(self.root, free, self._work, self._order, self._columns)
        kernels.as_pairs(self._columns, count, self._pairs, self._weights)
        return 0

    def learn(self, fresh: Array) -> None:
        self._sampled = True
        for j in range(len(fresh)):
            self.learned |= kernels.update(
                self.root, self.diagonal, fresh[j], 1.0, self._last, self.learned
            )

    def learn_move(self, move: Rows) -> None:
        softest, self._sampled = 1.0 if self._sampled else SOFTEST, False
        self.learned |= kernels.update_by_move(
            self.root, self.diagonal, self._scratch, self._last, self.learned, softest, move
        )
