"""Measuring the Hessian until values of f bear it out."""

from .._curvature import kinds
from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._curvature.scales import calibrate
from .._kernels.jit import Array, Flags
from .._problem.endings import Finding
from .._problem.noise import NO_NOISE
from .._problem.problem import Problem
from .._steps.rule import Iteration
from .._steps.search import line_search
from . import negligible
from .hessian import Hessian, sorted_spectrum
from .measurement import measure_hessian
from .remedies import CURED, Remedies
from .spot_checks import bounds_bind, follows_hessian

MOST_MEASUREMENTS = 6  # each resolves four more decades of the Hessian's spectrum
POOR_FRAME = 0.1  # an eigenvalue in the frame below this magnifies the errors of measurement
# The Hessian is checked over this many times the predicted decrease. In a curved valley of minima
# it looks definite from just off the floor, but not from so far.
CHECKED_OVER = 30.0
NOISY = 300.0  # times the error in f; a rise below this leaves no room for shorter differences
UNCONFIRMED = Finding.ANY & ~Finding.ROUNDING  # the measurement takes central differences itself


class Verifier:
    """Measures the Hessian at the run's point, as many times as are ``left``.

    Each measurement is made in the ``frame`` that the last one left. If it ``is_final``, x will not
    move, and only its Hessian is wanted.
    """

    is_thorough = True  # whether a Hessian that f does not follow may still be used
    may_doubt = True  # the softest directions, where f does not follow, before measuring again

    def __init__(
        self, curvature: Curvature, remedies: Remedies, frame: Frame, most: int, is_final: bool
    ) -> None:
        self._curvature, self._problem, self._remedies = curvature, curvature.problem, remedies
        self._frame, self.left, self._is_final = frame, most, is_final

    def verify(self, stalled: bool) -> Hessian | Iteration | None:
        """A Hessian to judge by; or a step, if there is more to gain than it could see out."""
        problem, precision = self._problem, self._problem.precision
        known, may_step = None, not self._is_final
        while self.left:
            self.left, was_close = self.left - 1, precision.is_close
            if (known := self._measure()) is None:
                precision.come_closer()
                continue
            known, step = self._weighed(known, stalled)
            if step is not None and may_step:
                if found := newton_search(problem, step):
                    return found
                may_step = False
            if confirmed := self._as_far_as_confirmed(known, was_close):
                if problem.bounded and not (self._is_final or bounds_bind(problem, known.frame)):
                    self._remedies.treat(Finding.WRONG_GRADIENT)
                return confirmed
            if known.least >= POOR_FRAME and not self._can_measure_better(known):
                break
        return known and self._unconfirmed(known)

    def must_measure_again(self, known: Hessian, is_curved: Flags, may_give_up: bool) -> bool:
        """Whether walks have found f to curve where the Hessian was flat, or was not believed.

        Each measurement resolves more. If two have not, f may be no parabola over their steps.
        """
        is_unresolved = is_curved[: is_curved.size - len(known.soft)].any()
        if is_unresolved and not self.may_doubt:
            self._problem.precision.come_closer()
        was_doubted = known.soft.size and known.is_confirmed and not known.is_borne_out
        was_misjudged = was_doubted and self.may_doubt and is_curved.any()
        if was_misjudged or (is_unresolved and (self.left or not may_give_up)):
            self.may_doubt = False
            return True
        return False

    def _measure(self) -> Hessian | None:
        curvature, problem, frame = self._curvature, self._problem, self._frame
        if curvature.is_open:
            curvature.close()
        if not frame.learned or frame.widths is None:
            calibrate(curvature)
        spectrum = measure_hessian(problem, curvature.hessians, frame, self._is_final)
        return spectrum and sorted_spectrum(spectrum, frame, problem, curvature.is_unscaled)

    def _weighed(self, known: Hessian, stalled: bool) -> tuple[Hessian, Array | None]:
        """The Hessian with the rise to check it over; and its step, if that leaves much to do."""
        problem, precision, here = self._problem, self._problem.precision, self._problem.here
        step, predicted = known.newton_step(problem)
        known = known._replace(step=(step, predicted))
        # The check reads values of f, which the noise in g does not touch.
        most = negligible.within_a_step(problem, here.error, step)
        if (rise := CHECKED_OVER * min(predicted, most)) > known.rise:
            known = known.checked_over(rise, problem)
        if precision.noise is not NO_NOISE:
            most = negligible.within_a_step(problem, precision.floor(here, known.clear), step)
        if precision.is_close and not negligible.has_vanished(
            problem, step, predicted, False, True
        ):
            most = negligible.tolerance(problem, precision.floor(here, known.clear), stalled)
        if not (known.is_regular or known.is_unscaled or precision.noise.errors is not None):
            # A direction with a slope, and a curvature too slight to resolve, may be a long valley.
            further, gain = known.frame.step(here.g, here.x, problem.box)
            if gain > 2.0 * predicted + most:
                return known, further
        return known, step if predicted > most else None

    def _as_far_as_confirmed(self, known: Hessian, was_close: bool) -> Hessian | None:
        """The Hessian if f follows it; or else the same, less its soft directions.

        After a doubt those are set aside anyway, as a quartic can pass one value by chance.
        """
        problem = self._problem
        if follows_hessian(problem, known):
            known = known._replace(is_confirmed=True, is_borne_out=True)
            return known.doubting_soft(problem) if was_close else known
        if not self.may_doubt or known is (known := known.doubting_soft(problem)):
            return None
        return known._replace(is_confirmed=True) if follows_hessian(problem, known) else None

    def _can_measure_better(self, known: Hessian) -> bool:
        # A Hessian that was asked for after the run has no verdict to protect.
        suspects = Finding.NOISE | Finding.WRONG_HESSIAN if self._is_final else UNCONFIRMED
        finding, precision = self._remedies.treat(suspects), self._problem.precision
        if finding & CURED:
            return True
        is_noisy = known.rise <= NOISY * self._problem.here.error
        return not (is_noisy or finding is Finding.KINK) and precision.come_closer()

    def _unconfirmed(self, known: Hessian) -> Hessian | None:
        """A Hessian that f does not follow still gives directions, if f is smooth and g right."""
        if not self._is_final:
            if not self.is_thorough:
                return None
            self._remedies.treat(Finding.WRONG_GRADIENT)
            if self._remedies.treat(Finding.KINK) is Finding.KINK:
                return None
        return known.doubting_soft(self._problem)


def newton_search(problem: Problem, step: Array) -> Iteration | None:
    """Along Newton's step, for a gain that rounding could not make."""
    here = problem.here
    found = line_search(problem, step, kinds.NEWTON, problem.metric.allowed(step, here.x))
    return found if found and here.f - found.point.f > here.error else None
