"""From a config to its cells: one solver setting on one set of problems each."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax

from lipgo_jax._api.solve import MODES
from lipgo_jax._core.checks import as_count
from lipgo_jax._core.precision import float64_mode
from lipgo_jax._core.problem import stack
from lipgo_jax._core.solver import AbstractSolver
from lipgo_jax._engine import workspace
from lipgo_jax._engine.task import plan_jobs
from lipgo_jax._sweep import grid
from lipgo_jax._sweep.config import Config, located, match_name
from lipgo_jax._sweep.methods import MethodGrid
from lipgo_jax._sweep.problem_sets import ProblemGrid, ProblemSet, traced_functions
from lipgo_jax._sweep.success import Success, choose_success
from lipgo_jax._sweep.values import digest
from lipgo_jax._sweep.version import VERSION


class Cell(NamedTuple):
    key: str
    """A digest of all that determines the results, apart from the problems' numbers."""
    description: dict[str, Any]
    problems: ProblemSet
    solver: AbstractSolver
    success: Success
    label: str | None


class Plan(NamedTuple):
    cells: list[Cell]
    modules: set[str]
    """Those that define the solvers and problems."""


def make_plan(config: Config) -> Plan:
    """Check the whole config. Work that several runs ask for is listed once."""
    grids = []
    for number, run in enumerate(config.runs, 1):
        with located(f"run {number}, problems"):
            problems = ProblemGrid(run["problems"], config.folder)
        with located(f"run {number}, solver"):
            grids.append((problems, MethodGrid(run.get("solver", {}), config.folder)))
    combinations = sum(problems.size * methods.size for problems, methods in grids)
    grid.check_size(combinations, grid.MOST_COMBINATIONS, "pairs of a class and a setting")

    cells: dict[str, Cell] = {}
    searches = 0
    for number, (run, (problems, methods)) in enumerate(zip(config.runs, grids, strict=True), 1):
        with located(f"run {number}"):
            for problem_set in problems:  # only now is the number of a user's problems known
                searches += len(problem_set.numbers) * methods.size
                grid.check_size(searches, grid.MOST_SEARCHES, "searches or more")
                for cell in _cells(run, problem_set, methods):
                    cells[cell.key] = _merged(cells[cell.key], cell) if cell.key in cells else cell
    modules = {module for _, methods in grids for module in methods.modules}
    for source in (cell.problems.recipe.source for cell in cells.values()):
        name = source.rpartition(":")[0] if isinstance(source, str) else None
        modules.add((name or getattr(source, "__module__", "")).removesuffix(".py"))
    return Plan(list(cells.values()), modules)


def _cells(run: Mapping[str, Any], problem_set: ProblemSet, methods: MethodGrid) -> Iterator[Cell]:
    label = run.get("label")
    if label is not None and not (isinstance(label, str) and label.strip()):
        raise ValueError(f'label={label!r} is not allowed. Give text, such as "AGS".')
    shared = {
        "max_trials": min(as_count("max_trials", run["max_trials"]), 2**62),
        "mode": match_name("mode", run.get("mode", "auto"), MODES),
        "version": VERSION,
    }
    success = choose_success(run, problem_set.suite, problem_set.example())
    exact_rule = [type(success.rule).__name__, getattr(success.rule, "__dict__", success.rule)]
    tried = set()
    for solver, method in methods.for_problems(problem_set):
        description = problem_set.description | method | shared | {"success": success.words}
        key = digest([description, exact_rule])
        cell = Cell(key, description, problem_set, solver, success, label)
        if (shape := shape_of(solver)) not in tried:
            tried.add(shape)
            with located(f"{method['method']} on {title_of(cell)}"):
                _try_out(cell)
        yield cell


def title_of(cell: Cell) -> str:
    named = cell.description["suite"] == "named"
    return cell.description["parameters"]["name"] if named else cell.description["problems"]


def shape_of(solver: AbstractSolver) -> Any:
    """Equal for solvers that differ only in numbers that are not compiled in."""
    leaves, structure = jax.tree.flatten(solver)
    return structure, tuple(None if isinstance(leaf, float) else repr(leaf) for leaf in leaves)


def _try_out(cell: Cell) -> None:
    """Let the solver refuse the problem now, before any work. The engine keeps what is traced."""
    batch = stack([cell.problems.example()])
    stop = cell.success.rule_for(batch)[0] if cell.success.ends_search else None
    try:
        with float64_mode():
            functions, _ = traced_functions(cell.problems.recipe, cell.problems.batch)
            for plan, _, _ in plan_jobs(batch, functions, cell.solver, stop, 1, False):
                workspace.with_first_capacity(plan)
    except ValueError:
        raise
    except Exception:
        return  # not a fault of the config: the units fail with it, and the others are kept


def _merged(first: Cell, second: Cell) -> Cell:
    numbers = tuple(sorted({*first.problems.numbers, *second.problems.numbers}))
    problems = first.problems._replace(numbers=numbers)
    return first._replace(problems=problems, label=first.label or second.label)
