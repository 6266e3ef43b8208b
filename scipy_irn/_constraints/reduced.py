"""The verdict with few variables: the unconstrained one, on the surface of active constraints."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.endings import Status, Verdict
from .._problem.metric import Learned
from .dense_program import definite_root
from .merit import Unpenalised
from .model import Lagrangian
from .objective import Objective
from .site import Site
from .surface import Surface
from .tasks import Answer, Solve, Task

FAR = 1e-2  # of the widths; after a longer move, SQP steps are the better way on
ASTRAY = 1e-6  # of a row's size, likewise
INWARD = 1e-5  # of each size, for the value that checks the multipliers
AGREEMENT = 0.5  # of the rise that they predict
LEAST_CURVATURE = 1e-6  # in the scales, for the first differences on the surface
CHART = 0.3  # of the widths: as far as the coordinates of a curved surface are trusted
POLISHED = 1e-8  # of the widths; a shorter last step is not worth its calls
UNSETTLED = Verdict(Status.CALLBACK, "A constraint that was held is no longer active.")
VERTEX = Verdict(Status.SUCCESS, "Converged: the active constraints fix x.")


class Reduced(Objective[Unpenalised]):
    """The Lagrangian in the surface's coordinates. On the surface it is f, plus a constant."""

    def __init__(self, model: Lagrangian, surface: Surface) -> None:
        self.surface, c = surface, surface.anchor.c
        merit = Unpenalised(c, (surface.pulls * surface.is_held)[: c.size])
        super().__init__(model, merit, surface.anchor, surface.values[surface.moving])

    def _locate(self, u: Array) -> Site | None:
        return self.surface.locate(self.surface.placed(u), self.surface.anchor)

    def _slopes(self, site: Site) -> Array:
        return self.merit.gradient(site) @ self.surface.tangents_at(site)

    def hessian(self, u: Array) -> Array:
        site, surface, hessian = self.differentiated(u), self.surface, self._model.hessian
        if site is None:
            return np.full((u.size, u.size), math.nan)
        tangents, y = surface.tangents_at(site), self.pulls(site)[: site.c.size]
        parts = hessian.parts(site, y)
        return tangents.T @ np.array([hessian.product(parts, z.copy()) for z in tangents.T]).T

    def task(self) -> Task:
        model, surface, anchor = self._model, self.surface, self.surface.anchor
        widths, root, way = model.scales.widths, self.root(), model.x0 - anchor.x
        limits = np.append(np.full(anchor.c.size, math.inf), model.problem.max_step)[surface.moving]
        sizes = 1.0 / np.abs(surface.tangents / widths[:, None]).max(axis=0)
        return Task(
            fun=self.value,
            jac=self.gradient if self.has_gradient else None,
            hess=self.hessian if self.has_gradient and model.hessian.is_exact else None,
            start=self.start,
            box=surface.box,
            max_step=np.minimum(limits, CHART * sizes) if surface.is_curved else limits,
            origin=self.start + np.append(anchor.jacobian @ way, way)[surface.moving],
            fall=model.fall,
            steepest=model.steepest,
            noise=self.noise,
            learned=Learned(1.0 / np.sum(root * root, axis=0), sizes, 0.0, root),
            is_over=self._has_left,
            is_verdict=True,
        )

    def _has_left(self, u: Array, _: float) -> bool:
        """Whether the point is far from the anchor, or at a limit that has no coordinate."""
        (widths, sizes, _), site, anchor = self._model.scales, self.site(u), self.surface.anchor
        if site is None or largest_ratio(site.x - anchor.x, widths) > FAR:
            return True
        excess = self._problem.rows.excess(site.c) - self._problem.rows.excess(anchor.c)
        return largest_ratio(excess, sizes) > ASTRAY or self.should_hand_back()

    def root(self) -> Array:
        """Of the run's own idea of the Hessian in the coordinates."""
        scales = self._model.scales
        tangents = self.surface.tangents / scales.widths[:, None]
        lengths = np.linalg.norm(tangents, axis=0)
        tangents = tangents / lengths
        matrix = tangents.T @ self._model.hessian.scaled(scales).matrix @ tangents
        return definite_root(matrix, LEAST_CURVATURE) * lengths * math.sqrt(scales.height)

    def multipliers_hold(self) -> bool:
        """Whether f rises as the held inequalities are left, as the derivatives say it does."""
        model, surface, problem = self._model, self.surface, self._model.problem
        held, values = surface.held_inequalities, surface.values.copy()
        if held.size == 0:
            return True
        room = np.minimum(INWARD * surface.sizes, 0.5 * (surface.high - surface.low))
        values[held] -= surface.sides[held] * room[held]
        anchor, y, step = surface.anchor, self.merit.y, surface.step_to(values, surface.anchor)
        share = 1.0 / max(1.0, largest_ratio(step, problem.max_step))
        if (site := problem.evaluate(problem.box.clip(anchor.x + share * step))) is None:
            return True
        step, rise = site.x - anchor.x, share * np.abs(surface.pulls[held]) @ room[held]
        error = abs(site.f - anchor.f - anchor.g @ step)
        error += np.abs(y) @ np.abs(site.c - anchor.c - anchor.jacobian @ step)
        return bool(error <= AGREEMENT * rise + model.tolerance.blur(anchor, y))

    def polished(self, answer: Answer) -> Array:
        """Its coordinates, after Newton's step if it has a measured Hessian and f does not object.

        Callers of SLSQP expect more digits of x than a negligible decrease implies.
        """
        u, model = answer.x, self._model
        if not answer.is_minimum or answer.fields.get("hess_inv_kind") != "measured":
            return u
        further = self.surface.box.clip(u - answer.fields["hess_inv"] @ answer.fields["jac"])
        if largest_ratio(self.surface.tangents @ (further - u), model.scales.widths) <= POLISHED:
            return u
        blur = model.tolerance.blur(self.surface.anchor, self.merit.y)
        return further if self.value(further) <= answer.fields["fun"] + blur else u

    def settled(self, u: Array) -> Site | None:
        """The site at these coordinates, with what is held exactly at its limits."""
        model, surface, is_kept = self._model, self.surface, self._problem.rows.is_kept
        if (near := self.site(u)) is None:
            return None
        enough = model.tolerance.allowance(surface.anchor, model.scales, False)
        margins = np.append(0.5 * enough * is_kept, np.zeros(near.x.size))
        u = np.where(surface.presses(u), surface.ends[surface.moving], u)
        values = surface.placed(u, surface.ends)
        values = np.minimum(np.maximum(values, surface.low + margins), surface.high - margins)
        site = surface.locate(values, near, enough - margins[: enough.size]) or near
        if not model.completes(site):
            return None
        site.y = self.pulls(site)[: site.c.size] * surface.is_held[: site.c.size]
        return site

    def pulls(self, site: Site) -> Array:
        """The multipliers there, of the rows and then of the bounds."""
        slopes = self.surface.slopes(site, self.merit.gradient(site))
        return np.append(self.merit.y, np.zeros(site.x.size)) - slopes


