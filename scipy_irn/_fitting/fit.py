"""One fit: a run on residuals, and its result in scipy's form."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._kernels.jit import Array
from .._legacy.kernels.interpreter import sized
from .._legacy.kernels.state import DOUBLE_EPS
from .._legacy.problem.residuals import Residuals, Sample
from .._legacy.protocol.squares import SquaresSession
from .._legacy.stopping.squares import BY_FTOL, Limits
from .._methods import HYBRID
from .._problem.box import Box
from .._problem.choices import Differencing
from .._problem.endings import Status
from .._problem.functions import Functions
from .._problem.matrices import as_dense, diagonal_matrix, scaled
from .._protocol.constrained import ConstrainedSession
from .._protocol.constraints import read_constraints
from .._protocol.observers import wants_result
from .._protocol.options import default_options, read_options
from .._protocol.workers import mapping
from .._stopping.tolerances import Tolerances

STATUSES = {Status.LIMIT: 0, Status.CALLBACK: -2}  # scipy's; any other failure is
FAILED = -1
NUDGE = 1e-10  # of max(1, |x|): how far scipy starts inside a bound
DENSE_UP_TO = 5e7  # entries, for a Jacobian whose pattern nobody gave to be returned dense
OF_CONSTRAINTS = "multipliers", "v", "constr", "constr_violation", "optimality"
HEADING = f"{'Iteration':>10} {'Total nfev':>12} {'Cost':>14} {'Step norm':>12}"


class NotFinite(ValueError):
    """The residuals or their Jacobian are not finite at the start."""


class Fit:
    """Holds a call's checked arguments. Once it is solved, ``ending`` is the solver's status."""

    ending: Status
    _session: SquaresSession | ConstrainedSession

    def __init__(
        self, residuals: Residuals, start: Array, box: Box, limits: Limits, pattern: Any
    ) -> None:
        self.residuals, self.box, self._start = residuals, box, start
        self._limits, self._pattern = limits, pattern

    @property
    def normals(self) -> Array | None:
        """Of the constraints that are active at the answer."""
        session = self._session
        return session.active_normals if isinstance(session, ConstrainedSession) else None

    def last_point(self, x: Array) -> dict[str, Any]:
        """The fields after one more step, if it gains. As in MINPACK, no Jacobian follows."""
        session = self._session
        if not isinstance(session, SquaresSession) or session.ending.last_step is None:
            return {}
        here, beyond = self.residuals.sample(x), self.box.clip(x + session.ending.last_step)
        there = self.residuals.sample(beyond)
        return {"x": beyond, "fun": there.r, "cost": there.f} if there.f < here.f else {}

    def solve(
        self,
        scheme: str | None,
        given: dict[str, Any],
        constraints: Any,
        callback: Callable[..., Any] | None,
        verbose: int,
    ) -> OptimizeResult:
        """``given`` holds options of `minimize`."""
        n, residuals = self._start.size, self.residuals
        given = {name: value for name, value in given.items() if value is not None}
        options = read_options(given, n) if given else default_options(n)
        blocks = read_constraints(constraints, n)
        watch = self._watcher(callback, verbose) if callback or verbose > 1 else None
        wanted = 1 if residuals.jac else options.workers
        with sized(n), mapping(wanted, residuals.check_time) as workers:
            # SQP takes the gradient as exact, so its differences must be central.
            scheme = "3-point" if blocks and scheme == "2-point" else scheme
            first = self._begin(options.differencing(scheme, workers))
            x0, box = self._start, self.box
            session: SquaresSession | ConstrainedSession
            if blocks:
                ftol, xtol, gtol, *_ = self._limits
                tolerances = Tolerances(gtol or None, ftol=ftol, xtol=xtol, strict=False)
                options, has_bounds = (
                    replace(options, tolerances=tolerances),
                    self.box.lower.size > 0,
                )
                cost = Functions(residuals.value, residuals.gradient, ())
                parts = blocks, (None, None), Differencing(), has_bounds, watch
                session = ConstrainedSession(HYBRID, cost, x0, box, options, *parts)
            else:
                session = SquaresSession(HYBRID, residuals, x0, box, options, self._limits, watch)
            self._session = session
            result = self._result(session)
        if verbose:
            print(
                f"{result.message}\nFunction evaluations {result.nfev}, initial cost "
                f"{first:.4e}, final cost {result.cost:.4e}, first-order optimality "
                f"{result.optimality:.2e}."
            )
        return result

    def _begin(self, choices: Differencing) -> float:
        """The first cost. scipy never calls `fun` on a bound, so it may not be finite there."""
        residuals, box, x0 = self.residuals, self.box, self._start
        first = residuals.start(x0, box, choices, self._pattern)
        if not math.isfinite(first.f) and box.lower.size:
            margins = np.minimum(NUDGE * np.maximum(1.0, abs(x0)), 0.5 * (box.upper - box.lower))
            self._start = np.clip(x0, box.lower + margins, box.upper - margins)
            first = residuals.sample(self._start)
        if not math.isfinite(first.f):
            raise NotFinite("Residuals are not finite in the initial point. Try another guess.")
        return first.f

    def _watcher(self, callback: Callable[..., Any] | None, verbose: int) -> Callable[..., None]:
        residuals, latest = self.residuals, self._start.copy()
        takes_result = callback is not None and wants_result(callback)

        def watch(intermediate_result: OptimizeResult) -> None:
            x, nit, nfev = intermediate_result.x, intermediate_result.nit, residuals.state.nfev
            cost, length = intermediate_result.fun, np.linalg.norm(x - latest)
            latest[:] = x
            if verbose > 1:
                print(
                    f"{HEADING}\n" * (nit == 1) + f"{nit:10} {nfev:12} {cost:14.4e} {length:12.2e}"
                )
            if callback and takes_result:
                fields = {"x": x, "fun": residuals.sample(x).r.copy(), "cost": cost, "nfev": nfev}
                callback(intermediate_result=OptimizeResult(fields, nit=nit))  # type: ignore[call-arg]
            elif callback:
                callback(x)

        return watch

    def _result(self, session: SquaresSession | ConstrainedSession) -> OptimizeResult:
        try:
            found = session.solve()
        except BaseException as error:
            with contextlib.suppress(AttributeError):  # in scipy's form, as far as it is known
                partial = error.partial_result  # type: ignore[attr-defined]
                known = self.residuals.known(partial.x)
                partial.update(cost=partial.fun, grad=partial.pop("jac"), status=FAILED)
                partial["fun"] = known and known.r
            raise
        x, (lower, upper), self.ending = found.x, self.box, Status(found.status)
        sample = self.residuals.with_jacobian(x)
        if self.ending == Status.NOT_FINITE:
            raise NotFinite(found.message)
        sides = np.zeros(x.size, dtype=int)
        if lower.size:
            sides[x >= upper], sides[x <= lower] = 1, -1
            sides[(lower == upper) & (sample.g < 0.0)] = 1
        reason = session.ending.reason if isinstance(session, SquaresSession) else BY_FTOL
        result = OptimizeResult(  # type: ignore[call-arg]
            message=found.message.replace("maxfun", "max_nfev"),
            success=found.success,
            status=reason if found.success else STATUSES.get(self.ending, FAILED),
            fun=sample.r,
            x=x,
            cost=np.float64(sample.f),
            jac=self._modified_jacobian(sample),
            grad=sample.g,
            optimality=np.abs(sample.g * (sides * sample.g >= 0.0)).max(),
            active_mask=sides,
            nfev=found.nfev,
            njev=found.njev,
            nit=found.nit,
        )
        if isinstance(session, ConstrainedSession):
            result.update({name: found[name] for name in OF_CONSTRAINTS})
        return result

    @staticmethod
    def loss_roots(sample: Sample) -> Array | None:
        """scipy's weights for the Jacobian's rows."""
        return (
            None if sample.weights is None else np.sqrt(np.maximum(sample.curvatures, DOUBLE_EPS))
        )

    def _modified_jacobian(self, sample: Sample) -> Any:
        """As scipy's: its square is the Gauss-Newton Hessian of the cost."""
        jacobian, is_found = sample.jacobian, self.residuals.jac is None and self._pattern is None
        if is_found and math.prod(jacobian.shape) <= DENSE_UP_TO:
            jacobian = as_dense(jacobian)
        if (roots := self.loss_roots(sample)) is None:
            return jacobian
        if not isinstance(jacobian, LinearOperator):
            return scaled(jacobian, roots, np.ones(jacobian.shape[1]))
        return aslinearoperator(diagonal_matrix(roots)) @ jacobian
