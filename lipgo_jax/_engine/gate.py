"""The one gate that every trial passes: evaluation, failure, feasibility and the record."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lipgo_jax._core.control import select
from lipgo_jax._core.solution import History
from lipgo_jax._core.solver import Trial
from lipgo_jax._engine.task import Task

LARGEST = 1e280
"""Methods see values clipped to this size, which leaves room for their slopes."""


class Best(NamedTuple):
    x: Float[Array, " dim"]
    rank: Int[Array, ""]  # 0 if failed, the number of functions if feasible, else in between
    score: Float[Array, ""]  # within a rank lower is better: the value or the violation
    value: Float[Array, ""]
    violation: Float[Array, ""]


class Record(NamedTuple):
    """What the engine keeps of a search, whatever the method."""

    best: Best
    worst_value: Float[Array, ""]
    trials: Int[Array, ""]
    evaluations: Int[Array, " functions"]
    failures: Int[Array, ""]
    target_reached: Bool[Array, ""]


def empty_record(task: Task) -> Record:
    zero, inf = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    best = Best(jnp.full_like(task.job.lower, jnp.nan), zero, -inf, inf, inf)
    evaluations = jnp.zeros(task.setup.num_functions, int)
    return Record(best, -inf, zero, evaluations, zero, jnp.asarray(False))


def evaluate(task: Task, x: Float[Array, " dim"]) -> tuple[Float[Array, " values"], Array | None]:
    """The functions' values in order, and the objective's gradient if the method wants it."""
    assert task.plan.functions is not None
    values: list[Array] = []
    gradient, reached = None, jnp.asarray(True)
    for function, constants in zip(task.plan.functions, task.constants, strict=True):

        def call(x: Array, function: Any = function, constants: Any = constants) -> Array:
            return function(constants, x, task.job.args)

        if len(values) == task.setup.num_functions - 1 and task.solver.needs_gradient:
            value, pull_back = jax.vjp(call, x)
            gradient = task.free_part(pull_back(jnp.ones_like(value))[0])
        elif values and task.solver.stops_at_violation:
            reached &= _holds(task, len(values) - 1, values[-1][0])
            skipped = jnp.full(function.size, jnp.nan, float)
            value = lax.cond(reached, call, lambda _, skipped=skipped: skipped, x)
        else:
            value = call(x)
        values.append(value)
    return jnp.concatenate(values), gradient


def _violation(task: Task, position: int, value: Array) -> Array:
    return jnp.maximum(value, 0.0) if position < task.setup.num_constraints else jnp.abs(value)


def _holds(task: Task, position: int, value: Array) -> Array:
    within = _violation(task, position, value) <= task.solver.feasibility_tolerance
    return within & jnp.isfinite(value)


def admit(
    task: Task, record: Record, x: Array, values: Array, gradient: Array | None
) -> tuple[Trial, Record, History]:
    """Judge a point's values: the method's view of them, the new record, the history's row."""
    count, ordered = task.setup.num_functions, task.solver.stops_at_violation
    index, last_value = jnp.asarray(count, int), values[count - 1]
    for position in reversed(range(count - 1)):
        holds = _holds(task, position, values[position])
        index = jnp.where(holds, index, position + 1)
        last_value = jnp.where(holds, last_value, values[position])
    evaluated = jnp.ones(len(values), bool)
    if ordered and count > 1:
        evaluated = jnp.minimum(jnp.arange(len(values)), count - 1) < index
    failed = jnp.any(evaluated & ~jnp.isfinite(values))
    if gradient is not None:
        failed |= ~jnp.all(jnp.isfinite(gradient))
    feasible = (index == count) & ~failed
    violation = jnp.zeros((), float)
    for position in range(count - 1):
        amount = _violation(task, position, values[position])
        violation = jnp.maximum(violation, jnp.where(evaluated[position], amount, 0.0))

    # Of two infeasible trials that ended at a violation, the one that got further is better.
    rank = jnp.where(failed, 0, index if ordered else jnp.where(feasible, count, 1))
    value = jnp.where(evaluated[count - 1], values[count - 1], jnp.inf)
    candidate = Best(x, rank, jnp.where(index == count, value, violation), value, violation)
    tied = (rank == record.best.rank) & ~failed
    improved = (rank > record.best.rank) | (tied & (candidate.score < record.best.score))
    best = select(improved, candidate, record.best)
    reached = False
    if task.stop is not None:
        reached = ~failed & task.stop._reached(x, value, feasible, task.job.minimizer)  # type: ignore[assignment]
    record = Record(
        best=best,
        worst_value=jnp.where(feasible & (value > record.worst_value), value, record.worst_value),
        trials=record.trials + 1,
        evaluations=record.evaluations + evaluated[:count],
        failures=record.failures + failed,
        target_reached=record.target_reached | reached,
    )

    def clipped(value: Array) -> Array:
        return jnp.where(jnp.abs(value) > LARGEST, jnp.copysign(LARGEST, value), value)

    has_feasible = best.rank == count
    trial = Trial(
        x=task.free_part(x),
        value=jnp.where(failed, jnp.nan, clipped(last_value)),
        index=jnp.where(failed, 0, index),
        failed=failed,
        feasible=feasible,
        values=jnp.where(evaluated & ~failed, clipped(values), jnp.nan),
        improved=improved,
        best_value=jnp.where(has_feasible, clipped(best.value), jnp.inf),
        worst_value=jnp.where(has_feasible, clipped(record.worst_value), -jnp.inf),
        gradient=gradient,
    )
    return trial, record, History(x, last_value, index, False)  # type: ignore[arg-type]
