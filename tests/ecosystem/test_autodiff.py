import pickle
import threading
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, minimize, rosen, rosen_der, rosen_hess_prod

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


def test_the_dict_can_be_sent_to_a_worker(differentiate):
    parts = differentiate(banana)
    parts["hessp"](X, P)
    received = pickle.loads(pickle.dumps(parts))
    np.testing.assert_allclose(minimize(x0=X, method=irn_hybrid, **received).x, 1, atol=1e-6)


@pytest.mark.parametrize("has_loop", [False, True])
def test_a_solve_and_the_users_own_jax_share_a_numpy_array_in_either_order(has_loop):
    need("jax")
    import jax

    target = np.array([1 + 1e-9, 2, 3])

    def add(carried, _):
        return (carried[0], carried[1] + ((carried[0] - target) ** 2).sum()), None

    def f(x):
        start = x, 0 * x[0]
        return (jax.lax.scan(add, start, length=1) if has_loop else add(start, None))[0][1]

    with jax.enable_x64(False):
        own = jax.jit(f)
        for _ in range(2):
            assert own(np.zeros(3)) == pytest.approx(14)
            parts = autodiff.from_jax(f)
            result = minimize(x0=np.zeros(3), method=irn_hybrid, **parts)
            np.testing.assert_allclose(result.x, target, rtol=1e-12)
            np.testing.assert_allclose(jax.hessian(f)(result.x), 2 * np.eye(3))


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


@dataclass
class Data:
    centre: np.ndarray
    power: int = 2

    def loss(self, x):
        return ((x - np.asarray(self.centre)) ** self.power).sum()  # numpy needs its real values


class Slotted:
    __slots__ = ("centre", "lock", "me")

    def __init__(self, centre):
        self.centre, self.lock, self.me = centre, threading.Lock(), self


SETTINGS = SimpleNamespace(centre=None)


def from_a_global(x):
    return sum((x[i] - SETTINGS.centre[i]) ** 2 for i in range(3))


def distance(x, data):
    return ((x - data.centre) ** 2).sum()


HOLDERS = {  # each gives f and args that reach the array
    "dataclass": lambda at: (distance, (Data(at),)),
    "namespace in a dict": lambda at: (
        lambda x, d: distance(x, d["data"]),
        ({"data": SimpleNamespace(centre=at)},),
    ),
    "slots, a lock and a cycle": lambda at: (distance, (Slotted(at),)),
    "strided": lambda at: (lambda x, d: ((x - d.centre[::-1]) ** 2).sum(), (Data(at[::-1]),)),
    "method": lambda at: (Data(at).loss, ()),
    "method in args": lambda at: (lambda x, loss: loss(x), (Data(at).loss,)),
    "partial": lambda at: (partial(distance, data=Data(at)), ()),
    "closure": lambda at: (lambda x: ((x - 1.0 * at) ** 2).sum(), ()),
    "global": lambda at: (setattr(SETTINGS, "centre", at) or (lambda x: from_a_global(x)), ()),
    "class": lambda at: (distance, (type("Shared", (), {"centre": at})(),)),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_jax_sees_a_change_wherever_the_data_is(holder):
    need("jax")
    at = np.array([1.0, 2.0, 3.0])
    f, args = HOLDERS[holder](at)
    parts = autodiff.from_jax(f)
    for method in (irn_hybrid, irn_hybrid, "trust-ncg", "trust-ncg"):
        at[1] += 1
        found = minimize(x0=X, args=args, method=method, **parts)
        np.testing.assert_allclose(found.x, at, atol=1e-5)


def test_jax_compiles_again_only_if_the_trace_is_another():
    jax, compiled = need("jax"), []
    parts, data = autodiff.from_jax(lambda x, data, weight: weight * data.loss(x)), Data(np.ones(3))
    minimize(x0=X, args=(data, 1.0), method=irn_hybrid, **parts)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
    )
    for method in (irn_hybrid, "trust-ncg"):
        found = minimize(x0=X, args=(Data(P), 2.0), method=method, **parts)
        np.testing.assert_allclose(found.x, P, atol=1e-5)
    assert not compiled
    np.testing.assert_allclose(parts["hessp"](X, P, data, 1.0), 2 * P)
    data.power = 4
    np.testing.assert_allclose(parts["hessp"](X, P, data, 1.0), 12 * (X - 1) ** 2 * P)
    assert compiled


@pytest.mark.parametrize("place", ["number", "inner trace", "own rule", "args"])
def test_no_part_of_jaxs_dict_is_ever_stale(place):
    jax, weights = need("jax"), np.ones(3)

    def with_own_rule(x):
        square = jax.custom_jvp(lambda x: weights * x * x)
        square.defjvp(lambda at, by: (square(*at), 2 * weights * at[0] * by[0]))
        return square(x).sum()

    f, args = {
        "number": (lambda x: float(weights[0]) * (x @ x), ()),
        "inner trace": (lambda x: jax.jit(lambda z: weights * z @ z)(x), ()),
        "own rule": (with_own_rule, ()),
        "args": (lambda x, w: jax.numpy.log(jax.numpy.exp(w * x @ x)), (weights,)),
    }[place]
    parts = autodiff.from_jax(f)
    for name, at, unit in ("fun", [X], X @ X), ("jac", [X], 2 * X), ("hessp", [X, P], 2 * P):
        for weights[:] in (1.0, 1.0 + 1e-9, 3.0):
            np.testing.assert_allclose(parts[name](*at, *args), weights[0] * unit, rtol=1e-12)


