"""Seeded problems with known minima, each with a random mix of the troubles that real ones have."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import Bounds

from . import Problem

Curve = Callable[[np.ndarray], np.ndarray]


class Well(NamedTuple):
    """A convex function of one variable, with its minimum of 0 at 0."""

    value: Curve
    slope: Curve
    curvature: Curve


WELLS = {
    "square": Well(lambda z: z * z / 2, lambda z: z, np.ones_like),
    "cosh": Well(lambda z: np.cosh(z) - 1, np.sinh, np.cosh),
    "exponential": Well(lambda z: np.expm1(z) - z, np.expm1, np.exp),
    "robust": Well(
        lambda z: np.hypot(1, z) - 1, lambda z: z / np.hypot(1, z), lambda z: np.hypot(1, z) ** -3
    ),
    "quartic": Well(lambda z: z**4 / 4, lambda z: z**3, lambda z: 3 * z * z),
}
SIZES = ((1, 4), (2, 8), (2, 8), (5, 16), (5, 16), (17, 48), (49, 260))
PRECISION = 1e-6  # of f's own scale: a decrease above this matters
NOISES = 100.0  # and above this many times the noise


@dataclass(frozen=True)
class Trial:
    """A seeded problem, its troubles, and a judge of answers to it."""

    problem: Problem
    traits: dict[str, object]
    excess: Callable[[np.ndarray], float]  # over the minimum, as a multiple of what is allowed


def _mixing(rng: Generator, n: int, rank: int, condition: float) -> np.ndarray:
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (rank, n))
    return left * np.geomspace(1, condition**-0.5, rank) @ right[:rank]


def _traits(rng: Generator) -> dict:
    def sometimes(chance: float, value: float) -> float:
        return value if rng.random() < chance else 0.0

    low, high = SIZES[rng.integers(len(SIZES))]
    n, single = int(rng.integers(low, high + 1)), rng.random() < 0.1
    return {
        "n": n,
        "well": str(rng.choice(list(WELLS), p=[0.25, 0.25, 0.2, 0.2, 0.1])),
        "condition": 10 ** rng.uniform(0, 3 if single or n > 48 else 6),
        "lost rank": int(sometimes(0.12, min(n - 1, rng.integers(1, 3)))),
        "curved": sometimes(0.25, rng.uniform(0.1, 1)),
        "decades": sometimes(0.6, rng.uniform(0, 9)),
        "shift": sometimes(0.2 * (not single), 10 ** rng.uniform(1, 6)),
        "constant": sometimes(0.7, rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2 if single else 5)),
        "bounds": rng.random() < 0.3,
        "wall": rng.random() < 0.15,
        "float32": single,
        "noise": sometimes(0.35, 10 ** rng.uniform(-14, -4)),
    }


def make(seed: int, noisy: bool = True) -> Trial:
    """f is a sum of wells over z = A u, where u is x in natural units about the minimum."""
    rng = np.random.default_rng(seed)
    traits = _traits(rng)
    n, well, noise = traits["n"], WELLS[traits["well"]], traits["noise"] * noisy
    mix = _mixing(rng, n, n - traits["lost rank"], traits["condition"])
    f_unit, *units = 10 ** (traits["decades"] * rng.uniform(-1, 1, n + 1))
    unit, start = np.array(units), rng.normal(size=n) * 10 ** rng.uniform(-0.5, 0.5)
    centre = -start if rng.random() < 0.3 else rng.normal(size=n)  # the first gives x0 = 0
    best = unit * (centre + traits["shift"] * (rng.random(n) < 0.5))
    # Some variables end on a bound that f pushes against; others have one that it does not.
    sides, roles = np.sign(start), rng.integers(3, size=n) if traits["bounds"] else np.zeros(n)
    push, gap = sides * rng.uniform(0.01, 1, n) * (roles == 1), rng.uniform(0.01, 2, n)
    limit = best - sides * unit * np.choose(roles.astype(int), [np.inf, 0.0, gap])
    lower, upper = np.where(sides > 0, limit, -np.inf), np.where(sides > 0, np.inf, limit)
    normal = rng.normal(size=n) / np.sqrt(n)
    wall = max(0.0, normal @ start) + rng.uniform(0.05, 1) if traits["wall"] else np.inf
    bend = np.zeros(len(mix))
    bend[1::2] = traits["curved"]  # each odd z follows a parabola in the one before

    def coordinates(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u, z, and how fast each z moves with the one before."""
        u = (x - best) / unit
        before = np.roll(mix @ u, 1)
        return u, mix @ u + bend * np.sin(before) ** 2, bend * np.sin(2 * before)

    def excess(x: np.ndarray) -> float:
        u, z, _ = coordinates(x)
        return float(well.value(z).sum() + push @ u)

    def back(v: np.ndarray, lean: np.ndarray) -> np.ndarray:
        return v + np.roll(lean * v, -1)

    def seen(x: np.ndarray) -> np.ndarray:
        return x.astype(np.float32).astype(float) if traits["float32"] else x

    def reported(x: np.ndarray, value: np.ndarray | float, scale: np.ndarray | float) -> np.ndarray:
        if noise:
            scatter = np.random.default_rng([zlib.crc32(x.tobytes()), np.ndim(value)])
            value = value + noise * scatter.normal(size=np.shape(value))
        outside = normal @ ((x - best) / unit) > wall
        return seen(np.asarray(value * scale)) + (np.nan if outside else 0.0)

    def fun(x: np.ndarray) -> float:
        return float(reported(x, traits["constant"] + excess(seen(x)), f_unit))

    def jac(x: np.ndarray) -> np.ndarray:
        _, z, lean = coordinates(seen(x))
        return reported(x, back(well.slope(z), lean) @ mix + push, f_unit / unit)

    def hessp(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        u, z, lean = coordinates(x)
        moved = mix @ (p / unit)
        turning = np.roll(2 * bend * np.cos(2 * np.roll(mix @ u, 1)) * well.slope(z), -1)
        image = back(well.curvature(z) * (moved + lean * np.roll(moved, 1)), lean)
        return (image + turning * moved) @ mix * f_unit / unit

    x0 = best + unit * start
    eps, fall = np.finfo(np.float32 if traits["float32"] else float).eps, excess(x0)
    # Noise in g hides its square over the curvature; rounding in x acts through the slopes.
    hidden = (noise**2 + eps**2) * np.sum(np.linalg.pinv(mix) ** 2)
    hidden = hidden ** (2 / 3) if traits["well"] == "quartic" else hidden
    grain = eps * np.abs(best / unit)
    floor = noise + hidden + eps * (1 + abs(traits["constant"])) + grain @ (grain + np.abs(push))
    allowed = max(PRECISION * min(fall, max(1.0, abs(traits["constant"]))), NOISES * floor)
    problem = Problem(
        str(seed),
        *(x0, fun, jac, hessp, lambda x: np.array([hessp(x, row) for row in np.eye(n)])),
        Bounds(lower, upper) if traits["bounds"] else None,
    )
    return Trial(problem, traits, lambda x: excess(x) / allowed)
