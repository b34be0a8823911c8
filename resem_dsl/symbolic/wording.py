"""A design in words."""

from resem_dsl.compiler.program import Program
from resem_dsl.terms.covariates import Covariates, Term, Terms
from resem_dsl.terms.node import name_text


def in_words(program: Program) -> list[str]:
    """A paragraph for each stage, and one for the estimator."""
    paragraphs, units = [], program.unit_word
    if program.clusters is not None:
        units = f"whole clusters of {name_text(program.clusters)}"
    for stage in program.stages:
        text = stage.mechanism._in_words(units)
        if stage.balanced:
            covariates = _set(stage.role.balanced, stage.balanced)
            text += f" {stage.mechanism._balance_in_words(stage.criterion, covariates)}"
        paragraphs.append(text)
        units = f"sampled {program.unit_word}"
    if program.is_joint:
        paragraphs.append("If either criterion fails, draw both the sample and the arms again.")
    return [*paragraphs, _estimator(program)]


def _set(letter: str, terms: Terms) -> str:
    def word(term: Term) -> str:
        return name_text(term.name) if isinstance(term, Covariates) else str(term)

    words = list(map(word, terms))
    if words == [letter]:
        return letter
    words = [*words[:12], f"{len(words) - 12} more"] if len(words) > 13 else words
    return f"{letter} = ({', '.join(words)})"


def _estimator(program: Program) -> str:
    text = "Estimate the population mean by the sample mean"
    if program.has_arms:
        text = "Estimate the average effect by the difference between the arms' means"
    if program.clusters is not None:
        text += " of scaled cluster totals"
    if program.stages[-1].groups:
        text += f", weighted over the {program.stages[-1].role.groups}"
    parts = []
    for stage in reversed(program.stages):
        if stage.is_adjusted:
            kind = "estimated optimal" if stage.coefficients is None else "fixed"
            covariates = _set(stage.role.adjusted, stage.adjusted)
            parts.append(f"for {stage.role.imbalance} in {covariates} with {kind} coefficients")
    return f"{text}." + (f" Adjust it {', and '.join(parts)}." if parts else "")
