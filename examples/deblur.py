"""Deblurring a photograph, with each of its 25,600 pixels kept between black and white.

The photograph, by danielbuechele (Creative Commons), ships with scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds, minimize
from sklearn.datasets import load_sample_image

from scipy_irn import irn_hybrid

truth = load_sample_image("china.jpg")[60:220, 130:290].mean(axis=2) / 255


def blur(image: np.ndarray) -> np.ndarray:
    return gaussian_filter(image, 1.0, mode="wrap")


seen = blur(truth) + np.random.default_rng(0).normal(0, 0.003, truth.shape)


def cost_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    """The misfit, plus smoothed total variation."""
    image = x.reshape(truth.shape)
    misfit = blur(image) - seen
    down, across = np.roll(image, -1, 0) - image, np.roll(image, -1, 1) - image
    slope = np.sqrt(0.02**2 + down**2 + across**2)
    bend = sum(np.roll(d / slope, 1, axis) - d / slope for axis, d in enumerate([down, across]))
    return 0.5 * np.sum(misfit**2) + 5e-5 * slope.sum(), (blur(misfit) + 5e-5 * bend).ravel()


result = minimize(cost_and_gradient, seen.ravel(), jac=True, bounds=Bounds(0, 1), method=irn_hybrid)
restored = result.x.reshape(truth.shape)
print(f"Error: {np.std(seen - truth):.3f} as seen, {np.std(restored - truth):.3f} restored")

figure, row = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
for axes, title, image in zip(
    row, ["truth", "seen", "restored"], [truth, seen, restored], strict=True
):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.png")
