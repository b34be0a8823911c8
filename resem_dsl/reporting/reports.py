"""`report`: one self-contained HTML page."""

import base64
import io
import os
from pathlib import Path
from typing import Any

import jinja2

from resem_dsl.compiler.lowering import lower
from resem_dsl.data import writing
from resem_dsl.display.result import Result
from resem_dsl.drawing.balance_table import balance_cells
from resem_dsl.drawing.draw import Draw
from resem_dsl.errors import ResemError, shown
from resem_dsl.estimation.estimates import Estimates
from resem_dsl.planning.thresholds import ThresholdAdvice
from resem_dsl.randomization.all_comparisons import FamilyTest
from resem_dsl.randomization.one_comparison import RandomizationTest
from resem_dsl.records.record import Record
from resem_dsl.reporting.plots import detached_plot
from resem_dsl.simulation.diagnosis import Diagnoses, Diagnosis
from resem_dsl.symbolic.derivation import derive
from resem_dsl.symbolic.html_form import as_html
from resem_dsl.version import __version__


def report(
    subject: Any,
    *results: Any,
    out: str | os.PathLike[str] | None = None,
    title: str = "Survey experiment",
    force: bool = False,
) -> str:
    """The page for a design, a draw or a record, with any `results`, such as an `Estimate`.

    A balance table may be one of them.

    It is returned, and written to `out` if that is given. It needs no network and runs no script.
    """
    draw = subject if isinstance(subject, Draw | Record) else None
    derivation = derive(subject if draw is None else draw.design)
    tables = [x for x in results if "standardized" in getattr(x, "columns", ())]
    results = tuple(x for x in results if not any(x is table for table in tables))
    for result in (result for result in results if not isinstance(result, Result)):
        raise ResemError(f"report takes results such as analyze gives, not {shown(result)}.")
    tables = [table for table in (*([draw.balance()] if draw else []), *tables) if len(table)]
    plotted = (Diagnosis, Diagnoses, Estimates, FamilyTest, RandomizationTest, ThresholdAdvice)
    source = Path(__file__).with_name("report.html").read_text("utf-8")
    program = lower(derivation.design)
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    page = template.render(
        title=title,
        has_sample=bool(program.samplings),
        reference=program.has_arms and shown(program.arms[0]),
        design=str(derivation.design),
        words=derivation._page.design,
        results=[(x._repr_html_(), isinstance(x, plotted) and _picture(x)) for x in results],
        draw=None if draw is None else draw._repr_html_(),
        balances=[(balance_cells(table), _picture(table)) for table in tables],
        derivation=as_html(derivation._page, with_design=False),
        version=__version__,
    )
    if out is not None:
        writing.write_text(out, page, force)
    return page


def _picture(result: Any) -> str:
    buffer = io.BytesIO()
    detached_plot(result).savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
