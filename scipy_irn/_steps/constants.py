"""The constants of Algorithm 1, and how it chooses σ within its window."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._subproblem.model import Model
from .._subproblem.step import Step
from .interpolation import shorter


class Constants(NamedTuple):
    """The defaults are the paper's Table 1."""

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
    """Section 5.1 as written."""

    forcing = math.inf

    def __init__(self, chosen: Mapping[str, float]) -> None:
        self._chosen = chosen

    def constants(self, model: Model) -> Constants:
        return Constants(**self._chosen)

    def after_rejection(self, sigma: float, step: Step, decrease: float) -> float:
        """The σ to prefer next, before the window clips it."""
        return sigma

    def may_lower(self, step: Step) -> bool:
        return step.shift > 0.0


class ScaledPolicy(PaperPolicy):
    """Constants in the problem's own units, frozen at the first point."""

    forcing = 0.1  # (4c) alone ends a solve after one product when steps are long

    def constants(self, model: Model) -> Constants:
        length = model.natural_length()
        unit = min(max(model.pull / length / length, 1e-200), 1e200)  # of f over x³
        scaled = Constants(
            acceptance=1e-80 * unit,
            sigma_increase=2.0,
            kappa_residual=1e6 * unit,
            sigma_min=1e-60 * unit,
            sigma_max=1e60 * unit,
            sigma_initial=0.1 * unit,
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
        return step.shift * step.length * step.length > 1e-3 * step.descent
