"""The loop turned inside out, for callers that evaluate the functions themselves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lipgo_jax._core.control import when
from lipgo_jax._core.immutable import replace
from lipgo_jax._core.precision import float64_mode
from lipgo_jax._core.problem import Problem, stack
from lipgo_jax._core.solution import Solution
from lipgo_jax._core.solver import AbstractSolver
from lipgo_jax._engine import loop, workspace
from lipgo_jax._engine.kernel import as_one_kernel, compile_ahead
from lipgo_jax._engine.task import Plan, Task, plan_jobs
from lipgo_jax._engine.workspace import Workspace, blueprint

_START, _SETTLE, _SUMMARIZE = np.arange(3)
_NO_BUDGET = 2**62


class Standing(NamedTuple):
    """Where a search stands between two trials."""

    ended: bool
    x: Float[np.ndarray, " dim"]  # the point to try next
    best_x: Float[np.ndarray, " dim"]
    best_value: float


def _report(task: Task, lane: loop.Lane) -> Float[Array, " 4+2*dim"]:
    """One vector, since each output of a call costs time."""
    best = lane.record.best
    flags = [check(task, lane) for check in (loop.has_ended, loop.is_full, loop.is_stale)]
    return jnp.concatenate([jnp.stack([*flags, best.value]), loop.propose(task, lane), best.x])


def _tell(plan: Plan, space: Workspace, job: Array, trial: Array) -> Any:
    """Kept apart from `_attend`: XLA runs a small program without waking another thread."""
    shapes, task = blueprint(plan), Task(plan, plan.job_layout.unpack(job))
    x, values = jnp.split(trial, [len(task.job.lower)])
    lane = loop.absorb(task, shapes.load(space), x, values, None)
    return shapes.store(lane), _report(task, lane)


def _attend(plan: Plan, space: Workspace, job: Array, order: Array) -> Any:
    """All that is rare: the start, a refresh, and the solution."""
    shapes, task = blueprint(plan), Task(plan, plan.job_layout.unpack(job))
    lane = loop.settle(task, loop.restart(task, shapes.load(space), order == _START))
    blank = jnp.zeros(shapes.solution.width, jnp.int64)
    row = when(
        order == _SUMMARIZE, lambda _: shapes.solution.pack(loop.summarize(task, lane)), blank
    )
    return shapes.store(lane), _report(task, lane), row


@functools.lru_cache(maxsize=64)
def _compiled(plan: Plan, trial_size: int) -> Any:
    job = jax.ShapeDtypeStruct((plan.job_layout.width,), jnp.int64)

    def program(function: Any, shape: tuple[int, ...], dtype: Any) -> Any:
        kernel = functools.partial(as_one_kernel, functools.partial(function, plan))
        message = jax.ShapeDtypeStruct(shape, dtype)
        return compile_ahead(kernel, blueprint(plan).shapes(), job, message)

    return program(_tell, (trial_size,), jnp.float64), program(_attend, (), jnp.int64)


class Stepper:
    """One search, a trial at a time. Only the box and the counts of `problem` are used."""

    def __init__(self, problem: Problem, solver: AbstractSolver):
        self._dim = problem.dim
        self._trial_size = problem.dim + len(problem.constraints + problem.equalities) + 1
        with float64_mode():
            [(plan, _, jobs)] = plan_jobs(stack(problem), None, solver, None, _NO_BUDGET, True)
            self._plan = workspace.with_first_capacity(plan)
            self._tell, self._attend = _compiled(self._plan, self._trial_size)
            self._space = workspace.allocate(self._plan, device=jax.devices()[0])
            self._job = jax.device_put(jobs[0])
        self._run(self._attend, _START)

    def tell(self, x: Float[np.ndarray, " dim"], values: tuple[float, ...]) -> None:
        """`values` are in the order of evaluation, and may end at a violated constraint."""
        padding = (np.nan,) * (self._trial_size - self._dim - len(values))
        self._run(self._tell, np.array([*x.tolist(), *values, *padding], np.float64))
        while self._full or self._stale:
            if self._full:
                with float64_mode():
                    self._plan, self._space = workspace.grow(self._plan, self._space, _NO_BUDGET)
                    self._tell, self._attend = _compiled(self._plan, self._trial_size)
            self._run(self._attend, _SETTLE)

    def solution(self) -> Solution:
        shapes, [row] = blueprint(self._plan), self._run(self._attend, _SUMMARIZE)
        solution = shapes.solution.unpack(np.asarray(row))
        table: Any = shapes.load(jax.tree.map(np.asarray, self._space)).history
        solution = replace(solution, history=table._on_host(int(solution.trials)))
        return jax.tree.map(lambda field: field[None], solution)[0]

    def _run(self, program: Any, message: Any) -> list[Array]:
        with jax.enable_x64(True):
            self._space, report, *rest = program(self._space, self._job, message)
        report, dim = np.asarray(report), self._dim
        ended, self._full, self._stale, best_value = report[:4].tolist()
        self.standing = Standing(ended > 0, report[4 : 4 + dim], report[4 + dim :], best_value)
        return rest
