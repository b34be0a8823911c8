"""The other estimands against R's, on unrepresentative samples with nonresponse.

python -m benchmarks.messy.estimands
"""

import itertools
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from scipy import special

import resem_dsl as rd

SCRIPT = Path(__file__).with_name("estimands.R")
# The end of each one's design.
ENDINGS = {
    "compliers": "Effects(received=d)",
    "ratio": 'Effects(scale="ratio")',
    "odds_ratio": 'Effects(scale="odds_ratio")',
    "standardized": 'Effects(scale="standardized")',
    "slope": "Effects(along=income)",
    "total": 'Effects(scale="total")',
    "raking": 'Adjust(population=[sex, income], calibration="raking")',
    "weighted_mean": "Attrition(weights=[sex, income])",
    "weighted_effect": "Attrition(weights=[sex, income])",
    "lower_bound": "Attrition(bounds=[-10, 35])",
}
SURVEYS = ("total", "raking", "weighted_mean")
MEANS = {"sex": {"f": 0.5, "m": 0.5}, "income": -0.2}


@attrs.frozen
class Study:
    estimand: str
    is_weighted: bool
    is_clustered: bool
    seed: int

    @property
    def design(self) -> str:
        clusters, stages = ", clusters=village" * self.is_clustered, []
        if self.is_weighted:
            stages.append(f"Survey(Weighted(weight, strata=region{clusters}))")
        if self.estimand not in SURVEYS:
            stages.append(f"Assign(Bernoulli(share=0.5{clusters}))")
        return " >> ".join([*stages, ENDINGS[self.estimand]])

    def data(self) -> pd.DataFrame:
        """Richer people are oversampled, comply more, gain more and respond more."""
        rng = np.random.default_rng([self.seed, list(ENDINGS).index(self.estimand)])
        village = np.arange(120).repeat(rng.integers(4, 13, 120))
        n = len(village)
        income = 0.5 * rng.normal(size=120)[village] + rng.normal(size=n)
        z = rng.integers(2, size=120)[village] if self.is_clustered else rng.integers(2, size=n)
        d = 1 * (rng.random(n) < special.expit(0.5 * income + 3 * z - 2))
        y = 10 + income + d * (2 + 0.5 * income) + rng.normal(size=120)[village]
        y += 2 * rng.normal(size=n)
        y = 1.0 * (y > 11) if self.estimand == "odds_ratio" else y
        responds = rng.random(n) < special.expit(1.3 + 0.5 * income + 0.4 * z)
        weight = 40 * np.exp(-0.3 * income + 0.2 * rng.normal(size=n))
        columns = {"village": village, "region": village % 3, "income": income, "weight": weight}
        columns |= {"sex": rng.choice(["f", "m"], n, p=[0.65, 0.35]), "z": z, "d": d}
        return pd.DataFrame({"id": np.arange(n), **columns, "y": np.where(responds, y, np.nan)})

    def ours(self) -> tuple[float, float]:
        options = {} if self.estimand in SURVEYS else {"treatment": "z"}
        options |= {"means": MEANS} if self.estimand == "raking" else {}
        with warnings.catch_warnings(action="ignore", category=rd.ResemWarning):
            found = rd.analyze(self.design, self.data(), outcome="y", missing="drop", **options)
        last = found[-1] if isinstance(found, rd.Estimates) else found
        if self.estimand == "lower_bound":
            return last.lower, last.lower_std_error
        return last.estimate, last.std_error


def comparison(seeds: int = 3) -> pd.DataFrame:
    """For each study, the relative difference in estimates, and our standard error over R's."""
    cases = itertools.product(ENDINGS, (False, True), (False, True), range(seeds))
    studies = [
        x for x in itertools.starmap(Study, cases) if x.is_weighted or x.estimand not in SURVEYS
    ]
    with tempfile.TemporaryDirectory() as name:
        folder, descriptions = Path(name), []
        for number, study in enumerate(studies):
            study.data().to_csv(folder / f"{number}.csv", index=False)
            descriptions.append({"file": str(folder / f"{number}.csv"), **attrs.asdict(study)})
        questions, replies = folder / "studies.json", folder / "answers.json"
        questions.write_text(json.dumps(descriptions))
        subprocess.run(["Rscript", "--vanilla", SCRIPT, questions, replies], check=True)
        theirs = np.array(json.loads(replies.read_text()))
    ratios = np.array([study.ours() for study in studies]) / theirs
    table = pd.DataFrame(map(attrs.asdict, studies))
    return table.assign(difference=np.abs(ratios[:, 0] - 1), ratio=ratios[:, 1])


if __name__ == "__main__":
    found = comparison()
    found["is_plain"] = ~(found.is_weighted | found.is_clustered)
    figures = {"difference": "max", "ratio": ["count", "min", "max"]}
    print(found.groupby(["estimand", "is_plain"], sort=False).agg(figures).to_string())
