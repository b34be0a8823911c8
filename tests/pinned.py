"""Every design family's draws, theory, simulations and analyses, as they are today.

`python -m tests.pinned` stores them, and test_pinned.py holds later code to them. They guard
against a change that nobody meant. Whether they are right is for the other tests to say.
"""

import json
import warnings
import zlib
from pathlib import Path

import numpy as np

import resem_dsl as rd
from tests import release

FILE = Path(__file__).parent / "fixtures" / "pinned.json"
_W = "| mahalanobis(meals, ell) <= accept(0.2)"
_X = "| mahalanobis(meals, api99) <= accept(0.2)"
_DISTRICTS = "Survey(PPS(60, clusters=district)) >> Survey(SRS(each=2, strata=district))"
_HALF, _BY_DISTRICT = "Assign(CRE(share=0.5))", "Assign(CRE(share=0.5, clusters=district))"
_THREE = "Assign(Bernoulli(arms=[control, sms, visit]))"
_BY = "Effects(by=poor)"
FAMILIES = release.RECORDED | {
    "subgroups": f"{_THREE} >> {_BY}",
    "subgroups_in_blocks": f"Assign(CRE(share=0.5, blocks=level) {_X}) >> {_BY}",
    "subgroups_adjusted": f"Survey(SRS(200)) >> {_HALF} >> Adjust([api99], []) >> {_BY}",
    "subgroups_calibrated": f"Survey(SRS(200) {_W}) >> {_HALF} >> Adjust([api99], [ell]) >> {_BY}",
    "subgroups_of_clusters": f"{_BY_DISTRICT} >> Adjust([api99]) >> {_BY}",
    "subgroups_of_pairs": f"Assign(CRE(share=0.5, blocks=pair)) >> {_BY}",
    "survey_subgroups": f"Survey(SRS(150, strata=level)) >> {_BY}",
    "cluster_survey_subgroups": f"Survey(SRS(80, clusters=district)) >> Adjust([], [ell]) >> {_BY}",
    "shared_slopes": f'Survey(SRS(150)) >> {_THREE} >> Adjust([api99, level], slopes="shared")',
    "max_t_in_blocks": "Survey(SRS(120)) >> Assign(CRE(share=0.5, blocks=level)"
    " | max_t(meals, ell, api99) <= best_of(100))",
    "each": f"Survey(SRS(each=30, strata=level)) >> {_HALF}",
    "pps_assigned": f"Survey(PPS(120, size=api99)) >> {_HALF}",
    "pps_subgroups": f"Survey(PPS(200, size=api99, strata=level)) >> {_THREE} >> {_BY}",
    "pps_criteria": f"Survey(PPS(120, size=api99) {_W}) >> Assign(CRE(60) {_X})",
    "pps_max_t": "Survey(PPS(120, size=api99) | max_t(meals, ell) <= accept(0.3))",
    "pps_adjusted": f"Survey(PPS(120, size=api99)) >> {_HALF} >> Adjust([meals, level], [ell])",
    "pps_fixed": f"Survey(PPS(120, size=api99)) >> {_HALF}"
    " >> Adjust([], [ell], beta=-1, gamma=0.3)",
    "pps_single_stage": f"single_stage(Survey(PPS(60, size=api99) {_W}) >> Assign(CRE(30) {_X}))",
    "stages_survey": _DISTRICTS,
    "stages_survey_subgroups": f"{_DISTRICTS} >> Adjust(population=[ell]) >> {_BY}",
    "stages_plain": f"{_DISTRICTS} >> {_BY_DISTRICT}",
    "stages_subgroups": f"{_DISTRICTS} >> {_BY_DISTRICT} >> Adjust([api99], [ell]) >> {_BY}",
    "stages_free": f"{_DISTRICTS} >> {_HALF} >> Adjust([api99])",
    "stages_criteria": f"Survey(SRS(80, clusters=district) {_W})"
    f" >> Survey(SRS(each=2, strata=district) {_X}) >> {_HALF}",
    "two_phases": f"Survey(SRS(300, strata=level)) >> Survey(SRS(120) {_X}) >> {_HALF}",
    "individuals_then_clusters": f"Survey(SRS(200)) >> {_BY_DISTRICT}",
    "weighted_subgroups": f"Survey(Weighted(api99)) >> {_THREE} >> {_BY}",
    "weighted_adjusted_subgroups": f"Survey(Weighted(api99)) >> {_HALF} >> Adjust([ell]) >> {_BY}",
    "weighted_clusters": f"Survey(Weighted(api99, clusters=district)) >> {_THREE} >> {_BY}",
    "weighted_strata": f"Survey(Weighted(api99, strata=level)) >> {_HALF}"
    f" >> Adjust([ell]) >> {_BY}",
    "weighted_blocks": "Survey(Weighted(api99)) >> Assign(CRE(share=0.5, blocks=level))"
    f" >> Adjust([meals], [ell]) >> {_BY}",
    "weighted_pairs": "Survey(Weighted(api99)) >> Assign(CRE(share=0.5, blocks=pair))",
    "weighted_survey": f"Survey(Weighted(api99)) >> {_BY}",
}


