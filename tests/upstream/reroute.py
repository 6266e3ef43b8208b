"""A pytest plugin that sends calls of ``minimize`` and the fits to ours, as a user's swap would."""

import functools
import inspect
import re
import sys

import pytest
from scipy import optimize

from scipy_irn import curve_fit, irn_hybrid, least_squares
from tests.support import ROOT
from tests.upstream.differences import DIFFERENCES
from tests.upstream.suites import METHODS, MODULES

SCIPYS_OWN = optimize.minimize
SIGNATURE = inspect.signature(SCIPYS_OWN)
# trust-constr's status 0 is a failure. Its tests would stop there, and check no further answer.
OTHER_SUCCESS = -1
calls = []  # that the present test has rerouted
added_options = {}  # for the present test
tests_rerouted = {}  # by module


def method_of(given):
    """The name of the method that scipy would run, or None for a callable."""
    method = given.get("method")
    if method is None:
        unconstrained = "bfgs" if given.get("bounds") is None else "l-bfgs-b"
        return "slsqp" if given.get("constraints") else unconstrained
    return None if callable(method) else method.lower()


@functools.wraps(SCIPYS_OWN)
def minimize(*arguments, **keywords):
    given = SIGNATURE.bind(*arguments, **keywords).arguments
    if (replaced := method_of(given)) in METHODS:
        calls.append(given.get("method"))
        given |= {
            "method": irn_hybrid,
            "options": {**(given.get("options") or {}), **added_options},
        }
    result = SCIPYS_OWN(**given)
    if replaced == "trust-constr" and result.success:
        result.status = OTHER_SUCCESS
    return result


def counted(function):
    @functools.wraps(function)
    def stand_in(*arguments, **keywords):
        calls.append(function)
        return function(*arguments, **keywords)

    return stand_in


def pytest_configure():
    """This runs before the tests are imported, so their own imports get the stand-ins too."""
    for name, module in list(sys.modules.items()):
        if name.startswith("scipy.") and vars(module).get("minimize") is SCIPYS_OWN:
            module.minimize = minimize
    optimize.least_squares, optimize.curve_fit = counted(least_squares), counted(curve_fit)
    sys.modules["scipy.optimize._minpack_py"].curve_fit = optimize.curve_fit


def name_of(item):
    """As ``test_module::TestClass::test_name[parameters]``."""
    return "::".join([item.path.stem, *item.nodeid.split("::")[1:]])


def matches(pattern, item):
    expression = re.escape(pattern).replace(r"\*", ".*")
    return re.fullmatch(expression + r"(\[.*\])?", name_of(item)) is not None


def differences_of(item):
    """Each that covers the test, with the text that its failure must show."""
    return [
        (known, sign)
        for known in DIFFERENCES
        for pattern, sign in known.tests.items()
        if matches(pattern, item)
    ]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    manual = " ".join((ROOT / "docs" / "switching.md").read_text().split())
    if unsaid := [known.manual for known in DIFFERENCES if known.manual not in manual]:
        raise pytest.UsageError(f"docs/switching.md no longer says: {unsaid}")
    listed = [test for known in DIFFERENCES for test in known.tests if config.args == MODULES]
    if stale := [test for test in listed if not any(matches(test, item) for item in items)]:
        raise pytest.UsageError(f"These entries of differences.py match no test: {stale}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Unlike the xfail mark, this does not let a listed test fail in some new way."""
    report = yield
    expected = [(known, sign) for known, sign in differences_of(item) if not known.options]
    if call.when != "call" or report.skipped or not expected:
        return report
    if report.passed:
        if not all(known.may_pass for known, _ in expected):
            report.outcome, report.longrepr = "failed", "It passes: take it out of differences.py."
        return report
    own_frames = [entry for entry in call.excinfo.traceback if entry.path == item.path]
    failure = " ".join([*(str(entry.statement) for entry in own_frames), str(call.excinfo.value)])
    for known, sign in expected:
        if sign in failure:
            report.outcome, report.wasxfail = "skipped", known.reason
    return report


@pytest.fixture(autouse=True)
def _rerouting(request):
    calls.clear()
    added_options.clear()
    for known, _ in differences_of(request.node):
        added_options.update(known.options)
    yield
    request.node.user_properties.append(("rerouted", (request.module.__name__, bool(calls))))


def pytest_runtest_logreport(report):
    """Reports reach the main process even from xdist's workers."""
    if report.when == "teardown" and (found := dict(report.user_properties).get("rerouted")):
        module, was_rerouted = found
        tests_rerouted[module] = tests_rerouted.get(module, 0) + was_rerouted


def pytest_sessionfinish(session):
    """A module that has found another way to scipy's methods would pass, and show nothing."""
    if not all(tests_rerouted.values()) and not hasattr(session.config, "workerinput"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    for module, count in tests_rerouted.items():
        terminalreporter.line(f"{module}: {count} tests reached scipy_irn", red=not count)
