"""What every success must satisfy, whichever test gave it. This makes no call of f."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._problem.endings import Status, Verdict

NOISIER = 100.0  # times an earlier error; the run goes back by itself at a smaller factor
CLEAR = 10.0  # times the error, for a decrease to show that f has any shape
DRIFTED = 1e3  # times the violation that was allowed at an earlier point


class Value(NamedTuple):
    """f at an accepted point, which under constraints is feasible."""

    f: float
    error: float  # the change in f that its values cannot vouch for there

    @property
    def ceiling(self) -> float:
        """A point is accepted for its low f, so that counts twice."""
        return self.f + 2.0 * self.error


class Grounds(NamedTuple):
    """What a success rests on."""

    here: Value
    earlier: Sequence[Value]
    has_unchecked_scales: bool  # from a warm start
    is_noisy: bool = False
    has_seen_curvature: bool = True  # along any direction, if the Hessian was measured
    total_decrease: float = math.inf
    violation: float = 0.0  # as a multiple of what was allowed where f first was this low


def checked(verdict: Verdict, grounds: Grounds) -> Verdict:
    """The same success, or a failure that says which condition it breaks."""
    if objection := _objection(grounds):
        return Verdict(Status.STALLED, f"No minimum is confirmed, because {objection}")
    return verdict


def _objection(grounds: Grounds) -> str | None:
    here = grounds.here
    for earlier in grounds.earlier:
        if here.f > earlier.ceiling:
            return (
                f"an earlier point was lower. There f = {earlier.f:.10g}, and here "
                f"{here.f:.10g}. Try another `x0`."
            )
        is_noisier = grounds.is_noisy and here.error > NOISIER * earlier.error
        if is_noisier and here.ceiling > earlier.ceiling:
            return (
                "f is too noisy here to tell whether x improves on an earlier point. Its error "
                f"is {here.error:.3g} here, and {earlier.error:.3g} there. Add bounds."
            )
    if grounds.is_noisy and not grounds.has_seen_curvature:
        if grounds.total_decrease <= CLEAR * here.error:
            return (
                f"noise hides every change in f. Its error is {here.error:.3g}. Start each "
                "variable at a value of the right size, or compute f to more digits."
            )
    if grounds.violation > DRIFTED:
        return (
            "x has drifted so far that rounding hides a violation of the constraints. That is "
            f"{grounds.violation:.3g} times what was allowed before the drift. Add bounds."
        )
    if grounds.has_unchecked_scales:
        return "the scales in `hess_inv0` were never checked against f. Leave that option out."
    return None
