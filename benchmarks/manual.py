"""Run the benchmarks, and write their tables and pictures into the manual and the README."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from . import (
    compare,
    complexity,
    constrained,
    curves,
    defaults,
    fits,
    flat,
    fuzz,
    honesty,
    intervals,
    limits,
    many,
    overhead,
    paper,
    planted,
    practical,
    report,
    series,
    solvers,
    sparse,
    squares,
    structured,
    warm,
)
from .problems import natural, nuisance
from .workers import in_workers

ROOT = Path(__file__).parents[1]
PAGE, README, IMAGES = ROOT / "docs" / "benchmarks.md", ROOT / "README.md", ROOT / "docs" / "images"
OURS, FASTEST = "irn_hybrid", "the fastest peer"
NAMES = {"default": "scipy's default", "SLSQP-tight": "tight SLSQP", solvers.MATCHED: "matched"}
NAMES |= {"function": "f alone", "gradient": "`jac`", "hessp": "`hessp`", "hess": "`hess`"}
NAMES |= {"sparse": "sparse `hess`"}
BY_OWN_TESTS = ["Problems", "Given", "Peer", "Right", "False successes", "Calls", "Time"]
BY_ONE_TEST = ["Problems", "Given", "Peer", "Solved", "Worse f", "Calls", "Time"]
CUTEST_SECONDS, LARGE_SECONDS = 2.0, 15.0  # the most for one run

Rows = Iterator[list[Any]]  # the first is the header
TABLES: dict[str, Callable[[], Rows]] = {}


def table(rows: Callable[[], Rows]) -> Callable[[], Rows]:
    """It goes below the page's comment of the same name."""
    TABLES[rows.__name__] = rows
    return rows


def ratio(ours: report.Runs, theirs: report.Runs, measure: str) -> str:
    """With the held-out half in brackets, if the set has one."""
    whole = f"{report.ratio(ours, theirs, measure):.2f}"
    half = {name: run for name, run in ours.items() if run.get("held out")}
    return f"{whole} ({report.ratio(half, theirs, measure):.2f})" if half else whole


def versus(title: str, given: str, records: Iterable[report.Record], *peers: str) -> Rows:
    """A row for each peer. Runs that claim nothing were ended by the harness."""
    ours, *others = (grouped := report.by_solver(records)).values()
    for peer in peers:
        sides = ours, report.fastest(others) if peer == FASTEST else grouped[peer]
        if all("success" in run for run in ours.values()):
            verdicts = [list(map(report.verdict, runs.values())) for runs in sides]
            pairs = [[each.count(word) for each in verdicts] for word in ("right", "false success")]
        else:
            pairs = [[sum(run["solved"] for run in runs.values()) for runs in sides]]
            pairs.append([report.times_worse(*sides), report.times_worse(*sides[::-1])])
        labels = f"{len(ours)} {title}", NAMES.get(given, given), NAMES.get(peer, peer)
        counts = ("{}:{}".format(*pair) for pair in pairs)
        yield [*labels, *counts, *(ratio(*sides, measure) for measure in ("calls", "seconds"))]


@table
def small_fits() -> Rows:
    yield BY_OWN_TESTS
    for given in ("function", "gradient"):
        yield from versus("fits", given, fits.main(None, given, None), "default", "Minuit")
        yield from versus("at a limit", given, limits.main(1000, given), "default", "Minuit")
        yield from versus("flat minima", given, flat.main([given]), "default")


@table
def least_squares() -> Rows:
    yield BY_OWN_TESTS
    titles = "NIST fits", "CUTEst systems", "spectra", "ODE fits", "robust fits"
    for name, title in zip(squares.SETS, titles, strict=True):
        for function in squares.FUNCTIONS:
            records = squares.on_set(name, function)
            print(report.misses(records))
            for row in versus(title, "residuals", records, "scipy"):
                yield [*row[:2], f"`{function}`", *row[3:]]


@table
def large_least_squares() -> Rows:
    records, rows = squares.large([10_000], LARGE_SECONDS)
    yield ["Problems", "Peer", "Solved", "Time", "Peak memory"]
    for title, _, _, solved, _, _, time in versus("sparse, n = 10,000", "", records, "scipy"):
        yield [title, "`least_squares`", solved, time, ""]
    for function, solved, _, _, time, memory in rows:
        yield ["A million residuals", f"`{function}`", solved.replace(" ", ""), time, memory]


@table
def profile_intervals() -> Rows:
    yield ["Fits", "Right ends", "Calls", "Right contour points", "Calls"]
    sets = {"small": (natural.fits(), 20), "large": (nuisance.fits(), min(nuisance.SIZES))}
    sets["small, rescaled"] = list(map(fits.in_other_units, natural.fits())), 20
    for title, (problems, largest) in sets.items():
        whole, half = intervals.compare(title, problems, largest)
        counts = [whole[k].replace(" : ", ":") for k in (1, 4)]
        calls = [f"{whole[k]:.2f} ({half[k]:.2f})" for k in (3, 5)]
        yield [f"{len(problems)} {title}", counts[0], calls[0], counts[1], calls[1]]


