"""A width for each variable, from f and the constraints together."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels import sizing as kernels
from .._kernels.jit import Array, Indices
from .columns import kept_entries, kept_rows
from .constrained import Constrained
from .matrices import AnyMatrix, as_dense, entries, largest_entries, scaled, stacked
from .probe import Aim, probe
from .row_noise import RowNoise
from .search import is_dense
from .slopes import plain_steps
from .stencil import Stencil

ALIKE = 100.0  # widths within this factor of their guesses need no probe
GROWTH = 10.0  # the most that such a width then exceeds its guess
PROBE, FAINT, STRONG = 1e-3, 1e-7, 0.1  # a probe's aim and its limits, as shares of each size
UNSEEN = 1e-15  # a smaller change is rounding
BLIND = 0.03  # of max(|x|, 1): a variable that seems to do nothing is moved no further
CLEAR = 10.0  # times a differenced slope's error over a probe, for a curvature to count
MISPREDICTED, TELLING = 0.1, 1e-4  # of the change that a slope predicts; and of a size, for that
SAME_COEFFICIENT = 0.2  # between their logarithms
SLIGHT = 1e-4  # the least width in the test for feasibility, so that its solve sees each variable
VANISHED = 1e-10  # of the rise that feasibility may cost; a smaller f gives no scale
STALE_WIDTH = 1e3  # widths change by less than this factor along a run
LEAST_WIDTH = 1e-7  # of |x|
NO_DIAGONALS = np.empty((0, 0))

# The move, least in some widths, that changes the held rows by so much.
ShortestMove = Callable[[Array, np.ndarray, Array], Array]


def guess_widths(problem: Constrained) -> Array:
    x = problem.here.x
    return np.minimum(np.where(x != 0.0, np.abs(x), 1.0), problem.spans)


def measure_widths(
    noise: RowNoise,
    shortest_move: ShortestMove,
    earlier: Array | None,
    least: Array | None = None,
    curvature: float = 0.0,
) -> tuple[Array, Array]:
    """The widths at the run's point, and any curvature of f that showed along each variable.

    With the ``least`` that they may be, every variable is probed. Differences that had the wrong
    steps are taken again. ``curvature`` is what is known to add to f over those widths.
    """
    problem, accuracy = noise.problem, noise.first_accuracy(curvature)
    sizing, floor = Sizing(problem, accuracy, shortest_move), 0.0 if least is None else least
    widths = sizing.of_few(least is not None, earlier) if problem.is_small else sizing.of_many()
    if sizing.looks_noisy and noise.measure(guess := np.maximum(guess_widths(problem), floor)):
        problem.difference_again(plain_steps(guess, noise.first_accuracy(0.0)))
        return measure_widths(noise, shortest_move, earlier, least, curvature)
    widths = np.maximum(widths, floor)
    if sizing.was_resized and problem.is_differenced:
        problem.difference_again(plain_steps(widths, accuracy))
    return widths, sizing.curvatures


class Sizing:
    """Finds the distance along each variable over which some function changes by its own size.

    |x| is the first guess. Slopes correct it a little, and probes as far as is needed. The
    functions are f and then the rows.
    """

    was_resized = False  # if so, the first differences had the wrong steps
    looks_noisy = False  # whether a probe was far from what a clear slope predicted
    _diagonals = NO_DIAGONALS  # each function's second derivatives, once there are probes

    def __init__(self, problem: Constrained, accuracy: float, shortest_move: ShortestMove) -> None:
        self._problem, self._accuracy, point, rows = problem, accuracy, problem.here, problem.rows
        gaps = np.minimum(np.abs(point.rows - rows.low), np.abs(point.rows - rows.high))
        share = 1.0 if problem.is_small else problem.n**-0.5  # many variables each do a little
        # The least that counts as each function's size.
        self._levels = np.append(share * abs(point.f), np.where(gaps < math.inf, gaps, 0.0))
        if problem.is_idle is not None:  # their changes are noise, which says nothing of a width
            self._levels[1:][problem.is_idle] = math.inf
        self._guess, self.curvatures = guess_widths(problem), np.zeros(problem.n)  # of f, if seen
        self._must_move = ALIKE * self._guess.min() < 1.0 and self._widen(shortest_move)

    def of_few(self, probes_all: bool, earlier: Array | None) -> Array:
        """An ``earlier`` run's widths serve unless the slopes show them to be too wide."""
        problem, point, guess = self._problem, self._problem.here, self._guess
        jacobian = point.jacobian if problem.is_dense else as_dense(point.jacobian)
        slopes, is_known = np.vstack([point.g, jacobian]), point.x != 0.0
        found, sizes = self._balance(slopes, guess, is_known)
        if earlier is not None and not problem.is_differenced and (earlier <= ALIKE * found).all():
            return self._limited(earlier, guess)
        is_odd = (found > ALIKE * guess) | (found < guess / ALIKE)
        is_due, probed = is_odd | (probes_all or not problem.functions.has_gradient), guess
        if is_due.any():
            lengths = self._probe(is_due, slopes, sizes)
            probed = np.where(lengths > 0.0, lengths / PROBE, guess)
            self._give_f_a_size(slopes, sizes)
            found = self._balance(slopes, probed, is_known | (lengths > 0.0))[0]
            is_odd = (found > ALIKE * guess) | (found < guess / ALIKE)
        near = np.minimum(np.maximum(found, guess * is_known), GROWTH * guess)
        widths = np.where(is_odd, found, near)
        if earlier is not None:  # near an answer, |x| may be far too small a guess
            widths = np.where(earlier <= STALE_WIDTH * found, earlier, widths)
            self.was_resized |= bool((widths > ALIKE * guess).any())
        return self._limited(widths, probed)

    def of_many(self) -> Array:
        """With no probes. Linear rows size their variables, but a curved row's slopes may mislead.

        A variable at 0, or one too small to matter to any function, is then as wide as the widest,
        unless that would swamp its rows.
        """
        (x, _, g), jacobian = self._problem.here[:3], self._problem.here.jacobian
        is_linear, ones = self._problem.rows.is_linear, np.ones(x.size)
        known = _among_peers(jacobian, np.maximum(np.abs(x), self._guess * (x != 0.0)))
        is_sized = largest_entries(scaled(jacobian, 1.0 * is_linear, ones), 0) > 0.0
        slopes = stacked([g[None], self._less_faint_slopes((known == 0.0) & is_sized)], False)
        voted, votes = known.copy(), self._levels[0] / np.abs(g)
        if (is_cast := (known == 0.0) & (votes > 0.0) & (votes < math.inf)).any():
            voted[is_cast] = np.minimum(votes[is_cast], np.median(votes[is_cast]))
        found = kernels.balance(entries(slopes), NO_DIAGONALS, self._levels, voted)[0]
        usual = max(known.max(), found[is_sized & (found < math.inf)].max(initial=0.0)) or 1.0
        sizes = largest_entries(scaled(jacobian, np.ones(is_linear.size), known), 1)
        roomy = scaled(jacobian, 1.0 / np.maximum(sizes, self._levels[1:]), ones)
        roomy.data = np.nan_to_num(1.0 / roomy.data, posinf=0.0, neginf=0.0)
        most = np.where((most := largest_entries(roomy, 0)) > 0.0, most, usual)
        own = np.maximum(known, np.minimum(np.where(known > 0.0, found, most), usual))
        widths = np.where(is_sized, found, np.where(found <= ALIKE * known, known, own))
        return self._limited(widths, np.abs(x).max() or 1.0)

    def _widen(self, shortest_move: ShortestMove) -> bool:
        """A tiny |x| is no guess for a variable that must move far for the rows to be met.

        Return whether there is one. No width is guessed above 1, as at x = 0.
        """
        problem, guess = self._problem, self._guess
        if not (excess := problem.rows.excess(problem.here.rows)).any():
            return False
        is_held = problem.rows.is_equality | (excess != 0.0)
        moves = np.abs(shortest_move(excess, is_held, np.maximum(guess, SLIGHT)))
        moves = np.minimum(moves, np.minimum(1.0, problem.spans))
        must_move = moves > ALIKE * guess
        guess[must_move], self.was_resized = moves[must_move], bool(must_move.any())
        return self.was_resized

    def _give_f_a_size(self, slopes: Array, sizes: Array) -> None:
        """At a zero of f that is its minimum too, f has no size, and would make each width tiny.

        If x must leave there, f takes its least rise over a move that matters to the rows.
        """
        if not self._problem.rows.excess(self._problem.here.rows).any():
            return
        moves = np.fmin.reduce(sizes[1:, None] / np.abs(slopes[1:]), initial=math.inf)
        rises = 0.5 * self.curvatures * np.minimum(moves, self._guess) ** 2
        cheapest = rises.min(initial=math.inf, where=rises > 0.0)
        if self._levels[0] < (1.0 if self._must_move else VANISHED) * cheapest < math.inf:
            self._levels[0] = cheapest

    def _less_faint_slopes(self, is_chosen: np.ndarray) -> AnyMatrix:
        """The Jacobian, with no faint slope of a curved row along these variables.

        Differences turn a slope of 0 into a faint one, which would make its variable huge.
        """
        jacobian, is_linear = self._problem.here.jacobian, self._problem.rows.is_linear
        rows = np.repeat(np.arange(is_linear.size), np.diff(jacobian.indptr))
        effects = abs(scaled(jacobian, np.ones(is_linear.size), self._guess))
        is_faint = effects.data < TELLING * largest_entries(effects, 1)[rows]
        return kept_entries(jacobian, ~(is_faint & ~is_linear[rows] & is_chosen[jacobian.indices]))

    def _limited(self, widths: Array, otherwise: Array | float) -> Array:
        widths = np.where((widths > 0.0) & (widths < math.inf), widths, otherwise)
        least = LEAST_WIDTH * np.abs(self._problem.here.x)
        return np.maximum(np.minimum(widths, self._problem.spans), least)

    def _balance(self, slopes: Array, guess: Array, is_known: np.ndarray) -> tuple[Array, Array]:
        if not is_known.all():
            guess = kernels.vote(slopes, self._levels, guess * is_known, guess)
        return kernels.balance(entries(slopes), self._diagonals, self._levels, guess)

    def _probe(self, is_due: np.ndarray, slopes: Array, sizes: Array) -> Array:
        """Resize a step along each of these variables until its change is clear and small.

        Return their lengths, or 0 where nothing showed. It improves the slopes that it can.
        """
        problem, x, first = self._problem, self._problem.here.x, PROBE * self._guess
        reach = (
            np.full(x.size, math.inf)
            if problem.metric.max_step is None
            else problem.metric.max_step
        )
        stencil, changes = (
            Stencil(x, problem.box, reach, None, None, first),
            np.zeros(slopes.T.shape),
        )
        weights, steps = np.where(sizes > 0.0, 1.0 / sizes, 0.0), stencil.steps[:, 0]

        def read(chosen: Indices) -> tuple[Array, Array]:
            due = chosen[is_due[chosen] & (steps[chosen] != 0.0)]
            changes[due] = self._changes(stencil.places(due))
            if (failed := due[np.isnan(changes[due, 0])]).size:  # there may be a wall on this side
                failed = stencil.resize(failed, -1.0)
                changes[failed] = self._changes(stencil.places(failed))
            seen = (np.abs(changes[chosen]) * weights).max(axis=1)
            return np.zeros(chosen.size), np.where(is_due[chosen], seen * (seen > UNSEEN), PROBE)

        aim = Aim(FAINT, PROBE, STRONG, math.inf, UNSEEN, BLIND * np.maximum(np.abs(x), 1.0))
        _, seen, resized = probe(read, stencil, aim)
        is_seen, along = is_due & (seen > 0.0), steps[:, None]
        if problem.is_differenced:
            linear = slopes.T * along
            is_astray = np.abs(changes - linear) > MISPREDICTED * np.abs(linear)
            self.looks_noisy = bool((is_astray & (np.abs(linear) > TELLING * sizes))[is_seen].any())
            if resized is not None and (again := np.flatnonzero(is_seen & resized)).size:
                halves = self._changes(x + 0.5 * np.diag(steps)[again])
                better = ((4.0 * halves - changes[again]) / along[again]).T
                slopes[:, again] = np.where(np.isfinite(better), better, slopes[:, again])
                self.was_resized = True
        seconds, least = np.abs(changes - slopes.T * along), np.maximum(sizes, np.abs(changes))
        is_clear = is_seen[:, None] & (seconds > CLEAR * PROBE * math.sqrt(self._accuracy) * least)
        self._diagonals = np.ascontiguousarray(
            np.where(is_clear, 2.0 * seconds / along / along, 0.0).T
        )
        self.curvatures = self._diagonals[0]
        return np.where(is_seen, np.abs(steps), 0.0)

    def _changes(self, places: Array) -> Array:
        """In the functions, by rows. They are NaN outside their domain."""
        here = self._problem.here
        changes = np.full((len(places), self._levels.size), math.nan)
        for change, x in zip(changes, places, strict=True):
            if point := self._problem.evaluate(x):
                change[0], change[1:] = point.f - here.f, point.rows - here.rows
        return changes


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
