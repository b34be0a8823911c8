"""The record of a draw: enough to carry the study on, and for others to check it."""

import copy
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from resem_dsl.arguments import tries_limit
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program
from resem_dsl.data import writing
from resem_dsl.data.delimited import decode
from resem_dsl.data.identifiers import id_texts
from resem_dsl.data.reading import read_bytes
from resem_dsl.display.result import Result, number
from resem_dsl.drawing.arm_list import arm_columns, warn_of_empty_arms, weight_columns, with_ids
from resem_dsl.drawing.balance_table import balance_frame, balance_rows
from resem_dsl.drawing.draw import Draw
from resem_dsl.drawing.named_balance import named_terms
from resem_dsl.drawing.stage_sampler import StageSampler
from resem_dsl.errors import RecordError, ResemError, shown, warn
from resem_dsl.estimation.analysis import ignored_roles
from resem_dsl.estimation.family import estimates_of
from resem_dsl.language.design import Design
from resem_dsl.language.parser import parse
from resem_dsl.population.outsized import crossing_doubts
from resem_dsl.randomization.procedure import redrawable, run_test
from resem_dsl.records import contents, json_format, snapshot
from resem_dsl.records.recorded_study import RecordedStudy
from resem_dsl.records.subsampling import subsampled
from resem_dsl.runtime import streams
from resem_dsl.terms.covariates import Given
from resem_dsl.version import __version__

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(repr=False)
class Record(Result):
    """What `record` makes of a draw, and what `load_record` reads."""

    _content: dict[str, Any] = attrs.field(hash=False)

    @cached_property
    def design(self) -> Design:
        return parse(self._content["design"])

    @cached_property
    def _program(self) -> Program:
        return lower(self.design)

    @property
    def sampled(self) -> tuple[str, ...]:
        """The ids in the study. If the data had no id column, they are row numbers from 1."""
        return tuple(self._content["ids"]["sampled"])

    @property
    def arms(self) -> dict[str, tuple[str, ...]]:
        """The ids in each arm, by its label. It is empty until they are assigned."""
        by_arm = json_format.ids_by_arm(self._content)
        return {arm: tuple(by_arm[arm]) for arm in self._program.arms} if by_arm else {}

    @property
    def treated(self) -> tuple[str, ...]:
        """The ids in any arm but the first, which are in `control`."""
        return tuple(self._content["ids"]["treated"] or ())

    @property
    def control(self) -> tuple[str, ...]:
        return tuple(self._content["ids"]["control"] or ())

    @property
    def seed(self) -> int:
        """The seed of the latest stage drawn."""
        return (self._content["assignment"] or json_format.samplings(self._content)[-1])["seed"]

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the record, whole or not at all. An existing file is kept unless `force`."""
        writing.write_text(path, json_format.encoded(self._content), force)

    def to_dict(self) -> dict[str, Any]:
        """The record's JSON content."""
        return copy.deepcopy(self._content)

    def to_frame(self, *, weights: bool | None = None) -> "pd.DataFrame":
        """A row for each id in the study, with its arm once it has one, and any `weights`."""
        import pandas as pd

        recorded, columns = RecordedStudy(self._program, self._content), dict[str, Any]()
        if self._content["assignment"] is not None:
            columns |= arm_columns(self._program, recorded.arms)
        if "treated" in columns:
            columns["treated"] = columns["treated"].astype(bool)
        if self._program.is_complex if weights is None else weights:
            order = np.argsort(recorded.stored.rows)
            own = weight_columns(recorded.frame, recorded.stored)
            columns |= {name: values[order] for name, values in own.items()}
        return pd.DataFrame(with_ids(self._content["id"] or snapshot.ROW, self.sampled, columns))

    def balance(self, columns: Any = None, data: Any = None) -> "pd.DataFrame":
        """As `Draw.balance`. Columns that the record lacks come from `data`, joined by id.

        A sample is compared with its population only if `data` is the whole of that.
        """
        recorded = RecordedStudy(self._program, self._content)
        if columns is None and data is None:
            return balance_frame(recorded.own_balance_rows())
        terms = named_terms(self._program.named_covariates if columns is None else columns)
        return balance_frame(recorded.balance_rows(terms, data))

    def sample(
        self,
        data: Any = None,
        seed: int | None = None,
        *,
        id: str | None = None,
        stages: int | None = None,
        empty: Any = (),
        max_tries: int | None = None,
    ) -> "Record":
        """Draw the next sampling `stages`, by default all that are listed, into a fuller record.

        `data` lists the units of the sampled clusters: a row for each, with its cluster and an `id`
        of its own. Or it has more columns for the record's own ids. `empty` names the sampled
        clusters that had nobody to list.
        """
        settings = streams.seed_or_new(seed), id, stages, empty, tries_limit(max_tries)
        return sealed(subsampled(self._program, self.to_dict(), data, *settings))

    def assign(
        self, data: Any = None, seed: int | None = None, *, max_tries: int | None = None
    ) -> "Record":
        """Assign the recorded sample, as `Plan.assign` does, and return the fuller record."""
        return self._assigned(data, seed, max_tries, on_totals=False)

    def _assigned(
        self, data: Any, seed: int | None, max_tries: int | None, on_totals: bool
    ) -> "Record":
        program, content = self._program, self.to_dict()
        if not program.has_arms:
            raise RecordError("This record's design has no Assign, so there is nothing to assign.")
        if content["assignment"] is not None:
            raise RecordError(
                "This record has its assignment already, and drawing again until one pleases would "
                "void the randomization. Go on to analyze, or start from the sample's record."
            )
        seed, recorded = streams.seed_or_new(seed), RecordedStudy(program, content)
        study = recorded.study_units(data)
        for doubt in crossing_doubts(program, study):
            warn(doubt)
        last = StageSampler.of_study(recorded.frame, study, is_drawn=False)
        (choice,) = last.choose(seed, [0], tries_limit(max_tries), must_succeed=True)
        content["balance"] += balance_rows(last, choice, None if on_totals else study)
        content["assignment"] = contents.stage(last.stage, choice, seed, 0)
        content["ids"] = contents.ids(program, study, self.sampled, choice)
        content["format_version"] = json_format.FORMAT_VERSION
        warn_of_empty_arms(program, study, choice.by_unit(len(study)))
        content["columns"] = snapshot.stored_columns(program, study)
        content["fingerprints"]["later"] = contents.fingerprint(program, study, self.sampled)
        contents.add_labels(content, program, study)
        return sealed(content)

    def analyze(
        self,
        data: Any,
        *,
        outcome: Any,
        treatment: Any = None,
        means: Any = None,
        level: float = 0.95,
        method: str = "corrected",
        conservative: bool | str = False,
        missing: str = "error",
        incomplete_blocks: str = "error",
        treated_label: Any = None,
        in_sample: bool = False,
    ) -> Any:
        """As `analyze`, with `data` joined to the record by id.

        The arms are the record's. If `treatment` names a column, it must agree with them.
        """
        ignored = ignored_roles(conservative)
        recorded = RecordedStudy(lower(self.design, ignored), self._content)
        found = recorded.studies(
            data, outcome, treatment, treated_label, missing, incomplete_blocks, means
        )
        return estimates_of(found, level, method, ignored, in_sample)

    def test(
        self,
        data: Any,
        *,
        outcome: Any,
        treatment: Any = None,
        pair: Any = None,
        effect: Any = 0,
        statistic: Any = "prepivoted",
        draws: int = 10_000,
        seed: int | None = None,
        workers: int | None = None,
        executor: Any = None,
        max_tries: int | None = None,
        missing: str = "error",
        incomplete_blocks: str = "error",
        treated_label: Any = None,
    ) -> Any:
        """As `randomization_test`, with `data` joined by id. Give unit effects as a column."""
        if not isinstance(effect, str) and np.ndim(effect):
            raise RecordError("With a record, put the unit effects in data and name their column.")
        recorded = RecordedStudy(redrawable(self._program), self._content)
        found = recorded.studies(
            data, outcome, treatment, treated_label, missing, incomplete_blocks, is_conditional=True
        )
        return run_test(found, pair, effect, statistic, draws, seed, workers, executor, max_tries)

    def _title(self) -> str:
        return f"Record of {'an assignment' if self._content['assignment'] else 'a sample'}"

    def _rows(self) -> list[tuple[str, str]]:
        content = self._content
        among, rows = content["fingerprints"]["population"]["rows"], []
        done = [*json_format.samplings(content), *filter(None, [content["assignment"]])]
        for stage, drawn in zip(self._program.stages, done, strict=False):
            counts = {stage.role.verb: len(self.sampled if stage.split.drops else self.treated)}
            if stage.mechanism._arms:
                counts = {arm: len(ids) for arm, ids in self.arms.items()}
            whole = f"{among:,}"
            if "kept" in drawn:
                counts, whole = (
                    {stage.role.verb: drawn["kept"]},
                    f"{drawn['among']:,} {stage.unit_word}",
                )
            for name, count in counts.items():
                rows.append((name, f"{count:,} of {whole}, with seed {drawn['seed']}"))
            if drawn["rank"]:
                bound = f" <= {number(drawn['threshold'])}" if drawn["threshold"] else ""
                rows.append(
                    (
                        f"M_{stage.role.letter}",
                        number(drawn["distance"]) + bound + ", by a walk" * stage.walks,
                    )
                )
            among = len(self.sampled)
        return [*rows, ("checksum", content["checksum"])]


