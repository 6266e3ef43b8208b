"""Land on the Moon with the least fuel. There are 701 variables, and no derivative is given."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

NODES, GRAVITY, EXHAUST_SPEED = 100, 1.62, 3000.0
START = [-2000.0, 1500.0, 60.0, -20.0, 1000.0]  # position, velocity and mass, in SI units


def defects(z: np.ndarray) -> np.ndarray:
    """How far each step is from obeying the equations of motion, by the trapezoidal rule."""
    nodes, step = z[:-1].reshape(NODES, 7), z[-1] / (NODES - 1)
    _, _, across, up, mass, thrust, tilt = nodes.T
    push, burn = thrust / mass, thrust / EXHAUST_SPEED
    rates = np.column_stack([across, up, push * np.sin(tilt), push * np.cos(tilt) - GRAVITY, -burn])
    return (np.diff(nodes[:, :5], axis=0) - step * (rates[1:] + rates[:-1]) / 2).ravel()


def ends(z: np.ndarray) -> np.ndarray:
    nodes = z[:-1].reshape(NODES, 7)
    return np.append(nodes[0, :5] - START, nodes[-1, :4])


def fuel(z: np.ndarray) -> float:
    return START[4] - z[:-1].reshape(NODES, 7)[-1, 4]


free, straight = (None, None), np.linspace([*START, 2000, 0], [0, 0, 0, 0, 950, 2000, 0], NODES)
limits = [free, (0, None), free, free, (500, None), (500, 4000), (-1.2, 1.2)]
result = minimize(
    fuel,
    np.append(straight, 60.0),  # the last variable is the duration
    method=irn_hybrid,
    bounds=limits * NODES + [(10, 300)],
    constraints=[{"type": "eq", "fun": defects}, {"type": "eq", "fun": ends}],
)
print(result.message)
print(f"It lands after {result.x[-1]:.1f} s, on {result.fun:.2f} kg of fuel.")

path = result.x[:-1].reshape(NODES, 7)
figure, (sky, engine) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
sky.plot(path[:, 0], path[:, 1])
sky.set(xlabel="distance from the pad (m)", ylabel="height (m)")
engine.plot(np.linspace(0, result.x[-1], NODES), path[:, 5])
engine.set(xlabel="time (s)", ylabel="thrust (N)")
figure.savefig("trajectory.png")
