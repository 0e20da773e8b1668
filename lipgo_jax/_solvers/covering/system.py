"""A solution of a system of equalities and inequalities, or a proof of none (Section 5)."""

import jax.numpy as jnp
from jaxtyping import Array

from lipgo_jax._core.solver import Conclusion, Setup
from lipgo_jax._solvers.covering.cover import Found
from lipgo_jax._solvers.covering.solver import Covering, State


class SystemCovering(Covering):
    """Covers the box by bounds on Ψ, the largest violation. The objective is ignored."""

    def converged(self, setup: Setup, state: State) -> Array:
        return (state.record < jnp.inf) | super().converged(setup, state)

    def conclude(self, setup: Setup, state: State) -> Conclusion:
        bound = state.cover.lower_bound
        return Conclusion(jnp.maximum(bound, 0.0), bound > 0, state.audit.slopes)

    def _bound(self, setup: Setup, state: State, found: Found) -> Array:
        return self._function_bounds(setup, state, found)[0]

    def _is_covered(self, state: State, bound: Array) -> Array:
        return bound > 0
