"""Small constrained problems from practice, cheap in numpy and written for SLSQP."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import Bounds

from ..kkt import FEASIBLE, SAME_F, is_solution
from . import Constrained

Function = Callable[[np.ndarray], Any]
Row = tuple[str, Function, Function]  # "eq" or "ineq", the values and their Jacobian
TICK = 0.2  # seconds, between two controls of the car


@dataclass(frozen=True)
class Practical:
    """Minimise ``fun``, with each row equal to 0 or at least 0."""

    x0: np.ndarray
    fun: Function
    jac: Function
    rows: list[Row]
    bounds: Bounds
    least: float | None = None  # f, if it is known

    def arguments(
        self, has_derivatives: bool, wrap: Callable[[Function], Function] = lambda f: f
    ) -> dict[str, Any]:
        """For ``minimize``."""
        constraints = [
            {"type": kind, "fun": wrap(fun)} | ({"jac": wrap(jac)} if has_derivatives else {})
            for kind, fun, jac in self.rows
        ]
        given = {"fun": wrap(self.fun), "jac": wrap(self.jac) if has_derivatives else None}
        return given | {"x0": self.x0, "bounds": self.bounds, "constraints": constraints}

    def is_solved_by(self, x: np.ndarray) -> bool:
        problem = self.stacked()
        if self.least is None:
            return is_solution(problem, x)
        excess = problem.rows(x) - np.clip(problem.rows(x), problem.low, problem.high)
        return np.abs(excess).max() <= FEASIBLE and self.fun(x) - self.least <= SAME_F * abs(
            self.least
        )

    def stacked(self) -> Constrained:
        limits = [0.0 if kind == "eq" else np.inf for kind, _, _ in self.rows]
        high = np.repeat(limits, [np.size(fun(self.x0)) for _, fun, _ in self.rows])
        return Constrained(
            "", self.x0, self.fun, self.jac,
            lambda x: np.hstack([fun(x) for _, fun, _ in self.rows]),
            lambda x: np.vstack([jac(x) for _, _, jac in self.rows]),
            np.zeros(high.size), high, self.bounds,
        )  # fmt: skip


def tank(rng: Generator, n: int) -> Practical:
    """The cheapest cylinder, in radius and height, that holds a volume."""
    volume, (ends, wall) = 10 ** rng.uniform(0, 2), rng.uniform(50, 400, 2)
    holds: Row = (
        "ineq",
        lambda x: np.pi * x[0] ** 2 * x[1] - volume,
        lambda x: np.pi * np.array([2 * x[0] * x[1], x[0] ** 2]),
    )
    return Practical(
        np.ones(n),
        lambda x: 2 * np.pi * x[0] * (ends * x[0] + wall * x[1]),
        lambda x: 2 * np.pi * np.array([2 * ends * x[0] + wall * x[1], wall * x[0]]),
        [holds],
        Bounds(np.full(n, 0.1), np.full(n, 20.0)),
    )


def portfolio(rng: Generator, n: int) -> Practical:
    """The best mean and variance, long only, with a cap on concentration."""
    loadings = rng.normal([0.15, 0, 0], 0.05, (n, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.35, n) ** 2)
    means = 0.02 + 0.3 * loadings[:, 0] + rng.normal(0, 0.03, n)
    return Practical(
        np.full(n, 1 / n),
        lambda w: 2 * w @ covariance @ w - means @ w,
        lambda w: 4 * covariance @ w - means,
        [
            ("eq", lambda w: w.sum() - 1, np.ones_like),
            ("ineq", lambda w: 2.5 / n - w @ w, lambda w: -2 * w),
        ],
        Bounds(np.zeros(n), np.ones(n)),
    )


def truss(rng: Generator, n: int) -> Practical:
    """The lightest cantilever of square, braced bays, within limits on each bar's stress."""
    bays = n // 5
    nodes = np.array([(i, j) for i in range(bays + 1) for j in (0, 1)], dtype=float)
    bay = ((0, 2), (1, 3), (2, 3), (0, 3), (1, 2))
    bars = np.array([(2 * i + a, 2 * i + b) for i in range(bays) for a, b in bay])
    lengths = np.linalg.norm(spans := nodes[bars[:, 1]] - nodes[bars[:, 0]], axis=1)
    stretch = np.zeros((n, len(nodes), 2))
    stretch[range(n), bars[:, 1]], stretch[range(n), bars[:, 0]] = spans, -spans
    strain = stretch[:, 2:].reshape(n, -1) / lengths[:, None] ** 2  # two nodes are in the wall
    loads = rng.normal([0, -1e4], 3e3, (2 * bays, 2)).ravel()
    allowed = 1.5e4  # N/cm², as areas are in cm²

    def stiffness(areas: np.ndarray) -> np.ndarray:
        return strain.T * (areas * lengths) @ strain

    def margins(areas: np.ndarray) -> np.ndarray:
        shares = strain @ np.linalg.solve(stiffness(areas), loads) / allowed
        return np.concatenate([1 - shares, 1 + shares])

    def slopes(areas: np.ndarray) -> np.ndarray:
        responses = np.linalg.solve(stiffness(areas), strain.T)
        changes = strain @ responses * (lengths * (loads @ responses)) / allowed
        return np.concatenate([changes, -changes])

    masses = 0.785 * lengths
    return Practical(
        np.full(n, 10.0),
        lambda areas: masses @ areas,
        lambda areas: masses,
        [("ineq", margins, slopes)],
        Bounds(np.full(n, 0.2), np.full(n, 1e3)),
    )


