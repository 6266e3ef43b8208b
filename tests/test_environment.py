"""Anywhere it is installed: caches, threads, signals and memory."""

import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from scipy_irn import irn_hybrid
from scipy_irn._extras import import_extra
from scipy_irn._legacy.kernels import jit, lanczos, pairs, vectors
from tests.protocol.test_arguments import HABITS
from tests.support import ROOT, basin, kernels, need, nonconvex, output_of, quadratic, start_python

NORM = """
import numpy as np
from scipy_irn._legacy.kernels import interpreter, vectors
interpreter.seconds_left = 0
with interpreter.sized(25):
    assert vectors.norm(np.full(25, 2.0)) == {expected}
print(len(vectors.norm.compiled.stats.cache_misses))
"""
DOT = NORM.format(expected=10.0)
FITS = """
import numpy as np
from scipy_irn import least_squares
from scipy_irn._legacy.kernels import interpreter, jit
interpreter.seconds_left = {seconds}
for bounds in (-np.inf, np.inf), (0, 0.5):
    result = least_squares(lambda x: np.append(x**3 - 1, np.diff(x)), [0.1, 0.3], bounds=bounds)
    print(result.nfev, result.x.tobytes().hex(), result.jac.tobytes().hex())
print(any(kernel.compiled.signatures for kernel in jit.Kernel.every))
"""
FIRST_SOLVE = """
from numba.extending import is_jitted
from scipy.optimize import minimize, rosen
from scipy_irn import irn_hybrid
from scipy_irn._kernels import frame
from scipy_irn._legacy.kernels import interpreter, jit
unspent = interpreter.seconds_left
assert minimize(rosen, [0.0, 0.0], method=irn_hybrid).success
assert interpreter.seconds_left == unspent
assert not any(kernel.compiled.signatures for kernel in jit.Kernel.every)
print(len(frame.learn_move.stats.cache_misses), frame.learn_move.stats.cache_path is not None)
"""
IS_INTERPRETED = """
from scipy_irn._legacy.kernels import interpreter
for _ in range(2):
    with interpreter.sized(2):
        print(interpreter.tier() > 0)
    interpreter.seconds_left -= 0.01
"""
# The square root in `norm` is of what `dot` gives, so changing `dot` changes a caller's code.
DOT_BEFORE, DOT_AFTER = "total += a[i] * b[i]", "total += 4 * a[i] * b[i]"


def copy_of_package(folder):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "scipy_irn", folder / "scipy_irn", ignore=ignore)


def in_cache(folder, code=DOT):
    return start_python(code, NUMBA_CACHE_DIR=str(folder))


@pytest.mark.slow
def test_minimize_compiles_its_kernels_on_first_use_and_never_again(tmp_path):
    racing = [in_cache(tmp_path, FIRST_SOLVE) for _ in range(2)]
    assert "1 True" in [output_of(process) for process in racing]
    assert output_of(in_cache(tmp_path, FIRST_SOLVE)) == "0 True"


@pytest.mark.slow
def test_processes_compile_at_once_and_the_next_compiles_nothing(tmp_path):
    racing = [in_cache(tmp_path) for _ in range(2)]
    assert "1" in [output_of(process) for process in racing]
    assert output_of(in_cache(tmp_path)) == "0"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.slow
def test_a_truncated_cache_file_is_replaced(tmp_path, suffix):
    output_of(in_cache(tmp_path))
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(path.read_bytes()[: 40 if suffix == "nbi" else 0])
    assert [output_of(in_cache(tmp_path)) for _ in range(2)] == ["1", "0"]


