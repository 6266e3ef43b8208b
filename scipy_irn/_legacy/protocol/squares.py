"""A call on residuals with no constraints but bounds."""

from collections.abc import Callable
from typing import Any, cast

from ..._curvature.budget import share
from ..._kernels.jit import Array
from ..._problem.box import Box
from ..._problem.choices import Differencing
from ..._protocol.assembly import Recipe
from ..._protocol.options import Options
from ..curvature.gauss_newton import GaussNewton
from ..curvature.hessians import Hessians
from ..problem.point import AnyPoint
from ..problem.problem import Problem
from ..problem.residuals import Residuals
from ..solver.remedies import Remedies
from ..steps.damped import Damped
from ..steps.marquardt import Marquardt
from ..steps.rule import Rule
from ..steps.secant import Secant
from ..steps.tuned import Tuned
from ..stopping.default_rule import DefaultRule
from ..stopping.squares import BySquares, Limits
from ..subproblem.model import Model
from .assembly import choose_metric, unobserved, watched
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
