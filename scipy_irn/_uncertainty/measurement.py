"""The minimum, confirmed, with its Hessian measured by the solver's own parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import OptimizeResult

from .._kernels.jit import Array
from .._methods import HYBRID
from .._problem.box import Box
from .._problem.choices import Differencing
from .._problem.degeneracy import LEVELS_OFF, Degeneracy
from .._problem.functions import Functions
from .._protocol.constrained import ConstrainedSession
from .._protocol.covariance import within
from .._protocol.inverse_hessian import InverseHessian
from .._protocol.options import EXACT_UP_TO, default_options, read_options
from .._protocol.session import Session
from .likelihood import Likelihood
from .plateau import drawn_in, holding

SAME_F = 1e-6  # of errordef; a result whose f differs by more was made from another function
DEPENDENT = 1e-7  # of its length: what is left of an active constraint that repeats others
FOLLOWS = 3.0  # times its error: a parameter that moves further with one that runs off does too
NO_VARIANCE = 1e-13  # of a parameter: a smaller error is the rounding of one that is held


class Measurement(NamedTuple):
    """The inverse Hessian is ``axes.T @ axes``, with bounds and active constraints held."""

    x: Array
    f: float
    axes: Array
    is_undetermined: np.ndarray
    doubt: str = ""  # about the Hessian


class Settled(NamedTuple):
    """The minimum, and the measurement for it.

    That is made nearer in if a parameter runs off, and ``box`` then ends there.
    """

    best: Array
    measurement: Measurement
    box: Box
    runs_off: Array  # the sign of the infinity at which each parameter's best value lies, or 0


def settled(likelihood: Likelihood, x: Array, earlier: OptimizeResult | None) -> Settled:
    """From the caller's result, if that has a measured Hessian of the same problem."""
    box, is_odd = likelihood.box, earlier is not None and LEVELS_OFF in str(earlier.get("message"))
    first = None if earlier is None or is_odd else _reused(likelihood, x, earlier)
    first = first or _measured(likelihood, x, box, earlier and earlier.get("hess_inv"))
    plain = Settled(first.x, first, box, np.zeros(x.size))
    if not (is_odd or first.is_undetermined.any()):
        return plain
    suspects = first.is_undetermined | (np.linalg.norm(first.axes, axis=0) > np.abs(first.x))
    edge, is_held = drawn_in(likelihood, first.x, first.f, suspects)
    if not is_held.any():
        return plain
    found = _measured(likelihood, edge, holding(box, edge, is_held), None)
    way = first.x - found.x
    runs_off = np.sign(way) * (np.abs(way) > FOLLOWS * np.linalg.norm(found.axes, axis=0))
    ends = zip((-1.0, 1.0), box, strict=True)
    box = Box(*(np.where(is_held & (runs_off == sign), edge, end) for sign, end in ends))
    found = found._replace(f=first.f, is_undetermined=found.is_undetermined | (runs_off != 0.0))
    return Settled(first.x, found, box, runs_off * (is_held | found.axes.any(axis=0)))


def _measured(likelihood: Likelihood, x: Array, box: Box, known: Any) -> Measurement:
    if x.size > EXACT_UP_TO:
        raise ValueError(f"`result` has {x.size} parameters; a Hessian fits for {EXACT_UP_TO}.")
    if likelihood.blocks:
        return _under_constraints(likelihood, x, box)
    options = {"hess_inv0": known} if isinstance(known, InverseHessian) else {}
    return _in_box(likelihood.value, likelihood.jac, x, box, options)


def _reused(likelihood: Likelihood, x: Array, result: OptimizeResult) -> Measurement | None:
    is_same_kind = ("multipliers" in result) == bool(likelihood.blocks)
    if not (result.get("hess_inv_kind") == "measured" and result.success and is_same_kind):
        return None
    f, (lower, upper) = likelihood.value(x), likelihood.box
    if not abs(f - result.fun) <= SAME_F * likelihood.errordef or (x != result.x).any():
        return None
    if likelihood.blocks:
        axes = _axes_of(result.hess_inv @ np.eye(x.size), x)
    elif ((axes := result.hess_inv.sk).any(axis=0) != ((lower < x) & (x < upper))).any():
        return None
    return Measurement(x, f, axes.copy(), np.zeros(x.size, dtype=bool))


