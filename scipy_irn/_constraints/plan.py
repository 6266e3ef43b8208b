"""The model's step at one point: the augmented Lagrangian's, with its penalty kept exact."""

from typing import NamedTuple

import numpy as np

from .._kernels.active_set import BOTH
from .._kernels.frame import LANDING
from .._kernels.jit import Array
from .._kernels.vectors import largest, norm
from .._problem.metric import Product
from .dense_program import DenseSolver
from .hessian import Hessian
from .kept import MARGIN, STIFF
from .kkt import Curvature, Kkt, Ordering
from .matrices import scaled
from .problem import Constrained
from .program import Program, Solution
from .scales import Scales
from .site import Site
from .sparse_program import Shifting, SparseSolver

# Softness, in the scales. It is slight, so that a step meets the linearised constraints. Errors
# of differences would make redundant rows independent, unless the rows gave way to them.
EXACT, DIFFERENCED = 1e-12, 1e-10
# Where they cannot be met, it is the first of these that gets a fair share of what can be had.
ELASTIC, FAIR = (1e-2, 1e-4, 1e-6, 1e-8), 0.3
# They cannot if the multipliers jump, unless a nearby step mends nearly all of the violation.
JUMP, NEARBY, MENDED = 1e3, 1.5, 1e-3
NEGLIGIBLE = 1e-8  # of a row's size: a conflict this slight is rounding in the caller's data
FAR = 100.0  # widths; a longer step is shortened by regularisation, which also turns it
WILD = 1e6  # a scaled multiplier beyond this is stale, as its row's size has leapt


class Plan(NamedTuple):
    """The step that the model proposes, with its multipliers and active set.

    Multipliers are positive at an upper limit. ``sides`` is for the rows, then the variables.
    """

    step: Array
    y: Array
    sides: Array
    bend: float  # step·B·step
    elasticity: float  # the scaled softness, if it gave up meeting the linearised constraints
    is_shifted: bool  # whether B was made definite, which spoils the multipliers

    @property
    def is_elastic(self) -> bool:
        return self.elasticity > 0.0


