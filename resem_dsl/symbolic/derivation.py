"""`derive`, and the `Derivation` that it returns."""

from typing import Any

import attrs

from resem_dsl import arguments
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import METHODS, PAPER_LACKS_IT, Program
from resem_dsl.display.by_effect import ByEffect, Key
from resem_dsl.errors import DesignError
from resem_dsl.language.design import Design
from resem_dsl.symbolic import html_form, rendering
from resem_dsl.symbolic.notation import ASSUMPTIONS, Expr
from resem_dsl.symbolic.page import Page, page_of
from resem_dsl.symbolic.rules import Step
from resem_dsl.symbolic.solution import Solution, only_effect, solve


def _result(name: str, doc: str) -> Any:
    def get(derivation: "Derivation") -> Expr:
        solution = derivation._solution
        return solution.notation.expanded(solution.results[name])

    return property(get, doc=doc)


@attrs.frozen(eq=False, repr=False)
class Derivation:
    """A design's formulas, as SymPy expressions, and the steps that led to them.

    With several effects, they are for any weights c0, c1, ... on the arms, and
    `derivation["sms"]` has those of one effect.
    """

    design: Design
    _solution: Solution

    V = _result("V", "The variance of sqrt(n) (estimate - tau) with no criterion or adjustment.")
    R2_S = _result("R2_S", "The share of V that the sampling covariates W explain.")
    R2_T = _result("R2_T", "The share of V that the assignment covariates X explain.")
    R2_E = _result("R2_E", "The share of V that the population covariates E explain.")
    R2_C = _result("R2_C", "The share of V that the sample covariates C explain.")
    beta = _result("beta", "The coefficients on C that minimise the variance.")
    gamma = _result("gamma", "The coefficients on E that minimise the variance.")
    variance = _result("variance", "The limit variance of the design's own estimator.")
    reduction = _result("reduction", "The share of V that the criteria and the adjustment remove.")
    gain_from_design = _result("gain_from_design", "The share of variance that the criteria save.")
    gain_from_analysis = _result("gain_from_analysis", "The share that the adjustment saves.")
    excess = _result("excess", "By how much the limit of the estimated variance is too large.")

    @property
    def law(self) -> Expr | None:
        """The limit law of sqrt(n) (estimate - tau), or None for the greedy design."""
        notation = self._solution.notation
        has_law = notation.program.has_limit_law
        return notation.expanded(self._solution.results["law"]) if has_law else None

    @property
    def by_stage(self) -> dict[str, Expr]:
        """Each stage's part of `variance`, by its name: "sampling", "sampling 2", "assignment"."""
        expanded = self._solution.notation.expanded
        return {
            x.moments.stage.role.name: expanded(x.total - x.saving) for x in self._solution.terms
        }

    @property
    def estimated_variance(self) -> Expr:
        """The limit of n times the squared standard error."""
        return self.variance + self.excess

    @property
    def steps(self) -> tuple[Step, ...]:
        return self._page.steps

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self._solution.notation.assumptions

    @property
    def symbols(self) -> dict[str, Expr]:
        """The symbols by the names that the text form prints, such as "f" and "S2(tau|W)"."""
        return {entry.text: name for name, entry in self._solution.notation.glossary.items()}

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of the design's effects."""
        return tuple(effect.name for effect in self._solution.notation.program.effects)

    def __getitem__(self, name: str | int) -> "Derivation":
        program = self._solution.notation.program
        effect = ByEffect(program.effects, tuple(Key(None, None, x) for x in self.effects))[name]
        return Derivation(self.design, solve(program, effect, self.assumptions))

    def assume(self, *assumptions: str) -> "Derivation":
        """Derive again under more assumptions.

        They are "additive", "constant_control", "small_fraction" (f -> 0), "equal_arms",
        "tight_thresholds" (a -> 0), and "contained" (E spans W, and C spans X).

        >>> design = "Survey(SRS(n) | mahalanobis(W) <= a_S) >> Assign(CRE(n1))"
        >>> derive(design).assume("additive").R2_S
        0
        """
        program = self._solution.notation.program
        for name in assumptions:
            arguments.one_of("An assumption", name, tuple(ASSUMPTIONS))
            needs = "Survey" if name == "small_fraction" else "Assign"
            is_absent = all(stage.role.node != needs for stage in program.stages)
            if is_absent and name not in ("tight_thresholds", "contained"):
                raise DesignError(f"{name!r} is about a design with {needs}(...). Leave it out.")
        held = tuple(name for name in ASSUMPTIONS if name in (*self.assumptions, *assumptions))
        return Derivation(self.design, solve(program, self._solution.notation.effect, held))

    def evaluate(self, plan: Any, *, y1: Any = None, y0: Any = None, y: Any = None) -> Any:
        """These formulas on the population of a `plan` with the same stages, as `plan.theory`."""
        from resem_dsl.drawing.sampler import Sampler
        from resem_dsl.population.potential_outcomes import PotentialOutcomes
        from resem_dsl.symbolic.theory import theories_of

        sampler = getattr(plan, "_sampler", None)
        if sampler is None:
            raise DesignError("evaluate takes a plan, from compile_design(design, data).")
        if self._solution.notation.program.is_ratio and not sampler.program.is_complex:
            sampler = Sampler(sampler.program.on_ratios(), sampler.units)
        sampler = sampler.with_floors()
        if not _fits(self._solution.notation.program, sampler.program):
            raise DesignError(
                "The plan's design differs from the derived one in its stages, groups, criteria or "
                "adjustment. Derive the plan's own design, or call plan.theory."
            )
        estimands = PotentialOutcomes.of(sampler.program, sampler.population, y1, y0, y).estimands
        if effect := self._solution.notation.effect:
            estimands = [x for x in estimands if tuple(x.weights) == effect.weights]
        if not estimands:
            raise DesignError("The plan's design does not estimate the derived effect.")
        theories = theories_of(self._solution, sampler, estimands)
        return theories[0] if effect and len(theories) == 1 else theories

    def text(self, expr: Expr) -> str:
        """One of the expressions, in the plain-text notation.

        >>> derivation = derive("Survey(SRS(n)) >> Assign(CRE(n1))")
        >>> derivation.text(derivation.V)
        'S2(1)/r1 + S2(0)/r0 - f*S2(tau)'
        """
        return self._page.printers.text(expr)

    def latex(self, *, standalone: bool = True) -> str:
        """The derivation as a LaTeX document, or only its body. It needs the package amsmath."""
        return rendering.as_latex(self._page, standalone)

    @property
    def _page(self) -> Page:
        return page_of(self._solution)

    def __repr__(self) -> str:
        return rendering.as_text(self._page)

    def _repr_html_(self) -> str:
        return html_form.as_html(self._page)