def record(draw: Draw) -> Record:
    """The record of a draw, from `plan.draw`, `plan.sample` or `plan.assign`.

    >>> from resem_dsl import compile_design, example_data
    >>> plan = compile_design("Survey(SRS(3))", example_data("schools"), id="school")
    >>> len(record(plan.draw(seed=1)).sampled)
    3
    """
    if not isinstance(draw, Draw):
        raise RecordError(f"record takes a draw, such as plan.draw(), not {shown(draw)}.")
    return record_of(draw, on_totals=False)


def record_of(draw: Draw, on_totals: bool) -> Record:
    """`on_totals` gives the balance of clusters' totals, which records of format 1 hold."""
    program, units, study = draw._sampler.program, draw._sampler.units, draw._study
    if any(isinstance(term, Given) for term in program.covariates):
        raise RecordError(
            "A record holds the design as text, which cannot hold arrays. Put the covariates in "
            "the data, and name their columns in the design."
        )
    ids = id_texts(units.table, units.id)[units.rows_of(draw._enrolled)].tolist()
    present = [name for name in program.columns if name in units.table]
    content: dict[str, Any] = {
        "format": json_format.FORMAT,
        "format_version": json_format.FORMAT_VERSION,
        "package_version": __version__,
        "sampler_version": streams.SAMPLER_VERSION,
        "design": str(program.design),
        "id": units.id,
        "sampling": None,
        "assignment": None,
        "population": contents.population(program, units) if program.samplings else None,
        "fingerprints": {
            "population": snapshot.fingerprint(program, units, present),
            "later": None,
        },
        "balance": draw._balance_rows(on_totals),
        "ids": contents.ids(program, study, ids, draw._choices[-1] if draw._is_assigned else None),
        "columns": snapshot.stored_columns(program, study),
    }
    contents.add_labels(content, program, study)
    if program.is_complex:
        content |= {"subsampling": [], "selections": contents.selections(study)}
    for stage, choice in draw._stages:
        drawn = draw if choice is draw._choices[-1] else draw._first or draw
        entry = contents.stage(stage, choice, drawn.seed, drawn.index)
        if stage.number > 1:
            content["subsampling"].append(entry)
        else:
            content[stage.role.name] = entry
    if draw._first is not None:
        content["fingerprints"]["later"] = contents.fingerprint(program, study, ids)
    return sealed(content)


