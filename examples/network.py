"""A small network, differentiated by JAX, learns the El Niño region's yearly cycle.

The sea temperatures, from NOAA, ship with statsmodels.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from statsmodels.datasets import elnino

from scipy_irn import irn_hybrid
from scipy_irn.autodiff import from_jax

celsius = elnino.load_pandas().data.to_numpy()[:, 1:].ravel()
scaled = (celsius - celsius.mean()) / celsius.std()
past = np.lib.stride_tricks.sliding_window_view(scaled[:-1], 12)  # each row is the year before
future, WIDTH, TRAINING = scaled[12:], 6, 600


def predict(w: jnp.ndarray, inputs: np.ndarray) -> jnp.ndarray:
    layer = w[1:].reshape(14, WIDTH)
    return jnp.tanh(inputs @ layer[:12] + layer[12]) @ layer[13] + w[0]


def loss(w: jnp.ndarray, inputs: np.ndarray, targets: np.ndarray) -> jnp.ndarray:
    return jnp.sum((predict(w, inputs) - targets) ** 2) + 0.3 * w @ w


start = np.random.default_rng(0).normal(0, 0.2, 14 * WIDTH + 1)
data = past[:TRAINING], future[:TRAINING]
result = minimize(x0=start, args=data, method=irn_hybrid, **from_jax(loss))
forecast = np.asarray(predict(result.x, past[TRAINING:])) * celsius.std() + celsius.mean()
actual = celsius[12 + TRAINING :]
print(f"Error a month ahead, on ten unseen years: {np.std(forecast - actual):.2f} °C")

figure, axes = plt.subplots(figsize=(6.5, 3), layout="constrained")
years = 2011 + np.arange(-actual.size, 0) / 12
axes.plot(years, actual, ".", label="measured")
axes.plot(years, forecast, label="forecast a month ahead")
axes.set(ylabel="sea surface (°C)", ylim=(18.5, 29))
axes.legend(ncols=2, frameon=False)
figure.savefig("network.png")
