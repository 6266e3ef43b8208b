"""Solving rows in compiled code, with the very kernels that ``minimize`` would call."""

import math
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from .._kernels.jit import Array
from .._legacy.curvature.frame import Frame
from .._legacy.kernels import batch as kernels
from .._legacy.kernels import cache, measurement, scales, stencil
from .._legacy.kernels.objective import evaluator
from .._legacy.protocol.assembly import needs_first_values
from .._legacy.protocol.session import Session
from .._problem.endings import Status
from .._protocol.options import Options
from .table import KINDS, Table

LANE_BYTES = 2**19  # of all the lanes together, so that they stay in the processor's cache
LEAST_LANES = 8  # each round costs a few microseconds of Python


def suits(options: Options) -> bool:
    """Whether a run with these options takes no turn that a lane cannot."""
    limits = options.tolerances
    tests_more = limits.ftol or limits.xtol or limits.xrtol or limits.norm != math.inf
    asks_more = options.exact_hess_inv or options.curvature_tol is not None or options.noise
    steps_otherwise = options.secant is False or options.preconditioner is not None
    steps_otherwise = steps_otherwise or options.hess_sparsity is not None
    needs_python = options.maxtime < math.inf or options.finite_diff == "cs"
    return not (
        tests_more or asks_more or steps_otherwise or needs_python or needs_first_values(options)
    )


class Batch:
    """The lanes of one thread. Each is a copy of a session that has not started."""

    def __init__(self, session: Session, options: Options) -> None:
        cache.start_using()
        session.assemble()
        problem, n = session.problem, session.problem.n
        functions, frame = problem.functions, problem.metric.arrays
        self._evaluate = evaluator(functions.fun, functions.jac or functions.combined)
        stencils = stencil.new(n, n), stencil.new(n, 1), stencil.new(n, 1)
        work = problem.trail.left_out_of(problem.work)
        parts = work, frame, Frame(problem.x0).arrays, problem.probes, measurement.new(n)
        arrays: list[Any] = [*parts, *stencils]
        count = max(LEAST_LANES, LANE_BYTES // sum(a.nbytes for part in arrays for a in part))
        self._stacks = tuple(tuple(np.repeat([a], count + 1, 0) for a in part) for part in arrays)
        self._count, self._scaling = count, np.empty((count, scales.ROWS, n))
        self._given, self._settings = problem.given_steps, kernels.Settings()
        self._settings.may_assume = session.opening.may_assume
        self._settings.maxfun = options.maxfun

    def can_call(self, args: tuple[Any, ...]) -> bool:
        """Whether numba can compile the calls. If not, one from Python works, or says why not."""
        try:
            self._evaluate(kernels.Lane.new(1), *self._stacks[3][:2], args)
        except (NumbaError, NotImplementedError):
            return False
        return True

    def solve(self, table: Table, rows: slice, starts: Array, args: tuple[Any, ...]) -> list[int]:
        """Fill in these rows, from starts inside the box. List those that are given up, from 0."""
        lanes, part = kernels.Lane.new(self._count), Table(*starts.shape)
        is_measured, is_solved = np.zeros((2, len(starts)), dtype=bool)
        columns = part.x, part.jac, part.fun, part.hess_inv, part.nit, part.nfev, part.njev
        self._settings.next_row, results = 0, (*columns, is_measured, is_solved)
        shared = self._settings.array, self._stacks, self._scaling, self._given, starts, results
        while kernels.advance(lanes, *shared):
            self._evaluate(lanes, *self._stacks[3][:2], args)
        part.kind[is_measured], part.status[:] = KINDS.index("measured"), Status.SUCCESS
        table.take(rows, part, is_solved)
        return np.flatnonzero(~is_solved).tolist()
