"""Set up a virtual environment in .venv and run a task in it. Needs only Python 3.11 or later.

python tasks.py demo        run the demo
python tasks.py playground  open the playground
python tasks.py test        run the tests; further arguments go to pytest
python tasks.py browser     test the playground in Chromium, which it installs if there is none
python tasks.py lint        ruff, mypy and the import layers
python tasks.py wheel       install from a wheel and from a git URL elsewhere, and run the demo
python tasks.py run ...     run a module of the checkout, such as benchmarks.speed
"""

import contextlib
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
_HAS_PAGE = """
from resem_dsl.playground import examples, server
assert examples.gallery()
assert server.application(80, None, None).test_client().get("/").status_code == 200
"""


def call(*command: object, cwd: Path = ROOT) -> None:
    status = subprocess.call([str(word) for word in command], cwd=cwd)
    if status:
        sys.exit(status)


def environment(folder: Path) -> Path:
    """The interpreter of the virtual environment in `folder`, made if it is not there."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    return python


def set_up(extra: str = "") -> Path:
    """Install the checkout into .venv, unless this pyproject.toml is installed there already."""
    python = environment(ROOT / ".venv")
    stamp = ROOT / ".venv" / f"installed-{extra or 'core'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if not stamp.exists() or stamp.read_text() != wanted:
        print("Installing into .venv ...", flush=True)
        call(python, "-m", "pip", "install", "--quiet", "-e", f".[{extra}]" if extra else ".")
        stamp.write_text(wanted)
    return python


def check_installs() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python = environment(folder / "venv")
        pip = (python, "-m", "pip", "--quiet")
        call(*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        for source in (*folder.glob("*.whl"), f"git+{ROOT.as_uri()}"):
            call(*pip, "install", source, cwd=folder)
            call(python.with_name("resem"), "demo", cwd=folder)
            call(python, "-c", _HAS_PAGE, cwd=folder)
            call(*pip, "uninstall", "--yes", "resem_dsl", cwd=folder)


def install_browser(python: Path) -> None:
    """Debian's where that can be installed, and otherwise Playwright's own."""
    if any(map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))):
        return
    if shutil.which("apt-get") and os.geteuid() == 0:
        call("apt-get", "update", "-qq")
        call(
            "apt-get", "install", "-qq", "--no-install-recommends", "chromium", "fonts-dejavu-core"
        )
    else:
        call(python, "-m", "playwright", "install", "chromium")


def main(task: str = "", *rest: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("resem_dsl needs Python 3.11 or later.")
    if task in ("demo", "playground"):
        with contextlib.suppress(KeyboardInterrupt):
            call(set_up(), "-m", "resem_dsl", task, *rest)
    elif task == "test":
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers use the cores already.
        call(set_up("test"), "-m", "pytest", "-q", "-n", "2", *rest)
    elif task == "browser":
        install_browser(python := set_up("browser"))
        call(python, "-m", "pytest", "-q", "tests/browser", *rest)
    elif task == "lint":
        python = set_up("dev")
        call(python, "-m", "ruff", "check", ".")
        call(python, "-m", "ruff", "format", "--check", ".")
        call(python, "-m", "mypy")
        call(python.with_name("lint-imports"))
    elif task == "wheel":
        check_installs()
    elif task == "run" and rest:
        call(set_up("dev"), "-m", *rest)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
