"""A call on residuals with no constraints but bounds."""

from collections.abc import Callable
from typing import Any, cast

from .._curvature.gauss_newton import GaussNewton
from .._curvature.hessians import Hessians
from .._kernels.jit import Array
from .._problem.box import Box
from .._problem.differences import Differencing
from .._problem.point import AnyPoint
from .._problem.problem import Problem
from .._problem.residuals import Residuals
from .._solver.remedies import Remedies
from .._steps.damped import Damped
from .._steps.marquardt import Marquardt
from .._steps.rule import Rule
from .._steps.secant import Secant
from .._steps.tuned import Tuned
from .._stopping.default_rule import DefaultRule
from .._stopping.squares import BySquares, Limits
from .._subproblem.budget import share
from .._subproblem.model import Model
from .assembly import Recipe, choose_metric, unobserved, watched
from .options import Options
from .session import Session


class SquaresSession(Session):
    """Gives the loop Gauss-Newton curvature, its steps and its test, and adds no fields."""

    ending: BySquares
    _steps: Marquardt | None = None

    def __init__(
        self,
        recipe: Recipe,
        residuals: Residuals,
        start: Array,
        box: Box,
        options: Options,
        limits: Limits,
        callback: Callable[..., Any] | None,
    ) -> None:
        budget = share(options.max_memory, start.size, False)
        metric = choose_metric(start, budget, True, options, False)
        problem = Problem(residuals, box, Differencing(), metric)
        self._source, self._limits = GaussNewton(problem, residuals), limits
        model = Model(problem, Hessians(problem, self._source, None), budget)
        super().__init__(recipe, options, model, False, callback)

    def _choose_rule(self, gtol: float) -> Rule:
        model, source = self._model, self._source
        self.opening.evaluate()
        fast: Rule = Tuned(model, 0.0, None)
        if source.is_dense(model.point):
            self.opening.skip_scales()
            general = Secant(model, fast, self._observe or unobserved)
            fast = self._steps = Marquardt(model, source, general)
        else:
            fast = Damped(model, source, fast)
        source.doubt()  # so that only these steps and their own test rest on it
        return watched(self._recipe, self._options, model, fast)

    def _choose_default(self, remedies: Remedies) -> DefaultRule:
        general = super()._choose_default(remedies)
        self.ending = BySquares(self._model, self._source, self._steps, general, self._limits)
        return cast(DefaultRule, self.ending)

    def _hessians(self) -> dict[str, Any]:
        return {}

    def _own_fields(self, point: AnyPoint, hessians: dict[str, Any]) -> dict[str, Any]:
        return {}
