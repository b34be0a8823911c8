"""The commands analyze, test and report."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer

import resem_dsl as rd
from resem_dsl.cli import options as o
from resem_dsl.cli.commands import Reader, design_or_record, numbers_of, show, tell
from resem_dsl.errors import ResemError


def _bound(source: Any, verb: str, id: Any, sampled: Any, N: Any, M: Any) -> Any:
    """The function that analyses or tests, on a record or on a design."""
    if isinstance(source, rd.Design):
        function = rd.analyze if verb == "analyze" else rd.randomization_test
        sizes = {"N": numbers_of("--N", N), "M": numbers_of("--M", M)}
        return functools.partial(function, source, id=id, sampled=sampled, **sizes)
    if sampled or N or M or id not in (None, source.to_frame().columns[0]):
        raise ResemError(
            "A record has its own ids and population. Drop --id, --sampled, --N and --M."
        )
    return getattr(source, verb)


def analyze(
    design: o.DesignOrRecord,
    data: o.Data,
    *,
    outcome: o.Outcome = None,
    treatment: o.Treatment = None,
    N: o.Size = None,
    M: o.Clusters = None,
    means: o.Means = None,
    level: o.Level = 0.95,
    method: o.Method = "corrected",
    conservative: o.Conservative = None,
    missing: o.Missing = "error",
    treated_label: o.TreatedLabel = None,
    sampled: o.Sampled = None,
    id: o.Id = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Estimate the effect, with its standard error, interval and p-value."""
    result = _bound(design_or_record(design), "analyze", id, sampled, N, M)(
        read(data),
        outcome=outcome,
        treatment=treatment,
        means=numbers_of("--means", means),
        level=level,
        method=method,
        conservative=conservative or False,
        missing=missing,
        treated_label=treated_label,
    )
    show(result, as_json)


def test(
    design: o.DesignOrRecord,
    data: o.Data,
    *,
    outcome: o.Outcome = None,
    treatment: o.Treatment = None,
    effect: Annotated[str, typer.Option(help="The null effect: a number, or a column.")] = "0",
    statistic: Annotated[str, typer.Option(help="'prepivoted' or 'difference'.")] = "prepivoted",
    draws: Annotated[int, typer.Option(help="The number of redraws.")] = 10_000,
    level: o.Level = 0.95,
    seed: o.Seed = None,
    workers: o.Workers = None,
    max_tries: o.MaxTries = None,
    N: o.Size = None,
    M: o.Clusters = None,
    treated_label: o.TreatedLabel = None,
    sampled: o.Sampled = None,
    id: o.Id = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Run the randomization test, and invert it for an interval."""
    from resem_dsl.arguments import probability
    from resem_dsl.data.cell_text import number_of
    from resem_dsl.display.result import number

    probability("level", level)
    constant = number_of(effect, ".")
    result = _bound(design_or_record(design), "test", id, sampled, N, M)(
        read(data),
        outcome=outcome,
        treatment=treatment,
        effect=effect if constant is None else constant,
        statistic=statistic,
        draws=draws,
        seed=seed,
        workers=workers,
        max_tries=max_tries,
        treated_label=treated_label,
    )
    interval = None if constant is None else result.conf_int(level)
    show(result, as_json, conf_int=interval, level=level)
    if interval and not as_json:
        print(f"{100 * level:g}% interval: {number(interval[0], 5)} to {number(interval[1], 5)}")


def report(
    design: o.DesignOrRecord,
    data: Annotated[Path | None, typer.Argument(help="The outcomes, once there are any.")] = None,
    *,
    out: Annotated[Path, typer.Option(help="The HTML file to write.")] = Path("report.html"),
    title: Annotated[str, typer.Option(help="The page's title.")] = "Survey experiment",
    outcome: o.Outcome = None,
    treatment: o.Treatment = None,
    N: o.Size = None,
    M: o.Clusters = None,
    means: o.Means = None,
    level: o.Level = 0.95,
    method: o.Method = "corrected",
    conservative: o.Conservative = None,
    missing: o.Missing = "error",
    treated_label: o.TreatedLabel = None,
    sampled: o.Sampled = None,
    id: o.Id = None,
    force: o.Force = False,
    read: Reader,
) -> None:
    """Write one self-contained HTML page: design, theory, balance and results."""
    source, results = design_or_record(design), []
    if out.suffix.lower() not in (".html", ".htm"):
        raise ResemError("The report is a web page, so --out should end in .html.")
    if (data is None) != (outcome is None):
        raise ResemError("For results, give both the data file and --outcome. Otherwise, neither.")
    if data is not None:
        options = {"level": level, "method": method, "conservative": conservative or False}
        options |= {"outcome": outcome, "treatment": treatment, "treated_label": treated_label}
        estimate = _bound(source, "analyze", id, sampled, N, M)
        results.append(
            estimate(read(data), means=numbers_of("--means", means), missing=missing, **options)
        )
    rd.report(source, *results, out=out, title=title, force=force)
    tell(f"Wrote {out}.")
