from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from scipy_irn import check_derivatives
from tests.support import Case, nonconvex


def verdicts(case, capsys, names=("jac", "hess", "hessp"), **keywords):
    parts = {name: getattr(case, name) for name in names}
    passed = check_derivatives(case.fun, case.x0, **parts, **keywords)
    lines = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert list(lines) == list(names)
    assert passed == all(line.startswith("ok") for line in lines.values())
    return {name: line for name, line in lines.items() if not line.startswith("ok")}


@pytest.mark.parametrize(
    "units", [{}, {"f": 1e-12}, {"f": 1e12}, {"x": 1e-6}, {"x": 1e6}, {"offset": 1e8}]
)
@pytest.mark.parametrize("names", [("jac", "hess", "hessp"), ("hess",)])
def test_right_derivatives_pass_in_any_units(capsys, units, names):
    for seed in range(5):
        assert verdicts(nonconvex(6, seed).rescaled(**units), capsys, names) == {}


def test_a_right_hessian_passes_against_values_alone_on_many_problems(capsys):
    assert not [seed for seed in range(200) if verdicts(nonconvex(6, seed), capsys, ["hess"])]


@pytest.mark.parametrize("wrong", ["jac", "hess", "hessp"])
@pytest.mark.parametrize(
    ("factor", "reported"), [(1.002, "0.002"), (2, "0.5"), (-1, "2"), (np.nan, "finite")]
)
def test_only_the_wrong_one_is_blamed_and_by_how_much(capsys, wrong, factor, reported):
    case = nonconvex(6, 0).wrapped(
        lambda name, f: (lambda *v: factor * f(*v)) if name == wrong else f
    )
    blamed = verdicts(case, capsys)
    assert list(blamed) == [wrong]
    assert f"{reported} " in blamed[wrong]


def test_the_cost_does_not_grow_with_n(capsys):
    for n in (5, 50_000):
        start = np.random.default_rng(0).normal(size=n)
        case, calls = Case(rosen, rosen_der, None, start, product=rosen_hess_prod).counted()
        assert verdicts(case, capsys, ("jac", "hessp")) == {}
        assert calls.total() < 120


def test_args_bounds_and_jac_true():
    def both(x, weight):
        assert np.all(x >= 0)
        return weight * np.sum(np.exp(x)), weight * np.exp(x)

    assert check_derivatives(both, [0, 1], jac=True, args=(3,), bounds=[(0, None)])


@pytest.mark.parametrize(
    ("change", "names", "words"),
    [({}, (), "nothing to check"), ({"fun": lambda x: np.nan}, ("jac",), "`fun` is nan")],
)
def test_bad_input(capsys, change, names, words):
    with pytest.raises(ValueError, match=words):
        verdicts(replace(nonconvex(3, 0), **change), capsys, names)
