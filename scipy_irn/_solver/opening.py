"""The start of a run: f and g at x0, and the variables' scales."""

import math

from .._kernels.calibration import common_size
from .._kernels.records import Record, python, record
from .._metric.frame import Frame
from .._problem.calibration import Calibrator
from .._problem.endings import Halt, Status
from .._problem.problem import Problem
from .._subproblem.model import Model
from .._subproblem.scales import calibrate


@record
class Opening(Record):
    """Evaluates x0, and finds the variables' scales there.

    Each of its two parts acts once, however often it is asked.
    """

    _problem: Problem
    _calibrator: Calibrator
    _by_probes: bool
    _is_evaluated: bool
    _needs_scales: bool
    _may_guess: bool
    _gtol: float

    def __init__(self, model: Model) -> None:
        self._model, self._problem = model, model.problem
        if isinstance(model.metric, Frame):
            self._calibrator = Calibrator(model.problem)
            self._by_probes = model.hessians.name != "hess"

    def plan_scales(self, in_own_norm: bool, gtol: float | None, secant: bool) -> None:
        """Measure the variables' scales, unless the run has its derivatives and can do without.

        A start that suggests like units saves a call for each variable, if Newton steps will
        correct the guess, or if one gtol for all the variables suggests it too. Steps in the 2-norm
        leave the measuring to the verdict.
        """
        few, has_gradient = isinstance(self._problem.metric, Frame), self._problem.has_gradient
        differences = few and self._model.hessians.name is None
        self._needs_scales = not has_gradient or in_own_norm or differences
        self._may_guess = has_gradient and few and (gtol is not None or not secant)
        self._gtol = -1.0 if gtol is None else gtol

    def evaluate(self) -> None:
        """Evaluate x0 whatever the budget, so that there is always a whole point to return."""
        if self._is_evaluated:
            return
        problem, start = self._problem, self._problem.here
        problem.start()
        if not (math.isfinite(start.f) and problem.differentiate(start)):
            self._refuse()
        problem.first_g_max = start.g_max
        self._is_evaluated = problem.functions.is_limited = True

    def find_scales(self) -> None:
        problem, start, metric = self._problem, self._problem.here, self._problem.metric
        is_warm = metric.is_calibrated or (problem.has_gradient and metric.learned)
        is_due, self._needs_scales = self._needs_scales and not is_warm, False
        if not is_due:
            return
        if self._may_guess:
            size = common_size(start.x, start.g, start.f)
            if size > 0.0:
                metric.assume_width(size)
                return
            if start.g_max <= self._gtol:
                return
        if self._by_probes:
            self._calibrator.calibrate(start)
        else:
            self._calibrate_otherwise()

    @python
    def _calibrate_otherwise(self) -> None:
        calibrate(self._model, self._problem.here)

    @python
    def _refuse(self) -> None:
        start = self._problem.here
        if not math.isfinite(start.f):
            raise Halt(Status.NOT_FINITE, f"f(x0) = {start.f} is not finite. Try another `x0`.")
        raise Halt(
            Status.NOT_FINITE,
            f"The gradient at x0 is not finite: its norm is {start.g_length}. "
            "Try another `x0`, or run scipy_irn.check_derivatives.",
        )
