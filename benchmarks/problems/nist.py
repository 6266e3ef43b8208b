"""NIST's Statistical Reference Datasets for nonlinear regression: 27 fits, two starts each.

The data, starts and certified values in ``nist.json`` are the work of the US National
Institute of Standards and Technology, and are in the public domain.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval

from .fit import Fit

CERTIFIED = json.loads(Path(__file__).with_suffix(".json").read_text())
DIGITS = 10  # of the data; Lanczos1 fits to more than f can show


def _saturation(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _cycles(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


def _peaks(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    above = b.size // 2 + 1
    return polyval(x, b[:above]) / (1 + x * polyval(x, b[above:]))


def _decays(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[::2] @ exp(-np.outer(b[1::2], x))


MODELS: dict[str, Callable[..., np.ndarray]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def residuals(name: str) -> Callable[[np.ndarray], np.ndarray]:
    x, y = _observations(name)
    return lambda b: MODELS[name](b, *x) - y


def _observations(name: str) -> tuple[np.ndarray, np.ndarray]:
    x, y = (np.array(CERTIFIED[name][key]) for key in ("x", "y"))
    return x, np.log(y) if name == "Nelson" else y


def _starts(name: str) -> Iterator[Fit]:
    known, misfit, y = CERTIFIED[name], residuals(name), _observations(name)[1]
    best = np.array(known["values"])
    anywhere = np.full(best.size, np.inf)
    for number, start in enumerate(known["starts"], 1):
        yield Fit(
            f"{name}/{number}",
            lambda b: np.sum(misfit(b) ** 2),
            *(np.array(start), best, known["sum_of_squares"] / (y.size - best.size)),
            *(-anywhere, anywhere, y @ y * 100.0**-DIGITS),
        )


def fits() -> list[Fit]:
    return [fit for name in sorted(MODELS) for fit in _starts(name)]
