"""Choosing a length along a line, from what is known of f at t = 0 and t = 1."""

import math


def shorter(slope: float, curvature: float, change: float) -> float:
    """The minimiser of the cubic with this slope and curvature at 0, kept within [0.1, 0.5]."""
    cubic = change - slope - 0.5 * curvature
    if not 0.0 < cubic < math.inf:
        return 0.5 if cubic <= 0.0 else 0.1
    root = math.sqrt(max(0.0, curvature * curvature - 12.0 * cubic * slope))
    best = -2.0 * slope / (curvature + root) if curvature > 0.0 else (root - curvature) / cubic / 6
    return min(0.5, max(0.1, best))


def parabola(slope: float, change: float) -> float:
    """The minimiser of the parabola with this slope at 0 and this change at 1."""
    second_diff = change - slope
    return -0.5 * slope / second_diff if second_diff > 0.0 else math.inf


def hermite(slope: float, change: float, end_slope: float) -> float:
    """The minimiser of the cubic with these slopes at 0 and 1; inf if it has none ahead."""
    cubic = slope + end_slope - 2.0 * change
    square = change - slope - cubic
    discriminant = square * square - 3.0 * cubic * slope
    if not discriminant >= 0.0 or square + math.sqrt(discriminant) <= 0.0:
        return math.inf
    return -slope / (square + math.sqrt(discriminant))


def longer(slope: float, curvature: float, change: float, end_slope: float) -> float:
    """Where the quartic through all of these turns up beyond t = 1, to the nearest half."""
    rest, rest_slope = change - slope - 0.5 * curvature, end_slope - slope - curvature
    quartic, cubic = rest_slope - 3.0 * rest, 4.0 * rest - rest_slope
    best, lowest = 1.0, change
    for t in (1.5, 2.0, 2.5, 3.0, 4.0):
        value = t * (slope + t * (0.5 * curvature + t * (cubic + t * quartic)))
        if value >= lowest:
            break
        best, lowest = t, value
    return best
