"""One fit: a run on residuals, and its result in scipy's form."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._kernels.jit import NOTHING, Array
from .._kernels.vectors import norm
from .._methods import HYBRID
from .._problem.choices import BY_DEFAULT, Differencing
from .._problem.endings import Halt, Status, Verdict
from .._problem.functions import DOUBLE_EPS, Functions
from .._problem.matrices import diagonal_matrix, scaled
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.residuals import Sample
from .._problem.rows import Block
from .._problem.sizes import SMALL
from .._problem.squares import Squares
from .._protocol.call import Call
from .._protocol.constrained import ConstrainedSession
from .._protocol.observers import wants_result
from .._protocol.options import Options
from .._steps.loop import Loop
from .._steps.rule import Iteration
from .._steps.watchdog import Watchdog
from .._stopping.tolerances import Tolerances
from .cost import AsWritten, Cost, declared_noise
from .damped import Damped
from .judge import BY_FTOL, Limits, SquaresJudge
from .marquardt import Marquardt

STATUSES = {Status.LIMIT: 0, Status.CALLBACK: -2}  # scipy's; any other failure is
FAILED = -1
NUDGE = 1e-10  # of max(1, |x|): how far scipy starts inside a bound
FACTORED_UP_TO = 2**20  # entries, for a sparse Jacobian of few variables to be made dense
RETURNED_UP_TO = 5e7  # entries, for a Jacobian whose pattern nobody gave to be returned dense
OF_CONSTRAINTS = "multipliers", "v", "constr", "constr_violation", "optimality"
HEADING = f"{'Iteration':>10} {'Total nfev':>12} {'Cost':>14} {'Step norm':>12}"


class NotFinite(ValueError):
    """The residuals or their Jacobian are not finite at the start."""


class Fit(Call):
    """A call of ``least_squares``, from arguments that have been checked."""

    rule: Marquardt | Damped | None = None  # these two without constraints,
    judge: SquaresJudge | None = None
    normals: Array | None = None  # and with them, the gradients of those that are active
    _constrained: dict[str, Any] = {}

    def __init__(
        self,
        problem: Squares,
        options: Options,
        choices: Differencing,
        limits: Limits,
        pattern: Any,
        blocks: list[Block],
        callback: Callable[..., Any] | None,
        verbose: int,
    ) -> None:
        self.problem, self._problem, self._options = problem, cast(Problem, problem), options
        self._choices, self._limits, self._pattern, self._blocks = choices, limits, pattern, blocks
        self._watch = _watcher(problem, callback, verbose) if callback or verbose > 1 else None

    def _run(self) -> Verdict:
        problem, options, functions = self.problem, self._options, self.problem.functions
        x0, box = problem.x0, problem.box
        problem.start(x0, self._choices, self._pattern)
        if not problem.here.f < math.inf and problem.bounded:  # scipy never calls `fun` on a bound
            margins = np.minimum(NUDGE * np.maximum(1.0, abs(x0)), 0.5 * (box.upper - box.lower))
            inside = np.clip(x0, box.lower + margins, box.upper - margins)
            problem.start(inside, self._choices, self._pattern)
        if not problem.here.f < math.inf:
            raise NotFinite("Residuals are not finite in the initial point. Try another guess.")
        if math.isnan(problem.here.g_norm):
            raise NotFinite("The Jacobian is not finite in the initial point. Try another guess.")
        if options.maxfun < math.inf:
            functions.limit(options.maxfun, math.inf)
        if self._blocks:
            return self._under_constraints()
        is_dense = isinstance(problem.slopes.matrix, np.ndarray)
        if not is_dense and sparse.issparse(problem.slopes.matrix):
            is_dense = x0.size <= SMALL and functions.m * x0.size <= FACTORED_UP_TO
        rule = self.rule = Marquardt(problem) if is_dense else Damped(problem, options.max_memory)
        self.judge = SquaresJudge(rule, self._limits, options)
        observe = self._watch and partial(_observe, problem, self._watch)
        self._loop = Loop(rule, observe, options.maxiter)
        return self._loop.run(Watchdog(rule, partial(AsWritten, problem, options)), self.judge)

    def _under_constraints(self) -> Verdict:
        """SQP takes the gradient as exact, so its differences must be as good as can be."""
        problem, (ftol, xtol, gtol, *_), watch = self.problem, self._limits, self._watch
        problem.sharpen()
        tolerances = Tolerances(gtol or None, ftol=ftol, xtol=xtol, strict=False)
        noise = declared_noise(problem) if problem.slopes.is_noisy else None
        options = replace(self._options, tolerances=tolerances, maxfun=math.inf, noise=noise)
        cost = Cost(problem, counts=True)

        def follow(x: Array) -> None:
            problem.sample = cost.sample(x)
            problem.here = Point(problem.sample.x, problem.sample.f, NOTHING, NOTHING)
            if watch:
                watch(problem.sample)

        call = HYBRID, Functions(cost.value, cost.gradient, ()), problem.x0, problem.box, options
        session = ConstrainedSession(
            *call, self._blocks, (None, None), BY_DEFAULT, problem.bounded, follow
        )
        found, problem.functions.is_limited = session.solve(), False
        if session.verdict.status == Status.NOT_FINITE:
            raise NotFinite(found.message)
        problem.sample, self.normals = cost.sample(found.x), session.active_normals
        self._constrained = {name: found[name] for name in (*OF_CONSTRAINTS, "nit")}
        return session.verdict

    def _fields(self, verdict: Verdict, may_call: bool) -> dict[str, Any]:
        problem, (lower, upper) = self.problem, self.problem.box
        if may_call and problem.linearised is not problem.sample:
            problem.linearise()
        (x, f, g), reason = problem.here[:3], self.judge.reason if self.judge else BY_FTOL
        is_success = verdict.status == Status.SUCCESS
        status = reason if is_success else STATUSES.get(verdict.status, FAILED)
        fields = {"status": status, "fun": problem.sample.r, "cost": np.float64(f), "grad": g}
        if verdict.status == Status.LIMIT:
            fields["message"] = verdict.message.replace("maxfun", "max_nfev")
        if not may_call:
            return fields
        sides, jacobian = np.zeros(x.size, dtype=int), problem.slopes.matrix
        if problem.bounded:
            sides[x >= upper], sides[x <= lower] = 1, -1
            sides[(lower == upper) & (g < 0.0)] = 1
        if problem.functions.loss or not isinstance(jacobian, np.ndarray):
            jacobian = self._modified_jacobian(jacobian)
        fields |= {"jac": jacobian, "optimality": np.float64(problem.here.g_max)}
        return fields | {"active_mask": sides} | self._constrained

    def _modified_jacobian(self, jacobian: Any) -> Any:
        """As scipy's: its square is the Gauss-Newton Hessian of the cost."""
        problem = self.problem
        if not isinstance(jacobian, np.ndarray | LinearOperator):
            is_found = problem.functions.jac is None and self._pattern is None
            is_dense = is_found and math.prod(jacobian.shape) <= RETURNED_UP_TO
            jacobian = jacobian.toarray() if is_dense else sparse.csr_array(jacobian)
        if problem.functions.loss is None:
            return jacobian
        roots = np.sqrt(np.maximum(problem.sample.curvatures, DOUBLE_EPS))
        if isinstance(jacobian, LinearOperator):
            return aslinearoperator(diagonal_matrix(roots)) @ jacobian
        return scaled(jacobian, roots, np.ones(jacobian.shape[1]))


def _observe(problem: Squares, watch: Callable[[Sample], None], iteration: Iteration) -> None:
    try:
        with problem.functions.as_caller():
            watch(problem.sample)
    except StopIteration:
        raise Halt(Status.CALLBACK, "`callback` raised `StopIteration`.") from None


def _watcher(
    problem: Squares, callback: Callable[..., Any] | None, verbose: int
) -> Callable[[Sample], None]:
    functions, latest, iterations = problem.functions, problem.x0.copy(), count(1)
    takes_result = callback is not None and wants_result(callback)

    def watch(sample: Sample) -> None:
        x, nit, nfev = sample.x.copy(), next(iterations), functions.nfev
        length, latest[:] = norm(x - latest), x
        if verbose > 1:
            heading = f"{HEADING}\n" if nit == 1 else ""
            print(f"{heading}{nit:10} {nfev:12} {sample.f:14.4e} {length:12.2e}")
        if callback and takes_result:
            fields = {"x": x, "fun": sample.r.copy(), "cost": sample.f, "nfev": nfev}
            callback(intermediate_result=OptimizeResult(fields, nit=nit))  # type: ignore[call-arg]
        elif callback:
            callback(x)

    return watch
