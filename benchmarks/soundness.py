"""Are the intervals sound, and do the others warn?

python -m benchmarks.soundness [complex] [studies] [seed]

A study is sound if each of its 95% intervals covers at least 0.93, at no more than 1.5 times the
ideal length: that of the shortest fixed interval that covers 95% of its errors. It warns if
compiling it does, or if the analysis of at least half of its draws does.
"""

import contextlib
import functools
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import resem_dsl as rd
from benchmarks import populations as p
from benchmarks.awkward_studies import generate

LEAST_COVERAGE, MOST_LENGTH = 0.93, 1.5
NOTICES = re.compile("blocks (is|are) left out|Cluster size dominates the totals")


class Verdict(NamedTuple):
    about: str
    coverage: float
    length: float
    reps: int
    is_settled: bool
    warning_rate: float

    @property
    def is_sound(self):
        return self.coverage >= LEAST_COVERAGE and self.length <= MOST_LENGTH

    @property
    def warns(self):
        return self.warning_rate >= 0.5


@contextlib.contextmanager
def doubts():
    """Collects the warnings. Two of them cast no doubt on an interval, and do not count."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [str(x.message) for x in caught if not NOTICES.search(str(x.message))]


def analyses(study, plan, reps, seed):
    """Each draw's results and warnings. A draw that cannot be analysed is refused with an error."""
    rng, rows = np.random.default_rng(seed), np.arange(len(study.data))
    for draw in plan.draws(reps, seed=seed, workers=1):
        arms = np.asarray(draw.arm)
        codes = sum(at * (arms == arm) for at, arm in enumerate(study.arms))
        is_seen = draw.sampled & (rng.random(len(rows)) >= study.dropout)
        y = np.where(is_seen, study.outcomes[codes, rows], np.nan)
        given = {"outcome": y, "treatment": arms, "sampled": draw.sampled, "missing": "drop"}
        design, data = study.design, study.data
        if study.as_weighted:
            design, data = study.as_weighted, data.assign(weight=draw.weight)[draw.sampled]
            given = {"outcome": y[draw.sampled], "treatment": arms[draw.sampled], "missing": "drop"}
        with doubts() as found:
            try:
                results = rd.analyze(design, data, **given)
            except rd.DataError:
                continue
        yield results, found


def repetitions(study, plan, reps, seed):
    """By effect and repetition: the error, whether the interval covered, and its length."""
    taus = (study.outcomes[1:] - study.outcomes[0]).mean(1)[:, None]
    if study.dropout or study.as_weighted:
        found = analyses(study, plan, reps, seed)
        figures = [[(x.estimate, *x.conf_int) for x in results] for results, _ in found]
        estimates, low, high = np.array(figures).T
    else:
        outcomes = dict(zip(study.arms, study.outcomes, strict=True))
        with doubts():
            results = plan.simulate(y=outcomes, reps=reps, seed=seed, workers=1)
        estimates, low, high = np.array([(x.estimates, *x._limits.T) for x in results]).swapaxes(
            0, 1
        )
    return np.array([np.abs(estimates - taus), (low <= taus) & (taus <= high), high - low])


def measure(study, plan, most):
    """Repeats until chance does not decide: the figures are 2.5 standard errors off the limits."""
    found = repetitions(study, plan, 500, 0)
    while True:
        errors, covers, lengths = found
        reps = errors.shape[1]
        margin = 2.5 * np.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / reps)
        ideals = 2 * np.quantile(
            errors, np.minimum(0.95 + np.array([1, 0, -1]) * margin, 1), axis=1
        )
        low, length, high = (lengths.mean(1) / np.maximum(ideals, 1e-12)).max(1)
        coverage = covers.mean(1).min()
        is_settled = coverage + margin < LEAST_COVERAGE or low > MOST_LENGTH
        is_settled |= coverage - margin >= LEAST_COVERAGE and high <= MOST_LENGTH
        if is_settled or reps >= most:
            return float(coverage), float(length), reps, bool(is_settled)
        found = np.concatenate([found, repetitions(study, plan, reps, reps)], axis=2)


def judge(seed, number, most=16_000, is_complex=False):
    """A study that is refused, even in one rare draw, counts as unsound and as warning."""
    study = generate(seed, number, is_complex)
    with threadpool_limits(1), contextlib.suppress(rd.ResemError):
        with doubts() as early:
            plan = rd.compile_design(study.design, study.data)
        rate = 1.0 if early else np.mean([bool(x) for _, x in analyses(study, plan, 40, 1)])
        figures = measure(study, plan, most // 4 if study.dropout or is_complex else most)
        return Verdict(study.about, *figures, float(rate))
    return Verdict(f"{study.about}, refused", np.nan, np.nan, 0, True, 1.0)


def main(count=None, seed=1, is_complex=False):
    count = count or (100 if is_complex else 300)
    with ProcessPoolExecutor() as pool:
        verdicts = list(
            pool.map(functools.partial(judge, seed, is_complex=is_complex), range(count))
        )
    sound = [x for x in verdicts if x.is_sound]
    p.print_header(
        "number", "study", "coverage", "length / ideal", "repetitions", "draws that warn"
    )
    for number, x in enumerate(verdicts):
        if x.warns or not x.is_sound:
            figures = f"{x.coverage:.3f}", f"{x.length:.3g}", x.reps, f"{x.warning_rate:.2f}"
            p.print_row(number, x.about, *figures)
    others = [x for x in verdicts if not x.is_sound]
    print(f"\nSound: {len(sound)} of {count}.")
    print(f"Of the other {len(others)}, {sum(x.warns for x in others)} warn.")
    print(f"Of the sound ones, {sum(x.warns for x in sound)} warn.")
    print(f"Too near a limit to settle: {sum(not x.is_settled for x in verdicts)}.")


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "complex"]
    main(*numbers, is_complex="complex" in sys.argv)
