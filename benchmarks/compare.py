"""Solvers side by side on a suite, with the harness ending every run at the same test."""

import math
from pathlib import Path

from . import report, runner, solvers

PEERS = {
    "hessp": ["trust-ncg", "trust-krylov", "Newton-CG", "L-BFGS-B"],
    "gradient": ["L-BFGS-B", solvers.MATCHED, "TNC", "BFGS"],
    "function": ["BFGS"],
    "hess": ["trust-exact", "ARC-direct", "TRU-direct"],
}


def main(
    suite: str,
    given: str,
    names: list[str] | None = None,
    test: str = "paper",
    largest: float = math.inf,
    calls: int | None = None,
    seconds: float = 8.0,
    workers: int = 2,
    fresh: bool = True,
    details: bool = False,
    figure: Path | None = None,
) -> list[report.Record]:
    timed, names = suite.startswith("applied"), names or ["irn_hybrid", *PEERS[given]]
    calls = calls or (2000 if suite == "quick" else 10_000)
    jobs = runner.plan(suite, names, given, test, largest, calls, seconds, 3 if timed else 1)
    # Times are taken side by side, on an otherwise idle machine.
    records = runner.run(jobs, 1 if timed else workers, fresh)
    grouped = report.by_solver(records)
    if details:
        print(report.details(records), end="\n\n")
    print(report.summary(grouped))
    if timed:
        print("", report.losses(grouped), sep="\n")
    if figure:
        measures = {"calls": "calls", "time": "seconds"} if timed else {"calls": "calls"}
        report.draw_profiles({k: (grouped, v) for k, v in measures.items()}, figure)
    return records
