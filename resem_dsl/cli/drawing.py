"""The commands draw, sample, assign and verify."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import resem_dsl as rd
from resem_dsl.cli import options as o
from resem_dsl.cli.commands import DIFFERS, Reader, design_of, show, tell
from resem_dsl.errors import ResemError, listed, shown

Out = Annotated[Path | None, typer.Option(help="Write the list of ids here, as CSV.")]
RecordOut = Annotated[
    Path | None,
    typer.Option("--record", help="Write the record here. By default: --out, as .json."),
]


def draw(
    design: o.Design,
    data: o.Data,
    *,
    id: o.Id = None,
    seed: o.Seed = None,
    out: Out = None,
    record_out: RecordOut = None,
    force: o.Force = False,
    max_tries: o.MaxTries = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Draw the sample and the assignment, and write their list and their record."""
    from resem_dsl.data.identifiers import id_texts
    from resem_dsl.drawing.arm_list import arm_columns
    from resem_dsl.records.snapshot import ROW

    files = _Files(out, record_out, force, [Path(design), data])
    declared, table = design_of(design), read(data)
    result = rd.compile_design(declared, table, id).draw(seed, max_tries=max_tries)
    columns: dict[str, Any] = {
        id or ROW: id_texts(table, id),
        "sampled": result.sampled.astype(int),
    }
    if result._is_assigned:
        columns |= arm_columns(result._sampler.program, result._arm_by_row)
    files.write(lambda: rd.record(result), columns)
    named = {"arm": result.arm} if "arm" in columns and id != "arm" else {}
    show(result, as_json, sampled=result.sampled, treated=result.treated, **named)


def sample(
    design: o.Design,
    data: o.Data,
    *,
    id: o.Id = None,
    seed: o.Seed = None,
    out: Out = None,
    record_out: RecordOut = None,
    force: o.Force = False,
    max_tries: o.MaxTries = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Draw the sample alone. Assign it later, from its record."""
    files = _Files(out, record_out, force, [Path(design), data])
    declared, table = design_of(design), read(data)
    plan = rd.compile_design(declared, table, id)
    result = plan.sample(seed, max_tries=max_tries)
    kept = rd.record(result)
    files.write(lambda: kept, dict(kept.to_frame()))
    show(result, as_json, sampled=result.sampled)
    if id is None:
        tell("Without --id, later files must be joined by the list's row numbers.")
    if absent := [name for name in plan._sampler.program.columns if name not in table]:
        tell(f"Still to collect for the sampled units: {listed(absent, 20)}.")


def assign(
    record: o.RecordFile,
    data: Annotated[Path | None, typer.Argument(help="Covariates for the sampled units.")] = None,
    *,
    seed: o.Seed = None,
    out: Out = None,
    record_out: RecordOut = None,
    force: o.Force = False,
    max_tries: o.MaxTries = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Assign a recorded sample, with covariates that are joined to it by id."""
    files = _Files(out, record_out, force, [data])
    result = rd.load_record(record).assign(data and read(data), seed, max_tries=max_tries)
    frame = result.to_frame()
    frame = frame.astype({"treated": int}) if "treated" in frame.columns[1:] else frame
    files.write(lambda: result, dict(frame))
    stage = result.to_dict()["assignment"]
    names = {"seed": "seed", "M_T": "distance", "a_T": "threshold", "K": "rank", "tries_T": "tries"}
    figures = {name: stage[key] for name, key in names.items()}
    ids = {name: getattr(result, name) for name in ("sampled", "treated", "control", "arms")}
    print(json.dumps(figures | ids, indent=2) if as_json else result)


def verify(
    record: o.RecordFile,
    data: o.Data,
    later: Annotated[Path | None, typer.Argument(help="The data that assign was given.")] = None,
    *,
    max_tries: o.MaxTries = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Redraw a record from the population. Exits with 0 if they agree, and 1 if not."""
    result = rd.verify(record, read(data), later and read(later), max_tries=max_tries)
    show(result, as_json)
    if not result:
        raise typer.Exit(DIFFERS)


class _Files:
    """The list and the record. Both names are checked before anything is drawn or written."""

    def __init__(
        self, out: Path | None, record: Path | None, force: bool, inputs: list[Path | None]
    ) -> None:
        from resem_dsl.data.writing import require_writable

        if out is not None and out.suffix.lower() == ".json" and record is None:
            out, record = None, out
        if out is not None:
            if out.suffix.lower() not in (".csv", ".txt", ""):
                raise ResemError(
                    f"The list is written as CSV, so {shown(out.name)} should end in .csv."
                )
            require_writable(out, force)
            record = record or out.with_suffix(".json")
        taken = {path.resolve() for path in inputs if path is not None and len(str(path)) < 255}
        for path in filter(None, (out, record)):
            if path.resolve() in taken:
                raise ResemError(f"{shown(str(path))} is used twice. Give each file its own name.")
            taken.add(path.resolve())
            require_writable(path, force)
        self.out, self.record, self.force = out, record, force

    def write(self, make_record: Any, columns: dict[str, Any]) -> None:
        from resem_dsl.data.writing import csv_text, write_text

        if self.record is None:
            tell("Nothing was saved. To keep this draw, run again with its --seed and --out.")
            return
        # The record goes first: a list without its record could not be checked.
        make_record().save(self.record, force=self.force)
        if self.out is not None:
            text = csv_text(list(columns), zip(*columns.values(), strict=True))
            write_text(self.out, text, self.force)
        tell(f"Wrote {' and '.join(str(path) for path in (self.out, self.record) if path)}.")
