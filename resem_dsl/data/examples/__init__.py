"""The example data. CREDITS.md in this folder gives the sources."""

from pathlib import Path
from typing import TYPE_CHECKING

from resem_dsl import arguments

if TYPE_CHECKING:
    import pandas as pd


def example_data(name: str) -> "pd.DataFrame":
    """One of the data sets that ship with the package.

    - "schools": all 6,194 California schools with at least 100 students (California Department
      of Education, through the R package `survey`). The columns `y0` and `y1` are added here: `y0`
      is the real score in 2000, and `y1` is that score under an invented treatment.
    - "schools_trial": one draw from those schools, with the scores under that invented treatment.
    - "schools_two_stage": 40 of their 757 districts, and up to five schools of each.
    - "nsw": the National Supported Work experiment (LaLonde 1986; Dehejia and Wahba 1999).
    - "star": the kindergarten pupils of Tennessee's Project STAR, in three kinds of class.
    - "resumes": the job applications of Bertrand and Mullainathan (2004), a 2 by 2 factorial.
    - "pupils": 7,185 pupils in 160 schools, from the 1982 High School and Beyond survey.

    >>> example_data("nsw").shape
    (445, 10)
    """
    import pandas as pd

    arguments.one_of(
        "name",
        name,
        ("schools", "schools_trial", "schools_two_stage", "nsw", "star", "resumes", "pupils"),
    )
    as_text = {"school": str} if name.startswith("schools") else None
    frame = pd.read_csv(Path(__file__).with_name(f"{name}.csv"), dtype=as_text)
    if name == "schools":
        frame["y0"] = frame["api00"].astype(float)
        frame["y1"] = frame["y0"] + 0.5 * frame["meals"] + 0.4 * (frame["api00"] - frame["api99"])
    return frame