def load_record(path: str | os.PathLike[str]) -> Record:
    """Read a record. One that is damaged, edited, or of a newer format is refused."""
    loaded = read_unchecked(path)
    if not is_intact(loaded):
        raise RecordError(
            f"{shown(os.fspath(path))} is damaged or has been edited: its checksum does not match. "
            "Use a copy of the original. verify shows how this one differs from a redraw."
        )
    return loaded


def read_unchecked(path: str | os.PathLike[str]) -> Record:
    if not isinstance(path, str | os.PathLike):
        raise RecordError(f"Expected the path of a record, not {shown(path)}.")
    source, raw = shown(os.fspath(path)), read_bytes(Path(path))
    try:
        text = decode(raw, source, "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    except ResemError:
        raise json_format.damaged(source, "it is not UTF-8 text") from None
    loaded = Record(json_format.decoded(text, source))
    try:
        program = loaded._program
    except ResemError as error:
        raise json_format.damaged(source, f"its design cannot be read ({error})") from None
    content, count = loaded._content, len(json_format.samplings(loaded._content))
    drawn = [True] * count + [False] * (content["assignment"] is not None)
    is_known = drawn and drawn == [stage.split.drops for stage in program.stages[: len(drawn)]]
    is_whole = program.is_complex == ("subsampling" in content)
    if not (
        is_known and is_whole and len(content.get("selections", ())) == count * program.is_complex
    ):
        raise json_format.damaged(source, "its stages are not its design's")
    by_arm = json_format.ids_by_arm(loaded._content)
    if by_arm is not None and set(by_arm) != set(program.arms):
        raise json_format.damaged(source, "its arms are not its design's")
    return loaded


def is_intact(loaded: Record) -> bool:
    return loaded._content["checksum"] == json_format.checksum(loaded._content)


def sealed(content: dict[str, Any]) -> Record:
    content["checksum"] = json_format.checksum(content)
    return Record(json_format.decoded(json_format.encoded(content), "The new record"))
