"""The benchmarks' command line."""

import argparse
import math
import subprocess
import sys
from pathlib import Path

from . import (
    compare,
    complexity,
    constrained,
    curves,
    defaults,
    fits,
    flat,
    fuzz,
    guard,
    honesty,
    intervals,
    limits,
    manual,
    many,
    overhead,
    paper,
    planted,
    practical,
    series,
    solvers,
    sparse,
    squares,
    structured,
    suites,
    warm,
)


def stopping_test(text: str) -> str:
    if text != "paper":
        float(text)
    return text


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--workers", type=int, default=2, help="processes, for untimed suites")
    common.add_argument("--seconds", type=float, default=8.0, help="the most for one run")
    commands = parser.add_subparsers(required=True)

    run = commands.add_parser("compare", parents=[common], help="run solvers on a suite")
    run.add_argument("suite", choices=suites.SUITES)
    run.add_argument("--solvers", nargs="+", choices=solvers.NAMES, help="ratios are the first's")
    run.add_argument("--given", choices=compare.PEERS, default="hessp", help="which derivatives")
    run.add_argument("--test", type=stopping_test, default="paper", help="'paper', or a max|g|")
    run.add_argument("--largest", type=float, default=math.inf, help="skip problems above this n")
    run.add_argument("--calls", type=int, help="the most for one run")
    run.add_argument("--fresh", action="store_true", help="do not resume from stored results")
    run.add_argument("--details", action="store_true", help="print every run")
    run.add_argument("--figure", type=Path, help="draw performance profiles here")
    run.set_defaults(
        do=lambda a: compare.main(
            *(a.suite, a.given, a.solvers, a.test, a.largest, a.calls, a.seconds),
            *(a.workers, a.fresh, a.details, a.figure),
        )
    )

    pages = commands.add_parser("manual", help=manual.__doc__)
    pages.add_argument("--tables", nargs="+", choices=manual.TABLES, default=manual.TABLES)
    pages.set_defaults(do=lambda a: manual.main(a.tables))

    table = commands.add_parser("paper", parents=[common], help=paper.__doc__)
    table.add_argument("--figure", type=Path, default=Path("figure1.png"))
    table.add_argument("--details", action="store_true", help="print every run")
    table.set_defaults(do=lambda a: paper.main(a.workers, a.seconds, a.figure, a.details))

    rule = commands.add_parser("honesty", parents=[common], help=honesty.__doc__)
    rule.add_argument("--solver", choices=solvers.OURS, default="irn_hybrid")
    rule.add_argument("--given", choices=["gradient", "hessp", "hess"], default="hessp")
    rule.set_defaults(do=lambda a: honesty.main(a.solver, a.given, a.workers, a.seconds))

    fit = commands.add_parser("fits", help=fits.__doc__)
    choices = solvers.OURS + fits.PEERS
    fit.add_argument("--solvers", nargs="+", choices=choices, help="ratios are the first's")
    fit.add_argument("--given", choices=["function", "gradient"], default="function")
    fit.add_argument("--half", choices=fits.HALVES, help="run only this half of each set")
    fit.set_defaults(do=lambda a: fits.main(a.solvers, a.given, a.half))

    far = commands.add_parser("limits", help=limits.__doc__)
    far.add_argument("--first", type=int, default=1000, help="the first seed")
    far.add_argument("--given", choices=["function", "gradient"], default="function")
    far.set_defaults(do=lambda a: limits.main(a.first, a.given))

    level = commands.add_parser("flat", help=flat.__doc__)
    level.add_argument("--given", nargs="+", choices=flat.GIVEN, default=flat.GIVEN)
    level.set_defaults(do=lambda a: flat.main(a.given))

    small = commands.add_parser("constrained", help=constrained.__doc__)
    choices = (*solvers.OURS, *constrained.PEERS)
    small.add_argument("--solvers", nargs="+", choices=choices, help="ratios are the first's")
    small.add_argument("--given", choices=["function", "gradient"], default="gradient")
    small.add_argument("--rescaled", action="store_true", help="put each problem in other units")
    small.add_argument("--half", choices=fits.HALVES, help="run only this half")
    small.set_defaults(
        do=lambda a: constrained.main(a.solvers, a.given == "gradient", a.rescaled, a.half)
    )

    cheap = commands.add_parser("practical", help=practical.__doc__)
    choices = (*choices, "POUNCE")  # it swallows the exception that limits a run's time elsewhere
    cheap.add_argument("--solvers", nargs="+", choices=choices, help="ratios are the first's")
    cheap.add_argument("--given", choices=["function", "gradient"], default="gradient")
    cheap.add_argument("--first", type=int, default=1000, help="the first seed")
    cheap.add_argument("--details", action="store_true", help="print every run")
    cheap.set_defaults(do=lambda a: practical.main(a.solvers, a.given, a.first, a.details))

    known = commands.add_parser("planted", parents=[common], help=planted.__doc__)
    known.add_argument("--first", type=int, default=10_000, help="the first seed")
    known.add_argument("--count", type=int, default=1500)
    known.set_defaults(do=lambda a: planted.main(a.first, a.count, a.workers))

    everyday = commands.add_parser("curves", parents=[common], help=curves.__doc__)
    everyday.add_argument("--first", type=int, default=100_000, help="the first seed")
    everyday.add_argument("--count", type=int, default=2200)
    everyday.set_defaults(do=lambda a: curves.main(a.first, a.count, a.workers))

    seeded = commands.add_parser("fuzz", parents=[common], help=fuzz.__doc__)
    seeded.add_argument("--first", type=int, default=0, help="the first seed")
    seeded.add_argument("--count", type=int, default=2400)
    seeded.set_defaults(do=lambda a: fuzz.main(a.first, a.count, a.workers))

    meshes = commands.add_parser("sparse", help=sparse.__doc__)
    meshes.add_argument("--seconds", type=float, default=60.0, help="the most for one run")
    meshes.add_argument("--scale", type=float, default=1.0, help="times each problem's size")
    meshes.add_argument("--pattern", action="store_true", help="`hess_sparsity` against `hess`")
    meshes.set_defaults(
        do=lambda a: (sparse.by_pattern if a.pattern else sparse.main)(a.scale, a.seconds)
    )

    large = commands.add_parser("structured", help=structured.__doc__)
    large.add_argument("--given", choices=structured.GIVEN, default="hess")
    large.add_argument("--sizes", type=int, nargs="+", default=structured.SIZES)
    large.add_argument("--peer", choices=["Ipopt", "trust-constr", "SLSQP"], default="Ipopt")
    large.add_argument("--seconds", type=float, default=30.0, help="the most for one run")
    large.set_defaults(do=lambda a: structured.main(a.given, a.sizes, a.peer, a.seconds))

    sums = commands.add_parser("squares", help=squares.__doc__)
    sums.add_argument("--sets", nargs="+", choices=squares.SETS, default=squares.SETS)
    sums.add_argument("--large", type=int, nargs="+", help="run sparse problems of these sizes")
    sums.add_argument("--seconds", type=float, default=30.0, help="the most for one large run")
    sums.set_defaults(
        do=lambda a: squares.large(a.large, a.seconds) if a.large else squares.small(a.sets)
    )

    ends = commands.add_parser("intervals", help=intervals.__doc__)
    ends.add_argument("--sets", nargs="+", choices=intervals.SETS, default=intervals.SETS)
    ends.set_defaults(do=lambda a: intervals.main(a.sets))

    check = commands.add_parser("guard", help=guard.__doc__)
    check.add_argument("--record", action="store_true", help="keep the figures that are better")
    check.set_defaults(do=lambda a: guard.main(a.record))

    commands.add_parser("many", help=many.__doc__).set_defaults(do=lambda _: many.main())
    commands.add_parser("series", help=series.__doc__).set_defaults(do=lambda _: series.main())
    commands.add_parser("warm", help=warm.__doc__).set_defaults(do=lambda _: warm.main())
    slow = commands.add_parser("complexity", help=complexity.__doc__)
    slow.add_argument("--figure", type=Path, default=Path("complexity.png"))
    slow.set_defaults(do=lambda a: complexity.main(a.figure))
    plain = commands.add_parser("defaults", help=defaults.__doc__)
    plain.add_argument("--given", choices=defaults.PEERS, default="gradient")
    plain.set_defaults(do=lambda a: defaults.main(a.given))
    commands.add_parser("overhead", help=overhead.__doc__).set_defaults(
        do=lambda _: overhead.main()
    )

    arguments = parser.parse_args()
    # A cold cache would put compiling into the times.
    subprocess.run([sys.executable, "-m", "scipy_irn"], stdout=subprocess.DEVNULL, check=True)
    arguments.do(arguments)


if __name__ == "__main__":
    main()
