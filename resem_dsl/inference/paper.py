"""Section 5.2 of the paper to the letter, on the columns as given. It has no strata or blocks."""

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.inference.estimator import Parts
from resem_dsl.inference.trials import Model, Span, Trials
from resem_dsl.sampling.basis import inverse_root


def literal_variance(model: Model, trials: Trials, parts: Parts) -> Parts:
    """`parts`, with the paper's estimates of V, R2_S and R2_T, held to the range of shares."""
    treated, n = trials.arms == 1, trials.arms.shape[1]
    r1, f = treated.mean(1), trials.fractions[:, 0]

    def fitted(role: str) -> Floats:
        if role not in parts.coefficients:
            return np.zeros((1, n))
        span = model.stages[role].adjusted
        return (parts.coefficients[role][:, None] @ _columns(span, trials.z))[:, 0]

    share = np.where(treated, r1[:, None], r1[:, None] - 1)
    outcome = trials.y[:, 0] - fitted("assignment") - share * fitted("sampling")
    arms = [_Arm(trials.z, outcome, members) for members in (treated, ~treated)]

    def by_arm(one: Floats, zero: Floats) -> Floats:
        return one / r1 + zero / (1 - r1)

    def explained(span: Span) -> tuple[Floats, Floats]:
        """The variance of the outcomes' projections, and that of the effects'."""
        one, zero = (arm.standardized_covariance(span) for arm in arms)
        return by_arm((one**2).sum(1), (zero**2).sum(1)), ((one - zero) ** 2).sum(1)

    V = by_arm(*(arm.variance() for arm in arms)) - f * explained(model.everything)[1]
    V = np.maximum(V, 0)
    outcomes, effects = explained(model.stages["assignment"].balanced)
    balanced = {"assignment": np.maximum(outcomes - effects, 0)}
    if "sampling" in model.stages:
        balanced["sampling"] = (1 - f) * explained(model.stages["sampling"].balanced)[1]
    total = np.maximum(sum(balanced.values()), 1e-300)
    shrink = np.minimum(V, total) / total
    return attrs.evolve(
        parts,
        gaussian=(np.maximum(V - total, 0) / n)[:, None, None],
        balanced={role: (part * shrink / n)[:, None, None] for role, part in balanced.items()},
    )


def _columns(span: Span, z: Floats) -> Floats:
    return span.basis.loadings.T @ span.axes.T @ z


@attrs.frozen(eq=False)
class _Arm:
    z: Floats
    outcome: Floats
    members: Floats

    def _scaled(self, values: Floats) -> Floats:
        """Centred in the arm and zero outside it, so that cross-products are covariances."""
        members, size = self.members[:, None], self.members.sum(1)[:, None, None]
        mean = (values * members).sum(2, keepdims=True) / size
        return (values - mean) * members / np.sqrt(np.maximum(size - 1, 1))

    def variance(self) -> Floats:
        return (self._scaled(self.outcome[:, None]) ** 2).sum((1, 2))

    def standardized_covariance(self, span: Span) -> Floats:
        """s(t, X) times the inverse of the symmetric square root of s2(X)."""
        z = self._scaled(self.z)
        rank = inverse_root(span.axes.T @ z @ z.mT @ span.axes).any(1).sum(1)
        left, values, right = np.linalg.svd(_columns(span, z), full_matrices=False)
        left = left * (np.arange(values.shape[1]) < rank[:, None])[:, None]
        return (left @ (right @ self._scaled(self.outcome[:, None]).mT))[..., 0]
