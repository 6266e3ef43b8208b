"""Noticing that a run is in trouble, and trying each remedy before giving up."""

import math

from .._curvature.curvature import Curvature
from .._problem.differences import CENTRAL
from .._problem.endings import (
    BadPreconditioner,
    BadProduct,
    Finding,
    Halt,
    Idle,
    Rough,
    Stall,
    Symptom,
    Verdict,
    WentBack,
)
from .._steps.rule import Iteration, Rule
from . import messages
from .remedies import CURED, Remedies
from .stopping import Stopping

PATIENCE = 10  # accepted steps without progress
MORE_PATIENCE = 0.1  # for each step that made some
REJECTION = 0.125  # what a rejected step counts as, once it is too short for f to judge
FLATTER = 0.9  # of the least ‖g‖; that is progress too
AMONG_KINKS = 1e-5  # of f's scale, as the least progress; smaller gains can go on there for ever
FIRST_DOUBTS = 3  # steps along which f did not curve as the Hessian said, before it is tested
DOUBT_SPACING = 4  # each such test waits for this many times the last one's doubts
MOST_MISJUDGED = 6  # steps, by an approximate Hessian that gives no progress
# A regular minimum is reached within this many steps that gain less than a second difference.
# After them, the truncation error of the differences is what slows the run.
MOST_FINE = 4
OUTRUN = 100.0  # times the error of forward differences, in the decrease that they predict
MOVED_ON = 100.0  # times the least progress, since the last restart, for another to be tried
# To the test for success.
MISLEADING = Finding.SINGULAR_BOUND | Finding.NOISE | Finding.ROUNDING | Finding.WRONG_GRADIENT


