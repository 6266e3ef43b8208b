"""Anywhere it is installed: caches, threads, signals and memory."""

import _thread
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from scipy_irn import irn_hybrid
from scipy_irn._kernels import cubic, krylov, pairs, vectors
from tests.protocol.test_arguments import HABITS
from tests.support import ROOT, basin, nonconvex, output_of, quadratic, start_python

SOLVE = """
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod
from scipy_irn import irn_hybrid
from scipy_irn._kernels import krylov
result = minimize(rosen, [0.0] * 5, jac=rosen_der, hessp=rosen_hess_prod, method=irn_hybrid)
assert result.success
"""


def test_processes_compile_at_once_and_the_next_compiles_nothing(tmp_path):
    code = SOLVE + "print(len(krylov.step.stats.cache_misses), result.x.tobytes().hex())"
    racing = [start_python(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    first, second = (output_of(process).split() for process in racing)
    forbid = "import numba.core.compiler as c; c.compile_extra = None\n"
    later = output_of(start_python(forbid + code, NUMBA_CACHE_DIR=str(tmp_path))).split()
    assert "1" in (first[0], second[0])
    assert later[0] == "0"
    assert first[1] == second[1] == later[1]


def test_it_runs_where_no_folder_is_writable(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "scipy_irn", tmp_path / "scipy_irn", ignore=ignore)
    (package / "_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    process = start_python(
        SOLVE + "print(krylov.step.stats.cache_path)", PYTHONPATH=str(tmp_path), **homes
    )
    assert output_of(process) == "None"


def test_it_runs_without_the_compiler():
    code = """
import scipy_irn
from tests.support import basin, rosenbrock
for name in ("irn_hybrid", "irn_trace"):
    for given in ("function", "gradient", "hessp", "hess"):
        for case, bounds in ((rosenbrock(), None), (basin(), [(0, 0.5)]), (basin(), [(1, 1)])):
            print(case.solve(getattr(scipy_irn, name), given, bounds=bounds).success)
"""
    assert output_of(start_python(code, NUMBA_DISABLE_JIT="1")).split() == ["True"] * 24


def test_importing_loads_no_extra():
    code = "import scipy_irn, sys; print({'jax', 'torch', 'matplotlib'} & set(sys.modules))"
    assert output_of(start_python(code)) == "set()"


def test_no_habit_of_the_users_compiles_anything_new(given):
    def signatures():
        kernels = [k for m in (cubic, krylov, pairs, vectors) for k in vars(m).values()]
        return [len(k.signatures) for k in kernels if hasattr(k, "signatures")]

    basin().solve(irn_hybrid, given, bounds=[(0, 1)])
    before = signatures()
    for wrap in (*HABITS, lambda f: lambda *v: np.float32(f(*v))):
        basin().wrapped(lambda _, f, wrap=wrap: wrap(f)).solve(irn_hybrid, given, bounds=[(0, 1)])
    assert signatures() == before


def test_runs_repeat_bit_for_bit_in_threads_and_leave_numpys_state_alone(method, given):
    def run(seed):
        def yielding(name, function):
            return lambda *vectors: (time.sleep(1e-5), function(*vectors))[1]

        return nonconvex(4, seed).wrapped(yielding).solve(method, given).x.tobytes()

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(3))) == list(map(run, range(3)))
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_the_users_floating_point_settings_apply_to_their_code_alone(method, given):
    def wrap(name, function):
        def call(*vectors):
            assert np.geterr()["under"] == "raise"
            with np.errstate(all="ignore"):
                return function(*vectors)

        return call

    for unit in (1e-200, 1e200):
        case = basin().rescaled(unit).wrapped(wrap)
        with np.errstate(all="raise"):
            result = case.solve(method, given, options={"maxiter": 100})
        assert not result.success or result.fun / unit < 1e-6


def test_a_minimize_inside_the_objective(method):
    def profile(a):
        inner = minimize(
            lambda b: (b[0] - a[0]) ** 2 + np.cosh(b[0] - 1), [0.0], method=method, tol=1e-9
        )
        return inner.fun, 2 * (a - inner.x)

    assert minimize(profile, [3.0], jac=True, method=method).x == pytest.approx(1, abs=1e-4)


def test_ctrl_c_is_felt_inside_a_long_compiled_solve():
    n = 300_000
    chain = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")
    case = quadratic(chain, np.ones(n))
    options = {"preconditioner": False, "max_memory": 2**26, "gtol": 0}
    case.solve(irn_hybrid, "hess", options={**options, "maxiter": 1})
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as raised:  # left alone, this runs for many minutes
        case.solve(irn_hybrid, "hess", options=options)
    assert raised.value.partial_result.fun <= case.fun(case.x0)
