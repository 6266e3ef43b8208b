"""Why a run has ended, and what its caller can do. A plain sentence comes before any number."""

import math

from .._problem.endings import Halt, Stall, Status
from .._problem.noise import Noise
from .._problem.point import Point

AT_MINIMUM = "Converged to a minimum."
SMALL_GAIN = "Converged: the last step hardly lowered f."
SHORT_STEP = "Converged: the last step was short."


def prediction(source: str, predicted: float, tolerance: float) -> str:
    return (
        f"{source} predicts a further decrease of {predicted:.3g}, "
        f"and up to {tolerance:.3g} is negligible."
    )


def wall(height: float) -> Halt:
    what = "is not finite" if height == math.inf else "jumps"
    size = "" if height == math.inf else f" The jump is {height:.3g}."
    return Halt(
        Status.STALLED,
        f"Stopped at a wall: f {what} right beside x, and no minimum is confirmed.{size} Give "
        "the limit as `bounds`, or change variables so that f is smooth and finite everywhere.",
    )


def kink(point: Point) -> Halt:
    return Halt(
        Status.KINK,
        f"Stopped at a kink: the slope of f jumps at x. There f = {point.f:.8g}, which may be the "
        "minimum, but no smooth test can tell. Round off each abs or max, or use a solver for "
        "nonsmooth problems.",
    )


def wrong_gradient(error: float, tolerance: float) -> Halt:
    return Halt(
        Status.STALLED,
        "The gradient (`jac`) disagrees with `fun`. Along a test direction its relative error "
        f"is {error:.3g} > {tolerance}, and f is smooth there. Run scipy_irn.check_derivatives, "
        "or leave `jac` out.",
    )


def floor(point: Point, rounding: float, noise: Noise, gtol: float | None, stall: Stall) -> Halt:
    """f is smooth as far as can be seen, and its noise or its rounding hides the rest."""
    if level := noise.level:
        cause, numbers = "Stopped by noise, which hides any further gain", f"There is {level}"
        cure = "compute f and g to more digits"
    else:
        cause = "Precision loss: rounding hides any further gain"
        numbers = f"The rounding in f is {rounding:.3g}"
        cure = "take any large constant out of f, or start from another `x0`"
    error = f" (uncertain by {point.g_error:.3g})" if point.g_error else ""
    numbers += f", {stall.reason}, and max|g| = {point.g_max:.3g}{error}"
    if gtol is None:
        message = f"{cause}, and no minimum is confirmed. {numbers}. To go on, {cure}."
    else:
        advice = f"Loosen or drop the tolerance, or {cure}."
        message = f"{cause}. {numbers}, against gtol = {gtol:.3g}. {advice}"
    return Halt(Status.STALLED, message)


def unbounded(point: Point) -> Halt:
    return Halt(
        Status.UNBOUNDED,
        f"The objective appears unbounded below. f = {point.f:.3g} and is still falling at "
        f"max|x| = {point.x_max:.3g}. Check its sign, or add bounds.",
    )
