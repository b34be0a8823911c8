"""What a derivation says of an estimand that is not a difference in means."""

import sympy as sp

from resem_dsl.compiler.program import Program
from resem_dsl.symbolic.notation import Notation
from resem_dsl.symbolic.steps import Equation, Step
from resem_dsl.terms.labels import joined
from resem_dsl.terms.node import name_text

_SAME_RULES = (
    "Every outcome below is that variable. So V, each R2 and the optimal coefficients are those of "
    "this estimand, and they differ from those of the difference in means."
)
_SCALES = {
    "ratio": "Report it as a ratio: an arm's mean over the reference arm's.",
    "percent": "Report it as a percentage of the reference arm's mean.",
    "odds_ratio": "Report it as an odds ratio: an arm's odds over the reference arm's.",
    "standardized": "Report it in standard deviations of the outcome in the first arm.",
    "total": "Report the population's total, as the sum of the outcomes times their weights.",
}
_COMPLIER_ASSUMPTIONS = (
    "Exclusion: the assignment affects a unit's outcome only through the treatment that it "
    "receives.",
    "Monotonicity: no unit receives less of the treatment for being assigned to it. Under these "
    "two assumptions the estimand is the complier average causal effect. The data cannot confirm "
    "them.",
    "The effect on take-up stays away from zero as the study grows. The Anderson-Rubin interval of "
    "analyze does not need that, but the formulas do.",
)


def estimand_in_words(program: Program) -> list[str]:
    sentences = []
    if program.received:
        sentences.append(
            f"Divide it by the effect on {name_text(program.received.name)}, which gives the "
            "average effect among the compliers. That assumes exclusion (the assignment acts only "
            "through the treatment received) and monotonicity (nobody defies the assignment)."
        )
    if program.scale in _SCALES:
        sentences.append(_SCALES[program.scale])
    if program.along:
        moderators = joined([name_text(term.name) for term in program.along])
        sentences.append(f"Also estimate its least-squares slope in {moderators}.")
    return sentences


def estimand_assumptions(program: Program) -> tuple[str, ...]:
    if program.received:
        return _COMPLIER_ASSUMPTIONS
    if program.scale in ("ratio", "percent", "odds_ratio"):
        return ("The reference arm's mean stays away from zero as the study grows.",)
    return ()


def estimand_steps(notation: Notation) -> list[Step]:
    """The delta method, which turns the estimand into a contrast of one variable's means."""
    program, steps = notation.program, []
    if program.received:
        steps.append(_compliers(notation))
    if program.scale in ("ratio", "percent", "odds_ratio"):
        steps.append(_ratio(notation))
    if program.along:
        text = (
            "An arm's slope in a moderator x is the mean of (x - its mean) (residual) / (variance "
            "of x), plus the true slope. For a slope, every outcome below is that variable, with x "
            "made orthogonal to the other moderators. Its residual is already adjusted for C."
        )
        steps.append(Step("Linearise (slopes)", text))
    if program.scale == "standardized":
        text = (
            "Each outcome is divided by the first arm's standard deviation, which is estimated "
            "too. So in that arm the variable also has the term theta (z^2 - 1) / 2, for the "
            f"standardized effect theta and the outcome's z score. {_SAME_RULES}"
        )
        steps.append(Step("Linearise (standardized effect)", text))
    if program.scale == "total":
        text = (
            "A total is the mean of N times the outcome, with 0 outside any subgroup. Every "
            "outcome below is that variable. It is not centred, since the weights' sum varies too."
        )
        steps.append(Step("Linearise (total)", text))
    return steps


def _compliers(notation: Notation) -> Step:
    y, theta, linear = _symbols(notation, "the complier average causal effect")
    d = notation.symbol("D^{z}", "D(z)", "a unit's take-up under the arm z")
    of_y = notation.symbol(r"\tau_Y", "tau_Y", "the intention-to-treat effect on the outcome")
    of_d = notation.symbol(r"\tau_D", "tau_D", "the first stage: the effect on take-up")
    text = (
        "The complier effect is a ratio of two effects. To first order (the delta method), its "
        f"error is that of the effect on the variable below. {_SAME_RULES}"
    )
    equations = Equation(theta, of_y / of_d), Equation(linear, (y - theta * d) / of_d)
    return Step("Linearise (compliers)", text, equations)


def _ratio(notation: Notation) -> Step:
    scale = notation.program.scale
    y, theta, linear = _symbols(
        notation, "the odds ratio" if scale == "odds_ratio" else "the ratio"
    )
    first = notation.symbol(r"\mu_1", "mu_1", "the mean outcome of the arm that is compared")
    second = notation.symbol(r"\mu_0", "mu_0", "the mean outcome of the reference arm")
    own = notation.symbol(r"\mu_z", "mu_z", "the mean outcome of the arm z")
    value, slope = first / second, theta / own
    if scale == "odds_ratio":
        value, slope = value * (1 - second) / (1 - first), slope / (1 - own)
    text = "To first order (the delta method), the ratio's error is that of the effect on the "
    text += f"variable below{', times 100' if scale == 'percent' else ''}. {_SAME_RULES}"
    return Step("Linearise (ratio)", text, (Equation(theta, value), Equation(linear, slope * y)))


def _symbols(notation: Notation, estimand: str) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    return (
        notation.symbol("Y^{z}", "Y(z)", "a unit's outcome under the arm z"),
        notation.symbol(r"\theta", "theta", estimand),
        notation.symbol(r"\tilde{Y}^{z}", "Y_lin(z)", "the linearised outcome"),
    )
