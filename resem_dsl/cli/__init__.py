"""The command `resem`. Each command imports what it needs when it runs, so that help is quick."""

import sys
import traceback

import typer

from resem_dsl.cli import analysing, drawing, planning
from resem_dsl.cli.commands import DIFFERS, FAULT, StrictCommand, as_command, output_failed
from resem_dsl.cli.demo import demo
from resem_dsl.cli.playground import playground
from resem_dsl.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"resem_dsl {__version__}")
        raise typer.Exit


@app.callback()
def _resem(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, help="Show the version."
    ),
) -> None:
    """Design, draw and analyse survey experiments. Start with: resem demo"""


for _function in (
    *(demo, playground, planning.explain, drawing.draw, drawing.sample, drawing.assign),
    *(analysing.analyze, analysing.test, analysing.balance, planning.simulate, planning.power),
    *(drawing.verify, analysing.report),
):
    app.command(cls=StrictCommand, short_help=_function.__doc__)(as_command(_function))


def main() -> None:
    """Python and Typer exit with 1 on any failure, and here that code is for a difference alone."""
    try:
        app(prog_name="resem")
    except SystemExit as stop:
        if stop.code != DIFFERS or isinstance(stop.__context__, typer.Exit):
            raise
        if isinstance(stop.__context__, OSError):
            sys.exit(output_failed(stop.__context__))
        traceback.print_exception(stop.__context__)
        sys.exit(FAULT)
    except OSError as error:
        sys.exit(output_failed(error))
    except Exception:
        traceback.print_exc()
        sys.exit(FAULT)
