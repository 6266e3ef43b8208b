import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from scipy_irn import irn_hybrid, irn_trace
from scipy_irn._protocol.options import read_options
from tests.support import Case, basin, rosenbrock

SLOW = Case(  # converges linearly, so that each test has time to bite
    lambda x: np.sum(x**8) + 1,
    lambda x: 8 * x**7,
    lambda x: np.diag(56 * x**6),
    np.array([2.0, -1.1, 0.7]),
)


def test_the_other_methods_tuning_options_change_nothing():
    theirs = {"c1": 1e-3, "c2": 0.5, "eta": -1, "inexact": False}
    theirs |= {"initial_trust_radius": 2, "max_trust_radius": 9, "subproblem_maxiter": 3}
    theirs |= {"maxcor": 5, "maxls": 9, "iprint": 1, "mesg_num": 0, "maxCGit": 0, "stepmx": 1}
    theirs |= {"scale": np.ones(4), "offset": np.ones(4), "accuracy": 0, "minfev": 0, "rescale": -1}
    theirs |= {"gtol": -1, "ftol": -1, "xtol": -1, "maxiter": None, "disp": 0, "workers": None}
    case = rosenbrock()
    np.testing.assert_array_equal(
        case.solve(irn_hybrid, options=theirs).x, case.solve(irn_hybrid).x
    )


def test_an_unknown_option_gets_one_warning_with_the_nearest_name():
    with pytest.warns(
        OptimizeWarning, match="Unknown solver options: max_iter.*'maxiter'"
    ) as caught:
        assert basin().solve(irn_hybrid, options={"max_iter": 1, "zzz": 2}).success
    assert len(caught) == 1
    assert caught[0].filename.endswith("support.py")


@pytest.mark.parametrize("name", ["ftol", "xtol", "xrtol"])
def test_step_tests_stop_the_run_and_are_named(method, name):
    limit = 1e-3 if name == "ftol" else 0.2
    result = SLOW.solve(method, options={name: limit, "gtol": 0, "return_all": True})
    assert result.success
    assert f"{name} = {limit}" in result.message
    before, after = result.allvecs[-2:]
    measures = {
        "ftol": (SLOW.fun(before) - SLOW.fun(after)) / SLOW.fun(before),
        "xtol": np.abs(after - before).mean(),
        "xrtol": np.abs(after - before).max() / (limit + np.abs(after).max()),
    }
    assert 0 < measures[name] <= limit


@pytest.mark.parametrize("name", ["ftol", "xtol"])
@pytest.mark.slow
def test_steps_cut_short_by_overflow_do_not_pass_for_convergence(method, given, name):
    case = basin()
    walled = replace(case, fun=lambda x: case.fun(x) if abs(x).max() < 1e-7 else np.inf)
    assert not walled.solve(method, given, options={name: 1e-5, "maxiter": 500}).success


def test_gtol_wins_over_tol_and_is_measured_in_the_norm_asked_for(method):
    case = replace(SLOW, x0=np.linspace(1, 2, 100))
    by_max, by_sum = (
        case.solve(method, tol=1, options={"gtol": 1e-2, "norm": p}) for p in (np.inf, 1)
    )
    assert np.abs(by_sum.jac).sum() <= 1e-2 < np.abs(by_max.jac).sum()
    assert np.abs(by_max.jac).max() <= 1e-2


@pytest.mark.parametrize("n", [1, 40])
def test_gtol_is_not_judged_on_forward_differences(method, n):
    """Half a step short of the minimum, they give a gradient of 0."""
    step = 2.0**-10
    case = Case(lambda x: np.sum((x - 1) ** 2), None, None, np.full(n, 1 - step / 2))
    result = case.solve(method, "function", options={"gtol": 1e-5, "eps": step})
    assert result.success
    assert np.abs(2 * (result.x - 1)).max() <= 1e-5


