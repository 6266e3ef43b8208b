import copy
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import (
    LbfgsInvHessProduct,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
)

from scipy_irn import irn_hybrid
from tests.support import basin, logistic_fit, quadratic, rotation

EVERYTHING = {"history": True, "return_all": True, "curvature_tol": 1e-6}


def test_fields_have_scipys_types(method, given):
    result = basin().solve(method, given)
    assert type(result) is OptimizeResult
    assert type(result.success) is bool
    assert {type(result[name]) for name in ("status", "nit", "nfev", "njev", "nhev")} == {int}
    assert isinstance(result.fun, float)
    assert ("hess" in result) == (given == "hess")
    assert not {"allvecs", "history", "min_curvature"} & set(result)


def test_a_result_pickles_and_prints_without_the_users_functions(method, given):
    result = basin().solve(method, given, options=EVERYTHING)  # lambdas cannot be pickled
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(again) == repr(result)
        np.testing.assert_allclose(again.hess_inv, result.hess_inv)
    assert pickle.loads(pickle.dumps(method)) is method


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_result_opens_whole_and_warms_a_run(version):
    """Made by ``basin().solve(irn_hybrid, options=EVERYTHING)``. Never regenerate them."""
    result = pickle.loads(
        (Path(__file__).parents[1] / "data" / f"result_format_{version}.pickle").read_bytes()
    )
    case = basin()
    np.testing.assert_allclose(result.x, case.best, atol=1e-6)
    np.testing.assert_allclose(result.hess_inv @ case.hess(case.best), np.eye(4), atol=1e-2)
    assert len(result.history) == len(result.allvecs) - 1 == result.nit
    assert result.min_curvature == pytest.approx(1, rel=1e-4)
    nearby = replace(case, x0=case.best + 0.01)
    warm = nearby.solve(irn_hybrid, "gradient", options={"hess_inv0": result.hess_inv})
    assert warm.nit < nearby.solve(irn_hybrid, "gradient").nit


@pytest.mark.parametrize("given", ["gradient", "hess"])
def test_hess_inv_is_both_an_operator_and_an_array(given):
    inverse = basin().solve(irn_hybrid, given).hess_inv
    assert isinstance(inverse, LbfgsInvHessProduct)
    assert inverse.sk.shape == inverse.yk.shape == (inverse.n_corrs, 4)
    stack = np.arange(48.0).reshape(3, 4, 4) ** 0.5
    v, block = np.arange(4.0), np.arange(8.0).reshape(4, 2)
    products = inverse @ v, inverse.dot(v), inverse.matvec(v), inverse(v), v @ inverse
    dense = inverse.todense()
    np.testing.assert_allclose(products, [dense @ v] * 5)
    for use in [
        *(np.diag, np.asarray, np.linalg.inv, np.trace, abs, len, list, np.shape),
        *(lambda h: h[1, 2], lambda h: h[:2], lambda h: h[0][1], lambda h: h.T[0]),
        *(lambda h: 2 * h, lambda h: h * v, lambda h: v * h, lambda h: h / 3, lambda h: -h),
        *(lambda h: h + 1, lambda h: np.eye(4) - h, lambda h: h**2, lambda h: (h > 0) * 1),
        *(lambda h: h @ block, lambda h: block.T @ h, lambda h: h @ h, lambda h: np.dot(h, v)),
        *(lambda h: h.diagonal(), lambda h: h.tolist(), lambda h: h.copy(), lambda h: h.size),
        *(lambda h: stack @ h, lambda h: h @ stack, lambda h: stack[:, :2] @ h),
        *(lambda h: h.dot(stack[..., :2]), lambda h: np.matmul(h, stack[None, ..., :3])),
    ]:
        np.testing.assert_allclose(use(inverse), use(dense), atol=1e-12)
    inverse *= 2
    np.testing.assert_allclose(inverse, 2 * dense)


def unformed(n):
    scales = np.linspace(1, 2, n)
    return minimize(
        lambda x: (scales @ x**2, 2 * scales * x), np.ones(n), jac=True, method=irn_hybrid, tol=0.1
    )


def test_a_large_hess_inv_is_never_formed():
    n = 100_000
    result = unformed(n)
    inverse, stack = result.hess_inv, np.ones((2, 1, n))
    names = [name for name in dir(stack) if name[0] != "_" and hasattr(stack, name)]
    assert all(hasattr(inverse, name) for name in names)
    assert (inverse.size, np.size(inverse), inverse.nbytes) == (n * n, n * n, 8 * n * n)
    assert f"{n}x{n}" in repr(result)
    np.testing.assert_allclose((stack @ inverse)[1, 0], inverse @ np.ones(n))
    for use in (np.diag, lambda h: h.todense(), lambda h: h[0, 0], lambda h: h.sum()):
        with pytest.raises(MemoryError, match="75 GiB.*hess_inv @ v"):
            use(inverse)


