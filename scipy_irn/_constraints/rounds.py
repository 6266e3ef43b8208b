"""The safe rule: classical rounds of the augmented Lagrangian, and the search for feasibility."""

import numpy as np

from .._kernels import kinds
from .._kernels.jit import Array
from .._kernels.vectors import norm
from .._problem.endings import Stall, Verdict
from .._steps.rule import Iteration
from .blame import blame
from .model import Lagrangian
from .penalised import Penalised
from .progress import Progress
from .restoration import Restoration
from .site import Site
from .tasks import Answer, Solve

FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY = 10.0, 10.0, 1e12  # in the scales
ENOUGH = 0.25  # of the violation; a round that leaves more raises the penalty
MOST_FAILURES = 2  # such rounds in a row, before f is set aside
MOST_IDLE = 4  # rounds in a row with no progress
ASTRAY = 1e3  # times the violation, or the sizes: the penalty was too weak to hold the round
WILD = 1e3  # a scaled multiplier above this, far from feasibility, is forgotten
LESS = 0.999  # of the sum of squares, for a second search to have done better


class Rounds:
    """The safe step rule: each step is a whole minimisation of a merit function.

    Each round starts from the latest point that was progress.

    The steps may have led into a trap, so before the run gives up on feasibility it goes back
    to x0, once, and looks for that first.
    """

    def __init__(self, model: Lagrangian, progress: Progress, solve: Solve) -> None:
        self._model, self._progress, self._solve = model, progress, solve
        self._penalty, self._failures, self._idle, self._seen = FIRST_PENALTY, 0, 0, -1
        self._has_gone_back = False
        self.answer: Answer | None = None  # of the latest round
        self.trouble: Verdict | None = None  # the latest that a task met

    def restart(self) -> None:
        """The penalty has been earned, so it stays."""

    def advance(self, point: Site) -> Iteration:
        model, progress, self.answer = self._model, self._progress, None
        self._idle = self._idle + 1 if progress.count == self._seen else 0
        self._seen, left, f = progress.count, point.x, point.f
        if progress.best.x is not point.x:
            model.arrive(progress.best)
        if not model.measure_noise():
            blame(model)
        is_elastic = model.plan is not None and model.plan.is_elastic
        is_far = not model.standing.is_nearly_feasible
        site, kind = None, kinds.RESTORATION
        if self._idle < MOST_IDLE and is_far and (is_elastic or self._failures >= MOST_FAILURES):
            site = self._restore()
        elif self._idle < MOST_IDLE:
            site, kind = self._round(point), kinds.ROUND
        if site is None and is_far and not self._has_gone_back:
            site, kind = self._go_back(None), kinds.RESTORATION
        if site is None:
            raise Stall
        progress.admits(site)
        progress.keep(site, site.y)
        return Iteration(site, True, kind, norm(site.x - left), f - site.f, shortened=True)

    def minimise(self, y: Array, penalty: float, is_verdict: bool) -> tuple[Site | None, Answer]:
        """One round. The site carries the new multipliers, and is None if it went astray."""
        model, progress = self._model, self._progress
        objective = Penalised(model, model.merit(y, penalty))
        most = ASTRAY * max(1.0, progress.violation(model.point))

        def is_astray(x: Array, _: float) -> bool:
            site = objective.site(x)
            return site is None or progress.violation(site) > most

        def is_over(x: Array, f: float) -> bool:
            return is_astray(x, f) or (is_verdict and objective.should_hand_back())

        answer = self.noted(self._solve(objective.task(is_over, is_verdict)))
        site = None if is_astray(answer.x, 0.0) else self._completed(objective.site(answer.x))
        if site is None:
            return None, answer
        site.y = objective.merit.multipliers(site.c)
        return site, answer._replace(least=objective.merit.value(site), y=site.y)

    def _round(self, point: Site) -> Site | None:
        model, progress, (_, sizes, height) = self._model, self._progress, self._model.scales
        before = progress.violation(point)
        y = model.y * (before < 1.0 / WILD or np.abs(model.y * sizes).max() <= WILD * height)
        while self._penalty <= MOST_PENALTY:
            site, self.answer = self.minimise(y, self._penalty, False)
            if site is not None:
                has_failed = progress.violation(site) > ENOUGH * before
                self._failures = self._failures + 1 if has_failed else 0
                self._penalty *= PENALTY_GROWTH if has_failed else 1.0
                return site
            self._penalty *= PENALTY_GROWTH**2
        return None

    def _restore(self) -> Site | None:
        """Halt if the violation has a minimum that is not feasible."""
        found, self._failures = Restoration(self._model, self._solve), 0
        self.noted(found.answer)
        if not found.has_failed:
            return self._completed(found.site)
        if self._has_gone_back or self._model.problem.rows.is_linear.all():
            raise found.ending()
        return self._go_back(found)

    def _go_back(self, failed: Restoration | None) -> Site | None:
        model, self._has_gone_back = self._model, True
        model.start_over()
        self._progress.begin()
        self._penalty, self._failures, self._idle = FIRST_PENALTY, 0, 0
        found = Restoration(model, self._solve)
        if failed and not failed.merit.value(found.site) < LESS * failed.merit.value(failed.site):
            raise failed.ending()
        if found.has_failed:
            raise found.ending()
        return self._completed(found.site)

    def _completed(self, site: Site | None) -> Site | None:
        return site if site and self._model.completes(site) else None

    def noted(self, answer: Answer) -> Answer:
        self.trouble = answer.verdict if answer.is_trouble else self.trouble
        return answer
