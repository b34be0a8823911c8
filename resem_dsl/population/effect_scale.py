"""From an effect on the design's scale to the difference in mean outcomes, and back."""

import math

import attrs
from scipy import special

from resem_dsl.errors import ResemError


@attrs.frozen
class EffectScale:
    """`reference` is the reference arm's mean, or for a standardized effect its sd.

    `compliance` is the effect of assignment on take-up.
    """

    scale: str = "difference"
    reference: float = 1.0
    compliance: float = 1.0

    @property
    def null(self) -> float:
        """The estimand's value if there is no effect."""
        return 1.0 if self.scale in ("ratio", "odds_ratio") else 0.0

    def difference(self, effect: float) -> float:
        if self.scale != "odds_ratio":
            return (effect - self.null) / self.slope
        if effect <= 0:
            raise ResemError(f"An odds ratio is above 0, and 1 means no effect. Got {effect:g}.")
        rate = special.expit(special.logit(self.reference) + math.log(effect))
        return float(rate - self.reference) * self.compliance

    def require_possible_for_rates(self, effect: float) -> None:
        if self.scale == "difference" and self.compliance < 1 and abs(effect) > 1:
            raise ResemError(
                f"The effect on a 0/1 outcome is between -1 and 1, for compliers too, and not "
                f"{effect:g}. For 5 percentage points, write 0.05."
            )
        is_relative = self.scale in ("ratio", "percent")
        if is_relative and not 0 <= self.reference + self.difference(effect) <= 1 + 1e-12:
            least, most = self.effect(-self.reference), self.effect(1 - self.reference)
            raise ResemError(
                f"An effect of {effect:g} would take a rate outside 0 to 1. With "
                f'scale="{self.scale}", give one between {least:.4g} and {most:.4g}.'
            )

    def effect(self, difference: float) -> float:
        if self.scale != "odds_ratio":
            return self.null + difference * self.slope
        rate = min(max(self.reference + difference / self.compliance, 0), 1)
        return float(math.exp(special.logit(rate) - special.logit(self.reference)))

    @property
    def slope(self) -> float:
        """The change in the effect for each unit of difference, where there is no effect."""
        unit = self.reference * self.compliance
        if self.scale == "odds_ratio":
            unit *= 1 - self.reference
        return (100 if self.scale == "percent" else 1) / unit
