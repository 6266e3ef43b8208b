"""The surface on which the active constraints hold, with coordinates that have only bounds.

As in the reduced-gradient method, n of the variables and rows fix a point. Those that are held
keep their values, the others are the coordinates, and the remaining, basic variables follow.
"""

import math

import numpy as np
from scipy.linalg import qr

from .._kernels.jit import Array, Indices
from .._kernels.vectors import largest_ratio
from .._problem.box import NO_BOUNDS, Box
from .._problem.noise import seeded_vector
from .matrices import as_dense
from .model import Lagrangian
from .site import Site

FIRM = 1e-6  # a scaled multiplier above this holds its inequality
CLOSE = 1e-2  # of its size or width: a limit this near gets a coordinate, so that it is a bound
# The least part of a unit normal outside the span of those before it, for it to be chosen.
INDEPENDENT, INDEPENDENT_BY_DIFFERENCES, WELL_APART = 1e-9, 1e-6, 1e-3
SOUND, TRIED = 1e-2, 1e-3  # below that conditioning, a step of this share of the widths is tried
SETTLED = 1e-13  # the scaled distance from the surface, times that along it; f is off by as much
NEARLY = 1e-4  # and the most that their ratio may be,
GRAIN = 1e-14  # unless the first is this small, which is rounding
MOST_CORRECTIONS = 25
REACHED = 1e-9  # of its size, as a distance from a limit


