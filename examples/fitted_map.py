"""A map of decay rates and their errors, from a fit for each pixel of an image stack."""

import matplotlib.pyplot as plt
import numpy as np

from scipy_irn import curve_fit_many


def decay(t: np.ndarray, size: float, rate: float, background: float) -> np.ndarray:
    return size * np.exp(-rate * t) + background


times, (y, x) = np.linspace(0.0, 4.0, 30), np.mgrid[-1:1:128j, -1:1:128j]
true_rates = 0.7 + 1.2 * np.exp(-8 * (x - 0.3) ** 2 - 8 * y**2) + 0.4 * (x + y < -0.6)
stack = np.random.default_rng(0).normal(decay(times, 3.0, true_rates[..., None], 0.5), 0.1)
stack[40, 20:60] = np.nan  # dead pixels

fits = curve_fit_many(decay, times, stack.reshape(-1, times.size), p0=[1.0, 1.0, 0.0])
rates, errors = fits.x[:, 1].reshape(x.shape), fits.errors[:, 1].reshape(x.shape)
print(f"{fits.success.sum()} of {x.size} pixels are fitted")

figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for panel, image, title in zip(panels, (rates, errors), ("Rate", "Its error"), strict=True):
    figure.colorbar(panel.imshow(image))
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("fitted_map.png")
