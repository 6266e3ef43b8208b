"""Ipopt, through the ``casadi`` wheel, on the same Python functions as the other solvers."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .problems import Constrained


class Callback(casadi.Callback):
    """A function of flat arrays, which gives the stored entries of each output."""

    def __init__(
        self, name: str, function: Callable[..., Any], inputs: list[int], outputs: list[Any]
    ) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self.construct(name)

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, i: int) -> str:
        return ("x", "p", "lam_f", "lam_g")[i]

    def get_name_out(self, i: int) -> str:
        return "fg"[i]

    def get_sparsity_in(self, i: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[i])

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: Any, results: Any) -> int:
        values = self._function(*(None if part is None else np.frombuffer(part) for part in given))
        for result, value in zip(results, values, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = value
        return 0


def _pattern(example: Any) -> tuple[Any, Callable[[Any], np.ndarray]]:
    """The pattern for casadi, and what reads a matrix's entries in its order."""
    example = sparse.csc_array(example).sorted_indices()
    entries = example.tocoo()
    pattern = casadi.Sparsity(*example.shape, example.indptr.tolist(), example.indices.tolist())
    return pattern, lambda matrix: np.ravel(sparse.csr_array(matrix)[entries.row, entries.col])


def prepared(
    problem: Constrained, seconds: float, has_hessian: bool = True
) -> Callable[[], OptimizeResult]:
    """The solve, with the work of setting it up already done. With no Hessian, it uses L-BFGS."""
    assert problem.hess is not None
    rng, n, m, dense = (
        np.random.default_rng(0),
        problem.x0.size,
        problem.low.size,
        casadi.Sparsity.dense,
    )

    def hessian(x: np.ndarray, weight: Any, y: np.ndarray) -> Any:
        curved = problem.rows_hess(x, y) if problem.rows_hess else 0.0 * problem.hess(x)
        return float(weight[0]) * problem.hess(x) + curved

    points = [problem.x0 + spread * rng.random(n) for spread in (1e-3, 1.0)]  # terms may underflow
    rows, read_rows = _pattern(sum(abs(problem.jacobian(x)) for x in points))
    hessians = (abs(hessian(x, [1.0], rng.random(m))) for x in points)
    upper, read_upper = _pattern(sparse.triu(sum(hessians)))
    parts = {
        "nlp": (lambda x, _: (problem.fun(x), problem.rows(x)), [n, 0], [dense(1), dense(m)]),
        "grad_f": (lambda x, _: (problem.fun(x), problem.jac(x)), [n, 0], [dense(1), dense(n)]),
        "jac_g": (
            lambda x, _: (problem.rows(x), read_rows(problem.jacobian(x))),
            [n, 0],
            [dense(m), rows],
        ),
        "hess_lag": (
            lambda x, _, *weights: [read_upper(hessian(x, *weights))],
            [n, 0, 1, m],
            [upper],
        ),
    }
    callbacks = {name: Callback(name, *part) for name, part in parts.items()}
    options = {name: callbacks[name] for name in ("grad_f", "jac_g", "hess_lag")}
    options |= {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
    options["ipopt"] = {"print_level": 0, "sb": "yes", "max_wall_time": seconds}
    options["ipopt"]["hessian_approximation"] = "exact" if has_hessian else "limited-memory"
    solver = casadi.nlpsol("solver", "ipopt", callbacks["nlp"], options)
    limits = {"lbg": problem.low, "ubg": problem.high}
    limits |= {"lbx": problem.bounds.lb, "ubx": problem.bounds.ub} if problem.bounds else {}

    def solve() -> OptimizeResult:
        x, stats = solver(x0=problem.x0, **limits)["x"], solver.stats()
        # casadi does not keep the callbacks alive, so the result does.
        return OptimizeResult(
            x=x.full().ravel(),
            success=stats["success"],
            nit=stats["iter_count"],
            callbacks=callbacks,
        )

    return solve