class Surface:
    """Gives coordinates to the points at which the active constraints hold.

    Indices run over the rows and then the variables. Values are those of (c, x).
    """

    def __init__(self, model: Lagrangian, holds_inequalities: bool = True) -> None:
        self._problem, self.anchor, problem = model.problem, model.point.twin(), model.problem
        (widths, sizes, height), rows, m = model.scales, problem.rows, model.y.size
        self._widths, self.sizes, self._m = widths, np.append(sizes, widths), m
        self.low, self.high = problem.limits
        self.values, self.sides = np.append(self.anchor.c, self.anchor.x), model.sides
        y = model.least_multipliers()
        pushes = -(self.anchor.g + y @ self.anchor.jacobian) * (self.sides[m:] != 0.0)
        self.pulls = np.append(y, pushes)
        is_firm = self.sides * self.pulls * self.sizes > FIRM * height
        self.is_held = (self.low == self.high) | (is_firm & holds_inequalities)
        self.conditioning = 1.0  # the least part of a held normal outside the span of the others
        self.ends = np.where(self.sides < 0.0, self.low, self.high)
        self._chosen = chosen = self._choose(
            INDEPENDENT_BY_DIFFERENCES if rows.is_differenced else INDEPENDENT
        )
        self.moving = chosen[~self.is_held[chosen]]
        self._rows, self._others = chosen[chosen < m], chosen[chosen >= m] - m
        self._basic = np.setdiff1d(np.arange(problem.n), self._others, assume_unique=True)
        self._places = np.flatnonzero(~self.is_held[chosen])
        self._inverse = self.inverse_at(self.anchor)
        self.tangents = self._inverse[:, self._places]

    @property
    def box(self) -> Box:
        """Of the coordinates. A limit that the anchor has all but reached is moved to it."""
        start, low, high = (values[self.moving] for values in (self.values, self.low, self.high))
        slack = REACHED * self.sizes[self.moving]
        lower = np.where(start - low <= slack, start, low)
        upper = np.where(high - start <= slack, start, high)
        return Box(lower, upper) if np.isfinite([lower, upper]).any() else NO_BOUNDS

    def presses(self, u: Array) -> np.ndarray:
        """Which coordinates are still at a limit that the run's last step held."""
        values, moving = self.values[self.moving], self.moving
        is_reached = np.abs(values - self.ends[moving]) <= REACHED * self.sizes[moving]
        return (u == values) & (self.sides[moving] != 0.0) & is_reached

    @property
    def is_curved(self) -> bool:
        return not self._problem.rows.is_linear[self._rows].all()

    @property
    def held_inequalities(self) -> Indices:
        return self._chosen[(self.is_held & (self.low < self.high))[self._chosen]]

    def is_sound(self) -> bool:
        """Whether the coordinates reach beyond the anchor. Rows that nearly touch may not."""
        if self.conditioning >= SOUND or not (self.is_curved and self.moving.size):
            return True
        mix = seeded_vector(self.moving.size) * self.sizes[self.moving]
        u, mix = self.values[self.moving], mix / largest_ratio(self.tangents @ mix, self._widths)
        u = self.box.clip(u + self.box.fit(u, TRIED * mix))
        return self.locate(self.placed(u), self.anchor) is not None

    def inverse_at(self, site: Site) -> Array:
        """How x changes with each chosen value, by columns. NaN if they no longer fix x."""
        (k, n), widths, sizes = (self._rows.size, site.x.size), self._widths, self.sizes[self._rows]
        normals, inverse = as_dense(site.jacobian[self._rows]), np.zeros((n, n))
        try:
            block = np.linalg.inv(normals[:, self._basic] * widths[self._basic] / sizes[:, None])
        except np.linalg.LinAlgError:
            return inverse + math.nan
        block *= widths[self._basic, None] / sizes
        inverse[self._basic, :k] = block
        inverse[self._basic, k:] = -block @ normals[:, self._others]
        inverse[self._others, np.arange(k, n)] = 1.0
        return inverse

    def slopes(self, site: Site, gradient: Array) -> Array:
        """A gradient in x, as one in the chosen values. It has 0 for the others."""
        slopes = np.zeros(self.values.size)
        slopes[self._chosen] = gradient @ self.inverse_at(site)
        return slopes

    def tangents_at(self, site: Site) -> Array:
        return self.inverse_at(site)[:, self._places]

    def placed(self, u: Array, targets: Array | None = None) -> Array:
        """The values at these coordinates. Held ones are the anchor's, or else the targets."""
        values = (self.values if targets is None else targets).copy()
        values[self.moving] = u
        return values

    def step_to(self, values: Array, start: Site) -> Array:
        """The change in x from a site near the anchor, to first order."""
        return self._inverse @ (values - np.concatenate([start.c, start.x]))[self._chosen]

    def locate(self, values: Array, near: Site, enough: Array | None = None) -> Site | None:
        """The site with these chosen values, by Broyden's method from one near it.

        Each row gets within ``enough``, or as near as it can. By default it gets near enough
        for a value of f, and the answer is None if it cannot.
        """
        problem, rows, widths, anchor = self._problem, self._rows, self._widths, self.anchor.x
        site, inverse, last = near, self._inverse[:, : rows.size], math.inf
        targets, places, sizes = values[rows], values[self._m + self._others], self.sizes[rows]
        misses, step = targets - near.c[rows], self.step_to(values, near)
        for count in range(MOST_CORRECTIONS):
            x = site.x + step
            x[self._others] = places
            off, along = largest_ratio(x - site.x, widths), largest_ratio(x - anchor, widths)
            is_near = count > 0 and off <= max(NEARLY * along, GRAIN)
            if enough is None:
                is_there = is_near and off * along <= SETTLED
            else:
                is_placed = np.array_equal(site.x[self._others], places)
                is_there = is_placed and bool((np.abs(misses) <= enough[rows]).all())
            if is_there or off == 0.0:
                return site
            inside = problem.box.clip(x)
            fits = enough is not None or largest_ratio(inside - x, widths) <= NEARLY * along
            fits = fits and largest_ratio(x - anchor, problem.max_step) <= 1.0
            if not (off < last and fits and (found := problem.locate(inside))):
                return site if enough is not None or is_near else None
            before, misses = misses, targets - found.c[rows]
            if count > 0 and (change := (before - misses) / sizes).any():
                error = found.x - site.x - inverse @ (before - misses)
                inverse = inverse + np.outer(error, change / sizes / (change @ change))
            site, last, step = found, off, inverse @ misses
        return None if enough is None else site

    def _choose(self, independent: float) -> Indices:
        """What is held comes first, then whatever is near a limit, and then other variables."""
        m, n, values = self._m, self._problem.n, self.values
        gaps = np.minimum(values - self.low, self.high - values) / self.sizes
        is_variable, is_close = np.arange(m + n) >= m, gaps <= CLOSE
        tiers = (
            (is_variable & self.is_held, independent),
            (self.low == self.high, independent),
            (self.is_held, independent),
            (is_close & is_variable, WELL_APART),
            (is_close, WELL_APART),
            (is_variable, 0.0),
        )
        basis, chosen, is_tried = np.empty((n, 0)), [], np.zeros(m + n, dtype=bool)
        for wanted, least in tiers:
            candidates = np.flatnonzero(wanted & ~is_tried)
            if candidates.size == 0 or basis.shape[1] == n:
                continue
            normals = self._unit_normals(candidates)
            for _ in range(2):
                normals -= basis @ (basis.T @ normals)
            q, r, order = qr(normals, mode="economic", pivoting=True, check_finite=False)
            count = min(n - basis.shape[1], int(np.count_nonzero(np.abs(r.diagonal()) > least)))
            if least == independent and count:
                self.conditioning = min(self.conditioning, abs(r[count - 1, count - 1]))
            basis = np.hstack([basis, q[:, :count]])
            chosen.append(candidates[order[:count]])
            is_tried[chosen[-1]] = True
        return np.sort(np.concatenate(chosen))

    def _unit_normals(self, indices: Indices) -> Array:
        """By columns, in the scaled variables."""
        rows, variables = indices[indices < self._m], indices[indices >= self._m] - self._m
        normals = as_dense(self.anchor.jacobian[rows]) * self._widths / self.sizes[rows, None]
        lengths = np.maximum(np.linalg.norm(normals, axis=1), 1.0)
        return np.concatenate([normals / lengths[:, None], np.eye(self._widths.size)[variables]]).T
