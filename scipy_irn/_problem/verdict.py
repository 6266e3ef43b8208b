"""How a run ends."""

from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    SUCCESS = 0
    LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    INTERRUPTED = 5
    CALLBACK = 99


class Verdict(NamedTuple):
    status: Status
    message: str


class Halt(Exception):
    """Ends the run from any depth, at the last accepted point."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.verdict = Verdict(status, message)


class Stall(Exception):
    """No further step can be made from this point as things stand."""


class BadProduct(Stall):
    """A Hessian product was not finite."""
