"""The estimate and the parts of its variance, for a batch of studies.

Each arm's regression splits the outcomes into a fitted part and a residual. The fitted part is
known under both arms for every unit, so the rules of the derivation apply to it directly. The
residuals add Neyman's variance. docs/methods.md gives the reasons.
"""

from collections.abc import Mapping

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats
from resem_dsl.inference import grouped
from resem_dsl.inference.cells import Cells
from resem_dsl.inference.fitted import Effect, FittedStage
from resem_dsl.inference.regression import Regression
from resem_dsl.inference.trials import Model, Trials


@attrs.frozen(eq=False)
class Parts:
    """By study. Variances are matrices over the outcomes, and `balanced` ones multiply an L."""

    estimate: Floats
    gaussian: Floats
    balanced: Mapping[str, Floats]
    coefficients: Mapping[str, Floats]  # For the first outcome, on the encoded columns.
    df: Floats
    is_saturated: Flags


def estimate(model: Model, trials: Trials, v: Mapping[str, float], is_corrected: bool) -> Parts:
    """`v` is Var L by role. Unless `is_corrected`, no small-sample step is taken."""
    cells = Cells(trials, model.n_arms)
    last = model.program.stages[-1].role
    main = Regression.on_everything(cells, last)
    effects = {}
    for role, stage in model.stages.items():
        # Without groups, the two stages' weights differ only by a constant in each arm.
        is_same = role == last or cells.n_groups == 1
        full = main if is_same else Regression.on_everything(cells, role)
        effects[role] = FittedStage(stage, cells).effect(full, v[role], is_corrected)

    weights, is_saturated = _residual_weights(main, list(effects.values()))
    weights = weights if is_corrected else {main: main.weights}
    explained = sum(effect.gaussian for effect in effects.values())
    residual = sum((fit.residuals * by[:, None]) @ fit.residuals.mT for fit, by in weights.items())
    df = np.full(len(trials.arms), np.inf)
    if is_corrected and trials.y.shape[1] == 1:
        by_row = sum(fit.residuals[:, 0] ** 2 * by for fit, by in weights.items())
        steady = explained + sum(v[role] * effect.balanced for role, effect in effects.items())
        df = _satterthwaite(main, np.asarray(by_row), np.asarray(steady)[:, 0, 0])
    return Parts(
        cells.difference[1] - sum(effect.correction for effect in effects.values()),
        np.asarray(explained + residual),
        {role: effect.balanced for role, effect in effects.items()},
        {role: e.coefficients for role, e in effects.items() if e.coefficients is not None},
        df,
        is_saturated | (cells.is_pooled.sum(1) == 1),  # A pool of one has no spread.
    )


def _residual_weights(
    main: Regression, effects: list[Effect]
) -> tuple[dict[Regression, Floats], Flags]:
    """The weight of each squared residual in the variance, and the studies that leave none.

    The estimate is linear in the outcomes, estimated coefficients included, so a row counts with
    the square of its coefficient. For Lin's estimator this is the HC2 variance.
    """
    cells = main.cells
    signs = cells.for_rows(cells.signs, np.ones(1))
    linear = {main: signs * np.sqrt(main.weights * (1 - cells.centring))}
    for fit, influence in (effect.influence for effect in effects if effect.influence):
        linear[fit] = linear.get(fit, 0) - influence
    squares = linear.pop(main) ** 2
    # However high a row's leverage, it keeps most of its weight.
    squares = np.maximum(squares - sum(effect.noise for effect in effects), 0.75 * squares)
    weights, is_saturated = main.multipliers(squares)
    others = {fit: fit.multipliers(row**2)[0] for fit, row in linear.items()}
    return {main: weights, **others}, is_saturated


def _satterthwaite(main: Regression, by_row: Floats, explained: Floats) -> Floats:
    cells = main.cells
    size = cells.counts[0].size + 1
    parts, freedom = (grouped.sums(cells.parts, size, x) for x in (by_row, main.freedom))
    total = np.maximum(parts.sum(1) + explained, 1e-300)
    noise = ((parts / total[:, None]) ** 2 / np.maximum(freedom, 1e-9)).sum(1)
    noise += (explained / total) ** 2 / max(cells.labels.shape[1] - 1, 1)
    return np.maximum(np.divide(1, noise, out=np.full(len(noise), np.inf), where=noise > 1e-30), 1)
