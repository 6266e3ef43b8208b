import pytest

import scipy_irn
from scipy_irn._kernels import entry, interpreter

interpreter.seconds_left = entry.iterations_left = (
    0  # so many solves are best compiled from the first
)

METHODS = ["irn_hybrid", "irn_arc", "irn_trace", "irn_quadratic"]


@pytest.fixture(params=METHODS)
def method(request):
    return getattr(scipy_irn, request.param)


@pytest.fixture(params=["function", "gradient", "hessp", "hess"])
def given(request):
    """How much of the derivatives the caller supplies."""
    return request.param
