"""What can be refused before there is any data."""

from resem_dsl.compiler.program import Program
from resem_dsl.errors import DesignError, listed
from resem_dsl.language.design import Adjust, Assign, Survey
from resem_dsl.language.mechanisms import CRE, SRS, Allocation, GreedyPairSwitch, Share, Size
from resem_dsl.language.node import Unknown, name_text


def check(survey: Survey | None, assign: Assign | None, adjust: Adjust | None) -> None:
    if survey is None and assign is None:
        raise DesignError("Adjust cannot stand alone. Put Survey(...) or Assign(...) before it.")
    if survey is not None and assign is not None:
        _check_clusters(survey.mechanism, assign.mechanism)
        _check_weights(survey.mechanism, assign.mechanism)
        _check_sizes(survey.mechanism, assign.mechanism)
    if adjust is not None:
        _check_adjustment(survey, assign, adjust)


def require_numbers(program: Program, *, sizes: bool = True) -> None:
    """Refuse symbols, for work that needs the thresholds, and perhaps the `sizes`, as numbers."""
    for stage in program.stages:
        size, values = stage.size, list[object]([stage.threshold])
        if sizes and isinstance(size, Allocation):
            values += [count for _, count in size.counts]
        elif sizes:
            values.append(size.value if isinstance(size, Share) else size)
        for value in [value for value in values if isinstance(value, Unknown)][:1]:
            raise DesignError(
                f"The {stage.role} stage has the symbol {value}, which only derive can work with. "
                "Put a number in its place."
            )


def total(size: Size) -> int | None:
    """The number of units that `size` asks for, if it says."""
    counts = [count for _, count in size.counts] if isinstance(size, Allocation) else [size]
    numbers = [count for count in counts if isinstance(count, int)]
    return sum(numbers) if len(numbers) == len(counts) else None


def expected_count(size: Size, among: float) -> float:
    """How many of `among` units a size without symbols asks for, on average."""
    if isinstance(size, Share) and isinstance(size.value, float):
        return size.value * among
    return total(size) or 0


def smaller_arm(program: Program, n: float) -> float:
    """The number of units in the smaller arm of a study of `n`, or `n` if it has no arms."""
    if program.assignment is None:
        return n
    treated = expected_count(program.assignment.size, n)
    return min(treated, n - treated)


def _check_clusters(sampler: SRS, assigner: CRE | GreedyPairSwitch) -> None:
    sampled = sampler.clusters
    assigned = assigner.clusters if isinstance(assigner, CRE) else None
    if sampled == assigned:
        return
    if sampled is None:
        name = name_text(assigned or "")
        raise DesignError(
            "There is no theory for sampling individuals and then assigning clusters: how many "
            "clusters there are to assign would be left to chance. The nearest design that works "
            f"samples the clusters too: Survey(SRS(m, clusters={name})) >> "
            f"Assign(CRE(m1, clusters={name}))."
        )
    name = name_text(sampled)
    other = "individuals" if assigned is None else "other clusters"
    raise DesignError(
        f"There is no theory for sampling clusters and then assigning {other}: the two stages "
        "must act on the same units. The nearest design that works assigns the sampled clusters: "
        f"Survey({sampler}) >> Assign(CRE(m1, clusters={name}))."
    )


def _check_weights(sampler: SRS, assigner: CRE | GreedyPairSwitch) -> None:
    blocks = assigner.blocks if isinstance(assigner, CRE) else ()
    if isinstance(sampler.n, Allocation) and not set(sampler.strata) <= set(blocks):
        nested = list(dict.fromkeys([*sampler.strata, *blocks]))
        nearest = CRE(share=0.5, blocks=nested, clusters=sampler.clusters)
        raise DesignError(
            "There is no theory for assigning across strata that were sampled at rates of their "
            "own: the units have unequal weights, which the arms would not share equally. "
            f"The nearest design that works assigns within the strata: Assign({nearest})."
        )


def _check_sizes(sampler: SRS, assigner: CRE | GreedyPairSwitch) -> None:
    n, n1 = total(sampler.n), total(assigner.n1)
    if n is not None and n <= (n1 or 1):
        raise DesignError(
            f"The design samples {n:,} and treats {n1 or 1:,}, which leaves no controls. "
            "Treat fewer than you sample."
        )


def _check_adjustment(survey: Survey | None, assign: Assign | None, adjust: Adjust) -> None:
    if survey is None and any(_numbers(adjust.gamma)):
        raise DesignError(
            "gamma= adjusts a sample towards its population, and this design has no Survey. "
            "Leave gamma out."
        )
    if survey is not None and assign is None:
        criterion = () if survey.criterion is None else survey.criterion.covariates
        population = criterion if adjust.population is None else adjust.population
        unused = [term.name for term in adjust.sample or () if term not in population]
        if unused or any(_numbers(adjust.beta)):
            about = f" for {listed(unused)}" if unused else ""
            raise DesignError(
                f"sample= and beta= adjust the difference between two arms{about}, and this design "
                "has no Assign. To adjust a survey, write Adjust(population=...), with gamma= for "
                "fixed coefficients."
            )


def _numbers(coefficients: tuple | None) -> list[float]:
    return [value[1] if isinstance(value, tuple) else value for value in coefficients or ()]
