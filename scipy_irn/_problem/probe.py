"""Resizing steps until the change in a function is clear of its error, and no larger.

Scales, central differences and measured Hessians all find their steps here. The first length of a
step is only a guess: the search can cross fifty decades either way.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._kernels.jit import Array, Flags, Indices
from .returns import quietly
from .stencil import Stencil

MOST_ROUNDS, MOST_RESIZING = 14, 1e4  # the second is the factor of one round
STRAIGHT = 1e-2  # a second difference under this share of the slope is never too large
PAST_STEEP = 10.0  # a step that is lengthened for its slope aims this far past ``steep``
RETREAT = 1e-2  # of the length, from a value that is not finite
NARROWEST_BRACKET = 1.5  # the ratio of a length that is too long to one that is too short

# The first and second derivatives per step, for the chosen steps of a stencil. Those of a vector
# function have a column for each of its rows.
Read: TypeAlias = Callable[[Indices], tuple[Array, Array]]


class Aim(NamedTuple):
    """The second differences that are acceptable, and a slope that excuses a low one.

    For a vector function, each field may have an entry for each row. A step is then too long if it
    is so for any row, and too short only if it is so for all.
    """

    low: Array | float
    best: Array | float
    high: Array | float
    steep: Array | float
    visible: Array | float = 0.0  # a step that shows no more change than this may go only as far as
    blind: Array | float = math.inf  # this length


class Reading(NamedTuple):
    """What was read at each step's last length."""

    slopes: Array
    seconds: Array
    resized: Flags | None = None  # None if every first length suited


def probe(read: Read, stencil: Stencil, aim: Aim) -> Reading:
    """Read each step, and resize it until its reading suits the aim or no better length is left."""
    pending = stencil.every
    slopes, seconds = read(pending)
    sizes = np.abs(seconds)
    if ((aim.low <= sizes) & (sizes <= aim.high)).all():
        return Reading(slopes, seconds)
    too_short, too_long = np.zeros(pending.size), np.full(pending.size, math.inf)
    for _ in range(MOST_ROUNDS):
        with quietly():
            lengths = np.abs(stencil.lengths[pending])
            factors = _factors(slopes[pending], seconds[pending], aim)
            is_unseen = _most(np.abs(slopes) + np.abs(seconds) - aim.visible)[pending] <= 0.0
            furthest = np.broadcast_to(aim.blind, too_short.shape)[pending] / lengths
            factors = np.where(is_unseen, np.minimum(factors, np.maximum(furthest, 1.0)), factors)
            too_short[pending[factors > 1.0]] = lengths[factors > 1.0]
            too_long[pending[factors < 1.0]] = lengths[factors < 1.0]
            shortest, longest = too_short[pending] / lengths, too_long[pending] / lengths
            is_open = (factors == RETREAT) | (longest >= NARROWEST_BRACKET * shortest)
            is_due = (factors != 1.0) & is_open
            is_inside = (shortest < factors) & (factors < longest)
            factors = np.where(is_inside, factors, np.sqrt(shortest * longest))
        if not (pending := stencil.resize(pending[is_due], factors[is_due])).size:
            break
        slopes[pending], seconds[pending] = read(pending)
    return Reading(slopes, seconds, (too_short > 0.0) | (too_long < math.inf))


def _factors(slopes: Array, seconds: Array, aim: Aim) -> Array:
    """By which each step should change."""
    slopes, seconds = np.abs(slopes), np.abs(seconds)
    to_best, steepness = _most(seconds / aim.best) ** -0.5, _most(slopes / aim.steep)
    is_long = _most(seconds / np.maximum(aim.high, STRAIGHT * slopes)) > 1.0
    is_short = (_most(seconds / aim.low) < 1.0) & (steepness < 1.0)
    longer = np.where(is_short, np.fmin(to_best, PAST_STEEP / steepness), 1.0)
    factors = np.clip(np.where(is_long, to_best, longer), 1.0 / MOST_RESIZING, MOST_RESIZING)
    return np.where(_most(seconds) < math.inf, factors, RETREAT)


def _most(values: Array) -> Array:
    """For each step, over the rows."""
    return values.reshape(len(values), -1).max(axis=1)
