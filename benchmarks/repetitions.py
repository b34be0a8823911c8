"""The cost of one repetition of `simulate`, beside that of a plain design in the same run."""

import time
import warnings

import resem_dsl as rd
from benchmarks import populations as p

ROUNDS = 5
DESIGNS = {
    "plain: 400 schools, 200 treated": "Survey(SRS(400)) >> Assign(CRE(200))",
    "60 districts by PPS, five schools of each, assigned by district": (
        "Survey(PPS(60, clusters=district)) >> Survey(SRS(each=5, strata=district))"
        " >> Assign(CRE(share=0.5, clusters=district))"
    ),
    "300 schools by PPS, then assigned": "Survey(PPS(300, size=api99)) >> Assign(CRE(150))",
    "plain, with max_t of three covariates under best_of(100)": (
        "Survey(SRS(400)) >> Assign(CRE(200) | max_t(meals, ell, api99) <= best_of(100))"
    ),
}


def seconds_each(plan: rd.Plan, reps: int) -> float:
    start = time.process_time()
    plan.simulate(y1="y1", y0="y0", reps=reps, seed=1, workers=1)
    return (time.process_time() - start) / reps


def main(reps: int = 2000, rounds: int = ROUNDS) -> None:
    """The designs take turns, and each one's best round counts."""
    warnings.simplefilter("ignore", rd.ResemWarning)
    schools = rd.example_data("schools")
    plans = [rd.compile_design(design, schools, id="school") for design in DESIGNS.values()]
    for plan in plans:
        seconds_each(plan, 64)
    times = [[seconds_each(plan, reps) for plan in plans] for _ in range(rounds)]
    best = [min(own) for own in zip(*times, strict=True)]
    p.print_header("design", "one repetition", "over the plain design")
    for name, seconds in zip(DESIGNS, best, strict=True):
        p.print_row(name, f"{1000 * seconds:.3f} ms", f"{seconds / best[0]:.1f}")


if __name__ == "__main__":
    main()
