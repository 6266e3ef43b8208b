"""How the caller wants differences taken, and complex steps. The rest is in the kernels."""

import numpy as np

from ..._kernels.jit import NOTHING, Array
from ..._problem.choices import BATCH_BYTES, COMPLEX_STEP, Differencing
from ..._problem.returns import complex_slope
from ..kernels.state import Probes
from .functions import Functions

PROBE_BYTES = 2**15  # the same with no workers, so that they stay in the processor's cache


def given_steps(choices: Differencing) -> tuple[Array, bool]:
    """The caller's steps, which may be empty, and whether they are relative."""
    if choices.relative is not None and (choices.absolute is None or choices.scheme):
        return choices.relative, True
    return NOTHING if choices.absolute is None else choices.absolute, False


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