class Recovery:
    """The loop's judge. It watches the run's progress, and holds the remedies in their order."""

    _idle, _patience = 0.0, float(PATIENCE)
    _doubt, _doubt_limit, _misjudged, _fine_steps = 0, FIRST_DOUBTS, 0, 0
    _restarted_at = math.inf  # a value of f

    def __init__(
        self, curvature: Curvature, rule: Rule, stopping: Stopping, remedies: Remedies
    ) -> None:
        self._curvature, self._problem = curvature, curvature.problem
        self._rule, self._stopping, self._remedies = rule, stopping, remedies
        self._review = stopping.default.examine if stopping.default else stopping.review
        start = curvature.problem.here
        self._least_f, self._least_g = start.f, start.g_norm
        self._halved_f, self._halved_g = abs(start.f), start.g_norm

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        """Act on each sign of trouble. Raise ``Stall`` once neither f nor ‖g‖ improves any more."""
        problem, symptoms = self._problem, self._problem.symptoms
        if last is None:
            return self._review(None)
        if symptoms.alarm:
            raise symptoms.sound()
        if last.doubt or self._misjudged:
            self._watch_hessian(last)
        if last.accepted and problem.is_differenced:
            # Forward differences serve until the decrease left is near their error.
            differences, ahead = problem.differences, problem.metric.ahead
            least = OUTRUN * problem.n * differences.noise
            if differences.scheme == CENTRAL or not ahead or ahead[1] < least:
                self._watch_differences(least)
        here = problem.here
        if here.f < self._stopping.least_f or here.x_max > self._stopping.most_x:
            return self._stopping.end_unbounded()
        least = self._least_progress() if symptoms.has_met_kink else here.error
        if here.f < self._least_f - least:
            self._least_f, self._least_g, self._idle = here.f, here.g_norm, 0.0
            self._patience += 0.0 if symptoms.has_met_kink else MORE_PATIENCE
        elif here.g_norm < FLATTER * self._least_g:
            self._least_g, self._idle = here.g_norm, 0.0
        elif last.accepted or symptoms.has_met_kink:
            self._idle += 1.0
        # On a smooth f, rejections end by themselves (Lemma 3.13), however many that takes. So they
        # are no sign of trouble while a shorter step could still show a decrease.
        elif not here.g_norm * last.length > least:
            self._idle += REJECTION
        if self._idle > self._patience:
            raise Idle
        return self._review(last) if last.accepted else None

    def recover(self, stall: Stall) -> Verdict | Iteration | None:
        """Change something, or return a success or a step, or raise ``Halt``."""
        problem, remedies = self._problem, self._remedies
        try:
            if isinstance(stall, Rough):  # steps have failed oddly, but others may not
                is_rough = stall.is_straight and problem.has_gradient
                remedies.treat(MISLEADING | Finding.KINK if is_rough else MISLEADING, stall.miss)
            if isinstance(stall, WentBack):
                self._least_f = problem.here.f
                self._stopping.forget()
            if isinstance(stall, Rough | WentBack):
                return None
            self._idle, self._least_g = 0.0, problem.here.g_norm
            found = self._replace_parts(stall) or self._examine(stall)
            if found or remedies.retire_hessian() or self._restart():
                self._rule.restart()
                return None if isinstance(found, bool) else found
        except Symptom as another:
            return self.recover(another)
        raise self._ending(stall)

    def _watch_hessian(self, last: Iteration) -> None:
        """Test it after a few odd steps. Retire it after many that halve neither ‖g‖ nor |f|."""
        here, is_given = self._problem.here, self._curvature.hessians.source.argument is not None
        self._doubt += last.doubt
        if self._doubt >= self._doubt_limit:
            self._doubt_limit *= DOUBT_SPACING
            self._remedies.treat(Finding.WRONG_HESSIAN if is_given else Finding.NOISE)
        self._misjudged += last.doubt > 0
        has_flattened = here.g_norm < 0.5 * self._halved_g
        self._halved_g = here.g_norm if has_flattened else self._halved_g
        if has_flattened or abs(here.f) < 0.5 * self._halved_f:
            self._misjudged, self._halved_f = 0, abs(here.f)
        if self._misjudged >= MOST_MISJUDGED:
            self._misjudged = 0
            if is_given:
                self._remedies.retire_hessian()

    def _watch_differences(self, least: float) -> None:
        """Turn to central ones below this predicted decrease, and then to closer ones."""
        problem, differences, here = self._problem, self._problem.differences, self._problem.here
        if differences.scheme == CENTRAL:
            is_fine = problem.precision.gain < differences.aim
            self._fine_steps = self._fine_steps + 1 if is_fine else 0
            problem.precision.is_close |= self._fine_steps >= MOST_FINE
        elif problem.metric.step(here.g, here.x, problem.box)[1] < least:
            self._curvature.refine_differences()
            self._rule.restart()

    def _least_progress(self) -> float:
        problem, precision = self._problem, self._problem.precision
        share = AMONG_KINKS * problem.symptoms.has_met_kink
        return max(problem.here.error, share * precision.scale(problem.here))

    def _replace_parts(self, stall: Stall) -> bool:
        """Set aside a Hessian or a preconditioner that has failed."""
        source = self._curvature.hessians.source
        if isinstance(stall, BadProduct) if source.argument else source.is_approximate:
            self._remedies.abandon_hessian("gave a product that is not finite")
            return True
        return isinstance(stall, BadPreconditioner) and self._fall_back()

    def _examine(self, stall: Stall) -> Verdict | Iteration | bool:
        """Cure what would mislead the test for success; then run it; then look for any cause."""
        treat = self._remedies.treat
        finding = treat(
            Finding.ANY if self._problem.symptoms.has_met_kink else MISLEADING, insist=True
        )
        if finding or isinstance(stall, BadProduct):
            return bool(finding & CURED)
        return self._stopping.review_stall() or bool(treat(Finding.ANY) & CURED)

    def _restart(self) -> bool:
        """Forget what was learned, if anything has changed since that was last tried."""
        f = self._problem.here.f
        if not (self._fall_back() or self._restarted_at - f > MOVED_ON * self._least_progress()):
            return False
        self._restarted_at = f
        self._remedies.start_afresh()
        return True

    def _ending(self, stall: Stall) -> Halt:
        problem, (finding, height, _) = self._problem, self._remedies.latest
        if problem.symptoms.has_met_minus_infinity:
            return messages.unbounded(problem.here)
        if finding is Finding.JUMP:
            return messages.wall(height)
        if finding is Finding.KINK:
            return messages.kink(problem.here)
        error, noise = problem.here.error, problem.precision.noise
        return messages.floor(problem.here, error, noise, self._stopping.gtol, stall)

    def _fall_back(self) -> bool:
        """Set the preconditioner aside, if there is another to turn to."""
        curvature = self._curvature
        if curvature.preconditioner is curvature.fallback:
            return False
        curvature.preconditioner = curvature.fallback
        curvature.close()
        return True
