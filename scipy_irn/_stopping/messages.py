"""Why a run has ended, and what its caller can do. A plain sentence comes before any number."""

import math

from .._kernels.jit import Indices
from .._problem.degeneracy import listed
from .._problem.endings import Halt, Stall, Status, Verdict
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


def kink_in(name: str, point: Point, violation: float) -> Halt:
    return Halt(
        Status.KINK,
        f"Stopped at a kink: the slope of {name} jumps at x. There f = {point.f:.8g}, with a "
        f"largest violation of {violation:.3g}. That may be the minimum, but no smooth test can "
        "tell. Write each abs, max or sort as smooth constraints: for abs(v), split the variable "
        "as v = p - q with p, q >= 0, and use p + q.",
    )


def wrong_jacobian(name: str, error: float, tolerance: float) -> str:
    return (
        f"The Jacobian (`jac`) of {name} disagrees with that constraint's values; "
        f"carrying on with differences. Along a test direction its relative error is {error:.3g} "
        f"> {tolerance}. Correct it, or leave that `jac` out."
    )


def infeasible(names: str, held: Indices, violation: float, is_linear: bool) -> Halt:
    """``held`` lists the variables whose bounds are in the way."""
    names += f" within the bounds on {listed(held, 'x[{}]'.format)}" if held.size else ""
    hope = "" if is_linear else ", or try another `x0`, as the search is local"
    return Halt(
        Status.INFEASIBLE,
        f"Infeasible: no point was found that meets {names}. x is the least infeasible point, "
        f"with a largest violation of {violation:.3g}. Relax one of them{hope}.",
    )


def constrained_stall(
    point: Point, violation: float, is_minimum: bool, trouble: Verdict | None, stall: Stall
) -> Halt:
    """``trouble`` is the latest that a subproblem met."""
    state = f"The largest violation is {violation:.3g}, "
    state += f"and the Lagrangian's gradient is {point.g_max:.3g}."
    if is_minimum:
        cause = "x is a minimum, but rounding keeps it from `gtol`. Loosen or drop that."
        return Halt(Status.STALLED, f"Precision loss: {cause} {state}")
    if trouble is not None:
        return Halt(trouble.status, f"{trouble.message} {state}")
    advice = "Check that the constraints are smooth, or try another `x0`."
    cause = f"{stall.reason}, and no minimum is confirmed."
    return Halt(Status.STALLED, f"Stalled: {cause} {state} {advice}")


LONG_VALLEY = Verdict(
    Status.STALLED,
    "Stopped in a long valley: the cost hardly falls, and no minimum is in sight. It may lie at "
    "infinity. Start nearer to the answer, or add bounds.",
)
