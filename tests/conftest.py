import _thread
import os
import signal
import threading

import pytest

import scipy_irn

METHODS = ["irn_hybrid", "irn_arc", "irn_trace", "irn_quadratic"]


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: it runs only with --all")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The workers already fill the cores, so BLAS threads of their own would only wait."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--all"):
        pytest.skip("it needs --all")


@pytest.fixture
def press_ctrl_c():
    """Interrupt the test after some seconds. A shell's background job starts out deaf to that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda after: threading.Timer(after, _thread.interrupt_main).start()
    signal.signal(signal.SIGINT, before)


@pytest.fixture(params=METHODS)
def method(request):
    return getattr(scipy_irn, request.param)


@pytest.fixture(params=["function", "gradient", "hessp", "hess"])
def given(request):
    """How much of the derivatives the caller supplies."""
    return request.param
