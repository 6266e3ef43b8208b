"""Which variables a minimum leaves undetermined, in words."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import Array, Indices

TAKES_PART = 0.05  # of the largest component of a direction; less may be an error of measurement
LEVELS_OFF = "f levels off as"
MOST_NAMED = 6  # variables or constraints, in a message


def listed(indices: Indices, name: Callable[[int], str]) -> str:
    names = [name(int(i)) for i in indices[:MOST_NAMED]]
    if indices.size > MOST_NAMED:
        names.append(f"{indices.size - MOST_NAMED} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class Degeneracy(NamedTuple):
    """Directions along which f is level at a minimum, by rows."""

    null: Array
    runaway: Array  # those along which it stays level one way, and rises the other
    scales: Array  # of the variables

    @property
    def moved(self) -> Any:
        """Which variables take part in a null direction."""
        return self._parts(self.null).any(axis=0)

    def in_words(self, lower: Array, upper: Array) -> str:
        """A variable with a bound in its way is only undetermined."""
        signs = np.sign(self._parts(self.runaway).sum(axis=0))
        if lower.size:
            signs *= np.isinf(np.where(signs > 0.0, upper, lower))
        clauses = [
            f"{LEVELS_OFF} {_named(signs == sign)} {_run(signs == sign)} to {end}infinity"
            for sign, end in ((1.0, "+"), (-1.0, "-"))
            if (signs == sign).any()
        ]
        if (others := self.moved & (signs == 0.0)).any():
            clauses.append(f"f does not determine {_named(others)}")
        return f"Converged, but {', and '.join(clauses) or 'f does not determine x'}."

    def _parts(self, directions: Array) -> Array:
        """Their components in the variables' scales, with the negligible ones at 0."""
        with np.errstate(all="ignore"):
            parts = np.nan_to_num(directions / self.scales)
            parts /= np.abs(parts).max(axis=1, keepdims=True)
            return np.where(np.abs(parts) > TAKES_PART, parts, 0.0)


def _named(chosen: np.ndarray) -> str:
    return listed(np.flatnonzero(chosen), "x[{}]".format)


def _run(chosen: np.ndarray) -> str:
    return "runs" if chosen.sum() == 1 else "run"
