"""Check and convert `constraints`, in every form that scipy takes."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._curvature.sources import is_strategy
from .._kernels.jit import Array
from .._problem.functions import Bound
from .._problem.matrices import as_pattern, is_finite, own_copy
from .._problem.rows import Block
from .arguments import SCHEMES

SINGLE = (Mapping, LinearConstraint, NonlinearConstraint)


def read_constraints(constraints: Any, n: int) -> list[Block]:
    if constraints is None or (hasattr(constraints, "__len__") and len(constraints) == 0):
        return []
    if isinstance(constraints, SINGLE):
        return [_read("constraints", constraints, n)]
    if not isinstance(constraints, Iterable) or isinstance(constraints, str):
        raise TypeError(
            f"`constraints` must be a constraint or a sequence of them; got {constraints!r:.80}."
        )
    return [_read(f"constraints[{i}]", given, n) for i, given in enumerate(constraints)]


def _read(name: str, given: Any, n: int) -> Block:
    if isinstance(given, LinearConstraint):
        return _linear(name, given, n)
    if isinstance(given, NonlinearConstraint):
        return _nonlinear(name, given, n)
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    raise TypeError(
        f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint; got {given!r:.80}."
    )


def _from_dict(name: str, given: Mapping[str, Any]) -> Block:
    if "type" not in given:
        raise KeyError(f"`{name}` has no 'type'; it must be 'eq' or 'ineq'.")
    kind = given["type"]
    if not isinstance(kind, str):
        raise TypeError(f"The 'type' of `{name}` must be 'eq' or 'ineq'; got {kind!r:.80}.")
    if kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"The 'type' of `{name}` must be 'eq' or 'ineq'; got {kind!r:.80}.")
    if not callable(given.get("fun")):
        raise ValueError(f"The 'fun' of `{name}` must be callable; got {given.get('fun')!r:.80}.")
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    jac, scheme = _derivative(name, given.get("jac"))
    high = np.array([0.0 if kind.lower() == "eq" else np.inf])
    fun, jac = (
        (Bound(given["fun"], args), jac and Bound(jac, args)) if args else (given["fun"], jac)
    )
    return Block(name, np.zeros(1), high, fun, jac, scheme=scheme)


def _derivative(name: str, jac: Any) -> tuple[Callable[..., Any] | None, str | None]:
    """The function, or else the scheme for differences."""
    if callable(jac):
        return jac, None
    if jac is None or (isinstance(jac, str) and jac in SCHEMES):
        return None, jac
    raise ValueError(
        f"The `jac` of `{name}` must be callable or one of {SCHEMES}; got {jac!r:.80}."
    )


def _linear(name: str, given: Any, n: int) -> Block:
    matrix = own_copy(given.A) if sparse.issparse(given.A) else np.array(given.A, float, ndmin=2)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(f"`{name}.A` has shape {matrix.shape}, but x0 has {n} entries.")
    if not is_finite(matrix):
        raise ValueError(f"`{name}.A` must be finite.")
    low, high = _limits(name, given)
    if low.size not in (1, m := matrix.shape[0]):
        raise ValueError(f"`{name}.A` has {m} rows, but there are {low.size} limits.")
    low, high = np.broadcast_to(low, m), np.broadcast_to(high, m)
    kept = np.asarray(given.keep_feasible, dtype=bool) & (low < high)
    return Block(name, low, high, matrix.dot, matrix=matrix, kept=kept if kept.any() else None)


def _nonlinear(name: str, given: Any, n: int) -> Block:
    if not callable(given.fun):
        raise TypeError(f"`{name}.fun` must be callable; got {given.fun!r:.80}.")
    low, high = _limits(name, given)
    jac, scheme = _derivative(name, given.jac)
    hess = given.hess
    if np.any(given.keep_feasible & (low < high)):
        raise ValueError(
            f"`{name}` sets `keep_feasible`, which only bounds and linear constraints can have. "
            "Drop it, and let `fun` return NaN where it is not defined."
        )
    if not (hess is None or callable(hess) or is_strategy(hess) or hess in SCHEMES):
        raise ValueError(
            f"`{name}.hess` must be callable, a HessianUpdateStrategy or one of {SCHEMES}; "
            f"got {hess!r:.80}."
        )
    step, pattern = given.finite_diff_rel_step, as_pattern(given.finite_diff_jac_sparsity)
    if step is not None and np.size(step) not in (1, n):
        raise ValueError(f"`{name}.finite_diff_rel_step` must be one number or {n}.")
    step = None if step is None else np.abs(np.broadcast_to(np.ravel(step), n), dtype=float)
    differencing = scheme, step, pattern, isinstance(hess, str)
    hess = hess if callable(hess) else None
    return Block(name, low, high, given.fun, jac, hess, None, None, *differencing)


def _limits(name: str, given: Any) -> tuple[Array, Array]:
    try:
        sides = (np.array(side, dtype=float).ravel() for side in (given.lb, given.ub))
        low, high = np.broadcast_arrays(*sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}.lb` and `{name}.ub` must be numbers of one shape: {error}"
        ) from None
    empty = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if empty.any():
        i = int(np.argmax(empty))
        raise ValueError(
            f"`{name}` leaves no value for its row {i}: lb is {low[i]} and ub is {high[i]}."
        )
    return low, high
