"""Why a run can go no further, and what its caller can do about that."""

import math
from enum import Enum

import numpy as np

from .._kernels.jit import Array
from .._problem.endings import Halt, Stall, Status
from .._problem.point import Iterate, Point
from .._problem.problem import Problem

LADDER = tuple(10.0**-power for power in range(4, 13))  # of a variable's size
CLEAR = 30.0  # roundings; a smaller bend has no order to show
# What a bend keeps of its size when the step is cut tenfold: 0.01 if f is smooth.
KINK_KEEPS, JUMP_KEEPS = 0.04, 0.5
RUNGS = 2  # in a row must agree


class Finding(Enum):
    """What a close look at f shows around a point where the run has stalled."""

    NOTHING = "nothing"
    WALL = "wall"
    KINK = "kink"


def look_closely(problem: Problem, point: Point, direction: Array) -> tuple[Finding, float]:
    """How f's second difference shrinks with the step; and for a wall, its height."""
    before, kinks, walls = math.nan, 0, 0
    room = np.minimum(*problem.box.room(point.x))
    direction = np.where(room > LADDER[0] * np.abs(direction), direction, 0.0)  # clipping is a kink
    for share in LADDER:
        ends = [problem.nearby(point, sign * share * direction) for sign in (1.0, -1.0)]
        if any((end == point.x).all() for end in ends):
            break
        bend = abs(sum(problem.functions.value(end) - point.f for end in ends))
        bend = math.inf if math.isnan(bend) else bend
        if bend <= CLEAR * problem.precision.rounding(point):
            break
        walls = walls + 1 if bend >= JUMP_KEEPS * before else 0
        kinks = kinks + 1 if KINK_KEEPS * before <= bend < JUMP_KEEPS * before else 0
        if walls >= RUNGS:
            return Finding.WALL, bend
        if kinks >= RUNGS:
            return Finding.KINK, 0.0
        before = bend
    return Finding.NOTHING, 0.0


def wall(height: float) -> Halt:
    what = "is not finite" if height == math.inf else f"jumps by {height:.3g}"
    return Halt(
        Status.STALLED,
        f"Stopped at a wall: f {what} right beside x, and no minimum is confirmed. Give the "
        "limit as `bounds`, or change variables so that f is smooth and finite everywhere.",
    )


def kink(point: Point) -> Halt:
    return Halt(
        Status.KINK,
        f"Stopped at a kink: the slope of f jumps at x, and f = {point.f:.8g} has stopped "
        "falling. x may be the minimum, but no smooth test can tell. Round off each abs or max, "
        "or use a solver for nonsmooth problems.",
    )


def wrong_gradient(error: float, tolerance: float) -> Halt:
    return Halt(
        Status.STALLED,
        "The gradient (`jac`) disagrees with `fun`: along a test direction its relative error "
        f"is {error:.3g} > {tolerance}, and f is smooth there. Run scipy_irn.check_derivatives, "
        "or leave `jac` out.",
    )


def floor(problem: Problem, point: Point, gtol: float | None, stall: Stall) -> Halt:
    """f is smooth as far as can be seen, and its noise or its rounding hides the rest."""
    if level := problem.precision.noise.level:
        cause = f"Stopped by noise: with {level}, no step gains"
        cure = "compute f and g to more digits"
    else:
        rounding = f"its rounding, {problem.precision.rounding(point):.3g}"
        cause = f"Precision loss: no step lowers f by more than {rounding}"
        cure = "take any large constant out of f, or start from another `x0`"
    cause = f"{cause} ({stall.reason})"
    error = f" (uncertain by {point.g_error:.3g})" if point.g_error else ""
    slope = f"max|g| = {point.g_max:.3g}{error}"
    if gtol is None:
        return Halt(
            Status.STALLED, f"{cause}, yet no minimum is confirmed; {slope}. To go on, {cure}."
        )
    advice = f"Loosen or drop the tolerance, or {cure}."
    return Halt(Status.STALLED, f"{cause}, and {slope}, against gtol = {gtol:.3g}. {advice}")


def unbounded(point: Iterate) -> Halt:
    return Halt(
        Status.UNBOUNDED,
        f"The objective appears unbounded below: f = {point.f:.3g} and still falling at "
        f"max|x| = {point.x_max:.3g}. Check its sign, or add bounds.",
    )
