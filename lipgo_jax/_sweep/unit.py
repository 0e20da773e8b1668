"""The unit of work, the same in the local pool and on a cluster: some problems of one cell."""

import functools
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np

from lipgo_jax._core.solution import Status
from lipgo_jax._engine.batch import run_batch
from lipgo_jax._sweep.plan import Cell, shape_of
from lipgo_jax._sweep.problem_sets import build, traced_functions
from lipgo_jax._sweep.version import VERSION

Part = dict[str, Any]
"""What a unit gives and the folder stores: see docs/sweeps.md."""

_FIELDS = ("trials", "value", "feasible", "lower_bound", "failures", "evaluations", "x")
_TRIALS_A_UNIT = 25_000_000
_LOCKSTEP_PROBLEMS = 4096


class Unit(NamedTuple):
    cell: Cell
    numbers: Sequence[int]


@functools.cache
def environment() -> dict[str, str]:
    packages = {name: version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
    return {
        "lipgo_jax": VERSION,
        **packages,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "device": jax.local_devices()[0].device_kind,
    }


def in_lockstep(cell: Cell) -> bool:
    mode = cell.description["mode"]
    return mode == "lockstep" or (mode == "auto" and jax.default_backend() != "cpu")


def split(missing: Iterable[Unit]) -> list[Unit]:
    """Units small enough to lose, in an order that keeps the workers busy.

    One unit of each compiled program comes first, so that compiling overlaps with solving. High
    dimensions come before low ones, so that the last units are short.
    """
    programs: set[Any] = set()
    openers: list[Unit] = []
    others: list[Unit] = []
    for cell, numbers in sorted(missing, key=lambda unit: -unit.cell.description["dim"]):
        size = max(10, min(100, _TRIALS_A_UNIT // cell.description["max_trials"]))
        size = _LOCKSTEP_PROBLEMS if in_lockstep(cell) else size
        program = cell.description["suite"], cell.description["dim"], shape_of(cell.solver)
        for start in range(0, len(numbers), size):
            unit = Unit(cell, numbers[start : start + size])
            (others if program in programs else openers).append(unit)
            programs.add(program)
    return openers + others


def run_unit(
    unit: Unit, workers: int | None, on_finished: Callable[[int], None] = lambda count: None
) -> Part:
    cell, numbers = unit.cell, np.array(unit.numbers)
    if cell.description["version"] != VERSION:
        raise RuntimeError(
            f"The worker has lipgo_jax {VERSION}, but the sweep {cell.description['version']}. "
            "Install the same version on all machines."
        )
    problems = build(cell.problems.recipe)[cell.problems.batch]
    problems = problems[numbers - cell.problems.first_number]
    places_by_rule: dict[int, list[int]] = {}
    rules = cell.success.rule_for(problems)
    for place, rule in enumerate(rules):
        places_by_rule.setdefault(id(rule), []).append(place)

    rows: dict[str, list[Any]] = {}
    began = time.perf_counter()
    for places in places_by_rule.values():
        rule, batch = rules[places[0]], problems if len(places) == len(rules) else problems[places]
        found = run_batch(
            batch,
            cell.solver,
            max_trials=cell.description["max_trials"],
            stop=rule if cell.success.ends_search else None,
            mode=cell.description["mode"],
            workers=workers,
            on_finished=on_finished,
            traced_functions=traced_functions(cell.problems.recipe, cell.problems.batch),
        ).solutions
        columns = {
            "number": numbers[places].tolist(),
            "solved": cell.success.judge(rule, batch, found).tolist(),
            "status": [Status(status).name for status in found.status.tolist()],
        } | {name: getattr(found, name).tolist() for name in _FIELDS}
        for name, column in columns.items():
            rows.setdefault(name, []).extend(column)
    return {
        "key": cell.key,
        "cell": cell.description,
        "environment": environment(),
        "seconds": time.perf_counter() - began,
        "rows": rows,
    }
