"""The numeric value of a derived expression. The formula that a user reads is the one that runs."""

import functools
import operator
from typing import Any

import attrs
import numpy as np
import sympy as sp

from resem_dsl.arrays import Floats
from resem_dsl.linalg.basis import inverse
from resem_dsl.symbolic.notation import Expr, Notation, kron, stack, v
from resem_dsl.symbolic.population import Population


@attrs.frozen(eq=False)
class Evaluator:
    """SymPy's `lambdify` has neither sums over groups of matrices nor pseudo-inverses."""

    notation: Notation
    population: Population
    _values: dict[Expr, Floats] = attrs.field(factory=dict, init=False)

    def number(self, expr: Expr) -> float:
        return float(self.value(expr).item())

    def value(self, expr: Expr) -> Floats:
        """An array of shape (groups, rows, columns), with 1 for what `expr` does not have."""
        if expr not in self._values:
            value = np.asarray(self._compute(expr), dtype=float)
            self._values[expr] = value if value.ndim == 3 else value.reshape(1, 1, 1)
        return self._values[expr]

    def arguments(self, recipe: tuple) -> list[Any]:
        """Those of a recipe, with any matrix among them as its value."""
        return [self.value(x)[0] if isinstance(x, sp.Basic) else x for x in recipe[1:]]

    def _compute(self, expr: Expr) -> Any:
        if entry := self.notation.glossary.get(expr):
            if entry.definition is not None:
                return self.value(entry.definition)
            return getattr(self.population, entry.recipe[0])(*self.arguments(entry.recipe))
        if expr.is_Number:
            return float(expr)
        if isinstance(expr, v):
            (rank,) = expr.args[0].free_symbols
            return self.population.region(*self.arguments(self.notation.glossary[rank].recipe)).v
        if getattr(expr, "is_ZeroMatrix", False):
            return 0.0
        if isinstance(expr, stack):
            return np.concatenate(np.broadcast_arrays(*map(self.value, expr.args)), axis=1)
        if isinstance(expr, kron):
            left, right = map(self.value, expr.args)
            blocks = left[:, :, None, :, None] * right[:, None, :, None, :]
            return blocks.reshape(len(blocks), *np.multiply(left.shape[1:], right.shape[1:]))
        if isinstance(expr, sp.Sum):
            return self.value(expr.function).sum(0, keepdims=True)
        if isinstance(expr, sp.Trace):
            return self.value(expr.arg)
        if isinstance(expr, sp.Transpose):
            return self.value(expr.arg).mT
        if isinstance(expr, sp.Inverse):
            return inverse(self.value(expr.arg))
        if isinstance(expr, sp.MatMul):
            weight, matrices = expr.as_coeff_matrices()
            return self.value(weight) * functools.reduce(operator.matmul, map(self.value, matrices))
        if expr.is_Pow:
            # A share of nothing is nothing: with a constant outcome, every R squared is 0.
            base = self.value(expr.base)
            return np.power(base, float(expr.exp), out=np.zeros_like(base), where=base != 0)
        if expr.is_Add or expr.is_Mul:
            combine = operator.add if expr.is_Add else operator.mul
            return functools.reduce(combine, map(self.value, expr.args))
        raise NotImplementedError(f"no rule evaluates {type(expr).__name__}: {expr}")
