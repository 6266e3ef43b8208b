"""Logistic regression on data that stays, in shards, on the workers of a Dask cluster.

Each call is one round: x goes out, and a sum of small answers comes back. A shard is the
result of a task, so Dask loads it again if the worker that held it is lost.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dask.distributed import Client, LocalCluster
from scipy.optimize import minimize
from scipy.special import expit

from scipy_irn import irn_hybrid

FEATURES, SHARDS = 20, 4
Shard = tuple[np.ndarray, np.ndarray]


def load_shard(index: int) -> Shard:
    """Stands in for reading one file."""
    rng = np.random.default_rng(index)
    rows = rng.normal(size=(5000, FEATURES)) + rng.normal(size=(5000, 1))
    labels = rng.random(5000) < expit(rows @ np.cos(np.arange(FEATURES)) / 2)
    return rows * np.geomspace(0.1, 10, FEATURES), labels


def loss_and_gradient(shard: Shard, x: np.ndarray) -> np.ndarray:
    rows, labels = shard
    scores = rows @ x
    loss = np.sum(np.logaddexp(0, scores) - labels * scores)
    return np.append(loss, (expit(scores) - labels) @ rows)


def curvature(shard: Shard, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    rows = shard[0]
    chances = expit(rows @ x)
    return (chances * (1 - chances) * (rows @ p)) @ rows


class Sharded:
    """The objective and its derivatives, summed over data that stays on the workers."""

    def __init__(self, client: Client) -> None:
        self.client, self.rounds = client, 0
        self.shards = client.map(load_shard, range(SHARDS))

    def total(self, function: Callable[..., np.ndarray], *vectors: np.ndarray) -> np.ndarray:
        self.rounds += 1
        parts = [self.client.submit(function, shard, *vectors, pure=False) for shard in self.shards]
        return np.sum(self.client.gather(parts), axis=0)

    def fun(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        both = self.total(loss_and_gradient, x)
        return both[0], both[1:]

    def hessp(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.total(curvature, x, p)

    def fit(self, method: Any, **keywords: Any) -> Any:
        self.rounds = 0
        return minimize(self.fun, np.zeros(FEATURES), jac=True, method=method, **keywords)


def local_cluster() -> LocalCluster:
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


if __name__ == "__main__":
    with local_cluster() as cluster, Client(cluster) as client:
        model = Sharded(client)
        for name, method, keywords in [
            ("irn_hybrid, gradient", irn_hybrid, {"options": {"gtol": 1e-3}}),
            ("irn_hybrid, hessp", irn_hybrid, {"options": {"gtol": 1e-3}, "hessp": model.hessp}),
            ("L-BFGS-B", "L-BFGS-B", {"options": {"gtol": 1e-3, "ftol": 0}}),
        ]:
            result = model.fit(method, **keywords)
            print(f"{name}: {model.rounds} rounds, loss {result.fun:.6f}")
