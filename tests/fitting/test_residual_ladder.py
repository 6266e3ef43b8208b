"""Families of residuals with a known least cost, on both sides of each change of method."""

import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_irn import least_squares

SIZES = 5, 33, 200, 201, 601
FORMS = {"array": lambda a: a.toarray(), "sparse": lambda a: a, "operator": aslinearoperator}
FAMILIES = {}


def family(make):
    """It returns the residuals, their sparse Jacobian, a start, the least cost, and keywords."""
    FAMILIES[make.__name__] = make
    return make


def differences(n, order):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def linear(design, seen):
    design = sparse.csr_array(design)
    scaled = design.toarray() / np.linalg.norm(design.toarray(), axis=0)
    left = scaled @ np.linalg.lstsq(scaled, seen, rcond=None)[0] - seen
    start = np.zeros(design.shape[1])
    return lambda x: design @ x - seen, lambda x: design, start, left @ left / 2, {}


@family
def stiff_smoother(rng, n):
    wave = np.sin(np.linspace(0, 5, n)) + rng.normal(0, 0.1, n)
    design = sparse.vstack([sparse.identity(n), 1e4 * differences(n, 2)])
    return linear(design, np.append(wave, np.zeros(n - 2)))


@family
def slope_in_calendar_years(rng, n):
    """Each group has its own level, and the years hardly vary beside their size."""
    groups, years = np.arange(4 * n) % (n - 1), 2000 + rng.uniform(0, 0.5, 4 * n)
    design = np.column_stack([np.eye(n - 1)[groups], years])
    return linear(design, 3 * (years - 2000) + rng.normal(size=4 * n))


@family
def levels_with_no_datum(rng, n):
    """Only differences are measured, so the Jacobian is singular."""
    design = sparse.vstack([differences(n, 1), differences(n, 1), differences(n, 2)])
    return linear(design, rng.normal(size=design.shape[0]))


@family
def chain_in_mixed_units(rng, n):
    units, best = rng.permutation(np.geomspace(1e-6, 1e6, n)), rng.uniform(0.5, 2, n)
    links = sparse.vstack([sparse.identity(n), differences(n, 1)]).tocsr()

    def fun(x):
        return np.append(links @ ((x / units) ** 3 - best**3), 1.0)

    def jac(x):
        rows = links.multiply(3 * x**2 / units**3)
        return sparse.vstack([rows, sparse.csr_array((1, n))]).tocsr()

    return fun, jac, units, 0.5, {}


@family
def products_from_zeros(rng, n):
    """Pairs of variables multiply, beside a level. Once that is fitted, the start is a saddle."""
    k, seen = (n - 1) // 2, np.append(rng.uniform(1, 2, (n - 1) // 2), [0.5, -0.5])
    first, second = (sparse.eye(k + 2, n, shift, format="csr").tolil() for shift in (0, k))
    first[k:], second[k:] = 0, 0
    first, second = first.tocsr(), second.tocsr()
    level = sparse.csr_array(np.outer(np.ones(k + 2), np.arange(n) == n - 1))

    def jac(x):
        return (
            first.multiply((second @ x)[:, None]) + second.multiply((first @ x)[:, None])
        ) + level

    return lambda x: (first @ x) * (second @ x) + x[-1] - seen, jac, np.zeros(n), 0.25, {}


@family
def roots_beyond_bounds(rng, n):
    roots = rng.uniform(0.5, 3, n)
    least = np.sum((np.clip(roots, 1, 2) ** 2 - roots**2) ** 2) / 2
    call = lambda x: x * x - roots**2, lambda x: sparse.csr_array(np.diag(2 * x)), np.full(n, 1.5)
    return *call, least, {"bounds": (1, 2)}


def runs():
    for n in SIZES:
        for form in (None, *FORMS):
            for seed in (0, 1):
                yield pytest.param(n, form, seed, marks=[pytest.mark.slow] * (seed > 0 or n > 201))


@pytest.mark.parametrize(("n", "form", "seed"), list(runs()))
@pytest.mark.parametrize("name", FAMILIES)
def test_the_least_cost_is_reached(name, n, form, seed):
    rng = np.random.default_rng([zlib.crc32(name.encode()), n, seed])
    fun, jac, start, least, keywords = FAMILIES[name](rng, n)
    given = {"jac": lambda x: FORMS[form](sparse.csr_array(jac(x)))} if form else {}
    result = least_squares(fun, start, **given, **keywords)
    assert result.success, result.message
    assert result.cost == pytest.approx(least, rel=1e-6), result.message
