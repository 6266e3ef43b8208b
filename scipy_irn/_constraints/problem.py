"""A constrained problem as the solver sees it. Every call of the user's functions is made here."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import all_finite
from .._problem.box import Box
from .._problem.differences import BATCH_BYTES, Differencing
from .._problem.functions import Functions
from .jacobian import Columns, Differencer, by_complex_steps
from .kept import Kept
from .matrices import AnyMatrix, entries, scaled, stacked
from .rows import Block, Rows
from .site import Site

FEW_VARIABLES = 200  # up to here the Hessian is a dense matrix, and the verdict is on a surface
FEW_ROWS = 500  # with few variables, up to here the Jacobian is dense too


class Steps(NamedTuple):
    """For differences along each variable."""

    widths: Array
    forward: Array
    central: Array

    @classmethod
    def plain(cls, widths: Array, accuracy: float) -> "Steps":
        """For functions with this relative accuracy, when nothing is known of their curvature."""
        return cls(widths, accuracy ** (1 / 2) * widths, accuracy ** (1 / 3) * widths)


class Constrained:
    """Evaluates and differentiates f and the constraints.

    Calls come in scipy's order: f and then the constraints, g and then their Jacobians. A framework
    may run its model in f, and leave the others to read the results.
    """

    rows: Rows
    lower: Array
    upper: Array
    limits: Array  # the lower and the upper, of the rows and then the variables
    is_dense: bool
    is_idle: np.ndarray | None = None  # for each row, whether it changes by its noise alone
    _latest: Array  # the x at which f and the constraints were last evaluated

    def __init__(
        self,
        functions: Functions,
        blocks: list[Block],
        box: Box,
        choices: Differencing,
        max_step: Array,
    ) -> None:
        self.functions, self.box, self.choices = functions, box, choices
        self.max_step, self.n = max_step, (n := max_step.size)
        self.blocks, self.kept = blocks, Kept(blocks, box)
        self.lower, self.upper = (
            box if box.lower.size else (np.full(n, -np.inf), np.full(n, np.inf))
        )
        self.is_small = n <= FEW_VARIABLES
        self.is_central = choices.scheme == "3-point"
        self._settings = np.geterr()

    def as_caller(self) -> np.errstate:
        """Our own arithmetic is quiet, but the user's functions keep the user's settings."""
        return np.errstate(**self._settings)

    def start(self, site: Site) -> None:
        """Evaluate the first site, once it is inside the constraints that are kept."""
        site.x = self._latest = self.kept.inside(site.x)
        with self.as_caller():
            self._read_f(site)
            rows = self.rows = Rows(self.blocks, site.x)
        site.c, self.is_dense = rows.first, self.is_small and rows.first.size <= FEW_ROWS
        self.limits = np.concatenate([rows.low, self.lower, rows.high, self.upper]).reshape(2, -1)

    def is_pressed(self, x: Array, pull: Array) -> np.ndarray:
        """Which variables are at the bound that they are pulled towards."""
        return np.where(pull > 0.0, x >= self.upper, x <= self.lower)

    @property
    def is_differenced(self) -> bool:
        return self.rows.is_differenced or not self.functions.has_gradient

    def locate(self, x: Array) -> Site | None:
        """The site, if x is allowed and the constraints are finite there."""
        if not (all_finite(x) and self.kept.admits(x)):
            return None
        site, self._latest = Site(x), x
        with self.as_caller():
            self._read_f(site)
            site.c = self.rows.values(x)
        return site if all_finite(site.c) else None

    def evaluate(self, x: Array) -> Site | None:
        """The same, if f is finite too."""
        site = self.locate(x)
        return site if site is not None and math.isfinite(site.f) else None

    def differentiate(self, site: Site, steps: Steps, needs_g: bool = True) -> bool:
        """Give the site the Jacobian and g, if it lacks them; return whether they are finite."""
        functions, rows = self.functions, self.rows
        if site.x is not self._latest and site.jacobian is None:
            if functions.jac or rows.calls_jacobians:  # they may read what the others left
                self.locate(site.x)
        with self.as_caller():
            if not site.has_gradient and functions.has_gradient:
                site.g, site.has_gradient = functions.gradient(site.x).astype(float), True
            elif not site.has_gradient and needs_g:
                site.g, site.has_gradient = self._difference_objective(site, steps)[0], True
                functions.state.njev += 1
            if site.jacobian is None:
                parts = [
                    self._difference(k, site, steps)
                    if block.is_differenced
                    else block.jacobian(site.x, size)
                    for k, (block, size) in enumerate(rows.parts)
                ]
                site.jacobian = stacked(parts, self.is_dense)
                if self.is_idle is not None:
                    site.jacobian = scaled(site.jacobian, 1.0 * ~self.is_idle, np.ones(self.n))
                site.entries = entries(site.jacobian)
        return all_finite(site.entries[0]) and (not needs_g or all_finite(site.g))

    def _read_f(self, site: Site) -> None:
        if self.functions.combined:
            site.f, g = self.functions.both(site.x)
            site.g, site.has_gradient = g.astype(float), True
        else:
            site.f = self.functions.value(site.x)

    @cached_property
    def _columns(self) -> list[Columns]:
        return [Columns(self.n, block.pattern, self.is_dense) for block in self.blocks]

    def _difference_objective(self, site: Site, steps: Steps) -> AnyMatrix:
        functions, columns, x = self.functions, Columns(self.n, None, True), site.x
        if self.choices.scheme == "cs":
            return by_complex_steps("fun", functions.complex_value, columns, x, steps.widths, 1)
        lengths = self.choices.steps(x, steps.central if self.is_central else steps.forward)
        base = self.kept.inside(x, 2.0 * lengths)
        centre = np.array([site.f if base is x else functions.value(base)])
        around = Differencer(self._read_objective, columns, self.box, base, centre)
        return around.central(lengths) if self.is_central else around.forward(lengths)

    def _read_objective(self, points: Iterator[Array]) -> Iterator[Any]:
        functions, workers = self.functions, self.choices.workers
        while batch := list(islice(points, max(1, BATCH_BYTES // (8 * self.n)))):
            yield from functions.values(np.array(batch), workers)

    def _difference(self, k: int, site: Site, steps: Steps) -> AnyMatrix:
        """The Jacobian of one block."""
        block, columns, x, c = self.blocks[k], self._columns[k], site.x, site.c[self.rows.spans[k]]
        if block.scheme == "cs":
            return by_complex_steps(block.name, block.fun, columns, x, steps.widths, c.size)
        is_central = self.is_central or block.scheme == "3-point"
        own = Differencing(relative=block.relative_step)
        lengths = steps.central if is_central else steps.forward
        lengths = (own if own.sets_steps else self.choices).steps(x, lengths)
        values = partial(block.values, size=c.size)
        base = self.kept.inside(x, 2.0 * lengths)
        centre = c if base is x else values(base)
        around = Differencer(lambda points: map(values, points), columns, self.box, base, centre)
        return around.central(lengths) if is_central else around.forward(lengths)
