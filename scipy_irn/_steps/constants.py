"""The constants of Algorithm 1, and how it chooses σ within its window."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._curvature.model import Model
from .._curvature.step import Step
from .._kernels.jit import Array
from .._kernels.vectors import largest
from .interpolation import shorter

# The scaled constants, as multiples of a unit of f/‖x‖³.
SLIGHTEST = 1e-16  # η and the least σ: a cubic term this small is lost in the rounding of f
STIFFEST = 1e6  # κ₃ and the largest σ: such a term outweighs g at a thousandth of the unit length
FIRST_SIGMA = 0.1  # allows a step a few times as long as the model's natural length
NO_EFFECT = 1e-3  # a cubic term under this share of the slope hardly changes a step
WIDEST_UNIT = 1e280  # leaves room for those multiples in a float
_SIGMAS = ("sigma_min", "sigma_initial", "sigma_max")  # the scaled limits make room for these


class Constants(NamedTuple):
    """The constants of Algorithm 1. The defaults are the paper's Table 1."""

    acceptance: float = 1e-16  # η₁
    very_successful: float = 0.1  # η₂
    sigma_decrease: float = 0.2  # γ₀
    sigma_increase: float = 10.0  # γ₁
    sigma_increase_max: float = 200.0  # γ₂
    kappa_slope: float = 1.0  # κ₁
    kappa_model: float = 1.0  # κ₂
    kappa_residual: float = 1.0  # κ₃
    sigma_min: float = 1e-10
    sigma_max: float = 1e20
    sigma_initial: float = 1.0
    min_step: float = 1e-20

    def check(self) -> None:
        """Raise ``ValueError`` unless the constants are in the ranges that Algorithm 1 needs."""
        for name, value in self._asdict().items():
            if not (0.0 < value < math.inf or (name == "min_step" and value == 0.0)):
                raise ValueError(f"`constants`: {name} must be positive and finite; got {value:g}.")
        for holds, requirement in (
            (self.acceptance < 1.0, "acceptance < 1"),
            (self.sigma_decrease <= 1.0, "sigma_decrease <= 1"),
            (1.0 < self.sigma_increase, "1 < sigma_increase"),
            (
                self.sigma_increase <= self.sigma_increase_max,
                "sigma_increase <= sigma_increase_max",
            ),
            (self.sigma_min <= self.sigma_max, "sigma_min <= sigma_max"),
        ):
            if not holds:
                raise ValueError(f"`constants` must satisfy {requirement}.")


class PaperPolicy:
    """Chooses the constants and σ as Section 5.1 does."""

    forcing = math.inf

    def __init__(self, chosen: Mapping[str, float]) -> None:
        self._chosen = chosen

    def frozen(self, x0: Array, f0: float, slope: float, by_ratio: bool) -> Constants:
        """The constants that keep the bound. They depend only on x, f and max|g| at x0."""
        return Constants(**self._chosen)

    def lenient(self, unit: float, by_ratio: bool) -> Constants:
        """The constants for steps under the watchdog, which then keeps the bound."""
        return Constants(**self._chosen)

    def unit(self, model: Model) -> float:
        """Of σ, at this model's point and in its norm."""
        return 1.0

    def is_outgrown(self, constants: Constants, step: Step) -> bool:
        """Whether frozen constants hold back this step, which has lowered f."""
        return False

    def first_sigma(self, model: Model, constants: Constants) -> float:
        return constants.sigma_initial

    def after_rejection(self, sigma: float, step: Step, decrease: float) -> float:
        """The σ to prefer next, before the window clips it."""
        return sigma

    def may_lower(self, step: Step) -> bool:
        return step.shift > 0.0


class ScaledPolicy(PaperPolicy):
    """Chooses the constants and σ in the problem's own units."""

    forcing = 0.1  # (4c) alone ends a solve after one product when steps are long

    def frozen(self, x0: Array, f0: float, slope: float, by_ratio: bool) -> Constants:
        """x0 only hints at the units, so the range covers each hint, and the paper's unit of 1."""
        lengths = largest(x0), abs(f0) / slope if slope else 0.0
        units = [1.0, *(_unit(slope, length) for length in (1.0, *lengths) if slope and length)]
        return self._between(min(units), max(units), by_ratio)

    def lenient(self, unit: float, by_ratio: bool) -> Constants:
        """Only κ₃ is kept, for it makes the solves more exact as the steps get short."""
        unlimited = self._between(1.0 / WIDEST_UNIT, WIDEST_UNIT, by_ratio)
        return unlimited._replace(kappa_residual=STIFFEST * unit)._replace(**self._chosen)

    def unit(self, model: Model) -> float:
        return _unit(model.g_norm, model.natural_length())

    def is_outgrown(self, constants: Constants, step: Step) -> bool:
        """As when f has fallen by twenty decades. The steps would shrink without end."""
        cubic_term = constants.sigma_min * step.length * step.length * step.length
        return cubic_term > NO_EFFECT * step.descent

    def first_sigma(self, model: Model, constants: Constants) -> float:
        return self._chosen.get("sigma_initial", FIRST_SIGMA * self.unit(model))

    def _between(self, least_unit: float, most_unit: float, by_ratio: bool) -> Constants:
        chosen = [value for name, value in self._chosen.items() if name in _SIGMAS]
        scaled = Constants(
            acceptance=SLIGHTEST * (1.0 if by_ratio else least_unit),
            sigma_increase=2.0,
            kappa_residual=STIFFEST * most_unit,
            sigma_min=min([SLIGHTEST * least_unit, *chosen]),
            sigma_max=max([STIFFEST * most_unit, *chosen]),
            min_step=0.0,
        )
        return scaled._replace(**self._chosen)

    def after_rejection(self, sigma: float, step: Step, decrease: float) -> float:
        """The σ that would shorten the step to where interpolation puts the minimum."""
        share = shorter(-step.descent, step.curvature, -decrease)
        shift = (step.descent / share - step.curvature) / step.length / step.length
        return shift / share / step.length

    def may_lower(self, step: Step) -> bool:
        """Once σ has no effect, lowering it would only cost rejections later."""
        return step.shift * step.length * step.length > NO_EFFECT * step.descent


def _unit(slope: float, length: float) -> float:
    """The σ at which the cubic term matches this slope over this length."""
    return min(max(slope / length / length, 1.0 / WIDEST_UNIT), WIDEST_UNIT)
