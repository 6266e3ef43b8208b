"""Tables and performance profiles from the runner's records."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]
Runs = dict[str, Record]  # by problem
SAME_F = 1e-4  # relative to max(|f|, 1)
FAULTS = ("crashed", "hung")  # ways to leave a problem unsolved, other than giving up or the budget


def by_solver(records: Iterable[Record]) -> dict[str, Runs]:
    grouped: dict[str, Runs] = {}
    for record in records:
        grouped.setdefault(record["solver"], {})[record["problem"]] = record
    return grouped


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def both_solve(ours: Runs, theirs: Runs) -> list[tuple[Record, Record]]:
    return [
        (run, theirs[name])
        for name, run in ours.items()
        if run["solved"] and name in theirs and theirs[name]["solved"]
    ]


def ratio(ours: Runs, theirs: Runs, measure: str) -> float:
    """The geometric mean of ours over theirs, on the problems that both solve."""
    floor = 0.0 if measure.endswith("seconds") else 1.0
    pairs = both_solve(ours, theirs)
    return geometric_mean(max(a[measure], floor) / max(b[measure], floor) for a, b in pairs)


def times_worse(ours: Runs, theirs: Runs) -> int:
    pairs = both_solve(ours, theirs)
    return sum(a["f"] - b["f"] > SAME_F * max(1.0, abs(b["f"])) for a, b in pairs)


def fastest(peers: Iterable[Runs]) -> Runs:
    """On each problem, the run that solved it soonest."""
    runs = [run for peer in peers for run in peer.values()]
    runs.sort(key=lambda run: (run["solved"], -run["seconds"]))
    return {run["problem"]: run for run in runs}


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    padded = (map(str.ljust, row, widths) for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def cell(value: Any) -> str:
    return f"{value:.2f}" if isinstance(value, float) else str(value)


def summary(solvers: dict[str, Runs]) -> str:
    """Each solver's totals, and the first solver's cost as a ratio to it."""
    first, ours = next(iter(solvers.items()))
    peers = [runs for name, runs in solvers.items() if not name.startswith("irn_")]
    listed = {**solvers, **({"fastest peer": fastest(peers)} if len(peers) > 1 else {})}
    rows = [
        [
            name,
            f"{sum(run['solved'] for run in runs.values())}/{len(runs)}",
            *(sum(run["fault"] == fault for run in runs.values()) for fault in FAULTS),
            f"{geometric_mean(run['calls'] for run in runs.values() if run['solved']):.0f}",
            *(ratio(ours, runs, measure) for measure in ("calls", "nit", "seconds")),
            f"{times_worse(ours, runs)} : {times_worse(runs, ours)}",
        ]
        for name, runs in listed.items()
    ]
    header = ["solver", "solved", *FAULTS, "mean calls", "calls", "iterations", "time", "worse f"]
    legend = f"calls, iterations, time: {first} over this solver; worse f: {first} : this solver"
    return f"{markdown(header, rows)}\n{legend}"


def verdict(run: Record) -> str:
    """How a solver's own claim compares with the harness's judgement."""
    if run["solved"]:
        return "right" if run["success"] else "false failure"
    return "false success" if run["success"] else "failure"


def verdicts(records: Iterable[Record], *counted: str) -> str:
    """For solvers that stop by their own rules. ``counted`` names further fields to add up."""
    solvers, rows = by_solver(records), []
    ours, *_ = solvers.values()
    kinds = ("right", "false success", "false failure")
    for name, runs in solvers.items():
        tallies = map([verdict(run) for run in runs.values()].count, kinds)
        totals = (sum(run[field] for run in runs.values()) for field in counted)
        ratios = (ratio(ours, runs, measure) for measure in ("calls", "seconds"))
        worse = f"{times_worse(ours, runs)} : {times_worse(runs, ours)}"
        rows.append([name, len(runs), *tallies, *totals, *ratios, worse])
    costs = ["our calls over its", "time", "worse f, ours : its"]
    return markdown(["solver", "runs", *kinds, *counted, *costs], rows)


def misses(records: Iterable[Record]) -> str:
    """Where the first solver is not right, and which others are."""
    solvers = by_solver(records)
    ours, *_ = solvers.values()
    rows = [
        [name, verdict(run), ", ".join(s for s in solvers if verdict(solvers[s][name]) == "right")]
        for name, run in ours.items()
        if verdict(run) != "right"
    ]
    return markdown(["problem", "ours", "who is right"], rows)


def details(records: Iterable[Record]) -> str:
    header = ["problem", "n", "solver", "solved", "calls", "nit", "ms", "own ms", "f"]
    rows = [
        [
            *(run[name] for name in header[:6]),
            *(1e3 * run["seconds"], 1e3 * run["own_seconds"], f"{run['f']:.8g}"),
        ]
        for run in records
    ]
    return markdown(header, rows)


def losses(solvers: dict[str, Runs], factor: float = 1.5) -> str:
    """Where the first solver fails, or takes over ``factor`` times a peer's time."""
    ours, *_ = solvers.values()
    rows = [
        [problem, name, run["seconds"] / peer["seconds"] if run["solved"] else "not solved"]
        for name, runs in solvers.items()
        for problem, peer in runs.items()
        if peer["solved"] and (run := ours.get(problem))
        if not run["solved"] or run["seconds"] > factor * peer["seconds"]
    ]
    return markdown(["problem", "peer", "our time over theirs"], rows)


def draw_profiles(panels: dict[str, tuple[dict[str, Runs], str]], path: Path) -> None:
    """Dolan and Moré's profiles: the share of problems solved within 2^α of the best cost.

    Each solver's share is of the problems that it was given.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(panels), 3.4), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, (solvers, measure)) in zip(row, panels.items(), strict=True):
        problems = sorted({problem for runs in solvers.values() for problem in runs})
        costs = np.full((len(solvers), len(problems)), np.inf)
        for i, runs in enumerate(solvers.values()):
            for j, problem in enumerate(problems):
                if problem in runs and runs[problem]["solved"]:
                    costs[i, j] = max(runs[problem][measure], 1e-9)
        powers = np.linspace(0, 5, 201)
        limits = costs.min(axis=0) * 2 ** powers[:, None]
        for (name, runs), cost in zip(solvers.items(), costs, strict=True):
            shares = ((cost <= limits) & (cost < np.inf)).sum(axis=1) / len(runs)
            given = f" ({len(runs)} of {len(problems)})" if len(runs) < len(problems) else ""
            axes.plot(powers, shares, label=name + given)
        axes.set(title=title, xlabel="within a factor 2^α of the best", xlim=(0, 5), ylim=(0, 1.01))
        axes.legend(loc="lower right", frameon=False)
    row[0].set_ylabel("share of problems")
    figure.savefig(path, dpi=110)
