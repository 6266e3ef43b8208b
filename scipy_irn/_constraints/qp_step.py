"""The model's step at one point: the augmented Lagrangian's, with its penalty kept exact."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import constraints as kernels
from .._kernels.jit import Array
from .._kernels.quadratic_program import BOTH
from .._kernels.quadratic_program import solve as solve_densely
from .._kernels.vectors import largest, norm
from .._problem.matrices import AnyMatrix, as_dense, largest_entries, least_norm, scaled
from .._problem.metric import Product
from .dense_program import convexified, pulled
from .hessian import Hessian
from .interior import InteriorPoint
from .iterate import Iterate
from .kkt import Curvature, Kkt, Ordering, Shifting
from .problem import Constrained
from .program import Program, Solution
from .scales import Scales
from .sparse_program import SparseSolver

# 1/penalty, in the scales. It is slight, so that a step meets the linearised constraints. Errors
# of differences would make redundant rows independent, unless the rows gave way to them.
EXACT, DIFFERENCED = 1e-12, 1e-10
# Where they cannot be met, it is the first of these that gets a fair share of what can be had.
ELASTIC, FAIR = (1e-2, 1e-4, 1e-6, 1e-8), 0.3
# They cannot if the multipliers jump, unless a nearby step mends nearly all of the violation.
JUMP, NEARBY, MENDED = 1e3, 1.5, 1e-3
NEGLIGIBLE = 1e-8  # of a row's size: a conflict this slight is rounding in the caller's data
CROSSOVER_STEPS = 4  # that keep the barrier's last curvature, and its working set
FAR = 100.0  # widths; a longer step is shortened by regularisation, which also turns it


class QpStep(NamedTuple):
    """The step that the model proposes, with its multipliers and active set.

    Multipliers are positive at an upper limit. ``sides`` is for the rows, then the variables.
    """

    step: Array
    y: Array
    sides: Array
    curvature: float  # step·B·step
    elasticity: float  # the scaled inverse penalty, if it gave up on the linearised rows; else 0
    is_shifted: bool  # whether B was made definite, which spoils the multipliers
    length: float  # of the step, in the widths
    growth: float  # of the multipliers
    allowance: float = 0.0  # a rise in the merit function, which landing on the limits may cost


class QpSolver:
    """Poses and solves the quadratic program at the run's point."""

    def __init__(
        self, problem: Constrained, hessian: Hessian, accuracy: Array, most_bytes: float
    ) -> None:
        self._accuracy = accuracy
        self._problem, self._hessian, self._ordering = problem, hessian, Ordering(most_bytes)
        self._last_shift = self._f_scale = 0.0  # the latest that was needed; that of the last QP
        self._kkt: Kkt | None = None
        self._normals: AnyMatrix = None
        self.shift = 0.0  # in the scales, for the latest sparse QP
        # A long search for the working set is wasted on rows that curve. So once guessing fails,
        # it defers to interior-point steps, which would not stay inside rows that are kept.
        is_curved = not (problem.rows.is_linear.all() or problem.kept.exist)
        self._may_defer, self.defers = is_curved and not problem.is_small, False
        self._stiffness: Array | None = None
        self._crossover_steps = 0

    def resume(self, stiffness: Array | None, gap: float) -> None:
        """For good. The barrier's last curvature keeps the next steps out of flat directions."""
        self._gap = gap
        self._crossover_steps = 0 if stiffness is None else CROSSOVER_STEPS
        self._may_defer, self.defers, self._stiffness = False, False, stiffness

    def step(self, point: Iterate, scales: Scales, y: Array, sides: Array) -> QpStep | None:
        """From these multipliers and this working set. None if no solver can serve."""
        (widths, sizes, f_scale), problem = scales, self._problem
        self._open(point, scales, y, sides)
        # Redundant rows leave part of y undetermined. It must shrink with f, or it would swamp it.
        fading, self._f_scale = f_scale / max(f_scale, self._f_scale), f_scale
        inverse_penalty = DIFFERENCED if problem.rows.is_differenced else EXACT
        if self.defers:
            return None
        found, ridge = self._solve(point.c, fading, inverse_penalty, 0.0), 0.0
        if self._may_defer and self.kkt.fits:
            self.defers = not found or found.growth > JUMP or found.length > FAR
            return None if self.defers else found
        if found and found.length > FAR and (ridge := largest(point.g * widths) / f_scale / FAR):
            found = self._solve(point.c, fading, inverse_penalty, ridge)
        if not (found and found.growth > JUMP):
            return found
        misses, first = self._misses(found.step), self._misses(np.zeros(problem.n))
        if largest(misses) <= max(NEGLIGIBLE, MENDED * largest(first)) and found.length <= NEARBY:
            return self._solve(point.c - misses * sizes, fading, inverse_penalty, ridge)
        return self._yielding(ridge, norm(first) - FAIR * (norm(first) - norm(misses)))

    def interior_point(self, values: Array, duals: Array, y: Array) -> InteriorPoint | None:
        """In the scales, and with its factor. None if it is not inside, or has no such factor."""
        program = self._program(self._point.c, 1.0, EXACT)
        solver = Shifting(self.kkt, program.inverse_penalty, self._last_shift)
        inside = InteriorPoint(program, solver, values, duals, y)
        if not (self.kkt.fits and inside.gaps.min() > 0.0):
            return None
        try:
            inside.factorise()
        except np.linalg.LinAlgError:
            return None
        self._last_shift = solver.shift or self._last_shift
        return inside

    @property
    def stiffness(self) -> Array | None:
        """The barrier's curvature in the scales, while the run lands."""
        (widths, sizes, f_scale), known = self._scales, self._stiffness
        if known is None or self._crossover_steps < 0:
            return None
        return known * np.append(sizes, widths) ** 2 / f_scale

    @property
    def normals(self) -> AnyMatrix:
        """The Jacobian in the scales."""
        if self._normals is None:
            widths, sizes, _ = self._scales
            self._normals = scaled(self._point.jacobian, 1.0 / sizes, widths)
        return self._normals

    def root(self) -> Array:
        """R with RᵀR the Hessian of the latest QP, made definite. For few variables."""
        return self._root if self._problem.is_dense else self._definite()[0]

    @property
    def kkt(self) -> Kkt:
        if self._kkt is None:
            self._kkt = Kkt(self._hessian.scaled(self._scales), self.normals, self._ordering)
        return self._kkt

    def fitted_multipliers(self, point: Iterate, scales: Scales, sides: Array) -> Array:
        """Those of the working rows that best cancel f's gradient. They owe nothing to B."""
        (widths, sizes, f_scale), m = scales, point.c.size
        self._kkt = self._normals = None  # so that one system is held at a time
        normals, slope = scaled(point.jacobian, 1.0 / sizes, widths), point.g * widths / f_scale
        is_held, is_free, y = sides[:m] != 0.0, sides[m:] == 0.0, np.zeros(m)
        if self._problem.is_dense:
            y[is_held] = least_norm(normals[is_held][:, is_free].T, -slope[is_free], DIFFERENCED)
        elif solve := self._projection(normals, is_held, is_free):
            y = solve(np.append(y, -slope))[:m]
        return y * ((sides[:m] == BOTH) | (sides[:m] * y > 0.0)) * f_scale / sizes

    def shortest_move(
        self, jacobian: AnyMatrix, changes: Array, is_held: np.ndarray, widths: Array
    ) -> Array:
        """The move, least in these widths, that changes the held rows by so much; or else 0."""
        (m, n), self._kkt = jacobian.shape, None  # so that one system is held at a time
        sizes = largest_entries(scaled(jacobian, np.ones(m), widths), 1)
        sizes[sizes == 0.0] = 1.0
        normals, changes = scaled(jacobian, 1.0 / sizes, widths), changes / sizes
        if self._problem.is_dense:
            return widths * least_norm(normals[is_held], changes[is_held], DIFFERENCED)
        solve = self._projection(normals, is_held, np.ones(n, dtype=bool))
        return widths * (solve(np.append(changes, np.zeros(n)))[m:] if solve else 0.0)

    def inverse(
        self, inverse_penalty: Array, is_held: np.ndarray, is_free: np.ndarray
    ) -> Product | None:
        """Of B + Jᵀ·J·penalty over the held rows and free variables, made definite if need be."""
        (widths, sizes, f_scale), m = self._scales, inverse_penalty.size
        if not self.kkt.fits:
            return None
        solver = Shifting(self.kkt, inverse_penalty * f_scale / sizes**2, self._last_shift)
        try:
            solve = solver.on_face(np.append(is_held, ~is_free))
        except np.linalg.LinAlgError:
            return None
        alone = ~is_free / np.maximum(self._hessian.diagonal(), f_scale / widths**2)
        return lambda v: (
            solve(np.append(np.zeros(m), v * widths / f_scale))[m:] * widths + alone * v
        )

    def _projection(
        self, normals: AnyMatrix, is_held: np.ndarray, is_free: np.ndarray
    ) -> Product | None:
        """The inverse of the sparse system whose B is the identity. None if it has no factor."""
        (m, n), is_chosen = normals.shape, np.append(is_held, is_free)
        kkt = Kkt(Curvature.identity(n), normals, self._ordering)
        return kkt.inverse(np.repeat([-EXACT, 0.0], [m, n]), is_chosen) if kkt.fits else None

    def _open(self, point: Iterate, scales: Scales, y: Array, sides: Array) -> None:
        self._point, self._scales, self._y, self._sides = point, scales, y, sides
        self._kkt = self._normals = None
        self._crossover_steps -= 1
        if self._problem.is_dense:
            self._root, self._stiffening = self._definite()

    def _definite(self) -> tuple[Array, float]:
        """A root of B in the units of x, and the stiffening that it needed."""
        if (root := self._hessian.learned_root()) is not None:
            return root, 0.0
        (widths, _, f_scale), matrix = self._scales, self._hessian.scaled(self._scales).matrix
        root, stiffening = convexified(matrix, as_dense(self.normals), self._sides)
        return np.ascontiguousarray(root * (math.sqrt(f_scale) / widths)), stiffening

    def _misses(self, step: Array) -> Array:
        """How far each linearised row is beyond its limits after a step, in the scales."""
        point = self._point
        return self._problem.rows.excess(point.c + point.jacobian @ step) / self._scales.sizes

    def _yielding(self, ridge: float, enough: float) -> QpStep | None:
        """A step whose rows give way, but miss by no more than ``enough``."""
        for inverse_penalty in ELASTIC:
            found = self._solve(self._point.c, 1.0, inverse_penalty, ridge)
            if not found or found.length >= 1.0 or norm(self._misses(found.step)) <= enough:
                break
        return found and found._replace(elasticity=inverse_penalty)

    def _program(self, c: Array, fading: float, inverse_penalty: float) -> Program:
        point, limits = self._point, self._problem.limits
        parts = point.x, point.g, c, point.entries, self._y, limits, *self._scales, self._accuracy
        slope, *rest = kernels.pose(*parts, fading, inverse_penalty)
        return Program(slope, self.normals, *rest)

    def _solve(
        self, c: Array, fading: float, inverse_penalty: float, ridge: float
    ) -> QpStep | None:
        """With this multiple of the identity added to B."""
        point, y, limits, scales = self._point, self._y, self._problem.limits, self._scales
        program, shift, m = self._program(c, fading, inverse_penalty), 0.0, c.size
        found: Solution | None = None
        if self._problem.is_dense:
            if self._stiffening:
                program = pulled(program, self._sides, self._stiffening)
            factors = scales.widths / math.sqrt(scales.f_scale)
            found = Solution(*solve_densely(self._root, factors, ridge, *program[:5], self._sides))
        elif self.kkt.fits:
            solver = SparseSolver(program, self.kkt, self._last_shift, ridge, self.stiffness)
            found = (solver.solve_if_easy if self._may_defer else solver.solve)(self._sides)
            shift = self.shift = solver.shift
            self._last_shift = shift or self._last_shift
        if found is None:
            return None
        out, curvature = np.empty(limits.shape), found.curvature
        length, growth = kernels.unscale(*found[:3], point.x, y, limits, *scales, out)
        if not math.isfinite(length + curvature):
            return None
        step, y, sides = out[0, m:], out[0, :m], out[1]
        allowance = self._gap if self._crossover_steps >= 0 else 0.0
        return QpStep(
            step, y, sides, curvature * scales.f_scale, 0.0, shift > 0, length, growth, allowance
        )
