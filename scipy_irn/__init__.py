"""Inexact regularised Newton methods for ``scipy.optimize.minimize``."""

from . import autodiff, framework
from ._check import check_derivatives
from ._many.minimize import minimize_many
from ._methods import irn_arc, irn_hybrid, irn_quadratic, irn_trace
from ._plot import plot_history

__all__ = [
    "autodiff",
    "check_derivatives",
    "framework",
    "irn_arc",
    "irn_hybrid",
    "irn_quadratic",
    "irn_trace",
    "minimize_many",
    "plot_history",
]
__version__ = "0.1.0"
