"""``hess_inv0``: starting from what the caller, or an earlier run, knows of the curvature."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import LinearOperator

from .._curvature.balance import suits
from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._curvature.matrix import Matrix
from .._curvature.preconditioner import Supplied
from .._curvature.sources import as_product
from .._kernels.jit import Array
from .._problem.metric import Learned, are_alike
from .._problem.noise import NO_NOISE, Noise, seeded_vector
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._problem.warning import warn
from .inverse_hessian import InverseHessian

CHECKED_UP_TO = 1000  # variables, for a dense matrix to be factorised as a check
STALE = 1e4  # a curvature that is off by this factor is from other units
ASYMMETRY = 1e-6  # allowed in u·Mv, beside the roots of u·Mu and v·Mv
SAME_F = 8.0  # deviations of the earlier run's noise


class WarmStart(NamedTuple):
    """What ``hess_inv0`` holds: an earlier run's ``memory``, or else an inverse Hessian."""

    memory: dict[str, Any] | None = None
    operator: LinearOperator | None = None
    diagonal: Array | None = None  # of that inverse, if it has no other entries


def memory(
    learned: Learned,
    x: Array,
    f: float,
    start: tuple[Array, float, float] | None = None,
    calls: int = 0,
    steepest: Array | None = None,
    noise: Noise = NO_NOISE,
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
        "noise": tuple(noise),
    }


def read_warm_start(given: Any, n: int) -> WarmStart | None:
    """An unusable value gets a warning, and the run then starts cold."""
    if given is None:
        return None
    try:
        shape = given.shape if hasattr(given, "shape") else np.shape(given)
        if tuple(shape) != (n, n):
            raise ValueError(f"it has shape {tuple(shape)}, and x0 has {n} entries.")
        if isinstance(given, InverseHessian) and given._memory is not None:
            return WarmStart(given._memory)
        product = as_product("hess_inv0", given, n)
        if not _seems_definite(product, n):
            raise ValueError("it is not finite, symmetric and positive definite.")
    except (TypeError, ValueError) as error:
        warn(f"`hess_inv0` is ignored: {error}")
        return None
    diagonal = None
    if isinstance(product, Matrix) and np.count_nonzero(product.arrays[0]) == n:
        diagonal = product.stored.diagonal().copy()
    return WarmStart(None, LinearOperator((n, n), product, dtype=float), diagonal)


def resume(warm: WarmStart, problem: Problem) -> bool:
    """If the earlier run ended at this x with this f, count its progress as this run's own."""
    if warm.memory is None:
        return False
    (x, f), noise = warm.memory["end"], Noise(*warm.memory["noise"])
    (origin, first_value, first_g_max), here = warm.memory["start"], problem.here
    precision = problem.precision
    is_same_f = abs(here.f - f) <= max(precision.error_in(here), SAME_F * noise.value)
    if not (
        is_same_f and np.array_equal(x, here.x) and np.isfinite([first_value, first_g_max]).all()
    ):
        return False
    problem.metric.recall(Learned(**warm.memory["metric"]))
    problem.metric.is_inherited, problem.metric.x0 = False, problem.box.clip(np.array(origin))
    precision.first_value, problem.first_g_max = float(first_value), float(first_g_max)
    problem.earlier_calls, problem.steepest = warm.memory["calls"], warm.memory["steepest"]
    if precision.noise is NO_NOISE and noise.is_present:
        precision.noise = noise
    return True


def recall_scales(warm: WarmStart, curvature: Curvature) -> bool:
    """Take an earlier run's curvature only if f agrees with it here. Return whether it does.

    Differences would be blind with stale scales, so with no gradient they are measured first.
    """
    if warm.memory is None or (known := Learned(**warm.memory["metric"])).diagonal is None:
        return False
    problem, metric, here = curvature.problem, curvature.problem.metric, curvature.problem.here
    widths = metric.widths
    if problem.has_gradient:
        metric.recall(known)
        if not (agrees := suits(curvature.hessians.counted(here), metric.diagonal, here.projected)):
            metric.forget()
            metric.widths, metric.proven = None, 0.0
    elif agrees := are_alike(known.diagonal, metric.diagonal, STALE):
        metric.recall(known)
        metric.widths = widths
    metric.is_inherited = False
    problem.renew()
    return agrees


def start_from_inverse(warm: WarmStart, curvature: Curvature, is_recalled: bool) -> None:
    """Once the scales are known. An inverse that the metric cannot take in preconditions."""
    metric, operator = curvature.problem.metric, warm.operator
    if isinstance(metric, Frame):
        if operator is not None:
            metric.seed(operator.matvec)
        return
    if warm.diagonal is not None:
        if not metric.learned:  # measured scales are better
            metric.diagonal, metric.learned = warm.diagonal.copy(), True
        return
    if is_recalled and warm.memory and (root := warm.memory["metric"]["root"]) is not None:
        operator = inverse_of(root)
    by_metric = curvature.preconditioner is curvature.automatic
    if operator is not None and by_metric and not curvature.hessians.source.gives_matrices:
        curvature.preconditioner = Supplied(operator, curvature.problem.n)


def inverse_of(root: Array) -> LinearOperator:
    def solve(v: Array) -> Array:
        half = solve_triangular(root, v, "T", check_finite=False)
        return solve_triangular(root, half, check_finite=False)

    return LinearOperator(root.shape, solve, dtype=float)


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
