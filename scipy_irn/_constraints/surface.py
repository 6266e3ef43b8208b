"""Confirming a regular minimum: that of the Lagrangian, along the constraints that are held."""

from typing import cast

import numpy as np

from .._curvature.budget import share
from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._curvature.hessians import Hessians
from .._kernels import tangent as kernels
from .._kernels.jit import Array
from .._kernels.quadratic_program import BOTH
from .._kernels.vectors import largest_ratio
from .._problem.box import Box
from .._problem.endings import Stall, Status, Verdict
from .._problem.matrices import as_dense, triangular_root
from .._problem.sparsity import mixed
from .._steps.rule import Iteration
from .._stopping.negligible import within_a_step
from .._stopping.remedies import Untreated
from .._stopping.spot_checks import slopes_agree
from .._stopping.verify import Verifier
from .merit import MeritFunction, Minimum, WeightedSum
from .model import Lagrangian

INDEPENDENT, INDEPENDENT_BY_DIFFERENCES = 1e-9, 1e-6  # the least pivot of the scaled normals
STRIDE, ASIDE = 0.1, 1e-2  # of the widths: for variables that seem loose, and for the others
REACH = 0.2  # of the widths; further out, the tangents are too far from the constraints
NUDGE = 3e-2  # of the widths: far enough from a saddle to see its slope, and still in its basin
MEASUREMENTS = 2  # the second is along the directions that the first found

VERTEX = Verdict(Status.SUCCESS, "Converged: the active constraints fix x.")
LOOSE = Verdict(
    Status.SUCCESS, "Converged: the active constraints fix every variable that matters."
)


class Surface:
    """The tangents of the constraints with a clear multiplier, and the core's problem along them.

    The other constraints are ignored, so a minimum here is one under them too. That problem's
    variables are some of the caller's, and the rest follow them.
    """

    _has_loose = False  # whether it leaves out variables that do nothing

    def __init__(self, model: Lagrangian, may_call: bool) -> None:
        problem, point, rows = model.problem, model.problem.here, model.problem.rows
        self._model, y = model, model.least_multipliers()
        self._slopes = point.g + y @ point.jacobian
        sides = self.sides = kernels.held(model.sides, y, self._slopes, *model.scales)
        if may_call and not point.g.all():
            sides = np.append(sides[: y.size], np.where(self._loose(), BOTH, sides[y.size :]))
        normals = model.solver.program.normals
        parts = normals if problem.is_dense else as_dense(normals), sides, point.x, problem.limits
        least = INDEPENDENT_BY_DIFFERENCES if rows.is_differenced else INDEPENDENT
        found = kernels.null_space(*parts, model.scales.widths, least)
        self.tangents, self.own, self._inward = found
        ends = np.where(y == 0.0, point.rows, np.where(y < 0.0, rows.low, rows.high))
        lagrangian, start = WeightedSum(y, 1.0, ends), point.x[self.own]
        self._function = MeritFunction(model, lagrangian, start, self.tangents)
        self._function.has_gradient = not problem.is_differenced

    def confirm(self, stalled: bool) -> Minimum | list[Array]:
        """A minimum with a definite Hessian; or else any steps that may lead down."""
        model, function, tangents = self._model, self._function, self.tangents
        errors, step = model.optimality.errors[0], model.line.step
        if not slopes_agree(model.problem, model.scales, errors, self.sides, self._inward):
            return []
        least, y = function.first - function.constant, function.merit.y
        fields = {"hess_inv_kind": "singular" if self._has_loose else "measured"}
        if not self.own.size:
            return Minimum(
                LOOSE if self._has_loose else VERTEX, least, y, fields, tangents, 0.0, step
            )
        reduced = (curvature := self.as_curvature()).problem
        verifier = Verifier(
            curvature, Untreated(), cast(Frame, reduced.metric), MEASUREMENTS, False
        )
        verifier.is_thorough = False
        try:
            known = verifier.verify(stalled)
        except Stall:
            return []
        if isinstance(known, Iteration):
            return [(known.point.x - function.start) @ tangents]
        if known and known.negative.size:
            way = known.negative[0] @ tangents
            way *= NUDGE / largest_ratio(way, model.scales.widths)
            return [way, -way]
        if not (known and known.is_regular):
            return []
        newton, predicted = known.step or known.newton_step(reduced)
        if predicted > within_a_step(reduced, reduced.here.error, newton):
            return []
        step = step + (newton - step[self.own]) @ tangents
        return Minimum(None, least - predicted, y, fields, known.curved @ tangents, predicted, step)

    def as_curvature(self) -> Curvature:
        """The core's parts. They start from the run's Hessian, and use the caller's if whole."""
        model, problem, tangents, own = self._model, self._model.problem, self.tangents, self.own
        widths, root = model.scales.widths[own], triangular_root(model.solver.root @ tangents.T)
        reach, box = REACH * widths, problem.box
        if problem.metric.max_step is not None:
            reach *= problem.metric.permitted(reach @ np.abs(tangents))
        frame = Frame(model.start.x[own], reach)
        frame.root, frame.widths, frame.learned = np.ascontiguousarray(root), widths, True
        frame.diagonal = 1.0 / np.square(root).sum(axis=0)
        box = Box(box.lower[own], box.upper[own]) if problem.bounded else box
        # A run that starts at its answer has no decrease from which to size the probes.
        total = max(model.total_change, self._function.level)
        reduced = self._function.as_problem(frame, box, tangents @ self._slopes, total)
        matrix = model.hessian.given if model.hessian.is_whole and reduced.has_gradient else None
        hess = None if matrix is None else lambda _: tangents @ matrix @ tangents.T
        return Curvature(reduced, Hessians(reduced, hess, None), share(0.0, own.size, True))

    def _loose(self) -> np.ndarray:
        """Those on which neither f nor any held row depends, such as a circle that touches none.

        They have no slope. Two calls then show that they do nothing when the others move too.
        """
        model, problem, point = self._model, self._model.problem, self._model.problem.here
        is_held, is_fixed = np.split(self.sides != 0.0, [point.rows.size])
        is_loose = (point.g == 0.0) & ~is_fixed & ~as_dense(point.jacobian)[is_held].any(axis=0)
        if is_loose.any():
            lengths = mixed(np.where(is_loose, STRIDE, ASIDE) * model.scales.widths)
            step = problem.box.fit(point.x, lengths * problem.metric.permitted(lengths))
            one, other = problem.beside(point, step), problem.beside(point, step * ~is_loose)
            if one and other and abs(one.f - other.f) <= point.error:
                is_same = np.abs(one.rows - other.rows) <= model.optimality.errors[0]
                self._has_loose = bool(is_same[is_held].all())
        return is_loose & self._has_loose
