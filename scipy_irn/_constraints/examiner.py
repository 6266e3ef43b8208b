"""The default rule under constraints: the verdict of an unconstrained run whose minimum is ours."""

import numpy as np

from .._kernels import kinds, shapes
from .._kernels.check import DUE, FAR_OFF
from .._kernels.precision import DEVIATIONS, ROUNDINGS
from .._kernels.state import DOUBLE_EPS
from .._kernels.vectors import largest, norm, share_of_way
from .._kernels.verdict import ESTIMATED_SHARE, MEASURED_ZERO, Evidence, within_a_step
from .._steps.rule import Iteration
from .model import Lagrangian
from .progress import Progress
from .reduced import on_surface
from .rounds import Rounds
from .site import Site
from .surface import Surface
from .tasks import Answer, Solve

NEAR, NEAR_AT_A_STALL = 1e-7, 1e-4  # of the sizes: how far from its limits a verdict may start
SMALL_PENALTY, LARGE_PENALTY = 1e2, 1e4  # in the scales, for a round that is the verdict
WILDEST = 1e10  # a scaled multiplier beyond this leaves no digit of f in the Lagrangian
SURPRISE = 100.0  # times the decrease that the model promised; its curvature is then stale
SMALL_SHARE = 1e-9  # of f: as ``ESTIMATED_SHARE``, for the gap that a measured verdict leaves


class Examiner:
    """Decides whether the run's point is a minimum, when the caller gives no tolerance.

    A confirmed minimum of a merit function bounds f from below on the feasible points nearby.
    So it holds at any later point where f is no more than that, give or take the default rule's
    negligible decrease.
    """

    def __init__(self, model: Lagrangian, progress: Progress, rounds: Rounds, solve: Solve) -> None:
        self._model, self._progress, self._rounds, self._solve = model, progress, rounds, solve
        self._examined = -1  # the count of progress, at the latest verdict
        self._confirmed: Answer | None = None
        self._prefers_surface = True  # where that is sound; each trouble changes this

    @property
    def answer(self) -> Answer | None:
        """The verdict that confirmed a minimum, if it holds at the run's point."""
        if self._confirmed is None:
            return None
        model, site, y = self._model, self._model.point, self._confirmed.y
        level, fall = model.tolerance.level(site, y), model.fall
        share = SMALL_SHARE if model.problem.is_small else ESTIMATED_SHARE
        allowed = max(share * min(level, fall), MEASURED_ZERO * fall, model.tolerance.blur(site, y))
        gap = site.f + y @ model.problem.rows.excess(site.c) - self._confirmed.least
        return self._confirmed if abs(gap) <= allowed else None

    def distance(self) -> float:
        """Scaled: from the limits that are violated, or that the model's step holds."""
        model, site, (low, high) = self._model, self._model.point, self._model.problem.limits
        (widths, sizes, _), sides, m = model.scales, model.sides, site.c.size
        values = np.append(site.c, site.x)
        ends = np.where(sides == 0.0, np.clip(values, low, high), np.where(sides < 0.0, low, high))
        gaps = np.abs(values - ends)
        gaps[:m] -= model.tolerance.allowance(site, model.scales, False)
        return float(np.max(gaps / np.append(sizes, widths)))

    def review(self, point: Site, last: Iteration | None) -> Iteration | None:
        """Examine the point if the model or a round says that it is time. Return any step."""
        ended = self._rounds.answer if last and last.kind == kinds.ROUND else None
        if ended and ended.is_minimum:
            if self._model.plan is None:  # rounds are all that there is
                self._confirmed = ended
            self._examined = -1
            return self.review_stall(point)
        return self._examine(point) if self.answer is None and self._is_due(point) else None

    def review_stall(self, point: Site) -> Iteration | None:
        is_due = self.answer is None and self.distance() <= NEAR_AT_A_STALL
        return self._examine(point) if is_due else None

    def _is_due(self, point: Site) -> bool:
        model, plan = self._model, self._model.plan
        if plan is None or plan.is_elastic:
            return False
        left = 0.5 * abs(plan.bend)
        if left > FAR_OFF * max(abs(point.f), model.fall) > 0.0:
            return False
        level, noise = model.tolerance.level(point, plan.y), model.tolerance.noise_in(point, plan.y)
        evidence = Evidence(
            level, model.fall, ROUNDINGS * DOUBLE_EPS * level, DEVIATIONS * noise, point.g_max,
            left, False, shapes.QUADRATIC, share_of_way(plan.step, point.x, model.x0, 1.0),
        )  # fmt: skip
        return left <= DUE * within_a_step(evidence, evidence.noise) and self.distance() <= NEAR

    def _examine(self, point: Site) -> Iteration | None:
        """Gather the verdict, once for each gain. Return the step, if that moved the point."""
        model, progress, (_, sizes, height) = self._model, self._progress, self._model.scales
        is_wild = largest(model.multipliers * sizes) > WILDEST * height
        if self._examined == progress.count or is_wild:
            return None
        self._examined, promise = progress.count, abs(model.plan.bend) if model.plan else 0.0
        site, answer, kind = self._gather()
        self._rounds.answer = None
        self._prefers_surface ^= self._rounds.noted(answer).is_trouble
        if site is not None and answer.is_minimum:
            self._confirmed = answer
        if site is None or (site.x == point.x).all():
            return None
        if not (progress.admits(site) or answer.is_minimum):
            return None
        fall = point.f - site.f
        site.surprises = not answer.is_minimum and fall > SURPRISE * promise
        return Iteration(site, True, kind, norm(site.x - point.x), fall, shortened=True)

    def _gather(self) -> tuple[Site | None, Answer, int]:
        """On the surface if that is well defined; else by a round, which holds in any case."""
        model, is_small = self._model, self._model.problem.is_small
        if is_small:
            surface = Surface(model)
            if surface.is_sound() == self._prefers_surface:
                site, answer = on_surface(model, surface, self._solve)
                if site is not None or answer.is_trouble:
                    return site, answer, kinds.SURFACE
            model.restart()  # a stale height would make the penalty so stiff that it hid a slope
        penalty = SMALL_PENALTY if is_small else LARGE_PENALTY
        return *self._rounds.minimise(model.least_multipliers(), penalty, True), kinds.ROUND
