"""A search inside the caller's `jit` or `vmap`, where nothing can return to Python to grow."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from lipgo_jax._core.control import select
from lipgo_jax._core.immutable import replace
from lipgo_jax._core.max_tree import MAX_CAPACITY
from lipgo_jax._core.solution import History, Solution
from lipgo_jax._engine import loop
from lipgo_jax._engine.kernel import as_one_kernel
from lipgo_jax._engine.task import Plan, Task
from lipgo_jax._engine.workspace import capacity_for


def run(plan: Plan, jobs: ArrayLike, constants: Any, max_trials: int) -> Solution:
    """The solutions of all jobs, one after another."""
    if capacity_for(max_trials) > MAX_CAPACITY:
        raise ValueError(
            f"max_trials={max_trials} is too large inside jit or vmap, where the memory for all "
            "trials is set aside at once. Lower it, or call solve outside the trace."
        )
    plan = plan.with_capacity(capacity_for(max_trials))

    def search(job: Array, constants: Any) -> Solution:
        task = Task(plan, plan.job_layout.unpack(job), constants)
        lane = loop.run(task, loop.start(task), task.job.max_trials + 1)
        solution = loop.summarize(task, lane)
        if lane.history is None:
            return solution
        padding = History(jnp.nan, jnp.nan, 0, False)  # type: ignore[arg-type]
        made = jnp.arange(max_trials) < solution.trials
        history = jax.vmap(lambda keep, row: select(keep, row, padding))(
            made, lane.history.get_block(0, max_trials)
        )
        return replace(solution, history=history)

    # A plain vmap of the loop would copy every table at every trial.
    @jax.custom_batching.sequential_vmap
    def search_alone(job: Array, constants: Any) -> Solution:
        if loop.functions_fit_one_kernel(plan.functions):
            return as_one_kernel(search, job, constants)
        return search(job, constants)

    return jax.lax.map(lambda job: search_alone(job, constants), jobs)
