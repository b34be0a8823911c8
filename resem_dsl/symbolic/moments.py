"""A stage's covariances, plain or summed over its groups. The rules see no difference."""

from functools import cached_property

import attrs
import sympy as sp

from resem_dsl.compiler.program import Stage
from resem_dsl.symbolic.notation import Entry, Expr, Grouping, Notation, kron, stack

_SHARE = Entry("pi", "the population share", ("share",))


@attrs.frozen(eq=False)
class Moments:
    """A stage's parts show values, and it adds the variance of a weighted sum of their means.

    With two parts, that is a factor c times the variance of one combination, which it `acts_on`.
    Scalars include c. Matrices leave out `scale`, which is c unless that varies between groups.
    With more parts, a matrix has a block for each part's difference from the first.
    With a `star`, the outcomes are the adjusted ones.
    """

    notation: Notation
    stage: Stage
    star: str = ""

    @property
    def target(self) -> str:
        return self.notation.target + self.star

    @cached_property
    def grouping(self) -> Grouping | None:
        return self.notation.grouping(self.stage)

    @cached_property
    def parts(self) -> list[tuple[str, Expr, Expr]]:
        """For each kept part: the variable that it shows, its weight, and its share of the kept."""
        notation = self.notation
        if self.stage.split.drops:
            return [(self.target, sp.S.One, sp.S.One)]
        outcomes = [name + self.star for name in notation.outcomes]
        shares = notation.arm_shares(self._if_by_group(self.stage))
        return list(zip(outcomes, notation.contrast, shares, strict=True))

    @cached_property
    def kept(self) -> Expr:
        """The fraction of its units that the stage keeps."""
        if self.stage.split.drops:
            return self.notation.fraction(self._if_by_group(self.stage))
        return sp.S.One

    @property
    def is_stacked(self) -> bool:
        return len(self.parts) > 2

    @cached_property
    def acts_on(self) -> dict[str, Expr]:
        if len(self.parts) == 1:
            return {self.target: sp.S.One}
        (zero, c0, r0), (one, c1, r1) = self.parts
        return {one: c1 * r0, zero: -c0 * r1}

    @cached_property
    def factor(self) -> Expr:
        if self.is_stacked:
            return sp.S.One
        return 1 - self.kept if len(self.parts) == 1 else 1 / sp.Mul(*(r for *_, r in self.parts))

    @property
    def scale(self) -> Expr:
        return self.factor if self.grouping is None else sp.S.One

    def total(self) -> Expr:
        return self.summed(self._variance(None))

    def explained(self, letter: str) -> Expr:
        if self.grouping is None:
            return self._variance(letter)
        return scalar(self.cross(letter).T * self.between(letter, letter).I * self.cross(letter))

    def cross(self, letter: str) -> Expr:
        """The covariance of a covariate set with what the stage acts on."""
        if self.is_stacked:
            first, *others = (
                weight / share * self.notation.moment(letter, name, None, self.grouping)
                for name, weight, share in self.parts
            )
            blocks = [other - first for other in others]
            is_zero = all(block == 0 or getattr(block, "is_ZeroMatrix", False) for block in blocks)
            return self._named(letter, self.target, sp.S.Zero if is_zero else stack(*blocks))
        terms = [
            weight * self.notation.moment(letter, outcome, None, self.grouping)
            for outcome, weight in self.acts_on.items()
        ]
        return self._named(letter, self.target, sum(terms[1:], terms[0]))

    def between(self, left: str, right: str) -> Expr:
        moment = self.notation.moment(left, right, None, self.grouping)
        if self.is_stacked:
            moment = kron(self.notation.arm_differences(self._if_by_group(self.stage)), moment)
        return self._named(left, right, moment)

    def projected(self, letter: str, given: str) -> Expr:
        """The covariance of one covariate set's projection on another."""
        if self.grouping is None and not self.is_stacked:
            return self.notation.moment(letter, letter, given, None)
        between = self.between(letter, given)
        about = f"the part of V({letter},{letter}) that {given} explains"
        latex = rf"\boldsymbol{{V}}_{{{letter}{letter} \mid {given}}}"
        value = between * self.between(given, given).I * between.T
        return self.notation.define(latex, f"V({letter},{letter}|{given})", about, value)

    def summed(self, term: Expr) -> Expr:
        """n times the sum of pi**2 / n_j times `term`, which is pi times it at equal rates."""
        grouping, notation = self.grouping, self.notation
        if grouping is None or term == 0:
            return term
        if notation.program.is_complex:
            return self._in_complex(grouping, term)
        weight = notation.per_group(grouping, r"\pi", _SHARE)
        if any(map(self._if_by_group, notation.program.samplings)):
            letter = notation.size().name
            entry = Entry(letter, f"the {notation.program.unit_word} sampled", ("size",))
            weight = notation.size() * weight**2 / notation.per_group(grouping, letter, entry)
        return sp.Sum(sp.Mul(weight, term, evaluate=True), (grouping.index, 1, grouping.count))

    def _in_complex(self, grouping: Grouping, term: Expr) -> Expr:
        """n times the sum of pi**2 / (p n_j) times `term`, with p the chance to reach a group."""
        notation, stage = self.notation, self.stage
        verb = "sampled" if stage.split.drops else "assigned"
        entry = Entry("n", f"the number of {stage.unit_word} {verb}", ("size",))
        weight = 1 / notation.per_group(grouping, "n", entry)
        if grouping.count is None:
            return notation.size() * weight * term
        weight *= notation.per_group(grouping, r"\pi", _SHARE) ** 2
        if grouping.stage:
            entry = Entry("p", "the chance that the earlier stages keep any unit", ("reached",))
            weight /= notation.per_group(grouping, "p", entry)
        return notation.size() * sp.Sum(weight * term, (grouping.index, 1, grouping.count))

    def _if_by_group(self, stage: Stage) -> Grouping | None:
        """This stage's grouping, if `stage` has given counts and so a rate for each group."""
        is_own = self.notation.program.is_complex and stage.split.drops
        return self.grouping if stage.split.is_by_group or is_own else None

    def _variance(self, given: str | None) -> Expr:
        """The rule for every stage: sum of c**2 S2(part's value) / r, less f S2(effect).

        With `given`, each variance is that of the projection on those covariates.
        """
        # Written with the shares' sum, which is 1, two arms' terms factor into their usual forms.
        whole = sp.Add(*(share for *_, share in self.parts)) if len(self.parts) == 2 else sp.S.One
        terms = [(name, weight**2 * whole / share) for name, weight, share in self.parts]
        terms = terms[::-1] if self.notation.is_plain_difference else terms
        kept, weights = self.kept, dict[Expr, Expr]()
        for name, weight in (*terms, (self.target, -kept)):
            moment = self.notation.moment(name, name, given, self.grouping)
            weights[moment] = weights.get(moment, 0) + weight
        if len(self.parts) == 2:
            weights = {moment: sp.factor(weight) for moment, weight in weights.items()}
        return sp.Add(*(sp.S(weight).xreplace({whole: 1}) * x for x, weight in weights.items()))

    def _named(self, left: str, right: str, term: Expr) -> Expr:
        if self.grouping is None and not self.is_stacked:
            return term
        is_outcome, blocks = not right.isupper(), max(len(self.parts) - 1, 1)
        dimension = self.notation.dimension
        shape = (blocks * dimension(left), sp.S.One if is_outcome else blocks * dimension(right))
        if term == 0:
            return sp.ZeroMatrix(*shape)
        other = "the estimate" if is_outcome else f"that in {right}"
        about = (
            f"{self.notation.size()} times the covariance of the imbalance in {left} with {other}"
        )
        latex = r"\boldsymbol{V}_{" + left + right.replace("tau", r"\tau") + "}"
        name = "V"
        if self.notation.program.is_complex:
            role = self.stage.role
            name, latex = f"V_{role.letter}", f"{latex}^{{({role.letter})}}"
            latex, about = f"{{{latex}}}", f"{about}, at {role.name}"
        entry = Entry(f"{name}({left},{right})", about, definition=self.summed(self.factor * term))
        return self.notation.matrix(latex, shape, entry)


def scalar(matrix: Expr) -> Expr:
    """A 1 by 1 matrix expression as a number. SymPy spells that as a trace."""
    return sp.S.Zero if matrix.is_ZeroMatrix else sp.Trace(matrix)


def added(*terms: Expr) -> Expr:
    """The sum of `terms`, with sums over the same groups written as one."""
    sums = [term for term in terms if isinstance(term, sp.Sum)]
    if len(sums) == 2 and sums[0].limits == sums[1].limits:
        first, second = (sp.Mul.make_args(term.function) for term in sums)
        weight = [factor for factor in first if factor in second and not factor.is_Add]
        rests = [sp.Mul(*(x for x in factors if x not in weight)) for factors in (first, second)]
        return sp.Sum(sp.Mul(*weight, added(*rests)), *sums[0].limits)
    total = sp.Add(*terms)
    return total if sums else min(total, sp.expand_mul(total), key=sp.count_ops)
