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
from .matrices import AnyMatrix, is_finite, stacked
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

    f is evaluated only where the constraints are finite, and those to be kept are met.
    """

    rows: Rows
    limits: tuple[Array, Array]  # of the rows and then the variables
    is_dense: bool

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
        self._blocks, self.kept = blocks, Kept(blocks, box)
        self.lower, self.upper = box if box.lower.size else np.outer([-np.inf, np.inf], np.ones(n))
        self.is_small = n <= FEW_VARIABLES
        self.is_central = choices.scheme == "3-point"
        self._settings = np.geterr()

    def as_caller(self) -> np.errstate:
        """Our own arithmetic is quiet, but the user's functions keep the user's settings."""
        return np.errstate(**self._settings)

    def start(self, x0: Array) -> Site:
        x = self.kept.inside(x0)
        with self.as_caller():
            self.rows = Rows(self._blocks, x)
        self.is_dense = self.is_small and self.rows.first.size <= FEW_ROWS
        self.limits = np.append(self.rows.low, self.lower), np.append(self.rows.high, self.upper)
        return Site(x, self.rows.first)

    def is_pressed(self, x: Array, pull: Array) -> np.ndarray:
        """Which variables are at the bound that they are pulled towards."""
        return np.where(pull > 0.0, x >= self.upper, x <= self.lower)

    @property
    def is_differenced(self) -> bool:
        return self.rows.is_differenced or not self.functions.has_gradient

    def locate(self, x: Array) -> Site | None:
        """The site with its constraints' values; None where f must not be evaluated."""
        if not (all_finite(x) and self.kept.admits(x)):
            return None
        if self.functions.timed:
            self.functions.check_time()
        with self.as_caller():
            c = self.rows.values(x)
        return Site(x, c) if all_finite(c) else None

    def value(self, site: Site) -> float:
        if not site.has_value:
            with self.as_caller():
                if self.functions.combined and not site.has_gradient:
                    site.f, g = self.functions.both(site.x)
                    site.g, site.has_gradient = g.astype(float), True
                else:
                    site.f = self.functions.value(site.x)
            site.has_value = True
        return site.f

    def evaluate(self, x: Array) -> Site | None:
        """The same with f, if that is finite."""
        site = self.locate(x)
        return site if site is not None and math.isfinite(self.value(site)) else None

    def differentiate(self, site: Site, steps: Steps) -> bool:
        """Give the site g and the Jacobian, if it lacks them; return whether they are finite."""
        functions = self.functions
        if functions.combined:
            self.value(site)
        if not site.has_gradient:
            with self.as_caller():
                if functions.has_gradient:
                    site.g = functions.gradient(site.x).astype(float)
                else:
                    site.g = self._difference_objective(site, steps)[0]
                    functions.state.njev += 1
            site.has_gradient = True
        return all_finite(site.g) and self.differentiate_rows(site, steps)

    def differentiate_rows(self, site: Site, steps: Steps) -> bool:
        """The same for the Jacobian alone."""
        if site.jacobian is None:
            rows = self.rows
            with self.as_caller():
                parts = [
                    self._difference(block, columns, site.x, site.c[span], steps)
                    if block.is_differenced
                    else block.jacobian(site.x, size)
                    for block, columns, span, size in zip(
                        rows.blocks, self._columns, rows.spans, rows.sizes, strict=True
                    )
                ]
            site.jacobian = stacked(parts, self.is_dense)
        return is_finite(site.jacobian)

    @cached_property
    def _columns(self) -> list[Columns]:
        return [Columns(self.n, block.pattern, self.is_dense) for block in self._blocks]

    def _difference_objective(self, site: Site, steps: Steps) -> AnyMatrix:
        functions, columns, x = self.functions, Columns(self.n, None, True), site.x
        if self.choices.scheme == "cs":
            return by_complex_steps("fun", functions.complex_value, columns, x, steps.widths, 1)
        lengths = self.choices.steps(x, steps.central if self.is_central else steps.forward)
        base = self.kept.inside(x, 2.0 * lengths)
        centre = np.array([self.value(site) if base is x else functions.value(base)])
        around = Differencer(self._read_objective, columns, self.box, base, centre)
        return around.central(lengths) if self.is_central else around.forward(lengths)

    def _read_objective(self, points: Iterator[Array]) -> Iterator[Any]:
        functions, workers = self.functions, self.choices.workers
        while batch := list(islice(points, max(1, BATCH_BYTES // (8 * self.n)))):
            yield from functions.values(np.array(batch), workers)

    def _difference(
        self, block: Block, columns: Columns, x: Array, c: Array, steps: Steps
    ) -> AnyMatrix:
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
