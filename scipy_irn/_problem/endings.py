"""How a run ends."""

from enum import Flag, IntEnum, auto
from typing import NamedTuple

from .degeneracy import Degeneracy


class Status(IntEnum):
    """The values of a result's ``status``. Callers rely on them, so none may change."""

    SUCCESS = 0
    LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    INTERRUPTED = 5
    KINK = 6
    INFEASIBLE = 7
    CALLBACK = 99


class Finding(Flag):
    """Why f does not behave as its model says. Several together are the suspects of a diagnosis."""

    UNKNOWN = 0
    ROUNDING = auto()  # of f, which limits the accuracy of forward differences
    NOISE = auto()
    RUNAWAY = auto()  # a variable has run towards infinity, to where f is all rounding
    SINGULAR_BOUND = auto()  # the slope on a bound holds over no distance that f can show
    KINK = auto()
    JUMP = auto()
    WRONG_GRADIENT = auto()
    WRONG_HESSIAN = auto()
    ANY = ROUNDING | NOISE | RUNAWAY | SINGULAR_BOUND | KINK | JUMP | WRONG_GRADIENT | WRONG_HESSIAN


class Verdict(NamedTuple):
    """How a run ended, as its result reports that."""

    status: Status
    message: str
    degeneracy: Degeneracy | None = None  # of a success; it then gives the first sentence


class Halt(Exception):
    """Ends the run from any depth, at the last accepted point."""

    def __init__(self, status: Status, message: str, degeneracy: Degeneracy | None = None) -> None:
        super().__init__(message)
        self.verdict = Verdict(status, message, degeneracy)


class Stall(Exception):
    """No further step can be made from this point as things stand."""

    reason = "steps keep failing"  # for the message


class NoStep(Stall):
    """The model has no step, or none that Algorithm 1's limits allow."""

    reason = "the model has no step left"


class Motionless(Stall):
    """The step is too short to change x."""

    reason = "the steps are too short to change x"


class Idle(Stall):
    """Steps are still made, to no purpose."""

    reason = "many steps have improved neither f nor g"


class Symptom(Stall):
    """A stall whose cause is known. No other step rule would do better, so none is tried."""


class Rough(Symptom):
    """Shorter steps failed too, and by more than a smooth f with this gradient allows."""

    def __init__(self, miss: float, is_straight: bool) -> None:
        super().__init__()
        self.is_straight = is_straight  # whether the miss was in proportion to the step
        self.miss = miss  # how far f was above its tangent at the last of them


class WentBack(Symptom):
    """The run has returned to an earlier point, so whatever was under way must start again."""


class Kinked(Symptom):
    """No step gains, where f is known to have kinks."""


class BadPreconditioner(Symptom):
    """Lanczos broke down, because the preconditioner is not positive definite."""

    reason = "the preconditioner is not positive definite"


class BadProduct(Symptom):
    """A Hessian product was not finite."""

    reason = "a Hessian product is not finite"
