"""Anywhere it is installed: caches, threads, signals and memory."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from scipy_irn._extras import import_extra
from tests.protocol.test_arguments import HABITS
from tests.support import ROOT, basin, kernels, nonconvex, output_of, quadratic, start_python

FIRST_SOLVE = """
from scipy.optimize import minimize, rosen
from scipy_irn import irn_hybrid
from scipy_irn._kernels import frame
assert minimize(rosen, [0.0, 0.0], method=irn_hybrid).success
print(len(frame.learn_move.stats.cache_misses), frame.learn_move.stats.cache_path is not None)
"""


def copy_of_package(folder):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "scipy_irn", folder / "scipy_irn", ignore=ignore)


def in_cache(folder):
    return start_python(FIRST_SOLVE, NUMBA_CACHE_DIR=str(folder))


@pytest.mark.slow
def test_minimize_compiles_its_kernels_on_first_use_and_never_again(tmp_path):
    racing = [in_cache(tmp_path) for _ in range(2)]
    assert "1 True" in [output_of(process) for process in racing]
    assert output_of(in_cache(tmp_path)) == "0 True"


@pytest.mark.slow
def test_it_runs_where_no_folder_is_writable(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    package = copy_of_package(tmp_path)
    (package / "_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    assert output_of(start_python(FIRST_SOLVE, PYTHONPATH=str(tmp_path), **homes)) == "1 False"


@pytest.mark.slow
def test_the_first_fit_of_a_process_has_the_bits_of_the_second():
    code = """
import numpy as np, scipy_irn
t = np.linspace(0, 4, 30)
for _ in range(2):
    print(scipy_irn.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, 1 / (1 + t))[0][1].hex())
"""
    first, second = output_of(start_python(code)).split()
    assert first == second


@pytest.mark.slow
def test_the_command_compiles_every_kernel():
    code = """
import pathlib, runpy
from tests.support import kernels
runpy.run_module("scipy_irn", run_name="__main__")
for compiled in kernels():
    module, name = compiled.__module__.rpartition(".")[2], compiled.py_func.__qualname__
    if not any(pathlib.Path(compiled.stats.cache_path).glob(f"{module}.{name}-*.nbc")):
        print("missing", name)
"""
    output = output_of(start_python(code))
    assert output.startswith("The kernels are in")
    assert "missing" not in output


@pytest.mark.slow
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
        return [len(kernel.signatures) for kernel in kernels()]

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
        # In the 2-norm a product's square is out of range here, so the steps are down the gradient.
        in_2_norm = method.__name__ != "irn_hybrid" and given in ("hessp", "hess")
        assert result.status == (1 if in_2_norm else 0)
        assert result.fun / unit < (1e-4 if in_2_norm else 1e-12)


def test_a_minimize_inside_the_objective(method):
    def profile(a):
        inner = minimize(
            lambda b: (b[0] - a[0]) ** 2 + np.cosh(b[0] - 1), [0.0], method=method, tol=1e-9
        )
        return inner.fun, 2 * (a - inner.x)

    assert minimize(profile, [3.0], jac=True, method=method).x == pytest.approx(1, abs=1e-4)


def test_ctrl_c_is_felt_inside_a_long_compiled_solve(press_ctrl_c):
    n = 300_000
    chain = banded([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    case = quadratic(chain, np.ones(n))
    options = {"preconditioner": False, "max_memory": 2**26, "gtol": 0}
    case.solve(irn_hybrid, "hess", options={**options, "maxiter": 1})
    press_ctrl_c(after=0.5)
    with pytest.raises(KeyboardInterrupt) as raised:  # left alone, this runs for many minutes
        case.solve(irn_hybrid, "hess", options=options)
    assert raised.value.partial_result.fun <= case.fun(case.x0)


def test_an_extra_that_is_installed_but_broken_reports_its_own_cause(tmp_path, monkeypatch):
    (tmp_path / "half_there.py").write_text("import what_it_lacks")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="what_it_lacks"):
        import_extra("half_there", "amg")
    with pytest.raises(ImportError, match="`amg` extra"):
        import_extra("not_there", "amg")
