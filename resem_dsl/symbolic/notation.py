"""The symbols of a derivation, what each one means, and the assumptions that replace some."""

import re
from typing import Any, TypeAlias

import attrs
import sympy as sp

from resem_dsl.compiler.program import Effect, Program, Stage
from resem_dsl.terms.node import Unknown

Expr: TypeAlias = Any

ASSUMPTIONS = {
    "additive": "The effect is the same for every unit.",
    "constant_control": "The control outcome is the same for every unit.",
    "small_fraction": "The sample is a vanishing fraction of the population.",
    "equal_arms": "The arms are of equal size.",
    "tight_thresholds": "The thresholds tend to zero.",
    "contained": "The adjustment covariates span those of the criteria.",
}
_OUTCOMES = {
    "1": "the treated outcome",
    "0": "the control outcome",
    "tau": "the unit effects",
    "y": "the outcome",
    "rho": "the effects left unexplained by the blocks and covariates",
}
_GREEK = {"tau": r"\tau", "tau*": r"\tau*", "tau**": r"\tau**", "rho": r"\rho"}


class v(sp.Function):
    """v(k, a): the variance of L(k, a)."""

    nargs = 2

    @classmethod
    def eval(cls, k: Expr, a: Expr) -> Expr:
        return {sp.oo: sp.S.One, sp.S.Zero: sp.S.Zero}.get(a)

    def _eval_evalf(self, _precision: int) -> Expr:
        from resem_dsl.laws.constrained import variance_factor  # SciPy is slow to load.

        k, a = self.args
        return sp.Float(variance_factor(int(k), float(a))) if k.is_number and a.is_number else None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return _subscripted(self, printer, exp)


class L(sp.Function):
    """L(k, a): one coordinate of a k-dimensional Gaussian whose squared norm is at most a."""

    nargs = 2

    @classmethod
    def eval(cls, k: Expr, a: Expr) -> Expr:
        return sp.S.Zero if a == 0 else None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return _subscripted(self, printer, exp)


class stack(sp.Function):
    """Vectors, one under another."""

    def _latex(self, printer: Any) -> str:
        rows = r" \\ ".join(map(printer._print, self.args))
        return rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}"


class kron(sp.Function):
    """The Kronecker product."""

    nargs = 2

    def _latex(self, printer: Any) -> str:
        return r" \otimes ".join(map(printer._print, self.args))


def _subscripted(call: Expr, printer: Any, exp: str | None) -> str:
    text = f"{type(call).__name__}_{{{', '.join(map(printer._print, call.args))}}}"
    return text if exp is None else f"{text}^{{{exp}}}"


@attrs.frozen
class Entry:
    """A symbol's plain-text name and meaning.

    `recipe` names the method of `Population` that gives its value, and that method's arguments.
    A symbol without one has a `definition` in terms of others.
    """

    text: str
    about: str
    recipe: tuple = ()
    definition: Expr = None


@attrs.frozen
class Grouping:
    """The strata or the blocks, as the index of a sum.

    A complex design's stage has moments of its own even if it has no groups. Its index is then its
    letter, and there is no `count`.
    """

    stage: int  # The first stage that has these groups.
    index: Expr
    count: Expr
    word: str