def _axes_of(inverse: Array, x: Array) -> Array:
    errors = np.sqrt(np.abs(inverse.diagonal()))
    units = np.where(errors > NO_VARIANCE * np.abs(x), errors, np.inf)
    values, vectors = np.linalg.eigh(inverse / units / units[:, None])
    return (vectors * np.sqrt(values.clip(0.0))).T * np.where(units < np.inf, errors, 0.0)


def _in_box(
    fun: Callable[[Array], float], jac: Any, x: Array, box: Box, options: dict[str, Any]
) -> Measurement:
    session = Session(HYBRID, Functions(fun, jac, ()), x, box, read_options(options, x.size))
    result, n = session.solve(), x.size
    if not np.isfinite(result.fun):
        raise ValueError("`fun` is not finite at `result.x`.")
    if (found := session.final_hessian()) is None:
        unknown = np.full((1, n), np.nan), np.zeros(n, dtype=bool)
        return Measurement(result.x, result.fun, *unknown, "It is not finite. Give `bounds`.")
    null, seen = np.vstack([found.null, found.soft, found.negative]), session.verdict.degeneracy
    is_undetermined = Degeneracy(null, null, found.frame.sizes(result.x)).moved
    is_undetermined |= seen.moved if seen else False
    doubt, axes = "", within(found.curved, session.is_free)
    if not (result.success or "maxiter" in options):
        doubt = f"No minimum was confirmed there. {result.message}"
    elif len(found.negative) or (found.is_regular and not found.is_confirmed):
        doubt = "Values of f do not follow it."
    return Measurement(result.x, result.fun, axes, is_undetermined, doubt)


def _under_constraints(likelihood: Likelihood, start: Array, box: Box) -> Measurement:
    """The Lagrangian's Hessian, along the directions in which the active constraints hold."""
    blocks, n = likelihood.blocks, start.size
    call = HYBRID, Functions(likelihood.value, likelihood.jac, ()), start, box, default_options(n)
    session = ConstrainedSession(*call, blocks, (None, None), Differencing(), True, None)
    x = (result := session.solve()).x
    if not np.isfinite(result.fun):
        raise ValueError("`fun` is not finite at `result.x`.")
    own, tangents = _tangents(session.active_normals, x, (box.lower < x) & (x < box.upper))
    pairs = list(zip(blocks, result.v, strict=False))

    def place(u: Array) -> Array:
        point = x + (u - x[own]) @ tangents
        point[own] = u
        return point

    def lagrangian(u: Array) -> float:
        if (box.clip(z := place(u)) != z).any():
            return np.nan
        return likelihood.value(z) + sum(y @ block.values(z, y.size) for block, y in pairs)

    def gradient(u: Array) -> Array:
        z, jac = box.clip(place(u)), likelihood.jac
        assert jac is not None
        return tangents @ (jac(z) + sum(block.jacobian(z, y.size).T @ y for block, y in pairs))

    doubt = "" if result.success else f"No minimum was confirmed there. {result.message}"
    if not own.size:
        return Measurement(x, result.fun, tangents, np.zeros(n, dtype=bool), doubt)
    has_gradient = likelihood.jac and not any(block.is_differenced for block in blocks)
    limits = Box(box.lower[own], box.upper[own])
    found = _in_box(lagrangian, gradient if has_gradient else None, x[own], limits, {"maxiter": 0})
    is_undetermined = tangents[found.is_undetermined].any(axis=0)
    axes, doubt = found.axes @ tangents, doubt or found.doubt
    return Measurement(x, result.fun, axes, is_undetermined, doubt)


def _tangents(normals: Array, x: Array, is_free: np.ndarray) -> tuple[np.ndarray, Array]:
    """The parameters that stay independent, and for each a row of how all move with it."""
    free, units = np.flatnonzero(is_free), np.where(x != 0.0, np.abs(x), 1.0)[is_free]
    rows = (normals[:, free] * units)[normals[:, free].any(axis=1)]
    if not rows.size:
        return free, np.eye(x.size)[free]
    factor, order = qr(rows / np.linalg.norm(rows, axis=1)[:, None], mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(factor.diagonal()) > DEPENDENT)
    tied, own = order[:rank], order[rank:]
    follows = solve_triangular(factor[:rank, :rank], -factor[:rank, rank:])
    follows[np.abs(follows) < DEPENDENT * np.abs(follows).max(initial=0.0)] = 0.0
    tangents = np.eye(x.size)[free[own]]
    tangents[:, free[tied]] = follows.T * units[tied] / units[own, None]
    return free[own], tangents
