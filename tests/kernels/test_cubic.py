"""The tridiagonal solve, against a dense eigendecomposition."""

import numpy as np
import pytest
from scipy.optimize import brentq

from scipy_irn._kernels import cubic

KINDS = ["definite", "indefinite", "singular", "hard", "nearly hard"]


def tridiagonal(kind, rng):
    n = rng.integers(2, 30)
    diagonal, coupling = rng.normal(size=n), np.abs(rng.normal(size=n)) + 0.1
    if "hard" in kind:  # e₁ sees nothing, or almost nothing, of the leftmost eigenvector
        cut = rng.integers(1, n)
        coupling[cut] = 0.0 if kind == "hard" else 10 ** rng.uniform(-17, -5)
        diagonal[cut:] -= 8
    elif kind != "indefinite":
        diagonal += (kind == "definite") - np.linalg.eigvalsh(dense(diagonal, coupling))[0]
    return diagonal, coupling


def dense(diagonal, coupling):
    return np.diag(diagonal) + np.diag(coupling[1:], 1) + np.diag(coupling[1:], -1)


def solve(diagonal, coupling, slope, radius, least=0.0, guess=0.0):
    y, *scratch = np.empty((3, diagonal.size))
    return y, *cubic.solve(diagonal, coupling, slope, radius, least, guess, y, *scratch)


def least_value(matrix, gamma, slope, radius):
    """By duality, the maximum over λ of a concave function of the eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    weights, floor = (gamma * vectors[0]) ** 2, max(0.0, -values[0])
    gaps = np.maximum(values + floor, 0.0)

    def excess(t):
        return np.sqrt(np.sum(weights / (gaps + t) ** 2)) - radius - slope * (floor + t)

    t = 1e-13 if excess(1e-13) <= 0 else brentq(excess, 1e-13, 1e9, xtol=1e-300, maxiter=500)
    shift = floor + t
    return -0.5 * np.sum(weights / (gaps + t)) - slope**2 * shift**3 / 6 - shift * radius**2 / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("f_unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("x_unit", [1e-30, 1.0, 1e30])
def test_cubic_and_radius_solves_reach_the_global_minimum(kind, f_unit, x_unit):
    rng = np.random.default_rng(KINDS.index(kind))
    for trial in range(30):
        diagonal, coupling = tridiagonal(kind, rng)
        size = 10 ** rng.uniform(-2, 2)
        slope, radius = (size, 0.0) if trial % 2 else (0.0, size)
        h_unit = f_unit / x_unit**2
        scaled = coupling * h_unit
        scaled[0] *= x_unit
        guess = h_unit * rng.choice([0.0, 0.01, 1.0, 30.0])
        y, shift, _ = solve(
            diagonal * h_unit, scaled, slope * x_unit / h_unit, radius * x_unit, guess=guess
        )
        y, shift, matrix = y / x_unit, shift / h_unit, dense(diagonal, coupling)
        length = np.linalg.norm(y)
        value = coupling[0] * y[0] + 0.5 * y @ matrix @ y + (slope and length**3 / slope / 3)
        assert value == pytest.approx(least_value(matrix, coupling[0], slope, radius), rel=1e-7)
        assert np.linalg.eigvalsh(matrix)[0] + shift > -1e-12
        if shift > 0:
            assert length == pytest.approx(radius + slope * shift, rel=1e-8)
        else:
            assert length <= radius * (1 + 1e-8)


@pytest.mark.parametrize("h_unit", [1e-100, 1e100])
@pytest.mark.parametrize("gamma", [1e-100, 1e100])
@pytest.mark.parametrize("sigma", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("curvature", [1.0, 0.0, -1.0])
def test_unrelated_scales_match_the_closed_form(h_unit, gamma, sigma, curvature):
    h = curvature * h_unit
    root = np.hypot(h, 2 * np.sqrt(sigma) * np.sqrt(gamma))
    length = 2 * gamma / (h + root) if h > 0 else (root - h) / (2 * sigma)
    y, _, _ = solve(np.array([h, 2 * abs(h) + 1e100]), np.array([gamma, 0.0]), 1 / sigma, 0.0)
    np.testing.assert_allclose(y / length, [-1, 0], atol=1e-8)


def test_a_warm_start_saves_factorisations():
    diagonal, coupling = np.linspace(-1, 3, 20), np.ones(20)
    _, shift, cold = solve(diagonal, coupling, 1.0, 0.0)
    _, again, warm = solve(diagonal, coupling, 1.0, 0.0, guess=shift * (1 + 1e-6))
    assert again == pytest.approx(shift)
    assert warm <= 3 < cold


def test_a_fixed_shift_is_a_linear_solve_or_a_refusal():
    diagonal, coupling = tridiagonal("indefinite", np.random.default_rng(1))
    matrix = dense(diagonal, coupling)
    edge = -np.linalg.eigvalsh(matrix)[0]
    y, _, _ = solve(diagonal, coupling, 0.0, np.inf, least=edge + 0.5)
    expected = np.linalg.inv(matrix + (edge + 0.5) * np.eye(len(y)))[0] * -coupling[0]
    np.testing.assert_allclose(y, expected, atol=1e-12)
    assert np.isnan(solve(diagonal, coupling, 0.0, np.inf, least=edge - 1e-6)[1])