def on_surface(model: Lagrangian, surface: Surface, solve: Solve) -> tuple[Site | None, Answer]:
    """Minimise on the surface. The site is None if that led to no feasible point."""
    reduced, problem = Reduced(model, surface), model.problem
    is_given = problem.functions.has_gradient or not problem.rows.is_differenced
    if is_given and not reduced.multipliers_hold():
        reduced = Reduced(model, surface := Surface(model, holds_inequalities=False))
    answer = solve(reduced.task()) if reduced.start.size else Answer(VERTEX, reduced.start, {})
    if degeneracy := answer.verdict.degeneracy:
        in_x = degeneracy.through(surface.tangents)
        answer = answer._replace(verdict=answer.verdict._replace(degeneracy=in_x))
    site, held = reduced.settled(reduced.polished(answer)), surface.held_inequalities
    if site is None or not model.tolerance.is_feasible(site, model.scales, stalled=True):
        return None, answer._replace(tangents=surface.tangents)
    if answer.is_minimum and not (surface.sides[held] * reduced.pulls(site)[held] >= 0.0).all():
        answer = answer._replace(verdict=UNSETTLED)
    least = site.f + float(site.y @ problem.rows.excess(site.c))
    return site, answer._replace(least=least, y=site.y, tangents=surface.tangents_at(site))
