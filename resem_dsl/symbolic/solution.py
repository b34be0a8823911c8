"""Apply the rules to a program's stages in turn, and put their terms together."""

import math
from functools import lru_cache
from itertools import compress

import attrs
import sympy as sp

from resem_dsl.compiler.program import Effect, Program, Stage
from resem_dsl.criteria.criterion import Criterion
from resem_dsl.criteria.thresholds import BestOf
from resem_dsl.language.design import Adjust
from resem_dsl.mechanisms.mechanism import Mechanism
from resem_dsl.mechanisms.sizes import Allocation, Split
from resem_dsl.symbolic import rules
from resem_dsl.symbolic.moments import Moments, added
from resem_dsl.symbolic.notation import Expr, Notation
from resem_dsl.symbolic.rules import Equation, ErrorTerm, Step
from resem_dsl.terms.covariates import Named, union
from resem_dsl.terms.labels import Clusters
from resem_dsl.terms.roles import ROLES, Role


@attrs.frozen(eq=False)
class Solution:
    """`results` are in terms of the names that `steps` define. `terms` are the estimator's own."""

    notation: Notation
    steps: tuple[Step, ...]
    results: dict[str, Expr]
    terms: tuple[ErrorTerm, ...]


@attrs.frozen
class _Outline(Mechanism):
    """As much of a mechanism as the formulas depend on."""

    _role: Role  # type: ignore[misc]
    _split: Split
    _groups: tuple[str, ...]
    _has_limit_law: bool  # type: ignore[misc]
    clusters: Clusters
    _is_even: bool  # type: ignore[misc]
    _is_given: bool  # type: ignore[misc]


def formulas(program: Program) -> Solution:
    """A solution to evaluate. Programs that differ only in names and numbers share one."""
    terms = union(program.covariates, *(stage.adjustable for stage in program.stages))
    plain = {term: Named(str(at)) for at, term in enumerate(terms)}

    def outlined(tier: Criterion) -> Criterion:
        distance = attrs.evolve(
            tier._distance, covariates=tuple(map(plain.__getitem__, tier.covariates))
        )
        threshold = BestOf(2) if tier._is_ranked else 1.0
        return Criterion(distance, threshold if tier._is_binding else math.inf)

    def outline(stage: Stage) -> Stage:
        mechanism, split = stage.mechanism, stage.split
        sizes = (Allocation(()) if split.is_by_group else 1,) * len(split.parts)
        known = (
            stage.groups,
            mechanism._has_limit_law,
            mechanism.clusters,
            mechanism._is_even,
            mechanism._is_given,
        )
        tiers = tuple(map(outlined, stage.criterion._tiers))
        return attrs.evolve(
            stage,
            mechanism=_Outline(mechanism._role, attrs.evolve(split, sizes=sizes), *known),
            criterion=stage.criterion._with_tiers(tiers),
            adjustable=tuple(plain[term] for term in stage.adjustable),
            coefficients=None if stage.coefficients is None else (),
        )

    stages = tuple(map(outline, program.stages))
    return _solve_once(attrs.evolve(program, design=Adjust(), stages=stages, by=program.by[:1]))


@lru_cache(maxsize=256)
def _solve_once(program: Program) -> Solution:
    return solve(program, only_effect(program), ())


def only_effect(program: Program) -> Effect | None:
    return program.effects[0] if len(program.effects) == 1 else None


