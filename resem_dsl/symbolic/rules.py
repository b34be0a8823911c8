"""The three rules that give every result: choose, constrain and adjust.

Each takes the error term of one stage and returns it changed, with the step that shows how.
"""

import functools
import operator

import attrs
import sympy as sp

from resem_dsl.compiler.program import Stage
from resem_dsl.symbolic.moments import Moments, scalar
from resem_dsl.symbolic.notation import Entry, Expr, L, v
from resem_dsl.symbolic.tier_terms import TierTerm, in_words, tier_terms, tiers_of
from resem_dsl.terms.labels import joined
from resem_dsl.terms.node import name_text


@attrs.frozen
class Equation:
    left: Expr
    right: Expr
    relation: str = "="  # Or "~", for having the same limit law.


@attrs.frozen
class Step:
    """One step of a derivation: the `rule` applied, what it does in words, and its result."""

    rule: str
    text: str
    equations: tuple[Equation, ...] = ()


@attrs.frozen
class ErrorTerm:
    """A stage's part of the error has variance `total` without its constraint.

    The constraint turns the part `balanced` of that into a multiple of L(*constraint). Any
    but a plain ball has `tiers` instead, which share that part out.
    """

    moments: Moments
    total: Expr
    balanced: Expr = sp.S.Zero
    constraint: tuple[Expr, Expr] = (sp.S.One, sp.oo)
    tiers: tuple[TierTerm, ...] = ()

    def in_tiers(self, tiers: tuple[TierTerm, ...], **changes: Expr) -> "ErrorTerm":
        balanced = sp.Add(*(tier.reached for tier in tiers))
        return attrs.evolve(self, balanced=balanced, tiers=tiers, **changes)

    @property
    def tier_names(self) -> list[Expr]:
        return list(
            dict.fromkeys(name for tier in self.tiers for name in (tier.reached, tier.left))
        )

    @property
    def saving(self) -> Expr:
        """The variance that the constraint removes."""
        if self.tiers:
            return sp.Add(*(sp.factor(tier.reached - tier.left) for tier in self.tiers))
        return (1 - v(*self.constraint)) * self.balanced

    @property
    def bounded(self) -> Expr:
        if self.tiers:
            return sp.Add(*(tier.bounded for tier in self.tiers))
        return sp.sqrt(self.balanced) * L(*self.constraint)


def equations(moments: Moments, *names: Expr) -> tuple[Equation, ...]:
    """The definitions of those `names` that have one."""
    glossary = moments.notation.glossary
    return tuple(Equation(name, glossary[name].definition) for name in names if name in glossary)


def choose(moments: Moments) -> tuple[ErrorTerm, Step]:
    stage = moments.stage
    name = f"V_{stage.role.letter}"
    total = moments.notation.define(
        f"V_{stage.role.subscript}", name, f"the variance from {stage.role.name}", moments.total()
    )
    if not stage.split.drops and moments.notation.is_plain_difference:
        text = (
            "Random assignment acts on r0 Y(1) + r1 Y(0). It adds a Gaussian error with "
            "1 / (r1 r0) times the variance of that."
        )
    elif not stage.split.drops:
        text = (
            "Random assignment shows each arm's outcome in its share of the units. It adds a "
            "Gaussian error. Its variance has a term for each arm, the squared weight times the "
            "outcome's variance over the share, less the variance of the unit effects, which are "
            "the weighted sums of a unit's outcomes."
        )
    else:
        subject = "outcome" if moments.target == "y" else "unit effects"
        text = (
            f"Random sampling acts on the {subject}. It adds a Gaussian error with 1 - f times "
            f"the variance of the {subject}."
        )
    if moments.notation.program.is_complex:
        text += f" {_units_in_words(stage)}"
    if stage.groups:
        text += f" The {stage.role.groups} are drawn independently, so their variances add."
    shown = equations(moments, total) or (Equation(sp.Symbol(name), total),)
    return ErrorTerm(moments, total), Step(f"Choose ({stage.role.name})", text, shown)


