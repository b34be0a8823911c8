"""Carrying a study out: its sample, assignment and responses, and then its analysis."""

import warnings
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

import resem_dsl as rd
from benchmarks.messy.population import population, potential
from benchmarks.messy.response import response_probability, willingness
from benchmarks.messy.study import Study

OBSERVED = ["id", "village", "village_size", "region", "site", "education", "age", "income"]
OBSERVED += ["turnover", "pair", "weight", "frame_total"]


@attrs.frozen
class Analysis:
    """`table` has a row for each outcome, subgroup and effect, or is None after a refusal."""

    table: pd.DataFrame | None
    warnings: tuple[str, ...] = ()
    refusal: str | None = None


@attrs.frozen(eq=False, slots=False)
class Fieldwork:
    study: Study

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The people whom the estimand is about. Without a Survey, they are the participants."""
        people, sampling = population(self.study.seed), self.study.sampling
        if sampling.method is None:
            rng = np.random.default_rng([self.study.seed, self.study.number])
            units = people.village if sampling.is_clustered else people.id
            by_region = units.groupby(people.region).unique()
            chosen = np.ravel([rng.choice(x, sampling.size // 4, replace=False) for x in by_region])
            return _paired(people[units.isin(chosen)])
        return people.assign(frame_total=self._frame_totals(people))

    @cached_property
    def margins(self) -> dict:
        """The population's mean income, and its shares or counts by education."""
        counts = self.frame.education.value_counts(normalize=not self.study.gives_counts)
        return {"education": counts.sort_index().to_dict(), "income": self.frame.income.mean()}

    def collect(self, redraw: int = 0) -> pd.DataFrame:
        """The sampled rows, with their `arm` and their outcomes, as an analyst would get them."""
        study = self.study
        rng = np.random.default_rng([study.seed, study.number, 1 + redraw])
        sample, arm = self._sample_and_assign(rng)
        data = sample[sample.columns.intersection(OBSERVED)].copy()
        probability = response_probability(study, sample, arm)
        for outcome in study.outcomes:
            by_arm = sample[[potential(outcome, x) for x in range(arm.max() + 1)]].to_numpy()
            luck = rng.random(len(sample))
            if study.nonresponse == "strata" and study.sampling.is_clustered:
                luck = luck[pd.factorize(sample.village)[0]]  # Whole villages refuse.
            data[outcome] = np.where(luck < probability, by_arm[np.arange(len(arm)), arm], np.nan)
        if study.assignment:
            is_numbered = study.assignment.arms == "two"
            data["arm"] = arm if is_numbered else np.array(study.assignment.labels)[arm]
        if "no arm" in study.mishaps:
            data["arm"] = data.arm.mask(rng.random(len(data)) < 0.05)
        if "weights of 0" in study.mishaps:
            data["weight"] = data.weight.mask(rng.random(len(data)) < 0.08, 0)
        return data

    def analyse(self, data: pd.DataFrame) -> Analysis:
        options = self.options
        if self.study.gives_whole_frame:
            collected = data[["id", *data.columns.difference(OBSERVED)]].assign(sampled=True)
            data = self.frame[self.frame.columns.intersection(OBSERVED)].merge(collected, "left")
            data["sampled"] = data.sampled.notna()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rd.ResemWarning)
            try:
                result = rd.analyze(self._design, data, **options)
            except rd.ResemError as error:
                return Analysis(None, refusal=str(error))
        rows = [
            (x.outcome, x.group, x.effect, x.estimate, x.std_error, *x.conf_int) for x in result
        ]
        columns = ["outcome", "group", "effect", "estimate", "std_error", "low", "high"]
        table = pd.DataFrame(rows, columns=columns).fillna({"group": ""})
        return Analysis(table.set_index(columns[:3]), tuple(str(x.message) for x in caught))

    @cached_property
    def options(self) -> dict:
        """The arguments of `analyze` after the design and the data."""
        study, sampling = self.study, self.study.sampling
        options: dict = {"outcome": list(study.outcomes)}
        if study.nonresponse or set(study.mishaps) - {"weights of 0"}:
            options["missing"] = "drop"
        if study.assignment:
            options["treatment"] = "arm"
        if study.blocks and study.assignment.method == "Bernoulli":
            options["incomplete_blocks"] = "drop"
        if study.gives_whole_frame:
            return options | {"sampled": "sampled"}
        if sampling.has_second_stage:
            options["N"] = ["frame_total", "village_size"]
        elif sampling.is_drawn:
            options["M" if sampling.method == "SRS" and sampling.is_clustered else "N"] = (
                "frame_total"
            )
        if study.calibrated:
            options["means"] = {name: self.margins[name] for name in study.calibrated}
        return options

    @cached_property
    def _design(self) -> rd.Design:
        return rd.parse(self.study.design)

    @cached_property
    def _plan(self) -> rd.Plan:
        return _compiled(self.study, self.frame)

    def _frame_totals(self, people: pd.DataFrame) -> pd.Series:
        """What the first stage draws from in each row's stratum: units for SRS, sizes for PPS."""
        sampling = self.study.sampling
        amounts = pd.Series(1.0, people.index)
        if sampling.method == "SRS" and sampling.is_clustered:
            amounts = 1.0 * ~people.village.duplicated()
        elif sampling.method == "PPS" and not sampling.is_clustered:
            amounts = people.turnover
        return amounts.groupby(_strata(self.study, people)).transform("sum")

    def _sample_and_assign(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        """The sample, and the index of each row's arm."""
        study = self.study
        is_weighted = study.sampling.method == "Weighted"
        people = _weighted_sample(study, self.frame, rng) if is_weighted else self.frame
        if is_weighted and not study.assignment:
            return people, np.zeros(len(people), dtype=int)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rd.ResemWarning)
            plan = _compiled(study, people) if is_weighted else self._plan
            draw = plan.draw(seed=int(rng.integers(2**31)))
        sample = people[draw.sampled]
        if not study.assignment:
            return sample, np.zeros(len(sample), dtype=int)
        if study.assignment.arms == "two":
            return sample, draw.treated[draw.sampled].astype(int)
        return sample, pd.Index(study.assignment.labels).get_indexer(draw.arm[draw.sampled])


