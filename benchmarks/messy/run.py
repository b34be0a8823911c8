"""Every step for every study: collect, analyse, compare with R, and redraw."""

import attrs

from benchmarks.messy.comparison import Comparison, compare
from benchmarks.messy.coverage import Redraws, SecondLook, redrawn, second_look
from benchmarks.messy.fieldwork import Analysis, Fieldwork
from benchmarks.messy.generator import generate
from benchmarks.messy.peers import Variance, answers_from_r, peer_of
from benchmarks.messy.study import Study

STUDIES, REDRAWS, SEED = 600, 8, 1


@attrs.frozen
class Finding:
    """A study that R did not analyse, or that we refused, has no `comparison`."""

    study: Study
    analysis: Analysis
    comparison: Comparison | None
    redraws: Redraws
    second_look: SecondLook | None


def run(count: int = STUDIES, redraws: int = REDRAWS, seed: int = SEED) -> list[Finding]:
    fieldworks = [Fieldwork(study) for study in generate(count, seed)]
    samples = {fieldwork: fieldwork.collect() for fieldwork in fieldworks}
    answers, findings = answers_from_r(samples), []
    for fieldwork, data in samples.items():
        study, analysis = fieldwork.study, fieldwork.analyse(data)
        comparison, own_redraws = None, redraws
        if study in answers and analysis.table is not None:
            variance = peer_of(study).variance
            comparison = compare(analysis, answers[study], variance)
            if variance in (Variance.SAME, Variance.LEVERAGE):
                own_redraws = redraws // 4  # R has checked these from both sides already.
        first = redrawn(fieldwork, range(1, 1 + own_redraws))
        findings.append(Finding(study, analysis, comparison, first, second_look(fieldwork, first)))
    return findings
