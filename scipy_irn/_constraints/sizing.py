"""Measuring a width for each variable, from f and the constraints together."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels import sizing as kernels
from .._kernels.jit import Array
from .._kernels.vectors import all_finite
from .._problem.columns import kept_rows
from .._problem.matrices import entries, largest_entries, scaled, stacked
from .._problem.search import is_dense
from .iterate import Iterate
from .problem import Constrained

ALIKE = 100.0  # widths within this factor of their guesses need no probe
GROWTH = 10.0  # the most that such a width then exceeds its guess
PROBE, FAINT, STRONG = 1e-3, 1e-7, 0.1  # a probe's aim and its limits, as shares of each size
UNSEEN = 1e-15  # a smaller change is rounding
MOST_PROBES, MOST_RESIZING = 5, 1e5
BLIND = 0.03  # of max(|x|, 1): a variable that seems to do nothing is moved no further
CLEAR = 10.0  # times a differenced slope's error over a probe, for a curvature to count
MISPREDICTED, TELLING = 0.1, 1e-4  # of the change that a slope predicts; and of a size, for that
SAME_COEFFICIENT = 0.2  # between their logarithms
SLIGHT = 1e-4  # the least width in the test for feasibility, so that its solve sees each variable
VANISHED = 1e-10  # of the rise that feasibility may cost; a smaller f gives no scale
STALE_WIDTH = 1e3  # widths change by less than this factor along a run
LEAST_WIDTH = 1e-7  # of |x|


def guess_widths(problem: Constrained, x: Array) -> Array:
    return np.minimum(np.where(x != 0.0, np.abs(x), 1.0), _spans(problem))


def _spans(problem: Constrained) -> Array:
    return np.where(problem.upper > problem.lower, problem.upper - problem.lower, math.inf)


def _among_peers(jacobian: Any, sizes: Array) -> Array:
    """For each variable, the largest size among its peers, as on one mesh or trajectory.

    Variables with the same coefficient in a sparse row are taken to share their units.
    """
    links = kept_rows(jacobian, ~is_dense(jacobian, sizes.size)).tocoo()
    rows, columns, slopes = (part[links.data != 0.0] for part in (links.row, links.col, links.data))
    grades = np.round(np.log(np.abs(slopes)) / SAME_COEFFICIENT)
    order = np.lexsort((grades, rows))
    is_link = (np.diff(rows[order]) == 0) & (np.diff(grades[order]) == 0.0)
    ends = columns[order][:-1][is_link], columns[order][1:][is_link]
    graph = sparse.csr_array((np.ones(ends[0].size), ends), (sizes.size,) * 2)
    count, groups = connected_components(graph, directed=False)
    np.maximum.at(largest := np.zeros(count), groups, sizes)
    return largest[groups]


class Sizing:
    """Finds the distance along each variable over which some function changes by its own size.

    |x| is the first guess. Slopes correct it a little, and probes as far as is needed.
    An earlier run's widths serve unless the slopes show them to be too wide. Narrow ones grow.
    """

    def __init__(
        self,
        problem: Constrained,
        point: Iterate,
        probes_all: bool,
        accuracy: float,
        inherited: Array | None,
        shortest_move: Callable[[Any, Array, np.ndarray, Array], Array],
    ) -> None:
        self._shortest_move = shortest_move
        self._clear = CLEAR * PROBE * math.sqrt(accuracy)
        self._probes_all = probes_all or not problem.functions.has_gradient
        self._problem, self._point, rows = problem, point, problem.rows
        self._centre, self._guess = np.append(point.f, point.c), guess_widths(problem, point.x)
        gaps = np.minimum(np.abs(point.c - rows.low), np.abs(point.c - rows.high))
        share = 1.0 if problem.is_small else problem.n**-0.5  # many variables each do a little
        self._levels = np.append(share * abs(point.f), np.where(gaps < math.inf, gaps, 0.0))
        self._slopes = stacked([point.g[None], point.jacobian], problem.is_small)
        self._diagonals = np.empty((0, problem.n))  # of each function, once there are probes
        self.is_probed = np.zeros(problem.n, dtype=bool)
        self._inherited = None if probes_all else inherited
        self.was_resized = False  # if so, the first differences had the wrong steps
        self.looks_noisy = False  # whether a probe was far from what a clear slope predicted

    @property
    def curvatures(self) -> Array:
        """Of f along each variable; 0 where none was seen."""
        return self._diagonals[0] if self._diagonals.size else np.zeros(self._problem.n)

    def widths(self) -> Array:
        must_move = self._widen_for_feasibility()
        problem, x, guess = self._problem, self._point.x, self._guess.copy()
        known = np.where(x != 0.0, guess, 0.0)
        if not problem.is_small:
            known = _among_peers(self._point.jacobian, np.maximum(np.abs(x), known))
            self._drop_faint_slopes(known == 0.0)
        found, sizes = self._balance(self._voted(known))
        if not problem.is_small:
            return self._limited(self._for_many(known, found), np.abs(x).max() or 1.0)
        earlier = self._inherited
        if earlier is not None and not problem.is_differenced and (earlier <= ALIKE * found).all():
            return self._limited(earlier, guess)
        is_odd = (found > ALIKE * guess) | (found < guess / ALIKE)
        due = (is_odd | self._probes_all) & (problem.lower < problem.upper)
        if due.any():
            self._diagonals = np.zeros_like(self._slopes)
            for j in np.flatnonzero(due):
                self._probe(int(j), sizes)
            self._give_f_a_size(guess, sizes, 1.0 if must_move else VANISHED)
            found = self._balance(
                self._voted(np.where((x != 0.0) | self.is_probed, self._guess, 0.0))
            )[0]
        agrees = (found <= ALIKE * guess) & (found >= guess / ALIKE)
        near = np.where(
            x != 0.0, np.clip(found, guess, GROWTH * guess), np.minimum(found, GROWTH * guess)
        )
        widths = np.where(agrees, near, found)
        if earlier is not None:  # near an answer, |x| may be far too small a guess
            widths = np.where(earlier <= STALE_WIDTH * found, earlier, widths)
            self.was_resized |= problem.is_differenced and bool((widths > ALIKE * guess).any())
        return self._limited(widths, self._guess)

    def _widen_for_feasibility(self) -> bool:
        """A tiny |x| is no guess for a variable that must move far for the rows to be met.

        Return whether there is one. No width is guessed above 1, as at x = 0.
        """
        problem, point, guess = self._problem, self._point, self._guess
        if not (ALIKE * guess.min() < 1.0 and (excess := problem.rows.excess(point.c)).any()):
            return False
        is_held = problem.rows.is_equality | (excess != 0.0)
        moves = self._shortest_move(point.jacobian, excess, is_held, np.maximum(guess, SLIGHT))
        moves = np.minimum(np.abs(moves), guess_widths(problem, 0.0 * point.x))
        must_move = moves > ALIKE * guess
        guess[must_move] = moves[must_move]
        self.was_resized |= problem.is_differenced and bool(must_move.any())
        return bool(must_move.any())

    def _give_f_a_size(self, guess: Array, sizes: Array, least: float) -> None:
        """At a zero of f that is its minimum too, f has no size, and would make each width tiny.

        If x must leave there, f takes its least rise over a move that matters to the rows.
        """
        if not self._problem.rows.excess(self._point.c).any():
            return
        moves = np.fmin.reduce(sizes[1:, None] / np.abs(self._slopes[1:]), initial=math.inf)
        rises = 0.5 * self.curvatures * np.minimum(moves, guess) ** 2
        cheapest = rises.min(initial=math.inf, where=rises > 0.0)
        if self._levels[0] < least * cheapest < math.inf:
            self._levels[0] = cheapest

    def _drop_faint_slopes(self, is_unknown: np.ndarray) -> None:
        """Differences turn a slope of 0 into a faint one, which would make its variable huge.

        So where a linear row can size a variable, the faint slopes of curved rows are left out.
        """
        slopes, problem = self._slopes, self._problem
        rows = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
        is_linear = np.append(False, problem.rows.is_linear)[rows]
        is_sized = np.bincount(slopes.indices, is_linear & (slopes.data != 0.0), problem.n) > 0
        effects = abs(scaled(slopes, np.ones(slopes.shape[0]), self._guess))
        is_faint = effects.data < TELLING * largest_entries(effects, 1)[rows]
        slopes.data[
            is_faint & ~is_linear & (rows > 0) & (is_unknown & is_sized)[slopes.indices]
        ] = 0.0

    def _for_many(self, known: Array, found: Array) -> Array:
        """With no probes. Linear rows size their variables, but a curved row's slopes may mislead.

        A variable at 0, or one too small to matter to any function, is then as wide as the widest,
        unless that would swamp its rows.
        """
        jacobian, is_linear, n = self._point.jacobian, self._problem.rows.is_linear, known.size
        is_sized = largest_entries(scaled(jacobian, 1.0 * is_linear, np.ones(n)), 0) > 0.0
        usual = max(known.max(), found[is_sized & (found < math.inf)].max(initial=0.0)) or 1.0
        sizes = np.maximum(
            largest_entries(scaled(jacobian, np.ones(is_linear.size), known), 1), self._levels[1:]
        )
        roomy = scaled(jacobian, 1.0 / sizes, np.ones(n))
        roomy.data = np.nan_to_num(1.0 / roomy.data, posinf=0.0, neginf=0.0)
        most = np.where((most := largest_entries(roomy, 0)) > 0.0, most, usual)
        own = np.where(
            known > 0.0, np.maximum(known, np.minimum(found, usual)), np.minimum(most, usual)
        )
        return np.where(is_sized, found, np.where(found <= ALIKE * known, known, own))

    def _limited(self, widths: Array, otherwise: Array | float) -> Array:
        problem, x = self._problem, self._point.x
        widths = np.where((widths > 0.0) & (widths < math.inf), widths, otherwise)
        return np.maximum(np.minimum(widths, _spans(problem)), LEAST_WIDTH * np.abs(x))

    def _voted(self, known: Array) -> Array:
        """Fill in the unknown widths."""
        if known.all():
            return known
        if not self._problem.is_small:  # f alone votes, with its median as a limit
            votes = self._levels[0] / np.abs(self._point.g)
            cast = (known == 0.0) & (votes > 0.0) & (votes < math.inf)
            return (
                np.where(cast, np.minimum(votes, np.median(votes[cast])), known)
                if cast.any()
                else known
            )
        return kernels.vote(self._slopes, self._levels, known, self._guess)

    def _balance(self, known: Array) -> tuple[Array, Array]:
        return kernels.balance(entries(self._slopes), self._diagonals, self._levels, known)

    def _probe(self, j: int, sizes: Array) -> None:
        """Resize a step along one variable until its change is clear and small."""
        x, slopes = self._point.x[j], self._slopes[:, j]
        length = first = PROBE * self._guess[j]
        for _ in range(MOST_PROBES):
            step, change = self._change(j, length)
            seen = kernels.read_probe(change, sizes)
            seen *= seen > UNSEEN
            if FAINT <= seen <= STRONG or abs(step) < 0.5 * length:
                break
            if seen == 0.0 and length >= (blind := BLIND * max(abs(x), 1.0)):
                return
            factor = math.sqrt(PROBE / seen) if 0.0 < seen < math.inf else PROBE
            length = blind if seen == 0.0 else length * min(MOST_RESIZING, factor)
        if step == 0.0 or not all_finite(change):
            return
        if self._problem.is_differenced:
            linear = np.abs(slopes * step)
            is_astray = np.abs(change - slopes * step) > MISPREDICTED * linear
            self.looks_noisy |= bool((is_astray & (linear > TELLING * sizes)).any())
        if length != first and self._problem.is_differenced:
            half, nearer = self._change(j, 0.5 * step)
            if half != 0.0 and np.isfinite(nearer).all():
                slopes[:] = (nearer * step / half - change * half / step) / (step - half)
            self.was_resized = True
        kernels.take_diagonals(j, step, change, self._slopes, sizes, self._clear, self._diagonals)
        self.is_probed[j] = True
        self._guess[j] = abs(step) / PROBE

    def _change(self, j: int, length: float) -> tuple[float, Array]:
        """The step as it was made, and the change in f and c. That is inf outside their domain."""
        problem, x = self._problem, self._point.x
        for sign in (1.0, -1.0):
            offsets = np.zeros(x.size)
            offsets[j] = sign * math.copysign(min(abs(length), problem.max_step[j]), length)
            moved = problem.box.clip(x + problem.box.fit(x, offsets))
            if point := problem.evaluate(moved):
                return moved[j] - x[j], np.append(point.f, point.c) - self._centre
        return length, np.full(self._centre.size, math.inf)
