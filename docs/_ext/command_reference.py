"""Append each command's help to reference/commands.md, as Markdown."""

import inspect
import re

from typer.main import get_command

from resem_dsl.cli import app as resem


def escaped(text):
    """Help text on one line, with its options as code and nothing else taken for markup."""
    plain = re.sub(r"([\\*_$<>\[\]|])", r"\\\1", " ".join(text.split()))
    pieces = re.split(r"(`[^`]*`|(?<![\w-])--[A-Za-z][\w-]*)", plain)
    pieces[1::2] = (re.sub(r"\\([^|])", r"\1", f"`{x.strip('`')}`") for x in pieces[1::2])
    return "".join(pieces)


def paragraphs(text):
    for paragraph in inspect.cleandoc(text or "").split("\n\n"):
        if paragraph.startswith("\b"):  # Click's mark for lines that are not to be wrapped.
            yield f"```text\n{inspect.cleandoc(paragraph[1:])}\n```"
        else:
            yield escaped(paragraph)


def is_argument(parameter):
    return parameter.param_type_name == "argument"


def spelling(parameter):
    if not is_argument(parameter):
        return ", ".join(parameter.opts + parameter.secondary_opts)
    name = parameter.name.upper() + ("..." if parameter.nargs == -1 else "")
    return name if parameter.required else f"[{name}]"


def row(parameter):
    about = escaped(parameter.help or "")
    if parameter.required and not is_argument(parameter):
        about += " Required."
    elif parameter.default is not None and parameter.default is not False:
        about += f" Default: `{parameter.default}`."
    return f"| `{spelling(parameter)}` | {about} |"


def section(name, command):
    shown = [x for x in command.params if not x.hidden]
    usage = " ".join(["resem", name, *map(spelling, filter(is_argument, shown)), "[OPTIONS]"])
    table = "\n".join(["| argument or option | meaning |", "| --- | --- |", *map(row, shown)])
    blocks = [f"## resem {name}", f"```text\n{usage}\n```", *paragraphs(command.help), table]
    return "\n\n".join([*blocks, *paragraphs(command.epilog)])


def append_commands(app, docname, source):
    if docname == "docs/reference/commands":
        sections = (section(*pair) for pair in get_command(resem).commands.items())
        source[0] = "\n\n".join([source[0], *sections])


def setup(app):
    app.connect("source-read", append_commands)
    return {"parallel_read_safe": True}
