"""Turn whatever the user's functions return into the one form that the kernels take."""

from functools import partial
from typing import Any

import numpy as np

from .._kernels.jit import Array

FLOAT = np.dtype(np.float64)
# A context for our own array arithmetic. The user's functions keep the user's settings.
quietly = partial(np.errstate, all="ignore")


class BadReturn(ValueError):
    """A function returned the wrong kind or shape of value."""


def as_array(name: str, value: Any, shape: tuple[int, ...], kinds: str = "fiub") -> np.ndarray:
    """``value`` in this shape. It may share memory.

    A vector may come in any shape, and is read row by row. A matrix may add axes of length 1.
    """
    if hasattr(value, "detach"):  # torch refuses to convert a tensor that tracks gradients
        value = value.detach().cpu()
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = np.array([float(item) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        array = np.asarray("")
    if array.dtype.kind == "c" and "c" not in kinds:
        if not is_real(array):
            raise BadReturn(
                f"`{name}` returned complex values of shape {array.shape}; "
                f"expected real values of shape {shape}."
            )
        array = array.real
    if array.dtype.kind not in kinds:
        raise BadReturn(f"`{name}` returned {value!r:.80}; expected numbers of shape {shape}.")
    is_vector = shape == (array.size,)
    if not is_vector and array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise BadReturn(f"`{name}` returned shape {array.shape}; expected shape {shape}.")
    return array.reshape(shape)


def is_real(values: np.ndarray) -> bool:
    """Whether there is no imaginary part. Where the real part is not finite, any will do."""
    return values.dtype.kind != "c" or not values.imag[np.isfinite(values.real)].any()


def as_scalar(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray | list) and np.size(value) > 1:
        raise BadReturn(
            f"`{name}` returned shape {np.shape(value)}; expected shape (). To minimise the sum of "
            "the squares of a vector, use scipy_irn.least_squares."
        )
    return float(as_array(name, value, ()))


def as_vector(name: str, value: Any, n: int) -> np.ndarray:
    """Real numbers of shape (n,). It may share memory."""
    if type(value) is np.ndarray and value.dtype == FLOAT and value.shape == (n,):
        return value
    return as_array(name, value, (n,))


def own_vector(name: str, value: Any, n: int) -> Array:
    """A contiguous, writable float64 copy: the one type that the kernels are compiled for."""
    return as_vector(name, value, n).astype(FLOAT, order="C")


def complex_slope(name: str, returned: object, shape: tuple[int, ...], step: float) -> Array:
    """The derivative that a complex step of this length gives."""
    value = as_array(name, returned, shape, kinds="fiubc")
    if value.dtype.kind != "c":
        raise ValueError(f"Complex steps ('cs') need `{name}` to return complex for complex x.")
    with quietly():
        return np.array(value.imag / step, dtype=float)
