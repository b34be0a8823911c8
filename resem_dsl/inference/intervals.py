"""From the parts of a variance to standard errors, intervals and p-values."""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Floats
from resem_dsl.inference.estimator import Parts, estimate
from resem_dsl.inference.paper import literal_variance
from resem_dsl.inference.trials import Model, Trials
from resem_dsl.laws.constrained import variance_factor
from resem_dsl.laws.convolution import Convolution

METHODS = ("corrected", "paper")

# By role: the rank of the balanced covariates, and the threshold.
Constraints = Mapping[str, tuple[int, float]]


def parts_of(model: Model, trials: Trials, constraints: Constraints, method: str) -> Parts:
    v = {role: variance_factor(*constraint) for role, constraint in constraints.items()}
    # Measured from one of its own values, a constant outcome is exactly zero.
    program, origin = model.program, trials.y[..., :1]
    trials = attrs.evolve(trials, y=trials.y - origin)
    parts = estimate(model, trials, v, is_corrected=method == "corrected")
    if method == "paper" and program.assignment and not any(s.groups for s in program.stages):
        parts = literal_variance(model, trials, parts)
    value = parts.estimate + origin[..., 0] * (program.assignment is None)

    # If the covariates fit the outcome exactly, what is left is rounding error, and the ratio of
    # two such errors must not pass for evidence.
    rounding = 1e-12 * np.abs(trials.y).max(-1) + 1e-15 * np.abs(origin[..., 0])
    variance = np.diagonal(parts.gaussian + sum(parts.balanced.values()), axis1=1, axis2=2)
    is_real = variance > rounding**2
    keep = is_real[:, :, None] & is_real[:, None, :]
    return attrs.evolve(
        parts,
        estimate=np.where(is_real | (np.abs(value) > rounding), value, 0.0),
        gaussian=parts.gaussian * keep,
        balanced={role: part * keep for role, part in parts.balanced.items()},
    )


@attrs.frozen(eq=False)
class ErrorLaw:
    """The estimated law of estimate - tau, for each of some studies."""

    gaussian: Floats
    balanced: Mapping[str, Floats]
    constraints: Constraints
    df: Floats

    @classmethod
    def of(cls, parts: Parts, constraints: Constraints) -> "ErrorLaw":
        balanced = {role: np.maximum(part[:, 0, 0], 0) for role, part in parts.balanced.items()}
        return cls(np.maximum(parts.gaussian[:, 0, 0], 0), balanced, constraints, parts.df)

    @property
    def convolution(self) -> Convolution:
        terms = [(part, *self.constraints[role]) for role, part in self.balanced.items()]
        return Convolution.of(self.gaussian, terms)

    @property
    def std_error(self) -> Floats:
        kept = (part * variance_factor(*self.constraints[x]) for x, part in self.balanced.items())
        return np.sqrt(self.gaussian + sum(kept))

    def half_width(self, level: float) -> Floats:
        tail = (1 - level) / 2
        return self.convolution.isf(tail) * self._widening(tail)

    def p_value(self, estimate: float) -> float:
        """For a single study: 1 less the level at which the interval first reaches zero."""
        law, size = self.convolution, abs(estimate)
        if size == 0 or not self.std_error[0]:
            return float(size == 0)
        if not law.laws:
            return float(2 * special.stdtr(self.df[0], -size / law.sd[0]))
        from scipy.optimize import brentq

        def tail(x: float) -> float:
            return float(law.sf(np.array([x]))[0])

        def overshoot(x: float) -> float:
            return x * float(self._widening(np.clip(tail(x), 1e-100, 0.499999))[0]) - size

        x = size if overshoot(size) <= 0 else brentq(overshoot, 0, size, xtol=1e-14 * size)
        return min(1.0, 2 * tail(x))

    def _widening(self, tail: float) -> Floats:
        """The t quantile over the normal one."""
        ratio = special.stdtrit(np.minimum(self.df, 1e12), tail) / special.ndtri(tail)
        return np.where(np.isinf(self.df), 1.0, ratio)
