"""The state of a constrained run: its point, multipliers, scales and next step."""

import math
from collections.abc import Callable

import numpy as np

from .._curvature.balance import are_unlike
from .._kernels import constraints, merit
from .._kernels.jit import NOTHING, Array
from .._kernels.points import ROUNDINGS
from .._kernels.quadratic_program import BOTH, working_set
from .._kernels.vectors import all_finite, largest
from .._problem.endings import Halt, Status
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import entries
from .._problem.metric import are_alike
from .._problem.singular import clear_of_singularities
from .hessian import Hessian
from .iterate import Iterate
from .kkt import spare_bytes
from .merit import Merit
from .precision import ConstrainedPrecision, Optimality, f_error
from .problem import Constrained
from .qp_step import QpSolver, QpStep
from .scales import Scales, ScaleTracker
from .sizing import STALE_WIDTH, Sizing, guess_widths
from .slopes import Steps

# In the scales: unless a probe saw one, and if so.
FIRST_CURVATURE, LEAST_FIRST_CURVATURE = 0.5, 0.1
LEAST_STEP = 1e-3  # of a plain step for differences, however sharp the curvature
GRAINS = 1e3  # of x, so that such a step is made to three digits
NO_STEPS = Steps(NOTHING, NOTHING, NOTHING)


