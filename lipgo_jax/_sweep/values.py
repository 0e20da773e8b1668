"""Settings as JSON, as text and as keys."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from lipgo_jax._sweep.own_code import code_digest


def plain(value: Any) -> Any:
    """As JSON can hold it. Any other object is known by its name and its code."""
    if eqx.is_array(value):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return f"{getattr(value, '__name__', type(value).__name__)}#{code_digest(value)}"


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _canonical(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def digest(value: Any) -> str:
    """The same for 3 and 3.0, and for any order of a table's keys."""
    text = json.dumps(_canonical(plain(value)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def spell(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={_canonical(plain(value))}" for name, value in settings.items())
