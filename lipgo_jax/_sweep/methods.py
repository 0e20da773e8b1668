"""The `solver` of a run: a method of ours or the user's own, at each point of the grid."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lipgo_jax._core.solver import AbstractSolver
from lipgo_jax._solvers.catalog import METHODS
from lipgo_jax._solvers.default import default_solver
from lipgo_jax._suites.catalog import known_lipschitz
from lipgo_jax._sweep import grid, own_code
from lipgo_jax._sweep.config import check_keys, match_name
from lipgo_jax._sweep.problem_sets import ProblemSet
from lipgo_jax._sweep.values import plain

_DEFAULT = "default"


class Method(NamedTuple):
    solver: AbstractSolver
    description: dict[str, Any]


class MethodGrid:
    """The axes of a `solver` table. Each setting applies to those of its methods that have it."""

    def __init__(self, table: Any, folder: Path):
        table = dict(table) if isinstance(table, Mapping) else {"method": table}
        if table and "method" not in table:
            raise ValueError(
                f'method is missing. Give one of {", ".join(METHODS)} or "module:name".'
            )
        axes = grid.as_axes({"method": _DEFAULT} | table)
        methods = [_find(method, folder) for method in axes.pop("method")]
        names = [settings_of(m) if isinstance(m, type) else {} for m in methods]
        check_keys(axes, ["method", *(name for each in names for name in each)], "setting")
        self._grids = [
            (method, {name: values for name, values in axes.items() if name in known})
            for method, known in zip(methods, names, strict=True)
        ]
        self.size = sum(grid.size(own_axes) for _, own_axes in self._grids)
        self.modules = {
            (method if isinstance(method, type) else type(method)).__module__ for method in methods
        }
        self._made: dict[tuple[int, int], Method] = {}
        self._digests: dict[type, str | None] = {}

    def for_problems(self, problems: ProblemSet) -> Iterator[Method]:
        for i, (method, axes) in enumerate(self._grids):
            for j, settings in enumerate(grid.points(axes)):
                if method is None:
                    yield self._described(default_solver(problems.example()))
                elif isinstance(known := settings.get("lipschitz"), str) and known == "known":
                    solver = _construct(method, settings | {"lipschitz": _known(problems)})
                    yield self._described(solver, lipschitz=known)
                else:
                    if (i, j) not in self._made:
                        self._made[i, j] = self._described(_construct(method, settings))
                    yield self._made[i, j]

    def _described(self, solver: AbstractSolver, **shown: Any) -> Method:
        cls = type(solver)
        if cls not in self._digests:
            self._digests[cls] = None if cls in METHODS.values() else own_code.code_digest(cls)
        names = [field.name for field in dataclasses.fields(solver)]
        settings = plain({name: getattr(solver, name) for name in names} | shown)
        code = self._digests[cls]
        return Method(solver, {"method": cls.__name__, "settings": settings, "solver_code": code})


def settings_of(method: type) -> dict[str, Any]:
    """A method's settings and their defaults."""
    parameters = list(inspect.signature(method.__init__).parameters.values())[1:]  # type: ignore[misc]
    return {parameter.name: parameter.default for parameter in parameters}


def _find(method: Any, folder: Path) -> Any:
    """A class, a solver, or None for the default."""
    if own_code.is_reference(method):
        found = own_code.resolve(method, folder)
    elif isinstance(method, str):
        return METHODS.get(match_name("method", method, [*METHODS, _DEFAULT]))
    else:
        found = method
    if method is None or issubclass(
        found if isinstance(found, type) else type(found), AbstractSolver
    ):
        return found
    raise ValueError(
        f'method={method!r} is not a solver. Give a name such as "Index", or a subclass of '
        'AbstractSolver as "module:name".'
    )


def _construct(method: Any, settings: dict[str, Any]) -> AbstractSolver:
    if not isinstance(method, type):
        return method
    for field in dataclasses.fields(method):
        value = settings.get(field.name)
        if isinstance(value, list):
            settings[field.name] = tuple(value)
        elif type(value) is int and field.type in (float, "float"):
            settings[field.name] = float(value)  # an int would be compiled in
    try:
        return method(**settings)
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"cannot make {method.__name__}: {error}.") from error


def _known(problems: ProblemSet) -> Any:
    if problems.description["suite"] != "named":
        raise ValueError('lipschitz="known" is only for the suite "named". Give the constants.')
    return known_lipschitz(**problems.recipe.parameters)