def derive(design: Design | str, *, method: str = "corrected") -> Derivation:
    """Derive a design's limit law and optimal adjustment. It needs no data.

    With clusters, `method="paper"` is for the paper's estimator, on their totals.

    >>> derivation = derive("Assign(CRE(n1) | mahalanobis(X) <= a_T)")
    >>> derivation.text(derivation.R2_T)
    '(S2(1|X)/r1 + S2(0|X)/r0 - S2(tau|X))/(S2(1)/r1 + S2(0)/r0 - S2(tau))'
    """
    program = lower(design)
    if arguments.one_of("method", method, METHODS) == "corrected":
        program = program.on_ratios()
    elif program.is_complex:
        raise DesignError(PAPER_LACKS_IT)
    return Derivation(program.design, solve(program, only_effect(program), ()))


def _fits(derived: Program, planned: Program) -> bool:
    """Whether the formulas for one program hold for the other."""

    def shape(program: Program) -> list:
        groups = [set(stage.groups) for stage in program.stages]
        stages = [
            (
                (s.role, bool(s.groups), s.split.is_by_group, len(s.split.parts)),
                (
                    bool(s.balanced),
                    s.mechanism._has_limit_law,
                    s.mechanism._is_even,
                    s.mechanism._is_given,
                ),
                []
                if s.is_plain
                else [(x._distance._is_round, x._is_ranked) for x in s.criterion._tiers],
                (bool(s.adjustable), s.is_adjusted, s.coefficients is None, s.slopes),
            )
            for s in program.stages
        ]
        return [
            *stages,
            groups[0] == groups[-1],
            program.clusters is None,
            bool(program.by),
            program.is_complex,
        ]

    return shape(derived) == shape(planned) and all(
        (ours.is_constrained or not theirs.is_constrained)
        and (theirs.is_contained or not ours.is_contained)
        for ours, theirs in zip(derived.stages, planned.stages, strict=True)
    )
