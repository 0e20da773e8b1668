"""The file of a saved search: JSON Lines, laid out in docs/saved-searches.md."""

import json
import math
import os
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lipgo_jax._core.files import replacing

FORMAT = "lipgo_jax.search"
VERSION = 1
_HEADER_BYTES = 128
_SECONDS_BETWEEN_SYNCS = 0.2


class PaidTrial(NamedTuple):
    x: Float[np.ndarray, " dim"]
    values: tuple[float, ...]  # in the order of evaluation, as far as they were given


class Saved(NamedTuple):
    description: dict[str, Any]
    trials: list[PaidTrial]
    asked: bool


def _header(trials: int, checksum: int, asked: bool) -> bytes:
    fields = {"format": FORMAT, "version": VERSION, "trials": trials, "crc32": checksum}
    return json.dumps(fields | {"asked": asked}).ljust(_HEADER_BYTES - 1).encode() + b"\n"


def _line(trial: PaidTrial) -> bytes:
    values = [value if math.isfinite(value) else str(value) for value in trial.values]
    return json.dumps({"x": trial.x.tolist(), "values": values}).encode() + b"\n"


def write(path: Path, saved: Saved) -> int:
    """Replace the file in one step, so that a crash leaves the old one. Returns the checksum."""
    body = json.dumps(saved.description).encode() + b"\n" + b"".join(map(_line, saved.trials))
    checksum = zlib.crc32(body)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path.resolve()) as file:
        file.write(_header(len(saved.trials), checksum, saved.asked) + body)
        file.flush()
        os.fsync(file.fileno())
    return checksum


def read(path: Path) -> Saved:
    first, _, rest = path.read_bytes().partition(b"\n")
    try:
        header = json.loads(first)
        version = header["version"] if header["format"] == FORMAT else None
    except (ValueError, KeyError, TypeError):
        version = None
    if version is None:
        raise ValueError(
            f"{path} is not a saved search of lipgo_jax, or is truncated. It is left as it is; "
            "give another path."
        )
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {VERSION}. "
            "Upgrade lipgo_jax."
        )
    count = header.get("trials")
    lines = rest.replace(b"\r\n", b"\n").splitlines(keepends=True)
    lines = lines[: count + 1] if isinstance(count, int) else []
    if not lines or len(lines) != count + 1 or zlib.crc32(b"".join(lines)) != header.get("crc32"):
        raise ValueError(
            f"{path} is truncated or damaged: its contents do not match its first line. It is "
            "left as it is. Restore a copy, or start anew under another path."
        )
    description, *rows = map(json.loads, lines)
    trials = [
        PaidTrial(np.array(row["x"], float), tuple(map(float, row["values"]))) for row in rows
    ]
    return Saved(description, trials, bool(header.get("asked")))


class Journal:
    """Keeps a file up to date at a constant cost a trial.

    A trial is appended first and counted in the header second. A reader ignores lines beyond the
    count, so the file is whole wherever the process is killed.
    """

    def __init__(self, path: Path, saved: Saved):
        self._count, self._checksum = len(saved.trials), write(path, saved)
        self._file, self._synced = path.open("r+b"), time.monotonic()

    def append(self, trial: PaidTrial) -> None:
        line = _line(trial)
        slow = time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS
        self._count, self._checksum = self._count + 1, zlib.crc32(line, self._checksum)
        for place, text in (
            (os.SEEK_END, line),
            (os.SEEK_SET, _header(self._count, self._checksum, False)),
        ):
            self._file.seek(0, place)
            self._file.write(text)
            self._file.flush()
            if slow:  # a costly trial should survive a power cut too
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()
