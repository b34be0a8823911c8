"""What a derivation's page holds, whatever form it is printed in."""

import attrs
import sympy as sp

from resem_dsl.symbolic.notation import ASSUMPTIONS, Expr, L, Notation, v
from resem_dsl.symbolic.printers import Printers
from resem_dsl.symbolic.rules import Equation, Step
from resem_dsl.symbolic.solution import Solution
from resem_dsl.symbolic.wording import in_words

_FUNCTIONS = {
    L: "the first of k independent standard Gaussians, given that their squares sum to at most a",
    v: "the variance of L(k, a), which is P(chi2(k + 2) <= a) / P(chi2(k) <= a)",
}


@attrs.frozen(eq=False)
class Page:
    design: list[str]
    assumptions: list[str]
    steps: tuple[Step, ...]
    key: list[tuple[Expr, str]]
    printers: Printers


def page_of(solution: Solution) -> Page:
    notation = solution.notation
    steps, seen = [], set[Expr]()
    for step in solution.steps:
        equations: list[Equation] = []
        for equation in step.equations:
            equations += [*_undefined(equation.right, notation, seen), equation]
            seen.add(equation.left)
        steps.append(attrs.evolve(step, equations=tuple(equations)))

    sides = sp.Tuple(*(side for s in steps for e in s.equations for side in (e.left, e.right)))
    used = sides.atoms(sp.Symbol, sp.Indexed, sp.MatrixSymbol)
    used -= {name.base.label for name in used if isinstance(name, sp.Indexed)}
    key = [(name, e.about) for name, e in notation.glossary.items() if name in used and e.about]
    key += [
        (kind(*sp.symbols("k a")), about) for kind, about in _FUNCTIONS.items() if sides.has(kind)
    ]
    words = in_words(notation.program, notation.effect)
    return Page(words, _assumptions(notation), tuple(steps), key, Printers(notation.glossary))


def _undefined(expr: Expr, notation: Notation, seen: set[Expr]) -> list[Equation]:
    """The definitions that a reader needs for `expr` and has not yet been shown."""
    equations: list[Equation] = []
    for name, entry in notation.glossary.items():
        if entry.definition is not None and name not in seen and expr.has(name):
            seen.add(name)
            equations += _undefined(entry.definition, notation, seen)
            equations.append(Equation(name, entry.definition))
    return equations


def _assumptions(notation: Notation) -> list[str]:
    program = notation.program
    unit = program.unit_word[:-1]
    assumptions = [
        "The outcomes and covariates are fixed, and only the draw is random. Variances and "
        "covariances are the finite population's.",
        f"The number of {unit}s grows, and no single {unit} dominates a variance.",
    ]
    if program.has_arms:
        assumptions.append(
            f"Each arm keeps a share of the {unit}s, and no {unit}'s outcome depends on another's "
            "treatment."
        )
    if program.is_complex:
        assumptions[1] = "The number of first-stage units grows, and none dominates a variance."
        assumptions.append("Where a count varies from draw to draw, it is taken at its mean.")
    if any(stage.is_constrained for stage in program.stages):
        assumptions.append("The thresholds and the number of covariates stay fixed as it grows.")
    return [*assumptions, *(ASSUMPTIONS[name] for name in notation.assumptions)]
