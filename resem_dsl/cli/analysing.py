"""The commands analyze, test and report."""

import functools
import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

import resem_dsl as rd
from resem_dsl.cli import options as o
from resem_dsl.cli.commands import Reader, design_or_record, numbers_of, one_or_list, show, tell
from resem_dsl.errors import ResemError


def _bound(source: Any, verb: str, id: Any, sampled: Any, N: Any, M: Any) -> Any:
    """The function that analyses, tests or shows balance, on a record or on a design."""
    if isinstance(source, rd.Design):
        function = getattr(rd, {"test": "randomization_test"}.get(verb, verb))
        sizes = {"N": _counts("--N", N), "M": _counts("--M", M)}
        return functools.partial(function, source, id=id, sampled=one_or_list(sampled), **sizes)
    if sampled or N or M or id not in (None, source.to_frame().columns[0]):
        raise ResemError(
            "A record has its own ids and population. Drop --id, --sampled, --N and --M."
        )
    return getattr(source, verb)


def _counts(option: str, texts: list[str] | None) -> Any:
    """One stage's counts, whose pairs may come one by one, or else a list with each stage's."""

    def entry(text: str) -> Any:
        is_column = "=" not in text and not re.fullmatch(
            r"\{.*|[-+0-9.,eE ]*[0-9.]", text, re.DOTALL
        )
        return text if is_column else numbers_of(option, text)

    if not texts or all("=" in text for text in texts):
        return numbers_of(option, texts)
    return one_or_list(list(map(entry, texts)))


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
    incomplete_blocks: o.Incomplete = "error",
    treated_label: o.TreatedLabel = None,
    sampled: o.Sampled = None,
    id: o.Id = None,
    in_sample: o.InSample = False,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Estimate the effect, with its standard error, interval and p-value."""
    result = _bound(design_or_record(design), "analyze", id, sampled, N, M)(
        read(data),
        outcome=one_or_list(outcome),
        treatment=one_or_list(treatment),
        means=numbers_of("--means", means),
        level=level,
        method=method,
        conservative=conservative or False,
        missing=missing,
        incomplete_blocks=incomplete_blocks,
        treated_label=treated_label,
        in_sample=in_sample,
    )
    show(result, as_json)


def test(
    design: o.DesignOrRecord,
    data: o.Data,
    *,
    outcome: o.Outcome = None,
    treatment: o.Treatment = None,
    pair: Annotated[
        list[str] | None, typer.Option(help="Twice: an arm, and the arm to test it against.")
    ] = None,
    effect: Annotated[str, typer.Option(help="The null effect: a number, or a column.")] = "0",
    statistic: Annotated[str, typer.Option(help="'prepivoted' or 'difference'.")] = "prepivoted",
    draws: Annotated[int, typer.Option(help="The number of redraws.")] = 10_000,
    level: o.Level = 0.95,
    seed: o.Seed = None,
    workers: o.Workers = None,
    max_tries: o.MaxTries = None,
    N: o.Size = None,
    M: o.Clusters = None,
    missing: o.Missing = "error",
    incomplete_blocks: o.Incomplete = "error",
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
    if pair and len(pair) != 2:
        raise ResemError("Give --pair twice: --pair ARM --pair OTHER.")
    constant = number_of(effect, ".")
    result = _bound(design_or_record(design), "test", id, sampled, N, M)(
        read(data),
        outcome=one_or_list(outcome),
        treatment=one_or_list(treatment),
        pair=pair or None,
        missing=missing,
        incomplete_blocks=incomplete_blocks,
        effect=effect if constant is None else constant,
        statistic=statistic,
        draws=draws,
        seed=seed,
        workers=workers,
        max_tries=max_tries,
        treated_label=treated_label,
    )
    if not isinstance(result, rd.RandomizationTest):
        show(result, as_json)
        return
    interval = None if constant is None else result.conf_int(level)
    show(result, as_json, conf_int=interval, level=level)
    if interval and not as_json:
        print(f"{100 * level:g}% interval: {number(interval[0], 5)} to {number(interval[1], 5)}")


def _balance_table(
    source: Any, table: Any, columns: Any, finding: tuple, incomplete_blocks: str, **arms: Any
) -> Any:
    function = _bound(source, "balance", *finding)
    if not isinstance(source, rd.Design):
        if any(arms.values()):
            raise ResemError("A record has its own arms. Drop --treatment and --treated-label.")
        return function(columns, table)
    if table is None:
        raise ResemError("For a design's balance, give the study's data file too.")
    return function(table, columns, incomplete_blocks=incomplete_blocks, **arms)


def balance(
    design: o.DesignOrRecord,
    data: Annotated[Path | None, typer.Argument(help="The file that has the columns.")] = None,
    *,
    column: Annotated[
        list[str] | None, typer.Option(help="A column, in place of the design's. Can be repeated.")
    ] = None,
    treatment: o.Treatment = None,
    N: o.Size = None,
    M: o.Clusters = None,
    incomplete_blocks: o.Incomplete = "error",
    treated_label: o.TreatedLabel = None,
    sampled: o.Sampled = None,
    id: o.Id = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Compare the arms, and the sample with its population, on any columns."""
    from resem_dsl.display.result import aligned, jsonable
    from resem_dsl.drawing.balance_table import balance_cells

    table = _balance_table(
        *(design_or_record(design), data and read(data), column or None, (id, sampled, N, M)),
        incomplete_blocks,
        treatment=one_or_list(treatment),
        treated_label=treated_label,
    )
    if table.empty:
        raise ResemError("This design balances no covariates. Name some with --column.")
    text = "\n".join(["Balance", *aligned(balance_cells(table))])
    print(json.dumps(jsonable(table.to_dict("records")), indent=2) if as_json else text)