def test_jax_takes_float32_data_and_random_keys():
    jax = need("jax")
    centre, key = np.float32([1, 2, 3]), jax.random.key(0)
    parts = autodiff.from_jax(lambda x: ((x - centre) ** 2).sum() + jax.random.uniform(key))
    np.testing.assert_allclose(minimize(x0=X, method=irn_hybrid, **parts).x, centre, atol=1e-6)


def test_torch_lets_a_fault_in_a_second_derivative_through():
    torch = need("torch")

    class Hungry(torch.autograd.Function):
        forward = staticmethod(lambda context, x: x.clone())

        @staticmethod
        def backward(context, weight):
            if torch.is_grad_enabled():
                raise RuntimeError("out of memory")
            return weight

    with pytest.raises(RuntimeError, match="out of memory"):
        autodiff.from_torch(lambda x: banana(Hungry.apply(x)))["hessp"](X, P)


def cut_graphs(torch):
    module = torch.nn.Linear(2, 1).double()

    def loaded(x):
        torch.nn.utils.vector_to_parameters(x, module.parameters())
        return (module(torch.ones(2).double()) - 5).square().sum()

    return {
        "vector_to_parameters": loaded,
        "inference_mode": torch.inference_mode()(banana),
        "no_grad": torch.no_grad()(banana),
        "item": lambda x: banana(x).item(),
        "float32": lambda x: 1e4 + torch.tensor(x.tolist()).sum(),
    }


@pytest.mark.parametrize("method", [irn_hybrid, "trust-ncg"])
@pytest.mark.parametrize(
    "cut", ["vector_to_parameters", "inference_mode", "no_grad", "item", "float32"]
)
def test_a_cut_graph_is_refused(cut, method):
    parts = autodiff.from_torch(cut_graphs(need("torch"))[cut])
    with pytest.raises(ValueError, match="no graph from x to f.*functional_call"):
        minimize(x0=np.zeros(3), method=method, **parts)


@pytest.mark.parametrize("method", [irn_hybrid, "trust-ncg"])
def test_a_cut_in_one_term_gets_a_warning(method):
    loaded = cut_graphs(need("torch"))["vector_to_parameters"]
    parts = autodiff.from_torch(lambda x: loaded(x) + x @ x)
    with pytest.warns(OptimizeWarning, match="part of its graph is cut"):
        minimize(x0=np.zeros(3), method=method, tol=1e-6, **parts)


def test_the_callers_mode_and_a_constant_penalty_cut_nothing():
    torch = need("torch")
    parts = autodiff.from_torch(lambda x: banana(x) if x[0] < 2 else torch.tensor(1e10))
    with torch.inference_mode():
        np.testing.assert_allclose(minimize(x0=X, method=irn_hybrid, **parts).x, 1, atol=1e-5)
    for beyond in (2.0, 9.0):
        np.testing.assert_array_equal(parts["jac"]([beyond, 0, 0]), 0)


def test_torchs_checks_keep_to_the_bounds():
    need("torch")
    seen = []
    parts = autodiff.from_torch(lambda x: (seen.append(x.tolist()), banana(x))[1])
    assert minimize(x0=np.zeros(3), bounds=[(0, 0.5)], method=irn_hybrid, **parts).success
    assert 0 <= np.min(seen) <= np.max(seen) <= 0.5


def first_order_only(name):
    """f, with a minimum of 0, and a start."""
    if name == "odeint":
        jnp, odeint = need("jax.numpy"), need("jax.experimental.ode").odeint
        times = np.linspace(0, 2, 6)

        def misfit(p):
            path = odeint(lambda y, t, rate: -rate * y, p[0], times, p[1], rtol=1e-10, atol=1e-10)
            return jnp.sum((path - 2 * np.exp(-0.7 * times)) ** 2)

        return autodiff.from_jax(misfit), np.ones(2)
    torch = need("torch")

    class ByNumpy(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.x = x.numpy(force=True)
            return torch.tensor(rosen(context.x))

        @staticmethod
        def backward(context, weight):
            return weight * torch.from_numpy(rosen_der(context.x))

    def attention(x):
        tokens = x.view(1, 1, 3, 2)
        return torch.nn.functional.scaled_dot_product_attention(tokens, tokens, tokens) - 1

    residuals = {
        "pdist": lambda x: torch.pdist(x.view(3, 2)) - 1,
        "cdist": lambda x: torch.cdist(x.view(3, 2), torch.eye(2).double()) - 2,
        "attention": attention,
    }
    f = ByNumpy.apply if name == "custom" else lambda x: residuals[name](x).square().sum()
    return autodiff.from_torch(f), np.array([0.9, 0.7, 1.4, 1.0, 0.8, 1.3])


@pytest.mark.parametrize("method", [irn_hybrid, "trust-ncg"])
@pytest.mark.parametrize("name", ["odeint", "pdist", "cdist", "attention", "custom"])
def test_with_no_second_derivative_a_run_carries_on_from_gradients(name, method):
    parts, x0 = first_order_only(name)
    with pytest.warns(OptimizeWarning, match="no second derivative") as caught:
        results = [minimize(x0=x0, method=method, **parts) for _ in range(2)]
    assert [warning.category for warning in caught].count(OptimizeWarning) == 1
    for result in results:
        assert result.success, result.message
        assert result.fun < 1e-7
        assert (result.nhev == 0) == (method is irn_hybrid)


def test_a_fault_of_f_is_not_taken_for_a_missing_derivative(differentiate):
    def broken(x):
        raise RuntimeError("the model is broken")

    with pytest.raises(RuntimeError, match="the model is broken"):
        differentiate(broken)["hessp"](X, P)
