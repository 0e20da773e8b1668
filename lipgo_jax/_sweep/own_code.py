"""A user's own solvers and problems: importing them, and noticing when they change."""

import dataclasses
import functools
import hashlib
import importlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from lipgo_jax._core.checks import suggest

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)


def is_reference(name: object) -> bool:
    return isinstance(name, str) and ":" in name


def resolve(reference: str, folder: Path) -> Any:
    """What `module:name` stands for. The module may lie in `folder` or the current one."""
    module_name, _, name = reference.rpartition(":")
    added = [str(folder), str(Path.cwd())]
    sys.path[:0] = added
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except Exception as error:
        raise ValueError(
            f"cannot import {module_name!r} for {reference!r} ({type(error).__name__}: {error}). "
            "The module must be installed, or lie beside the config or in the current folder."
        ) from error
    finally:
        for entry in added:
            sys.path.remove(entry)
    if not hasattr(module, name):
        public = [known for known in vars(module) if not known.startswith("_")]
        raise ValueError(f"module {module_name!r} has no {name!r}. {suggest(name, public)}")
    return getattr(module, name)


@functools.cache
def is_own(module_name: str | None) -> bool:
    """Whether a module is the user's, rather than part of Python or of an installed package."""
    package = (module_name or "").partition(".")[0]
    if package == "lipgo_jax" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None)
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")]
    return package == "__main__" or not any(Path(file or "").is_relative_to(h) for h in homes)


def code_digest(thing: Any) -> str:
    """Changes with the data and the user's code that `thing` refers to, but not with comments."""
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not reused
    waiting = [thing]
    while waiting:
        item = waiting.pop()
        if isinstance(item, _PLAIN):
            digest.update(repr(item).encode() + b"\0")
        elif eqx.is_array(item) and item.dtype != object:
            waiting += [str(item.dtype), item.shape, _array_digest(item)]
        elif id(item) in seen and not isinstance(item, tuple):
            waiting.append(seen[id(item)][0])
        else:
            if not isinstance(item, tuple):
                seen[id(item)] = len(seen), item
            parts = list(_parts(item))
            waiting += [*parts, len(parts)]
    return digest.hexdigest()[:8]


def _array_digest(array: Any) -> str:
    try:
        return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
    except TypeError:  # a random key has no NumPy form
        return repr(array)


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, list | tuple | np.ndarray):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(entry for entry in map(repr, item) if " at 0x" not in entry)
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, types.ModuleType):
        yield item.__name__
    elif isinstance(item, type):
        yield from _class_parts(item)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, property):
        yield item.fget
    elif dataclasses.is_dataclass(item):
        yield from (type(item), *(getattr(item, f.name, None) for f in dataclasses.fields(item)))
    elif is_own(type(item).__module__) or isinstance(item, types.SimpleNamespace):
        yield from (type(item), getattr(item, "__dict__", None))
    else:  # such as a function under `jit`
        yield from (type(item), getattr(item, "__name__", None), getattr(item, "__wrapped__", None))


def _class_parts(cls: type) -> Iterator[Any]:
    yield cls.__qualname__
    if not is_own(cls.__module__):
        package = sys.modules.get(cls.__module__.partition(".")[0])
        yield vars(package).get("__version__") if package else None
        return
    yield from cls.__bases__
    for name, value in vars(cls).items():
        if not name.startswith("__") or name in ("__init__", "__post_init__", "__call__"):
            yield name, value


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield function.__qualname__
    for cell in function.__closure__ or ():
        yield cell.cell_contents if cell != types.CellType() else None
    if not is_own(function.__globals__.get("__name__")):
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    names = list(_names(function.__code__))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, types.ModuleType) and is_own(value.__name__):
            yield from (vars(value).get(name) for name in names)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
