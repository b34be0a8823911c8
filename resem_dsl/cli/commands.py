"""What every command does alike: errors without tracebacks, warnings, reading and printing."""

import contextlib
import functools
import inspect
import json
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import resem_dsl as rd
from resem_dsl.errors import ResemError, ResemWarning, shown

DIFFERS, MISTAKE, FAULT, INTERRUPTED = 1, 2, 3, 130  # Exit codes.

Reader = Callable[[Path], Any]

_READING = {
    "encoding": (str, "The text encoding, such as cp1252."),
    "delimiter": (str, "The character between cells, or 'tab'."),
    "decimal": (str, "The decimal mark: '.' or ','."),
    "header_row": (int, "The row that holds the column names, counted from 1."),
    "sheet": (str, "The sheet of a workbook."),
    "na_values": (list[str], "A value or label that means a gap. Can be repeated."),
    "skip_rows": (list[str], "A row to leave out: 2, 2-3, or -1 for the last. Can be repeated."),
    "all_rows": (bool, "Take every row as a unit, whatever it looks like."),
    "label_case": (str, "For labels that differ only in case or spaces: 'merge' or 'keep'."),
}
_CODES = re.compile(r"-?[0-9]{2,9}(,-[0-9]{1,9})+|[0-9]{2}(,[0-9]{2})+")  # As in -99,-98.


class StrictCommand(TyperCommand):
    """An option that takes one value may be given only once, so that none is dropped."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(args=list(args))
        for option in given:
            if given.count(option) > 1 and not (
                option.multiple or getattr(option, "is_flag", False)
            ):
                ctx.fail(
                    f"{option.opts[0]} is given more than once, and takes one value. Keep one."
                )
        return super().parse_args(ctx, args)


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """A parameter `read` becomes the options of `read_table`, and receives a reader with them."""
    parameters = dict(inspect.signature(function).parameters)
    reads = parameters.pop("read", None) is not None
    # Messages name Python's arguments, as in "give it with N=". Here those are options.
    argument = re.compile(rf"(?<= )({'|'.join(parameters)})=(?=[ ,.](?!\(--)|$)")

    def as_options(message: str) -> str:
        return argument.sub(lambda match: f"--{match[1].replace('_', '-')}", message)

    for name, (kind, text) in _READING.items() if reads else ():
        annotation: Any = Annotated[
            kind | None, typer.Option(f"--{name.replace('_', '-')}", help=text)
        ]
        parameters[name] = inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )

    @functools.wraps(function)
    def command(**options: Any) -> None:
        if reads:
            reading = {name: x for name in _READING if (x := options.pop(name)) not in (None, [])}
            if "na_values" in reading:
                lists = (x.split(",") if _CODES.fullmatch(x) else [x] for x in reading["na_values"])
                reading["na_values"] = [value for values in lists for value in values]
            options["read"] = lambda path: rd.read_table(path, **reading)
        for stream in (sys.stdout, sys.stderr):  # A label may not exist in the terminal's encoding.
            getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
        with warnings.catch_warnings(action="default", category=ResemWarning):
            once = functools.cache(lambda text: tell(f"Warning: {as_options(text)}"))
            warnings.showwarning = lambda message, *_, **__: once(str(message))
            try:
                try:
                    function(**options)
                finally:
                    sys.stdout.flush()
            except ResemError as error:
                tell(f"Error: {as_options(str(error))}")
                raise typer.Exit(MISTAKE) from None
            except OSError as error:
                raise typer.Exit(output_failed(error)) from None
            except MemoryError:
                tell("Error: This needs more memory than the machine has. Ask for less.")
                raise typer.Exit(MISTAKE) from None
            except KeyboardInterrupt:
                tell("Interrupted.")
                raise typer.Exit(INTERRUPTED) from None

    command.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    command.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return command


def output_failed(error: OSError) -> int:
    """Say so, and let what is still to be printed go nowhere, so that Python can exit quietly."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if not isinstance(error, BrokenPipeError):
        with contextlib.suppress(OSError):
            what = "the output" if error.filename is None else shown(error.filename)
            tell(f"Error: Cannot write {what}: {error.strerror}. Send it elsewhere.")
    return MISTAKE


def tell(message: str) -> None:
    """A remark beside the result. It goes to standard error, as plain text."""
    from resem_dsl.display.result import printable

    print(printable(message), file=sys.stderr)


def show(result: Any, as_json: bool, **more: Any) -> None:
    from resem_dsl.display.result import jsonable

    print(json.dumps(jsonable(result.to_dict() | more), indent=2) if as_json else result)


def design_of(argument: str) -> Any:
    """The design in a file, in a record, or in the argument itself."""
    source = design_or_record(argument)
    return getattr(source, "design", source)


def design_or_record(argument: str) -> Any:
    path = Path(argument)
    try:
        is_file = path.is_file()
    except (OSError, ValueError):  # A design's text can be too long for a path.
        is_file = False
    if not is_file and "(" in argument and path.suffix not in (".resem", ".json"):
        return rd.parse(argument)
    from resem_dsl.data.reading import read_bytes

    if path.suffix.lower() == ".json" or read_bytes(path, 64).lstrip().startswith(b"{"):
        return rd.load_record(path)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".dta", ".sav"):
        beside = path.with_suffix(".json")
        hint = f" For its record, give {shown(str(beside))}." if beside.is_file() else ""
        raise ResemError(
            f"{shown(argument)} is a table. The design comes first, then the data.{hint}"
        )
    return rd.load_design(path)


def one_or_list(values: list[str] | None) -> Any:
    return values[0] if values and len(values) == 1 else values or None


def by_arm(option: str, texts: list[str] | None, design: Any) -> Any:
    """ARM=VALUE pairs as a mapping, for a design with arms. Otherwise the values as they are."""
    from resem_dsl.compiler.lowering import lower

    arms = lower(design).arms
    if not texts or len(arms) == 1 or not all("=" in text for text in texts):
        return one_or_list(texts)
    pairs: list[tuple[Any, Any]] = []
    for text in texts:  # A label may itself hold an equals sign or a comma.
        own = max((arm for arm in arms if text.startswith(f"{arm}=")), key=len, default=None)
        is_one = own is not None and not any(f",{arm}=" in text for arm in arms)
        cut = [text.partition("=")[::2] for text in text.split(",")]
        pairs += [(own, text[len(own or "") + 1 :])] if is_one else cut
    return _once_each(option, pairs)


def _once_each(option: str, pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ResemError(f"{option} gives a value twice for the same name. Keep one.")
    return mapping


def numbers_of(option: str, texts: list[str] | str | None) -> Any:
    """A number, a JSON object, or NAME=NUMBER pairs, with commas between or given one by one."""
    texts = [texts] if isinstance(texts, str) else texts
    if not texts:
        return None
    try:
        if len(texts) == 1 and (texts[0].startswith("{") or "=" not in texts[0]):
            return json.loads(texts[0])
        pairs = [pair.rpartition("=") for text in texts for pair in text.split(",")]
        numbers = [(name.strip(), float(value)) for name, _, value in pairs]
        if not all(name for name, _ in numbers):
            raise ValueError
    except (ValueError, RecursionError):
        raise ResemError(
            f"{option} takes a number, pairs such as a=1.5,b=2, or a JSON object, "
            f"not {shown(' '.join(texts))}."
        ) from None
    return _once_each(option, numbers)
