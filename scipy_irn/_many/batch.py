"""Solving row after row in compiled code, with the very run that ``minimize`` would make."""

import ctypes
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels import entry
from .._kernels.addresses import copy_blocks
from .._kernels.jit import Array, Indices, Rows, Stack
from .._kernels.records import NeedsPython, Record, record
from .._kernels.vectors import all_finite, copy, split_face
from .._metric.frame import Frame
from .._problem.endings import Stall, Status
from .._problem.problem import Problem
from .._protocol.session import Session
from .._solver.loop import Run
from .._stopping.measured import Measured
from .functions import ROW, RowFunctions
from .table import KINDS, Table

ESTIMATED, MEASURED = KINDS.index("estimated"), KINDS.index("measured")


@record
class Batch(Record):
    """One run, put back in its first state for each row.

    It never calls Python. It gives up a row that needs to, as for noise or a singular Hessian.
    """

    _run: Run
    _problem: Problem
    _functions: RowFunctions
    _frame: Frame
    _measured: Measured
    _targets: Indices  # the addresses of the run's state,
    _sources: Indices  # of its first copy,
    _counts: Indices  # and the bytes at each
    _row: int
    _starts: Rows
    _x: Rows
    _jac: Rows
    _fun: Array
    _hess_inv: Stack
    _nit: Indices
    _nfev: Indices
    _njev: Indices
    _kind: Indices
    _status: Indices
    _face: Rows  # scratch
    _columns: Rows

    def __init__(self, session: Session, functions: RowFunctions) -> None:
        self._run, self._functions, problem = session.assemble(), functions, session.problem
        assert isinstance(problem.metric, Frame)
        assert session.default is not None
        self._problem, self._frame = problem, problem.metric
        self._measured = session.default.measured()
        self._face, self._columns = np.zeros((3, problem.n)), np.empty((problem.n, problem.n))
        self._face[1] = 1.0

    def solve(
        self, table: Table, rows: slice, starts: Array, args: tuple[Any, ...]
    ) -> Iterator[int]:
        """Fill in these rows, from starts inside the box. Yield each that is given up, from 0."""
        self._functions.use(args)
        self._save_first_state()  # it holds the address of the new arguments
        self._starts, self._row = starts, 0
        for name in ("x", "jac", "fun", "hess_inv", "nit", "nfev", "njev", "kind", "status"):
            setattr(self, f"_{name}", getattr(table, name)[rows])
        proceed = _PROCEED.compiled(self, Batch)
        try:
            while self._row < len(starts):
                try:
                    proceed(self)
                except (NeedsPython, Stall):
                    yield self._row
                    self._row += 1
        finally:
            for block, first in zip(self._blocks, self._first, strict=True):
                block[:] = first

    def proceed(self) -> None:
        problem, run = self._problem, self._run
        while self._row < len(self._starts):
            copy_blocks(self._targets, self._sources, self._counts)
            self._functions.context[ROW] = self._row
            if not all_finite(self._starts[self._row]):
                raise NeedsPython
            copy(problem.x0, self._starts[self._row])
            copy(problem.here.x, problem.x0)
            run.open()
            run.proceed()
            self._write(self._row)
            self._row += 1

    def _write(self, row: int) -> None:
        problem, here, survey = self._problem, self._problem.here, self._measured.survey
        is_measured = self._measured.holds_at(here)
        if is_measured and not survey.is_whole:
            raise NeedsPython
        no_reach, free, landing = self._face[0], self._face[1], self._face[2]
        if problem.bounded:
            split_face(here.g, here.x, problem.lower, problem.upper, no_reach, free, landing)
        frame = survey.firm if is_measured else self._frame
        frame.fill_inverse(free, self._columns, self._hess_inv[row])
        copy(self._x[row], here.x)
        copy(self._jac[row], here.g)
        self._fun[row], self._nit[row] = here.f, self._run.nit
        self._nfev[row], self._njev[row] = self._functions.nfev, self._functions.njev
        self._kind[row] = MEASURED if is_measured else ESTIMATED
        self._status[row] = Status.SUCCESS

    def _save_first_state(self) -> None:
        self._blocks = list(_blocks(self._run, {id(self._functions.context)}))
        self._first = [block.copy() for block in self._blocks]
        self._targets, self._sources = (
            np.array([block.ctypes.data for block in blocks], dtype=np.intp)
            for blocks in (self._blocks, self._first)
        )
        self._counts = np.array([block.size for block in self._blocks], dtype=np.intp)


def _blocks(part: Any, seen: set[int]) -> Iterator[np.ndarray]:
    """The bytes of a record, of its arrays and of its parts."""
    if id(part) in seen:
        return
    seen.add(id(part))
    if isinstance(part, np.ndarray) and part.size:
        yield part.reshape(-1).view(np.uint8)
    elif isinstance(part, ctypes.Structure):
        yield np.ctypeslib.as_array((ctypes.c_uint8 * ctypes.sizeof(part)).from_buffer(part))
        for name in part.shared:
            yield from _blocks(part.__dict__.get(name), seen)


def _proceed(batch: Batch) -> None:
    batch.proceed()


_PROCEED = entry.Entry(_proceed, may_call_python=False)
