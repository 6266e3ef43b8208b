"""A merit function over all the variables, with its multipliers and penalty frozen."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._kernels.precision import ROUNDINGS
from .._kernels.vectors import largest_ratio
from .._kernels.verdict import is_slight
from .._problem.metric import Learned, Product
from .merit import Merit
from .model import Lagrangian
from .site import Site
from .tasks import BY_VALUES_UP_TO, Task

# Of the widths, for differences of the Lagrangian's gradient: a given one, or a differenced one.
PRODUCT_STEP, NESTED_STEP = 1e-7, 1e-4
OUTRUN = 1e-2  # of the constant


class Penalised:
    """The objective of one round of the augmented Lagrangian, for the unconstrained solver.

    It is inf outside the domain. A constant makes it as large as its terms, so that the solver
    knows its rounding. With many variables it has products, and the run's own model as their
    preconditioner.
    """

    def __init__(self, model: Lagrangian, merit: Merit) -> None:
        if not model.problem.is_small:
            model.sharpen()  # its products will difference the derivatives again
        self._model, self._problem, self.merit = model, model.problem, merit
        site = model.point.twin()
        level, self.noise = model.tolerance.errors(site, merit.y) if merit.weight else (0.0, 0.0)
        self._constant = math.copysign(max(0.0, level / ROUNDINGS - abs(site.f)), site.f)
        self.start, self._has_met_wall = site.x, False
        self._first = self._latest = self._lowest = site.x.tobytes(), site
        self._least = self._highest = merit.value(site)
        self._curved: tuple[bytes, Product] | None = None

    @property
    def has_gradient(self) -> bool:
        """With many variables, differences of the whole would mix the penalty's errors into g."""
        problem = self._problem
        is_cheap = not problem.rows.is_differenced or problem.n > BY_VALUES_UP_TO
        is_given = problem.functions.has_gradient or not self.merit.weight
        return (is_cheap and is_given) or not problem.is_small

    def should_hand_back(self) -> bool:
        """Whether it has gained enough to matter, and met a wall or outrun its constant."""
        gain = self._highest - self._least
        has_outrun = 0.0 < OUTRUN * abs(self._constant) < gain  # which may now dwarf its terms
        is_material = not is_slight(gain, self._highest + self._constant, self._model.fall)
        return is_material and (has_outrun or self._has_met_wall)

    def site(self, x: Array) -> Site | None:
        key = x.tobytes()
        for known, site in (self._latest, self._lowest, self._first):
            if key == known:
                return site
        if found := self._problem.locate(x.copy()):
            self._latest = key, found
        self._has_met_wall |= found is None
        return found

    def value(self, x: Array) -> float:
        site = self.site(x)
        if site is None or (self.merit.weight and not math.isfinite(site.f)):
            return math.inf
        value = self.merit.value(site)
        if value < self._least:
            self._least, self._lowest = value, (x.tobytes(), site)
        return value + self._constant

    def differentiated(self, x: Array) -> Site | None:
        site = self.site(x)
        return site if site and self._model.differentiate(site, bool(self.merit.weight)) else None

    def gradient(self, x: Array) -> Array:
        site = self.differentiated(x)
        return np.full(x.size, math.nan) if site is None else self.merit.gradient(site)

    def task(self, is_over: Callable[[Array, float], bool], is_verdict: bool) -> Task:
        model, problem = self._model, self._problem
        task = Task(
            fun=self.value,
            jac=self.gradient if self.has_gradient else None,
            start=self.start,
            box=problem.box,
            max_step=problem.max_step,
            origin=model.x0,
            fall=model.fall,
            steepest=model.steepest,
            noise=self.noise,
            learned=None,
            is_over=is_over,
            is_verdict=is_verdict,
        )
        widths, _, height = model.scales
        if problem.is_small:  # a verdict's tolerance is a share of the whole run's fall
            goes_on = is_verdict and model.fall > 0.0
            return task._replace(
                origin=self.start, learned=Learned(None, widths, 0.0) if goes_on else None
            )
        learned = Learned(
            1.0 / np.maximum(model.hessian.diagonal(), height / widths**2), widths, 0.0
        )
        return task._replace(
            learned=learned if self.merit.weight else None,
            hessp=self._product,
            preconditioner=self._preconditioner(),
        )

    def _preconditioner(self) -> LinearOperator | None:
        model, merit, site = self._model, self.merit, self._model.point
        pull = -merit.gradient(site)
        is_free = ~self._problem.is_pressed(site, pull)
        solve = model.planner.inverse(merit.softness, merit.stiffness(site.c) > 0.0, is_free)
        return None if solve is None else LinearOperator((pull.size,) * 2, solve, dtype=float)

    def _product(self, x: Array, v: Array) -> Array:
        if self._curved is None or self._curved[0] != x.tobytes():
            site = self.differentiated(x)
            if site is None:
                return np.full(x.size, math.nan)
            self._curved = x.tobytes(), self._hessian_at(site)
        return self._curved[1](v)

    def _hessian_at(self, site: Site) -> Product:
        hessian, merit = self._model.hessian, self.merit
        y, stiffness = merit.multipliers(site.c), merit.stiffness(site.c)
        parts = hessian.parts(site, y, merit.weight) if hessian.is_exact else None

        def product(v: Array) -> Array:
            curved = self._differenced(site, y, v) if parts is None else hessian.product(parts, v)
            return curved + (stiffness * (site.jacobian @ v)) @ site.jacobian

        return product

    def _differenced(self, site: Site, y: Array, v: Array) -> Array:
        """A part of v that leaves the box goes the other way, by itself."""
        problem, weight = self._problem, self.merit.weight
        step = NESTED_STEP if problem.is_differenced else PRODUCT_STEP
        step /= largest_ratio(v, self._model.scales.widths) or 1.0
        fits = problem.box.clip(site.x + step * v) == site.x + step * v
        total = np.zeros(v.size)
        for sign, part in ((1.0, v * fits), (-1.0, v * ~fits)):
            if part.any():
                x = problem.box.clip(site.x + sign * step * part)
                inside = problem.kept.inside(site.x, np.abs(x - site.x), True)
                base = site if inside is site.x else self.differentiated(inside)
                near = base and self.differentiated(problem.box.clip(x + (base.x - site.x)))
                if base is None or near is None:
                    return np.full(v.size, math.nan)
                change = y @ (near.jacobian - base.jacobian) + (near.g - base.g if weight else 0.0)
                total += sign * change / step
        return total
