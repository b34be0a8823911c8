"""Ratios and odds ratios of rates, whose intervals are found on the log scale.

See equations (71) and (72) of docs/methods.md.
"""

import math

import attrs
import numpy as np
from scipy import special

from resem_dsl.estimation.delta_method import correlation, function_of
from resem_dsl.estimation.diagnostic import Diagnostic, Kind
from resem_dsl.estimation.estimands.recovered import recovered_limits
from resem_dsl.estimation.fit import Fit
from resem_dsl.estimation.interval_rule import IntervalRule, Limits, p_value_from_limits
from resem_dsl.estimation.intervals import ErrorLaw, interval_of


def ratio_of_rates(rate: Fit, reference: Fit, of_odds: bool) -> Fit:
    """From the fits of two proportions."""
    is_out_of_range = not all(-1e-9 <= x.value <= 1 + 1e-9 for x in (rate, reference))
    rate, reference = _in_range(rate), _in_range(reference)
    p = np.array([rate.value, reference.value])
    with np.errstate(all="ignore"):
        logs = special.logit(p) if of_odds else np.log(p)
        slopes = 1 / (p * (1 - p)) if of_odds else 1 / p
        log_ratio = function_of(logs[0] - logs[1], (slopes[0], rate), (-slopes[1], reference))
        value = float(np.exp(log_ratio.value))
    interval = LogInterval(log_ratio, (rate, reference), of_odds, is_out_of_range)
    fit = function_of(value, (value if math.isfinite(log_ratio.value) else math.nan, log_ratio))
    return attrs.evolve(fit, interval=interval)


def _in_range(fit: Fit) -> Fit:
    """Adjustment can move a rate past 0 or 1, or away from 0 in an arm that has no events."""
    assert fit.proportions is not None
    observed = float(fit.proportions.p[0] @ fit.proportions.weights)
    is_extreme = min(observed, 1 - observed) < 1e-12
    value = round(observed) if is_extreme else min(max(fit.value, 0.0), 1.0)
    return attrs.evolve(fit, estimate=np.array([[float(value)]]))


@attrs.frozen(eq=False)
class LogInterval(IntervalRule):
    """Wald's for the `log_ratio`. With few events, it is recovered from the two `rates`' own."""

    log_ratio: Fit
    rates: tuple[Fit, Fit]
    of_odds: bool
    is_out_of_range: bool

    @property
    def method(self) -> str:
        return "MOVER" if self._has_few_events else "log t"

    def limits(self, level: float) -> Limits:
        with np.errstate(over="ignore"):
            low, high = np.exp(self._log_limits(level)).tolist()
        return low, high

    def p_value(self) -> float:
        if self._has_few_events:
            return p_value_from_limits(self._log_limits, 1e-9)
        return interval_of(self.log_ratio).p_value()

    def diagnostic(self, level: float) -> Diagnostic | None:
        if math.isinf(self.limits(level)[1]):
            cause = "the reference arm has no events"
            if self.rates[1].value:
                cause = "everyone in the arm has the event"
            return Diagnostic(
                Kind.UNBOUNDED,
                f"{cause}, so the ratio has no finite estimate and no upper limit. Report the "
                "lower limit, or the difference between the rates.",
            )
        if self.is_out_of_range:
            return Diagnostic(
                Kind.OUT_OF_RANGE,
                "the regression adjustment takes an arm's rate below 0 or above 1, so the ratio "
                "cannot be trusted. Use fewer covariates, or merge subgroups.",
            )
        return None

    @property
    def _has_few_events(self) -> bool:
        is_defined = math.isfinite(self.log_ratio.value)
        return not is_defined or any(ErrorLaw.of(rate).is_rare for rate in self.rates)

    def _log_limits(self, level: float) -> Limits:
        if not self._has_few_events:
            return interval_of(self.log_ratio).limits(level)
        figures = np.array([(x.value, *interval_of(x).limits(level)) for x in self.rates])
        with np.errstate(divide="ignore"):
            first, second = (special.logit(figures) if self.of_odds else np.log(figures)).tolist()
        estimates, r = (first[0], second[0]), correlation(*self.rates)
        return recovered_limits(estimates, (first[1], first[2]), (second[1], second[2]), r)