@table
def applied_by_default() -> Rows:
    yield BY_OWN_TESTS
    for given, peer in defaults.PEERS.items():
        yield from versus(
            "meshes" if given == "sparse" else "applied", given, defaults.main(given), peer
        )


@table
def applied_by_one_test() -> Rows:
    yield BY_ONE_TEST
    shown = {"gradient": ["L-BFGS-B", solvers.MATCHED], "hessp": ["trust-ncg"], "hess": []}
    for given, peers in shown.items():
        figure = IMAGES / f"applied_{given}.png" if peers else None
        names = [
            OURS,
            *(peer for peer in compare.PEERS[given] if (given, peer) != ("hessp", "L-BFGS-B")),
        ]
        records = compare.main("applied", given, names, figure=figure)
        yield from versus("applied", given, records, *peers, FASTEST)
    records = compare.main("applied-bounded", "gradient", [OURS, "L-BFGS-B"])
    yield from versus("bounded", "gradient", records, "L-BFGS-B")


@table
def small_constraints() -> Rows:
    yield BY_OWN_TESTS
    for given in ("function", "gradient"):
        peers = [*constrained.PEERS][: 3 if given == "gradient" else 2]
        records = constrained.main([OURS, *peers], given == "gradient", False, None)
        yield from versus("constrained", given, records, *peers)
        peers = ["SLSQP-tight", "POUNCE"][: 2 if given == "gradient" else 1]
        records = practical.main([OURS, *peers], given, 1000, False)
        yield from versus("practical", given, records, *peers)
        loops = {run["solver"]: run["loop"] for run in records}
        (time, right), (its_time, its_right) = loops[OURS], loops[peers[0]]
        labels = f"{practical.LOOP_SOLVES} in a loop", NAMES[given], NAMES[peers[0]]
        yield [*labels, f"{right}:{its_right}", "", "", time / its_time]


@table
def large_constraints() -> Rows:
    yield ["Variables", "Given", "Peer", "Solved", "Time", "Worst"]
    races = [("hess", structured.SIZES, "Ipopt"), ("gradient", structured.SIZES, "Ipopt")]
    for given, sizes, peer in [*races, ("function", structured.SIZES[:1], "SLSQP")]:
        rows = structured.main(given, sizes, peer, LARGE_SECONDS)
        for (size, _, solved, time, worst), half in zip(rows[::2], rows[1::2], strict=True):
            times = f"{time:.2f} ({half[3]:.2f})", worst
            yield [f"{size:,}", NAMES[given], peer, solved.replace(" ", ""), *times]


@table
def sparse_hessians() -> Rows:
    yield ["Peer", "Solved", "Time", "Worst"]
    records = sparse.main(1.0, LARGE_SECONDS)
    grouped = report.by_solver(records)
    for k, name in enumerate(ours := grouped[OURS]):
        ours[name]["held out"] = k % 2 == 1
    for peer in ("SuperLU", "pyamg", "Newton-CG"):
        solved = (sum(run["solved"] for run in runs.values()) for runs in (ours, grouped[peer]))
        worst = max(a["seconds"] / b["seconds"] for a, b in report.both_solve(ours, grouped[peer]))
        yield [peer, "{}:{}".format(*solved), ratio(ours, grouped[peer], "seconds"), worst]


@table
def many_fits() -> Rows:
    yield ["Ours", "The peer, in a loop", "Successes", "µs a row", "Times as fast"]
    for points, solved, _, _, time, speed in in_workers(many.race_curves, [30, 200], 1):
        yield [f"`curve_fit_many`, {points} points", "`curve_fit`", solved, round(time), speed]
    for given, solved, *_, time, speed, _ in in_workers(
        many.race, [(False, 20_000), (True, 20_000)], 1
    ):
        yield [f"`minimize_many`, {NAMES[given]}", "L-BFGS-B", solved, round(time), speed]


@table
def cutest() -> Rows:
    yield BY_ONE_TEST
    for suite, given, largest, peers in (
        ("cutest", "function", 100, ["BFGS"]),
        ("cutest", "gradient", float("inf"), ["L-BFGS-B"]),
        ("cutest", "hessp", float("inf"), ["trust-ncg", "trust-krylov", "Newton-CG"]),
        ("cutest", "hess", 200, compare.PEERS["hess"]),
        ("cutest-bounded", "gradient", float("inf"), ["L-BFGS-B"]),
    ):
        figure = IMAGES / "cutest.png" if given == "hessp" else None
        budget = {"largest": largest, "seconds": CUTEST_SECONDS, "figure": figure}
        records = compare.main(suite, given, [OURS, *peers], "1e-5", **budget)
        shown = peers if len(peers) == 1 else [peers[0], FASTEST]
        yield from versus(
            "unconstrained" if suite == "cutest" else "bounded", given, records, *shown
        )


