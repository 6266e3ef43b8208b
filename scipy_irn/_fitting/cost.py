"""The cost as any other function, for the parts of the core that know nothing of residuals."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from .._curvature import kinds
from .._curvature.budget import share
from .._curvature.curvature import Curvature
from .._curvature.hessians import Hessians
from .._curvature.pairs import Pairs
from .._curvature.preconditioner import euclidean, from_metric
from .._kernels.jit import Array
from .._kernels.squares import ERROR, REACH
from .._kernels.vectors import norm
from .._methods import HYBRID
from .._problem.choices import BY_DEFAULT
from .._problem.endings import Stall, Verdict
from .._problem.functions import DOUBLE_EPS, Functions
from .._problem.metric import Learned
from .._problem.noise import Noise
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.residuals import Sample
from .._problem.sizes import SMALL
from .._problem.squares import Squares
from .._protocol.options import Options, default_options
from .._protocol.session import Session
from .._protocol.warm_start import WarmStart, memory
from .._steps.algorithm1 import Algorithm1
from .._steps.constants import ScaledPolicy
from .._steps.rule import Iteration, Rule
from .._stopping.estimate import LONG_SEARCH
from .._stopping.saddles import short_search, way_down

MOST_ITERATIONS = 200  # of one handover
WIDEST = 1e3  # times the size of a variable; where its slope vanishes, its curvature counts
MATERIAL = 1e-2  # of the cost: after such a gain, Gauss and Newton's model may serve again


class Cost:
    """Its calls count as those for differences do, but for any point that the run moves to."""

    def __init__(self, problem: Squares, counts: bool = False) -> None:
        self._problem, self._counts, self._latest = problem, counts, problem.sample

    def sample(self, x: Array) -> Sample:
        if (x != self._latest.x).any():
            here, functions = self._problem.sample, self._problem.functions
            self._latest = here if (x == here.x).all() else functions.sample(x.copy(), self._counts)
        return self._latest

    def value(self, x: Array) -> float:
        return self.sample(x).f

    def gradient(self, x: Array) -> Array:
        problem, sample = self._problem, self.sample(x)
        if sample is problem.sample and problem.here.g.size == x.size:
            return problem.here.g
        point = problem.differentiate(sample)
        return np.full(x.size, math.nan) if point is None else point.g

    def step_to(self, x: Array, kind: int) -> Iteration | None:
        problem, sample = self._problem, self.sample(x)
        problem.functions.nfev += 1
        there, here = problem.differentiate(sample), problem.here
        return there and Iteration(there, True, kind, norm(x - here.x), here.f - there.f, True)


def widths(problem: Squares) -> Array:
    """The distances over which the cost changes by its own size; a guess where it has no slope."""
    norms, x = problem.norms, problem.here.x
    guess = np.maximum(problem.slopes.table[REACH], np.abs(x)) + (problem.x0 == 0.0)
    own = np.minimum(math.sqrt(2.0 * problem.here.f) / norms, WIDEST * np.maximum(guess, 1.0))
    return np.where(norms > 0.0, own, guess)


def declared_noise(problem: Squares) -> Noise:
    return Noise(problem.slopes.deviation + problem.slopes.rounding**2)


def hand_over(problem: Squares, options: Options) -> tuple[Array, Verdict, Cost]:
    """Run ``irn_hybrid`` from the run's point, until its verdict or a material gain.

    With few variables and no `jac`, it sees only values. That costs less than Jacobians would.
    """
    cost, here, x = Cost(problem), problem.here, problem.here.x
    has_gradient = problem.slopes.is_exact or x.size > SMALL
    start = problem.x0, problem.first_value, here.g_max
    known = memory(Learned(None, widths(problem), 0.0), x, here.f, start, problem.functions.njev)
    options = replace(default_options(x.size), max_memory=options.max_memory)
    options = replace(
        options, maxiter=MOST_ITERATIONS, noise=declared_noise(problem), warm_start=WarmStart(known)
    )

    def watch(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun < here.f - max(MATERIAL * here.f, here.error):
            raise StopIteration

    functions = Functions(cost.value, cost.gradient if has_gradient else None, ())
    session = Session(HYBRID, functions, x.copy(), problem.box, options, (None, None), None, watch)
    return session.solve().x, session.verdict, cost


def as_curvature(problem: Squares, cost: Cost, max_memory: float) -> Curvature:
    """At the run's point, with products by differences of the gradient."""
    here, own, budget = problem.here, widths(problem), share(max_memory, problem.x0.size, False)
    functions, metric = Functions(cost.value, cost.gradient, ()), Pairs(problem.x0, budget.pairs)
    errors = problem.slopes.table[ERROR]
    functions.eps, functions.gradient_eps = DOUBLE_EPS, float(np.median(np.fmin(errors, 1e-8)))
    metric.calibrate(here.f / own / own, own)
    general = Problem(functions, problem.box, BY_DEFAULT, metric, declared_noise(problem))
    precision = general.precision
    precision.first_value, precision.recent = problem.first_value, here.f
    precision.start_value = precision.lowest = here.f
    general.here = general.differentiate(here.x, here.f, here.g)
    curvature = Curvature(general, Hessians(general, None, None), budget)
    curvature.preconditioner = partial(from_metric, metric)
    return curvature


def way_off_saddle(problem: Squares, max_memory: float, tolerance: float) -> Iteration | None:
    """By a search for negative curvature in the cost's own Hessian."""
    curvature = as_curvature(problem, cost := Cost(problem), max_memory)
    found = short_search(curvature, LONG_SEARCH)
    if found is None or found.direction is None:
        return None
    way = way_down(curvature.problem, found.direction, found.least, tolerance)
    return way and cost.step_to(way.point.x, kinds.ESCAPE)


class AsWritten(Rule):
    """Algorithm 1 on the cost, for the watchdog."""

    _rule: Rule | None = None  # at the run's point

    def __init__(self, problem: Squares, options: Options) -> None:
        self._problem, self._options = problem, options

    def restart(self) -> None:
        self._rule = None

    def advance(self, point: Point) -> Iteration:
        if self._rule is None:
            self._cost = Cost(self._problem)
            self._curvature = as_curvature(self._problem, self._cost, self._options.max_memory)
            self._rule = Algorithm1(HYBRID.instance, self._curvature, ScaledPolicy({}), euclidean)
        found = self._rule.advance(self._curvature.problem.here)
        if not found.accepted:
            return found._replace(point=point)
        self._rule = None
        if (step := self._cost.step_to(found.point.x, found.kind)) is None:
            raise Stall
        return step