def solve(program: Program, effect: Effect | None, assumptions: tuple[str, ...]) -> Solution:
    """For one effect, or without one for any weights on the arms."""
    notation, steps = Notation(program, effect, assumptions), _preliminaries(program)
    notation.size()  # Symbols print in the order in which they are made, and this one leads.
    results: dict[str, Expr] = dict.fromkeys(("R2_S", "R2_T", "R2_E", "R2_C"), sp.S.Zero)
    results |= dict.fromkeys(("beta", "gamma"), sp.ZeroMatrix(0, 1))

    chosen = [rules.choose(Moments(notation, stage)) for stage in program.stages]
    steps += [step for _, step in chosen]
    total = added(*(notation.expanded(term.total) for term, _ in chosen))
    if program.is_complex:  # Each stage has its own symbols, so the terms stay apart.
        total = sp.Add(*(term.total for term, _ in chosen))
    about = "the variance of the unadjusted estimator without any criterion"
    V = results["V"] = notation.define(r"V_{\tau\tau}", "V", about, total)
    text = "The stages' errors are uncorrelated, so their variances add."
    text = text if len(chosen) > 1 else "There is no other stage, so this is the whole variance."
    steps.append(Step("Total", text, (Equation(V or sp.Symbol("V"), total),)))

    plain, own, general, unconstrained = [], [], [], []
    for term, _ in chosen:
        stage, role = term.moments.stage, term.moments.stage.role
        if stage.balanced:
            term, R2, step = rules.constrain(term, V)
            results[f"R2_{stage.mechanism._role.letter}"] += R2
            steps.append(step)
        plain.append(term)
        final, for_any, without_criterion = term, term, term.total
        if program.is_complex:
            if (program.stages[0] if stage.split.drops else stage).is_adjusted:
                final, step = rules.regress(term)
                for_any, without_criterion = final, final.total
                steps.append(step)
        elif stage.adjustable:
            adjustment, shown = rules.adjust(term, V)
            results[role.coefficient] = adjustment.optimum
            results[f"R2_{role.adjusted}"] = adjustment.R2
            if is_regressed(notation, stage):
                final, step = rules.regress(term)
                for_any, without_criterion = final, final.total
                steps.append(step)
            elif stage.is_adjusted:
                steps += shown
                for_any = final = adjustment.for_any
                without_criterion = final.total
                if stage.coefficients is None:
                    final, without_criterion = adjustment.at_optimum, term.total - V * adjustment.R2
        own.append(final)
        general.append(for_any)
        unconstrained.append(without_criterion)

    for kind in ROLES if program.is_complex else ():
        alike = [term for term in plain if term.moments.stage.mechanism._role is kind]
        if alike and alike[0].moments.stage.adjustable:
            results[kind.coefficient], results[f"R2_{kind.adjusted}"], step = rules.joint_optimum(
                alike, V
            )
            steps += [step] * alike[0].moments.stage.is_adjusted

    def summed(parts: list[Expr]) -> Expr:
        """A sum over the stages, with the stages' own variances written as V."""
        changes = [part - term.total for part, term in zip(parts, plain, strict=True)]
        if any(part.is_Symbol and change != 0 for part, change in zip(parts, changes, strict=True)):
            return sp.Add(*parts)
        return V + sp.Add(*changes)

    def variance(terms: list[ErrorTerm]) -> Expr:
        return summed([term.total for term in terms]) - sp.Add(*(term.saving for term in terms))

    def law(terms: list[ErrorTerm]) -> Expr:
        gaussian = summed([t.total for t in terms]) - sp.Add(*(t.balanced for t in terms))
        eps = notation.symbol(r"\varepsilon", "eps", "a standard Gaussian, independent of each L")
        return sp.sqrt(_factored(gaussian, V)) * eps + sp.Add(*(term.bounded for term in terms))

    def gain(before: Expr) -> Expr:
        if before == 0:
            return sp.S.Zero
        before, saved = _factored(before, V), _factored(before - variance(own), V)
        return min(saved / before, 1 - _factored(variance(own), V) / before, key=sp.count_ops)

    results |= {
        "law": law(own),
        "law_for_any": law(general),
        "variance": _factored(variance(own), V),
        "gaussian": summed([term.total for term in own]) - sp.Add(*(t.balanced for t in own)),
        "reduction": gain(V),
        "gain_from_design": gain(summed(unconstrained)),
        "gain_from_analysis": gain(variance(plain)),
        "excess": _excess(notation, [term.moments for term in plain]) + _uncredited(own),
    }
    return Solution(notation, (*steps, *_conclusions(notation, results)), results, tuple(own))


def is_regressed(notation: Notation, stage: Stage) -> bool:
    """Whether the stage's slopes are given for each arm, and not on the arms' differences."""
    is_fixed = stage.is_adjusted and stage.coefficients is not None and not stage.split.drops
    return stage.slopes != "optimal" or (is_fixed and not notation.is_plain_difference)


def _factored(expr: Expr, V: Expr) -> Expr:
    terms = sp.Add.make_args(expr)
    if V == 0 or not all(V in sp.Mul.make_args(term) for term in terms):
        return expr
    return V * sp.Add(*(term / V for term in terms))


def _excess(notation: Notation, stages: list[Moments]) -> Expr:
    """The variance estimate counts the unexplained effect variance in full, not 1 - f of it."""
    program, last = notation.program, stages[-1]
    if not program.has_arms:
        return sp.S.Zero
    if program.is_complex:
        about = "what the estimate counts of the effects' unexplained variance, beyond its due"
        is_constant = notation.moment("rho", "rho", None, None) == 0
        return sp.S.Zero if is_constant else notation.symbol("U", "U", about, "excess")
    if not any(moments.grouping for moments in stages) and last.stage.slopes != "optimal":
        return notation.fraction(None) * notation.moment("rho", "rho", None, None)
    if not any(moments.grouping for moments in stages):
        known = set(program.regressors)
        letter = "C" if known == set(last.stage.adjustable) and not program.is_ratio else "F"
        explained = notation.moment("tau", "tau", letter, None) if known else 0
        return notation.fraction(None) * (notation.moment("tau", "tau", None, None) - explained)
    counted = last.summed(notation.moment("rho", "rho", None, last.grouping))
    if not program.samplings:
        return counted
    first = stages[0]
    due = first.summed(-first.factor * notation.moment("rho", "rho", None, first.grouping))
    return added(counted, due)


def _uncredited(terms: list[ErrorTerm]) -> Expr:
    """What balance saves after a shared slope or a regression of clusters, the estimate misses."""
    last, program = terms[-1].moments.stage, terms[-1].moments.notation.program
    if program.is_complex:
        stages = [term.moments.stage for term in terms]
        is_lost = [not program.is_credited(x) if x.split.drops else x.is_adjusted for x in stages]
        return sp.Add(*(term.saving for term in compress(terms, is_lost)))
    is_shared = last.slopes == "shared" and last.removes_balanced
    if not (is_shared or (program.is_ratio and last.is_adjusted)):
        return sp.S.Zero
    return sp.Add(*(term.saving for term in terms))


