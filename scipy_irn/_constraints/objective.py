"""A merit function in the form that the unconstrained solver takes."""

import math
from typing import Generic, TypeVar

import numpy as np

from .._kernels.jit import Array
from .._kernels.precision import ROUNDINGS
from .._kernels.verdict import is_slight
from .merit import Merit, Unpenalised
from .model import Lagrangian
from .site import Site
from .tasks import BY_VALUES_UP_TO

Kind = TypeVar("Kind", Merit, Unpenalised)
OUTRUN = 1e-2  # of the constant


class Objective(Generic[Kind]):
    """Presents a merit function to the unconstrained solver.

    Its unknowns are x, unless a subclass says otherwise. It is inf outside the domain.

    A constant makes it as large as its terms, so that the solver knows its rounding.
    """

    def __init__(self, model: Lagrangian, merit: Kind, site: Site, start: Array) -> None:
        self._model, self._problem, self.start = model, model.problem, start
        self.merit: Kind = merit
        terms = model.tolerance.level(site, merit.y) if merit.weight else 0.0
        self._constant = (
            math.copysign(max(0.0, terms / ROUNDINGS - abs(site.f)), site.f) if terms else 0.0
        )
        self.noise = model.tolerance.noise_in(site, merit.y) if merit.weight else 0.0
        self._has_met_wall = False
        self._first = self._latest = self._lowest = start.tobytes(), site
        self._least = self._highest = merit.value(site)

    @property
    def has_gradient(self) -> bool:
        problem = self._problem
        is_cheap = not problem.rows.is_differenced or self.start.size > BY_VALUES_UP_TO
        return is_cheap and (problem.functions.has_gradient or not self.merit.weight)

    def should_hand_back(self) -> bool:
        """Whether it has gained enough to matter, and met a wall or outrun its constant."""
        gain = self._highest - self._least
        has_outrun = 0.0 < OUTRUN * abs(self._constant) < gain  # which may now dwarf its terms
        is_material = not is_slight(gain, self._highest + self._constant, self._model.fall)
        return is_material and (has_outrun or self._has_met_wall)

    def site(self, u: Array) -> Site | None:
        key = u.tobytes()
        for known, site in (self._latest, self._lowest, self._first):
            if key == known:
                return site
        if found := self._locate(u):
            self._latest = key, found
        self._has_met_wall |= found is None
        return found

    def value(self, u: Array) -> float:
        site = self.site(u)
        if site is None or (self.merit.weight and not math.isfinite(self._problem.value(site))):
            return math.inf
        value = self.merit.value(site)
        if value < self._least:
            self._least, self._lowest = value, (u.tobytes(), site)
        return value + self._constant

    def differentiated(self, u: Array) -> Site | None:
        site = self.site(u)
        if site is None:
            return None
        if not self.merit.weight:
            return site if self._model.differentiate_rows(site) else None
        return site if self._model.differentiate(site) else None

    def gradient(self, u: Array) -> Array:
        site = self.differentiated(u)
        return np.full(u.size, math.nan) if site is None else self._slopes(site)

    def _locate(self, u: Array) -> Site | None:
        return self._problem.locate(u.copy())

    def _slopes(self, site: Site) -> Array:
        return self.merit.gradient(site)
