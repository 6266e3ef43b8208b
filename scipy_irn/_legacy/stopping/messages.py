"""Why a run has ended, and what its caller can do. A plain sentence comes before any number."""

from ..._problem.endings import Halt, Stall, Status
from ..problem.point import AnyPoint, Point
from ..problem.problem import Problem


def kink(point: Point) -> Halt:
    return Halt(
        Status.KINK,
        f"Stopped at a kink: the slope of f jumps at x. There f = {point.f:.8g}, which may be the "
        "minimum, but no smooth test can tell. Round off each abs or max, or use a solver for "
        "nonsmooth problems.",
    )


def floor(problem: Problem, point: Point, gtol: float | None, stall: Stall) -> Halt:
    """f is smooth as far as can be seen, and its noise or its rounding hides the rest."""
    if level := problem.precision.noise.level:
        cause, numbers = "Stopped by noise, which hides any further gain", f"There is {level}"
        cure = "compute f and g to more digits"
    else:
        cause = "Precision loss: rounding hides any further gain"
        numbers = f"The rounding in f is {problem.precision.rounding(point):.3g}"
        cure = "take any large constant out of f, or start from another `x0`"
    error = f" (uncertain by {point.g_error:.3g})" if point.g_error else ""
    numbers += f", {stall.reason}, and max|g| = {point.g_max:.3g}{error}"
    if gtol is None:
        message = f"{cause}, and no minimum is confirmed. {numbers}. To go on, {cure}."
    else:
        advice = f"Loosen or drop the tolerance, or {cure}."
        message = f"{cause}. {numbers}, against gtol = {gtol:.3g}. {advice}"
    return Halt(Status.STALLED, message)


def unbounded(point: AnyPoint) -> Halt:
    return Halt(
        Status.UNBOUNDED,
        f"The objective appears unbounded below. f = {point.f:.3g} and is still falling at "
        f"max|x| = {point.x_max:.3g}. Check its sign, or add bounds.",
    )
