"""The version that results are stored under."""

import hashlib
from importlib.metadata import version
from pathlib import Path

_SEARCHING = ("_core", "_engine", "_solvers", "_suites")


def source_digest(package: Path) -> str:
    """Of the code that searches, since an edit in a checkout leaves the release number as it is."""
    digest = hashlib.sha256()
    for folder in _SEARCHING:
        for path in sorted((package / folder).rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


VERSION = f"{version('lipgo_jax')}+{source_digest(Path(__file__).parents[1])}"