def _units_in_words(stage: Stage) -> str:
    """What the variances of a complex design's stage are between."""
    mechanism = stage.mechanism
    units = "individuals"
    if mechanism.clusters is not None:
        units = f"the clusters of {mechanism._cluster_text}"
    text = f"Here that variance is between {units}"
    if stage.groups:
        text += f" within each {stage.role.group} of {joined(list(map(name_text, stage.groups)))}"
    if mechanism._is_given:
        return f"{text}, times their weights. They count as drawn with replacement, so f is 0."
    if not mechanism._is_even:
        return (
            f"{text}, each divided by its chance and counted by chance * (1 - chance). That is "
            "Hajek's formula, in which a unit taken for certain adds nothing."
        )
    return (
        text + ", with their weights, on average over the earlier stages" * stage.is_weighed + "."
    )


def share_explained(
    moments: Moments, letter: str, subscript: str, V: Expr
) -> tuple[Expr, Equation]:
    """The R squared of a covariate set at this stage, and the equation that defines it."""
    latex, text = f"R^2_{subscript}", f"R2_{subscript.strip('{}')}"
    about = f"the share of V that {letter} explains at {moments.stage.role.name}"
    explained = moments.explained(letter)
    value = explained / V if V != 0 else sp.S.Zero
    name = moments.notation.define(latex, text, about, value)
    return name, Equation(name or moments.notation.symbol(latex, text, about), value)


def _has_tiers(stage: Stage) -> bool:
    return stage.is_constrained and not stage.is_plain


def constrain(term: ErrorTerm, V: Expr) -> tuple[ErrorTerm, Expr, Step]:
    """Also returns the stage's R squared."""
    moments, stage = term.moments, term.moments.stage
    role = stage.role
    if _has_tiers(stage):
        term = term.in_tiers(tier_terms(moments, moments.cross(role.balanced)))
        about = f"the share of V that the criterion reaches at {role.name}"
        share = term.balanced / V if V != 0 else sp.S.Zero
        R2 = moments.notation.define(f"R^2_{role.subscript}", f"R2_{role.letter}", about, share)
        shown = equations(moments, *term.tier_names, R2)
        return term, R2, Step(f"Constrain ({role.name})", in_words(moments), shown)
    R2, equation = share_explained(moments, role.balanced, role.subscript, V)
    text = f"{role.balanced} explains a share of the variance from {stage.role.name}. "
    if not stage.mechanism._has_limit_law:
        text += (
            "Greedy pair switching removes most of that share, but it has no known limit law. "
            "What follows treats it as complete randomization, which is conservative."
        )
    elif not stage.is_constrained:
        text += "The threshold accepts every draw, so that share stays Gaussian."
    else:
        text += (
            "The criterion turns that share from a Gaussian into the constrained Gaussian L, "
            "whose variance is v, and leaves the rest alone."
        )
        if moments.is_stacked:
            text += " Each covariate has a difference from arm 0 for every other arm to constrain."
        term = attrs.evolve(term, balanced=V * R2, constraint=moments.notation.constraint(stage))
    return term, R2, Step(f"Constrain ({stage.role.name})", text, (equation,))


@attrs.frozen
class Adjustment:
    """A stage's term under any coefficient and at the `optimum`, and its covariates' share."""

    for_any: ErrorTerm
    at_optimum: ErrorTerm
    optimum: Expr
    R2: Expr