class Lagrangian:
    """Holds a constrained run's point, multipliers, scales and next step.

    It also opens the run. ``qp`` is None where the model has no step.

    ``y`` came with the point. ``sides`` is the working set: of the rows, then of the variables.
    ``multipliers`` are the best estimate here.
    """

    scales: Scales
    optimality: Optimality  # these three are at the point, with ``multipliers``
    noise: float  # of the Lagrangian
    f_error: float
    total_change = 0.0  # how far f has moved; it may have had to rise
    _noise_measured_at = NOTHING
    recalled: tuple[Array, Array] | None = None  # an earlier run's ``y`` and ``sides``

    def __init__(
        self,
        problem: Constrained,
        new_hessian: Callable[[], Hessian],
        noise: float,
        most_bytes: float,
    ) -> None:
        self.problem, self._new_hessian, self.hessian = problem, new_hessian, new_hessian()
        self.point, self.x0 = problem.here, problem.here.x
        self._declared, self._most_bytes = noise, most_bytes
        self.y = self.sides = self.multipliers = NOTHING
        self.qp: QpStep | None = None
        self.steepest = 0.0  # max|g|, at its largest so far

    def evaluate(self) -> None:
        """Evaluate x0 whatever the budget, so that there is always a whole point to return."""
        problem, start = self.problem, self.point
        problem.start(start)
        self.x0, self.precision = start.x, ConstrainedPrecision(problem, self._declared)
        self._tracker = ScaleTracker(problem.limits, self.precision.rows)
        self.y = self.multipliers = np.zeros(start.c.size)
        self.sides = np.zeros(start.c.size + problem.n)
        if self.recalled and self.recalled[0].size == start.c.size:
            self.y, self.sides = self.recalled[0], working_set(self.recalled[1], *problem.limits)
        if not math.isfinite(start.f):
            raise _not_finite(f"f(x0) = {start.f}")
        if not all_finite(start.c):
            undefined = np.flatnonzero(~np.isfinite(start.c))
            raise _not_finite(f"The value of {problem.rows.named(undefined)} at x0")

    def differentiate_start(self) -> None:
        problem, start, steps = self.problem, self.point, NO_STEPS
        if problem.is_differenced:
            steps = Steps.plain(guess_widths(problem, start.x), self.precision.accuracy(start))
        problem.differentiate_start(start, steps)
        if not (all_finite(start.g) and all_finite(start.entries[0])):
            raise _not_finite("The gradient of f or of a constraint at x0")
        if not problem.is_small:
            self.hessian.use_sparsity()
        spare = spare_bytes(self._most_bytes, start.jacobian)
        self.qp_solver = QpSolver(problem, self.hessian, self.precision.rows, spare)
        self.precision.allow_for_fixed_variables(start)
        self._start, self._lowest, self._highest = start.copy(), start.f, start.f

    def find_scales(self) -> None:
        """They give the first Hessian too. If that has no pattern, the problem may be dense."""
        problem, hessian = self.problem, self.hessian
        self._measure_scales(False, 0.0, keeps_metric=hessian.metric.learned)
        is_structured = problem.is_small or hessian.is_whole or hessian.has_own
        if is_structured or not problem.turn_dense(self._most_bytes):
            return
        self.hessian = self._new_hessian()
        self.qp_solver = QpSolver(problem, self.hessian, self.precision.rows, self._most_bytes)
        self._measure_scales(False, 0.0, keeps_metric=self.hessian.metric.learned)

    def restart(self) -> None:
        """Forget the curvature. No width shrinks, as f would make them tiny near a minimum."""
        self._measure_scales(True, self.scales.widths)

    def start_over(self) -> None:
        """Go back to x0, with nothing learned."""
        self._move_to(self._start)
        self.y, self.sides = np.zeros(self.y.size), np.zeros(self.sides.size)
        self._measure_scales(False, 0.0)

    def arrive(self, point: Iterate) -> None:
        """Move to an accepted point, with the multipliers that it carries."""
        self._learn_from(point)
        point.g_max = self.point.g_max

    def _move_to(self, point: Iterate) -> None:
        self.point.take(point)
        self._lowest, self._highest = min(self._lowest, point.f), max(self._highest, point.f)
        self.total_change = max(self._highest - point.f, point.f - self._lowest)

    def _learn_from(self, point: Iterate) -> None:
        problem, here, qp, hessian = self.problem, self.point, self.qp, self.hessian
        x, g, jacobian = here.x, here.g, here.jacobian
        self._move_to(point)
        self.y = self.multipliers = point.y
        if not (
            point.is_for_bfgs or point.is_advance or problem.is_small
        ):  # a subproblem has moved it
            self.qp_solver.resume(None, 0.0)
        if problem.is_idle is not None and self.precision.wake_violated_rows(here):
            self._difference_again(self.steps(here))
            return self.restart()
        if point.resets_hessian:
            return self.restart()
        if not point.is_for_bfgs:
            self._find_hessian(self.scales)
            return self._solve_qp()
        if hessian.weighs_rows and qp and (qp.is_shifted or qp.elasticity):
            self.y = self.qp_solver.fitted_multipliers(point, self.scales, self.sides)
        if hessian.is_whole and not problem.is_small:
            self._find_hessian(self.scales)
            return self._solve_qp()
        turn = entries(point.jacobian - jacobian)
        pair = constraints.secant_pair(x, g, point.x, point.g, self.y, turn)
        if problem.is_small and self._tracker.is_too_wide(pair[0], turn, self.sides, self.scales):
            if problem.rows.is_differenced and self.measure_noise():
                return None
            return self._measure_scales(True, self._tracker.narrowest)
        if hessian.has_parts:
            self._find_hessian(self.scales)
        hessian.learn(pair)
        return self._solve_qp()

    def halt_at(self, point: Iterate) -> None:
        """Move to the run's last point, where f need not be finite."""
        self.point.take(point)
        self.qp, self.y = None, np.zeros(self.y.size)
        self.multipliers = self.y

    @property
    def is_on_central_path(self) -> bool:
        return hasattr(self, "qp_solver") and self.qp_solver.defers

    def resume_sqp(self, sides: Array, stiffness: Array | None, gap: float) -> None:
        """After interior-point steps, from their working set and the barrier's curvature."""
        self.qp_solver.resume(stiffness, gap)
        self.sides = sides
        self._solve_qp()

    def refine_differences(self) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.problem.is_central or not self.problem.is_differenced:
            return False
        self.problem.is_central = True
        self._refresh()
        return True

    def measure_noise(self) -> bool:
        """If it is more than was allowed for, restart and return True."""
        if is_news := self._is_noisier(self.scales.widths):
            self._refresh()
            self.restart()
        return is_news

    def _is_noisier(self, widths: Array) -> bool:
        """The noise is measured once at each point."""
        point, before = self.point, self._noise_measured_at
        self._noise_measured_at = point.x
        if point.x is before or not self.precision.measure(point, widths):
            return False
        self.y = self.y if self.problem.is_idle is None else self.y * ~self.problem.is_idle
        return True

    def leave_singular_bounds(self) -> bool:
        """Return whether there were any."""
        problem, point, y = self.problem, self.point, self.multipliers

        def gradient(at: Iterate | None) -> Array:
            if at is None or not self.differentiate(at):
                return np.full(problem.n, math.nan)
            return constraints.lagrangian_gradient(at.g, y, at.entries)

        known = (
            point.x,
            gradient(point),
            self.scales.widths,
            min(abs(point.f), self.total_change or math.inf),
        )
        x = clear_of_singularities(problem.box, *known, lambda x: gradient(problem.evaluate(x)))
        if x is None or not ((clear := problem.evaluate(x)) and self.differentiate(clear)):
            return False
        problem.box.tighten(point.x, x)
        clear.y = self.y
        self.arrive(clear)
        return True

    def set_jacobian_aside(self, row: int) -> None:
        """Difference this row's constraint from now on, and forget what its `jac` has taught."""
        self.problem.drop_jacobian(row)
        self._refresh()
        self.restart()

    def _refresh(self) -> None:
        """Difference the derivatives again, with the steps that now seem best."""
        self._difference_again(self.steps(self.point))
        self._solve_qp()

    def least_multipliers(self) -> Array:
        """Those that owe nothing to the Hessian, and have no part that is undetermined.

        The step's own serve instead if they are far nearer to making the point stationary.
        """
        point, widths, sides = self.point, self.scales.widths, self.sides[self.y.size :]
        fitted = self.qp_solver.fitted_multipliers(point, self.scales, self.sides)
        is_better = constraints.fits(
            point.g, point.entries, fitted, self.multipliers, sides, widths
        )
        return fitted if is_better else self.multipliers

    def stationarity(self, y: Array) -> tuple[Array, Array]:
        """The Lagrangian's gradient, bounds included; and the multipliers of the bounds."""
        point, limits = self.point, self.problem.limits
        residual, reactions = constraints.stationarity(point.x, point.g, y, point.entries, limits)
        return residual, reactions

    def gradient_error(self) -> float:
        """What rounding and noise may do to that gradient, if it is differenced."""
        if not self.problem.is_differenced:
            return 0.0
        steps = self.steps(self.point)
        lengths = steps.central if self.problem.is_central else steps.forward
        return self.precision.f_error(self.point, self.y) / ROUNDINGS / lengths.min()

    def curvature(self) -> float:
        """The most that one variable's curvature adds to f over its width."""
        widths = self.scales.widths
        return largest(self.hessian.diagonal() * widths * widths)

    def merit(self, y: Array, penalty: float) -> Merit:
        """With a penalty of this weight in the scales."""
        _, sizes, f_scale = self.scales
        return Merit(self.problem.limits, y, merit.inverse_penalty(y, sizes, f_scale, penalty))

    def differentiate(self, point: Iterate, needs_g: bool = True) -> bool:
        return self.problem.differentiate(
            point, self.steps(point) if self.problem.is_differenced else NO_STEPS, needs_g
        )

    def completes(self, point: Iterate) -> bool:
        """Give it the derivatives; return whether they and f are finite."""
        return math.isfinite(point.f) and self.differentiate(point)

    def steps(self, point: Iterate) -> Steps:
        """For differences, to balance the noise in the Lagrangian against its curvature."""
        if not self.problem.is_differenced:
            return NO_STEPS
        here, precision, widths = self.point, self.precision, self._tracker.widths_at(point)
        plain = Steps.plain(widths, accuracy := precision.accuracy(here, self.scales))
        (level, noise), diagonal = precision.errors(here, self.y), self.hessian.diagonal()
        error = max(level * accuracy, noise)
        share = np.maximum(
            np.fmin(2.0 * np.sqrt(error / diagonal) / plain.forward, 1.0), LEAST_STEP
        )
        least = GRAINS * DOUBLE_EPS * np.abs(point.x)
        return Steps(widths, *(np.maximum(share * steps, least) for steps in plain[1:]))

    def _measure_scales(
        self, probes_all: bool, least: Array | float, keeps_metric: bool = False
    ) -> None:
        problem, point = self.problem, self.point
        accuracy = self.precision.accuracy(point, curvature=self.curvature() if probes_all else 0.0)
        inherited = self.hessian.metric.widths if keeps_metric else None
        sizing = Sizing(
            problem, point, probes_all, accuracy, inherited, self.qp_solver.shortest_move
        )
        widths = np.maximum(sizing.widths(), least)
        if sizing.looks_noisy:  # the widths would then be those of the noise
            guess = np.maximum(guess_widths(problem, point.x), least)
            if self._is_noisier(guess):
                self._difference_again(Steps.plain(guess, self.precision.accuracy(point)))
                return self._measure_scales(probes_all, least, keeps_metric)
        if sizing.was_resized:
            self._difference_again(Steps.plain(widths, accuracy))
        self._tracker.set(point, widths)
        scales = self._tracker.scales_at(point, np.zeros(problem.n))
        known = self.hessian.metric.widths
        if not (keeps_metric and (known is None or are_alike(known, widths, STALE_WIDTH))):
            seen, usual = sizing.curvatures, scales.f_scale / widths / widths
            if not (problem.is_small or are_unlike(1.0 / widths)):  # slopes are uneven by chance
                usual = np.full(problem.n, np.median(usual))
            floors = np.where(seen > 0.0, LEAST_FIRST_CURVATURE, FIRST_CURVATURE) * usual
            self.hessian.start_afresh(np.maximum(seen, floors), widths)
        self.hessian.metric.is_inherited = False
        if self.hessian.weighs_rows:
            violated = np.append(np.sign(problem.rows.excess(point.c)), np.zeros(problem.n))
            sides = np.where(self.sides != 0.0, self.sides, violated)
            sides[np.equal(*problem.limits)] = BOTH
            self.y = self.qp_solver.fitted_multipliers(point, scales, sides)
        self._find_hessian(scales)
        return self._solve_qp()

    def _find_hessian(self, scales: Scales) -> None:
        point, precision, steps, errors = self.point, self.precision, NO_STEPS, NOTHING
        if self.hessian.is_differenced:
            steps = Steps.plain(scales.widths, precision.accuracy(point, scales))
            errors = precision.nearby_errors(point, scales)
        self.hessian.arrive(point, self.y, steps, errors)

    def _difference_again(self, steps: Steps) -> None:
        """The old derivatives stay, unless the new are finite."""
        point = self.point.copy()
        point.jacobian, point.has_gradient = None, self.problem.functions.has_gradient
        if self.problem.differentiate(point, steps):
            self.point.take(point)

    def _solve_qp(self) -> None:
        point = self.point
        scales = self.scales = self._tracker.scales_at(point, self.hessian.diagonal())
        qp = self.qp = self.qp_solver.step(point, scales, self.y, self.sides)
        self.sides = qp.sides if qp else self.sides
        self.multipliers = qp.y if qp and not qp.elasticity else self.y
        found = self.optimality = self.precision.optimality(
            point, self.multipliers, self.sides, scales
        )
        self.noise = self.precision.noise_in_f(point) + found.row_noise
        self.f_error, self.steepest = (
            f_error(found.level, self.noise),
            max(self.steepest, found.steepest),
        )
        point.g_max, point.x_max = found.g_max, found.x_max


def _not_finite(what: str) -> Halt:
    return Halt(Status.NOT_FINITE, f"{what} is not finite. Try another `x0`.")
