"""How exactly f and the constraints are known, and so when a point counts as feasible."""

import numpy as np

from .._kernels.jit import Array
from .._kernels.precision import DEVIATIONS, ROUNDINGS
from .._kernels.state import DOUBLE_EPS
from .._problem.noise import FIFTH, POINTS, seeded_vector
from .problem import Constrained
from .scales import Scales
from .site import Site

KEPT_ROUNDINGS = 64.0  # of its terms, for a row that steps keep a margin inside
PURSUED, COURTESY = 1e-10, 1e-9  # of a row's terms; and absolute, so it only ever asks for more
VANISHING = 1e-15  # of its peak size, for a row whose terms all tend to 0
MEMORY = 1e9  # times its size: the most that this peak may be
ALLOWED = 1e-8  # of its size, once no step gets nearer
SPACING = 1e-6  # of the widths, between the points that measure noise
NEWS = 10.0  # times what was allowed for
NOISIEST = 1e-4  # relative accuracy, for choosing steps


class Tolerance:
    """Says how large a violation, or a change in the Lagrangian, counts as none.

    Noise is a standard deviation: declared for f, or measured at a stall.
    """

    def __init__(self, problem: Constrained, noise: float) -> None:
        self._problem, self.noise = problem, noise
        self.row_noise: Array | float = 0.0
        self._peaks: Array | float = 0.0

    def note(self, sizes: Array) -> None:
        """Remember how large each row has been. One whose gradient vanishes has no other scale."""
        self._peaks = np.clip(self._peaks, sizes, MEMORY * sizes)

    def level(self, site: Site, y: Array) -> float:
        """The size of the Lagrangian's terms, which sets its rounding."""
        return max(abs(site.f), float(np.abs(y) @ (abs(site.jacobian) @ np.abs(site.x))))

    def noise_in(self, site: Site, y: Array) -> float:
        """The Lagrangian's error, beyond the rounding of doubles."""
        eps = self._problem.functions.state.value_eps
        coarse = (
            0.5 * eps * abs(site.f)
            if eps > DOUBLE_EPS and self._problem.functions.state.nfev > POINTS
            else 0.0
        )
        return max(self.noise, coarse) + float(np.sum(np.abs(y) * self.row_noise))

    def blur(self, site: Site, y: Array) -> float:
        """The change in the Lagrangian that its values cannot vouch for."""
        return ROUNDINGS * DOUBLE_EPS * self.level(site, y) + DEVIATIONS * self.noise_in(site, y)

    def accuracy(self, site: Site, scales: Scales | None = None) -> float:
        """The relative error of the functions that are differenced."""
        if scales is None:
            return min(NOISIEST, max(DOUBLE_EPS, self.noise / (abs(site.f) or np.inf)))
        in_f = 0.0
        if not self._problem.functions.has_gradient:
            in_f = max(self.noise_in(site, np.zeros(1)), DOUBLE_EPS * abs(site.f)) / scales.height
        in_rows = float(np.max(self.row_noise / scales.sizes, initial=0.0))
        return min(NOISIEST, max(DOUBLE_EPS, in_f, in_rows))

    def allowance(self, site: Site, scales: Scales, stalled: bool) -> Array:
        """The violation of each row that counts as none."""
        slopes, x = abs(site.jacobian), np.abs(site.x)
        roundings = np.where(self._problem.rows.is_kept, KEPT_ROUNDINGS, ROUNDINGS)
        floor = roundings * DOUBLE_EPS * (slopes @ x + np.abs(site.c)) + DEVIATIONS * self.row_noise
        if stalled:
            return floor + ALLOWED * scales.sizes
        pursued = PURSUED * (slopes @ np.minimum(x, scales.widths)) + VANISHING * self._peaks
        return floor + np.minimum(pursued, COURTESY)

    def is_feasible(self, site: Site, scales: Scales, stalled: bool = False) -> bool:
        excess = np.abs(self._problem.rows.excess(site.c))
        return bool((excess <= self.allowance(site, scales, stalled)).all())

    def measure(self, site: Site, scales: Scales) -> bool:
        """Measure the noise by fifth differences along a line; return whether it is news."""
        problem, x = self._problem, site.x
        step = np.minimum(SPACING * scales.widths, problem.max_step / POINTS) * seeded_vector(
            x.size
        )
        step = problem.box.fit(x, POINTS * step) / POINTS
        base = problem.kept.inside(x, POINTS * x.size * np.abs(step))
        values = []
        for j in range(POINTS):
            if (near := problem.evaluate(problem.box.clip(base + (j + 1) * step))) is None:
                return False
            values.append(np.append(near.f, near.c))
        windows = np.lib.stride_tricks.sliding_window_view(np.array(values), FIFTH.size, axis=0)
        found = np.sqrt(np.mean((windows @ FIFTH) ** 2, axis=0))
        terms = np.append(
            abs(site.f) + np.abs(site.g) @ np.abs(x),
            abs(site.jacobian) @ np.abs(x) + np.abs(site.c),
        )
        known = np.append(self.noise, self.row_noise + np.zeros(site.c.size))
        is_news = found > NEWS * np.maximum(known, DOUBLE_EPS * terms)
        known = np.where(is_news, found, known)
        self.noise, self.row_noise = float(known[0]), known[1:]
        return bool(is_news.any())
