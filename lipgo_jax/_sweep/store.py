"""The result folder. Every file appears whole or not at all, so sweeps can share a folder."""

import contextlib
import datetime
import json
import sys
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

from lipgo_jax._core.files import replacing
from lipgo_jax._sweep.values import digest, plain

FORMAT = 1
_MARKER = "lipgo.json"


class Store:
    def __init__(self, folder: Path):
        """Check the folder, which need not exist. Nothing is written until `begin`."""
        self.folder = folder
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file. Give a folder for the results.")
        self.exists = (folder / _MARKER).exists()
        if self.exists:
            found = (_read(folder / _MARKER) or {}).get("format")
            if found != FORMAT:
                raise ValueError(
                    f"{folder / _MARKER} gives the format {found!r}, but this lipgo_jax knows "
                    f"only format {FORMAT}. Upgrade lipgo_jax, or use another folder."
                )

    def begin(self, runs: Any, labels: dict[str, str | None], environment: dict[str, str]) -> None:
        """Record a sweep. `labels` has the key of each of its cells, in order."""
        for name in ("results.parquet", "results.csv"):
            if (self.folder / name).exists() and not (self.folder / _MARKER).exists():
                raise ValueError(
                    f"{self.folder / name} is not from a sweep, and would be overwritten. Move "
                    "it, or use another folder."
                )
        for name in ("parts", "sweeps"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        if not self.exists:
            _write(self.folder / _MARKER, {"format": FORMAT})
        record = {"config": {"run": plain(runs)}, "environment": environment, "labels": labels}
        started = datetime.datetime.now(datetime.UTC).isoformat()
        _write(self.folder / "sweeps" / f"{digest(record)}.json", {"started": started} | record, 1)

    def add(self, part: dict[str, Any]) -> None:
        name = f"{part['key']}-{digest(part['rows']['number'])[:10]}.json"
        _write(self.folder / "parts" / name, part)

    def parts(self, keys: Container[str] | None = None) -> Iterator[dict[str, Any]]:
        """A part that was damaged, by a power cut say, counts as missing."""
        for path in sorted(self.folder.glob("parts/*.json")):
            if keys is None or path.name.partition("-")[0] in keys:
                part = _read(path)
                if part and {"key", "cell", "rows"} <= part.keys():
                    yield part

    def versions(self) -> set[str]:
        return {record["environment"]["lipgo_jax"] for record in self.records()}

    def records(self) -> list[dict[str, Any]]:
        """Of the sweeps into this folder, the latest first."""
        found = filter(None, map(_read, self.folder.glob("sweeps/*.json")))
        return sorted(found, key=lambda record: record["started"], reverse=True)

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Keep other sweeps from putting an older table in place of ours, where locks exist."""
        with (self.folder / ".lock").open("a") as file:
            if sys.platform != "win32":
                import fcntl

                with contextlib.suppress(OSError):
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield


def _read(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        return None
    return content if isinstance(content, dict) else None


def _write(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=indent).encode())