def _preliminaries(program: Program) -> list[Step]:
    steps = []
    if program.is_complex:
        text = (
            "A weighted mean is a ratio of two weighted totals. To first order, its error is that "
            "of the weighted total of (outcome - mean), over the population's size. Each stage "
            "acts on that total, as the later stages give it on average. So each adds a term, with "
            "variances between its own units. With equal clusters and weights, those are the plain "
            "variances of the clusters' means, and of the individuals within a cluster."
        )
        steps.append(Step("Normalise (weights)", text))
    elif program.is_ratio:
        text = (
            "A mean over individuals is a ratio of two totals over clusters. To first order, its "
            "error is that of the mean over clusters of (total - mean * size) / (mean size). So "
            "each cluster becomes one unit with that value, for each outcome and each covariate "
            "that is adjusted for, and the rules apply to those. Every moment below is between "
            "clusters. With equal sizes, these are the clusters' means."
        )
        steps.append(Step("Normalise (clusters)", text))
    elif program.clusters is not None:
        text = (
            "Each cluster becomes one unit, whose outcomes and covariates are its totals divided "
            "by the mean cluster size. The mean over these units is the mean over individuals, so "
            "the rules apply to them unchanged. Every moment below is between clusters."
        )
        steps.append(Step("Aggregate", text))
    if program.by:
        text = (
            "A subgroup's mean is a ratio of two totals. To first order, its error is that of the "
            "mean of (outcome - subgroup's mean) / (subgroup's share) for its members, and 0 for "
            "the others. Every outcome below is that variable, or for a difference between two "
            "subgroups the difference of two such."
        )
        text += " So is C." * (program.has_arms and program.stages[-1].is_adjusted)
        steps.append(Step("Normalise", text))
    if program.is_joint:
        text = (
            "Accepting the sample and the assignment together gives, in the limit, the same draws "
            "as accepting them in turn. So the stages can be taken one at a time."
        )
        steps.append(Step("Separate", text))
    return steps


def _conclusions(notation: Notation, results: dict[str, Expr]) -> list[Step]:
    program = notation.program

    def name(latex: str, text: str) -> Expr:
        return notation.symbol(latex, text, "")

    n = notation.size().name
    target = ("tau", r"\tau") if program.has_arms else ("ybar", r"\bar{y}")
    hat = r"\hat{\tau}" if program.has_arms else r"\hat{y}"
    error = name(rf"\sqrt{{{n}}}\,({hat} - {target[1]})", f"sqrt({n}) (estimate - {target[0]})")
    variance = name(r"\mathrm{variance}", "variance")
    is_adjusted = any(stage.is_adjusted for stage in program.stages)

    steps = []
    if results["law_for_any"] != results["law"] and program.has_limit_law:
        text = (
            "For any fixed coefficients, the law is separable: each stage's coefficients enter "
            "through that stage's terms alone. Estimating the optimal ones costs nothing in the "
            "limit."
        )
        steps.append(
            Step("Any coefficients", text, (Equation(error, results["law_for_any"], "~"),))
        )

    text = "The reduction is the share of V that the criteria and the adjustment remove."
    gains = [Equation(name(r"\mathrm{reduction}", "reduction"), results["reduction"])]
    if is_adjusted:
        text += (
            " The gain from design is the share of variance that the criteria save, given the "
            "adjustment. The gain from analysis is what the adjustment saves, given the criteria."
        )
        for kind in ("design", "analysis"):
            gain = name(rf"\mathrm{{gain}}_{{\mathrm{{{kind}}}}}", f"gain from {kind}")
            gains.append(Equation(gain, results[f"gain_from_{kind}"]))
    if results["reduction"] != 0:
        steps.append(Step("Gains", text, tuple(gains)))

    if results["excess"] != 0:
        text = (
            "No unit shows both of its outcomes, so the part of the effects' variance that no "
            "covariate explains cannot be estimated. The estimated variance therefore tends to "
            "the true one plus an excess, and intervals are conservative."
        )
        for letter in "CF":
            if any(rf"\mid {letter}" in name.name for name in results["excess"].free_symbols):
                text += f" Here {letter} is every covariate that the analysis uses."
        excess = Equation(name(r"\mathrm{excess}", "excess"), results["excess"])
        steps.append(Step("Estimated variance", text, (excess,)))

    if not program.has_limit_law:
        text = (
            "The greedy design has no limit law. The variance below is that of complete "
            "randomization, and the intervals of analyze rest on it, so they are conservative."
        )
        return [*steps, Step("No limit law", text, (Equation(variance, results["variance"]),))]
    law = (Equation(error, results["law"], "~"), Equation(variance, results["variance"]))
    return [*steps, Step("The limit law", "In large samples, the design's estimator has:", law)]