@table
def verdicts() -> Rows:
    yield ["Command", "Runs", "Right", "False successes", "Failures"]
    outcomes = {
        "`fuzz`": list(map(fuzz.outcome, fuzz.main(10_000, 2400, 2))),
        "`planted`": [run["outcome"] for run in planted.main(10_000, 1500, 2)],
        "`curves`": [run["outcome"] for run in curves.main(100_000, 2200, 2)],
    }
    for given in ("gradient", "hessp"):
        runs = honesty.main(OURS, given, 2, CUTEST_SECONDS)
        judged = (run | {"solved": run["left"] <= honesty.MATTERS} for run in runs)
        outcomes[f"`honesty`, {NAMES[given]}"] = list(map(report.verdict, judged))
    for name, found in outcomes.items():
        right, false = (
            found.count("right"),
            sum(word == "false success" or "wrong" in word for word in found),
        )
        yield [name, len(found), right, false, len(found) - right - false]


@table
def own_costs() -> Rows:
    yield ["Measure", "Figure"]
    for given, peer in overhead.PEERS.items():
        rows = in_workers(overhead.own_time, [(n, given) for n in (10, 1000, 100_000)], 1)
        ratios = ", ".join(f"{row[-1]:.2f}" for row in rows)
        yield [f"Our own time per call over {peer}'s, at n = 10, 1,000 and 100,000", ratios]
    for given, *_, share in in_workers(overhead.whole_fit, [False, True], 1):
        yield [f"A whole three-parameter fit over L-BFGS-B's, given {NAMES[given]}", share]
    _, cold, cached = overhead.start_up("a solve at n = 2")
    yield [
        "Seconds for a new process's first solve: with no cache, and with one",
        f"{cold:.1f}, {cached:.1f}",
    ]


@table
def other_figures() -> Rows:
    yield ["Measure", "Figure"]
    count, ours, theirs, time, worst, ends = series.main()
    yield [f"Of statsmodels' {count} time-series models, those that converge", f"{ours}:{theirs}"]
    yield ["Those whose likelihood ends higher", ends.replace(" ", "")]
    yield ["Their time over its default's, and the worst", f"{time:.2f}, {worst:.2f}"]
    resumed = "{:.2f}, {:.2f}".format(*warm.main())
    yield [
        "Gradients when resumed every 25 iterations, over unbroken: with `hess_inv0`, without",
        resumed,
    ]
    yield [
        "Time on the meshes with `hess_sparsity`, over that with `hess`",
        report.geometric_mean(sparse.by_pattern(0.25, LARGE_SECONDS)),
    ]
    shares = "{:.1%}, {:.1%}".format
    yield [
        f"Coverage of 68.3% and 95% intervals, in {intervals.TOYS:,} simulations",
        shares(*intervals.coverage()),
    ]
    yield [
        "The same, from six points of unknown scatter",
        shares(*intervals.coverage_of_few_points()),
    ]
    yield ["Time of `fit_model` and its band, over lmfit's", intervals.over_lmfit()]


@table
def the_paper() -> Rows:
    yield [
        "Method",
        "Problems",
        "Iterations within 2×",
        "Equal",
        "Iterations",
        "Products",
        "Factorisations",
    ]
    yield from paper.main(2, 2 * CUTEST_SECONDS, IMAGES / "figure1.png", False)
    complexity.main(IMAGES / "complexity.png")


def written(page: str, name: str, rows: list[list[Any]]) -> str:
    """The page, with these rows in place of the table below the comment of that name."""
    lines = [f"| {' | '.join(map(report.cell, row))} |" for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    comment = f"<!-- {name} -->\n\n"
    before, after = page.split(comment)
    return before + comment + "\n".join(lines) + "\n" + re.sub(r"\A(\|.*\n)*", "", after)


def repeated(readme: str, page: str) -> str:
    """Each row of the README that starts as one of the page's does takes that row's figures."""
    rows = {
        tuple(line.split(" | ")[:3]): line
        for line in reversed(page.splitlines())
        if line[:2] == "| "
    }
    return "".join(
        f"{rows.get(tuple(line.split(' | ')[:3]), line)}\n" for line in readme.splitlines()
    )


def main(names: Iterable[str]) -> None:
    for name in names:
        rows = list(TABLES[name]())
        PAGE.write_text(page := written(PAGE.read_text("utf-8"), name, rows), "utf-8")
        README.write_text(repeated(README.read_text("utf-8"), page), "utf-8")
