"""The minimum, confirmed, with its Hessian measured by the solver's own parts."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import OptimizeResult

from .._kernels.jit import Array
from .._methods import HYBRID
from .._problem.box import NO_BOUNDS, Box
from .._problem.choices import Differencing
from .._problem.degeneracy import LEVELS_OFF, Degeneracy
from .._problem.functions import Functions
from .._protocol.constrained import ConstrainedSession
from .._protocol.covariance import within
from .._protocol.inverse_hessian import InverseHessian
from .._protocol.options import EXACT_UP_TO, default_options, read_options
from .._protocol.session import Session
from .likelihood import Likelihood, Measurement
from .plateau import drawn_in, holding

SAME_F = 1e-6  # of errordef; a result whose f differs by more was made from another function
DEPENDENT = 1e-7  # of its length: what is left of an active constraint that repeats others
FOLLOWS = 3.0  # times its error: a parameter that moves further with one that runs off does too
NEAR, MIXTURES, AGREEMENT = 0.02, 3, 0.05  # see ``_follows``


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
    first = likelihood.measured(x)
    if first is None and earlier is not None and not is_odd:
        first = _reused(likelihood, x, earlier)
    first = first or _measured(likelihood, x, box, earlier and earlier.get("hess_inv"))
    plain = Settled(first.x, first, box, np.zeros(x.size))
    if not (is_odd or first.is_undetermined.any()) or likelihood.is_exact:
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
    found = found._replace(
        f=first.f,
        null=np.vstack([found.null, way]),
        is_undetermined=found.is_undetermined | (runs_off != 0.0),
    )
    return Settled(first.x, found, box, runs_off * (is_held | found.axes.any(axis=0)))


def _measured(likelihood: Likelihood, x: Array, box: Box, known: Any) -> Measurement:
    if x.size > EXACT_UP_TO:
        raise ValueError(f"`result` has {x.size} parameters; a Hessian fits for {EXACT_UP_TO}.")
    if likelihood.blocks:
        return _under_constraints(likelihood, x, box)
    options = {"hess_inv0": known} if isinstance(known, InverseHessian) else {}
    return _in_box(likelihood.value, likelihood.jac, x, box, options, likelihood.errordef)


def _reused(likelihood: Likelihood, x: Array, result: OptimizeResult) -> Measurement | None:
    """Under constraints its Hessian is the Lagrangian's, which f alone cannot check."""
    is_constrained = "multipliers" in result or likelihood.blocks
    if result.get("hess_inv_kind") != "measured" or not result.success or is_constrained:
        return None
    f, (lower, upper), axes = likelihood.value(x), likelihood.box, result.hess_inv.sk.copy()
    if not abs(f - result.fun) <= SAME_F * likelihood.errordef or (x != result.x).any():
        return None
    if (axes.any(axis=0) != ((lower < x) & (x < upper))).any() or not _follows(
        likelihood, x, f, axes
    ):
        return None
    return Measurement(x, f, axes, axes[:0], np.zeros(x.size, dtype=bool))


def _follows(likelihood: Likelihood, x: Array, f: float, axes: Array) -> bool:
    """Whether f has unit curvature along each axis, and none across them, this near in errors.

    A `hess` may have been only approximate. Mixtures with random signs show what lies across.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (MIXTURES * (len(axes) > 1), len(axes)))
    for weights in np.vstack([np.eye(len(axes)), signs]):
        length = NEAR * np.sqrt(2.0 * likelihood.errordef / (expected := weights @ weights))
        ends = x + np.outer([length, -length], weights @ axes)
        if (likelihood.box.clip(ends) != ends).any():
            return False
        curvature = sum(likelihood.value(z) - f for z in ends) / length**2
        if not abs(curvature - expected) <= AGREEMENT:
            return False
    return True


def _in_box(
    fun: Callable[[Array], float],
    jac: Any,
    x: Array,
    box: Box,
    options: dict[str, Any],
    errordef: float,
) -> Measurement:
    """A direction may seem level only beside far stiffer ones, or because x and f are near 0.

    So the Hessian is then measured again in the coordinates of its own axes, with f on the scale
    of ``errordef``, for as long as that resolves more. The result counts only if it is regular.
    """
    first = known = _by_solver(fun, jac, x, box, options)
    x, nullity = first.x, np.inf
    sizes, is_inside = np.maximum(np.abs(x), 1.0), (box.lower < x) & (x < box.upper)

    def shifted(u: Array, ways: Array) -> float:
        z = x + u @ ways
        return fun(z) - first.f + abs(first.f) + errordef if (box.clip(z) == z).all() else np.nan

    while 0 < len(known.null) < nullity:
        level, nullity = (
            known.null / np.abs(known.null / sizes).max(axis=1)[:, None],
            len(known.null),
        )
        ways = np.vstack([np.sqrt(errordef) * known.axes, level * is_inside])
        found = _by_solver(
            partial(shifted, ways=ways), None, np.zeros(len(ways)), NO_BOUNDS, {"maxiter": 0}
        )
        known = Measurement(
            x, first.f, found.axes @ ways, found.null @ ways, np.zeros(x.size, bool), found.doubt
        )
    return first if len(known.null) or known.doubt else known._replace(doubt=first.doubt)


def _by_solver(
    fun: Callable[[Array], float], jac: Any, x: Array, box: Box, options: dict[str, Any]
) -> Measurement:
    session = Session(HYBRID, Functions(fun, jac, ()), x, box, read_options(options, x.size))
    result, n = session.solve(), x.size
    if not np.isfinite(result.fun):
        raise ValueError("`fun` is not finite at `result.x`.")
    if (found := session.final_hessian()) is None:
        unknown = np.full((1, n), np.nan), np.empty((0, n)), np.zeros(n, dtype=bool)
        return Measurement(result.x, result.fun, *unknown, "It is not finite. Give `bounds`.")
    null, seen = np.vstack([found.null, found.soft, found.negative]), session.verdict.degeneracy
    is_undetermined = Degeneracy(null, null, found.frame.sizes(result.x)).moved
    is_undetermined |= seen.moved if seen else False
    doubt, axes = "", within(found.curved, session.is_free)
    if not (result.success or "maxiter" in options):
        doubt = f"No minimum was confirmed there. {result.message}"
    elif len(found.negative) or (found.is_regular and not found.is_confirmed):
        doubt = "Values of f do not follow it."
    return Measurement(result.x, result.fun, axes, null, is_undetermined, doubt)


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
        return Measurement(x, result.fun, tangents, tangents, np.zeros(n, dtype=bool), doubt)
    has_gradient = likelihood.jac and not any(block.is_differenced for block in blocks)
    limits = Box(box.lower[own], box.upper[own])
    slopes = gradient if has_gradient else None
    found = _in_box(lagrangian, slopes, x[own], limits, {"maxiter": 0}, likelihood.errordef)
    is_undetermined = tangents[found.is_undetermined].any(axis=0)
    axes, doubt = found.axes @ tangents, doubt or found.doubt
    return Measurement(x, result.fun, axes, found.null @ tangents, is_undetermined, doubt)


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
