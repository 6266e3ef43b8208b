"""The one remedy for each finding."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._curvature.curvature import Curvature
from .._curvature.scales import calibrate
from .._kernels.jit import Array
from .._problem.box import Box
from .._problem.comparisons import CLEAR, TOLERANCE, asymmetry, curvature_ratio
from .._problem.endings import Finding, WentBack
from .._problem.warning import warn
from .._steps.rule import Rule
from .diagnosis import Diagnosis, Diagnostics
from .messages import wrong_gradient

CURED = Finding.ROUNDING | Finding.NOISE | Finding.WRONG_HESSIAN  # so that a test may now pass
ON_PURPOSE = 50.0  # a Hessian that is approximate by design is nearer than this factor, and
LOPSIDED = 0.01  # its asymmetry is less than this
MOST_RETURNS = 4  # to an earlier point, so that a run must end
SURPRISE = 100.0  # times the noise that differences assumed; the metric was then learned from noise


class Remedies:
    """Diagnoses the run's point, and acts on the finding. A kink or a jump has no cure."""

    latest = Diagnosis()
    returns = 0  # to an earlier point
    _kink = 0.0  # the second difference that showed the last one; noise may yet explain it

    def __init__(self, curvature: Curvature, rule: Rule) -> None:
        self._curvature, self._problem = curvature, curvature.problem
        self._rule = rule

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return Diagnostics(self._problem, self._curvature.hessians, self._curvature.estimator)

    def treat(
        self, suspects: Finding, size: float = 0.0, along: Array | None = None, insist: bool = False
    ) -> Finding:
        """As ``diagnose``. A wrong gradient halts the run, and moving x raises ``WentBack``."""
        problem = self._problem
        assumed = problem.precision.likely_noise(problem.here.f, problem.here.grain)
        found = self.latest = self._diagnostics.diagnose(suspects, size, along, insist)
        match found.finding:
            case Finding.ROUNDING:
                self._curvature.refine_differences()
                self._rule.restart()
            case Finding.NOISE:
                self._allow_for_noise(assumed)
            case Finding.SINGULAR_BOUND if found.x is not None:
                self._keep_clear(found.x)
            case Finding.KINK:
                self._kink, problem.symptoms.has_met_kink = found.size, True
            case Finding.WRONG_GRADIENT:
                raise wrong_gradient(found.size, TOLERANCE)
            case Finding.WRONG_HESSIAN:
                self._doubt_hessian()
        if found.finding is Finding.NOISE and Finding.NOISE not in suspects:  # they still stand
            return self.treat(suspects, size, along) or Finding.NOISE
        return found.finding

    def start_afresh(self) -> None:
        """Where f has levelled off it shows no scale, so scales that have served never widen."""
        problem, metric = self._problem, self._problem.metric
        has_gained = problem.precision.has_moved_on(problem.here, problem.precision.first_value)
        has_served, sizes = has_gained and metric.is_calibrated, metric.sizes(problem.here.x)
        self._curvature.close()
        metric.forget()
        calibrate(self._curvature)
        if has_served and metric.widths is not None:
            metric.widths, metric.least_size = np.minimum(metric.widths, sizes), 0.0
        self._rule.restart()

    def leave_noisy_ground(self) -> None:
        """Go back, if a variable has run off to where f is all rounding, and gains only that."""
        problem, symptoms = self._problem, self._problem.symptoms
        if self.returns < MOST_RETURNS and (
            place := self._curvature.estimator.better_place(problem.here)
        ):
            self._curvature.close()
            self.returns, self._curvature.estimator.record = self.returns + 1, [place]
            symptoms.noisy_ground, symptoms.has_met_kink = problem.here.x, False
            problem.here, problem.precision.noise = place
            problem.path.clear()
            problem.precision.lowest = problem.here.f
            self.start_afresh()
            raise WentBack

    def retire_hessian(self) -> bool:
        """Set aside a Hessian that is known to be approximate; return whether there was one.

        Only one that is too far off to be so on purpose earns a warning.
        """
        problem, here, hessians = self._problem, self._problem.here, self._curvature.hessians
        if not hessians.source.is_approximate:
            return False
        ratio = curvature_ratio(problem, here, hessians.source.at(here), hessians.measured(here))
        fault = f"gives {ratio:.2g} times the curvature that the gradient shows"
        self.abandon_hessian(None if 1 / ON_PURPOSE < ratio < ON_PURPOSE else fault)
        return True

    def abandon_hessian(self, fault: str | None) -> None:
        name = self._curvature.hessians.source.argument
        self._curvature.hessians.set_aside(self._problem.here, is_wrong=fault is not None)
        self.start_afresh()
        if name and fault:
            warn(
                f"The Hessian (`{name}`) {fault}; carrying on from gradients alone. "
                "Run scipy_irn.check_derivatives."
            )

    def _allow_for_noise(self, assumed: float) -> None:
        problem, precision = self._problem, self._problem.precision
        problem.symptoms.has_met_kink = self._kink > CLEAR * problem.here.error
        self._curvature.close()
        self.leave_noisy_ground()
        self._rule.restart()
        if problem.is_differenced and precision.noise.value > SURPRISE * assumed:
            self.start_afresh()

    def _doubt_hessian(self) -> None:
        """It still gives the steps, but no verdict."""
        problem, source = self._problem, self._curvature.hessians.source
        self._curvature.close()
        source.doubt()
        if asymmetry(problem, problem.here, source.at(problem.here)) > LOPSIDED:
            self.abandon_hessian("is not symmetric")

    def _keep_clear(self, x: Array) -> None:
        """Move the singular bounds up to x, and go on from there even if f is higher."""
        problem = self._problem
        self._curvature.close()
        box = Box(problem.box.lower.copy(), problem.box.upper.copy())
        box.tighten(problem.here.x, x)
        problem.box = box
        if math.isfinite(f := problem.functions.value(x)):
            if (point := problem.differentiate(x, f)).g_norm < math.inf:
                problem.here, problem.metric.ahead = point, None
                problem.precision.lowest = f
        self._rule.restart()
        raise WentBack


class Untreated(Remedies):
    """For a Lagrangian. A fault may lie in f or in any row, so its run must find which."""

    def __init__(self) -> None:
        """It needs none of the run's parts."""

    def treat(self, *_: Any, **__: Any) -> Finding:
        return Finding.UNKNOWN
