"""The Jacobian of residuals, with the step of each difference and the error of each column."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._kernels import squares as kernels
from .._kernels import stencil as stencils
from .._kernels.jit import NOTHING, Array, Indices
from .._kernels.points import DEVIATIONS, ROUNDINGS
from .._kernels.squares import BLIND, CLEAR, ERROR, NEXT_STEP, NORM, REACH, ROUNDING, STEP
from .._kernels.vectors import norm
from .box import Box
from .choices import COMPLEX_STEP, Differencing
from .columns import Columns
from .functions import DOUBLE_EPS
from .jacobian import Differences, VectorFunction
from .matrices import NO_INDICES, diagonal_matrix, parts
from .noise import deviations, seeded_vector
from .noise_estimator import POINTS
from .probe import Aim, probe
from .residuals import Residuals, Sample
from .sizes import SMALL
from .sparsity import STRIDE, JacobianSparsity, mixed
from .stencil import Stencil

SAMPLES, SPARSE_SHARE = 5, 0.1  # variables, and of the residuals that they typically change
MOST_RETRIES = 6
WIDENING, MOST_WIDENINGS = 30.0, 6  # of the line that measures noise, while r is too coarse to show
TOO_SHORT, TOO_LONG = (
    1 / 300,
    30.0,
)  # squares of a central step, over that which balances its errors
LEAST_CHANGE = 10.0  # times r's error; a change is enough once it is over this and r's bend
NOISES = 10.0  # times r's error: so much of a second difference may be that
ALL_BLIND = 1e12  # times max(|x|, 1), for a variable at 0, or if none seems to do anything


class ResidualSlopes:
    """Gives the latest ``matrix``, with its ``table``. No step depends on units, or on |x| alone.

    Differences start forward, with steps that are guessed from their effect on r. Once they are
    *sharp* they are central, and ``probe`` sizes each step by the curvature that it finds.
    """

    matrix: Any = None  # an array in Fortran's order, a CSC matrix or an operator
    noise = NOTHING  # the deviation of each residual, once that is measured
    rounding = deviation = 0.0  # the norm of the residuals' errors, and what they do to the cost
    is_noisy = False  # whether they are far beyond the rounding of their terms
    _sparsity: JacobianSparsity | None = None

    def __init__(
        self, functions: Residuals, x0: Array, box: Box, choices: Differencing, pattern: Any
    ) -> None:
        self._functions, self._box, self._choices, self._x, n = functions, box, choices, x0, x0.size
        self.is_exact = functions.jac is not None or choices.scheme == "cs"
        self.is_sharp = not self.is_exact and choices.scheme == "3-point"
        if pattern is not None:
            if pattern.shape != (shape := (functions.m, n)):
                raise ValueError(f"`jac_sparsity` has shape {pattern.shape}; expected {shape}.")
            self._sparsity = JacobianSparsity(pattern.shape, pattern)
        self._may_search = pattern is None and functions.jac is None and n > SMALL
        self._every, self._unlimited = np.arange(n), np.full(n, math.inf)
        self.table, share = np.zeros((kernels.TABLE_ROWS, n)), functions.eps ** (1 / 2)
        self.table[NEXT_STEP] = share ** (2 / 3 if self.is_sharp else 1) * (abs(x0) + (x0 == 0.0))

    def at(self, sample: Sample) -> Array:
        """The cost's gradient."""
        functions, table, x = self._functions, self.table, sample.x
        last_x, self._x, self.matrix, functions.njev = self._x, x, None, functions.njev + 1
        if self._choices.sets_steps:
            table[NEXT_STEP] = self._choices.steps(x, table[NEXT_STEP])
        if self._may_search:
            self._search_for_pattern(x)
        if self.is_exact or self.is_sharp:
            return self._exactly(sample, last_x) if self.is_exact else self._centrally(sample)
        chosen, r_norm = None, math.sqrt(sample.r.dot(sample.r))
        for _ in range(MOST_RETRIES):
            self.matrix = self._quotients(sample, table[NEXT_STEP], self.matrix, chosen)
            g = self._weigh(sample)
            if not kernels.size_steps(x, last_x, r_norm, table) or self._choices.sets_steps:
                break
            chosen = np.flatnonzero(table[STEP] == 0.0)
        return g

    def sharpen(self, sample: Sample) -> bool:
        """Measure the noise in r, and take central differences from now on. Is that a change?"""
        if self.noise.size:
            return False
        steps, x = np.abs(self.table[NEXT_STEP]), sample.x
        # A step that showed nothing has grown long, and may matter along with the others.
        spacing = mixed(steps) * np.where(self.table[ERROR] < 1.0, 1.0, BLIND)
        for _ in range(MOST_WIDENINGS):
            ways = np.outer(np.arange(1, POINTS + 1) / POINTS, self._box.fit(x, POINTS * spacing))
            changes = np.diff(self._functions.read(self._box.clip(x + ways)), axis=0)
            if np.count_nonzero(changes, axis=0).max() > POINTS // 2:
                break
            spacing = WIDENING * spacing
        self.noise = deviations(changes)
        self.is_noisy = (noise := norm(self.noise)) > ROUNDINGS * self.rounding
        self.noise *= self.is_noisy  # plain rounding follows the terms, which may yet shrink
        if not (self.is_exact or self.is_sharp):
            steps /= np.cbrt(np.clip(self.table[ERROR], math.sqrt(DOUBLE_EPS), 1.0))
        if self.is_noisy and not self.is_exact:  # the steps so far may have shown nothing else
            share = np.cbrt(noise / max(kernels.least_effect(self.table, norm(sample.r)), noise))
            steps = np.maximum(steps, 0.1 * share * np.abs(x))
        self.is_sharp, self.table[NEXT_STEP] = not self.is_exact, steps
        return True

    def _weigh(self, sample: Sample) -> Array:
        matrix, known = self.matrix, (self._functions.eps, self.noise, self.table)
        if isinstance(matrix, np.ndarray):
            columns = matrix.ravel(order="F"), NO_INDICES, NO_INDICES
        elif not isinstance(matrix, LinearOperator):
            columns = parts(matrix)
        else:
            return self._weigh_operator(sample)
        found = kernels.weigh(columns, sample.r, sample.slopes, sample.x, *known)
        g, levels, self.rounding, self.deviation = found
        self._levels = levels if self.is_sharp else NOTHING
        return g

    def _weigh_operator(self, sample: Sample) -> Array:
        """It shows its terms and its columns' norms only in products with random vectors."""
        matrix, r = self.matrix, sample.r
        images = [matrix.rmatvec(np.sign(seeded_vector(r.size, seed))) for seed in range(POINTS)]
        self.table[NORM] = np.sqrt(np.mean(np.square(images), axis=0))
        levels = self._functions.eps * (np.abs(r) + np.abs(matrix.matvec(mixed(sample.x))))
        levels = np.maximum(levels, self.noise) if self.noise.size else levels
        self.table[ROUNDING] = self.rounding = norm(levels)
        self.deviation = norm(levels * sample.slopes)
        return np.array(matrix.rmatvec(sample.slopes), dtype=float)

    def _exactly(self, sample: Sample, last_x: Array) -> Array:
        """The steps are still sized, for the difference that checks the Jacobian."""
        table, x = self.table, sample.x
        if self._functions.jac is not None:
            self.matrix = self._functions.jacobian(x)
        else:
            widths = np.abs(table[NEXT_STEP]) / math.sqrt(self._functions.eps)
            self.matrix = self._measure(sample, COMPLEX_STEP * widths, "cs")
        g, table[STEP] = self._weigh(sample), table[NEXT_STEP]
        kernels.size_steps(x, last_x, norm(sample.r), table)
        # A column that no sane move would bring to light only sends its variable far away.
        is_seen = ALL_BLIND * table[NORM] * np.maximum(np.abs(x), 1.0) > table[ROUNDING]
        table[ERROR] = np.where(is_seen | ~is_seen.any(), ROUNDINGS * DOUBLE_EPS, math.inf)
        return g

    def _quotients(self, sample: Sample, steps: Array, known: Any, chosen: Indices | None) -> Any:
        """Forward differences by about these steps. A dense matrix is renewed only where chosen."""
        x, r, table, every = sample.x, sample.r, self.table, self._every
        if self._sparsity is not None:
            table[STEP] = steps
            return self._measure(sample, steps, "2-point")
        made, _, ends = stencils.forward(steps[:, None], every, x, *self._box, self._unlimited, 1.0)
        if chosen is None and made.all():  # the usual case, with no copy
            rows, table[STEP] = self._functions.read(ends), made[:, 0]
            rows -= r
            rows /= made
            return rows.T
        rows = np.zeros((x.size, r.size)) if known is None else known.T
        chosen = every if chosen is None else chosen
        table[STEP, chosen], chosen = made[chosen, 0], chosen[made[chosen, 0] != 0.0]
        rows[chosen] = (self._functions.read(ends[chosen]) - r) / made[chosen]
        return rows.T

    def _measure(self, sample: Sample, steps: Array, scheme: str) -> Any:
        function = VectorFunction(self._functions.read, self._box)
        around = Differences(function, sample.x, sample.r, steps, scheme)
        if self._sparsity is None:
            return around.jacobian(Columns(steps.size))
        widths = np.maximum(self.table[REACH], np.abs(sample.x)) + (sample.x == 0.0)
        errors = DEVIATIONS * self.noise if self.noise.size else 0.0
        return sparse.csc_array(self._sparsity.checked(around, widths, errors))

    def _centrally(self, sample: Sample) -> Array:
        """Each column comes from two forward ones, whose difference shows r's curvature."""
        x, table, n = sample.x, self.table, sample.x.size
        stencil = Stencil(x, self._box, self._unlimited, None, None, np.abs(table[NEXT_STEP]))
        steps, far, pair = stencil.steps[:, 0], stencil.far, [None, None]
        changes, seconds, g, rounding = np.zeros(n), np.zeros(n), NOTHING, np.full(n, math.nan)
        table[REACH] = np.maximum(table[REACH], np.abs(x))
        bend = max(kernels.least_effect(table, norm(sample.r)), np.finfo(float).tiny)

        def read(chosen: Indices) -> tuple[Array, Array]:
            """The change, as a share of what is enough; and the ratio of the errors, as h²."""
            nonlocal g
            pair[0] = self._quotients(sample, steps, pair[0], chosen)
            pair[1] = self._quotients(sample, far * steps, pair[1], chosen)
            self.matrix = _combined(pair, far / (far - 1.0), 1.0 / (1.0 - far))
            g, turns = self._weigh(sample), 2.0 * steps / (far - 1.0)
            # A step that is too long makes the terms look huge, so the first ones set the rounding.
            rounding[:] = np.fmin(rounding, table[ROUNDING])
            changes[:] = table[NORM] * np.abs(steps)
            seconds[:] = np.maximum(_norms(_combined(pair, turns, -turns)) - NOISES * rounding, 0.0)
            ratios = (seconds / np.maximum(changes, rounding) * seconds / rounding) ** (2 / 3)
            enough = np.maximum(bend, LEAST_CHANGE * rounding)
            slopes = np.where(changes > CLEAR * rounding, np.minimum(changes / enough, 1.0), 0.0)
            return slopes[chosen], np.where(rounding > 0.0, ratios, 1.0)[chosen]

        if self._choices.sets_steps:
            read(stencil.every)
        else:
            probe(read, stencil, Aim(TOO_SHORT, 1.0, TOO_LONG, 1.0, 0.0, self._blind(x, bend)))
        errors = table[ROUNDING] / changes + (seconds / changes) ** 2
        is_seen = (changes > CLEAR * table[ROUNDING]) & (errors < 1.0)
        # Up to n - 1 rows can be met exactly, so however large their errors are, they hide nothing.
        rest = np.minimum(self._levels, np.sort(self._levels)[-min(n, sample.r.size)])
        share = norm(rest) / self.rounding if self.rounding else 1.0
        table[ERROR] = np.where(is_seen, np.maximum(share * errors, DOUBLE_EPS), math.inf)
        table[STEP], table[NEXT_STEP, steps != 0.0] = steps, np.abs(steps[steps != 0.0])
        return g

    def _blind(self, x: Array, bend: float) -> Array:
        """The longest central steps that may show nothing. Errors in r call for longer ones."""
        is_unlimited = ((x == 0.0) & (self._sparsity is None)) | ~(self.table[ERROR] < 1.0).any()
        share = np.clip(np.cbrt(max(norm(self.noise), self.rounding) / bend), BLIND, 0.1)
        return np.where(is_unlimited, ALL_BLIND, share) * np.maximum(np.abs(x), 1.0)

    def _search_for_pattern(self, x: Array) -> None:
        """Near x, since zeros would hide entries. A few variables may show that there is none."""
        widths, self._may_search = np.abs(x) + (x == 0.0), False
        steps, function = self.table[NEXT_STEP], VectorFunction(self._functions.read, self._box)
        near = self._box.clip(x + self._box.fit(x, mixed(STRIDE * widths)))
        around = Differences(function, near, self._functions.read(near[None].copy())[0], steps)
        chosen = np.random.default_rng(0).choice(x.size, SAMPLES, replace=False)
        changes = (around.along(steps * (self._every == j))[1] for j in chosen)
        if np.median([np.mean(change != 0.0) for change in changes]) <= SPARSE_SHARE:
            self._sparsity = JacobianSparsity((self._functions.m, x.size))
            self._sparsity.checked(around, widths)


def _combined(pair: list[Any], first: Array, second: Array) -> Any:
    """The sum of two matrices, with their columns times these."""
    if isinstance(pair[0], np.ndarray):
        return pair[0] * first + pair[1] * second
    return sparse.csc_array(pair[0] @ diagonal_matrix(first) + pair[1] @ diagonal_matrix(second))


def _norms(matrix: Any) -> Array:
    squares = matrix * matrix
    return np.sqrt(np.asarray(squares.sum(axis=0)).ravel())
