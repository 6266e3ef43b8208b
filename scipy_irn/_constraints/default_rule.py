"""The default rule under constraints: by the reduced Hessian, or else by a subproblem's verdict."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._curvature import kinds
from .._kernels.constraints import OVERSHOOT
from .._kernels.jit import Array
from .._kernels.points import DEVIATIONS, ROUNDINGS
from .._kernels.quadratic_program import BOTH
from .._kernels.vectors import dot, largest_ratio, projected_gradient
from .._problem.endings import Stall, Status, Verdict
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import least_norm
from .._problem.point import Point
from .._problem.precision import ESTIMATED_SHARE
from .._steps.rule import Iteration
from .._stopping.messages import AT_MINIMUM, prediction
from .._stopping.negligible import (
    REGULAR_ZERO,
    SHOWING,
    within_a_step,
)
from .._stopping.verify import Verifier
from .diagnosis import diagnose_rows, leave_singular_bounds
from .factored import is_borne_out
from .fallback import Fallback
from .filter import Filter
from .merit import Merit, MeritFunction, penalised
from .model import Arrival, Lagrangian
from .program import Solution
from .sqp import step_to
from .surface import Surface, Untreated, slopes_agree

SMALL_PENALTY, LARGE_PENALTY = 1e2, 1e4  # in the scales, for a subproblem that is the verdict
WILDEST = 1e10  # a scaled multiplier beyond this leaves no digit of f in the Lagrangian
SURPRISE = 100.0  # times the decrease that the model predicted; its curvature is then stale
SMALL_SHARE = 1e-9  # of f: as ``ESTIMATED_SHARE``, for the gap that a measured verdict leaves
POLISHED = 1e-8  # of the widths; a shorter last step is not worth its calls
NUDGE = 3e-2  # of the widths: far enough from a saddle to see its slope, and still in its basin
MEASUREMENTS = 2  # the second is along the directions that the first found
MOST_STEPS = 4  # on one reduced Hessian
INEXACT = 1e-2  # of the decrease that a measured Hessian predicts

VERTEX = Verdict(Status.SUCCESS, "Converged: the active constraints fix x.")
LOOSE = Verdict(
    Status.SUCCESS, "Converged: the active constraints fix every variable that matters."
)


class Minimum(NamedTuple):
    """A confirmed minimum of a merit function, which bounds f from below on feasible points nearby.

    So it holds at any later point where f is no more than that, give or take what is ``allowed``.
    """

    verdict: Verdict
    least: float
    y: Array
    allowed: float
    fields: dict[str, Any]  # of a subproblem's result, or else just ``hess_inv_kind``
    directions: Array | None = None  # conjugate tangents, if the verdict measured them


class ConstrainedDefaultRule:
    """Decides whether the run's point is a minimum, when the caller gives no tolerance."""

    confirmed: Minimum | None = None
    newton_steps = 0  # since then, on its reduced Hessian
    _examined = -1  # the count of progress, at the latest measurement or subproblem
    _saddle = math.inf, -1  # f at the latest, and the count of progress
    _last_round: tuple[Array, Array] | None = None  # its x and y; another from there takes them

    def __init__(self, model: Lagrangian, progress: Filter, fallback: Fallback) -> None:
        self._model, self._progress, self._fallback = model, progress, fallback

    def minimum(self) -> Minimum | None:
        """The one that was confirmed, if it holds at the run's point."""
        problem, found = self._model.problem, self.confirmed
        if found is None or (problem.is_idle is not None and found.y[problem.is_idle].any()):
            return None  # the second rested on a slope that has proved to be noise
        gap = problem.here.f + found.y @ problem.rows.excess(problem.here.rows) - found.least
        return found if abs(gap) <= found.allowed else None

    def after_round(self) -> None:
        """A subproblem has found a minimum, so an examination is due."""
        if self._model.qp is None and self._fallback.ended:  # subproblems are all that there is
            self._confirm(*self._fallback.ended)
        self._examined, self._fallback.ended = -1, None

    def examine(self, stalled: bool) -> Iteration | None:
        """Gather the verdict, once for each gain. Return the step, if that moved the point."""
        model, qp, is_small = self._model, self._model.qp, self._model.problem.is_small
        is_wild = (
            np.abs(model.multipliers * model.scales.sizes).max(initial=0.0)
            > WILDEST * model.scales.f_scale
        )
        if self._examined == self._progress.count or is_wild:
            return None
        is_regular = qp and not qp.elasticity and (is_small or model.hessian.is_whole)
        if is_regular and not is_small and model.refine_differences():  # its steps are the proof
            return self.examine(stalled) if stalled else None
        self._examined, self.confirmed = self._progress.count, None
        if qp and is_regular:
            step = self._by_surface(qp, stalled) if is_small else self._by_factor(qp)
            if step or (self.minimum() if stalled else self.confirmed):
                return step
        if (
            leave_singular_bounds(model)
            or (is_regular and model.measure_noise())
            or diagnose_rows(model)
        ):
            self._examined = -1
            return None
        return self._by_subproblem()

    def finish(self) -> Iteration | None:
        """Mend the violation that Newton's step has left. The run's own steps would add to it.

        Forward differences are too rough for any further move along the constraints.
        """
        model, point, found = self._model, self._model.problem.here, self.confirmed
        if not (found and model.qp and model.problem.is_small) or self.newton_steps >= MOST_STEPS:
            return None
        is_held, is_fixed = np.split(model.sides != 0.0, [point.rows.size])
        gaps = np.where(model.sides < 0.0, *model.problem.limits)[: is_held.size] - point.rows
        if found.directions is None:  # by the subproblem's Hessian, over all the variables
            axes, sizes = found.fields["hess_inv"].sk, model.scales.sizes
            normals = point.jacobian @ axes.T / sizes[:, None]
            return self._polish(least_norm(normals[is_held], (gaps / sizes)[is_held], 1e-10) @ axes)
        step = model.solver.shortest_move(gaps, is_held, model.scales.widths * ~is_fixed)
        if not model.problem.is_differenced:
            slopes = point.g + model.least_multipliers() @ point.jacobian
            step -= found.directions @ slopes @ found.directions
        return self._polish(step)

    def _confirm(
        self,
        verdict: Verdict | None,
        least: float,
        y: Array,
        fields: dict[str, Any],
        directions: Array | None = None,
        predicted: float = 0.0,
    ) -> None:
        """With no verdict, it rests on a measured Hessian that has ``predicted`` some decrease."""
        model, total = self._model, self._model.total_change
        level, noise = model.noise.of_sum(model.problem.here, y)
        share = SMALL_SHARE if model.problem.is_small else ESTIMATED_SHARE
        error = ROUNDINGS * DOUBLE_EPS * level + DEVIATIONS * noise
        allowed = max(share * min(level, total), REGULAR_ZERO * total, error, INEXACT * predicted)
        if verdict is None:
            numbers = prediction("The measured Hessian", min(INEXACT * predicted, allowed), allowed)
            verdict = Verdict(Status.SUCCESS, f"{AT_MINIMUM} {numbers}")
        self.confirmed, self.newton_steps = (
            Minimum(verdict, least, y, allowed, fields, directions),
            0,
        )

    def _by_surface(self, qp: Solution, stalled: bool) -> Iteration | None:
        model, point, surface = self._model, self._model.problem.here, Surface(self._model, True)
        function, tangents, y = surface.function, surface.tangents, surface.function.merit.y
        if not slopes_agree(model, surface.sides, surface.inward):
            return None
        fields = {"hess_inv_kind": "singular" if surface.has_loose else "measured"}
        least, step = function.first - function.constant, qp.step * model.scales.widths
        if not surface.own.size:
            self._confirm(LOOSE if surface.has_loose else VERTEX, least, y, fields, tangents)
            return self._polish(step)
        curvature = surface.as_curvature()
        verifier = Verifier(curvature, Untreated(), curvature.problem.metric, MEASUREMENTS, False)
        verifier.is_thorough = False
        try:
            known = verifier.verify(stalled)
        except Stall:
            return None
        if isinstance(known, Iteration):
            return self._way_down(function.point_at(known.point.x).x - point.x)
        if known and known.negative.size:
            step = known.negative[0] @ tangents
            step *= NUDGE / largest_ratio(step, model.scales.widths)
            return self._way_down(step, -step)
        if not (known and known.is_regular):
            return None
        newton, predicted = known.step or known.newton_step(curvature.problem)
        if predicted > within_a_step(curvature.problem, curvature.problem.here.error, newton):
            return None
        self._confirm(None, least - predicted, y, fields, known.curved @ tangents, predicted)
        return self._polish(step + (newton - step[surface.own]) @ tangents)

    def _polish(self, step: Array) -> Iteration | None:
        """Callers of SLSQP expect more digits of x than a negligible decrease implies."""
        model, problem, point = self._model, self._model.problem, self._model.problem.here
        is_short = (np.abs(step) <= POLISHED * model.scales.widths).all()
        if is_short and model.optimality.is_feasible and self.minimum():
            return None
        there, self.newton_steps = problem.beside(point, OVERSHOOT * step), self.newton_steps + 1
        return (there := there and problem.with_slopes(there)) and step_to(
            point, there, kinds.REDUCED, False
        )

    def _by_factor(self, qp: Solution) -> Iteration | None:
        model, point, (widths, _, f_scale) = (
            self._model,
            self._model.problem.here,
            self._model.scales,
        )
        if not is_borne_out(model, model.predicted):
            return None
        least = point.f + dot(point.g, qp.step * widths) + 0.5 * qp.curvature * f_scale
        self._confirm(
            None, least, model.multipliers, {}, np.empty((0, widths.size)), model.predicted
        )
        return self._polish(qp.step * widths)

    def _way_down(self, *steps: Array) -> Iteration | None:
        """The best of these. Only after a gain, as rows with no multiplier may send the run back."""
        model, problem, point = self._model, self._model.problem, self._model.problem.here
        (before, count), self._saddle = self._saddle, (point.f, self._progress.count)
        has_gained = before - point.f > ESTIMATED_SHARE * max(abs(point.f), model.total_change)
        if not (has_gained and count < self._progress.count):
            return None
        function = MeritFunction(model, penalised(model, model.multipliers, 1.0))
        x = min((problem.nearby(point, step) for step in steps), key=function.value)
        if not (
            function.least < function.first - point.error and (found := function.point_at(x, True))
        ):
            return None
        self._examined = -1
        return step_to(point, found, kinds.ESCAPE)

    def _by_subproblem(self) -> Iteration | None:
        """The fallback, which holds however degenerate the point is."""
        model, point, penalty = self._model, self._model.problem.here, LARGE_PENALTY
        predicted = model.predicted if model.qp else 0.0
        if model.problem.is_small:
            model.restart()  # a stale f_scale would make the penalty so stiff that it hid a slope
            penalty = SMALL_PENALTY * max(1.0, model.curvature() / model.scales.f_scale)
        last = self._last_round
        y = last[1] if last and (last[0] == point.x).all() else model.least_multipliers()
        trial, new_y = self._fallback.minimise(y, penalty, True)
        ended, self._fallback.ended = self._fallback.ended, None
        if trial is None:
            return None
        self._last_round, is_surprise = (trial.x, new_y), point.f - trial.f > SURPRISE * predicted
        if ended and self._still_slopes(trial, penalised(model, y, penalty)):
            ended, is_surprise = None, point.f > trial.f
        if ended:
            self._confirm(*ended)
        if (trial.x == point.x).all():
            return None
        model.multipliers, model.arrival = (
            new_y,
            Arrival.SURPRISE if is_surprise and not ended else Arrival.JUMP,
        )
        return step_to(point, trial, kinds.SUBPROBLEM)

    def _still_slopes(self, point: Point, merit: Merit) -> bool:
        """Whether the merit function gains what its slope along the constraints promises.

        A subproblem cannot tell, as the penalty's slope across them may swamp that one.
        """
        model, problem, (widths, sizes, _) = self._model, self._model.problem, self._model.scales
        (terms, forces), bounds = merit.of_rows(point.rows), problem.limits[:, sizes.size :]
        slopes = point.g + forces @ point.jacobian
        sides = BOTH * np.append(
            forces != 0.0, projected_gradient(slopes, point.x, *bounds) != slopes
        )
        y = model.solver.fitted_multipliers(point, model.scales, sides)
        slopes = projected_gradient(point.g + y @ point.jacobian, point.x, *bounds)
        level, noise = model.noise.of_sum(point, y)
        least = SHOWING * (ESTIMATED_SHARE * max(level, model.total_change) + DEVIATIONS * noise)
        step = slopes * widths**2 * np.divide(-least, dot(slopes * widths, slopes * widths))
        near = problem.beside(point, step) if largest_ratio(step, widths) <= 1.0 else None
        return bool(near and point.f + terms - near.f - merit.of_rows(near.rows)[0] > 0.5 * least)
