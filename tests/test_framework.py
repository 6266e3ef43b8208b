import numpy as np
import pytest

from scipy_irn import framework, irn_quadratic, plot_history
from tests.support import need, nonconvex, rosenbrock


@framework.method
def dense_newton(model, window):
    """Uses products alone: doubles λ until the shifted matrix gives a step in the window."""
    g = model.gradient
    values, vectors = np.linalg.eigh([model.hessp(e) for e in np.eye(g.size)])
    floor = max(0.0, -values[0])
    if window.lower == 0 and values[0] > 1e-9:
        return -vectors @ (g @ vectors / values), 0.0
    low, high = 1e-14, 1e14
    for _ in range(80):
        extra = np.sqrt(low * high)
        s = -vectors @ (g @ vectors / (values + floor + extra))
        low, high = (
            (extra, high) if floor + extra < window.sigma * np.linalg.norm(s) else (low, extra)
        )
    return s, floor + extra


@framework.method
def from_parts(model, window):
    if window.lower == 0 and (s := model.shifted(0.0)) is not None:
        return s, 0.0
    s, lam = model.trust_region(1.0)
    return (
        (s, lam)
        if window.lower < lam / np.linalg.norm(s) < window.upper
        else model.cubic(window.sigma)
    )


@pytest.mark.parametrize("custom", [dense_newton, from_parts])
@pytest.mark.parametrize("bounds", [None, [(-0.7, 0.8)]])
def test_a_rule_becomes_a_whole_method(custom, bounds):
    for seed in range(5):
        case, calls = nonconvex(5, seed).counted()
        seen = []
        result = case.solve(custom, bounds=bounds, callback=seen.append, options={"history": True})
        assert result.success, result.message
        assert (result.nfev, result.nhev, result.nit) == (calls["fun"], calls["hessp"], len(seen))
        low, high = bounds[0] if bounds else (-np.inf, np.inf)
        np.testing.assert_allclose(
            np.clip(result.x - case.jac(result.x), low, high), result.x, atol=1e-5
        )
    assert custom.__name__ in ("dense_newton", "from_parts")


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda model, window: -model.gradient, r"must return \(s, lam\)"),
        (lambda model, window: (np.ones(7), 0.0), r"`rule` returned shape \(7,\)"),
        (lambda model, window: (-model.gradient, -1.0), "lam >= 0"),
        (lambda model, window: (model.gradient, 0.0), "outside the window"),
        (lambda model, window: model.cubic(0.0), "`sigma` must be positive"),
    ],
)
def test_a_rule_that_breaks_the_contract_is_told_how(rule, words):
    with pytest.raises(ValueError, match=words):
        rosenbrock().solve(framework.method(rule))


def test_plot_history_draws_each_run():
    need("matplotlib").use("agg")
    runs = [rosenbrock().solve(m, options={"history": True}) for m in (from_parts, irn_quadratic)]
    figure = plot_history(*runs, labels=["a", "b"])
    curves = {line.get_label(): line.get_ydata() for line in figure.axes[1].lines}
    np.testing.assert_array_equal(curves["b"], runs[1].history["grad_norm"])
    with pytest.raises(ValueError, match="history"):
        plot_history(rosenbrock().solve(irn_quadratic))
