"""A robot's path from noisy odometry and loop closures, by sparse least squares.

Each pose is (x, y, heading). Each measurement is one pose as seen from another.
"""

import numpy as np
from scipy import sparse

from scipy_irn import least_squares

rng, count, lap = np.random.default_rng(0), 2000, 100
turn = 2 * np.pi * np.arange(count) / lap
radius = 10 + np.arange(count) / lap / 2  # a widening spiral
truth = np.column_stack([radius * np.cos(turn), radius * np.sin(turn), turn + np.pi / 2])
# Odometry links each pose to the next, and a loop closure to the same place one lap on.
starts = np.concatenate([np.arange(count - 1), np.arange(0, count - lap, 3)])
ends = starts + np.where(np.arange(starts.size) < count - 1, 1, lap)
deviations = np.array([0.05, 0.05, 0.01])


def seen(poses: np.ndarray) -> np.ndarray:
    dx, dy, turned = (poses[ends] - poses[starts]).T
    cos, sin = np.cos(poses[starts, 2]), np.sin(poses[starts, 2])
    return np.column_stack([cos * dx + sin * dy, cos * dy - sin * dx, turned])


measured = seen(truth) + deviations * rng.normal(size=(starts.size, 3))


def poses_of(x: np.ndarray) -> np.ndarray:
    return np.vstack([truth[0], x.reshape(-1, 3)])  # the first pose is known


def residuals(x: np.ndarray) -> np.ndarray:
    return ((seen(poses_of(x)) - measured) / deviations).ravel()


def jacobian(x: np.ndarray) -> sparse.csr_matrix:
    poses, edges = poses_of(x), np.arange(starts.size)
    (ahead, left, _), cos, sin = seen(poses).T, np.cos(poses[starts, 2]), np.sin(poses[starts, 2])
    zero = np.zeros(starts.size)
    by_end = np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1]])
    by_start = -by_end
    by_start[:2, 2] = left, -ahead
    blocks = np.stack([by_start.T, by_end.T], axis=1).swapaxes(2, 3) / deviations[:, None]
    layout = np.column_stack([starts, ends]).ravel(), 2 * np.append(edges, starts.size)
    return sparse.bsr_matrix((blocks.reshape(-1, 3, 3), *layout)).tocsr()[:, 3:]


# Start from dead reckoning: the odometry alone, added up.
ahead, left, turned = measured[: count - 1].T
heading = truth[0, 2] + np.cumsum(turned)
place = complex(*truth[0, :2]) + np.cumsum((ahead + 1j * left) * np.exp(1j * (heading - turned)))
x0 = np.column_stack([place.real, place.imag, heading]).ravel()

fit = least_squares(residuals, x0, jacobian)
before, after = (np.abs(poses_of(x) - truth)[:, :2].max() for x in (x0, fit.x))
print(
    f"{fit.message}\n{fit.njev} Jacobians; worst error {before:.1f} m before, {after:.2f} m after"
)
