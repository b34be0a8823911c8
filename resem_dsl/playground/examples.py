"""What the page starts from: the shipped populations, and the gallery's designs."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs

import resem_dsl as rd

FIRST_DESIGN = "resem"


@attrs.frozen
class Population:
    """`outcomes` are the first arm's and the others'. `code` says in Python what `step` does."""

    title: str
    source: str
    outcomes: tuple[str, str]
    step: Callable[[Any], Any] = lambda data: data
    code: str = ""

    def load(self) -> Any:
        return self.step(rd.example_data(self.source))


POPULATIONS = {
    "schools": Population("6,194 California schools, invented treatment", "schools", ("y0", "y1")),
    "pairs": Population(
        "The schools, in pairs by last year's score",
        "schools",
        ("y0", "y1"),
        lambda data: data.assign(pair=(data.api99.rank(method="first") - 1) // 2),
        'data = data.assign(pair=(data.api99.rank(method="first") - 1) // 2)',
    ),
    "pupils": Population("7,185 pupils in 160 schools", "pupils", ("math", "math")),
    "star": Population(
        "Project STAR, the pupils with no gaps",
        "star",
        ("math", "math"),
        lambda data: data.dropna(),
        "data = data.dropna()",
    ),
    "resumes": Population("4,870 job applications", "resumes", ("call", "call")),
    "nsw": Population("445 people in a job training trial", "nsw", ("re78", "re78")),
    "weighted": Population("126 schools, with weights", "schools_two_stage", ("api00", "api00")),
}


def gallery() -> list[dict[str, str]]:
    """A file's first line is its title, and it may name its population."""
    folder = Path(__file__).with_name("gallery")  # A wheel has it here, and a checkout in grammar/.
    folder = folder if folder.exists() else Path(__file__).parents[2] / "grammar" / "gallery"
    entries = []
    for path in sorted(folder.glob("*.resem"), key=lambda x: (x.stem != FIRST_DESIGN, x.stem)):
        text = path.read_text("utf-8")
        named = re.search(r"^# Population: (\w+)", text, re.MULTILINE)
        title = text.partition("\n")[0].strip("# .").partition(" (")[0]
        population = named[1] if named else "schools"
        entries.append({"name": path.stem, "title": title, "text": text, "population": population})
    return entries
