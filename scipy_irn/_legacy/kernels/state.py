"""The arrays that hold a run, which Python and the kernels share.

A *job* is a kernel that needs the user's functions. It returns a request, and is called again
with that request as its first argument once it has been answered. Its first call has START.
"""

import math
import struct
from collections.abc import Callable
from operator import itemgetter
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np

from ..._kernels.jit import Array, Indices

DOUBLE_EPS, SINGLE_EPS = 2.0**-52, 2.0**-23

START = DONE = 0
VALUE, GRADIENT = 1, 2  # requests: f, or g, at the trial point
PROBE_VALUES, PROBE_GRADIENTS = 3, 4  # the same at each probe; a gradient replaces its probe
NOISE_TEST = 5  # make f NaN at the trial point, if its decrease is only noise
FAILED = -1  # a job's other endings are negative too

GIVEN, FORWARD, CENTRAL, COMPLEX = range(4)  # how the gradient is had

# The run's points: where it stands, the one on trial, a spare, and the latest that was no higher
# than the start. They are numpy's integers, as numba compiles a kernel anew for each literal.
POINTS = 4
HERE, TRIAL, SPARE, BELOW = cast(list[int], np.arange(POINTS))

# Rows of the run's vectors. X, G and PROJECTED each begin a row for every point.
X, G = 0, POINTS
MOVE = 2 * POINTS  # the last change of x; the next row has that of g
STEP, LOWER, UPPER = MOVE + 2, MOVE + 3, MOVE + 4
STEEPEST = MOVE + 5  # each variable's slope, at its largest so far
LINE = MOVE + 6  # Newton's step, while it is shortened along its own line
FREE = MOVE + 7  # 1 for each variable that the model's steps move, else 0
# The rest exist only under bounds.
LANDING = MOVE + 8  # the move that puts each held variable on its bound
PROJECTED = MOVE + 9  # g, less the components that push against a bound

# Any further points are the *trail*: a ring of the accepted points that the run has left. Only
# their f and x are kept, and their rows are the last of the vectors.

# The scalars of the run and of its points, and its vectors.
Work: TypeAlias = tuple[np.ndarray, np.ndarray, Array]
# Points at which a job wants f or g, by rows; the values of f; and the job's own label for each.
Probes: TypeAlias = tuple[Array, Array, Indices]


class Scalars:
    """Named numbers in one element of a structured array, which has a field for each annotation.

    Kernels get the array. Python gets an instance, with the fields as its attributes.
    """

    _dtype: ClassVar[np.dtype]
    _bytes: ClassVar[bytes]  # of one element, with the values that the class gives, or else 0

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "_dtype"):
            kinds = cls.__annotations__
            fields = {name: property(itemgetter(name), _setter(name)) for name in kinds}
            element = type(cls.__name__, (np.void,), fields)  # for kernels that are interpreted
            dtype = np.dtype((element, np.dtype(list(kinds.items()), align=True)))
            first = np.array([tuple(getattr(cls, name, 0) for name in kinds)], dtype)
            cls._bytes, cls._dtype = first.tobytes(), dtype
            for name in kinds:
                setattr(cls, name, _field(dtype, name))

    def __init__(self, array: np.ndarray | None = None, index: int = 0) -> None:
        """An element of an array that ``new`` made."""
        self.array = self.new(1) if array is None else array
        self._buffer: Any = self.array.base
        self._start = index * self._dtype.itemsize

    @classmethod
    def new(cls, count: int) -> np.ndarray:
        """An array of first values. numpy would copy them field by field, so this copies bytes."""
        return np.frombuffer(bytearray(cls._bytes * count), cls._dtype)


def _setter(name: str) -> Callable[[Any, Any], None]:
    return lambda element, value: element.__setitem__(name, value)


def _field(dtype: Any, name: str) -> property:
    """``struct`` gives Python's own numbers, in a fifth of the time that numpy takes."""
    kind, offset = dtype.fields[name]
    read, write = (code := struct.Struct(kind.char)).unpack_from, code.pack_into

    def get(scalars: Scalars) -> Any:
        return read(scalars._buffer, scalars._start + offset)[0]

    def put(scalars: Scalars, value: Any) -> None:
        write(scalars._buffer, scalars._start + offset, value)

    return property(get, put)


class PointState(Scalars):
    """What is known at a point."""

    f: float = math.nan
    stamp: int  # differs for each evaluation; a run writes over its points
    g_error: float  # rounding error of a differenced gradient
    has_gradient: bool  # and so the next five
    g_max: float = math.nan  # infinity norm of the projected gradient
    g_length: float = math.nan  # its 2-norm
    sensitivity: float  # sum of |g_i x_i|
    grain: float  # sum of H_ii x_i², as far as the metric knows it
    x_max: float = math.nan
    # Of the step that led to a trial point:
    length: float  # its 2-norm, as it was made
    slope: float  # of f along it, at its start
    end_slope: float
    has_end_slope: bool
    decrease: float  # -inf if the trial has failed
    rounding: float  # of f, at its start
    clipped: bool  # by the box, or by a limit on its length
    limited: bool  # the latter


