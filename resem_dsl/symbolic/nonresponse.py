"""Nonresponse as one more stage of sampling, in a derivation and on a population.

See equation (87) of docs/methods.md.
"""

import numpy as np
import sympy as sp

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Program
from resem_dsl.errors import DataError
from resem_dsl.linalg.basis import Basis, inverse
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.symbolic import quantities
from resem_dsl.symbolic.individuals import Individuals
from resem_dsl.symbolic.notation import Kind, Notation
from resem_dsl.symbolic.steps import Equation, Step
from resem_dsl.terms.labels import joined


def has_response_term(program: Program) -> bool:
    return program.attrition is not None and program.bounds is None


def response_term(notation: Notation) -> sp.Expr:
    """The symbol for n times the variance from nonresponse, or 0 if the design expects none."""
    if not has_response_term(notation.program):
        return sp.S.Zero
    about, quantity = "the variance from nonresponse", quantities.NonresponseVariance()
    return notation.symbol("V_R", "V_R", about, quantity, Kind.MOMENT, nonnegative=True)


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
    rate = notation.symbol(r"\rho_R", "response", "the response rate", positive=True)
    terms = []
    shares = notation.arm_shares(None) if program.has_arms else [sp.S.One]
    for arm, (weight, share) in enumerate(zip(notation.contrast, shares, strict=True)):
        about = f"the variance that random response would give one unit of arm {arm}"
        moment = notation.symbol(f"S^2_{{R,{arm}}}", f"S2_R({arm})", about, kind=Kind.MOMENT)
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
    program: Program, units: Units, estimand: Estimand, individuals: Individuals
) -> Floats:
    """By arm, what nonresponse adds to the estimate's variance."""
    variances = np.zeros(len(estimand.weights))
    if estimand.responds is None:
        return variances
    rows, weights = units.rows, units.spread(individuals.weights)
    is_regressed = program.clusters is None or not program.has_arms
    last = program.assignment if program.has_arms else program.stages[0]
    adjusted, modelled = (
        np.vstack([np.ones(len(rows)), Basis.of(units.columns_at(terms, rows)).rows])
        for terms in (last.adjusted if is_regressed else (), program.response_covariates)
    )
    for arm in np.flatnonzero(estimand.weights):
        p = estimand.responds[arm, rows]
        values: Floats = np.zeros(len(rows))
        if not p.all():
            raise DataError("The theory needs every response probability to be above 0.")
        for domain, sign in estimand.domains:
            own = weights if domain.members is None else weights * domain.members[rows]
            residuals = _residuals(adjusted, domain.by_row[arm, rows], own)
            values += sign * (own > 0) * residuals / own.sum()
        squares = (1 / p - 1) * weights**2 / units.spread(individuals.expected[arm])
        if program.response_covariates and squares.any():
            values = _residuals(p * modelled, values, squares)
        variances[arm] = estimand.weights[arm] ** 2 * squares @ values**2
    return variances


def _residuals(x: Floats, y: Floats, weights: Floats) -> Floats:
    shares = weights / weights.sum()
    return y - inverse(x * shares @ x.T) @ (x @ (shares * y)) @ x
