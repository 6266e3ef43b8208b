"""``hess_inv0``: starting from what the caller, or an earlier run, knows of the curvature."""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import LinearOperator

from .._curvature.frame import Frame
from .._curvature.matrix import Matrix
from .._curvature.sources import as_product
from .._kernels.jit import Array
from .._problem.differences import quietly
from .._problem.metric import Learned, Metric, are_alike
from .._problem.noise import Noise, seeded_vector
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.warning import warn
from .._solver.opening import Opening
from .._subproblem.balance import suits
from .._subproblem.model import Model
from .inverse_hessian import InverseHessian

CHECKED_UP_TO = 1000  # variables, for a dense matrix to be factorised as a check
STALE = 1e4  # a curvature that is off by this factor is from other units
ASYMMETRY = 1e-6  # allowed in u·Mv, beside the roots of u·Mu and v·Mv


def memory(
    learned: Learned,
    x: Array,
    f: float,
    start: tuple[Array, float, float] | None = None,
    calls: int = 0,
    steepest: Array | None = None,
    noise: Noise | None = None,
) -> dict[str, Any]:
    """What a later run can use. It is pickled, so it holds only numbers and arrays.

    ``start`` is the first x, f and max|g|. A run that starts at this x and f goes on from there.
    """
    return {
        "metric": learned._asdict(),
        "end": (x, f),
        "start": start or (x, math.nan, math.nan),
        "calls": calls,
        "steepest": np.zeros(x.size) if steepest is None else steepest,
        "noise": tuple(noise or Noise()),
    }


def memory_of(problem: Problem, point: Point, learned: Learned) -> dict[str, Any]:
    """Vectors are copied, as a view would keep all the run's alive."""
    start = problem.x0.copy(), problem.state.first_value, problem.state.first_g_max
    parts = start, problem.calls, problem.steepest.copy(), problem.precision.noise
    return memory(learned, point.x.copy(), point.f, *parts)


class WarmStart:
    """Reads ``hess_inv0``, and passes what it holds to a new run.

    An unusable value gets a warning, and the run then starts cold.
    """

    def __init__(self, given: Any, n: int) -> None:
        self._memory: dict[str, Any] | None = None
        self._learned: Learned | None = None
        self._diagonal: Array | None = None
        self.operator: LinearOperator | None = None  # what the metric has not taken in
        self.is_given = given is not None
        if given is None:
            return
        try:
            self._read(given, n)
        except (TypeError, ValueError) as error:
            warn(f"`hess_inv0` is ignored: {error}")

    def adopt(self, remembered: dict[str, Any]) -> None:
        self._memory = remembered
        self._learned = Learned(**remembered["metric"])
        self.is_given = True

    def teach(self, metric: Metric) -> None:
        """For a constrained run, whose metric takes in what it can at once."""
        if self._learned is not None:
            metric.recall(self._learned)
        self.seed(metric)

    @property
    def active_set(self) -> tuple[Array, Array] | None:
        """The multipliers and the sides that a constrained run ended with."""
        return self._memory.get("active_set") if self._memory else None

    def resume(self, problem: Problem, start: Point) -> None:
        """If the earlier run ended at this x with this f, count its progress as this run's own."""
        if self._memory is None:
            return
        (x, f), noise = self._memory["end"], Noise(*self._memory["noise"])
        origin, first_value, first_g_max = self._memory["start"]
        same_f = abs(start.f - f) <= max(problem.precision.rounding(start), 8.0 * noise.value)
        if same_f and np.array_equal(x, start.x) and np.isfinite([first_value, first_g_max]).all():
            self._recall(problem)
            problem.metric.is_inherited, self._learned = False, None
            problem.x0[:] = problem.box.clip(origin)
            problem.state.first_value, problem.state.first_g_max = first_value, first_g_max
            problem.state.earlier_calls = self._memory["calls"]
            problem.steepest[:] = self._memory["steepest"]
            if not problem.precision.noise.level:
                problem.precision.noise = noise

    def check(self, model: Model, opening: Opening) -> None:
        """Find the variables' scales. An earlier run's serve only if f agrees with them here.

        Differences would be blind with stale scales, so with no gradient they are measured first.
        """
        problem, metric, known = model.problem, model.metric, self._learned
        if known is not None and known.diagonal is not None:
            here = problem.here
            if problem.has_gradient:
                self._recall(problem)
                if not suits(model.hessians.counted(here), metric.diagonal, here.projected):
                    metric.forget()
                    metric.widths, metric.proven, self.operator = None, 0.0, None
            else:
                opening.find_scales()
                widths = metric.widths
                if are_alike(known.diagonal, metric.diagonal, STALE):
                    self._recall(problem)
                    metric.widths = widths
            metric.is_inherited = False
        opening.find_scales()

    def seed(self, metric: Metric) -> None:
        """Once the variables' scales are known: take in the caller's matrix, if the metric can."""
        if self.operator is not None and isinstance(metric, Frame):
            metric.seed(self.operator.matvec)
            self.operator = None
        elif self._diagonal is not None:
            if not metric.learned:  # measured scales are better
                metric.diagonal[:], metric.learned = self._diagonal, True
            self.operator = None

    def _recall(self, problem: Problem) -> None:
        assert self._learned is not None
        problem.metric.recall(self._learned)
        if (root := self._learned.root) is not None and not isinstance(problem.metric, Frame):
            self.operator = _inverse_of(root)

    def _read(self, given: Any, n: int) -> None:
        shape = given.shape if hasattr(given, "shape") else np.shape(given)
        if tuple(shape) != (n, n):
            raise ValueError(f"it has shape {tuple(shape)}, and x0 has {n} entries.")
        if isinstance(given, InverseHessian) and given._memory is not None:
            self.adopt(given._memory)
            return
        product = as_product("hess_inv0", given, n)
        if not _seems_definite(product, n):
            raise ValueError("it is not finite, symmetric and positive definite.")
        self.operator = LinearOperator((n, n), product, dtype=float)
        if isinstance(product, Matrix) and _is_diagonal(product):
            self._diagonal = product.stored.diagonal().copy()


def _seems_definite(product: Any, n: int) -> bool:
    """A sure test for a dense matrix of modest size; otherwise two random directions."""
    sizes = np.ones(n)
    with quietly():
        if isinstance(product, Matrix):
            sizes = 1.0 / np.sqrt(product.stored.diagonal())
            if product.dense and n <= CHECKED_UP_TO and lapack.dpotrf(product.stored)[1]:
                return False
        u, v = (sizes * seeded_vector(n, seed) for seed in (0, 1))
    image_u, image_v = product(u), product(v)
    with quietly():
        size = np.sqrt(u @ image_u) * np.sqrt(v @ image_v)
        return bool(abs(u @ image_v - v @ image_u) < ASYMMETRY * size < np.inf)


def _is_diagonal(matrix: Matrix) -> bool:
    return (np.count_nonzero(matrix.arrays[0])) == matrix.n


def _inverse_of(root: Array) -> LinearOperator:
    def solve(v: Array) -> Array:
        half = solve_triangular(root, v, "T", check_finite=False)
        return solve_triangular(root, half, check_finite=False)

    return LinearOperator(root.shape, solve, dtype=float)