def arm(rng: Generator, n: int) -> Practical:
    """The joint angles nearest to a rest pose, that put a planar arm's tip on a target."""
    links, rest, later = rng.uniform(0.5, 1.5, n) / n, rng.normal(0, 0.3, n), np.tri(n)
    turn = rng.uniform(0.3, 1.2)
    target = 0.75 * links.sum() * np.array([np.cos(turn), np.sin(turn)])

    def miss(angles: np.ndarray) -> np.ndarray:
        headings = np.cumsum(angles)
        return np.array([np.cos(headings), np.sin(headings)]) @ links - target

    def slopes(angles: np.ndarray) -> np.ndarray:
        headings = np.cumsum(angles)
        return np.array([-np.sin(headings), np.cos(headings)]) * links @ later

    return Practical(
        np.full(n, 1 / n),
        lambda angles: np.sum((angles - rest) ** 2),
        lambda angles: 2 * (angles - rest),
        [("eq", miss, slopes)],
        Bounds(np.full(n, -1.5), np.full(n, 1.5)),
    )


def equilibrium(rng: Generator, n: int, decades: float = 3.0, floor: float = 1e-10) -> Practical:
    """The least Gibbs energy of an ideal gas, whose amounts span so many decades."""
    elements = max(2, n // 4)
    atoms = np.hstack([np.eye(elements), rng.integers(0, 4, (elements, n - elements))])
    atoms[0, atoms.sum(axis=0) == 0] = 1
    best = 10 ** -rng.uniform(0, np.where(np.arange(n) % 3, decades, 1))
    energies = -rng.uniform(3, 8, elements) @ atoms - np.log(best / best.sum())
    totals = atoms @ best

    def energy(moles: np.ndarray) -> float:
        return moles @ (energies + np.log(moles / moles.sum()))

    return Practical(
        np.full(n, 0.1),
        energy,
        lambda moles: energies + np.log(moles / moles.sum()),
        [("eq", lambda moles: atoms @ moles - totals, lambda moles: atoms)],
        Bounds(np.full(n, floor), np.full(n, np.inf)),
        energy(best),
    )


def car(
    rng: Generator, n: int, state: tuple[float, ...] = (0.0, 0.0, 0.0, 8.0), ahead: float = 0.0
) -> Practical:
    """Single shooting: accelerations, then turning rates, that keep a lane and miss a disc.

    The state is two coordinates, the heading and the speed.
    """
    steps, (east, north, heading, speed) = n // 2, state
    sums = TICK * np.tri(steps)
    centre = np.array([[ahead or steps + 3.0], [rng.uniform(-0.6, -0.3)]])
    costs = np.repeat([0.1, 2.0], steps)

    def path(u: np.ndarray) -> tuple[np.ndarray, ...]:
        speeds, headings = speed + sums @ u[:steps], heading + sums @ u[steps:]
        units = np.array([np.cos(headings), np.sin(headings)])
        return [[east], [north]] + speeds * units @ sums.T, units, headings, speeds

    def moves(units: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """Of each coordinate at each step, with each control."""
        turned = speeds * units[::-1] * [[-1], [1]]
        return np.concatenate([sums * each[:, None] @ sums for each in (units, turned)], axis=2)

    def fun(u: np.ndarray) -> float:
        places, _, headings, speeds = path(u)
        return np.sum(places[1] ** 2 + headings**2 + (speeds - 10) ** 2) + costs @ u**2

    def jac(u: np.ndarray) -> np.ndarray:
        places, units, headings, speeds = path(u)
        direct = np.concatenate([(speeds - 10) @ sums, headings @ sums]) + costs * u
        return 2 * (direct + places[1] @ moves(units, speeds)[1])

    def slopes(u: np.ndarray) -> np.ndarray:
        places, units, _, speeds = path(u)
        return 2 * np.sum((places - centre)[:, :, None] * moves(units, speeds), axis=0)

    clear: Row = "ineq", lambda u: np.sum((path(u)[0] - centre) ** 2, axis=0) - 1.5**2, slopes
    limits = np.repeat([2.5, 0.8], steps)
    return Practical(np.zeros(n), fun, jac, [clear], Bounds(-limits, limits))


SIZES = {
    tank: (2,),
    portfolio: (4, 12, 40, 150),
    truss: (5, 10, 40),
    arm: (3, 7, 20),
    equilibrium: (5, 10, 30),
    car: (10, 30, 80),
}


def problems(first: int, count: int = 2) -> dict[str, Practical]:
    """Every family at each of its sizes, from so many seeds."""
    return {
        f"{make.__name__}/{n}/{seed}": make(np.random.default_rng([seed, n]), n)
        for make, sizes in SIZES.items()
        for n in sizes
        for seed in range(first, first + count)
    }
