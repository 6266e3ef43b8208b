import math

import pytest

import scipy_irn
from scipy_irn._kernels import entry, interpreter

interpreter.seconds_left = 0  # so many solves are best served by compiled kernels

METHODS = ["irn_hybrid", "irn_arc", "irn_trace", "irn_quadratic"]


def pytest_addoption(parser):
    parser.addoption(
        "--all", action="store_true", help="compile every loop, and run the slow tests"
    )


def pytest_configure(config):
    """The loop gives the same bits as Python, and compiling all its forms takes minutes."""
    entry.iterations_left = 0 if config.getoption("--all") else math.inf
    config.addinivalue_line("markers", "slow: it runs only with --all")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--all"):
        pytest.skip("it needs --all")


@pytest.fixture(params=METHODS)
def method(request):
    return getattr(scipy_irn, request.param)


@pytest.fixture(params=["function", "gradient", "hessp", "hess"])
def given(request):
    """How much of the derivatives the caller supplies."""
    return request.param