def test_maxtime_ends_a_run_in_mid_solve(method, monkeypatch):
    case, calls = rosenbrock(30).counted()
    monkeypatch.setattr(time, "monotonic", lambda: calls.total())
    result = case.solve(method, options={"maxtime": 25})
    assert (result.status, calls.total()) == (1, 26)
    assert "maxtime" in result.message


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": np.sum}])
def test_maxtime_covers_the_first_differenced_gradient(method, monkeypatch, constraints):
    case, calls = rosenbrock(100).counted()
    monkeypatch.setattr(time, "monotonic", lambda: calls.total())
    options = {"maxtime": 25, "hess_inv": "exact"}
    result = case.solve(method, "function", options=options, constraints=constraints)
    assert (result.status, calls.total(), result.fun) == (1, 26, case.fun(case.x0))
    np.testing.assert_array_equal(result.x, case.x0)
    assert np.isnan(result.jac).all()


@pytest.mark.parametrize("name", ["maxiter", "maxfun"])
def test_a_negative_limit_is_already_spent(name):
    result = basin().solve(irn_hybrid, options={name: -1})
    assert (result.status, result.nit, result.nfev) == (1, 0, 1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": {"maxiter": 2}}, "^Maximum number of iterations.*maxiter = 2"),
        ({"options": {"maxfun": 2}}, "^Evaluation limit"),
        ({"options": {}, "jac": lambda x: np.full(4, np.nan)}, "not finite"),
    ],
)
def test_disp_warns_of_a_failure(keywords, words):
    rosenbrock().solve(irn_hybrid, **keywords)  # a warning would be an error
    with pytest.warns(OptimizeWarning, match=words) as caught:
        rosenbrock().solve(irn_hybrid, **keywords | {"options": keywords["options"] | {"disp": 1}})
    assert [warning.filename[-10:] for warning in caught] == ["support.py"]


@pytest.mark.parametrize("n", [1, 1000])
def test_the_default_maxiter_is_the_largest_of_scipys(n):
    assert read_options({}, n).maxiter >= max(15000, 200 * n)


@pytest.mark.parametrize(
    "options",
    [{"gtol": "small"}, {"gtol": np.nan}, {"maxiter": "9"}, {"maxfun": [1, 2]}, {"maxtime": -1}]
    + [{"max_memory": "1G"}, {"curvature_tol": -1}, {"norm": 0}, {"eps": [1, 2]}, {"workers": 0}]
    + [{"finite_diff": "5-point"}, {"preset": "fast"}, {"hess_inv": "yes"}, {"secant": "no"}]
    + [{"preconditioner": np.eye(3)}, {"preconditioner": "jacobi"}, {"constants": 3}]
    + [{"constants": c} for c in ({"gamma": 2}, {"sigma_increase": 1}, {"acceptance": 0})]
    + [{"max_step": v} for v in (0, -1, [1, 2], np.nan, "far")]
    + [{"noise": v} for v in (-1, (1, 2, 3), (0, [1, 2]), np.inf, "loud", (np.nan, 0))]
    + [{"secant": True, "preset": "paper"}],
    ids=str,
)
def test_bad_options_are_named_before_any_call(options):
    case, calls = basin().counted()
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        case.solve(irn_hybrid, options=options)
    assert not calls


def test_only_the_methods_that_the_paper_ran_have_its_preset():
    with pytest.raises(ValueError, match="irn_hybrid and irn_arc"):
        basin().solve(irn_trace, options={"preset": "paper"})


def test_the_history_has_a_true_row_for_each_iteration_and_disp_prints_it(method, capsys):
    case = rosenbrock()
    options = {"history": True, "return_all": True, "disp": True, "gtol": 1e-6}
    result = case.solve(method, options=options)
    table, points = result.history, np.array(result.allvecs)
    taken, moves = table["accepted"], np.linalg.norm(np.diff(points, axis=0), axis=1)
    assert len(table) == result.nit
    np.testing.assert_array_equal(table["f"], [case.fun(x) for x in points[1:]])
    np.testing.assert_array_equal(table["grad_norm"], [abs(case.jac(x)).max() for x in points[1:]])
    np.testing.assert_array_equal(taken, moves > 0)
    np.testing.assert_allclose(table["step_norm"][taken], moves[taken])
    falls = -np.diff([case.fun(x) for x in points])
    np.testing.assert_allclose(table["rho"][taken], falls[taken] / moves[taken] ** 3, rtol=1e-6)
    assert table["products"].sum() == result.nhev
    assert table["factorizations"][table["lam"] > 0].min() > 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[7] for line in lines[1:-2]] == list(table["kind"])
    assert lines[-2] == result.message
