"""What nonresponse adds to an estimate's error, beyond what the design's own variance sees.

See equations (80) and (81) of docs/methods.md.
"""

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.program import Effect
from resem_dsl.estimation.delta_method import with_error_of
from resem_dsl.estimation.fit import Fit
from resem_dsl.estimation.influence import UNITS, Influence, Level, LevelValues, Source
from resem_dsl.estimation.weighted_estimator import WeightedEstimator
from resem_dsl.linalg.basis import Basis, inverse
from resem_dsl.studies.study import ResponseModel, Study


def with_estimated_weights(study: Study, fit: Fit, sensitivity: Floats) -> Fit:
    """`fit`, allowing for the estimation of the study's nonresponse weights.

    By row of the table, `sensitivity` is the estimate's derivative in the log of the row's weight.
    """
    model = study.response
    assert model is not None
    p = model.probabilities
    scores, explained = np.zeros((2, len(sensitivity)))
    for arm in range(len(study.program.arms)):
        rows = study.units.rows[study.arm[study.units.rows] == arm]
        x, own = model.x[:, rows], p[rows]
        information = x * (model.weights[rows] * own * (1 - own)) @ x.T
        fitted = x @ (sensitivity[rows] * (1 - own)) @ inverse(information, 1e3) @ x
        scores[rows] = -(model.responded[rows] - own) * fitted
        explained[rows] = model.weights[rows] * fitted
    if scores.any():
        fit = with_error_of(fit, _sum_of_arm_means(model, scores))
    noise = (sensitivity - explained) * model.responded * np.sqrt(1 - p)
    return with_unsampled_noise(study, fit, noise)


def _sum_of_arm_means(model: ResponseModel, values: Floats) -> Fit:
    """Over all the rows, with their weights before nonresponse, and with no adjustment."""
    program = model.study.program.with_stages(is_adjusted=False, slopes="optimal")
    program = attrs.evolve(program, effects=(Effect("sum", (1.0,) * len(program.arms)),), by=())
    study = attrs.evolve(model.study, program=program, outcome=values)
    return WeightedEstimator.of(study).fits(study.units.everyone, is_binary=False)[0]


def weight_sensitivity(
    study: Study, rows: Ints, weights: Floats, y: Floats, contrast: Floats
) -> Floats:
    """For `with_estimated_weights`, of the `contrast` of the arms' adjusted means of `y`.

    The members at these `rows` have `weights` that sum to 1 in each arm.
    """
    program, units = study.program, study.units
    arms, by_member = study.arm[rows].astype(np.int64), np.zeros(len(rows))
    shares = np.zeros(len(units.table))
    shares[units.rows] = units.weights
    x = Basis.of(
        units.columns_at(program.assignment.adjusted if program.has_arms else (), rows)
    ).rows
    overall = shares[rows] / shares[rows].sum()
    for arm in np.flatnonzero(contrast):
        own = arms == arm
        slopes, residuals = _regression(x[:, own], y[own], weights[own])
        by_member[own] += contrast[arm] * weights[own] * residuals
        by_member += contrast[arm] * overall * (slopes @ (x - (x @ overall)[:, None]))
    sensitivity = np.zeros(len(units.table))
    sensitivity[rows] = by_member
    return calibrated_sensitivity(study, sensitivity)


def calibrated_sensitivity(study: Study, sensitivity: Floats) -> Floats:
    """Less what calibration makes up for."""
    units = study.units
    if not study.program.is_calibrated:
        return sensitivity
    assert units.weights is not None
    rows, weights = units.rows[units.has_weight], units.weights[units.has_weight]
    x = Basis.of(units.columns_at(study.program.stages[0].adjusted, rows)).rows
    values, left = sensitivity[rows] / weights, np.zeros(len(sensitivity))
    residuals = _regression(x, values, weights / weights.sum())[1]
    left[rows] = weights * (residuals + np.average(values, weights=weights))
    return left


def _regression(x: Floats, y: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The slopes and the residuals of weighted least squares with an intercept."""
    x, y = x - (x @ shares)[:, None], y - y @ shares
    slopes = inverse(x * shares @ x.T) @ (x @ (shares * y))
    return slopes, y - slopes @ x


def with_unsampled_noise(study: Study, fit: Fit, noise: Floats) -> Fit:
    """`fit`, with the share of each row's `noise` that a survey's factor 1 - f has taken away.

    Even a census has the noise of who responds. An experiment's variance has all of it already.
    """
    program = study.program
    if program.has_arms or program.stages[-1].mechanism._is_given:
        return fit
    level, units = UNITS, study.units
    if program.is_complex:
        level = Level("units", len(program.stages) - 1)
        units = study.sampled.in_clusters(program.stages[-1].mechanism.clusters)
    inclusion = np.prod([selection.probabilities for selection in units.selections], axis=0)
    values = np.bincount(units.spread(np.arange(len(units))), noise[units.rows] * inclusion**0.5)
    assert fit.influence is not None
    levels = {
        key: attrs.evolve(own.emptied, sources={}) for key, own in fit.influence.levels.items()
    }
    nothing = np.zeros((1, len(values)), np.int64)
    sources = {Source("fitted", len(program.stages)): values[None, None].astype(float)}
    levels[level] = LevelValues(sources, 1.0 * nothing, nothing, levels[level].count)
    removed = tuple(0 * part for part in fit.removed)
    return with_error_of(fit, attrs.evolve(fit, influence=Influence(levels), removed=removed))
