"""Counts a solver's calls, times them, and alone decides when a problem is solved."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from .problems import Problem


class Finished(Exception):
    """The problem is solved, or the budget is spent."""


def stationarity(problem: Problem, x: np.ndarray, g: np.ndarray) -> float:
    """‖g‖∞, or under bounds the infinity norm of the projected gradient step."""
    if problem.bounds is not None:
        g = np.clip(g, x - problem.bounds.ub, x - problem.bounds.lb)
    return float(np.abs(g).max())


def tolerance(problem: Problem, test: str) -> float:
    """The number that ``test`` names; "paper" is relative to the first gradient."""
    if test != "paper":
        return float(test)
    return 1e-6 * max(1.0, float(np.abs(problem.jac(problem.x0)).max()))


class Meter:
    """The problem's functions as a solver gets them.

    The run ends at the first gradient that passes the test at the lowest f seen so far.
    """

    def __init__(self, problem: Problem, gtol: float, calls: float, seconds: float) -> None:
        self.problem, self.gtol = problem, gtol
        self.most_calls, self.most_seconds = calls, seconds
        self.nfev = self.njev = self.nhev = self.nit = 0
        self.inside = 0.0  # seconds in the problem's functions
        self.least_f = math.inf
        self.solved = False
        self.seconds = math.nan
        self._excused = 0.0  # seconds of the harness's own
        self._start = perf_counter()

    @property
    def calls(self) -> int:
        return max(self.nfev, self.njev) + self.nhev

    def fun(self, x: np.ndarray) -> float:
        self.nfev += 1
        f = self._call(self.problem.fun, x)
        if f < self.least_f:
            self.least_f = float(f)
        return f

    def unjudged_jac(self, x: np.ndarray) -> np.ndarray:
        """For a solver that is to stop by its own rule."""
        self.njev += 1
        return self._call(self.problem.jac, x)

    def jac(self, x: np.ndarray) -> np.ndarray:
        g = self.unjudged_jac(x)
        start = perf_counter()
        if stationarity(self.problem, x, g) <= self.gtol:
            self.judge(x)
        self._excused += perf_counter() - start
        return g

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        self.nhev += 1
        return self._call(self.problem.hessp, x, p)

    def hess(self, x: np.ndarray) -> Any:
        self.nhev += 1
        return self._call(self.problem.hess, x)

    def count_iteration(self, x: np.ndarray) -> None:
        self.nit += 1

    def judge_iteration(self, x: np.ndarray) -> None:
        """For solvers that never ask for the gradient."""
        self.judge(x)
        self.nit += 1

    def judge(self, x: np.ndarray) -> None:
        """Finish if x solves the problem. These evaluations are not counted."""
        seconds = self.elapsed()
        with self.excused():
            if not stationarity(self.problem, x, self.problem.jac(x)) <= self.gtol:
                return
            f = float(self.problem.fun(x))
        if math.isfinite(f) and f <= self.least_f + 1e-6 * max(1.0, abs(f)):
            self.solved, self.least_f, self.seconds = True, f, seconds
            self.nit += self.calls > 1  # the iteration that is cut short
            raise Finished

    def elapsed(self) -> float:
        return perf_counter() - self._start - self._excused

    @contextmanager
    def excused(self) -> Iterator[None]:
        """Time that is charged to no solver."""
        before, start = self._excused, perf_counter()
        try:
            yield
        finally:
            self._excused = before + perf_counter() - start

    def _call(self, function: Callable[..., Any], *vectors: np.ndarray) -> Any:
        start = perf_counter()
        if self.calls > self.most_calls or start - self._start - self._excused > self.most_seconds:
            raise Finished
        value = function(*vectors)
        self.inside += perf_counter() - start
        return value
