import numpy as np
import pytest

from scipy_irn._curvature.pairs import Pairs
from scipy_irn._kernels import vectors
from scipy_irn._problem.box import NO_BOUNDS, Box
from tests.support import after, rotation


def bfgs_inverse(initial, pairs):
    inverse = np.diag(initial)
    for s, y in pairs:
        sweep = np.eye(s.size) - np.outer(s, y) / (s @ y)
        inverse = sweep @ inverse @ sweep.T + np.outer(s, s) / (s @ y)
    return inverse


@pytest.mark.parametrize("held", [0, 2])
def test_the_two_loop_recursion_is_the_dense_update_of_the_last_pairs(held):
    rng, n = np.random.default_rng(0), 30
    hessian = rotation(n) * np.geomspace(1, 20, n) @ rotation(n).T
    steps = rng.normal(size=(8, n))
    pairs = np.stack([steps, steps @ hessian], axis=1)
    memory, free = Pairs(np.zeros(n), 5), (np.arange(n) >= held).astype(float)
    memory.learn(pairs)
    v = rng.normal(size=n)
    expected = bfgs_inverse(memory.diagonal[held:], pairs[-5:, :, held:]) @ v[held:]
    fixed = np.where(free > 0, np.inf, 0.0)
    found = memory.step(v, np.zeros(n), Box(-fixed, fixed))[0]
    np.testing.assert_allclose(-found, np.pad(expected, (held, 0)))


@pytest.mark.parametrize("is_quadratic", [True, False])
def test_a_move_is_made_conjugate_to_the_last_where_f_looks_quadratic(is_quadratic):
    rng, n = np.random.default_rng(0), 30
    hessian = rotation(n) * np.geomspace(1, 20, n) @ rotation(n).T
    first, other = rng.normal(size=(2, n))
    second, memory = first + other, Pairs(np.zeros(n), 5)
    memory.learn_move(after(first, hessian @ first), 1.0, NO_BOUNDS)
    change = hessian @ second * (1 if is_quadratic else 3)
    memory.learn_move(after(second, change), 1.0, NO_BOUNDS)
    s, y = memory.stored(np.ones(n))[-1]
    along_first = (second @ hessian @ first) / (first @ hessian @ first) * first
    np.testing.assert_allclose(s, second - along_first * is_quadratic)
    np.testing.assert_allclose(y, hessian @ s * (1 if is_quadratic else 3))


def test_pairs_without_positive_curvature_are_refused():
    memory = Pairs(np.zeros(2), 3)
    memory.learn(np.array([[[1.0, 0], [-1, 0]], [[1, 0], [0, 1]], [[1, 0], [np.nan, 0]]]))
    assert not memory.learned
    assert len(memory.stored(np.ones(2))) == 0


@pytest.mark.parametrize("unit", [1e-300, 1.0, 1e300])
def test_the_norm_neither_overflows_nor_underflows(unit):
    assert vectors.norm(np.array([3.0, -4.0]) * unit) / unit == pytest.approx(5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", [0, 17, 99])
def test_vectorised_sums_keep_nan_and_inf_visible(bad, where):
    v = np.ones(100)
    v[where] = bad
    assert not np.isfinite(vectors.norm(v))
    assert not np.isfinite(vectors.dot(v, np.zeros(100)))