def _compiled(study: Study, people: pd.DataFrame) -> rd.Plan:
    stages = study.sampling.stages() + ([study.assignment.stage()] if study.assignment else [])
    return rd.compile_design(" >> ".join(stages), people[people.columns.intersection(OBSERVED)])


def _strata(study: Study, people: pd.DataFrame) -> np.ndarray:
    return people.region.to_numpy() if study.sampling.is_stratified else np.zeros(len(people))


def _weighted_sample(study: Study, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Someone else's sample, drawn with replacement and with unequal probabilities.

    If it is to be calibrated, people also opt in by the calibrated covariates. The weights know
    nothing of that, so the weighted sample is far from its margins.
    """
    sampling = study.sampling
    units = frame.drop_duplicates("village") if sampling.is_clustered else frame
    # Nonresponse on the covariates does as much. Villages that are blocks cannot spare the people.
    is_opt_in = study.nonresponse != "covariates" and study.blocks != "village"
    opting_in = study.calibrated if is_opt_in else ()
    if sampling.has_weights:
        size = (units.turnover**0.5 if sampling.is_clustered else units.turnover).to_numpy()
    else:
        size = np.ones(len(units))
    count = sampling.size * (2 if opting_in and not sampling.is_clustered else 1)
    strata, chosen, weights = pd.factorize(_strata(study, units))[0], [], []
    for stratum in range(strata.max() + 1):
        members = np.flatnonzero(strata == stratum)
        share = 1 / (strata.max() + 1) if sampling.has_weights else len(members) / len(units)
        probability, due = size[members] / size[members].sum(), round(count * share)
        drawn = rng.choice(len(members), due, p=probability)
        chosen.append(members[drawn])
        weights.append(1 / (due * probability[drawn]))
    chosen, weights = np.concatenate(chosen), np.concatenate(weights)
    if sampling.is_clustered:  # A village that is drawn twice counts as two.
        rows = [np.flatnonzero(frame.village.to_numpy() == x) for x in units.village.iloc[chosen]]
        draws = np.repeat(np.arange(len(rows)), [len(x) for x in rows])
        sample = frame.iloc[np.concatenate(rows)].assign(village=draws, weight=weights[draws])
    else:
        sample = frame.iloc[chosen].assign(weight=weights)
    sample = sample[rng.random(len(sample)) < willingness(sample, opting_in)]
    if study.blocks == "pair":
        sample = _paired(sample[: len(sample) // 2 * 2])
    sample = sample.assign(id=np.arange(len(sample))).reset_index(drop=True)
    return sample if sampling.has_weights else sample.drop(columns="weight")


def _paired(people: pd.DataFrame) -> pd.DataFrame:
    """With a column `pair`, of neighbours in income."""
    return people.assign(pair=people.income.to_numpy().argsort().argsort() // 2)
