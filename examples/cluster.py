"""The lowest-energy cluster of 13 Lennard-Jones atoms, by basin hopping."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import basinhopping
from scipy.spatial.distance import pdist, squareform

from scipy_irn import irn_hybrid


def energy_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    atoms = x.reshape(-1, 3)
    squares = pdist(atoms, "sqeuclidean")
    sixth = squares**-3
    pull = squareform(24 * sixth * (1 - 2 * sixth) / squares)
    return 4 * sixth @ (sixth - 1), (pull.sum(axis=1)[:, None] * atoms - pull @ atoms).ravel()


start = 1.1 * np.mgrid[:2, :3, :3].reshape(3, -1).T[:13].ravel()
local = {"method": irn_hybrid, "jac": True}
best = basinhopping(energy_and_gradient, start, 60, stepsize=0.4, minimizer_kwargs=local, seed=0)
print(f"Energy {best.fun:.6f}; the icosahedron's is -44.326801")

atoms = best.x.reshape(-1, 3)
figure, axes = plt.subplots(figsize=(4, 4), subplot_kw={"projection": "3d"}, layout="constrained")
for bond in np.argwhere(np.triu(squareform(pdist(atoms) < 1.3))):
    axes.plot(*atoms[bond].T, color="0.6")
axes.scatter(*atoms.T, s=300)
axes.set(box_aspect=(1, 1, 1), title=f"E = {best.fun:.4f}")
axes.set_axis_off()
figure.savefig("cluster.png")