class Planner:
    """Poses and solves the quadratic program at the run's point."""

    def __init__(self, problem: Constrained, hessian: Hessian, most_bytes: float) -> None:
        self._problem, self._hessian, self._ordering = problem, hessian, Ordering(most_bytes)
        self._shift = self._height = 0.0  # the latest that was needed, and that of the last plan
        self._kkt: Kkt | None = None

    def plan(self, site: Site, scales: Scales, y: Array, sides: Array) -> Plan | None:
        """From these multipliers and this working set. None if no solver can serve."""
        (widths, sizes, height), problem, m = scales, self._problem, y.size
        self._open(site, scales, sides)
        before = np.minimum(np.maximum(y * sizes / height, -WILD), WILD)
        # Redundant rows leave part of y undetermined. It must shrink with f, or it would swamp it.
        fading, self._height = height / max(height, self._height), height
        softness = DIFFERENCED if problem.rows.is_differenced else EXACT
        program, ridge, elasticity = self._program(site.c, fading * before, softness), 0.0, 0.0
        found = self._solve(program, ridge)
        if found and largest(found.step) > FAR and (ridge := largest(program.slope) / FAR):
            found = self._solve(program, ridge)
        if found and largest(found.multipliers[:m]) > JUMP * max(1.0, largest(before)):
            misses, first = program.misses(found.step), program.misses(np.zeros(problem.n))
            is_slight = largest(misses) <= max(NEGLIGIBLE, MENDED * largest(first))
            if is_slight and largest(found.step) <= NEARBY:
                relaxed = self._program(site.c - misses * sizes, program.guess, softness)
                found = self._solve(relaxed, ridge)
            else:
                enough = norm(first) - FAIR * (norm(first) - norm(misses))
                found, elasticity = self._yielding(program, before, ridge, enough)
        if found is None:
            return None
        held = found.sides[m:]
        to_bounds = np.where(held < 0.0, problem.lower, problem.upper) - site.x
        step = np.where(held != 0.0, LANDING * to_bounds, found.step * widths)
        y = found.multipliers[:m] * height / sizes
        return Plan(step, y, found.sides, found.bend * height, elasticity, found.shift > 0.0)

    @property
    def kkt(self) -> Kkt:
        if self._kkt is None:
            self._kkt = Kkt(self._hessian.scaled(self._scales), self.normals, self._ordering)
        return self._kkt

    def fitted_multipliers(self, site: Site, scales: Scales, sides: Array) -> Array:
        """Those of the working rows that best cancel f's gradient. They owe nothing to B."""
        (widths, sizes, height), m, n = scales, site.c.size, site.x.size
        normals, slope = scaled(site.jacobian, 1.0 / sizes, widths), site.g * widths / height
        is_held, is_free, y = sides[:m] != 0.0, sides[m:] == 0.0, np.zeros(m)
        if self._problem.is_dense:
            block = normals[is_held][:, is_free].T
            y[is_held] = np.linalg.lstsq(block, -slope[is_free], DIFFERENCED)[0]
        elif (kkt := Kkt(Curvature.identity(n), normals, self._ordering)).fits:
            solve = kkt.inverse(np.repeat([-EXACT, 0.0], [m, n]), np.append(is_held, is_free))
            y = solve(np.append(y, -slope))[:m] if solve else y
        return y * ((sides[:m] == BOTH) | (sides[:m] * y > 0.0)) * height / sizes

    def inverse(self, softness: Array, is_held: np.ndarray, is_free: np.ndarray) -> Product | None:
        """Of B + Jᵀ·J/softness over the held rows and free variables, made definite if need be."""
        (widths, sizes, height), m = self._scales, softness.size
        if not self.kkt.fits:
            return None
        solver = Shifting(self.kkt, softness * height / sizes**2, self._shift)
        try:
            solve = solver.inverse(np.zeros(m + widths.size), np.append(is_held, is_free))
        except np.linalg.LinAlgError:
            return None
        alone = ~is_free / np.maximum(self._hessian.diagonal(), height / widths**2)
        return lambda v: solve(np.append(np.zeros(m), v * widths / height))[m:] * widths + alone * v

    def _open(self, site: Site, scales: Scales, sides: Array) -> None:
        self._site, self._scales, self._sides, hessian = site, scales, sides, self._hessian
        self.normals = scaled(site.jacobian, 1.0 / scales.sizes, scales.widths)
        self._kkt = None
        if not self._problem.is_dense:
            return
        if (root := hessian.learned_root(scales)) is not None:
            self._dense = DenseSolver(root)
        else:
            self._dense = DenseSolver.convexified(
                hessian.scaled(scales).matrix, self.normals, sides
            )

    def _yielding(
        self, stiff: Program, before: Array, ridge: float, enough: float
    ) -> tuple[Solution | None, float]:
        """A step whose rows give way, but miss by no more than ``enough``; and their softness."""
        for softness in ELASTIC:
            found = self._solve(self._program(self._site.c, before, softness), ridge)
            if not found or largest(found.step) >= 1.0 or norm(stiff.misses(found.step)) <= enough:
                break
        return found, softness

    def _program(self, c: Array, before: Array, softness: float) -> Program:
        problem, (widths, sizes, height), x = self._problem, self._scales, self._site.x
        rows, each = problem.rows, np.full(c.size, softness)
        low, high = (rows.low - c) / sizes, (rows.high - c) / sizes
        if problem.kept.exist:
            each[rows.is_kept] = STIFF
            margins = MARGIN * rows.is_kept * (abs(self.normals) @ (1.0 + np.abs(x) / widths))
            low, high = low + margins, np.maximum(low + margins, high - margins)
        low = np.concatenate([low - each * before, (problem.lower - x) / widths])
        high = np.concatenate([high - each * before, (problem.upper - x) / widths])
        return Program(self._site.g * widths / height, self.normals, each, low, high, before)

    def _solve(self, program: Program, ridge: float) -> Solution | None:
        """With this multiple of the identity added to B."""
        found = None
        if self._problem.is_dense:
            found = self._dense.solve(program, self._sides, ridge)
        elif self.kkt.fits:
            solver = SparseSolver(program, self.kkt, self._shift, ridge)
            found, self._shift = solver.solve(self._sides), solver.shift or self._shift
            found = found and found._replace(shift=solver.shift)
        return found if found and np.isfinite(found.bend + found.multipliers.sum()) else None