def test_a_formed_hess_inv_is_pickled_only_if_it_was_written_to():
    inverse = unformed(800).hess_inv
    stored, dense = pickle.dumps(inverse), inverse @ np.eye(800)
    for use in (
        lambda h: h.sum(0),
        lambda h: h.flat[::801],
        lambda h: h.real[3],
        lambda h: h.strides,
    ):
        np.testing.assert_allclose(use(pickle.loads(stored)), use(dense), atol=1e-12)
    np.testing.assert_allclose(inverse, dense, atol=1e-12)
    assert len(pickle.dumps(inverse)) == len(stored)
    inverse[0][1] = 7.0
    assert pickle.loads(pickle.dumps(inverse))[0, 1] == 7.0


def test_an_exact_inverse_that_cannot_fit_is_refused_before_any_call():
    with pytest.raises(ValueError, match="`hess_inv`.*n = 10000"):
        minimize(lambda x: 1 / 0, np.ones(10_001), method=irn_hybrid, options={"hess_inv": "exact"})


@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.slow
def test_hess_inv_is_closer_to_the_truth_than_bfgss_on_small_fits(method, given, tol):
    errors, theirs_given = [], "function" if given == "function" else "gradient"
    for seed, n in enumerate([2, 3, 4, 5, 6, 8] * 3):
        case = logistic_fit(n, seed)
        truth = np.linalg.inv(case.hess(case.best))
        scale = np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))
        results = case.solve(method, given, tol=tol), case.solve("BFGS", theirs_given, tol=tol)
        errors.append([np.abs((np.asarray(r.hess_inv) - truth) / scale).max() for r in results])
    ours, theirs = np.transpose(errors)
    assert ours.mean() <= theirs.mean()
    assert np.mean(ours <= theirs) > 0.5


def test_the_exact_inverse(method, given):
    case = logistic_fit(5, 0)
    result = case.solve(method, given, options={"hess_inv": "exact"})
    truth = np.linalg.inv(case.hess(result.x))
    np.testing.assert_allclose(result.hess_inv, truth, rtol=1e-3 if given == "function" else 1e-7)
    by_pairs = LbfgsInvHessProduct(result.hess_inv.sk, result.hess_inv.yk).todense()
    np.testing.assert_allclose(by_pairs, result.hess_inv, rtol=1e-6)


def test_the_exact_inverse_treats_variables_at_a_bound_as_fixed(given):
    case = basin()
    bounds = [(0, None)] + [(None, None)] * 3
    result = case.solve(irn_hybrid, given, bounds=bounds, options={"hess_inv": "exact"})
    expected = np.pad(np.linalg.inv(case.hess(result.x)[1:, 1:]), (1, 0))
    np.testing.assert_allclose(result.hess_inv, expected, atol=1e-4)


def test_the_exact_inverse_of_a_singular_hessian_is_its_pseudo_inverse(given):
    matrix = rotation(4) * [0, 1, 5, 20] @ rotation(4).T
    with pytest.warns(OptimizeWarning, match="rank 3 of 4"):
        result = quadratic(matrix, np.ones(4)).solve(
            irn_hybrid, given, options={"hess_inv": "exact"}
        )
    np.testing.assert_allclose(result.hess_inv, np.linalg.pinv(matrix, 1e-10), atol=1e-4)


def test_units_do_not_make_a_hessian_look_singular():
    scales = np.array([1e-10, 1.0, 1e10])
    case = replace(quadratic(np.diag(scales), np.ones(3)), x0=np.ones(3))
    result = case.solve(irn_hybrid, "hess", options={"hess_inv": "exact"})
    np.testing.assert_allclose(np.diag(result.hess_inv), 1 / scales)


def test_trust_constrs_fields_stay_with_bounds_alone():
    states, call = [], {"x0": [0.0, 0.0], "jac": rosen_der, "bounds": [(-2, 0.5)] * 2}
    ours = minimize(
        rosen, method=irn_hybrid, callback=lambda x, state: states.append(state), **call
    )
    theirs = minimize(rosen, method="trust-constr", hess=rosen_hess, **call)
    for name in "v", "constr", "constr_violation", "optimality", "grad", "lagrangian_grad":
        np.testing.assert_allclose(ours[name], theirs[name], atol=0.01)
        np.testing.assert_allclose(states[-1][name], ours[name], atol=1e-4)
