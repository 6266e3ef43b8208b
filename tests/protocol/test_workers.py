"""Worker processes that die, raise or never answer."""

import multiprocessing
import os
import sys
import time
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from scipy_irn import irn_hybrid
from scipy_irn._protocol.workers import Pool

X0 = np.array([-1.2, 1.0])
HANG = 200  # seconds


class TwoPartError(Exception):
    """Like many, it cannot be unpickled."""

    def __init__(self, code, place):
        super().__init__(f"{code} at {place}")


def troubled(x, trouble):
    """Rosenbrock's function, with trouble in the workers once the run is under way."""
    if multiprocessing.parent_process() and x[0] > -0.5:
        trouble()
    return rosen(x)


def crash():
    os._exit(3)


def leave():
    sys.exit(4)


def divide():
    return 1 / 0


def complain():
    raise TwoPartError(7, "the solver")


def hang():
    time.sleep(HANG)


@pytest.mark.parametrize(
    ("trouble", "kind", "words"),
    [
        (crash, BrokenProcessPool, "`workers` died, with exit code 3"),
        (leave, BrokenProcessPool, "`workers` died, with exit code 4"),
        (divide, ZeroDivisionError, "by zero"),
        (complain, RuntimeError, "TwoPartError.*7 at the solver"),
    ],
)
def test_trouble_in_a_worker_raises_with_the_result_so_far(trouble, kind, words):
    with pytest.raises(kind, match=words) as caught:
        minimize(troubled, X0, args=(trouble,), method=irn_hybrid, options={"workers": 2})
    so_far = caught.value.partial_result
    assert so_far.status == 5
    assert so_far.fun == rosen(so_far.x) < rosen(X0)
    assert not multiprocessing.active_children()


def test_maxtime_ends_the_wait_for_a_worker():
    began, options = time.monotonic(), {"workers": 2, "maxtime": 0.5}
    result = minimize(troubled, X0, args=(hang,), method=irn_hybrid, options=options)
    assert result.status == 1
    assert time.monotonic() - began < HANG / 2
    assert not multiprocessing.active_children()


def test_a_batch_that_was_given_up_leaves_no_replies_for_the_next():
    with closing(Pool(2, divide)) as pool:
        with pytest.raises(ZeroDivisionError):
            pool.map(time.sleep, [0.5, 0.5])
        pool._check_time = lambda: None
        assert pool.map(abs, range(-20, 0)) == list(range(20, 0, -1))


@pytest.mark.parametrize("most", range(8, 14))
def test_a_batch_for_the_workers_is_not_begun_if_it_would_pass_maxfun(most):
    calls = []
    options = {"workers": map, "maxfun": most}
    result = irn_hybrid(lambda x: calls.append(x) or rosen(x), np.full(5, 0.3), **options)
    assert result.status == 1
    assert result.nfev == len(calls) <= most
