"""Runs solvers on problems in worker processes, keeping each result as it comes."""

import contextlib
import json
import math
import sys
import warnings
import zlib
from collections.abc import Iterable
from concurrent.futures.process import BrokenProcessPool
from dataclasses import astuple, dataclass, replace
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from . import solvers, suites
from .meter import Finished, Meter, tolerance
from .problems import Problem
from .workers import Worker, share_out

RESULTS = Path(__file__).parent / "results"
Record = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One solver on one problem, with its test and its budget."""

    suite: str
    problem: str
    solver: str
    given: str
    test: str
    most_calls: float
    most_seconds: float
    repeats: int  # the fastest is kept


def key(race: list[Job]) -> str:
    """A problem's results are reused only together, so that no time is compared across runs."""
    return json.dumps([*map(astuple, race), source_checksum(), scipy.__version__])


@cache
def source_checksum() -> int:
    files = sorted((Path(__file__).parents[1] / "scipy_irn").rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in files))


def run_once(job: Job, problem: Problem, most_calls: float) -> Record:
    meter = Meter(problem, tolerance(problem, job.test), most_calls, job.most_seconds)
    fault = None
    with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(Finished):
        warnings.simplefilter("ignore")
        try:
            x = solvers.solve(job.solver, meter, job.given)
        except (ValueError, ArithmeticError, UnboundLocalError):  # mostly on NaN
            fault = "crashed"
        else:
            meter.judge(x)
    seconds = meter.seconds if meter.solved else meter.elapsed()
    return {
        **{"problem": job.problem, "n": problem.x0.size, "solver": job.solver, "fault": fault},
        **{"solved": meter.solved, "calls": meter.calls, "nit": meter.nit, "f": meter.least_f},
        **{"seconds": seconds, "own_seconds": seconds - meter.inside},
    }


load = lru_cache(1)(suites.load)


def warm_up(job: Job) -> None:
    """A short run, which compiles what the job needs. GALAHAD can hang even in this."""
    problem = load(job.suite, job.problem)
    stand_in = replace(job, solver="trust-exact") if job.solver in solvers.GALAHAD else job
    if solvers.can_run(stand_in.solver, job.given, problem.x0.size, problem.bounds is not None):
        run_once(stand_in, problem, 4 * problem.x0.size + 12 if job.given == "function" else 8)


def run_job(job: Job) -> Record:
    problem = load(job.suite, job.problem)
    runs = [run_once(job, problem, job.most_calls)]
    while len(runs) < job.repeats and runs[0]["seconds"] < 1.0:
        runs.append(run_once(job, problem, job.most_calls))
    return min(runs, key=lambda run: run["seconds"])


def run_problem(worker: Worker, jobs: list[Job]) -> list[Record]:
    """Every solver on one problem, side by side in one process."""
    records = []
    for job in jobs:
        worker.call(warm_up, job, timeout=600)
        try:
            record = worker.call(run_job, job, timeout=1.2 * job.most_seconds + job.repeats + 1)
        except (TimeoutError, BrokenProcessPool) as error:
            fault = "hung" if isinstance(error, TimeoutError) else "crashed"
            record = {
                **{"problem": job.problem, "n": suites.sizes(job.suite)[job.problem]},
                **{"solver": job.solver, "fault": fault, "solved": False, "calls": 0, "nit": 0},
                **dict.fromkeys(["f", "seconds", "own_seconds"], math.inf),
            }
        records.append(record)
    return records


def stored(path: Path) -> dict[str, list[Record]]:
    races = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        with contextlib.suppress(json.JSONDecodeError):  # a line cut short by an interruption
            races.update(json.loads(line))
    return races


def run(jobs: list[Job], workers: int, fresh: bool, store: Path | None = None) -> list[Record]:
    """The result of every job, running only the problems that are not stored yet."""
    store = store or RESULTS / "races.jsonl"
    store.parent.mkdir(exist_ok=True)
    known = {} if fresh else stored(store)
    races = [list(race) for _, race in groupby(jobs, lambda job: job.problem)]
    pending = [race for race in races if key(race) not in known]
    with store.open("a") as file:
        for done, records in enumerate(share_out(run_problem, pending, workers)):
            known |= (entry := {key(pending[done]): records})
            print(f"\n{json.dumps(entry)}", end="", file=file, flush=True)
            if sys.stderr.isatty():
                print(f"{done + 1}/{len(pending)}", end="\r", file=sys.stderr)
    return [record for race in races for record in known[key(race)]]


def plan(
    suite: str,
    names: Iterable[str],
    given: str,
    test: str,
    largest: float = math.inf,
    most_calls: float = 10_000,
    most_seconds: float = 8.0,
    repeats: int = 1,
) -> list[Job]:
    """Every solver on every problem that it can take."""
    sizes = suites.sizes(suite)
    offered = suites.having_matrices(suite) if given == "hess" else sizes
    return [
        Job(
            *(suite, problem, solver, solvers.derivatives_used(solver, given), test),
            # A differenced gradient takes n calls, so the budget is in those.
            *(most_calls * (n + 1 if given == "function" else 1), most_seconds, repeats),
        )
        for problem, n in sizes.items()
        if n <= largest and problem in offered
        for solver in names
        if solvers.can_run(solver, given, n, suite.endswith("bounded"))
    ]
