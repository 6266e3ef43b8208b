"""A measured Hessian, with its directions sorted by what is known of f along them."""

import math
from typing import NamedTuple

import numpy as np

from .._curvature.frame import Frame
from .._kernels.jit import Array, Flags
from .._kernels.vectors import largest
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.returns import quietly
from .measurement import Spectrum

SOFT = 1e-3  # of f's scale over the variables' sizes squared; higher terms may pass for less


class Hessian(NamedTuple):
    """Conjugate directions, by rows, each of unit length in the ``frame`` of |H|."""

    frame: Frame
    clear: Frame  # its steps keep clear of the flat directions, which would magnify any error
    point: Point  # where it was measured
    reach: Array  # of the variables, there
    rise: float  # in f, over which it is checked
    least: float  # the smallest size of a resolved eigenvalue, in the frame before
    is_unscaled: bool  # whether its steps must lie in the span of the gradients
    curved: Array  # with a curvature of 1
    soft: Array  # measured likewise, but f has not borne that out
    null: Array  # with none that is resolved, or that shows within reach
    negative: Array  # with a curvature of -1; the most clearly negative comes first
    is_regular: bool = True  # whether every direction is curved
    step: tuple[Array, float] | None = None  # ``newton_step`` at that point, if it is known
    is_confirmed: bool = False  # whether f follows it along the curved directions,
    is_borne_out: bool = False  # and did so before any were set aside as soft

    @property
    def flat(self) -> Array:
        """The directions along which it does not bound the decrease in f."""
        return np.concatenate((self.negative, self.null, self.soft))

    def newton_step(self, problem: Problem) -> tuple[Array, float]:
        """Along the curved directions, with its decrease."""
        step, predicted = self.clear.step(problem.here.g, problem.here.x, problem.box)
        return step, max(predicted, 0.0)

    def checked_over(self, rise: float, problem: Problem) -> "Hessian":
        """A curvature counts only if it changes f by this much before x is out of reach."""
        reach, length = self.reach, math.sqrt(2.0 * rise)
        with quietly():
            if self.is_regular and (length * np.abs(self.curved) <= reach).all():
                return self._replace(rise=rise)
            shows = length * np.abs(self.negative / reach).max(axis=1) <= 1.0
        curved, beyond = _split(self.curved, self.flat, reach, length)
        null = np.concatenate((beyond, self.negative[~shows], self.null))
        known = self._replace(rise=rise, curved=curved, null=null, negative=self.negative[shows])
        return known._cleared(problem)

    def doubting_soft(self, problem: Problem) -> "Hessian":
        """The same, with the softest of the curved directions set aside."""
        sizes, spread = self.frame.sizes(problem.here.x), problem.precision.spread(problem.here)
        curved, soft = _split(self.curved, self.flat, sizes, math.sqrt(SOFT * spread))
        if curved is self.curved:
            return self
        return self._replace(curved=curved, soft=np.vstack((self.soft, soft)))._cleared(problem)

    def doubting_all(self, problem: Problem) -> "Hessian":
        """The same, with nothing left to say of f but which directions to try."""
        soft = np.vstack((self.soft, self.curved))
        return self._replace(curved=soft[:0], soft=soft)._cleared(problem)

    def trusting(self, is_curved: Flags, problem: Problem) -> "Hessian":
        """The same, given the flat directions along which f was seen to curve. Soft ones return."""
        is_confirmed = self.is_confirmed and (self.is_borne_out or not is_curved.any())
        chosen = is_curved[is_curved.size - len(self.soft) :]
        known = self._replace(is_confirmed=is_confirmed)
        if not chosen.any():
            return known
        curved = np.concatenate((self.curved, self.soft[chosen]))
        return known._replace(curved=curved, soft=self.soft[~chosen])._cleared(problem)

    def _cleared(self, problem: Problem) -> "Hessian":
        """A variable with no curvature of its own takes its scale from its size."""
        if not (flat := self.flat).size:
            return self._replace(clear=self.frame, is_regular=True, step=None)
        here, spread = problem.here, problem.precision.spread(problem.here) or 1.0
        with quietly():
            by_size = self.frame.sizes(here.x) / math.sqrt(spread)
            scales = np.fmin(np.sqrt(self.frame.diagonal), by_size)
        scales = np.full_like(scales, scales.min()) if self.is_unscaled else scales
        return self._replace(clear=self.frame.without(flat, scales), is_regular=False, step=None)


def sorted_spectrum(
    spectrum: Spectrum, frame: Frame, problem: Problem, is_unscaled: bool
) -> Hessian:
    """To be checked over the rise that it was measured at."""
    (directions, values, aim, reach), frame, none = spectrum, frame.copy(), spectrum.directions[:0]
    if not values.size or values[0] > 0.0:
        least = values.item(0) if values.size else 1.0
        groups, is_regular = (directions, none, none, none), True
    else:
        least = np.abs(values).min(initial=1.0, where=values != 0.0)
        groups = directions[values > 0.0], none, directions[values == 0.0], directions[values < 0.0]
        is_regular = False
    known = Hessian(frame, frame, problem.here, reach, 0.0, least, is_unscaled, *groups, is_regular)
    return known.checked_over(0.5 * aim, problem)


def _split(directions: Array, flat: Array, sizes: Array, length: float) -> tuple[Array, Array]:
    """Conjugate directions with the same span: those that stay within the sizes, and the others.

    They are turned so that none mixes a long one with a short. A part that lies along the ``flat``
    directions is an error of measurement, and is dropped.
    """
    with quietly():
        scaled = directions / sizes
        if not (np.isfinite(scaled).all() and length * largest(scaled.ravel()) > 1.0):
            return directions, directions[:0]
        basis = np.linalg.qr(np.nan_to_num(flat / sizes).T)[0]
        scaled -= scaled @ basis @ basis.T
        turned = np.linalg.svd(scaled, full_matrices=False)[0].T @ scaled
        is_within = length * np.abs(turned).max(axis=1) <= 1.0
        return turned[is_within] * sizes, turned[~is_within] * sizes
