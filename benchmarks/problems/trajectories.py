"""Optimal control by trapezoidal collocation. The last variable is the duration, free or fixed.

The rocket, the steered particle and the catalyst follow the COPS set of Dolan, Moré and Munson.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from . import Constrained
from .bands import banded

Array = np.ndarray
Rates = Callable[..., Sequence[Array]]
IMAGINARY, SECOND = 1e-30, 1e-6  # steps for the rates' slopes, and for differences of those
FREE = np.nan


class Collocation:
    """The defects of the states at each node, with their sparse derivatives.

    ``rates`` takes the states and then the controls, each over all the nodes.
    """

    def __init__(self, rates: Rates, shape: tuple[int, int], states: int) -> None:
        self._rates, self._shape, self._states = rates, shape, states
        count, width = shape
        nodes, self._n = np.arange(count * width).reshape(shape), count * width + 1
        self._blocks = np.repeat(nodes, width), np.tile(nodes, width).ravel()
        self._own, rows = np.eye(states, width), np.arange((count - 1) * states)
        # A row's entries are at the node before it, at the node after, and at the duration.
        before = np.repeat(nodes[:-1], states, axis=0).ravel()
        columns = np.r_[before, before + width, np.full(rows.size, self._n - 1)]
        self._places = np.r_[np.repeat(rows, width), np.repeat(rows, width), rows], columns
        pattern = self.slopes(np.random.default_rng(0).uniform(1.0, 1.01, shape)).any(axis=0)
        own = np.tile((pattern | (self._own > 0)).ravel(), 2 * (count - 1))
        self._is_entry = np.append(own, np.ones(rows.size, dtype=bool))

    def rates(self, nodes: Array) -> Array:
        return np.column_stack(self._rates(*nodes.T))

    def slopes(self, nodes: Array) -> Array:
        moves = 1j * IMAGINARY * np.eye(nodes.shape[1])
        return np.stack([self.rates(nodes + move).imag for move in moves], axis=2) / IMAGINARY

    def defects(self, x: Array) -> Array:
        nodes, half = self._split(x)
        rates = self.rates(nodes)
        return (
            np.diff(nodes[:, : self._states], axis=0) - x[-1] * half * (rates[1:] + rates[:-1])
        ).ravel()

    def jacobian(self, x: Array) -> Any:
        nodes, half = self._split(x)
        rates, slopes = half * self.rates(nodes), x[-1] * half * self.slopes(nodes)
        parts = -self._own - slopes[:-1], self._own - slopes[1:], -rates[1:] - rates[:-1]
        entries = np.concatenate([part.ravel() for part in parts])[self._is_entry]
        places = tuple(each[self._is_entry] for each in self._places)
        return sparse.csr_array((entries, places), (parts[2].size, self._n))

    def hessian(self, x: Array, y: Array) -> Any:
        nodes, half = self._split(x)
        padded = np.pad(y.reshape(-1, self._states), ((1, 1), (0, 0)))
        weights = -half * (padded[1:] + padded[:-1])

        def pull(at: Array) -> Array:
            return np.einsum("ks,ksw->kw", weights, self.slopes(at))

        moves = SECOND * np.eye(nodes.shape[1])
        bends = np.stack([pull(nodes + move) - pull(nodes - move) for move in moves], axis=2)
        bends = x[-1] * (bends + bends.transpose(0, 2, 1)) / (4 * SECOND)
        mixed, own, last = (
            pull(nodes).ravel(),
            np.arange(nodes.size),
            np.full(nodes.size, nodes.size),
        )
        places = np.r_[self._blocks[0], own, last], np.r_[self._blocks[1], last, own]
        found = sparse.csr_array((np.r_[bends.ravel(), mixed, mixed], places), (self._n, self._n))
        found.eliminate_zeros()
        return found

    def _split(self, x: Array) -> tuple[Array, float]:
        return x[:-1].reshape(self._shape), 0.5 / (self._shape[0] - 1)


def _posed(
    name: str,
    rates: Rates,
    guess: Array,
    limits: tuple[Sequence[float], Sequence[float]],
    ends: tuple[Sequence[float], Sequence[float]],
    duration: tuple[float, float, float],
    gains: dict[int, float],
    effort: Sequence[float] | float = 0.0,
) -> Constrained:
    """f is these multiples of some variables, plus the mean of each one's effort times its square.

    The duration has its least value, its guess and its greatest.
    """
    system = Collocation(rates, guess.shape, len(ends[0]))
    lower, upper = (np.tile(np.array(side, dtype=float), (len(guess), 1)) for side in limits)
    for node, given in zip((0, -1), np.array(ends), strict=True):
        fixed = np.flatnonzero(~np.isnan(given))
        lower[node, fixed] = upper[node, fixed] = given[fixed]
    bounds = Bounds(np.append(lower, duration[0]), np.append(upper, duration[2]))
    slope, weights = np.zeros(guess.size + 1), np.append(0.0 * guess + effort, 0.0) / len(guess)
    slope[list(gains)] = list(gains.values())
    return Constrained(
        name,
        np.clip(np.append(guess, duration[1]), bounds.lb, bounds.ub),
        lambda x: slope @ x + weights @ x**2,
        lambda x: slope + 2 * weights * x,
        system.defects,
        system.jacobian,
        *np.zeros((2, (len(guess) - 1) * len(ends[0]))),
        bounds,
        lambda _: sparse.csr_array(banded(2 * weights)),
        system.hessian,
    )


def rocket(size: int) -> Constrained:
    """Goddard's: the greatest height against drag. The thrust has a singular arc."""

    def rates(height: Array, speed: Array, mass: Array, thrust: Array) -> Sequence[Array]:
        drag = 310 * speed**2 * np.exp(-500 * (height - 1))
        return speed, (thrust - drag) / mass - height**-2, -2 * thrust

    t = np.linspace(0, 1, size // 4)
    guess = np.column_stack([t**0, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t])
    limits, ends = ([1, 0, 0.6, 0], [np.inf, np.inf, 1, 3.5]), ([1, 0, 1], [FREE, FREE, 0.6])
    return _posed("rocket", rates, guess, limits, ends, (0, 1, np.inf), {-5: -1.0})


def cart_pole(size: int) -> Constrained:
    """A cart swings its pole upright in two seconds, with the least effort."""

    def rates(_: Array, angle: Array, speed: Array, spin: Array, force: Array) -> Sequence[Array]:
        sin, cos = np.sin(angle), np.cos(angle)
        push = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return speed, spin, push, -(push * cos + 9.81 * sin) / 0.5

    guess, most = (
        np.outer(np.linspace(0, 1, size // 5), [1, np.pi, 0, 0, 0]),
        [2, *[np.inf] * 3, 20],
    )
    limits, ends = (np.negative(most).tolist(), most), ([0, 0, 0, 0], [1, np.pi, 0, 0])
    return _posed("cart_pole", rates, guess, limits, ends, (2, 2, 2), {}, [0, 0, 0, 0, 1])


def lander(size: int) -> Constrained:
    """A soft landing on the Moon with the least fuel, in metres, seconds and kilograms."""

    def rates(*node: Array) -> Sequence[Array]:
        _, _, across, up, mass, thrust, tilt = node
        push = thrust / mass
        return across, up, push * np.sin(tilt), push * np.cos(tilt) - 1.62, -thrust / 3000

    start, end = [-2000, 1500, 60, -20, 1000], [0, 0, 0, 0, FREE]
    guess = np.linspace([*start, 2000, 0], [0, 0, 0, 0, 950, 2000, 0], size // 7)
    limits = [-np.inf, 0, -np.inf, -np.inf, 500, 500, -1.2], [*[np.inf] * 5, 4000, 1.2]
    return _posed("lander", rates, guess, limits, (start, end), (10, 60, 300), {-4: -1.0})


def steering(size: int) -> Constrained:
    """A particle under a constant thrust reaches a height and a speed in the least time."""

    def rates(_: Array, __: Array, across: Array, up: Array, angle: Array) -> Sequence[Array]:
        return across, up, 100 * np.cos(angle), 100 * np.sin(angle)

    guess, most = (
        np.outer(np.linspace(0, 1, size // 5), [0, 5, 45, 0, 0]),
        [*[np.inf] * 4, np.pi / 2],
    )
    limits, ends = (np.negative(most).tolist(), most), ([0, 0, 0, 0], [FREE, 5, 45, 0])
    return _posed("steering", rates, guess, limits, ends, (0, 1, np.inf), {-1: 1.0})


def catalyst(size: int) -> Constrained:
    """The mix of two catalysts along a reactor that gives the most product."""

    def rates(first: Array, second: Array, share: Array) -> Sequence[Array]:
        made = share * (first - 10 * second)
        return -made, made - (1 - share) * second

    guess, ends = np.tile([1.0, 0.0, 0.0], (size // 3, 1)), ([1, 0], [FREE, FREE])
    limits = [-np.inf, -np.inf, 0], [np.inf, np.inf, 1]
    return _posed("catalyst", rates, guess, limits, ends, (1, 1, 1), {-4: 1.0, -3: 1.0})


def oscillator(size: int) -> Constrained:
    """Van der Pol's is calmed by a bounded force, while its speed keeps above a limit."""

    def rates(place: Array, speed: Array, force: Array) -> Sequence[Array]:
        return speed, (1 - place**2) * speed - place + force

    limits, ends = ([-np.inf, -0.25, -1], [np.inf, np.inf, 1]), ([1, 0], [FREE, FREE])
    return _posed(
        "oscillator", rates, np.zeros((size // 3, 3)), limits, ends, (10, 10, 10), {}, 1.0
    )
