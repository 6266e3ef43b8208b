"""The options: ours, and those of the scipy methods that we stand in for."""

import difflib
import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array
from .._problem.choices import Differencing
from .._problem.functions import Map
from .._problem.matrices import diagonal_matrix
from .._problem.noise import Noise, declared
from .._problem.warning import warn
from .._steps.constants import Constants
from .._stopping.tolerances import Tolerances
from .arguments import SCHEMES
from .warm_start import WarmStart, read_warm_start

HONOURED = frozenset(
    {"gtol", "tol", "norm", "ftol", "xtol", "xrtol", "curvature_tol"}
    | {"maxiter", "maxfun", "maxtime", "max_memory", "max_step", "noise"}
    | {"eps", "finite_diff_rel_step", "finite_diff", "workers", "use_hessian", "hess_sparsity"}
    | {"preconditioner", "secant", "preset", "constants", "hess_inv0"}
    | {"disp", "verbose", "history", "return_all", "hess_inv"}
)
# These tune the inner workings of scipy's methods, and mean nothing to ours.
IGNORED = frozenset(
    {"iprint", "mesg_num", "c1", "c2", "maxcor", "maxls"}
    | {"initial_trust_radius", "max_trust_radius", "eta", "inexact", "subproblem_maxiter"}
    | {"scale", "offset", "maxCGit", "stepmx", "accuracy", "minfev", "rescale"}
    | {"barrier_tol", "sparse_jacobian", "factorization_method", "initial_constr_penalty"}
    | {"initial_tr_radius", "initial_barrier_parameter", "initial_barrier_tolerance"}
)

EXACT_UP_TO = 10_000  # variables; measuring the Hessian holds about twelve n×n matrices, or 9 GiB


@dataclass(frozen=True)
class Options:
    """The caller's options, checked and with their defaults filled in."""

    tolerances: Tolerances
    curvature_tol: float | None
    maxiter: float
    maxfun: float
    maxtime: float
    max_memory: float
    max_step: Array | None
    noise: Noise | None
    eps: Array | None
    finite_diff_rel_step: Array | None
    finite_diff: str | None
    workers: Any
    use_hessian: bool
    hess_sparsity: Any  # a CSR matrix of ones, or None
    preconditioner: Any  # None for the method's default, a bool, or the user's
    secant: bool | None
    paper: bool
    constants: dict[str, float]
    disp: bool
    history: bool
    return_all: bool
    exact_hess_inv: bool
    warm_start: WarmStart | None

    def differencing(self, scheme: str | None = None, workers: Map | None = None) -> Differencing:
        """With the scheme that `jac` names, and the map that ``workers`` stands for."""
        return Differencing(
            self.finite_diff or scheme, self.eps, self.finite_diff_rel_step, workers
        )


def read_options(options: Mapping[str, Any], n: int) -> Options:
    """A value of None always means the default."""
    if unknown := [name for name in options if name not in HONOURED and name not in IGNORED]:
        listed = ", ".join(name + _suggestion(name, HONOURED | IGNORED) for name in unknown)
        warn(f"Unknown solver options: {listed}")
    given = {name: value for name, value in options.items() if value is not None}
    paper = _choice(given, "preset", ("paper",)) is not None
    gtol = _tolerance(given, "gtol")
    if paper and (given.get("secant") or given.get("preconditioner", False) is not False):
        raise ValueError("preset='paper' takes neither `secant` nor `preconditioner`.")
    return Options(
        tolerances=Tolerances(
            _tolerance(given, "tol") if gtol is None else gtol,
            _norm(given),
            **{name: _tolerance(given, name) or 0.0 for name in ("ftol", "xtol", "xrtol")},
            strict=gtol is not None or "tol" not in given,
            wants_digits=_tolerance(given, "xtol") is not None,
        ),
        curvature_tol=_amount(given, "curvature_tol", 0.0) if "curvature_tol" in given else None,
        maxiter=_count(given, "maxiter", 10**6 if paper else max(15_000, 200 * n)),
        maxfun=_count(given, "maxfun", math.inf),
        maxtime=_amount(given, "maxtime", math.inf),
        max_memory=_amount(given, "max_memory", 512 * 2**20),
        max_step=_max_step(given, n),
        noise=_noise(given["noise"], n) if "noise" in given else None,
        eps=_steps(given, "eps", n),
        finite_diff_rel_step=_steps(given, "finite_diff_rel_step", n),
        finite_diff=_choice(given, "finite_diff", SCHEMES),
        workers=_workers(given.get("workers", 1)),
        use_hessian=_choice(given, "use_hessian", (True, False)) in (None, True),
        hess_sparsity=_pattern(given["hess_sparsity"], n) if "hess_sparsity" in given else None,
        preconditioner=_preconditioner(given.get("preconditioner"), n),
        secant=_choice(given, "secant", (True, False)),
        paper=paper,
        constants=_constants(given.get("constants", {})),
        disp=bool(given.get("disp") or given.get("verbose")),
        history=bool(given.get("history")),
        return_all=bool(given.get("return_all")),
        exact_hess_inv=_wants_exact(given, n),
        warm_start=read_warm_start(None if paper else given.get("hess_inv0"), n),
    )


@functools.lru_cache(maxsize=16)
def default_options(n: int) -> Options:
    """No run changes its options, so the usual call need not read them anew."""
    return read_options({}, n)


