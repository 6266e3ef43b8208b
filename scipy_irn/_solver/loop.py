"""The solver loop. It names no method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from .._problem.endings import Halt, Stall, Status
from .._problem.point import Point
from .._steps.rule import Iteration, Rule
from .._stopping.stopping import Stopping
from .._subproblem.models import Models
from .recovery import Recovery


@dataclass
class Run:
    """Where the run stands. It is valid whenever an exception interrupts the loop."""

    point: Point
    nit: int = 0


def iterate(
    run: Run,
    rule: Rule,
    models: Models,
    stopping: Stopping,
    recovery: Recovery,
    observers: Sequence[Callable[[Iteration], None]],
    maxiter: float,
) -> NoReturn:
    """Advance until something raises ``Halt``."""
    last: Iteration | None = None
    while True:
        try:
            recovery.watch(run.point, last)
            detour = stopping.review(run.point, last)
            if run.nit >= maxiter:
                raise _out_of_iterations(run, maxiter)
            last = detour or rule.advance(run.point)
        except Stall as stall:
            last = recovery.recover(run.point, stall)
            if last is None:
                continue
            if run.nit >= maxiter:
                raise _out_of_iterations(run, maxiter) from None
        left, run.point = run.point, last.point
        run.nit += 1
        if last.accepted:
            models.arrive(left, run.point, last.length)
        for observe in observers:
            observe(last)


def _out_of_iterations(run: Run, maxiter: float) -> Halt:
    return Halt(
        Status.LIMIT,
        f"Iteration limit reached: nit = maxiter = {maxiter:g}, with max|g| = "
        f"{run.point.g_max:.3g}. Raise `maxiter`, or go on from `x`.",
    )
