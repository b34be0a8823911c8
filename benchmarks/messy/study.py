"""What a study is: its design, its outcomes, and what goes wrong in the field."""

import attrs

from benchmarks.messy.population import REGIONS

ARMS = {
    "two": ("0", "1"),
    "three": ("control", "sms", "visit"),
    "factorial": ("no:low", "no:high", "yes:low", "yes:high"),
}
UNEQUAL_ARMS = {"two": "share=1/3", "three": "arms={control: 1/2, sms: 1/4, visit: 1/4}"}
EQUAL_ARMS = {
    "two": "share=1/2",
    "three": "arms=[control, sms, visit]",
    "factorial": "arms=factorial(letter=[no, yes], fee=[low, high])",
}
BALANCED = ("education", "income")  # By every criterion.
CRITERIA = {
    "mahalanobis": "mahalanobis(income, education) <= accept(0.1)",
    "max_t": "max_t(income, education) <= accept(0.2)",
    "tiers": "tiers(mahalanobis(income) <= accept(0.2), mahalanobis(education) <= accept(0.5))",
}
EACH_VILLAGE = 8  # People, at the second stage.


@attrs.frozen
class Sampling:
    """`size` counts first-stage units. Strata are the regions.

    `allocation` shares the units among them: "each" and "counts" are two spellings of equal shares,
    and "proportional" follows their sizes.
    """

    method: str | None  # "SRS", "PPS", "Weighted", or None where everyone takes part.
    size: int
    is_stratified: bool = False
    is_clustered: bool = False
    has_second_stage: bool = False
    has_weights: bool = True
    allocation: str = "each"
    criterion: str | None = None

    @property
    def has_even_regions(self) -> bool:
        """Whether the smallest region gives as many units as the others."""
        return self.method is None or (self.is_stratified and self.allocation != "proportional")

    @property
    def is_drawn(self) -> bool:
        return self.method in ("SRS", "PPS")

    def stages(self) -> list[str]:
        if self.method is None:
            return []
        if self.method == "Weighted":
            options = ["weight"] * self.has_weights
        else:
            options = [self._size_option()]
            options += ["size=turnover"] * (self.method == "PPS" and not self.is_clustered)
        options += ["strata=region"] * self.is_stratified + ["clusters=village"] * self.is_clustered
        first = _stage("Survey", self.method, options, self.criterion)
        second = f"Survey(SRS(each={EACH_VILLAGE}, strata=village))"
        return [first, second] if self.has_second_stage else [first]

    def _size_option(self) -> str:
        if not self.has_even_regions:
            return str(self.size)
        if self.allocation == "each":
            return f"each={self.size // 4}"
        return "{" + ", ".join(f"{region}: {self.size // 4}" for region in REGIONS) + "}"


@attrs.frozen
class Assignment:
    method: str  # "CRE" or "Bernoulli".
    arms: str  # A key of ARMS.
    is_unequal: bool = False
    is_clustered: bool = False
    blocks: str | None = None
    criterion: str | None = None

    @property
    def labels(self) -> tuple[str, ...]:
        return ARMS[self.arms]

    @property
    def shares(self) -> tuple[float, ...]:
        if self.is_unequal:
            return {"two": (2 / 3, 1 / 3), "three": (1 / 2, 1 / 4, 1 / 4)}[self.arms]
        return (1 / len(self.labels),) * len(self.labels)

    def stage(self) -> str:
        options = [(UNEQUAL_ARMS if self.is_unequal else EQUAL_ARMS)[self.arms]]
        options += [f"blocks={self.blocks}"] * bool(self.blocks)
        options += ["clusters=village"] * self.is_clustered
        return _stage("Assign", self.method, options, self.criterion)


@attrs.frozen
class Study:
    """`adjusted` are the covariates known for the sample, and `calibrated` those with margins.

    `nonresponse` is "random", or what it depends on: "covariates", "strata" or "blocks".
    `mishaps` may hold "empty subgroup", "block loses an arm", "weights of 0" and "no arm".
    """

    seed: int
    number: int
    sampling: Sampling
    assignment: Assignment | None
    outcomes: tuple[str, ...]
    adjusted: tuple[str, ...] = ()
    calibrated: tuple[str, ...] = ()
    shares_slopes: bool = False
    by: str | None = None
    effects: str | None = None  # "pairwise" or "means". By default, the design's own.
    nonresponse: str | None = None
    mishaps: tuple[str, ...] = ()
    gives_whole_frame: bool = False  # In place of the sampled rows with N= and means=.
    gives_counts: bool = False  # In place of a margin's shares.

    @property
    def blocks(self) -> str | None:
        return self.assignment and self.assignment.blocks

    @property
    def assigns_clusters(self) -> bool:
        return bool(self.assignment and self.assignment.is_clustered)

    @property
    def has_criterion(self) -> bool:
        return bool(self.sampling.criterion or (self.assignment and self.assignment.criterion))

    @property
    def regressors(self) -> set[str]:
        """What `Adjust` regresses on. Without `sample=`, arms take in the criteria's covariates."""
        by_default = self.assignment and self.has_criterion and self.calibrated
        return {*(self.adjusted or (BALANCED if by_default else ())), *self.calibrated}

    @property
    def loses_rows(self) -> bool:
        return bool(self.nonresponse or self.mishaps)

    @property
    def reweights_strata(self) -> bool:
        """Whether first-stage units with no outcome are made up for within their stratum."""
        is_within = self.assignment is None or self.blocks in ("region", "village")
        return self.sampling.is_drawn and self.sampling.is_stratified and is_within

    @property
    def family(self) -> str:
        if self.sampling.method is None:
            if self.assigns_clusters:
                return "experiment on clusters"
            return "experiment in blocks" if self.blocks else "experiment"
        sample = "drawn" if self.sampling.is_drawn else "weighted"
        kind = "experiment" if self.assignment else "survey"
        return f"{sample} {kind}" + ", calibrated" * bool(self.calibrated)

    @property
    def design(self) -> str:
        stages = self.sampling.stages()
        if self.assignment:
            stages.append(self.assignment.stage())
        adjust = [f"sample=[{', '.join(self.adjusted)}]"] * bool(self.adjusted)
        if self.calibrated or (self.adjusted and self.sampling.criterion):
            adjust.append(f"population=[{', '.join(self.calibrated)}]")
        adjust += ['slopes="shared"'] * self.shares_slopes
        effects = [f'"{self.effects}"'] * bool(self.effects) + [f"by={self.by}"] * bool(self.by)
        for name, options in (("Adjust", adjust), ("Effects", effects)):
            stages += [f"{name}({', '.join(options)})"] * bool(options)
        return " >> ".join(stages)

    def __str__(self) -> str:
        troubles = [f"nonresponse: {self.nonresponse}"] * bool(self.nonresponse)
        troubles += [*self.mishaps, *["whole frame"] * self.gives_whole_frame]
        return f"study {self.number}: {self.design} [{', '.join([*self.outcomes, *troubles])}]"


def _stage(name: str, method: str, options: list[str], criterion: str | None) -> str:
    condition = f" | {CRITERIA[criterion]}" if criterion else ""
    return f"{name}({method}({', '.join(options)}){condition})"