def _suggestion(name: str, known: Any) -> str:
    nearest = difflib.get_close_matches(str(name), sorted(known), n=1, cutoff=0.5)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""


def _number(given: Mapping[str, Any], name: str, default: float) -> float:
    value = given.get(name, default)
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"`{name}` must be a number; got {value!r:.80}.")
    return number


def _amount(given: Mapping[str, Any], name: str, default: float) -> float:
    amount = _number(given, name, default)
    if amount < 0.0:
        raise ValueError(f"`{name}` must not be negative; got {amount:g}.")
    return amount


def _count(given: Mapping[str, Any], name: str, default: float) -> float:
    """As in scipy, a negative limit is one that is already spent."""
    return max(0.0, _number(given, name, default))


def _tolerance(given: Mapping[str, Any], name: str) -> float | None:
    """As in TNC, a negative tolerance asks for the default."""
    tolerance = _number(given, name, -1.0)
    return tolerance if tolerance >= 0.0 else None


def _norm(given: Mapping[str, Any]) -> float:
    order = _number(given, "norm", math.inf)
    if order == 0.0:
        raise ValueError("`norm` must be the order of a norm, such as 2 or inf; got 0.")
    return order


def _choice(given: Mapping[str, Any], name: str, allowed: tuple[Any, ...]) -> Any:
    value = given.get(name)
    if value is not None and not (np.isscalar(value) and value in allowed):
        raise ValueError(f"`{name}` must be one of {(*allowed, None)}; got {value!r:.80}.")
    return value


def _wants_exact(given: Mapping[str, Any], n: int) -> bool:
    is_wanted = _choice(given, "hess_inv", ("exact",)) is not None
    if is_wanted and n > EXACT_UP_TO:
        raise ValueError(
            f"`hess_inv` can be 'exact' only up to n = {EXACT_UP_TO}, as that needs a dozen n×n "
            f"matrices; x0 has {n} entries. Leave it out, and solve with your Hessian instead."
        )
    return is_wanted


def _steps(given: Mapping[str, Any], name: str, n: int) -> Array | None:
    if name not in given:
        return None
    steps = np.abs(_per_variable(given[name], n))
    if not np.isfinite(steps).all():
        raise ValueError(f"`{name}` must be one finite number or {n}; got {given[name]!r:.80}.")
    return steps


def _per_variable(value: Any, n: int) -> Array:
    """One number or n, as n; NaN for anything else."""
    try:
        numeric = not isinstance(value, str)
        return np.array(np.broadcast_to(np.asarray(value if numeric else np.nan, dtype=float), n))
    except (TypeError, ValueError):
        return np.full(n, np.nan)


def _max_step(given: Mapping[str, Any], n: int) -> Array | None:
    if "max_step" not in given:
        return None
    limits = _per_variable(given["max_step"], n)
    if not (limits > 0.0).all():
        raise ValueError(
            f"`max_step` must be one positive number or {n}; got {given['max_step']!r:.80}."
        )
    return limits


def _noise(given: Any, n: int) -> Noise:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    in_value, in_gradient = (
        0.0 if part is None else part for part in (given if is_pair else (given, 0.0))
    )
    levels = np.append(_per_variable(in_value, 1), _per_variable(in_gradient, n))
    if not ((levels >= 0.0) & (levels < np.inf)).all():
        raise ValueError(
            "`noise` must be the deviation in f, or a pair of those in f and in the gradient "
            f"(one number or {n}), all finite and not negative; got {given!r:.80}."
        )
    return declared(levels.item(0), levels[1:])


def _workers(workers: Any) -> Any:
    count = isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) >= 1)
    if not (count or callable(workers)):
        raise ValueError(
            f"`workers` must be a map-like callable, a count of processes or -1; got {workers!r}."
        )
    return workers


def _pattern(given: Any, n: int) -> Any:
    """A stored zero counts as an entry, and so does all the diagonal."""
    given = given if sparse.issparse(given) else np.asarray(given)
    if given.shape != (n, n) or given.dtype.kind not in "biuf":
        raise ValueError(
            f"`hess_sparsity` must be a dense or sparse matrix of shape {(n, n)}; got "
            f"{given.dtype} of shape {given.shape}."
        )
    places = sparse.csr_array(given)
    ones = sparse.csr_array((np.ones(places.nnz), places.indices, places.indptr), (n, n), copy=True)
    return ones + diagonal_matrix(np.ones(n))


def _preconditioner(given: Any, n: int) -> Any:
    if given is None or isinstance(given, bool | np.bool_):
        return given if given is None else bool(given)
    if (callable(given) and not hasattr(given, "shape")) or (type(given) is str and given == "amg"):
        return given
    shape = given.shape if callable(given) or sparse.issparse(given) else np.shape(given)
    if shape != (n, n):
        raise ValueError(
            f"`preconditioner` must be True, False, 'amg', a function of x, or a matrix or "
            f"LinearOperator of shape {(n, n)}; got {type(given).__name__} of shape {shape}."
        )
    return given


def _constants(given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise ValueError(f"`constants` must be a dict; got {given!r:.80}.")
    for name in given:
        if name not in Constants._fields:
            hint = _suggestion(name, Constants._fields)
            raise ValueError(f"`constants` has no {name!r}{hint}; it takes {Constants._fields}.")
    chosen = {name: _number(given, name, math.nan) for name in given}
    if chosen:
        Constants(**chosen).check()
    return chosen
