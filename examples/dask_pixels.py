"""A decay rate and its error for every pixel of an image stack, block by block on Dask."""

import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

from scipy_irn import curve_fit_many

TIMES, NOISE = np.linspace(0.0, 4.0, 24), 0.05


def decay(t: np.ndarray, size: float, rate: float, background: float) -> np.ndarray:
    return size * np.exp(-rate * t) + background


def fit_block(block: np.ndarray) -> np.ndarray:
    """From (height, width, time) to (height, width, 2): the rate and its standard error."""
    rows = block.reshape(-1, TIMES.size)
    fits = curve_fit_many(decay, TIMES, rows, [1.0, 1.0, 0.0], NOISE, absolute_sigma=True)
    return np.column_stack([fits.x[:, 1], fits.errors[:, 1]]).reshape(*block.shape[:2], 2)


if __name__ == "__main__":
    rates = 0.5 + np.hypot(*np.mgrid[-1:1:128j, -1:1:128j])
    stack = np.random.default_rng(0).normal(3 * np.exp(-rates[..., None] * TIMES) + 0.5, NOISE)
    blocks = da.from_array(stack, chunks=(32, 32, -1))
    maps = blocks.map_blocks(fit_block, chunks=(32, 32, 2), meta=np.empty((0, 0, 0)))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster):
        rate, error = np.moveaxis(maps.compute(), -1, 0)
    print(f"{np.mean(np.abs(rate - rates) < error):.0%} of the rates are within one error")
