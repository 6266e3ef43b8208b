"""The harness counts and judges honestly, and the applied problems are what they claim."""

import json
import os
import time
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import flat, manual, report, runner, solvers
from benchmarks.meter import Finished, Meter
from benchmarks.problems import Problem, applied, fields, troubled
from benchmarks.problems.flat import FAMILIES, made
from benchmarks.workers import Worker
from scipy_irn import check_derivatives
from tests.support import rosenbrock


def banana():
    case = rosenbrock()
    return Problem("banana", case.x0, case.fun, case.jac, case.hessp, case.hess)


@pytest.mark.parametrize(
    "kind", [*applied.REGISTRY, *(f"fields/{name}" for name in fields.REGISTRY)]
)
def test_applied_derivatives_are_exact(kind):
    problem = fields.load(kind[7:], 500) if kind.startswith("fields/") else applied.load(kind)
    x = problem.x0 + np.random.default_rng(0).normal(0, 1e-3, problem.x0.size)
    assert check_derivatives(
        problem.fun, x, problem.jac, problem.hess, problem.hessp, bounds=problem.bounds
    )


@pytest.mark.parametrize("seed", range(30))
def test_the_fuzz_has_exact_derivatives_and_a_start_above_its_minimum(seed):
    trial = troubled.make(seed, noisy=False)
    problem = trial.problem
    assert trial.excess(problem.x0) > 0
    if trial.traits["decades"] == trial.traits["shift"] == trial.traits["float32"] == 0:
        assert check_derivatives(
            problem.fun, problem.x0, problem.jac, None, problem.hessp, bounds=problem.bounds
        )


@pytest.mark.parametrize("family", FAMILIES)
def test_flat_problems_have_exact_gradients_and_a_start_that_is_not_right(family):
    for n in FAMILIES[family][1]:
        problem = made(family, n, 0)
        x = problem.x0 + np.random.default_rng(0).normal(0, 1e-2, n)
        slopes = [1e30 * problem.fun(z).imag for z in x + 1e-30j * np.eye(n)]
        assert problem.jac(x) == pytest.approx(slopes)
    problem = made(family, FAMILIES[family][1][0], 0)
    with np.errstate(all="ignore"):
        assert not problem.is_right(problem.x0)
        assert problem.least is None or problem.polished(problem.x0) == pytest.approx(problem.least)


def test_the_flat_benchmark_runs_every_solver_and_counts_differences():
    records = flat.records(families=["one_way"], seeds=[1])
    assert len(records) == 4 * len(flat.GIVEN) * len(flat.SOLVERS)
    assert all(run["solved"] for run in records)
    assert all(run["calls"] > run["n"] for run in records if run["given"] == "function")
    assert "The held-out half" in flat.table(records)


@pytest.mark.parametrize("solver", ["irn_hybrid", "trust-ncg", "Newton-CG", "L-BFGS-B"])
def test_every_solver_is_held_to_the_same_test_and_budget(solver):
    job = runner.Job(
        "", "banana", solver, "gradient" if solver == "L-BFGS-B" else "hessp", "1e-7", 0, 9, 1
    )
    full, short = (runner.run_once(job, banana(), calls) for calls in (1000, 10))
    assert full["solved"]
    assert full["f"] < 1e-12
    assert (short["solved"], short["calls"]) == (False, 11)


def test_our_secant_steps_race_our_newton_steps_without_the_hessian():
    given = solvers.derivatives_used(solvers.SECANT, "hessp")
    job = runner.Job("", "banana", solvers.SECANT, given, "1e-7", 0, 9, 1)
    untouchable = replace(banana(), hessp=lambda x, v: pytest.fail("hessp was called"))
    assert runner.run_once(job, untouchable, 1000)["solved"]


def test_calls_are_the_larger_of_f_and_g_plus_products():
    meter, x = Meter(banana(), 1e-5, 100, 9), np.zeros(4)
    for call in [meter.fun] * 3 + [meter.jac] * 2 + [lambda x: meter.hessp(x, x)] * 4:
        call(x)
    assert meter.calls == 7
    with pytest.raises(Finished):
        meter.jac(np.ones(4))
    assert meter.solved


def test_a_flat_point_above_the_best_so_far_is_not_a_solution():
    meter = Meter(replace(banana(), jac=np.zeros_like), 1e-5, 100, 9)
    meter.fun(np.ones(4))
    meter.jac(np.zeros(4))
    assert not meter.solved


@pytest.mark.slow
def test_an_interrupted_run_resumes_but_never_reuses_one_solver_alone(tmp_path):
    jobs = runner.plan("applied", ["L-BFGS-B", "TNC"], "gradient", "paper", largest=12)
    store, marked = tmp_path / "races.jsonl", {"calls": -1}
    earlier = {runner.key(jobs[:2]): [marked, marked], runner.key(jobs[2:3]): [marked]}
    store.write_text(json.dumps(earlier) + '\n{"cut sh')
    records = runner.run(jobs, 1, False, store)
    assert records[:2] == [marked, marked]
    assert [run["calls"] > 0 for run in records[2:]] == [True] * 4
    assert len(runner.stored(store)) == 4


def test_a_worker_tells_a_hang_from_a_crash_and_goes_on():
    worker = Worker()
    with pytest.raises(TimeoutError):
        worker.call(time.sleep, 60, timeout=0.1)
    with pytest.raises(BrokenProcessPool):
        worker.call(os._exit, 1, timeout=60)
    assert worker.call(abs, -2) == 2
    worker.close()


def test_ratios_are_geometric_means_over_what_both_solve():
    def runs(*calls):
        return {i: {"solved": count > 0, "calls": count} for i, count in enumerate(calls)}

    assert report.ratio(runs(2, 32, 5, 0), runs(1, 4, 0, 7), "calls") == pytest.approx(4)


def test_a_table_replaces_only_its_own_rows_in_the_manual_and_the_readme():
    page = "Text.\n\n<!-- one -->\n\n| a | b | c | d |\n|---|\n| 1 | 2 | 3 | old |\n\n| other |\n"
    page = manual.written(page, "one", [list("abcd"), [1, 2, 3, 0.5]])
    assert page.endswith("|---|---|---|---|\n| 1 | 2 | 3 | 0.50 |\n\n| other |\n")
    assert "old" not in page
    readme = manual.repeated("| 1 | 2 | 3 | old |\n| 1 | 2 | 4 | kept |\n", page)
    assert readme == "| 1 | 2 | 3 | 0.50 |\n| 1 | 2 | 4 | kept |\n"


def test_the_readme_repeats_the_manuals_figures_and_every_table_has_its_place():
    page, readme = (path.read_text("utf-8") for path in (manual.PAGE, manual.README))
    assert manual.repeated(readme, page) == readme
    assert all(f"<!-- {name} -->\n\n| " in page for name in manual.TABLES)
