"""The metric for few variables: a frame Z with Z Zᵀ near the inverse Hessian."""

import numpy as np
from scipy.linalg import lapack

from .._kernels import frame as kernels
from .._kernels.jit import Array
from .._kernels.vectors import dot
from .inverse import Inverse, Product
from .metric import LEAST_SIZE, REACH, Directions, Learned, Metric

# A variable is probed from one side if a bound is nearer than the frame's steps would move it.
# Nearly flat directions move it far, so only this many times its own step is counted.
MOST_CORRELATED = 1e3
SOFTEST = 0.5  # the most that a secant step softens the directions that it did not measure
COMMON_ERROR, OWN_ERROR = (
    3.0,
    100.0,
)  # allowed in a given inverse: in its scale, and in a variable's
STIFF = 1e4  # its square, times the variables' own curvature, keeps steps out of a direction


class Frame(Metric):
    """f has about unit curvature along each column of Z, whatever the units and correlations."""

    def __init__(self, x0: Array, max_step: Array | None = None) -> None:
        super().__init__(x0, max_step)
        n = x0.size
        self.root = np.eye(n)  # Z⁻¹
        self._work, self._scratch = np.empty((n, n)), np.empty((2, n))
        self._last = np.zeros((3, n))  # the latest pair, and a row of scratch
        self._stepped: tuple[Array, Array, float] | None = None  # the latest g, and its answer
        self._sampled = False  # whether products have shown the curvature since the last move
        self._is_seeded = False  # whether it has started from the caller's preconditioner
        self._order, self._all = np.empty(n, dtype=np.intp), np.ones(n)

    def calibrate(self, curvatures: Array, widths: Array) -> None:
        super().calibrate(curvatures, widths)
        self.root = np.diag(np.sqrt(curvatures))

    def recall(self, known: Learned) -> None:
        super().recall(known)
        self.root = np.diag(self.diagonal**-0.5) if known.root is None else np.array(known.root)
        if known.pairs is not None:
            self.learn(np.array(known.pairs))

    def learned_so_far(self) -> Learned:
        return super().learned_so_far()._replace(root=self.root if self.learned else None)

    def copy(self) -> "Frame":
        twin = Frame(self.x0, self.max_step)
        twin.root, twin.diagonal = self.root.copy(), self.diagonal.copy()
        twin.learned, twin.widths = self.learned, self.widths
        return twin

    def without(self, directions: Array) -> "Frame":
        """A copy whose steps keep clear of these directions, which are its rows."""
        twin = self.copy()
        if len(directions):
            sizes = np.sqrt(self.diagonal)
            with np.errstate(all="ignore"):
                stiff = STIFF * np.linalg.qr((directions / sizes).T)[0].T
                root = np.linalg.qr(np.vstack([stiff, self.root * sizes]), mode="r") / sizes
            twin.root = np.ascontiguousarray(root)
        return twin

    def forget(self) -> None:
        super().forget()
        self.root, self._last[:], self._stepped = np.eye(self.x0.size), 0.0, None
        self._is_seeded = False

    def adopt(self, offsets: Array, root: Array) -> None:
        """Become the Hessian that is rootᵀ·root in the coordinates of these rows."""
        sizes = np.sqrt(self.diagonal)  # pivoting should not see the units
        solved, failed = lapack.dgesv(offsets / sizes, root.T)[2:]
        if not failed and np.isfinite(solved).all():
            self.root = np.ascontiguousarray(solved.T / sizes)
            kernels.finish(self.root, self.diagonal)
            self._last[:], self.proven, self._stepped = 0.0, 0.0, None

    def sizes(self, x: Array) -> Array:
        if self.widths is None:
            return np.where(x != 0.0, np.abs(x), 1.0)
        out = np.empty(x.size)
        kernels.sizes(x, self.x0, self.widths, LEAST_SIZE, 1.0, out)
        return out

    def _reach(self, x: Array) -> Array:
        out = np.empty(x.size)
        kernels.sizes(
            x, self.x0, self.sizes(x) if self.widths is None else self.widths, 1.0, REACH, out
        )
        return out

    def span(self, x: Array) -> float:
        return max(1.0, self.length(x - self.x0))

    def curvature(self, v: Array) -> float:
        return kernels.curvature_along(self.root, v, self._scratch[0])

    def directions(self, x: Array, lower: Array, upper: Array, length: float) -> Directions:
        found = self._directions(self._all)[0]
        if lower.size:
            moves = np.abs(found.rows).max(axis=0)
            moves = np.minimum(moves, MOST_CORRELATED * np.sqrt(self.diagonal))
            roomy = np.minimum(x - lower, upper - x) > 2.0 * length * moves
            if not roomy.all():
                return self._directions(roomy.astype(float))[0]
        return found

    def rescale(self, directions: Directions, curvatures: Array) -> None:
        self.adopt(directions.rows, np.diag(np.sqrt(curvatures)))

    def step(self, g: Array, x: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        if self._stepped is None or self._stepped[0] is not g:
            s, room = np.empty(g.size), (self._work, self._order, self._scratch)
            self._stepped = g, s, kernels.newton_step(self.root, g, x, lower, upper, *room, s)
        return self._stepped[1:]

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
        self._stepped = None
        return True

    def columns(self, free: Array) -> Array:
        """The frame of a face, by rows."""
        found, count = self._directions(free)
        return found.rows[:count]

    def decrease(self, g: Array, free: Array) -> float:
        slopes = self.columns(free) @ g
        return 0.5 * dot(slopes, slopes)

    def inverse(self, free: Array) -> Inverse:
        """Over a zero diagonal, a pair (z, 0) of weight 1 adds z zᵀ."""
        columns = self.columns(free)
        pairs = np.zeros((len(columns), 2, free.size))
        pairs[:, 0] = columns
        return Inverse(np.zeros(free.size), pairs, np.ones((2, len(columns))))

    def stored(self, free: Array) -> tuple[Array, Array]:
        columns = self.columns(free)
        changes = columns @ self.root.T @ self.root * free
        return np.stack([columns, changes], axis=1), np.zeros(free.size)

    def learn(self, fresh: Array) -> None:
        self._sampled, self._stepped = True, None
        for pair in fresh:
            self.learned |= kernels.update(
                self.root, self.diagonal, pair, 1.0, self._last, self.learned
            )

    def learn_move(self, x: Array, g: Array, next_x: Array, next_g: Array) -> None:
        state = self.root, self.diagonal, self._scratch, self._last, self.learned
        softest = 1.0 if self._sampled else SOFTEST
        self._sampled, self._stepped = False, None
        self.learned |= kernels.update_by_move(*state, softest, x, g, next_x, next_g)

    def _directions(self, free: Array) -> tuple[Directions, int]:
        rows, order = np.empty_like(self.root), np.empty_like(self._order)
        count = kernels.directions(self.root, free, self._work, order, rows)
        return Directions(rows, order), count
