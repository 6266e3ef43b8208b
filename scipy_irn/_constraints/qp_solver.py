"""Solving a step's quadratic program, densely or sparsely, and taming a step that is wild."""

import math
from functools import partial

import numpy as np

from .._curvature.frame import Frame
from .._curvature.kkt import Compact, Kkt, Ordering, Shifting, spare_bytes
from .._curvature.lagrangian import LagrangianHessian, convexified
from .._kernels.constraints import STIFF
from .._kernels.jit import NOTHING, Array
from .._kernels.quadratic_program import BOTH
from .._kernels.quadratic_program import solve as solve_densely
from .._kernels.vectors import largest, norm
from .._problem.constrained import Constrained
from .._problem.matrices import AnyMatrix, as_dense, largest_entries, least_norm, scaled
from .._problem.metric import Product
from .._problem.point import Point
from .._problem.slopes import Scales
from .interior import InteriorPoint
from .program import Program, Solution, pulled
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


class QpSolver:
    """Solves the ``program`` at the run's point, and the other linear systems of its rows."""

    program: Program
    root: Array  # R with RᵀR the Hessian of a dense program, made definite, in the units of x
    shift = _last_shift = 0.0  # that made a sparse one definite; and the latest that was needed
    allowance = 0.0  # a rise in the merit function, which landing on the limits may cost
    _scales = Scales(NOTHING, NOTHING, 0.0)
    _kkt: Kkt | None = None
    _stiffness: Array | None = None
    _crossover_steps = 0

    def __init__(self, problem: Constrained, hessian: LagrangianHessian, most_bytes: float) -> None:
        self._problem, self._hessian = problem, hessian
        if not problem.is_dense:
            self._ordering = Ordering(spare_bytes(most_bytes, problem.here.jacobian))
        # A long search for the working set is wasted on rows that curve. So once guessing fails,
        # it defers to interior-point steps, which would not stay inside rows that are kept.
        is_curved = not (problem.is_small or problem.region or problem.rows.is_linear.all())
        self._may_defer, self.defers = is_curved, False

    def resume(self, stiffness: Array | None, gap: float) -> None:
        """For good. The barrier's last curvature keeps the next steps out of flat directions."""
        self._crossover_steps, self.allowance = CROSSOVER_STEPS, gap
        self._may_defer, self.defers, self._stiffness = False, False, stiffness

    def solve(
        self, program: Program, scales: Scales, sides: Array, ridge: float = 0.0
    ) -> Solution | None:
        """From this guess at the working set, with this multiple of the identity added to B."""
        problem, metric, found = self._problem, self._problem.metric, None
        if scales is not self._scales:  # it is the first at this point
            self.program, self._scales, self._kkt, self._stiffening = program, scales, None, 0.0
            self._factors = scales.widths / math.sqrt(scales.f_scale)
            self._crossover_steps -= 1
            if self._crossover_steps < 0:
                self._stiffness, self.allowance = None, 0.0
            if self._hessian.given is None and isinstance(metric, Frame):
                self.root = metric.root
            elif problem.is_small:
                matrix = self._hessian.scaled(self._factors).matrix
                root, self._stiffening = convexified(matrix, as_dense(program.normals), sides)
                self.root = np.ascontiguousarray(root / self._factors)
        if problem.is_dense:
            program = pulled(program, sides, self._stiffening) if self._stiffening else program
            found = Solution(*solve_densely(self.root, self._factors, ridge, *program[:5], sides))
        elif not self.defers and self.kkt.fits:
            solver = SparseSolver(program, self.kkt, self._last_shift, ridge, self.stiffness)
            found = (solver.solve_if_easy if self._may_defer else solver.solve)(sides)
            self.shift, self._last_shift = solver.shift, solver.shift or self._last_shift
        return found if found and math.isfinite(found.curvature + found.heaviest) else None

    def tamed(self, found: Solution | None, sides: Array) -> Solution | None:
        """Regularise a step that is far too long. Let the rows give way, if they cannot be met."""
        solve, ridge = partial(self.solve, scales=self._scales, sides=sides), 0.0
        program, jump = self.program, JUMP * max(1.0, largest(self.program.guess))
        if self._may_defer and not (found and found.length <= FAR and found.heaviest <= jump):
            if self.defers or self.kkt.fits:
                self.defers = True
                return None
        if found and found.length > FAR and (ridge := largest(program.slope) / FAR):
            found = solve(program, ridge=ridge)
        if not (found and found.heaviest > jump):
            return found
        misses, first = program.misses(found.step), program.misses(0.0 * found.step)
        if largest(misses) <= max(NEGLIGIBLE, MENDED * largest(first)) and found.length <= NEARBY:
            return solve(program.moved(misses), ridge=ridge)
        enough = norm(first) - FAIR * (norm(first) - norm(misses))
        for elasticity in ELASTIC:
            found = solve(_with_penalty(program, elasticity), ridge=ridge)
            if not found or found.length >= 1.0 or norm(program.misses(found.step)) <= enough:
                break
        return found and found._replace(elasticity=elasticity)

    def interior_point(self, values: Array, duals: Array, y: Array) -> InteriorPoint | None:
        """In the scales, and with its factor. None if it is not inside, or has no such factor."""
        program = _with_penalty(self.program, EXACT)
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
        return None if known is None else known * np.append(sizes, widths) ** 2 / f_scale

    @property
    def kkt(self) -> Kkt:
        if self._kkt is None:
            self._kkt = Kkt(
                self._hessian.scaled(self._factors), self.program.normals, self._ordering
            )
        return self._kkt

    def fitted_multipliers(self, point: Point, scales: Scales, sides: Array) -> Array:
        """Those of the working rows that best cancel f's gradient. They owe nothing to B."""
        (widths, sizes, f_scale), m = scales, point.rows.size
        normals, slope = scaled(point.jacobian, 1.0 / sizes, widths), point.g * widths / f_scale
        is_held, is_free, y = sides[:m] != 0.0, sides[m:] == 0.0, np.zeros(m)
        if self._problem.is_dense:
            y[is_held] = least_norm(normals[is_held][:, is_free].T, -slope[is_free], DIFFERENCED)
        elif solve := self._projection(normals, is_held, is_free):
            y = solve(np.append(y, -slope))[:m]
        return y * ((sides[:m] == BOTH) | (sides[:m] * y > 0.0)) * f_scale / sizes

    def shortest_move(self, changes: Array, is_held: np.ndarray, widths: Array) -> Array:
        """The move, least in these widths, that changes the held rows by so much; or else 0."""
        m, n = (jacobian := self._problem.here.jacobian).shape
        sizes = largest_entries(scaled(jacobian, np.ones(m), widths), 1)
        sizes[sizes == 0.0] = 1.0
        normals, changes = scaled(jacobian, 1.0 / sizes, widths), changes / sizes
        if self._problem.is_dense:
            return widths * least_norm(normals[is_held], changes[is_held], DIFFERENCED)
        solve = self._projection(normals, is_held, np.ones(n, dtype=bool))
        return widths * (solve(np.append(changes, np.zeros(n)))[m:] if solve else 0.0)

    def _projection(
        self, normals: AnyMatrix, is_held: np.ndarray, is_free: np.ndarray
    ) -> Product | None:
        """The inverse of the sparse system whose B is the identity. None if it has no factor."""
        (m, n), self._kkt = normals.shape, None  # so that one system is held at a time
        kkt = Kkt(Compact.identity(n), normals, self._ordering)
        is_chosen = np.append(is_held, is_free)
        return kkt.inverse(np.repeat([-EXACT, 0.0], [m, n]), is_chosen) if kkt.fits else None


def _with_penalty(program: Program, inverse_penalty: float) -> Program:
    """A row that must be met keeps its own."""
    each = np.where(program.inverse_penalty == STIFF, STIFF, inverse_penalty)
    return program.moved((program.inverse_penalty - each) * program.guess)._replace(
        inverse_penalty=each
    )
