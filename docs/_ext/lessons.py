"""Keep the lessons' outputs from one build to the next, until the package changes."""

import hashlib
import shutil
from pathlib import Path

import resem_dsl


def package_digest():
    digest = hashlib.sha256()
    for path in sorted(Path(resem_dsl.__file__).parent.rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def choose_cache(app, config):
    """The cache notices a change in a lesson's own code, but not in the code that it calls."""
    cache = app.outdir.parent / "lessons" / package_digest()
    if not cache.exists():
        shutil.rmtree(cache.parent, ignore_errors=True)
        cache.mkdir(parents=True)
    config.nb_execution_cache_path = str(cache)


def setup(app):
    app.connect("config-inited", choose_cache)
    return {"parallel_read_safe": True}
