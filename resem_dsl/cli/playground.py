"""The command playground."""

from typing import Annotated

from typer import Option


def playground(
    port: Annotated[int, Option(min=0, max=65_535, help="The port, or 0 for any free one.")] = 8765,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Open a page where a design is typed and understood. It needs no network."""
    from resem_dsl.playground.server import serve

    serve(port, not no_browser)
