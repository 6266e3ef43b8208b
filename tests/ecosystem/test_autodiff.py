import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod

from scipy_irn import autodiff, irn_hybrid
from tests.support import basin, need

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
X, P = np.array([0.3, -1.1, 1 / 3]), np.array([1.0, 2.0, -0.7])


def banana(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.fixture(params=["jax", "torch"])
def library(request):
    need(request.param)
    return request.param


@pytest.fixture
def differentiate(library):
    return getattr(autodiff, f"from_{library}")


def test_derivatives_match_the_closed_forms_in_float64(differentiate):
    parts = differentiate(banana)
    assert set(parts) == {"fun", "jac", "hessp"}
    assert parts["fun"](X) == pytest.approx(rosen(X), rel=1e-14)
    np.testing.assert_allclose(parts["jac"](X), rosen_der(X), rtol=1e-13)
    for x, p in [(X, P), (X, X), (P, X)]:
        np.testing.assert_allclose(parts["hessp"](x, p), rosen_hess_prod(x, p), rtol=1e-13)


@pytest.mark.parametrize("method", [irn_hybrid, "trust-ncg", "trust-krylov", "Newton-CG"])
def test_the_dict_is_the_whole_call(differentiate, method):
    result = minimize(x0=np.zeros(3), method=method, tol=1e-8, **differentiate(banana))
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_args_are_passed_on_and_changed_data_is_seen(library, differentiate):
    def f(x, centre, weight, power, mode):
        return weight * sum(
            (x[i] - centre["at"][i]) ** power for i in range(3 if mode == "all" else 1)
        )

    parts, at = differentiate(f), np.array([1.0, 2.0, 3.0])
    args = ({"at": at}, 0.5, 4, "all")
    for _ in range(2):
        np.testing.assert_allclose(parts["jac"](X, *args), 2 * (X - at) ** 3)
        np.testing.assert_allclose(parts["hessp"](X, P, *args), 6 * (X - at) ** 2 * P)
        at += 1
    np.testing.assert_allclose(parts["hessp"](X, P, {"at": at}, 3.0, 2, "all"), 6 * P)
    np.testing.assert_allclose(
        minimize(x0=X, args=args, method=irn_hybrid, **parts).x, at, atol=1e-2
    )


def test_products_whose_work_is_mostly_on_x_alone(library, differentiate):
    arrays = need("jax.numpy" if library == "jax" else "torch")
    hessp = differentiate(lambda x, k: arrays.exp(arrays.sin(k * x)).sum())["hessp"]
    for x, p in [(X, P), (X, X), (P, X)]:
        curvature = 4 * np.exp(np.sin(2 * x)) * (np.cos(2 * x) ** 2 - np.sin(2 * x))
        np.testing.assert_allclose(hessp(x, p, 2.0), curvature * p, rtol=1e-11)


def test_a_linear_function_has_zero_products(differentiate):
    np.testing.assert_array_equal(differentiate(lambda x: x.sum())["hessp"](X, P), 0)


def test_torch_runs_f_once_for_all_the_products_at_a_point():
    need("torch")
    runs = []
    hessp = autodiff.from_torch(lambda x: (runs.append(1), banana(x))[1])["hessp"]
    for p in np.eye(3):
        hessp(X, p)
    assert len(runs) == 1


def test_jaxs_global_precision_is_left_alone():
    jax = need("jax")
    before = jax.numpy.zeros(1).dtype
    autodiff.from_jax(banana)["hessp"](X, P)
    assert jax.numpy.zeros(1).dtype == before


def test_their_arrays_may_be_returned_as_they_are(library, method, given):
    convert = need("jax.numpy").asarray if library == "jax" else None
    if library == "torch":
        torch = need("torch")

        def convert(value):
            return torch.tensor(value, requires_grad=True)

    case = basin().wrapped(lambda _, function: lambda *vectors: convert(function(*vectors)))
    result = case.solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=1e-3)
