"""The cache of compiled kernels never serves code whose source has changed."""

import ast
import errno
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching

import resem_dsl as rd
from resem_dsl.runtime import jit

PACKAGE = Path(rd.__file__).parent
INLINED = """
from resem_dsl.runtime.jit import step

@step
def scaled(x):
    return 2 * x
"""
CALLER = """
from resem_dsl.kernels.inlined import scaled
from resem_dsl.runtime.jit import kernel

@kernel
def shifted(x):
    return scaled(x) + 1

print(shifted(10), "cached" if shifted.stats.cache_hits else "compiled")
"""


def copy_of_the_package(folder):
    unneeded = shutil.ignore_patterns("__pycache__", "examples")
    return shutil.copytree(PACKAGE, folder / "resem_dsl", ignore=unneeded)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path / "cache"))


@pytest.mark.slow
def test_an_edit_of_an_inlined_function_in_another_file_is_noticed(tmp_path):
    inlined = copy_of_the_package(tmp_path) / "kernels/inlined.py"
    inlined.write_text(INLINED)
    (tmp_path / "caller.py").write_text(CALLER)

    def run():
        command = [sys.executable, "-B", "-m", "caller"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert [run(), run()] == ["21 compiled", "21 cached"]
    inlined.write_text(INLINED.replace("2 * x", "3 * x"))
    assert run() == "31 compiled"


@pytest.mark.parametrize(
    ("file", "old", "new", "is_noticed"),
    [
        ("kernels/bits.py", "LANES = 8", "LANES = 4", True),
        ("linalg/whitening.py", "1e-14", "1e-13", True),
        ("runtime/jit.py", "forceinline=True", "fastmath=True", True),
        ("cli/demo.py", "import", "import ", False),
    ],
)
def test_the_stamp_follows_constants_and_options_but_not_unrelated_code(
    tmp_path, file, old, new, is_noticed
):
    package = copy_of_the_package(tmp_path)
    source = (package / file).read_bytes()
    assert old.encode() in source
    (package / file).write_bytes(source.replace(old.encode(), new.encode()))
    assert (jit.source_digest(package) != jit.source_digest(PACKAGE)) == is_noticed


@pytest.mark.usefixtures("empty_cache")
def test_a_kernel_with_other_options_is_compiled_again():
    def halve(x):
        return x // 2

    kernels = [jit.kernel(halve), jit.kernel(halve), jit.kernel(halve, boundscheck=True)]
    found = [(kernel(8), bool(kernel.stats.cache_hits)) for kernel in kernels]
    assert found == [(4, False), (4, True), (4, False)]


FACTOR = 2


@pytest.mark.usefixtures("empty_cache")
def test_old_code_is_not_served_when_only_the_new_index_could_be_written(monkeypatch):
    def scale(x):
        return FACTOR * x

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert jit.kernel(scale)(10) == 20
    monkeypatch.setitem(globals(), "FACTOR", 3)
    monkeypatch.setattr(jit, "source_digest", lambda _: "after an upgrade")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert [jit.kernel(scale)(10), jit.kernel(scale)(10)] == [30, 30]


def imported_files(tree):
    """For each name that a module imports from the package, the file that it comes from."""
    files = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("resem_dsl"):
            source = PACKAGE.parent.joinpath(*node.module.split("."))
            for alias in node.names:
                module = source / alias.name if source.is_dir() else source
                files[alias.asname or alias.name] = module.with_suffix(".py")
    return files


def is_compiled(node):
    decorators = {ast.unparse(x).partition("(")[0] for x in getattr(node, "decorator_list", [])}
    return bool(decorators & {"kernel", "kernel_on_demand", "step", "intrinsic"})


def names_in(nodes):
    return {x.id for node in nodes for x in ast.walk(node) if isinstance(x, ast.Name)}


def test_kernels_take_code_and_constants_only_from_files_in_the_stamp():
    used = set()
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text("utf-8")
        if not any(word in source for word in ("runtime.jit", "kernel_on_demand", "numba")):
            continue
        tree = ast.parse(source)
        bodies = [line for node in ast.walk(tree) if is_compiled(node) for line in node.body]
        constants = [x.value for x in tree.body if isinstance(x, ast.Assign | ast.AnnAssign)]
        files = imported_files(tree)
        used |= {files[name] for name in names_in(bodies + constants) if name in files}
    assert {PACKAGE / "kernels/bits.py", PACKAGE / "linalg/whitening.py"} <= used
    assert used - set(jit.shared_sources(PACKAGE)) == set()
