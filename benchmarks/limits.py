"""Fits whose best value is at infinity or on a bound, beside Minuit: is each verdict true?"""

from . import fits, report
from .problems import limits
from .solvers import OURS


def main(first: int, given: str) -> list[report.Record]:
    problems = limits.fits(first)
    runs = [
        fits.run(solver, fit, given, 3) for fit in problems for solver in (OURS[0], *fits.PEERS)
    ]
    starts = {fit.name: fit.fun(fit.x0) for fit in problems}
    for run in runs:
        run["successes above f(x0)"] = run["success"] and run["f"] > starts[run["problem"]]
    print(report.verdicts(runs, "successes above f(x0)"), report.misses(runs), sep="\n\n")
    return runs
