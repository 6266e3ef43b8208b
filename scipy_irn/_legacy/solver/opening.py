"""The start of a run: f and g at x0, and the variables' scales."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.endings import Halt, Status
from ..._problem.returns import quietly
from ..kernels.calibration import PLAUSIBLE
from ..kernels.scales import can_assume
from ..problem.calibration import calibrate_from
from ..problem.point import Point
from ..subproblem.model import Model
from ..subproblem.scales import calibrate


class Opening:
    """Evaluates x0, and finds the variables' scales there.

    Each of its parts acts once, however often it is asked.
    """

    _has_value = _is_evaluated = _needs_scales = _may_guess = False
    may_assume = False  # that the variables share their units, if the start suggests it

    def __init__(self, model: Model) -> None:
        self._model, self._problem = model, model.problem

    def plan_scales(self, in_own_norm: bool, gtol: float | None, secant: bool) -> None:
        """Measure the variables' scales, unless the run has its derivatives and can do without.

        A start that suggests like units saves a call for each variable, if Newton steps will
        correct the guess, or if one gtol for all the variables suggests it too. Newton steps on
        products correct a guess from |x| as well. Steps in the 2-norm leave it all to the verdict.
        """
        few, has_gradient = self._problem.metric.is_dense, self._problem.has_gradient
        source = self._model.hessians.source
        differences = few and source.argument is None
        self._needs_scales = not has_gradient or in_own_norm or differences
        self.may_assume = has_gradient and few and (gtol is not None or not secant)
        by_products = source.is_exact and not source.gives_matrices
        self._may_guess = self.may_assume and by_products and not secant
        self._gtol = -1.0 if gtol is None else gtol

    def skip_scales(self) -> None:
        """For steps that have their own. Whatever needs the metric's will measure them."""
        self._needs_scales = False

    def evaluate_f(self) -> None:
        """Evaluate f(x0) whatever the budget, so that there is always a point to return."""
        if self._has_value:
            return
        problem, self._has_value = self._problem, True
        problem.start()
        if not math.isfinite(f := problem.here.f):
            raise Halt(Status.NOT_FINITE, f"f(x0) = {f} is not finite. Try another `x0`.")

    def evaluate(self) -> None:
        """The gradient too. Only maxtime can stop that, and only if it is differenced."""
        if self._is_evaluated:
            return
        self.evaluate_f()
        problem, start, functions = self._problem, self._problem.here, self._problem.functions
        functions.is_clocked = not problem.has_gradient
        if not problem.differentiate(start):
            raise Halt(
                Status.NOT_FINITE,
                f"The gradient at x0 is not finite: its norm is {start.g_length}. "
                "Try another `x0`, or run scipy_irn.check_derivatives.",
            )
        if math.isnan(problem.state.first_g_max):  # unless the run resumes another
            problem.state.first_g_max = start.g_max
        self._is_evaluated = functions.is_limited = functions.is_clocked = True

    def find_scales(self) -> None:
        problem, metric = self._problem, self._problem.metric
        is_warm = metric.learned and (problem.has_gradient or metric.has_widths)
        is_due, self._needs_scales = self._needs_scales and not is_warm, False
        if not is_due or (self.may_assume and can_assume(problem.work, metric.arrays, self._gtol)):
            return
        if self._may_guess and (curvatures := _guessed_curvatures(problem.here)) is not None:
            calibrate_from(problem, problem.here, curvatures)
        else:
            calibrate(self._model, problem.here)


def _guessed_curvatures(start: Point) -> Array | None:
    """With |x| as each width. None unless every slope shows that such a distance matters to f."""
    with quietly():
        is_plausible = (PLAUSIBLE * np.abs(start.g * start.x) > abs(start.f)).all()
        return abs(start.f) / start.x / start.x if is_plausible else None
