"""Deciding, on evidence, that one of the user's derivatives is wrong."""

import warnings

import numpy as np
from scipy.optimize import OptimizeWarning

from .._kernels.jit import Array
from .._kernels.vectors import largest
from .._problem.audit import compare_product, compare_slope, inward, seeded_direction
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.verdict import Halt, Status
from .._steps.rule import Rule
from .._subproblem.models import Models

TOLERANCE = 0.1  # a derivative nearer than this does little harm


class Auditor:
    def __init__(self, models: Models, rule: Rule) -> None:
        self._models, self._problem, self._rule = models, models.problem, rule

    def check_gradient(self, point: Point, bar: float) -> None:
        """Halt if ``jac`` is so far from the slope of f that it hides a decrease over ``bar``."""
        if self._problem.differences is not None:
            return
        for direction in self._directions(point, -point.projected):
            found = compare_slope(self._problem, point, direction, TOLERANCE)
            if found.disagrees(TOLERANCE) and found.error * found.error > 2e3 * bar * found.bend:
                raise Halt(
                    Status.STALLED,
                    "The gradient (`jac`) disagrees with `fun`: along a test direction its "
                    f"relative error is {found.relative_error:.3g} > {TOLERANCE}. "
                    "Run scipy_irn.check_derivatives; if that passes, f has a kink here.",
                )

    def replace_hessian(self, point: Point, suspect: Array | None = None) -> bool:
        """Turn to differences if the Hessian disagrees with the gradient; return whether it did."""
        hessians = self._models.hessians
        if hessians.name is None:
            return False
        for direction in self._directions(point, suspect):
            found = compare_product(self._problem, point, hessians.at(point), direction, TOLERANCE)
            if found.disagrees(TOLERANCE):
                self.check_gradient(point, self._problem.rounding(point))
                error = f"relative error {found.relative_error:.2g}"
                self.abandon_hessian(point, f"disagrees with the gradient ({error})")
                return True
        return False

    def abandon_hessian(self, point: Point, fault: str) -> None:
        name = self._models.hessians.name
        self._models.hessians.abandon(point)
        self.start_afresh()
        if name is not None:
            warnings.warn(
                f"The Hessian (`{name}`) {fault}; carrying on from gradients alone. "
                "Run scipy_irn.check_derivatives.",
                OptimizeWarning,
                stacklevel=2,
            )

    def start_afresh(self) -> None:
        self._models.discard()
        self._models.memory.forget()
        self._rule.restart()

    def _directions(self, point: Point, suspect: Array | None) -> list[Array]:
        directions = [seeded_direction(self._problem, point.x)]
        if suspect is not None and suspect.any():
            with quietly():
                scaled = suspect / largest(suspect / self._problem.sizes(point.x))
            if np.isfinite(scaled).all():
                directions.insert(0, inward(self._problem, point.x, scaled))
        return directions