@attrs.define
class Notation:
    """Makes each symbol, under `assumptions`, and keeps the glossary. A name is its own LaTeX.

    Without an `effect`, the arms' weights are symbols.
    """

    program: Program
    effect: Effect | None
    assumptions: tuple[str, ...] = ()
    glossary: dict[Expr, Entry] = attrs.Factory(dict)

    def symbol(self, latex: str, text: str, about: str, *recipe: Any, **properties: bool) -> Expr:
        return self._enter(sp.Symbol(latex, **properties), Entry(text, about, recipe))

    def define(self, latex: str, text: str, about: str, value: Expr) -> Expr:
        """A name for `value`, or `value` itself if it is zero."""
        if value == 0 or getattr(value, "is_ZeroMatrix", False):
            return value
        is_matrix = getattr(value, "is_Matrix", False)
        name = (
            sp.MatrixSymbol(latex, *value.shape) if is_matrix else sp.Symbol(latex, positive=True)
        )
        return self._enter(name, Entry(text, about, definition=value))

    def matrix(self, latex: str, shape: tuple[Expr, Expr], entry: Entry) -> Expr:
        return self._enter(sp.MatrixSymbol(latex, *shape), entry)

    def expanded(self, expr: Expr) -> Expr:
        """`expr` with names replaced by their definitions. Matrices summed over groups stay."""
        names = {
            name: self.expanded(entry.definition)
            for name in expr.free_symbols
            if (entry := self.glossary.get(name)) and entry.definition is not None
            if name.is_Matrix == entry.definition.is_Matrix
        }
        return expr.xreplace(names) if names else expr

    def size(self) -> Expr:
        if self.program.is_complex:
            about = f"the number of {self.program.unit_word} in the study"
            return self.symbol("n", "n", about, "size", positive=True)
        if self.program.clusters is None:
            return self.symbol("n", "n", "the number of units in the study", "size", positive=True)
        return self.symbol("m", "m", "the number of clusters in the study", "size", positive=True)

    def dimension(self, letter: str) -> Expr:
        ranks = {stage.role.balanced: stage.role.rank for stage in self.program.stages}
        name = ({"W": "J", "X": "K"} | ranks).get(letter, f"d_{letter}")
        return sp.Symbol(name, integer=True, positive=True)

    def constraint(self, stage: Stage) -> tuple[Expr, Expr]:
        """The arguments of v and L for this stage."""
        role, at = stage.role, self.program.stages.index(stage)
        about = f"the rank of {role.balanced}"
        rank = self._enter(self.dimension(role.balanced), Entry(role.rank, about, ("rank", at)))
        rank *= len(stage.split.parts) - 1
        if not stage.is_constrained:
            return rank, sp.oo
        if "tight_thresholds" in self.assumptions:
            return rank, sp.S.Zero
        own = stage.criterion.threshold
        threshold = sp.Symbol(f"a_{role.subscript}", positive=True)
        # Other names could clash with ours, or would not be safe as LaTeX.
        if isinstance(own, Unknown) and re.fullmatch(r"a(_?[A-Za-z0-9]+)?", own.name):
            threshold = sp.Symbol(own.name) if own.symbol is None else own.symbol
        return rank, self._enter(
            threshold,
            Entry(threshold.name.replace("{", "").replace("}", ""), f"the {role.name} threshold"),
        )

    def grouping(self, stage: Stage) -> Grouping | None:
        if self.program.is_complex:
            at = self.program.stages.index(stage)
            if not stage.groups:
                return Grouping(at, sp.Symbol(stage.role.letter), None, stage.role.name)
        elif not stage.groups:
            return None
        else:
            at = [set(other.groups) for other in self.program.stages].index(set(stage.groups))
        role = self.program.stages[at].role
        index, count = role.indices
        about = f"the number of {role.groups}"
        total = self.symbol(count, count, about, integer=True, positive=True)
        return Grouping(at, sp.Symbol(index, integer=True), total, role.group)

    def per_group(self, grouping: Grouping | None, latex: str, entry: Entry) -> Expr:
        """A symbol, or with a `grouping`, its value in one group."""
        if grouping is None:
            return self._enter(sp.Symbol(latex, nonnegative=True), entry)
        index = grouping.index.name
        where = f"at {grouping.word}" if grouping.count is None else f"in {grouping.word} {index}"
        about = f"{entry.about.rstrip(',')}, {where}"
        entry = Entry(f"{entry.text}[{index}]", about, (*entry.recipe, grouping.stage))
        return self._enter(sp.IndexedBase(latex)[grouping.index], entry)

    def fraction(self, grouping: Grouping | None) -> Expr:
        if not self.program.samplings:
            return sp.S.One
        if "small_fraction" in self.assumptions:
            return sp.S.Zero
        stage = self.program.stages[grouping.stage if grouping else 0]
        if stage.mechanism._is_given:
            return sp.S.Zero
        about = f"the fraction of the {stage.unit_word} that is sampled"
        if not stage.mechanism._is_even:
            about = f"the mean chance of the {stage.unit_word} that are sampled"
        return self.per_group(grouping, "f", Entry("f", about, ("fraction",)))

    @property
    def outcomes(self) -> list[str]:
        """The name of each arm's outcome."""
        return list(map(str, range(len(self.program.arms)))) if self.program.has_arms else ["y"]

    @property
    def target(self) -> str:
        """The name of the variable whose mean is estimated."""
        return "tau" if self.program.has_arms else "y"

    @property
    def contrast(self) -> list[Expr]:
        if self.effect is not None:
            return [sp.nsimplify(weight, rational=True) for weight in self.effect.weights]
        return [
            self.symbol(f"c_{{{arm}}}", f"c{arm}", f"arm {arm}'s weight", "weight", arm, real=True)
            for arm in range(len(self.program.arms))
        ]

    @property
    def is_plain_difference(self) -> bool:
        """Whether the effect is the paper's: of two arms, the second's mean less the first's."""
        return self.effect is not None and self.effect.weights == (-1, 1)

    def arm_shares(self, grouping: Grouping | None) -> list[Expr]:
        count = len(self.program.arms)
        if "equal_arms" in self.assumptions:
            return [sp.Rational(1, count)] * count
        words = {arm: f"the share in arm {arm}" for arm in range(count)}
        if self.is_plain_difference:
            words = {1: "the share treated", 0: "the share in control"}
        shares = {
            arm: self.per_group(
                grouping,
                f"r_{arm}" if arm < 10 else f"r_{{{arm}}}",
                Entry(f"r{arm}", about, ("arm_share", arm)),
            )
            for arm, about in words.items()
        }
        return [shares[arm] for arm in range(count)]

    def arm_differences(self, grouping: Grouping | None) -> Expr:
        about = (
            "the covariance of the arms' differences from arm 0, for a variable of variance 1: "
            "1/r0 in every entry, plus each other arm's 1/r on the diagonal"
        )
        entry = Entry("A", about, ("arm_differences", "equal_arms" in self.assumptions))
        return self.per_group(grouping, r"\boldsymbol{A}", entry)

    def moment(self, left: str, right: str, given: str | None, grouping: Grouping | None) -> Expr:
        """The covariance of two variables, or of their projections on `given`.

        A variable is the capital letter of a covariate set, or an outcome. A star adjusts it.
        """
        (one, first), (other, second) = self._assumed(left), self._assumed(right)
        shape = [self.dimension(name) if name.isupper() else sp.S.One for name in (left, right)]
        is_matrix = grouping is None and shape != [1, 1]
        if one * other == 0:
            return sp.ZeroMatrix(*shape) if is_matrix else sp.S.Zero
        names = [first] if first == second else [first, second]
        power, bar = "2" * (len(names) == 1), [] if given is None else [given]
        letter = "S" if self.program.frame_clusters is None else r"\tilde{S}"
        letter = letter if shape == [1, 1] else rf"\boldsymbol{{{letter}}}"
        inner = r" \mid ".join([",".join(_GREEK.get(name, name) for name in names), *bar])
        latex = f"{letter}{'^2' if power else ''}_{{{inner}}}"
        subject = " and ".join(map(self._in_words, names))
        kind = "variance" if shape == [1, 1] else "covariance"
        about = f"the {kind} of {subject}" + (f" that {given} explains" if given else "")
        text = f"S{power}({'|'.join([','.join(names), *bar])})"
        entry = Entry(text, about, ("covariance", first, second, given))
        if is_matrix:
            moment = self.matrix(latex, (shape[0], shape[1]), entry)
        else:
            moment = self.per_group(grouping, latex, entry)
        return moment if one * other == 1 else one * other * moment

    def _in_words(self, name: str) -> str:
        plain = name.rstrip("*")
        words = _OUTCOMES.get(plain, plain)
        if plain.isdigit() and not self.is_plain_difference:
            words = f"the outcome in arm {plain}"
        return words if plain == name else f"{words}, adjusted,"

    def _assumed(self, name: str) -> tuple[Expr, str]:
        """Under the assumptions, `name` varies as this multiple of this variable."""
        plain, star = name.rstrip("*"), "*" * name.count("*")
        multiple, total = sp.S.One, sp.Add(*self.contrast) if self.program.has_arms else 1
        if "additive" in self.assumptions and plain.isdigit():
            name = f"0{star}"
        elif "additive" in self.assumptions and (plain == "tau" or (plain == "rho" and total == 0)):
            multiple, name = total, f"0{star}"
        if "constant_control" in self.assumptions:
            if name == "0":
                multiple = sp.S.Zero
            elif name == "1" and self.is_plain_difference:
                name = "tau"
        return multiple, name

    def _enter(self, name: Expr, entry: Entry) -> Expr:
        self.glossary.setdefault(name, entry)
        return name