def report(
    design: o.DesignOrRecord,
    data: Annotated[Path | None, typer.Argument(help="The outcomes, once there are any.")] = None,
    *,
    out: Annotated[Path, typer.Option(help="The HTML file to write.")] = Path("report.html"),
    title: Annotated[str, typer.Option(help="The page's title.")] = "Survey experiment",
    outcome: o.Outcome = None,
    columns: Annotated[
        list[str] | None,
        typer.Option("--balance", help="A column for a balance table. Can be repeated."),
    ] = None,
    treatment: o.Treatment = None,
    N: o.Size = None,
    M: o.Clusters = None,
    means: o.Means = None,
    level: o.Level = 0.95,
    method: o.Method = "corrected",
    conservative: o.Conservative = None,
    missing: o.Missing = "error",
    incomplete_blocks: o.Incomplete = "error",
    treated_label: o.TreatedLabel = None,
    sampled: o.Sampled = None,
    id: o.Id = None,
    in_sample: o.InSample = False,
    force: o.Force = False,
    read: Reader,
) -> None:
    """Write one self-contained HTML page: design, theory, balance and results."""
    source, results = design_or_record(design), []
    if out.suffix.lower() not in (".html", ".htm"):
        raise ResemError("The report is a web page, so --out should end in .html.")
    if (outcome and data is None) or (data is not None and not (outcome or columns)):
        raise ResemError("For results, give both the data file and --outcome. Otherwise, neither.")
    table, finding = data and read(data), (id, sampled, N, M)
    arms = {"treatment": one_or_list(treatment), "treated_label": treated_label}
    if outcome:
        options = {"level": level, "method": method, "conservative": conservative or False}
        options |= {"incomplete_blocks": incomplete_blocks, "in_sample": in_sample}
        options |= {"outcome": one_or_list(outcome), "means": numbers_of("--means", means)}
        results.append(
            _bound(source, "analyze", *finding)(table, missing=missing, **options, **arms)
        )
    if columns:
        is_checked = outcome and not isinstance(source, rd.Design)
        results.append(
            _balance_table(
                source, table, columns, finding, incomplete_blocks, **({} if is_checked else arms)
            )
        )
    rd.report(source, *results, out=out, title=title, force=force)
    tell(f"Wrote {out}.")
