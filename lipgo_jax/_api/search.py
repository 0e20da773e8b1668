"""`Search`: ask and tell."""

import collections
import dataclasses
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from lipgo_jax._api import checkpoint
from lipgo_jax._api.checkpoint import PaidTrial, Saved
from lipgo_jax._api.solve import choose_solver
from lipgo_jax._core.checks import UsageError, as_count
from lipgo_jax._core.immutable import replace
from lipgo_jax._core.problem import Problem
from lipgo_jax._core.solution import Solution, Status
from lipgo_jax._core.solver import AbstractSolver
from lipgo_jax._engine.single_point import SinglePoint
from lipgo_jax._engine.stepper import Standing, Stepper
from lipgo_jax._solvers.catalog import METHODS


def _evaluated_by_the_caller(x: Any) -> Any:
    raise NotImplementedError


def as_number(name: str, value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        found = repr(value) if array.size == 1 else f"a vector of shape {array.shape}"
        raise UsageError(
            f"{name} is {found}. Give one real number (a scalar), or NaN for a failed trial."
        )
    return float(array.item())


def describe_solver(solver: AbstractSolver) -> dict[str, Any]:
    kind = type(solver)
    ours = METHODS.get(kind.__name__) is kind
    settings = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    described = {"method": kind.__name__, "built_in": ours, "settings": settings}
    return json.loads(json.dumps(described, default=lambda value: type(value).__name__))


class Search:
    """A search whose functions you evaluate: `ask` for a point, then `tell` its values.

    A constraint holds where it is ≤ 0. `num_equalities` and `integers` are as in `Problem`.
    """

    def __init__(
        self,
        lower: ArrayLike | Sequence[float],
        upper: ArrayLike | Sequence[float],
        solver: AbstractSolver | None = None,
        *,
        num_constraints: int = 0,
        num_equalities: int = 0,
        integers: Sequence[int] = (),
    ):
        function = _evaluated_by_the_caller
        self._problem = Problem(
            function,
            lower,
            upper,
            constraints=[function] * as_count("num_constraints", num_constraints, at_least=0),
            equalities=[function] * as_count("num_equalities", num_equalities, at_least=0),
            integers=integers,
        )
        self._solver = choose_solver(solver, self._problem)
        if self._solver.needs_gradient:
            raise ValueError(
                f"This {type(self._solver).__name__} takes gradients with JAX, which a black box "
                "cannot give. Leave out gradient_lipschitz, or use solve."
            )
        self._trials: list[PaidTrial] = []
        self._args_checksum: int | None = None
        self._asked = False
        self._replay()

    def ask(self) -> Float[np.ndarray, " dim"]:
        """The next point to evaluate; the same again until `tell` is called."""
        if self.done:
            raise RuntimeError(
                "The method has ended, so there is no next point. Test `search.done` before "
                "`ask`, and read `search.solution`; with tol=0 a method does not end on accuracy."
            )
        self._asked = True
        return self._standing.x.copy()

    def tell(self, value: float | None, constraints: Sequence[float | None] = ()) -> None:
        """Report the objective and the constraints (then the equalities) at the asked point.

        NaN marks a failed trial. With an index method `constraints` may end at the first violated
        one, and `value` may then be None.
        """
        if not self._asked:
            raise RuntimeError("tell came without an ask. Call ask(), evaluate there, then tell.")
        self._record(self._checked(value, constraints))

    @property
    def done(self) -> bool:
        """Whether the method has ended by its own rule."""
        return self._standing.ended

    @property
    def solution(self) -> Solution:
        """The best trial so far, with the history."""
        self._recover()
        solution = self._stepper.solution()
        if not self._trials:
            return replace(solution, status=Status.RUNNING)
        return self._with_unused_trials(solution) if self._unused else solution

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and every trial. The file is replaced in one step."""
        checkpoint.write(Path(path), self._saved())

    @classmethod
    def load(cls, path: str | os.PathLike[str], solver: AbstractSolver | None = None) -> "Search":
        """Continue a saved search. `solver` is needed only for a method of your own."""
        saved = checkpoint.read(Path(path))
        described = saved.description["solver"]
        if solver is None and described["built_in"] and described["method"] in METHODS:
            solver = METHODS[described["method"]](**described["settings"])
        given = describe_solver(solver) if isinstance(solver, AbstractSolver) else {}
        same_settings = all(
            given.get("settings", {}).get(k) == v for k, v in described["settings"].items()
        )
        if given.get("method") != described["method"] or not same_settings:
            raise ValueError(
                f"{path} was saved with the method {described['method']} and the settings "
                f"{described['settings']}. Give that solver, or use another path."
            )
        search = cls(solver=solver, **saved.description["problem"])
        search._trials, search._args_checksum = saved.trials, saved.description["args_crc32"]
        search._catch_up(saved.trials)
        # A pending point can be told only if it is the one that was asked before the save.
        search._asked = saved.asked and saved.description["next_x"] == search._standing.x.tolist()
        return search

    def _saved(self) -> Saved:
        description = {
            "problem": describe_problem(self._problem),
            "solver": describe_solver(self._solver),
            "args_crc32": self._args_checksum,
            "next_x": self._standing.x.tolist() if self._asked else None,
        }
        return Saved(description, self._trials, self._asked)

    @property
    def _standing(self) -> Standing:
        self._recover()
        return self._stepper.standing

    def _record(self, values: tuple[float, ...], journal: checkpoint.Journal | None = None) -> None:
        trial = PaidTrial(self._standing.x.copy(), values)
        self._in_step, self._asked = False, False
        self._trials.append(trial)
        if journal is not None:
            journal.append(trial)
        self._stepper.tell(*trial)
        self._catch_up([])

    def _recover(self) -> None:
        """Ctrl-C can strike inside the method; the list of trials is what counts."""
        if not self._in_step:
            self._replay()

    def _replay(self) -> None:
        self._stepper = Stepper(self._problem, self._solver)
        self._unused: dict[bytes, collections.deque[PaidTrial]] = {}
        self._catch_up(self._trials)

    def _catch_up(self, stored: list[PaidTrial]) -> None:
        """Answer the method from stored trials for as long as it asks for their points.

        Another release or machine may round otherwise and ask elsewhere. The rest is then kept.
        """
        self._in_step = False
        for trial in stored:
            self._unused.setdefault(trial.x.tobytes(), collections.deque()).append(trial)
        while self._unused and (key := self._stepper.standing.x.tobytes()) in self._unused:
            if self._stepper.standing.ended:
                break
            self._stepper.tell(*self._unused[key].popleft())
            if not self._unused[key]:
                del self._unused[key]
        self._in_step = True

    def _with_unused_trials(self, solution: Solution) -> Solution:
        judge = Stepper(self._problem, SinglePoint.in_place_of(self._solver))
        for trial in self._trials:
            judge.tell(*trial)
        whole = judge.solution()
        status = solution.status if solution.feasible else Status.RUNNING
        if not whole.feasible:
            status = Status.NO_FEASIBLE_POINT if whole.failures < whole.trials else whole.status
        fields = (
            "x",
            "value",
            "feasible",
            "violation",
            "trials",
            "evaluations",
            "failures",
            "history",
        )
        return replace(solution, status=status, **{name: getattr(whole, name) for name in fields})

    def _ends_trial(self, constraint_value: float) -> bool:
        """Whether the later functions are not needed after this value."""
        solver: Any = self._solver
        holds = -math.inf < constraint_value <= solver.feasibility_tolerance
        return solver.stops_at_violation and not holds

    def _checked(self, value: Any, constraints: Any) -> tuple[float, ...]:
        expected = len(self._problem.constraints + self._problem.equalities)
        given = list(constraints) if np.iterable(constraints) else [constraints]
        if len(given) > expected:
            raise ValueError(
                f"constraints has {len(given)} values, but the search has {expected} constraints. "
                "Set num_constraints when you make the Search."
            )
        if (
            expected
            and not given
            and value is not None
            and not math.isfinite(as_number("value", value))
        ):
            return (math.nan,)  # the whole simulation failed
        values: list[float] = []
        for i, entry in enumerate([*given, *[None] * (expected - len(given)), value]):
            name = f"constraints[{i}]" if i < expected else "value"
            if entry is not None:
                values.append(as_number(name, entry))
            elif any(map(self._ends_trial, values)):
                break
            else:
                raise ValueError(
                    f"{name} is missing, and the method needs it at this point. Give a number, or "
                    "NaN if its evaluation failed."
                )
        return tuple(values)


def describe_problem(problem: Problem) -> dict[str, Any]:
    """The arguments of `Search`, but for the solver."""
    return {
        "lower": problem.lower.tolist(),
        "upper": problem.upper.tolist(),
        "num_constraints": len(problem.constraints),
        "num_equalities": len(problem.equalities),
        "integers": list(problem.integers),
    }