def adjust(term: ErrorTerm, V: Expr) -> tuple[Adjustment, list[Step]]:
    moments, stage, notation = term.moments, term.moments.stage, term.moments.notation
    role = stage.role
    D, Z, name = role.adjusted, role.balanced, role.coefficient
    R2, R2_equation = share_explained(moments, D, D, V)
    gram, cross, scale = moments.between(D, D), moments.cross(D), moments.scale
    bold = rf"\boldsymbol{{\{name}}}"
    entry = Entry(
        name, f"the coefficients on {D}", ("coefficients", notation.program.stages.index(stage))
    )
    b = notation.matrix(bold, cross.shape, entry)
    is_contained = stage.is_contained or "contained" in notation.assumptions
    explained_gram = moments.projected(D, Z) if stage.is_constrained else 0 * gram
    shown = [R2_equation]
    if _has_tiers(stage):
        return _adjust_in_tiers(term, V, b, R2, R2_equation, is_contained)

    if is_contained:
        # What the stage acts on is its projection on D plus a residual. Z lies in the span of D,
        # so the residual is uncorrelated with both, and only the miss b - projection matters.
        about = f"the projection coefficients on {D}"
        origin = notation.define(rf"\tilde{{{bold}}}", f"{name}~", about, gram.I * cross)
        shown += equations(moments, origin)

        def moved(miss: Expr) -> ErrorTerm:
            total = term.total - V * R2 + scale * _quadratic(miss, gram)
            balanced = scale * _quadratic(miss, explained_gram)
            return attrs.evolve(term, total=total, balanced=balanced)
    else:
        origin = sp.ZeroMatrix(*b.shape)
        explained_cross = moments.between(D, Z) * moments.between(Z, Z).I * moments.cross(Z)

        def moved(miss: Expr) -> ErrorTerm:
            def change(square: Expr, linear: Expr) -> Expr:
                return scale * (_quadratic(miss, square) - 2 * scalar(miss.T * linear))

            total = term.total + change(gram, cross)
            balanced = term.balanced + change(explained_gram, explained_cross)
            return attrs.evolve(term, total=total, balanced=balanced)

    unknown = sp.MatrixSymbol("x", *b.shape)
    objective = moved(unknown).total - moved(unknown).saving
    best = minimum(objective, unknown, scale, [gram, explained_gram])
    star = notation.define(f"{bold}^*", f"{name}*", "the variance-minimising coefficients", best)
    optimum = origin + star

    def named(changed: ErrorTerm, at: str, text: str) -> tuple[ErrorTerm, tuple[Equation, ...]]:
        S = role.letter
        about = f"the variance from {stage.role.name}, adjusted by {text}, before any criterion"
        total = notation.define(f"V_{S}({at})", f"V_{S}({text})", about, changed.total)
        about = f"the part of V_{S}({text}) that {Z} explains"
        balanced = notation.define(f"Q_{S}({at})", f"Q_{S}({text})", about, changed.balanced)
        changed = attrs.evolve(changed, total=total, balanced=balanced)
        return changed, equations(moments, total, balanced)

    for_any, general = named(moved(b - origin), bold, name)
    at_optimum = moved(star)
    result: tuple[Equation, ...] = (Equation(b, optimum),)
    if not best.is_ZeroMatrix:
        at_optimum, result = named(at_optimum, f"{bold}^*", f"{name}*")
        result = (*equations(moments, star), *result)
    text = (
        f"Adjusting for {D} subtracts {name}'{D} from what {role.name} acts on. The first two "
        f"rules then apply as before, and the variance is quadratic in {name}."
    )
    steps = [
        Step(f"Adjust ({stage.role.name})", text, (*shown, *general)),
        Step(f"Minimise over {name}", _which_case(moments, is_contained), result),
    ]
    if moments.is_stacked and is_contained and moments.grouping is None:
        steps.append(_arm_slopes(moments))
    return Adjustment(for_any, at_optimum, optimum, R2), steps


def _adjust_in_tiers(
    term: ErrorTerm, V: Expr, b: Expr, R2: Expr, R2_equation: Equation, is_contained: bool
) -> tuple[Adjustment, list[Step]]:
    """The coefficients `b` move the estimate's covariance with the imbalance, in every tier."""
    moments, notation, role = term.moments, term.moments.notation, term.moments.stage.role
    D, Z, name = role.adjusted, role.balanced, role.coefficient
    gram, cross = moments.between(D, D), moments.cross(D)

    def moved(by: Expr, latex: str, text: str) -> tuple[ErrorTerm, tuple[Equation, ...]]:
        linear = sp.S.Zero if by.is_ZeroMatrix else scalar(by.T * cross)
        total = term.total + moments.scale * (_quadratic(by, gram) - 2 * linear)
        about = f"the variance from {role.name}, adjusted by {text}, before any criterion"
        total = notation.define(
            f"V_{role.subscript}({latex})", f"V_{role.letter}({text})", about, total
        )
        rest = moments.cross(Z) - moments.between(D, Z).T * by
        own = term.in_tiers(tier_terms(moments, rest, f"({latex})", f"({text})"), total=total)
        return own, equations(moments, total, *own.tier_names)

    for_any, general = moved(b, b.name, name)
    about = "the variance-minimising coefficients"
    best = _least([] if is_contained else [term], D, gram, cross)
    star = notation.define(f"{b.name}^*", f"{name}*", about, best)
    at_optimum, result = term.in_tiers((), total=term.total - V * R2), tuple[Equation, ...]()
    if not is_contained:
        at_optimum, result = moved(star, f"{b.name}^*", f"{name}*")
    text = f"Adjusting for {D} subtracts {name}'{D} from what {role.name} acts on, in every tier."
    return Adjustment(for_any, at_optimum, star, R2), [
        Step(f"Adjust ({role.name})", text, (R2_equation, *general)),
        Step(
            f"Minimise over {name}",
            _which_case(moments, is_contained),
            (*equations(moments, star), *result),
        ),
    ]


