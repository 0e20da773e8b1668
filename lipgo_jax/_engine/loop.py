"""The one loop. Every mode runs these functions, on one lane or under `vmap` on many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lipgo_jax._core import lanes
from lipgo_jax._core.control import repeat, select, when
from lipgo_jax._core.immutable import replace
from lipgo_jax._core.solution import History, Solution, Status
from lipgo_jax._core.solver import HEADROOM
from lipgo_jax._core.table import Table
from lipgo_jax._engine import gate
from lipgo_jax._engine.kernel import as_one_kernel, fits_one_kernel
from lipgo_jax._engine.task import Task


class Lane(NamedTuple):
    """All that changes in one search."""

    state: Any
    record: gate.Record
    history: Table[History] | None


def start(task: Task) -> Lane:
    task.solver.check(task.setup)
    state = jax.tree.map(jnp.asarray, task.solver.init(task.setup))
    state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)  # no weak types in a loop
    row = History(task.job.lower, 0.0, 0, False)  # type: ignore[arg-type]
    history = Table(row, task.plan.capacity) if task.plan.history else None
    return Lane(state, gate.empty_record(task), history)


def restart(task: Task, lane: Lane, where: Bool[Array, ""]) -> Lane:
    """Begin a new search in the lane's tables, which need no clearing."""
    return select(~where, lane, start(task))


def propose(task: Task, lane: Lane) -> Float[Array, " dim"]:
    point = task.solver.ask(task.setup, lane.state)
    if jnp.shape(point) != task.setup.lower.shape:
        raise ValueError(
            f"{type(task.solver).__name__}.ask returned shape {jnp.shape(point)}. "
            f"Make it return a point of shape {task.setup.lower.shape}."
        )
    # Rounding may have left the box by a hair.
    point = jnp.where(point > task.setup.lower, point, task.setup.lower)
    return task.whole_point(jnp.where(point < task.setup.upper, point, task.setup.upper))


def absorb(task: Task, lane: Lane, x: Array, values: Array, gradient: Array | None) -> Lane:
    trial, record, row = gate.admit(task, lane.record, x, values, gradient)
    history = lane.history
    if history is not None:
        row = replace(row, local=task.solver.is_local(task.setup, lane.state))
        history = history.put(lane.record.trials, row)
    return Lane(task.solver.tell(task.setup, lane.state, trial), record, history)


def step(task: Task, lane: Lane) -> Lane:
    """One trial."""
    x = propose(task, lane)
    return _call(task)(lambda *a: absorb(task, *a), lane, x, *gate.evaluate(task, x))


def settle(task: Task, lane: Lane) -> Lane:
    """Refresh until the state is fresh; in lockstep just once, as the other lanes wait."""
    if task.solver.stale(task.setup, lane.state) is False:
        return lane

    def refresh(state: Any) -> Any:
        return task.solver.refresh(task.setup, state)

    def needed(state: Any) -> Array:
        return is_stale(task, lane._replace(state=state)) & ~is_full(
            task, lane._replace(state=state)
        )

    return lane._replace(state=_call(task)(lambda s: _keep_doing(needed, refresh, s), lane.state))


def advance(task: Task, lane: Lane, limit: Array) -> Lane:
    """Refresh and then make trials, until a refresh is due again or `limit` trials are made."""

    def ready(lane: Lane) -> Array:
        waiting = is_stale(task, lane) | is_full(task, lane)
        return ~waiting & ~has_ended(task, lane) & (lane.record.trials < limit)

    return _keep_doing(ready, lambda lane: step(task, lane), settle(task, lane))


def run(task: Task, lane: Lane, limit: Array) -> Lane:
    """Search until the end, until the tables are full, or until `limit` trials are made."""

    def going(lane: Lane) -> Array:
        return ~has_ended(task, lane) & ~is_full(task, lane) & (lane.record.trials < limit)

    return repeat(going, lambda lane: advance(task, lane, limit), lane)


def is_stale(task: Task, lane: Lane) -> Array:
    return jnp.asarray(task.solver.stale(task.setup, lane.state))


def is_full(task: Task, lane: Lane) -> Array:
    rows = lane.record.trials
    if not task.plan.history:
        rows = task.solver.rows_in_use(task.setup, lane.state, rows)
    return rows + HEADROOM > task.plan.capacity


def has_ended(task: Task, lane: Lane) -> Array:
    over = lane.record.target_reached | (lane.record.trials >= task.job.max_trials)
    return ~is_stale(task, lane) & (over | task.solver.converged(task.setup, lane.state))


def summarize(task: Task, lane: Lane) -> Solution:
    """The solution so far. A certificate is withdrawn here, for all methods alike."""
    record, best, solver = lane.record, lane.record.best, task.solver
    conclusion = solver.conclude(task.setup, lane.state)
    count = task.setup.num_functions
    slope_seen = jnp.broadcast_to(jnp.asarray(conclusion.slope_seen, float), (count,))
    gradient_slope_seen = jnp.asarray(conclusion.gradient_slope_seen, float)
    contradicted, feasible = jnp.any(slope_seen > 0) | (gradient_slope_seen > 0), best.rank == count
    clipped = feasible & (jnp.abs(best.value) > gate.LARGEST)
    doubtful = solver.proves_bounds & ((record.failures > 0) | clipped) | conclusion.unproved
    proved = ~doubtful & ~contradicted & ~is_stale(task, lane)
    converged = solver.converged(task.setup, lane.state) & ~is_stale(task, lane)
    status = jnp.asarray(Status.RUNNING.value, int)
    for condition, ending in [  # the last that holds wins
        (record.trials >= task.job.max_trials, Status.BUDGET_SPENT),
        (converged, Status.CONVERGED),
        (converged & doubtful, Status.UNPROVED),
        (~feasible, Status.NO_FEASIBLE_POINT),
        (~feasible & proved & conclusion.infeasible, Status.INFEASIBLE),
        (proved & conclusion.upper_bound_refuted, Status.UPPER_BOUND_TOO_LOW),
        (best.rank == 0, Status.NO_FINITE_VALUE),
        (record.target_reached, Status.TARGET_REACHED),
        (contradicted, Status.CONSTANT_TOO_SMALL),
    ]:
        status = jnp.where(condition, ending.value, status)
    x, value = best.x, best.value
    if conclusion.answer is not None:
        x, value = task.whole_point(conclusion.answer[0]), conclusion.answer[1]
    fields: Any = {
        "x": x,
        "value": value,
        "feasible": feasible,
        "violation": best.violation,
        "status": status,
        "trials": record.trials,
        "evaluations": record.evaluations,
        "failures": record.failures,
        "lower_bound": jnp.where(proved, jnp.asarray(conclusion.lower_bound, float), -jnp.inf),
        "slope_seen": slope_seen,
        "gradient_slope_seen": gradient_slope_seen,
    }
    return Solution(**fields)


def functions_fit_one_kernel(task_functions: Any) -> bool:
    return all(fits_one_kernel(function.jaxpr) for function in task_functions or ())


def _call(task: Task) -> Callable[..., Any]:
    """If the functions keep the whole loop from being one kernel, the method's part still is."""
    if lanes.active() is None and not functions_fit_one_kernel(task.plan.functions):
        return as_one_kernel
    return lambda function, *args: function(*args)


def _keep_doing(condition: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
    if lanes.active() is None:
        return repeat(condition, body, state)
    return when(condition(state), body, state)
