"""The constrain rule for any criterion but a plain ball: a part of the variance for each tier.

With x the covariance of the imbalance and the estimate, a tier reaches x' Omega x of the variance.
A ball leaves the share v of that. Any other set leaves x' Gamma x.
"""

import re

import attrs
import sympy as sp

from resem_dsl.criteria.criterion import Criterion
from resem_dsl.symbolic.moments import Moments, scalar
from resem_dsl.symbolic.notation import Entry, Expr, L, v
from resem_dsl.terms.node import Unknown


@attrs.frozen
class TierTerm:
    """Of the variance `reached`, `left` remains, and `bounded` is the error that has it."""

    reached: Expr
    left: Expr
    bounded: Expr
    cross: Expr


@attrs.frozen(eq=False)
class TierSymbols:
    moments: Moments
    at: int

    @property
    def criterion(self) -> Criterion:
        return self.moments.stage.criterion._tiers[self.at]

    @property
    def label(self) -> str:
        is_alone = len(self.moments.stage.criterion._tiers) == 1
        return self.moments.stage.role.letter + f",{self.at + 1}" * (not is_alone)

    @property
    def whose(self) -> str:
        stage = self.moments.stage
        return (
            f"tier {self.at + 1} at {stage.role.name}"
            if "," in self.label
            else f"the {stage.role.name} criterion"
        )

    @property
    def is_ball(self) -> bool:
        return self.criterion._distance._is_round and not self.criterion._is_ranked

    @property
    def omega(self) -> Expr:
        about = f"the inverse covariance of the imbalance, on what {self.whose} measures"
        return self._matrix("Omega", about, "reach")

    @property
    def gamma(self) -> Expr:
        """The form that gives the variance that is left."""
        if self.is_ball:
            return v(*self.constraint) * self.omega
        if "tight_thresholds" in self.moments.notation.assumptions:
            return sp.ZeroMatrix(*self.omega.shape)
        about = f"Omega Cov(imbalance, given {self.whose}) Omega, which is found numerically"
        return self._matrix("Gamma", about, "left")

    @property
    def constraint(self) -> tuple[Expr, Expr]:
        notation, own, text = self.moments.notation, self.criterion.threshold, self._text
        about = f"the number of differences that {self.whose} measures"
        rank = notation.symbol(f"k_{{{self.label}}}", f"k_{text}", about, "rank", *self._recipe)
        if not self.criterion._is_binding:
            return rank, sp.oo
        if "tight_thresholds" in notation.assumptions:
            return rank, sp.S.Zero
        latex, name = f"a_{{{self.label}}}", f"a_{text}"
        if isinstance(own, Unknown) and re.fullmatch(r"a(_?[A-Za-z0-9]+)?", own.name):
            latex = name = own.name
        return rank, notation.symbol(latex, name, f"the threshold of {self.whose}")

    def term(self, cross: Expr, latex: str, text: str) -> TierTerm:
        """`latex` and `text` mark its names as those of an adjusted estimate."""
        notation, scale = self.moments.notation, self.moments.scale

        def form(letter: str, name: str, about: str, matrix: Expr) -> Expr:
            is_zero = cross.is_ZeroMatrix or matrix.is_ZeroMatrix
            value = (
                sp.S.Zero
                if is_zero
                else scale * scalar(sp.MatMul(sp.Transpose(cross), matrix, cross))
            )
            return notation.define(
                f"{letter}_{{{self.label}}}{latex}", f"{name}_{self._text}{text}", about, value
            )

        reached = form("Q", "Q", f"the variance that {self.whose} reaches", self.omega)
        if self.is_ball:
            rank, threshold = self.constraint
            return TierTerm(
                reached, v(rank, threshold) * reached, sp.sqrt(reached) * L(rank, threshold), cross
            )
        left = form("R", "R", f"what {self.whose} leaves of that", self.gamma)
        about = f"the imbalance's part in the error, given {self.whose}, with mean 0 and variance 1"
        eta = notation.symbol(rf"\eta_{{{self.label}}}", f"eta_{self._text}", about)
        return TierTerm(reached, left, sp.sqrt(left) * eta, cross)

    @property
    def gram(self) -> Expr:
        letter = self.moments.stage.role.balanced
        return self.moments.between(letter, letter)

    @property
    def _text(self) -> str:
        return self.label.replace(",", ".")

    @property
    def _recipe(self) -> tuple:
        return self.moments.notation.program.stages.index(self.moments.stage), self.at, self.gram

    def _matrix(self, name: str, about: str, recipe: str) -> Expr:
        entry = Entry(f"{name}_{self._text}", about, (recipe, *self._recipe))
        latex = rf"\boldsymbol{{\{name}}}_{{{self.label}}}"
        return self.moments.notation.matrix(latex, self.gram.shape, entry)


def tiers_of(moments: Moments) -> list[TierSymbols]:
    return [TierSymbols(moments, at) for at in range(len(moments.stage.criterion._tiers))]


def tier_terms(
    moments: Moments, cross: Expr, latex: str = "", text: str = ""
) -> tuple[TierTerm, ...]:
    return tuple(tier.term(cross, latex, text) for tier in tiers_of(moments))


def in_words(moments: Moments) -> str:
    tiers, texts = tiers_of(moments), []
    if len(tiers) > 1:
        texts.append(
            "Each tier measures what the earlier ones leave unexplained, so the tiers are "
            "independent, and each has a term of its own."
        )
    for tier in tiers:
        whose, shape = tier.whose.capitalize(), tier.criterion._distance._set
        if tier.is_ball:
            texts.append(
                f"{whose} keeps its imbalance in a ball, which turns its Q into a multiple of L."
            )
        elif tier.criterion._is_ranked:
            texts.append(
                f"{whose} takes the best draw, which is uniform in {shape} whose size is set by "
                "the second best. Of its Q, that leaves R on average."
            )
        else:
            texts.append(
                f"{whose} keeps its imbalance in {shape}. That is symmetric and convex, so the "
                "estimate stays unbiased and no quantile range widens. Of its Q, it leaves R."
            )
    return " ".join(texts)