def _least(terms: list[ErrorTerm], D: str, gram: Expr, cross: Expr) -> Expr:
    """The coefficients on `D`, with what the criteria of these `terms` have saved discounted."""
    for moments in (term.moments for term in terms):
        stage, Z = moments.stage, moments.stage.role.balanced
        if not (stage.is_constrained and stage.mechanism._has_limit_law):
            continue
        saved = (
            [tier.omega - tier.gamma for tier in tiers_of(moments)]
            if _has_tiers(stage)
            else [(1 - v(*moments.notation.constraint(stage))) * moments.between(Z, Z).I]
        )
        through = moments.between(D, Z) * functools.reduce(operator.add, saved)
        gram, cross = gram - through * moments.between(D, Z).T, cross - through * moments.cross(Z)
    return cross if cross.is_ZeroMatrix else sp.MatMul(sp.Inverse(gram), cross)


def arm_slope(moments: Moments, outcome: str) -> Expr:
    """The projection coefficient of an arm's outcome on the stage's adjustment covariates."""
    D, moment = moments.stage.role.adjusted, moments.notation.moment
    return moment(D, D, None, None).I * moment(D, outcome, None, None)


def _arm_slopes(moments: Moments) -> Step:
    names = [
        moments.notation.define(
            rf"\boldsymbol{{b}}_{{{arm}}}",
            f"b{arm}",
            f"arm {arm}'s slopes",
            arm_slope(moments, arm),
        )
        for arm, *_ in moments.parts
    ]
    text = (
        "beta has a block for each arm's difference from arm 0. At the optimum, it corrects each "
        "arm's mean by that arm's own projection on C, whatever the weights. So one regression, "
        "Lin's, is best for every effect at once."
    )
    return Step("Each arm's slopes", text, equations(moments, *names))


def regress(term: ErrorTerm) -> tuple[ErrorTerm, Step]:
    """The adjustment rule for slopes that are not the optimal ones, but set in another way."""
    stage, notation = term.moments.stage, term.moments.notation
    program = notation.program
    star = "**" if stage.split.drops and program.has_arms else "*"
    adjusted, role = attrs.evolve(term.moments, star=star), stage.role
    name, about = f"V_{role.letter}", f"the variance from {role.name} for the adjusted outcomes"
    total = notation.define(f"V_{role.subscript}^*", f"{name}*", about, adjusted.total())
    balanced = sp.S.Zero
    is_removed = stage.slopes == "separate" and stage.removes_balanced
    result = term.in_tiers((), total=total)
    if _has_tiers(stage) and not (is_removed and not program.is_ratio):
        result = result.in_tiers(tier_terms(adjusted, adjusted.cross(role.balanced), "^*", "*"))
    elif stage.is_constrained and not (is_removed and not program.is_ratio):
        name, about = f"Q_{role.letter}", f"the part of that which {role.balanced} explains"
        balanced = notation.define(
            f"Q_{role.subscript}^*", f"{name}*", about, adjusted.explained(role.balanced)
        )
        result = attrs.evolve(result, balanced=balanced)
    shown = equations(adjusted, total, balanced, *result.tier_names)
    if stage.number > 1:
        text = "This stage acts on what that adjustment leaves, too."
        return result, Step(f"Adjust ({role.name})", text, shown)
    D, subject = role.adjusted, "Each arm's outcome" if notation.program.has_arms else "The outcome"
    how = {
        "separate": f"the slopes of its own regression on {D}",
        "shared": f"the slopes of one regression on {D} for all the arms, which are the mean of "
        "the arms' own slopes, weighted by their shares",
    }.get(stage.slopes if stage.coefficients is None else "", f"the fixed coefficients on {D}")
    if notation.program.clusters is not None and stage.coefficients is None:
        how += ". The regression is of the clusters' means, weighted by their sizes"
    text = (
        f"{subject} loses its fit by {how}. {'A star marks' if star == '*' else 'Two stars mark'} "
        "what is left. The first two rules then apply to that."
    )
    return result, Step(f"Adjust ({role.name})", text, shown)


