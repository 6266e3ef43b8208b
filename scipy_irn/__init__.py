"""Inexact regularised Newton methods for ``scipy.optimize.minimize``."""

from . import autodiff, framework
from ._check import check_derivatives
from ._fitting.curve_fit import curve_fit
from ._fitting.least_squares import least_squares
from ._many.curves import curve_fit_many
from ._many.minimize import minimize_many
from ._methods import irn_arc, irn_hybrid, irn_quadratic, irn_trace
from ._plot import plot_history
from ._uncertainty.model import fit_model
from ._uncertainty.uncertainty import uncertainty

__all__ = [
    "autodiff",
    "check_derivatives",
    "curve_fit",
    "curve_fit_many",
    "fit_model",
    "framework",
    "irn_arc",
    "irn_hybrid",
    "irn_quadratic",
    "irn_trace",
    "least_squares",
    "minimize_many",
    "plot_history",
    "uncertainty",
]
__version__ = "0.3.0"
