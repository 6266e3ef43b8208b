"""Fail if the problems solved, the false successes or the calls are worse than on record."""

import contextlib
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

from . import constrained, defaults, fits, report
from .honesty import MATTERS
from .kkt import is_solution
from .meter import Finished, Meter, tolerance
from .problems import Problem, applied, cutest, limits, schittkowski
from .solvers import solve
from .workers import in_workers

RECORD = Path(__file__).with_name("guard.json")
RELEASED = RECORD.with_name("released.json")  # the outcomes of the latest release; never rewritten
MOST_CALLS = 5000  # for one run; the guard never looks at a clock
POLISH_CALLS = 100
LIMITS = {fit.name: fit for fit in limits.fits(0)}
# What another processor's rounding may cost one set. It sends a few long runs down other paths.
LOST_PROBLEMS, NEW_FALSE_SUCCESSES, MORE_CALLS = 2, 1, 1.05
FALSE_SUCCESS, UNSOLVED = "false success", "unsolved"

Outcome = int | str  # the calls of a run that solved its problem, or else one of those two words
Outcomes = dict[str, Outcome]  # by problem


class Comparison(NamedTuple):
    """One set's figures beside those on record. The calls are ratios, where both solve.

    Rounding alone can multiply one run's calls by six, so ``trimmed`` leaves out the highest ratio
    and the lowest.
    """

    solved: int
    solved_before: int
    false: int
    false_before: int
    calls: float
    trimmed: float

    @classmethod
    def of(cls, now: Outcomes, before: Outcomes) -> "Comparison":
        solved = [{name for name in runs if isinstance(runs[name], int)} for runs in (now, before)]
        ratios = sorted(int(now[name]) / int(before[name]) for name in solved[0] & solved[1])
        false = (list(runs.values()).count(FALSE_SUCCESS) for runs in (now, before))
        return cls(*map(len, solved), *false, *map(report.geometric_mean, (ratios, ratios[1:-1])))

    def is_within(self, lost: int, new_false: int) -> bool:
        counts_hold = self.solved >= self.solved_before - lost
        return counts_hold and self.false <= self.false_before + new_false

    @property
    def passes(self) -> bool:
        return self.is_within(LOST_PROBLEMS, NEW_FALSE_SUCCESSES) and self.trimmed <= MORE_CALLS

    @property
    def is_no_worse(self) -> bool:
        return self.is_within(0, 0) and self.calls <= 1.0


def outcome(success: bool, is_right: bool, calls: int) -> Outcome:
    if not success:
        return UNSOLVED
    return calls if is_right else FALSE_SUCCESS


def at_default_options(problem: Problem, given: str) -> Outcome:
    """An answer is right if L-BFGS-B, started from it, gains nothing that matters."""
    meter = Meter(problem, 0.0, MOST_CALLS, np.inf)
    second = {} if given == "gradient" else {given: getattr(meter, given)}
    parts = {"jac": meter.unjudged_jac, "bounds": problem.bounds, **second}
    try:
        result = minimize(meter.fun, problem.x0, method=irn_hybrid, **parts)
    except Finished:
        return UNSOLVED
    endless = {"gtol": 0.0, "ftol": 0.0, "maxfun": POLISH_CALLS}
    polished = minimize(
        problem.fun, result.x, (), "L-BFGS-B", problem.jac, bounds=problem.bounds, options=endless
    )
    is_wrong = result.fun - problem.fun(polished.x) > MATTERS * max(1.0, abs(result.fun))
    return outcome(result.success, not is_wrong, meter.calls)


def at_the_papers_test(problem: Problem, given: str) -> Outcome:
    meter = Meter(problem, tolerance(problem, "paper"), MOST_CALLS, np.inf)
    with contextlib.suppress(Finished):
        meter.judge(solve("irn_hybrid", meter, given))
    return meter.calls if meter.solved else UNSOLVED


def run_fit(name: str) -> Iterator[tuple[str, Outcome]]:
    fit = next(fit for group in fits.sets().values() for fit in group if fit.name == name)
    for given in ("function", "gradient"):
        run = fits.run("irn_hybrid", fit, given)
        yield f"fits, {given}", outcome(run["success"], run["solved"], run["calls"])


def run_limit(name: str) -> Iterator[tuple[str, Outcome]]:
    fit = LIMITS[name]
    for given in ("function", "gradient"):
        run = fits.run("irn_hybrid", fit, given)
        yield f"limits, {given}", outcome(run["success"], run["solved"], run["calls"])


def run_applied(name: str) -> Iterator[tuple[str, Outcome]]:
    problem = applied.load(name)
    for given in ("gradient", "hessp", "hess"):
        if getattr(problem, given, True):
            yield f"applied, {given}", at_default_options(problem, given)


def run_cutest(name: str) -> Iterator[tuple[str, Outcome]]:
    problem = cutest.load(name)
    for given in ("gradient", "hessp"):
        yield f"CUTEst, {given}", at_default_options(problem, given)
        yield f"CUTEst at the paper's test, {given}", at_the_papers_test(problem, given)


def run_constrained(name: str) -> Iterator[tuple[str, Outcome]]:
    problem = schittkowski.load(name)
    result, points, _ = constrained.solve("irn_hybrid", problem, True, np.inf, MOST_CALLS)
    success = result is not None and result.success
    yield (
        "constrained, gradient",
        outcome(success, success and is_solution(problem, result.x), points),
    )


def _quietly(task: Callable[[], Any]) -> dict[str, Outcome]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return dict(task())


def measure() -> dict[str, Outcomes]:
    """The outcome of every run, by set."""
    problems = {
        run_fit: [fit.name for group in fits.sets().values() for fit in group],
        run_limit: list(LIMITS),
        run_applied: defaults.names("gradient"),
        run_cutest: [name for group in cutest.sample().values() for name in group],
        run_constrained: schittkowski.names(),
    }
    tasks = [partial(run, name) for run, names in problems.items() for name in names]
    sets: dict[str, Outcomes] = {}
    for task, found in zip(tasks, in_workers(_quietly, tasks, 2), strict=True):
        for title, ending in found.items():
            sets.setdefault(title, {})[task.args[0]] = ending
    return sets


def judge(sets: dict[str, Outcomes], path: Path, record: bool) -> bool:
    """Print each set beside its record, and return whether all pass.

    With ``record``, a set that is new, or no worse in any figure, goes on record.
    """
    known = json.loads(path.read_text())
    before = (sets if record else {}) | known
    found = {
        title: Comparison.of(sets.get(title, {}), before.get(title, {})) for title in sets | known
    }
    header = ["set", "solved", "on record", "false successes", "on record", "calls over the record"]
    rows = ([title, *row, "ok" if row.passes else "WORSE"] for title, row in found.items())
    print(report.markdown([*header, "trimmed", "verdict"], rows))
    if record:
        better = {title: sets[title] for title, row in found.items() if row.is_no_worse}
        path.write_text(json.dumps(known | better, indent=0, sort_keys=True) + "\n")
    return all(row.passes for row in found.values())


def main(record: bool) -> None:
    sets = measure()
    print("Against the record:")
    keeps_record = judge(sets, RECORD, record)
    print("\nAgainst the latest release:")
    if not (judge(sets, RELEASED, False) and keeps_record):
        sys.exit("The solver is worse than its record, or than the latest release.")
