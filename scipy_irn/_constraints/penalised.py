"""A merit function over all the variables, with its multipliers and penalty frozen."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.metric import Learned, Product
from .merit import Merit
from .model import Lagrangian
from .objective import Objective
from .site import Site
from .tasks import Task

# Of the widths, for differences of the Lagrangian's gradient: a given one, or a differenced one.
PRODUCT_STEP, NESTED_STEP = 1e-7, 1e-4


class Penalised(Objective[Merit]):
    """The objective of one round of the augmented Lagrangian.

    With many variables it has products, and the run's own model as their preconditioner.
    """

    def __init__(self, model: Lagrangian, merit: Merit) -> None:
        if not model.problem.is_small:
            model.sharpen()  # its products will difference the derivatives again
        super().__init__(model, merit, model.point.twin(), model.point.x)
        self._curved: tuple[bytes, Product] | None = None

    @property
    def has_gradient(self) -> bool:
        """Differences of the whole would mix the stiff penalty's errors into f's slope."""
        return super().has_gradient or not self._problem.is_small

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
        if problem.is_small:
            return task
        widths, _, height = model.scales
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
        is_free = ~self._problem.is_pressed(site.x, pull)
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
                inside = problem.kept.inside(site.x, np.abs(x - site.x) * x.size)
                base = site if inside is site.x else self.differentiated(inside)
                near = base and self.differentiated(problem.box.clip(x + (base.x - site.x)))
                if base is None or near is None:
                    return np.full(v.size, math.nan)
                change = y @ (near.jacobian - base.jacobian) + (near.g - base.g if weight else 0.0)
                total += sign * change / step
        return total
