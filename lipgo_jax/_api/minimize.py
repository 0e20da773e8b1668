"""`minimize`: plain Python functions, by SciPy's conventions."""

import contextlib
import inspect
import numbers
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lipgo_jax._api import checkpoint as checkpoints
from lipgo_jax._api.progress import progress_bar
from lipgo_jax._api.scipy_forms import read_bounds, read_constraints
from lipgo_jax._api.search import Search, as_number, describe_problem
from lipgo_jax._core.checks import UsageError, as_count, suggest
from lipgo_jax._core.immutable import replace
from lipgo_jax._core.problem import Problem
from lipgo_jax._core.solution import Solution, Status
from lipgo_jax._core.solver import AbstractSolver
from lipgo_jax._solvers.catalog import METHODS

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TRIALS_A_VARIABLE = 1000  # as scipy.optimize.direct
_STOPPED_BY_CALLBACK = 99  # SciPy's status
_SUCCESSES = (Status.CONVERGED, Status.BUDGET_SPENT, Status.UNPROVED)


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    method: AbstractSolver | str | None = None,
    constraints: Any = (),
    maxfev: int | None = None,
    callback: Callable[..., Any] | None = None,
    integers: Sequence[int] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> "OptimizeResult":
    """Minimize any Python function `fun(x, *args)` over a box.

    `bounds` and `constraints` take SciPy's forms, so "ineq" means ≥ 0. `method` is a solver or
    its name. `maxfev` limits the points tried, 1000·N by default. `callback(xk)` or
    `callback(intermediate_result)` sees the best point after each trial, and may raise
    `StopIteration`. With `checkpoint`, each trial is stored in that file, and a later call
    continues from it. The result's `solution` is the full `Solution`, with the history.
    """
    args = args if isinstance(args, tuple) else (args,)
    lower, upper = read_bounds(bounds)
    inequalities, equalities = read_constraints(constraints, len(lower))
    problem = Problem(
        fun, lower, upper, constraints=inequalities, equalities=equalities, integers=integers
    )
    budget = _TRIALS_A_VARIABLE * problem.dim if maxfev is None else as_count("maxfev", maxfev)
    report = _as_reporter(callback)
    path = None if checkpoint is None else Path(checkpoint)
    search = _open(problem, _as_solver(method), _checksum(args), path)

    def evaluate(x: np.ndarray) -> tuple[float, ...]:
        values = []
        for function in inequalities + equalities:
            values.append(function(x.copy()))
            if search._ends_trial(values[-1]):
                return tuple(values)
        return (*values, as_number("The value of the objective, fun,", fun(x.copy(), *args)))

    with contextlib.ExitStack() as stack:
        journal = None
        if path is not None:
            journal = checkpoints.Journal(path, search._saved())
            stack.callback(journal.close)
        advance = stack.enter_context(progress_bar(progress, "Trials", budget))
        advance(len(search._trials))
        while len(search._trials) < budget and not search.done:
            values = evaluate(search._standing.x)
            try:
                search._record(values, journal)
            except MemoryError:
                return _result(replace(search._stepper.solution(), status=Status.OUT_OF_MEMORY))
            advance(1)
            try:
                report(search)
            except StopIteration:
                message = "`callback` raised `StopIteration`."
                return _result(search.solution, status=_STOPPED_BY_CALLBACK, message=message)
    solution = search.solution
    if solution.status == Status.RUNNING:
        solution = replace(solution, status=Status.BUDGET_SPENT)
    return _result(solution)


def _as_solver(method: Any) -> Any:
    if not isinstance(method, str):
        return method
    kind = {name.lower(): kind for name, kind in METHODS.items()}.get(method.lower())
    if kind is None:
        raise ValueError(f"method={method!r} is unknown. {suggest(method, METHODS)}")
    if "lipschitz" in inspect.signature(kind.__init__).parameters:
        raise UsageError(
            f"method={method!r} needs Lipschitz constants. Give "
            f"method=lipgo_jax.{kind.__name__}(lipschitz=...)."
        )
    return kind()


def _checksum(args: tuple[Any, ...]) -> int:
    """Of the numbers in `args`: all that can be told of a function without calling it."""
    arrays = [np.asarray(arg) for arg in args if isinstance(arg, numbers.Real | np.ndarray)]
    return zlib.crc32(b"".join(a.astype("<f8").tobytes() for a in arrays if a.dtype.kind in "biuf"))


def _open(problem: Problem, solver: Any, args_checksum: int, path: Path | None) -> Search:
    wanted = describe_problem(problem)
    if path is None or not path.exists():
        search = Search(solver=solver, **wanted)
    else:
        search = Search.load(path, solver)
        found = describe_problem(search._problem)
        differences = [f"{k} is {found[k]}, not {v}" for k, v in wanted.items() if found[k] != v]
        if search._args_checksum not in (None, args_checksum):
            differences.append("the numbers in args differ")
        if differences:
            raise ValueError(
                f"checkpoint={str(path)!r} belongs to another problem: {'; '.join(differences)}. "
                "It is left as it is; give another path."
            )
    search._args_checksum, search._asked = args_checksum, False
    return search


def _as_reporter(callback: Any) -> Callable[[Search], Any]:
    if callback is None:
        return lambda search: None
    if not callable(callback):
        raise UsageError(f"callback={callback!r} is not callable. Give a function, or None.")
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def report(search: Search) -> Any:
        x, value = search._standing.best_x.copy(), search._standing.best_value
        if not wants_result:
            return callback(x)
        return callback(intermediate_result=OptimizeResult(x=x, fun=value, nit=len(search._trials)))

    return report


def _result(solution: Solution, **overrides: Any) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    fields = {
        "x": solution.x,
        "fun": float(solution.value),
        "status": solution.status,
        "message": solution.message,
        "nfev": int(solution.evaluations[-1]),
        "nit": int(solution.trials),
        "maxcv": float(solution.violation),
        "lower_bound": float(solution.lower_bound),
        "solution": solution,
    } | overrides
    return OptimizeResult(success=fields["status"] in _SUCCESSES, **fields)