class RunState(Scalars):
    """The scalars of a run, under the kernel module that keeps them."""

    # iteration
    nit: int
    nfev: int
    njev: int
    nhev: int
    earlier_calls: int  # of the run that this one resumes
    maxiter: float
    gtol: float = -1.0  # for the default rule
    tests_steps: bool  # whether there is an ftol, xtol or xrtol
    is_observed: bool
    unproductive: int  # steps in a row
    sign: int  # of trouble, after a step that a kernel took
    # points
    scheme: int
    combined: bool  # whether g comes with each value of f
    bounded: bool
    stamps: int
    start_value: float  # f at this run's own start, even if it resumes another
    first_g_max: float = math.nan
    has_below: bool
    trail_count: int  # of the points that have gone into the trail
    met_minus_infinity: bool
    # precision
    value_eps: float = SINGLE_EPS  # until a value needs more digits
    gradient_eps: float = SINGLE_EPS
    value_noise: float
    has_noisy_gradient: bool
    noise_varies: bool  # whether it has been found to be far greater in some places
    bias: float  # the decrease that a small, smooth error in the gradient hides
    first_value: float = math.nan
    lowest_f: float = math.inf  # of the accepted points
    lowest_error: float  # the rounding or noise there, once the run has left it
    last_f: float = math.nan  # f at the last accepted point
    gain: float  # its decrease there
    recent: float  # the size that f has had of late
    is_close: bool  # whether differences keep as near to x as the known noise allows
    # symptoms
    has_met_kink: bool
    failed_from: int  # the stamp of the point that the last failed trial left from
    failed_length: float
    failed_miss: float
    strikes: int
    alarming: float = math.inf  # the largest miss that may set off an alarm
    alarm: float  # the miss of one that has not sounded yet, or 0
    is_straight: bool  # whether that miss was in proportion to the step
    # probes
    cursor: int
    probe_count: int
    rounds: int
    retries: int
    # differences
    sets_steps: bool  # whether the caller does
    has_relative_steps: bool
    assumed_noise: float
    wall: float  # a change in f that no forward difference makes, unless it crosses one
    aim: float  # of the second differences
    parabolas_at: int  # the stamp of the point whose parabolas are in the stencil, or 0
    # search
    search_stage: int
    multiple: float  # of the step
    trials: int
    found: bool  # whether the spare point holds a sufficient decrease
    shortened: bool  # whether the search met a failure or a limit
    # secant
    secant_mark: float = math.inf  # ‖g‖ when it last halved
    secant_steps: int  # since then
    secant_window: int = 200  # the most of those, before Newton steps get a turn
    # face, and the model that is open on it
    face_size: int  # how many variables are free
    landing_descent: float  # -g·landing
    longest: float  # of the model's steps
    is_open: bool
    openings: int  # so far; a rule tells a new model by this
    g_norm: float  # ‖g‖ on the face, in the norm of M⁻¹
    has_given_curvature: bool
    has_matrix: bool  # so that its products need no call
    has_large_matrix: bool
    solve_patience: float  # products, after which a solve may have earned a new factor
    may_reopen: bool  # whether the next point has the same product and preconditioner
    # tuned
    tuned_stage: int
    tuned_opening: int  # of the model that gave the last step
    tuned_gtol: float
    radius: float  # in the norm of the model's preconditioner
    reach: float  # the same in the metric's length, which outlives that preconditioner
    stretch: float  # the second over the first
    forcing: float
    ratio: float  # of the actual decrease to the predicted one
    was_rejected: bool  # a step of this model
    step_shift: float  # λ
    step_length: float  # ‖s‖, in the preconditioner's norm
    step_descent: float  # -g·s
    step_decrease: float  # of the quadratic model
    step_kind: int
    step_doubt: int
    step_accepted: bool
    has_line: bool
    line_length: float
    line_descent: float
    line_curvature: float
    # crawl
    crawl_calls: int
    crawl_wait: int
    crawl_steps: int
    pace: float  # the decrease per call of the last few short steps
    # estimate
    next_check: int  # calls, before which no examination is due
    # scales
    scales_stage: int
    scales_rounds: int
    blind: float
    leverage: float  # a far step over a near one
    scales_noise: float
    has_exact_slopes: bool  # with no zero among them
    has_slopes: bool  # from the first gradient
    by_gradients: bool
    # progress
    steps: int  # accepted
    least_f: float
    least_g: float
    least_share: float  # of f, or of its total decrease: a smaller gain is no progress
    idle: float
    patience: float
    doubt: int
    doubt_limit: int
    halved_g: float
    halved_f: float
    misjudged: int
    fine_steps: int  # in a row, that gained less than central differences span
    first_size: float  # of x
    floor: float  # an f below this is unbounded
    watchdog_gradient: float  # these two fix the decrease that is productive
    watchdog_scale: float
    watchdog_least: float  # ‖g‖
    # measurement
    precise: bool  # whether to take central differences throughout
    measuring_stage: int
    hessian_noise: float
    hessian_aim: float
    hessian_step: float
    hessian_accuracy: float
    resolution: float  # the least eigenvalue that can be told from 0
    free_count: int  # directions that no bound holds
    is_whole: bool  # whether only variables at a bound were left out
    # check
    run_off_f: float = math.inf  # at the last search for a minimum at infinity
    checked_f: float = math.inf  # at the start of the last check
    idle_checks: int  # in a row, that gained little
    in_doubt: bool  # f has not looked quadratic, so the run must go to its rounding
    measured_f: float  # where the Hessian was last measured
    rise: float  # in f, over which it is checked
    least_gain: float  # that counts as a way down
    form: int  # one of ``shapes``
    has_curvature: bool  # whether there is a Hessian to judge points by
    newton_steps: int  # on it
    predicted_before: float = math.inf
    is_earned: bool  # whether success is due, while the last digits are pursued
    predicted: float  # the predicted decrease, and the largest that is negligible
    tolerance: float