def family(name):
    data, design = release.population(), rd.parse(FAMILIES[name])
    data["poor"] = np.searchsorted([30, 65], data.meals)
    kinds = [type(stage) for stage in design.stages]
    plan = rd.compile_design(design, data, id="school")
    draws = plan.draws(3, seed=11)
    draw, record = draws[0], rd.record(draws[0])
    arms = list(record.arms) if "arms=" in FAMILIES[name] else []
    known = {"y1": "y1", "y0": "y0"} if rd.Assign in kinds else {"y": "y0"}
    if arms:
        known = {"y": {arm: data.y0 + at * (data.y1 - data.y0) for at, arm in enumerate(arms)}}
    score = data.y1.where(draw.treated, data.y0).where(draw.sampled)
    study = data.assign(
        score=score,
        partial=score.mask(data.index % 9 == 0),
        rare=(score > 840).where(draw.sampled).astype(float),
    )
    means = (
        {"means": {"ell": 25.0}}
        if "Weighted" in FAMILIES[name] and ", [ell])" in FAMILIES[name]
        else {}
    )
    found = {
        "draws": [
            zlib.crc32(each.to_frame().to_csv(float_format="%.8g").encode()) for each in draws
        ],
        "theory": _figures(plan.theory(**known)),
        "score": _figures(record.analyze(study, outcome="score", **means)),
        "outcomes": _figures(
            record.analyze(study, outcome=["score", "partial", "rare"], missing="drop", **means)
        ),
    }
    if name != "weighted_survey":
        found["simulation"] = _simulated(plan, known)
    if rd.Assign in kinds:
        found["test"] = _figures(record.test(study, outcome="score", draws=40, seed=3))
    if "individuals_then" not in name and "two_phases" not in name:
        treatment = draw.arm if arms else draw.treated if rd.Assign in kinds else None
        found["from_table"] = _figures(
            rd.analyze(
                design, study, outcome="score", treatment=treatment, sampled=draw.sampled, **means
            )
        )
    return json.loads(json.dumps(found))


def _simulated(plan, known):
    result = plan.simulate(**known, reps=6, seed=5)
    each = [result] if isinstance(result, rd.Diagnosis) else list(result)
    return _rounded([[x.estimates.tolist(), x.lengths.tolist(), x.predicted] for x in each])


def _figures(result):
    """Notes are prose, which may be reworded, so only their number is kept."""
    return _rounded(result.to_dict())


def _rounded(value):
    if isinstance(value, dict):
        return {
            key: len(x) if key == "notes" else _rounded(x)
            for key, x in value.items()
            if x is not None and x != []
        }
    if isinstance(value, list | tuple):
        return [_rounded(x) for x in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


if __name__ == "__main__":
    warnings.simplefilter("ignore", rd.ResemWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(family(name))}" for name in FAMILIES]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
