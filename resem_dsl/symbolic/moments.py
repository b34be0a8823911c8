"""A stage's covariances, plain or summed over its groups. The rules see no difference."""

from functools import cached_property

import attrs
import sympy as sp

from resem_dsl.compiler.program import Stage
from resem_dsl.language.mechanisms import Allocation
from resem_dsl.symbolic.notation import Entry, Expr, Grouping, Notation


@attrs.frozen(eq=False)
class Moments:
    """The stage acts on a linear combination of outcomes, with a factor c.

    Scalars include c. Matrices leave out `scale`, which is c unless that varies between groups.
    """

    notation: Notation
    stage: Stage

    @cached_property
    def grouping(self) -> Grouping | None:
        return self.notation.grouping(self.stage)

    @cached_property
    def acts_on(self) -> dict[str, Expr]:
        if self.stage.role == "assignment":
            r1, r0 = self._arm_shares
            return {"1": r0, "0": r1}
        return {"y" if self.notation.program.assignment is None else "tau": sp.S.One}

    @cached_property
    def factor(self) -> Expr:
        if self.stage.role == "assignment":
            return 1 / sp.Mul(*self._arm_shares)
        return 1 - self.notation.fraction(self._if_allocated(self.stage))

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
        terms = [
            weight * self.notation.moment(letter, outcome, None, self.grouping)
            for outcome, weight in self.acts_on.items()
        ]
        target = "y" if "y" in self.acts_on else "tau"
        return self._named(letter, target, sum(terms[1:], terms[0]))

    def between(self, left: str, right: str) -> Expr:
        return self._named(left, right, self.notation.moment(left, right, None, self.grouping))

    def projected(self, letter: str, given: str) -> Expr:
        """The covariance of one covariate set's projection on another."""
        if self.grouping is None:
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
        weight = notation.per_group(
            grouping, r"\pi", Entry("pi", "the population share", ("share",))
        )
        if self._if_allocated(notation.program.sampling):
            letter = notation.size().name
            entry = Entry(letter, f"the {notation.program.unit_word} sampled", ("size",))
            weight = notation.size() * weight**2 / notation.per_group(grouping, letter, entry)
        return sp.Sum(sp.Mul(weight, term, evaluate=True), (grouping.index, 1, grouping.count))

    @cached_property
    def _arm_shares(self) -> tuple[Expr, Expr]:
        return self.notation.arm_shares(self._if_allocated(self.stage))

    def _if_allocated(self, stage: Stage | None) -> Grouping | None:
        """This stage's grouping, if `stage` has given counts and so a rate for each group."""
        return self.grouping if stage and isinstance(stage.size, Allocation) else None

    def _variance(self, given: str | None) -> Expr:
        """c times the variance of what the stage acts on, or of its projection."""

        def variance(name: str) -> Expr:
            return self.notation.moment(name, name, given, self.grouping)

        if len(self.acts_on) == 1:
            return self.factor * variance(*self.acts_on)
        on_treated, on_control = self.acts_on["1"], self.acts_on["0"]
        one, zero, tau = map(variance, ("1", "0", "tau"))
        covariance = (one + zero - tau) / 2
        total = (
            on_treated**2 * one + on_control**2 * zero + 2 * on_treated * on_control * covariance
        )
        total = sp.expand(self.factor * total)
        both = sp.Add(*self._arm_shares)  # Which is 1.
        moments = {one, zero, tau} - {sp.S.Zero}
        weights = {moment: sp.factor(total.coeff(moment)).xreplace({both: 1}) for moment in moments}
        return sp.Add(*(weight * moment for moment, weight in weights.items()))

    def _named(self, left: str, right: str, term: Expr) -> Expr:
        if self.grouping is None:
            return term
        is_outcome = right in ("tau", "y")
        dimension = self.notation.dimension
        shape = (dimension(left), sp.S.One if is_outcome else dimension(right))
        if term == 0:
            return sp.ZeroMatrix(*shape)
        other = "the estimate" if is_outcome else f"that in {right}"
        about = (
            f"{self.notation.size()} times the covariance of the imbalance in {left} with {other}"
        )
        latex = r"\boldsymbol{V}_{" + left + right.replace("tau", r"\tau") + "}"
        entry = Entry(f"V({left},{right})", about, definition=self.summed(self.factor * term))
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
