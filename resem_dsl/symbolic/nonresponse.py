"""Nonresponse as one more stage of sampling, in a derivation and on a population.

See equation (87) of docs/methods.md.
"""

import numpy as np
import sympy as sp

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.program import Program
from resem_dsl.errors import DataError
from resem_dsl.linalg.basis import Basis, inverse
from resem_dsl.mechanisms.matched import least_block_size
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.symbolic import quantities
from resem_dsl.symbolic.individuals import Individuals
from resem_dsl.symbolic.notation import Kind, Notation
from resem_dsl.symbolic.steps import Equation, Step
from resem_dsl.symbolic.within_matched import WithinMatched
from resem_dsl.terms.covariates import Terms
from resem_dsl.terms.labels import joined


def has_response_term(program: Program) -> bool:
    return program.attrition is not None and program.bounds is None


def response_term(notation: Notation) -> sp.Expr:
    """The symbol for n times the variance from nonresponse, or 0 if the design expects none."""
    if not has_response_term(notation.program):
        return sp.S.Zero
    about, quantity = "the variance from nonresponse", quantities.NonresponseVariance()
    return notation.symbol("V_R", "V_R", about, quantity, Kind.MOMENT, nonnegative=True)


def response_rate(notation: Notation) -> sp.Expr:
    return notation.symbol(r"{\rho_R}", "rho_R", "the response rate", positive=True)


def response_steps(notation: Notation) -> list[Step]:
    program = notation.program
    if program.attrition is None:
        return []
    if not has_response_term(program):
        text = (
            "The formulas are for the study with no missing outcomes. Bounds add a width that does "
            "not shrink as the study grows, and that no criterion narrows. A criterion still "
            "steadies the two bounds, by as much as its covariates predict them."
        )
        return [Step("Nonresponse (bounds)", text)]
    covariates = " and the covariates of the weights" if program.response_covariates else ""
    text = (
        "Response is one more stage of sampling, in which each individual is kept with the "
        "response rate. It acts on each arm's outcomes, less what the adjustment"
        f"{covariates} can explain. {_which_criteria_help(program)}"
    )
    rate, terms = response_rate(notation), []
    shares = notation.arm_shares(None) if program.has_arms else [sp.S.One]
    for arm, (weight, share) in enumerate(zip(notation.contrast, shares, strict=True)):
        name, whose = (arm, f" of arm {arm}") if program.has_arms else ("y", "")
        about = f"the variance that random response would give one unit{whose}"
        moment = notation.symbol(f"S^2_{{U,{name}}}", f"S2_U({name})", about, kind=Kind.MOMENT)
        terms.append(weight**2 * moment / share)
    value = (1 - rate) / rate * sp.Add(*terms)
    return [Step("Choose (response)", text, (Equation(response_term(notation), value),))]


def _which_criteria_help(program: Program) -> str:
    names = [stage.role.name for stage in program.stages if stage.is_constrained]
    if not names:
        return "No criterion could lower this term, since nobody has responded when they are met."
    return (
        f"Balance at {joined(names)} still lowers the terms above, but not this one, since nobody "
        "has responded when it is checked. Adjusting for the same covariates lowers this one too, "
        "and is needed for the interval to gain in full."
    )


def response_variances(
    program: Program,
    units: Units,
    estimand: Estimand,
    individuals: Individuals,
    matched: WithinMatched | None,
) -> Floats:
    """By arm, what nonresponse adds to the estimate's variance. `matched` is for the blocks."""
    variances = np.zeros(len(estimand.weights))
    if estimand.responds is None:
        return variances
    if not estimand.responds[:, units.rows].all():
        raise DataError("The theory needs every response probability to be above 0.")
    rows, weights = units.rows, units.spread(individuals.weights)
    responds, expected = estimand.responds[:, rows], units.spread(individuals.expected)
    groups = _groups_that_restore(program, units)
    modelled = _with_intercept(units, program.response_covariates)
    has_arm, block_sizes = _blocks_with_each_arm(program, groups, responds, expected)
    kept = responds * has_arm.prod(0) / has_arm
    is_regressed = program.clusters is None or not program.has_arms
    adjusted = program.assignment.adjusted if program.has_arms else program.stages[0].adjusted
    x, left = _with_intercept(units, adjusted if is_regressed else ()), np.zeros(len(rows))
    for arm in np.flatnonzero(estimand.weights):
        values = _unexplained(program, units, estimand, int(arm), weights, x, groups)
        left += estimand.weights[arm] * values
        squares = (1 / kept[arm] - 1) * weights**2 / expected[arm]
        if program.response_covariates and squares.any():
            values = _residuals(responds[arm] * modelled, values, squares)
        variances[arm] = estimand.weights[arm] ** 2 * squares @ values**2
        if groups is not None:
            variances[arm] *= _share_within(matched, weights * values)
    if groups is None or not program.has_arms:
        return variances

    # The blocks and the covariates count by their respondents, so their fitted effects vary too.
    effects = _unrestored_effects(program, units, estimand, weights)
    rates = (kept * expected).sum(0) / expected.sum(0)
    odds = 1 / rates - 1
    if matched:
        odds += (block_sizes - 1) * (1 / has_arm.prod(0) - 1)
    fitted = effects**2 - left**2 * _share_within(matched, weights * left)
    total = max(odds * weights**2 / expected.sum(0) @ fitted, 0)
    return variances + total * estimand.weights**2 / (estimand.weights**2).sum()


