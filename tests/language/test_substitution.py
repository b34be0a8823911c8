"""`Design.subs` and `Design.free_symbols`."""

import pytest
import sympy as sp

import resem_dsl as rd

DESIGN = "Survey(SRS(n) | mahalanobis(x) <= a) >> Assign(CRE(n1))"
n, n1, a = sp.symbols("n n1 a")


@pytest.mark.parametrize(
    "template",
    [
        "Survey(PPS(each=@, size=x, strata=[h, g], clusters=v))",
        "Survey(SRS({a: @, b: 3}, strata=h)) >> Adjust(population=x) >> Effects(by=g)",
        'Survey(SRS(9) | tiers(max_t(x) <= @, euclidean(z) <= 2), search="walk")',
        "single_stage(Survey(SRS(@)) >> Assign(CRE(2) | mahalanobis(x) <= @))",
        "Survey(Weighted(w)) >> Assign(CRE(arms={a: {x: @}, b: {x: 2}}, blocks=h))",
        'Assign(CRE(@, blocks=h, clusters=v, small_blocks="merge"))',
        "Assign(GreedyPairSwitch(@, [x, z]))",
    ],
)
def test_substituting_is_writing_the_number(template):
    symbolic = rd.parse(template.replace("@", "s"))
    assert symbolic.free_symbols == {sp.Symbol("s")}
    assert symbolic.subs(s=7) == rd.parse(template.replace("@", "7"))


@pytest.mark.parametrize("mechanism", ["CRE", "Bernoulli"])
def test_a_share_stays_a_share(mechanism):
    design = rd.parse(f"Assign({mechanism}(share=p))").subs(p=sp.Rational(1, 4))
    assert design == rd.parse(f"Assign({mechanism}(share=0.25))")


@pytest.mark.parametrize(
    "pairs", [(n, 9), ("n", 9), ({n: 9},), ([(n, 9)],), ({"n": sp.Integer(9)},)]
)
def test_sympys_forms_work_and_other_symbols_stay(pairs):
    design = rd.parse(DESIGN).subs(*pairs, a=rd.accept(0.1))
    assert str(design) == "Survey(SRS(9) | mahalanobis(x) <= accept(0.1))\n>> Assign(CRE(n1))"
    assert design.free_symbols == {n1}


@pytest.mark.parametrize(
    ("pairs", "values", "message"),
    [
        ((), {"N1": 3}, "no symbol 'N1'. Did you mean 'n1'"),
        ((), {"n": 2.5}, "whole number"),
        ((), {"n": "n1"}, "a number or a single SymPy symbol"),
        ((), {"a": -1}, "threshold must be above 0"),
        ((3,), {}, "subs takes values by name"),
    ],
)
def test_a_wrong_value_is_refused_as_if_it_were_written(pairs, values, message):
    with pytest.raises(rd.DesignError, match=message):
        rd.parse(DESIGN).subs(*pairs, **values)
