"""Reproduce the paper's Table 2 and Figure 1 with ``preset="paper"``."""

import csv
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems import cutest
from .workers import in_workers

METHODS = {"iR_Newton": "irn_hybrid", "iARC": "irn_arc"}
MEASURES = ("iterations", "products", "factorizations")
RENAMED = {"CHNRSNB": "CHNRSNBM", **{f"DIXMAAN{c}": f"DIXMAAN{c}1" for c in "AEIM"}}
MOST_PRODUCTS = 10_000  # longer runs of the paper's are left out of the shares


def published() -> list[report.Record]:
    """The paper's runs on the problems that sif2jax has at the same size."""
    lines = (Path(__file__).parent / "table2.csv").read_text().splitlines()
    sizes, runs = cutest.index()["unconstrained"], []
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        name = RENAMED.get(row["problem"], row["problem"])
        if sizes.get(name) == int(row["n"]):
            counts = {measure: int(row[measure]) for measure in MEASURES}
            runs.append(
                {"problem": name, "solver": METHODS[row["algorithm"]], "solved": True, **counts}
            )
    return runs


def repeat(run: report.Record, seconds: float, constants: dict[str, float] | None = None) -> Any:
    problem = cutest.load(run["problem"])
    result = minimize(
        *(problem.fun, problem.x0),
        method=getattr(scipy_irn, run["solver"]),
        jac=problem.jac,
        hessp=problem.hessp,
        options={"preset": "paper", "history": True, "maxtime": seconds, "constants": constants},
    )
    counts = result.nit, *(int(result.history[measure].sum()) for measure in MEASURES[1:])
    return {**run, "solved": result.success, **dict(zip(MEASURES, counts, strict=True))}


def agreement(ours: report.Runs, theirs: report.Runs) -> tuple[list[Any], list[str]]:
    """One row of the comparison, and the problems outside a factor of 2."""
    short = {name: run for name, run in theirs.items() if run["products"] <= MOST_PRODUCTS}
    factors = {
        name: ours[name]["iterations"] / run["iterations"] if ours[name]["solved"] else np.inf
        for name, run in short.items()
    }
    outliers = [name for name, factor in factors.items() if not 0.5 <= factor <= 2]
    shares = 1 - len(outliers) / len(short), list(factors.values()).count(1.0) / len(short)
    ratios = [report.ratio(short, ours, measure) ** -1 for measure in MEASURES]
    listed = [
        f"{name} {ours[name]['iterations']}{'' if ours[name]['solved'] else ' (failed)'}"
        f" : {short[name]['iterations']}"
        for name in outliers
    ]
    return [len(short), *(f"{share:.0%}" for share in shares), *ratios], listed


def main(workers: int, seconds: float, figure: Path, details: bool) -> list[list[Any]]:
    runs = published()
    repeated = in_workers(partial(repeat, seconds=seconds), runs, workers)
    ours, theirs = report.by_solver(repeated), report.by_solver(runs)
    if details:
        rows = [
            [
                run["problem"],
                run["solver"],
                mine["solved"],
                *(f"{mine[m]} : {run[m]}" for m in MEASURES),
            ]
            for mine, run in zip(repeated, runs, strict=True)
        ]
        print(report.markdown(["problem", "method", "solved", *MEASURES], rows), end="\n\n")
    compared = {name: agreement(ours[name], theirs[name]) for name in METHODS.values()}
    header = ["ours over the paper's", "problems", "within 2×", "exact", *MEASURES]
    print(report.markdown(header, [[name, *row] for name, (row, _) in compared.items()]))
    for name, (_, outliers) in compared.items():
        print(f"\nOutliers of {name} (our iterations : the paper's): {', '.join(outliers)}")
    rows = [
        [source, *(report.ratio(runs["irn_hybrid"], runs["irn_arc"], m) for m in MEASURES)]
        for source, runs in (("Table 2", theirs), ("ours", ours))
    ]
    print("", report.markdown(["hybrid over ARC", *MEASURES], rows), sep="\n")
    report.draw_profiles({measure: (ours, measure) for measure in MEASURES[:2]}, figure)
    return [[f"`{name}`", *row] for name, (row, _) in compared.items()]
