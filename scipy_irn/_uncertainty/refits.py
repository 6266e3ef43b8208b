"""The profile by refits, each with the aim held; and the ends that are found on it."""

import math

from scipy.optimize import brentq

from .._kernels.jit import Array
from .._problem.endings import Status
from .aims import Aim, Along
from .direct import CONFIRMED, by_quasi_newton, by_sqp
from .minimum import Minimum

GROWTH, FARTHEST = 3.0, 1e12  # of the aim, from refit to refit; and times its scale
LEVEL, LEVEL_REFITS = 0.02, 4  # of the rise still lacking; so many smaller gains show no end
MOST_REFITS = 60  # in the search for one crossing
UNDEFINED = 1e3  # standard errors, which stand in for a refit that fails


class NoEnd(Exception):
    """f never rises enough."""


class Profile:
    """The least rise for each value of the aim. Each refit starts from the nearest before it."""

    def __init__(self, minimum: Minimum, aim: Aim) -> None:
        self._minimum, self._aim = minimum, aim
        self.points: dict[float, Array] = {}
        self._rises = {0.0: 0.0} if aim.start is minimum.x else {}

    def __call__(self, value: float) -> float:
        """NaN if the refit fails."""
        if value not in self._rises:
            self._rises[value] = self._refit(value)
        return self._rises[value]

    def _refit(self, value: float) -> float:
        minimum, nearer = self._minimum, [known for known in self.points if known < value]
        start = self.points[max(nearer)] if nearer else self._aim.start
        found = minimum.likelihood.minimised(*self._aim.pinned(start, value))
        is_level = found.status == Status.STALLED and minimum.runs_off.any()  # on the plateau
        if not (found.success or found.status == Status.KINK or is_level):
            return math.nan
        self.points[value] = found.x
        return minimum.checked(found.x, (found.fun - minimum.f) / minimum.unit)


def end_point(minimum: Minimum, aim: Along, target: float) -> Array | None:
    """Where the aim is greatest, among the points with no more than this rise. None if unknown."""
    if aim.runs_off:
        raise NoEnd
    if aim.limit == 0.0:
        return aim.start
    found = by_quasi_newton(minimum, aim, target) if minimum.has_model else None
    if found is None and minimum.likelihood.blocks:
        found = by_sqp(minimum, aim, target)
    return _by_refits(minimum, aim, target) if found is None else found


def _by_refits(minimum: Minimum, aim: Along, target: float) -> Array | None:
    profile, sigmas = Profile(minimum, aim), math.sqrt(2.0 * target)
    inner, outer, level = 0.0, min(sigmas * aim.scale, aim.limit), 0
    while (rise := profile(outer)) < target:
        if outer == aim.limit:
            return profile.points[outer]
        level = (level + 1) * (rise - profile(inner) < LEVEL * (target - rise))
        is_endless = level >= LEVEL_REFITS or outer > FARTHEST * aim.scale
        if is_endless and aim.limit == math.inf:
            raise NoEnd
        inner, outer = outer, aim.limit if is_endless else min(GROWTH * outer, aim.limit)

    def miss(value: float) -> float:
        """In standard errors, which makes it nearly linear. 0 ends the search."""
        rise = profile(value)
        excess = UNDEFINED if math.isnan(rise) else math.sqrt(2.0 * max(rise, 0.0)) - sigmas
        return excess if abs(excess) > 0.2 * CONFIRMED else 0.0

    if miss(inner) > 0.0:  # a contour's line that starts outside it
        lowest = minimum.likelihood.minimised(aim.start, minimum.box, aim.constraints).x
        inner, outer = min(aim(lowest), 0.0), 0.0
        if miss(inner) > 0.0:
            return None
    value = brentq(
        miss, inner, outer, xtol=1e-12 * (outer - inner), maxiter=MOST_REFITS, disp=False
    )
    return profile.points[value] if abs(miss(value)) <= 2.0 * CONFIRMED else None
