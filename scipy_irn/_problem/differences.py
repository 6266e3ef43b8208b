"""How the caller wants differences taken, and complex steps. The rest is in the kernels."""

import contextlib
from dataclasses import dataclass

import numpy as np

from .._kernels.differences import choose_steps
from .._kernels.jit import NOTHING, Array
from .._kernels.state import Probes
from .functions import Functions, Map
from .returns import as_array

BATCH_BYTES = 2**24  # of the points that workers are given at one time
PROBE_BYTES = 2**15  # the same with no workers, so that they stay in the processor's cache
COMPLEX_STEP = 1e-20  # of a variable's size


@dataclass(frozen=True)
class Differencing:
    """How the caller wants differences to be taken.

    The caller's choices. A scheme of None starts forward and turns central.
    """

    scheme: str | None = None
    absolute: Array | None = None
    relative: Array | None = None
    workers: Map | None = None

    @property
    def sets_steps(self) -> bool:
        return self.absolute is not None or self.relative is not None

    @property
    def given(self) -> tuple[Array, bool]:
        """The caller's steps, which may be empty, and whether they are relative.

        Given both kinds, scipy takes the absolute ones, unless a scheme is named.
        """
        if self.relative is not None and (self.absolute is None or self.scheme):
            return self.relative, True
        return NOTHING if self.absolute is None else self.absolute, False

    def steps(self, x: Array, default: Array) -> Array:
        """The caller's steps where they change x, else the default ones."""
        if self.sets_steps:
            choose_steps(x, *self.given, default := default.copy())
        return default


def quietly() -> contextlib.AbstractContextManager[object]:
    """For our own array arithmetic. The user's functions keep the user's settings."""
    return np.errstate(all="ignore")


def new_probes(n: int, has_workers: bool) -> Probes:
    """Room for a central gradient's probes, or with workers for a Hessian's, as far as they fit."""
    wanted, size = (max(2 * n, n * n // 2), BATCH_BYTES) if has_workers else (2 * n, PROBE_BYTES)
    count = max(1, min(wanted, size // (8 * n)))
    return np.empty((count, n)), np.empty(count), np.empty(count, dtype=np.intp)


def complex_gradient(functions: Functions, x: Array, sizes: Array) -> Array:
    g = np.empty(x.size)
    for i, step in enumerate(COMPLEX_STEP * sizes):
        z = x.astype(complex)
        z[i] += 1j * step
        g[i] = complex_slope("fun", functions.complex_value(z), (), step)
    functions.state.njev += 1
    return g


def complex_slope(name: str, returned: object, shape: tuple[int, ...], step: float) -> Array:
    value = as_array(name, returned, shape, kinds="fiubc")
    if value.dtype.kind != "c":
        raise ValueError(f"Complex steps ('cs') need `{name}` to return complex for complex x.")
    with quietly():
        return np.array(value.imag / step, dtype=float)