@pytest.mark.slow
def test_it_runs_on_a_full_disk(tmp_path):
    need("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert output_of(in_cache(tmp_path, full + DOT)) == "1"


@pytest.mark.slow
def test_it_runs_where_no_folder_is_writable(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    package = copy_of_package(tmp_path)
    (package / "_legacy" / "kernels" / "__pycache__").touch()
    (package / "_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    code = DOT + "print(vectors.norm.compiled.stats.cache_path)"
    assert output_of(start_python(code, PYTHONPATH=str(tmp_path), **homes)).split() == ["1", "None"]
    assert output_of(start_python(FIRST_SOLVE, PYTHONPATH=str(tmp_path), **homes)) == "1 False"


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.slow
def test_compiling_is_announced_once_and_only_on_a_terminal(tmp_path, terminal):
    code = f"import io, sys; sys.stderr = io.StringIO(); sys.stderr.isatty = lambda: {terminal}"
    code += DOT + "print(sys.stderr.getvalue().count('python -m scipy_irn'))"
    notices = [output_of(in_cache(tmp_path, code)).split()[-1] for _ in range(2)]
    assert notices == [str(int(terminal)), "0"]


@pytest.mark.slow
def test_a_small_problem_compiles_nothing_and_gives_the_same_bits(tmp_path):
    cold, warm = in_cache(tmp_path, FITS.format(seconds=1e9)), start_python(FITS.format(seconds=0))
    *interpreted, compiled_when_cold = output_of(cold).splitlines()
    *compiled, compiled_when_warm = output_of(warm).splitlines()
    assert (compiled_when_cold, compiled_when_warm) == ("False", "True")
    assert interpreted == compiled


@pytest.mark.slow
def test_the_command_compiles_every_kernel():
    code = """
import pathlib, runpy
from scipy_irn._legacy.kernels import jit
from tests.support import kernels
runpy.run_module("scipy_irn", run_name="__main__")
for compiled in (*kernels(), *(kernel.compiled for kernel in jit.Kernel.every)):
    module, name = compiled.__module__.rpartition(".")[2], compiled.py_func.__qualname__
    if not any(pathlib.Path(compiled.stats.cache_path).glob(f"{module}.{name}-*.nbc")):
        print("missing", name)
"""
    output = output_of(start_python(code))
    assert output.startswith("The kernels are in")
    assert "missing" not in output


@pytest.mark.slow
def test_an_upgrade_under_a_live_process_leaves_no_old_code_in_the_cache(tmp_path):
    source = copy_of_package(tmp_path) / "_legacy" / "kernels" / "vectors.py"
    upgrade = f"""
import pathlib, scipy_irn
source = pathlib.Path({str(source)!r})
source.write_text(source.read_text("utf-8").replace({DOT_BEFORE!r}, {DOT_AFTER!r}), "utf-8")
"""
    for code in (upgrade + DOT, NORM.format(expected=20.0)):
        assert output_of(start_python(code, PYTHONPATH=str(tmp_path))) == "1"


@pytest.mark.slow
def test_a_changed_kernel_in_a_zip_is_compiled_again(tmp_path):
    source = copy_of_package(tmp_path / "tree") / "_legacy" / "kernels" / "vectors.py"
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    for expected in (10.0, 20.0):
        archive = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "tree")
        code = NORM.format(expected=expected)
        assert output_of(start_python(code, PYTHONPATH=archive, **homes)) == "1"
        source.write_text(source.read_text("utf-8").replace(DOT_BEFORE, DOT_AFTER), "utf-8")


@pytest.mark.slow
def test_small_problems_use_the_cache_only_if_it_is_this_processors(tmp_path):
    def modes(**environment):
        process = start_python(IS_INTERPRETED, NUMBA_CACHE_DIR=str(tmp_path), **environment)
        return output_of(process).split()

    assert modes() == ["True", "True"]
    output_of(in_cache(tmp_path))
    assert modes() == ["True", "False"]
    assert modes(NUMBA_CPU_NAME="generic") == ["True", "True"]


@pytest.mark.parametrize(
    ("function", "options", "example"),
    [
        (vectors.dot, jit.REORDERING, lambda v: (v, v)),
        (vectors.add_multiple, jit.STRICT, lambda v: (v, 1.0, v)),
        (vectors.largest, jit.STRICT, lambda v: (v,)),
        (pairs._add_and_dot, jit.REORDERING, lambda v: (v, 1.0, v, v)),
        (pairs._learn_diagonal, jit.REORDERING, lambda v: (v, v, 1.0, v, v)),
        (lanczos.orthogonalise, jit.REORDERING, lambda v: (v, v, *np.ones((3, 3, v.size)), 0)),
    ],
)
@pytest.mark.slow
def test_the_hot_loops_compile_to_vector_instructions(function, options, example):
    compiled = numba.njit(**options)(function.function)  # cached code cannot be inspected
    compiled(*example(np.ones(40)))
    code = compiled.inspect_llvm(compiled.signatures[0])
    assert re.search(r"(fmul|smax|select).* <\d+ x (double|i64)>", code)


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
    chain = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")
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