def _share_within(matched: WithinMatched | None, values: Floats) -> float:
    """The share of the variance of these `values` that lies within any matched blocks."""
    if matched is None or not values.var():
        return 1.0
    return matched.covariance(values[None], values[None]).item() / float(values.var())


def _unrestored_effects(
    program: Program, units: Units, estimand: Estimand, weights: Floats
) -> Floats:
    """Each row's part in the effect, less what calibration and reweighted strata explain."""
    first, strata = program.stages[0], None
    if first.split.drops and first.groups and program.keeps_strata_apart:
        strata = units.unweighted_rows().groups(first.groups).codes
    x = _with_intercept(units, first.adjusted if first.split.drops else ())
    by_arm = [
        weight * _unexplained(program, units, estimand, arm, weights, x, strata)
        for arm, weight in enumerate(estimand.weights)
    ]
    return np.sum(by_arm, axis=0)


def _groups_that_restore(program: Program, units: Units) -> Ints | None:
    """Each row's block or stratum, if complete cases stand for the others within those."""
    last = program.assignment
    is_restored = program.has_arms or (len(program.stages) == 1 and not last.mechanism._is_given)
    if program.response_covariates or last.mechanism.clusters or not is_restored:
        return None
    return units.unweighted_rows().groups(last.groups).codes


def _blocks_with_each_arm(
    program: Program, groups: Ints | None, responds: Floats, expected: Floats
) -> tuple[Floats, Floats]:
    """By arm and row, the probability that its block keeps that arm. And its block's size."""
    if groups is None or not (program.has_arms and program.assignment.is_grouped):
        return np.ones(responds.shape), np.ones(responds.shape[1])
    counts = np.array([np.bincount(groups, own) for own in expected])
    if matching := program.assignment.matching:
        shares = counts.sum(1) / counts.sum()
        counts[:] = shares[:, None] * (matching.size or least_block_size(shares.tolist()))
    rates = np.array([np.bincount(groups, own) for own in responds]) / np.bincount(groups)
    has_arm = 1 - np.maximum(1 - rates, 0) ** np.maximum(counts, 1)
    return has_arm[:, groups], counts.sum(0)[groups]


def _unexplained(
    program: Program,
    units: Units,
    estimand: Estimand,
    arm: int,
    weights: Floats,
    x: Floats,
    groups: Ints | None,
) -> Floats:
    """Each row's part in an arm's mean, less what the covariates `x` and the `groups` explain."""
    rows, last = units.rows, program.assignment if program.has_arms else program.stages[0]
    is_sum = program.scale == "total" and program.response_covariates and not last.is_adjusted
    values: Floats = np.zeros(len(rows))
    for domain, sign in estimand.domains:
        own = weights if domain.members is None else weights * domain.members[rows]
        columns = np.vstack([x, domain.by_row[arm, rows]])
        if groups is not None:
            columns = _within(columns, groups, own)
        residuals = columns[-1] if is_sum else _residuals(columns[:-1], columns[-1], own)
        values += sign * (own > 0) * residuals / own.sum()
    return values


def _with_intercept(units: Units, terms: Terms) -> Floats:
    basis = Basis.of(units.columns_at(terms, units.rows))
    return np.vstack([np.ones(len(units.rows)), basis.rows])


def _within(columns: Floats, groups: Ints, weights: Floats) -> Floats:
    """Less their groups' means, and scaled up for the degree of freedom that those take."""
    sizes, totals = np.bincount(groups), np.maximum(np.bincount(groups, weights), 1e-300)
    means = np.array([np.bincount(groups, weights * column) for column in columns]) / totals
    return (columns - means[:, groups]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[groups]


def _residuals(x: Floats, y: Floats, weights: Floats) -> Floats:
    shares = weights / weights.sum()
    return y - inverse(x * shares @ x.T) @ (x @ (shares * y)) @ x
