"""Check and convert the arguments that ``least_squares`` and ``curve_fit`` share."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._kernels.jit import Array
from .._problem.box import NO_BOUNDS, Box
from .._problem.losses import LOSSES, Loss
from .._protocol.arguments import SCHEMES, read_bounds, read_start
from .._protocol.observers import parameters_of

METHODS = ("trf", "dogbox", "lm")


class Unset(float):
    """scipy's default for a tolerance, which the caller has not given."""


UNSET, UNBOUNDED = Unset(1e-8), (-np.inf, np.inf)


def sides_of(bounds: Any) -> Any:
    """The lower bounds and the upper ones, as they were given."""
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("`bounds` must contain 2 elements: the lower bounds, and the upper ones.")
    return bounds


def read_box(bounds: Any, n: int) -> Box:
    if isinstance(bounds, Bounds):
        return read_bounds(bounds, n)
    sides = [np.asarray(side, dtype=float) for side in sides_of(bounds)]
    if shapes := {side.shape for side in sides} - {(), (n,)}:
        raise ValueError(f"Inconsistent shapes between `bounds`, {shapes.pop()}, and `x0`, {(n,)}.")
    return read_bounds(Bounds(*sides), n)


def read_guess(x0: Any, bounds: Any) -> tuple[Array, Box]:
    start = read_start(x0, None)[0]
    box = NO_BOUNDS if bounds is UNBOUNDED else read_box(bounds, start.size)
    if box.lower.size and (is_outside := box.clip(start) != start).any():
        raise ValueError(
            f"Initial guess is outside of provided bounds: `x0` has {start[is_outside][0]:g} at "
            f"index {np.argmax(is_outside)}."
        )
    return start, box


def read_loss(loss: Any, scale: Any) -> tuple[Loss | None, float]:
    if not (callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
        raise ValueError(f"`loss` must be one of {tuple(LOSSES)} or a callable; got {loss!r:.80}.")
    if loss != "linear" and not 0.0 < abs(scale) < np.inf:
        raise ValueError(f"`f_scale` must be finite and not 0; got {scale!r}.")
    return loss if callable(loss) else LOSSES[loss], float(scale)


def read_tolerances(*given: float | None) -> tuple[float, float, float]:
    if given == (None,) * 3:
        raise ValueError("At least one of `ftol`, `xtol` and `gtol` must not be None.")
    found = []
    for each in given:
        found.append(0.0 if each is None or each is UNSET else float(each))
    return found[0], found[1], found[2]


def check_choices(jac: Any, method: Any, x_scale: Any, tr_solver: Any, verbose: Any) -> None:
    """Three of these change nothing here, but a slip in one is still the caller's to know."""
    for name, value, allowed in (
        ("jac", SCHEMES[0] if callable(jac) else jac, SCHEMES),
        ("method", method, METHODS),
        ("tr_solver", tr_solver, (None, "exact", "lsmr")),
        ("verbose", verbose, (0, 1, 2)),
    ):
        if isinstance(value, np.ndarray) or value not in allowed:
            kind = "a callable or one" if name == "jac" else "one"
            raise ValueError(f"`{name}` must be {kind} of {allowed}; got {value!r:.80}.")
    if not (x_scale is None or (isinstance(x_scale, str) and x_scale == "jac")):
        scales = np.asarray(x_scale)
        if scales.dtype.kind not in "iuf" or not ((scales > 0) & (scales < np.inf)).all():
            raise ValueError(f"`x_scale` must be 'jac' or positive numbers; got {x_scale!r:.80}.")


def parameter_names(f: Callable[..., Any]) -> list[str]:
    named = [p.name for p in parameters_of(f) if p.kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD]
    return named[1:]
