"""The one form in which every metric serves a Krylov solve."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._kernels.jit import Array

Product: TypeAlias = Callable[[Array], Array]

_NO_PAIRS = np.empty((0, 2, 1))
_NO_WEIGHTS = np.empty((2, 0))


class Inverse(NamedTuple):
    """M⁻¹: a diagonal with BFGS pairs over it, which the kernels apply, or else ``solve``."""

    diagonal: Array
    pairs: Array = _NO_PAIRS
    weights: Array = _NO_WEIGHTS
    newest: int = 0
    solve: Product | None = None
