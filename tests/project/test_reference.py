"""The docstrings and help texts, from which the reference is generated, are complete."""

import doctest
import functools
import inspect
import pkgutil
import re
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import resem_dsl as rd
from resem_dsl.cli import app
from resem_dsl.display.result import Result
from resem_dsl.terms.node import Node

PAGE = Path(__file__).parents[2] / "docs/reference/python.md"
LISTED = re.findall(r"^   ~?(\w[\w.]*)$", PAGE.read_text("utf-8"), re.MULTILINE)
OBJECTS = {name.rpartition(".")[2]: pkgutil.resolve_name(f"resem_dsl.{name}") for name in LISTED}
# A Table is only passed on as `data`, so its members are not public.
CLASSES = {name: x for name, x in OBJECTS.items() if inspect.isclass(x) and name != "Table"}
COMMANDS = get_command(app).commands


def is_property(member):
    return isinstance(member, property | functools.cached_property)


def members(cls):
    """The public attributes that the package gives `cls`, by name."""
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("resem_dsl")]
    found = {}
    for base in own:
        found |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
    return {name: x for name, x in found.items() if not name.startswith("_")}


def methods():
    """Each public method once, under the name of the class that defines it."""
    found = (x for cls in CLASSES.values() for x in members(cls).values())
    return {x.__qualname__: x for x in map(inspect.unwrap, found) if inspect.isfunction(x)}


FUNCTIONS = {name: x for name, x in OBJECTS.items() if inspect.isroutine(x)} | methods()


def sections(documented):
    """A numpydoc docstring's sections by title. The text before the first has the title ""."""
    parts = re.split(
        r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(documented.__doc__ or ""), flags=re.M
    )
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def described(documented, *titles):
    """The names that have an entry, with a description under it, in those sections."""
    text = "\n".join(sections(documented).get(title, "") for title in titles)
    entries = re.findall(r"^(\S.*?)(?: :.*)?\n +\S", text, re.MULTILINE)
    return {name.strip("\\* ") for entry in entries for name in entry.split(",")}


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def is_constructed_by_users(cls):
    """The nodes of a design are. Functions make the other classes."""
    return issubclass(cls, Node) and cls is not rd.Design


@functools.cache
def collected(module):
    """The docstrings that `pytest --doctest-modules` runs in a module."""
    found = doctest.DocTestFinder().find(sys.modules[module])
    return {x.docstring for x in found if any(doctest.SKIP not in y.options for y in x.examples)}


def test_every_public_name_is_in_the_reference_once():
    exported = [name for name in LISTED if "." not in name]
    assert sorted(exported) == sorted(set(rd.__all__) - {"__version__"})


def test_every_kind_of_result_is_in_the_reference():
    def kinds(cls):
        return {cls.__name__}.union(*map(kinds, cls.__subclasses__()))

    # ByEffect is only a base, and only `resem power` makes a PowerSummary.
    assert kinds(Result) - set(OBJECTS) <= {"Result", "ByEffect", "PowerSummary"}


@pytest.mark.parametrize("name", OBJECTS | FUNCTIONS)
def test_a_docstring_has_a_summary_and_an_example_that_runs(name):
    documented = (OBJECTS | FUNCTIONS)[name]
    assert sections(documented)[""].strip()
    assert ">>> " in sections(documented).get("Examples", "")
    assert documented.__doc__ in collected(documented.__module__)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_parameters_and_what_it_returns(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    documented = described(function, "Parameters", "Other Parameters")
    keywords = {x.name for x in signature.parameters.values() if x.kind is x.VAR_KEYWORD}
    if keywords and documented - parameters(function):  # They are described one by one.
        assert parameters(function) - keywords <= documented
    else:
        assert documented == parameters(function)
    if signature.return_annotation not in (None, "None"):
        assert described(function, "Returns", "Yields")


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_parameters_fields_and_properties(name):
    cls = CLASSES[name]
    if is_constructed_by_users(cls):
        assert described(cls, "Parameters", "Other Parameters") == parameters(cls)
    undescribed = {
        key
        for key, member in members(cls).items()
        if not inspect.isfunction(inspect.unwrap(member))
        and not (is_property(member) and member.__doc__)
    }
    assert undescribed - described(cls, "Parameters", "Attributes") == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_and_each_of_its_arguments_and_options_has_help(name):
    assert COMMANDS[name].help
    assert [x.name for x in COMMANDS[name].params if not x.help] == []
