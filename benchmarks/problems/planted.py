"""Seeded convex problems with a planted minimum, in arbitrary units.

Their constraints may repeat each other, or be active with no multiplier.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from . import Constrained

DECADES = 6  # f, each variable and each row are rescaled by up to this many, either way
NEAR = 1e-3  # in each variable's natural units
PRECISION = 1e-6  # of f and of each row, in theirs
# "idle" adds a row that every x meets, to rounding. A linear programme's optimum may be a face.
KINDS = "convex", "linear", "idle", "infeasible", "unbounded"


@dataclass(frozen=True)
class Planted:
    """A constrained problem that was built around a known minimum."""

    problem: Constrained
    minimum: np.ndarray
    units: np.ndarray
    sizes: np.ndarray  # the units of f, and then of the rows

    def arguments(self, given: str) -> dict[str, Any]:
        """For ``minimize``, with this much of the derivatives."""
        p, has_first, has_second = self.problem, given != "function", given == "hess"
        derivatives = {"jac": p.jacobian} if has_first else {}
        derivatives |= {"hess": p.rows_hess} if has_second else {}
        return {
            **{"fun": p.fun, "x0": p.x0, "bounds": p.bounds},
            **{"jac": p.jac if has_first else None, "hess": p.hess if has_second else None},
            "constraints": NonlinearConstraint(p.rows, p.low, p.high, **derivatives),
        }

    def is_solved_by(self, x: np.ndarray) -> bool:
        return bool(np.abs((x - self.minimum) / self.units).max() <= NEAR)

    def is_optimal(self, x: np.ndarray) -> bool:
        """Whether x is feasible, with the least f."""
        p, values = self.problem, self.problem.rows(x)
        errors = np.append(p.fun(x) - p.fun(self.minimum), values - np.clip(values, p.low, p.high))
        return bool(np.abs(errors / self.sizes).max() <= PRECISION)


def plant(seed: int, kind: str = "convex") -> Planted:
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 9))
    m = int(rng.integers(1, n + 3))
    centre, normals = rng.normal(0, 2, n), rng.normal(size=(m, n))
    kinds = rng.choice(["equal", "firm", "weak", "slack"], m, p=[0.25, 0.35, 0.1, 0.3])
    if m > 1 and rng.random() < 0.3:
        normals[-1], kinds[-1] = 2 * normals[0], kinds[0]
    bends = rng.exponential(0.3, (m, n)) * ((kinds != "equal") & (rng.random(m) < 0.7))[:, None]
    y = rng.exponential(1, m) * np.select(
        [kinds == "firm", kinds == "equal"], [1, rng.choice([-1, 1], m)]
    )
    is_held = rng.random(n) < 0.2
    slope = -y @ normals + is_held * rng.exponential(1, n)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-0.7, 0.7, (n, 1))
    size, *others = 10 ** rng.uniform(-DECADES, DECADES, 1 + n + m)
    units, sizes, level = np.array(others[:n]), np.array(others[n:]), rng.choice([0.0, 10.0])

    offsets = rng.normal(size=m) * rng.integers(2)
    room = (kinds == "slack") * rng.exponential(1, m)
    lower = np.where(is_held, centre, np.where(rng.random(n) < 0.3, centre - 3, -np.inf))
    x0 = np.maximum(centre + rng.normal(0, 2, n), lower) * (rng.random(n) > 0.15)
    idle = np.zeros((m, n))
    if kind == "linear":
        turn, bends = 0 * turn, 0 * bends
    elif kind == "unbounded":  # along a ray that no row or bound is in the way of
        ray = np.abs(rng.normal(size=n))
        across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
        normals, turn, bends = normals @ across, turn @ across * rng.integers(2), 0 * bends
        slope = slope @ across - ray
    elif kind != "convex":  # one more row: the first turned round, or else nothing
        is_idle = kind == "idle"
        normals, idle = (
            np.vstack([normals, -normals[0] * (not is_idle)]),
            np.vstack([idle, idle[0]]),
        )
        idle[-1], bends = rng.normal(size=n) * is_idle, np.vstack([bends, np.zeros(n)])
        kinds, sizes = np.append(kinds, "equal" if is_idle else "firm"), np.append(sizes, sizes[0])
        offsets, room = np.append(offsets, 0), np.append(room, (-room[0] - 0.1) * (not is_idle))

    def rows(x: np.ndarray) -> np.ndarray:
        u = away(x)
        residue = idle @ (u + 1) - idle @ u - idle.sum(axis=1)
        return sizes * (offsets + normals @ u + bends @ u**2 / 2 + residue)

    def away(x: np.ndarray) -> np.ndarray:
        return x / units - centre

    def fun(x: np.ndarray) -> float:
        v = turn @ away(x)
        return size * (level + slope @ away(x) + np.sum(v**2 / 2 + v**4 / 40))

    def jac(x: np.ndarray) -> np.ndarray:
        v = turn @ away(x)
        return size * (slope + (v + v**3 / 10) @ turn) / units

    def hess(x: np.ndarray) -> np.ndarray:
        return size * (turn / units).T * (1 + 0.3 * (turn @ away(x)) ** 2) @ (turn / units)

    high = sizes * (offsets + room)
    problem = Constrained(
        f"planted {seed}", np.maximum(x0, lower) * units, fun, jac, rows,
        lambda x: sizes[:, None] * (normals + bends * away(x)) / units,
        np.where(kinds == "equal", high, -np.inf), high, Bounds(lower * units, np.inf), hess,
        lambda x, v: np.diag((v * sizes) @ bends / units**2),
    )  # fmt: skip
    return Planted(problem, centre * units, units, np.append(size, sizes))
