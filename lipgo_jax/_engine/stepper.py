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

_START, _TELL, _RESUME, _SUMMARIZE = range(4)
_NO_BUDGET = 2**62


class Standing(NamedTuple):
    """Where a search stands between two trials."""

    ended: bool
    x: Float[np.ndarray, " dim"]  # the point to try next
    best_x: Float[np.ndarray, " dim"]
    best_value: float


def _turn(plan: Plan, space: Workspace, job: Array, message: Array) -> Any:
    """Obey one message: an order, a point and its values. One vector each way is the fastest."""
    shapes, task = blueprint(plan), Task(plan, plan.job_layout.unpack(job))
    order, x, values = jnp.split(message, [1, 1 + len(task.job.lower)])
    lane = loop.restart(task, shapes.load(space), order[0] == _START)
    lane = when(order[0] == _TELL, lambda lane: loop.absorb(task, lane, x, values, None), lane)
    lane = loop.settle(task, lane)
    blank = jnp.zeros(shapes.solution.width, jnp.int64)
    row = when(
        order[0] == _SUMMARIZE, lambda _: shapes.solution.pack(loop.summarize(task, lane)), blank
    )
    best = lane.record.best
    flags = jnp.stack([loop.has_ended(task, lane), loop.is_full(task, lane), best.value])
    row = jax.lax.bitcast_convert_type(row, jnp.float64)
    return shapes.store(lane), jnp.concatenate([flags, loop.propose(task, lane), best.x, row])


@functools.lru_cache(maxsize=64)
def _compiled(plan: Plan, message_size: int) -> Any:
    turn = functools.partial(as_one_kernel, functools.partial(_turn, plan))
    job = jax.ShapeDtypeStruct((plan.job_layout.width,), jnp.int64)
    message = jax.ShapeDtypeStruct((message_size,), jnp.float64)
    return compile_ahead(turn, blueprint(plan).shapes(), job, message)


class Stepper:
    """One search, a trial at a time. Only the box and the counts of `problem` are used."""

    def __init__(self, problem: Problem, solver: AbstractSolver):
        self._dim = problem.dim
        self._message = np.zeros(problem.dim + len(problem.constraints + problem.equalities) + 2)
        with float64_mode():
            [(plan, _, jobs)] = plan_jobs(stack(problem), None, solver, None, _NO_BUDGET, True)
            self._plan = workspace.with_first_capacity(plan)
            self._program = _compiled(self._plan, len(self._message))
            self._space = workspace.allocate(self._plan, device=jax.devices()[0])
            self._job = jax.device_put(jobs[0])
        self._send(_START)

    def tell(self, x: Float[np.ndarray, " dim"], values: tuple[float, ...]) -> None:
        """`values` are in the order of evaluation, and may end at a violated constraint."""
        padding = (np.nan,) * (len(self._message) - 1 - self._dim - len(values))
        self._message = np.concatenate([(_TELL,), x, values + padding])
        self._send(_TELL)
        while self._full:
            with float64_mode():
                self._plan, self._space = workspace.grow(self._plan, self._space, _NO_BUDGET)
                self._program = _compiled(self._plan, len(self._message))
            self._send(_RESUME)

    def solution(self) -> Solution:
        shapes = blueprint(self._plan)
        solution = shapes.solution.unpack(self._send(_SUMMARIZE).view(np.int64))
        table: Any = shapes.load(jax.tree.map(np.asarray, self._space)).history
        solution = replace(solution, history=table._on_host(int(solution.trials)))
        return jax.tree.map(lambda field: field[None], solution)[0]

    def _send(self, order: int) -> np.ndarray:
        self._message[0] = order
        with jax.enable_x64(True):
            self._space, reply = self._program(self._space, self._job, self._message)
        reply, dim = np.asarray(reply), self._dim
        ended, self._full, best_value = reply[:3].tolist()
        self.standing = Standing(
            ended > 0, reply[3 : 3 + dim], reply[3 + dim : 3 + 2 * dim], best_value
        )
        return reply[3 + 2 * dim :]
