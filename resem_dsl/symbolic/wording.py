"""A design in words."""

from resem_dsl.compiler.program import Program, Stage
from resem_dsl.compiler.units import label_text
from resem_dsl.language.covariates import Covariates, Term, Terms
from resem_dsl.language.criteria import Accept
from resem_dsl.language.mechanisms import Allocation, Share
from resem_dsl.language.node import name_text


def in_words(program: Program) -> list[str]:
    """A paragraph for each stage, and one for the estimator."""
    paragraphs = [_mechanism(program, stage) + _criterion(stage) for stage in program.stages]
    if program.is_joint:
        paragraphs.append("If either criterion fails, draw both the sample and the arms again.")
    return [*paragraphs, _estimator(program)]


def _joined(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]


def _set(letter: str, terms: Terms) -> str:
    def word(term: Term) -> str:
        return name_text(term.name) if isinstance(term, Covariates) else str(term)

    words = list(map(word, terms))
    if words == [letter]:
        return letter
    words = [*words[:12], f"{len(words) - 12} more"] if len(words) > 13 else words
    return f"{letter} = ({', '.join(words)})"


def _mechanism(program: Program, stage: Stage) -> str:
    size, units = stage.size, program.unit_word
    if program.clusters is not None:
        units = f"whole clusters of {name_text(program.clusters)}"
    count = f"{size:,}" if isinstance(size, int) else str(size)
    if isinstance(size, Allocation):
        count = "a set number"
    elif isinstance(size, Share):
        count = f"a share {size.value}"
    if stage.role == "sampling":
        text = f"Sample {count} {'of ' * isinstance(size, Allocation)}{units} at random"
    else:
        among = "sampled " if program.sampling else ""
        units = program.unit_word if program.sampling else units
        text = f"Assign {count} of the {among}{units} to treatment at random"
    if stage.groups:
        columns = _joined(list(map(name_text, stage.groups)))
        text += f" within each {stage.letters.group} of {columns}"
        if isinstance(size, Allocation):
            counts = [f"{count} in {label_text(label)}" for label, count in size.counts[:12]]
            text += f": {_joined(counts + ['so on'] * (len(size.counts) > 12))}"
        else:
            text += ", in proportion to its size"
    return f"{text}."


def _criterion(stage: Stage) -> str:
    if not stage.balanced:
        return ""
    covariates, threshold = _set(stage.letters.balanced, stage.balanced), stage.threshold
    if stage.is_greedy:
        return (
            " Then keep swapping the treated unit and the control whose swap most lowers the "
            f"Mahalanobis distance between the arms on {covariates}, until no swap lowers it."
        )
    between = "the sample and the population" if stage.role == "sampling" else "the arms"
    distance = f"the Mahalanobis distance between {between} on {covariates}"
    if not stage.is_constrained:
        return f" Accept the draw whatever {distance}."
    bound = f"at most {threshold}"
    if isinstance(threshold, Accept):
        bound = f"as small as in the best {100 * threshold.probability:.6g}% of draws"
    return f" Draw again until {distance} is {bound}."


def _estimator(program: Program) -> str:
    text = "Estimate the population mean by the sample mean"
    if program.assignment is not None:
        text = "Estimate the average effect by the difference between the arms' means"
    if program.clusters is not None:
        text += " of scaled cluster totals"
    if program.stages[-1].groups:
        text += f", weighted over the {program.stages[-1].letters.groups}"
    parts = []
    for stage in reversed(program.stages):
        if stage.is_adjusted:
            gap = "the sample's imbalance" if stage.role == "sampling" else "the arms' imbalance"
            kind = "estimated optimal" if stage.coefficients is None else "fixed"
            covariates = _set(stage.letters.adjusted, stage.adjusted)
            parts.append(f"for {gap} in {covariates} with {kind} coefficients")
    return f"{text}." + (f" Adjust it {', and '.join(parts)}." if parts else "")
