"""The one remedy for each finding."""

import numpy as np

from ..._kernels.jit import Array
from ..._problem.comparisons import CLEAR, TOLERANCE
from ..._problem.endings import Finding, WentBack
from ..._problem.warning import warn
from ..._stopping.messages import wrong_gradient
from ..kernels import check
from ..problem.comparisons import asymmetry, curvature_ratio
from ..problem.point import Point
from ..steps.rule import Rule
from ..subproblem.model import Model
from ..subproblem.scales import calibrate
from .diagnosis import Diagnosis, Diagnostics

ON_PURPOSE = 50.0  # a Hessian that is approximate by design is nearer than this factor, and
LOPSIDED = 0.01  # its asymmetry is less than this
SURPRISE = 100.0  # times the noise that differences assumed; the metric was then learned from noise
AMONG_KINKS = 1e-5  # as ``least_share``, since smaller gains can go on there for ever


class Remedies:
    """Diagnoses a point, and acts on the finding. A kink or a jump has no cure."""

    latest = Diagnosis()
    _kink = 0.0  # the second difference that showed the last one; noise may yet explain it

    def __init__(self, model: Model, rule: Rule) -> None:
        self._model, self._problem, self._rule = model, model.problem, rule
        self._diagnose = Diagnostics(model).diagnose

    def treat(
        self,
        point: Point,
        suspects: Finding,
        size: float = 0.0,
        along: Array | None = None,
        insist: bool = False,
    ) -> Finding:
        """As ``diagnose``. A wrong gradient halts the run, and a runaway raises ``WentBack``."""
        assumed = self._problem.precision.likely_noise(point)
        found = self.latest = self._diagnose(point, suspects, size, along, insist)
        match found.finding:
            case Finding.ROUNDING:
                self._model.refine_differences(point)
                self._rule.restart()
            case Finding.NOISE:
                self._allow_for_noise(point, assumed)
            case Finding.RUNAWAY:
                self._go_back(found)
            case Finding.SINGULAR_BOUND:
                self._keep_clear(found)
            case Finding.KINK:
                self._kink = found.size
                self._expect_kinks(True)
            case Finding.WRONG_GRADIENT:
                raise wrong_gradient(found.size, TOLERANCE)
            case Finding.WRONG_HESSIAN:
                self._doubt_hessian(point)
        if found.finding is Finding.NOISE and Finding.NOISE not in suspects:  # they still stand
            return self.treat(point, suspects, size, along) or Finding.NOISE
        return found.finding

    def start_afresh(self, point: Point) -> None:
        """Where f has levelled off it shows no scale, so scales that have served never widen."""
        problem, metric = self._problem, self._problem.metric
        has_gained = problem.precision.has_moved_on(point, problem.state.first_value)
        has_served, sizes = has_gained and metric.is_calibrated, metric.sizes(point.x)
        self._model.close()
        metric.forget()
        calibrate(self._model, point)
        if has_served and metric.widths is not None:
            metric.widths = np.minimum(metric.widths, sizes)
        self._rule.restart()

    def retire_hessian(self, point: Point) -> bool:
        """Set aside a Hessian that is known to be approximate; return whether there was one.

        Only one that is too far off to be so on purpose earns a warning.
        """
        problem, hessians = self._problem, self._model.hessians
        if not hessians.source.is_approximate:
            return False
        ratio = curvature_ratio(problem, point, hessians.source.at(point), hessians.measured(point))
        fault = f"gives {ratio:.2g} times the curvature that the gradient shows"
        self.abandon_hessian(point, None if 1 / ON_PURPOSE < ratio < ON_PURPOSE else fault)
        return True

    def abandon_hessian(self, point: Point, fault: str | None) -> None:
        name = (source := self._model.hessians.source).is_callers and source.argument
        self._model.hessians.set_aside(point, is_wrong=fault is not None)
        self.start_afresh(point)
        if name and fault:
            warn(
                f"The Hessian (`{name}`) {fault}; carrying on from gradients alone. "
                "Run scipy_irn.check_derivatives."
            )

    def _allow_for_noise(self, point: Point, assumed: float) -> None:
        problem = self._problem
        self._expect_kinks(self._kink > CLEAR * problem.precision.rounding(point))
        self._model.close()
        self._rule.restart()
        if problem.is_differenced and problem.precision.noise.value > SURPRISE * assumed:
            self.start_afresh(point)

    def _doubt_hessian(self, point: Point) -> None:
        """It still gives the steps, but no verdict."""
        source = self._model.hessians.source
        self._model.close()
        source.doubt()
        if asymmetry(self._problem, point, source.at(point)) > LOPSIDED:
            self.abandon_hessian(point, "is not symmetric")

    def _expect_kinks(self, are_there: bool) -> None:
        state = self._problem.state
        state.has_met_kink, state.least_share = are_there, AMONG_KINKS * are_there

    def _keep_clear(self, found: Diagnosis) -> None:
        assert found.place is not None
        problem = self._problem
        self._model.close()
        check.forget(problem.state)
        problem.box.tighten(problem.here.x, found.place.x)
        problem.stand_at(found.place.x)
        self._rule.restart()
        raise WentBack

    def _go_back(self, found: Diagnosis) -> None:
        assert found.place is not None
        self._model.close()
        self._expect_kinks(False)
        check.forget(self._problem.state)
        self._problem.go_back(found.place)
        self.start_afresh(self._problem.here)
        raise WentBack
