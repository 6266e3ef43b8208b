"""Named sets of problems."""

from .problems import Problem, applied, cutest

SUITES = ("cutest", "cutest-bounded", "quick", "applied", "applied-bounded")


def sizes(suite: str) -> dict[str, int]:
    """The number of variables of each problem in the suite, by name."""
    if suite.startswith("applied"):
        return applied.sizes(bounded=suite.endswith("bounded"))
    if suite == "cutest-bounded":
        return cutest.index()["bounded"]
    return (cutest.sample() if suite == "quick" else cutest.index())["unconstrained"]


def load(suite: str, name: str) -> Problem:
    return applied.load(name) if suite.startswith("applied") else cutest.load(name)


def having_matrices(suite: str) -> set[str]:
    """The problems that offer ``hess``."""
    if suite.startswith("applied"):
        return {name for name in sizes(suite) if applied.load(name).hess is not None}
    return {name for name, n in sizes(suite).items() if n <= cutest.LARGEST_DENSE}
