"""The processor time of a warm command, beside that of importing pandas and SciPy in the same run.

Warm means that the kernels and the bytecode are compiled already.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import resem_dsl as rd
from benchmarks import populations as p

ROUNDS = 7
ROWS = 2000
BALANCED = "mahalanobis(meals, ell, api99) <= accept(0.01)"
DESIGNS = {
    "adjusted": "Assign(CRE(1000)) >> Adjust(sample=[meals, ell, api99])",
    "rerandomized": f"Assign(CRE(1000) | {BALANCED}) >> Adjust(sample=[meals, ell, api99])",
}
RESEM = f"Survey(SRS(400) | {BALANCED}) >> Assign(CRE(200) | {BALANCED})"


def commands(folder: Path) -> dict[str, list[str]]:
    """Python's arguments for each row of the table. The files that they read go into `folder`."""
    schools, data = rd.example_data("schools").head(ROWS), str(folder / "schools.csv")
    treated = rd.compile_design(DESIGNS["rerandomized"], schools).draw(seed=1).treated.astype(int)
    outcome = schools.y1.where(treated == 1, schools.y0)
    schools.assign(treated=treated, y=outcome).to_csv(data, index=False)
    analyze, draw = ["-m", "resem_dsl", "analyze"], ["-m", "resem_dsl", "draw"]
    columns = ["--outcome", "y", "--treatment", "treated"]
    files = ["--id", "school", "--out", str(folder / "list.csv"), "--force"]
    return {
        "import pandas, scipy.special": ["-c", "import pandas, scipy.special"],
        **{f"resem analyze, {name}": [*analyze, x, data, *columns] for name, x in DESIGNS.items()},
        "resem draw, ReSEM": [*draw, RESEM, data, "--seed", "1", *files],
    }


def seconds(arguments: list[str]) -> float:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    before = os.times()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    after = os.times()
    used = after.children_user + after.children_system
    # Windows does not report a child's processor time.
    return used - before.children_user - before.children_system or after.elapsed - before.elapsed


def main(rounds: int = ROUNDS) -> None:
    """The commands take turns, and each one's best round counts. The first round warms them."""
    with tempfile.TemporaryDirectory() as folder:
        rows = commands(Path(folder))
        times = [[seconds(arguments) for arguments in rows.values()] for _ in range(rounds + 1)]
    best = [min(own) for own in zip(*times[1:], strict=True)]
    p.print_header(f"command, on {ROWS:,} rows", "seconds", "over the imports")
    for name, own in zip(rows, best, strict=True):
        p.print_row(name, f"{own:.2f}", f"{own / best[0]:.2f}")


if __name__ == "__main__":
    main()
