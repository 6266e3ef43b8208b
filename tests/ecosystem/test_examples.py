"""Each example runs, and gets an answer that is known from elsewhere."""

import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

from scipy_irn import check_derivatives, irn_hybrid
from tests.support import ROOT, need

pytestmark = pytest.mark.filterwarnings("ignore", "error::scipy.optimize.OptimizeWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def example(name, *packages):
        need("matplotlib").use("agg")
        for package in packages:
            need(package)
        found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        return found

    return example


def test_the_nist_fit_gives_the_certified_values_and_errors():
    found = runpy.run_path(str(ROOT / "examples" / "nist_fit.py"))
    values, errors = np.transpose(list(found["certified"].values()))
    np.testing.assert_allclose(found["fit"].x, values, rtol=1e-6)
    np.testing.assert_allclose(found["errors"], errors, rtol=5e-3)


def test_the_portfolio_prints_what_the_manual_shows(capsys):
    found = runpy.run_path(str(ROOT / "examples" / "portfolio.py"))
    shown = (ROOT / "docs" / "constraints.md").read_text().split("text\n")[1].split("...")[0]
    assert " ".join(capsys.readouterr().out.split()).startswith(" ".join(shown.split()))
    rows = np.array([np.ones(4), found["returns"]])
    spread = np.linalg.solve(found["covariance"], rows.T)
    assert str(np.round(spread @ np.linalg.solve(rows @ spread, [1, 0.06]), 3)) in shown


def test_the_fit_agrees_with_statsmodels(run):
    found, sm = run("fit_errors", "statsmodels"), need("statsmodels.api")
    design, family = sm.add_constant(np.log(found["income"] / 1000)), sm.families.Gamma
    glm = sm.GLM(found["food"], design, family(sm.families.links.Log()))
    glm = glm.fit(method="newton", scale=float(np.exp(-found["fit"].x[2])))
    np.testing.assert_allclose(found["fit"].x[:2], glm.params, rtol=1e-6)
    np.testing.assert_allclose(found["errors"][:2], glm.bse, rtol=1e-3)


def test_the_upper_limit_agrees_with_a_refit(tmp_path, monkeypatch):
    need("matplotlib")
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples" / "upper_limit.py"))
    fun, limit = found["minus_log_likelihood"], found["limit"]
    refit = minimize(lambda p: fun(np.append(limit, p)), found["fit"].x[1:], method="Nelder-Mead")
    assert refit.fun - found["fit"].fun == pytest.approx(1.645**2 / 2, rel=0.01)
    assert (tmp_path / "upper_limit.png").exists()


def test_the_pose_graph_is_a_least_squares_solution():
    found = runpy.run_path(str(ROOT / "examples" / "pose_graph.py"))
    fit, residuals, jacobian = (found[name] for name in ("fit", "residuals", "jacobian"))
    assert fit.success
    assert found["after"] < 0.1 * found["before"]
    assert least_squares(residuals, fit.x, jacobian).cost == pytest.approx(fit.cost, rel=1e-7)
    assert check_derivatives(
        lambda x: residuals(x)[::7].sum(), fit.x, lambda x: jacobian(x)[::7].sum(0)
    )


def test_the_fitted_map_has_honest_errors_and_blank_dead_pixels(run):
    found = run("fitted_map")
    pulls = (found["rates"] - found["true_rates"]) / found["errors"]
    assert np.isnan(pulls).sum() == 40
    assert np.nanstd(pulls) == pytest.approx(np.sqrt(27 / 25), abs=0.03)  # that of Student's t


def test_the_cluster_is_the_icosahedron(run):
    assert run("cluster")["best"].fun == pytest.approx(-44.326801, abs=1e-6)


def test_the_lander_reaches_the_pad_on_the_fuel_that_ipopt_needs(run):
    found = run("trajectory")
    assert found["result"].success
    np.testing.assert_allclose(found["path"][-1, :4], 0.0, atol=1e-6)
    assert found["result"].fun == pytest.approx(38.39, abs=0.01)


def test_the_restored_image_is_nearer_the_truth(run):
    found = run("deblur", "sklearn")
    assert found["result"].success
    assert 0 <= found["restored"].min() < found["restored"].max() <= 1
    assert np.isin(found["restored"], [0, 1]).any()
    assert np.std(found["restored"] - found["truth"]) < 0.85 * np.std(
        found["seen"] - found["truth"]
    )


def test_the_network_beats_repeating_last_month(run):
    found = run("network", "jax", "statsmodels")
    assert found["result"].success
    assert np.std(found["forecast"] - found["actual"]) < 0.6 * np.std(np.diff(found["actual"]))


def test_the_custom_rule_solves_rosenbrock():
    result = runpy.run_path(str(ROOT / "examples" / "own_rule.py"))["result"]
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.slow
def test_many_starts_find_the_lowest_minimum():
    command = [sys.executable, ROOT / "examples" / "many_starts.py"]
    output = subprocess.check_output(
        command, text=True, env={**os.environ, "PYTHONPATH": str(ROOT)}
    )
    assert float(output.split()[-1]) == pytest.approx(4 * -39.16617, abs=1e-3)


def test_dask_gives_the_in_memory_answer_even_when_a_worker_is_lost(monkeypatch):
    distributed = need("dask.distributed")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    from examples import dask_shards as example

    whole = tuple(map(np.concatenate, zip(*map(example.load_shard, range(4)), strict=True)))
    in_memory = minimize(
        lambda x: (both := example.loss_and_gradient(whole, x), both[0], both[1:])[1:],
        np.zeros(example.FEATURES),
        jac=True,
        method=irn_hybrid,
    )
    with example.local_cluster() as cluster, distributed.Client(cluster) as client:
        model, lost = example.Sharded(client), []

        def lose_a_worker(x):
            if model.rounds > 10 and not lost:
                lost.append(client.who_has(model.shards)[model.shards[0].key][0])
                os.kill(client.run(os.getpid)[lost[0]], 9)

        result = model.fit(irn_hybrid, hessp=model.hessp, callback=lose_a_worker)
        assert lost[0] not in client.scheduler_info()["workers"]
    assert result.success
    assert model.rounds == result.nfev + result.nhev
    np.testing.assert_allclose(result.x, in_memory.x, atol=1e-6)


def test_every_pixel_is_fitted_on_dask_with_honest_errors():
    need("distributed")
    script, path = ROOT / "examples" / "dask_pixels.py", {"PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output([sys.executable, script], env=os.environ | path, text=True)
    assert 66 <= int(printed.partition("%")[0]) <= 70  # a normal variable gives 68