def joint_optimum(terms: list[ErrorTerm], V: Expr) -> tuple[Expr, Expr, Step]:
    """The best coefficients for stages that share one adjustment, and its covariates' share."""
    notation, role = terms[0].moments.notation, terms[0].moments.stage.role
    D, name = role.adjusted, role.coefficient
    gram, cross = (
        functools.reduce(operator.add, parts)
        for parts in zip(
            *((x.moments.between(D, D), x.moments.cross(D)) for x in terms), strict=True
        )
    )
    explained = scalar(cross.T * sp.Inverse(gram) * cross) if not cross.is_ZeroMatrix else 0
    about = f"the share of V that {D} explains"
    R2 = notation.define(f"R^2_{D}", f"R2_{D}", about, explained / V if V != 0 else sp.S.Zero)
    best = _least(terms, D, gram, cross)
    bold = rf"\boldsymbol{{\{name}}}^*"
    star = notation.define(bold, f"{name}*", "the variance-minimising coefficients", best)
    text = (
        f"Any fixed {name} on {D} leaves a variance that is quadratic in it"
        f"{', summed over the sampling stages' * (len(terms) > 1)}. This is its minimum, with what "
        "any criterion has balanced discounted. Adjust estimates a regression's slopes instead, "
        f"which are steadier in a study. To use these, fix them with {name}=."
    )
    return star, R2, Step(f"Minimise over {name}", text, equations(terms[0].moments, R2, star))


def _quadratic(vector: Expr, matrix: Expr) -> Expr:
    if vector.is_ZeroMatrix or matrix.is_ZeroMatrix:
        return sp.S.Zero
    return scalar(sp.MatMul(sp.Transpose(vector), matrix, vector))


def minimum(objective: Expr, unknown: Expr, scale: Expr, symmetric: list[Expr]) -> Expr:
    """Where the gradient of a convex quadratic in the vector `unknown` vanishes."""
    size = unknown.shape[0]
    curvature, pull = sp.ZeroMatrix(size, size), sp.ZeroMatrix(size, 1)
    forms = sorted((form for form in objective.atoms(sp.Trace) if form.has(unknown)), key=str)
    marks = {form: sp.Dummy() for form in forms}
    for form, mark in marks.items():
        weight = sp.diff(objective.xreplace(marks), mark) / (2 * scale) if scale != 0 else 0
        gradient = form.diff(unknown).xreplace({matrix.T: matrix for matrix in symmetric}).doit()
        if gradient.has(unknown):
            curvature += weight * gradient.xreplace({unknown: sp.Identity(size)}).doit()
        else:
            pull -= weight * gradient
    return pull if pull.is_ZeroMatrix else sp.MatMul(sp.Inverse(curvature), pull)


def _which_case(moments: Moments, is_contained: bool) -> str:
    stage = moments.stage
    D, Z = stage.role.adjusted, stage.role.balanced
    start = "Setting the gradient to zero gives the optimum. "
    if not stage.is_constrained:
        return f"{start}With no constraint at this stage, it is the projection coefficient."
    if is_contained:
        return (
            f"{start}{D} contains {Z}, so it is the projection coefficient, whatever the "
            "threshold. It removes the constrained part, and it shortens every quantile range."
        )
    missing = ", ".join(str(term) for term in stage.balanced if term not in stage.adjustable)
    return (
        f"{start}{D} does not contain {Z}, because it lacks {missing}. The optimum therefore "
        "discounts what the criterion has already balanced, and is not the projection "
        "coefficient. It minimises the variance, but not every quantile range."
    )
