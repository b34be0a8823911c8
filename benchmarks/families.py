"""Each design family on the schools data: python -m benchmarks.families [reps]

It sets the derived variance beside the simulated one, and gives the default interval's coverage.
"""

import sys
import warnings

import resem_dsl as rd
from benchmarks import populations as p

W = "| mahalanobis(meals, ell) <= accept(0.01)"
X = "| mahalanobis(meals, ell, api99) <= accept(0.01)"
ADJUST = ">> Adjust(sample=[meals, ell, api99, college])"
GIVEN = "{elementary: 150, high: 150, middle: 100}"
SURVEY = f"Survey(SRS(400) {W})"
STRATIFIED = f"Survey(SRS(400, strata=level) {W}) >> Assign(CRE(160, blocks=level) {X})"
UNEQUAL = (
    f"Survey(SRS({GIVEN}, strata=level) {W})"
    f" >> Assign(CRE({{elementary: 50, high: 100, middle: 50}}, blocks=level) {X})"
)
CLUSTERS = "Survey(SRS(300, clusters=district)) >> Assign(CRE(150, clusters=district))"
BALANCED_CLUSTERS = (
    f"Survey(SRS(300, clusters=district) {W}) >> Assign(CRE(150, clusters=district) {X})"
)
ON_SCHOOLS = {
    "completely randomized survey experiment": "Survey(SRS(400)) >> Assign(CRE(160))",
    "ReSEM": f"{SURVEY} >> Assign(CRE(160) {X})",
    "ReSEM, adjusted": f"{SURVEY} >> Assign(CRE(160) {X}) {ADJUST}",
    "ReSEM, C without X": f"{SURVEY} >> Assign(CRE(160) {X}) >> Adjust(sample=[college])",
    "ReSEM, fixed coefficients": f"{SURVEY} >> Assign(CRE(160) {X})"
    " >> Adjust(sample=[college], beta=[2, -1, 0], gamma=[0.3, 0])",
    "single stage": f"single_stage(Survey(SRS(400) {W}) >> Assign(CRE(160) {X}))".replace(
        "0.01", "0.2"
    ),
    "rejective sampling": SURVEY,
    "rejective sampling, adjusted": f"{SURVEY} >> Adjust(population=[meals, ell, api99])",
    "stratified survey, given counts": f"Survey(SRS({GIVEN}, strata=level) {W})",
    "survey by county, small strata merged": "Survey(SRS(400, strata=county))",
    "strata and blocks": "Survey(SRS(400, strata=level)) >> Assign(CRE(160, blocks=level))",
    "strata and blocks, constrained": STRATIFIED,
    "strata and blocks, constrained, adjusted": f"{STRATIFIED} {ADJUST}",
    "given counts, constrained": UNEQUAL,
    "given counts, constrained, adjusted": f"{UNEQUAL} {ADJUST}",
    "simple random sample, then blocks": f"{SURVEY} >> Assign(CRE(160, blocks=level) {X})",
    "strata, then no blocks": f"Survey(SRS(400, strata=level) {W}) >> Assign(CRE(160) {X})",
    "greedy, after rejective sampling": f"{SURVEY} >> Assign(GreedyPairSwitch(160, meals, api99))",
}
ON_400 = {
    "Neyman's experiment": "Assign(CRE(160))",
    "rerandomization alone": f"Assign(CRE(160) {X})",
    "matched pairs": "Assign(CRE(share=0.5, blocks=pair))",
    "matched pairs, constrained": f"Assign(CRE(share=0.5, blocks=pair) {X})",
    "matched pairs, adjusted": f"Assign(CRE(share=0.5, blocks=pair)) {ADJUST}",
}
ON_DISTRICTS = {
    "clusters": CLUSTERS,
    "clusters, adjusted": f"{CLUSTERS} {ADJUST}",
    "clusters, constrained": BALANCED_CLUSTERS,
    "clusters, constrained, adjusted": f"{BALANCED_CLUSTERS} {ADJUST}",
    "clusters in assignment alone, adjusted": f"Assign(CRE(share=0.5, clusters=district)) {ADJUST}",
    "strata of clusters, adjusted": "Survey(SRS(300, strata=band, clusters=district))"
    f" >> Assign(CRE(150, blocks=band, clusters=district)) {ADJUST}",
}


def populations():
    schools = rd.example_data("schools")
    size = schools.groupby("district")["school"].transform("size")
    schools["band"] = (size > 2) * 1 + (size > 7)
    some = schools.iloc[::15].head(400).sort_values("api99", kind="stable")
    yield "schools", schools, ON_SCHOOLS
    yield "400 schools", some.assign(pair=[at // 2 for at in range(400)]), ON_400
    yield "districts of up to 5", schools[size <= 5], ON_DISTRICTS
    yield "districts of up to 20", schools[size <= 20], ON_DISTRICTS
    yield "all districts", schools, ON_DISTRICTS


def main(reps=10_000):
    warnings.simplefilter("ignore", rd.ResemWarning)
    p.print_header(
        "population", "design", "derived", "simulated", "ratio", "coverage", "failed", "flagged by"
    )
    for name, data, designs in populations():
        for label, text in designs.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                plan = rd.compile_design(text, data)
            outcomes = {"y1": "y1", "y0": "y0"} if "Assign" in text else {"y": "y0"}
            result = plan.simulate(**outcomes, reps=reps, seed=1)
            derived, simulated = result.theory.sd**2, result.sd**2
            notes = "note" if result.theory.notes else ""
            notes = "warning" if any("largest dom" in str(w.message) for w in caught) else notes
            figures = (f"{derived:.2f}", f"{simulated:.2f}", f"{simulated / derived:.3f}")
            p.print_row(name, label, *figures, f"{result.coverage:.4f}", result.failed or "", notes)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
