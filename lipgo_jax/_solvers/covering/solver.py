"""`Covering`: a certified minimum, with or without constraints and integers (Sections 2 and 3)."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lipgo_jax._core.checks import UsageError, as_setting, check_numbers
from lipgo_jax._core.control import select, when
from lipgo_jax._core.solver import AbstractSolver, Conclusion, Setup, Trial
from lipgo_jax._solvers.covering.audit import Audit, Constants, Sample, noise
from lipgo_jax._solvers.covering.bounds import cone_bound, gradient_bound
from lipgo_jax._solvers.covering.cover import Cover, Found
from lipgo_jax._solvers.local_search import LocalSearch

UNCLIPPED = 1e279
"""The engine clips values a little larger than this, so nothing is claimed beyond it."""


class State(NamedTuple):
    cover: Cover
    audit: Audit
    local: LocalSearch
    local_turn: Bool[Array, ""]
    best: Sample
    record: Float[Array, ""]  # R: the lowest ε-feasible value
    highest: Float[Array, " values"]
    front: Any = None


class Covering(AbstractSolver):
    """Non-uniform covering: proves from Lipschitz constants that its answer is within `eps`.

    `lipschitz` bounds each function's slope in the Euclidean norm, on the whole box: one number,
    or one for each of the constraints, the equalities, then the objective. `gradient_lipschitz`
    does the same for the objective's gradient, and saves most trials on a smooth problem.
    `upper_bound` is a value that the minimum is known not to exceed. `local_search` polishes each
    new record. A point is feasible if no constraint is violated by more than `constraint_eps`,
    which is `eps` unless given.
    """

    lipschitz: Any = eqx.field(default=None, converter=as_setting)
    eps: float = eqx.field(default=1e-3, converter=as_setting)
    gradient_lipschitz: float | None = eqx.field(default=None, converter=as_setting)
    upper_bound: float | None = eqx.field(default=None, converter=as_setting)
    local_search: bool = eqx.field(default=True, static=True)
    constraint_eps: float | None = eqx.field(default=None, converter=as_setting)

    stops_at_violation: ClassVar[bool] = False
    proves_bounds: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.lipschitz is None:
            raise UsageError(
                "Covering needs lipschitz, a bound on each function's slope. Give one, or use "
                "solve_with_rising_constants or Index if you know none."
            )
        check_numbers("lipschitz", self.lipschitz, above=0, per_function=True)
        check_numbers("eps", self.eps, above=0)
        if self.gradient_lipschitz is not None:
            check_numbers("gradient_lipschitz", self.gradient_lipschitz, at_least=0)
        if self.upper_bound is not None:
            check_numbers("upper_bound", self.upper_bound)
        if self.constraint_eps is not None:
            check_numbers("constraint_eps", self.constraint_eps, at_least=0)
        if self.local_search not in (True, False):
            raise ValueError(
                f"local_search={self.local_search!r} is not allowed. Give True or False."
            )

    @property
    def feasibility_tolerance(self) -> ArrayLike:
        return self.eps if self.constraint_eps is None else self.constraint_eps

    @property
    def needs_gradient(self) -> bool:
        return self.gradient_lipschitz is not None

    def check(self, setup: Setup) -> None:
        self._constants(setup)

    def init(self, setup: Setup) -> State:
        unknown = jnp.full_like(self._constants(setup).lipschitz, jnp.nan)
        gradient = jnp.zeros(setup.dim) if self.needs_gradient else None
        blank = Sample(setup.lower, unknown, gradient)
        return State(
            cover=Cover.of(setup, Found(unknown, gradient)),
            audit=Audit.empty(blank),
            local=LocalSearch.idle(setup),
            local_turn=jnp.asarray(False),
            best=blank,
            record=jnp.asarray(jnp.inf),
            highest=jnp.full_like(unknown, -jnp.inf),
        )

    def ask(self, setup: Setup, state: State) -> Float[Array, " dim"]:
        return jnp.where(state.local_turn, state.local.point, state.cover.box.centre(setup))

    def is_local(self, setup: Setup, state: State) -> Array:
        return state.local_turn

    def tell(self, setup: Setup, state: State, trial: Trial) -> State:
        state = self._noted(setup, state, trial)._replace(record=trial.best_value)
        found, was_local = Found(trial.values, trial.gradient), state.local_turn

        def place(cover: Cover) -> Cover:
            return self._placed(setup, state._replace(cover=cover), found)

        improved, steps = trial.improved & self.local_search, state.cover.box.reach(setup) / 2
        local = state.local.following(setup, was_local, improved, trial.x, steps)
        state = state._replace(cover=when(~was_local, place, state.cover), local=local)
        # The two take turns, so that a small budget still raises the bound.
        return state._replace(local_turn=local.active & (~was_local | self._finished(state)))

    def stale(self, setup: Setup, state: State) -> ArrayLike:
        return state.cover.shares_centre if setup.integers else False

    def refresh(self, setup: Setup, state: State) -> State:
        state = state._replace(cover=self._placed(setup, state, state.cover.parent.found))
        return state._replace(
            local_turn=state.local_turn | (state.local.active & self._finished(state))
        )

    def converged(self, setup: Setup, state: State) -> Array:
        return self._finished(state) & ~state.local.active

    def rows_in_use(self, setup: Setup, state: State, trials: Int[Array, ""]) -> Array:
        return state.cover.tree.count

    def conclude(self, setup: Setup, state: State) -> Conclusion:
        bound, record = state.cover.lower_bound, state.record
        # Cells that were too small to split, or were cut off by `upper_bound`, can leave a gap.
        gap_left = self._finished(state) & (record - bound > self.eps)
        refuted = gap_left & (False if self.upper_bound is None else bound > self.upper_bound)
        # A feasible trial below the bound refutes a constant, even if no compared pair does.
        allowance = noise(setup, self._constants(setup).lipschitz[-1], jnp.abs(record))
        exactly_feasible = jnp.all(self._levels(setup, state.best.values)[:-1] <= 0)
        undercut = exactly_feasible & (record < bound - allowance)
        return Conclusion(
            lower_bound=jnp.where(bound > -UNCLIPPED, jnp.minimum(bound, record), -jnp.inf),
            infeasible=bound == jnp.inf,
            slope_seen=state.audit.slopes,
            gradient_slope_seen=state.audit.gradient_slope,
            upper_bound_refuted=refuted,
            unproved=undercut | (gap_left & ~refuted & (record < jnp.inf)),
        )

    def _constants(self, setup: Setup) -> Constants:
        return Constants(setup.per_function("lipschitz", self.lipschitz), self.gradient_lipschitz)

    def _noted(self, setup: Setup, state: State, trial: Trial) -> State:
        """With the trial checked against the constants, and counted among the extremes."""
        sample, parent = Sample(trial.x, trial.values, trial.gradient), state.cover.parent
        others = [Sample(parent.box.centre(setup), *parent.found), state.best]
        levels = self._levels(setup, trial.values)
        return state._replace(
            audit=state.audit.add(setup, self._constants(setup), sample, others, trial.improved),
            best=select(trial.improved, sample, state.best),
            highest=jnp.where(levels > state.highest, levels, state.highest),
        )

    def _levels(self, setup: Setup, values: Array) -> Array:
        """The values with those of equalities made positive, so that above 0 means violated."""
        position = jnp.arange(len(values))
        is_equality = (position >= setup.num_constraints) & (position < setup.num_functions - 1)
        return jnp.where(is_equality, jnp.abs(values), values)

    def _function_bounds(self, setup: Setup, state: State, found: Found) -> tuple[Array, Array]:
        """Bounds on the current box: on the largest violation, and on each criterion.

        Each constraint has its own ball. The single constant that the paper gives to Ψ in (20)
        is right only for the maximum norm.
        """
        reach, failed = state.cover.box.reach(setup), found.failed
        values = state.cover.values_or_stand_in(found, state.highest)
        bounds = cone_bound(self._levels(setup, values), self._constants(setup).lipschitz, reach)
        violation = jnp.max(bounds[: setup.num_functions - 1], initial=-jnp.inf)
        criteria = bounds[setup.num_functions - 1 :]
        if self.gradient_lipschitz is not None:
            assert found.detail is not None
            curved = gradient_bound(found.values[-1], found.detail, self.gradient_lipschitz, reach)
            criteria = jnp.maximum(criteria, curved)
        return jnp.where(failed, jnp.minimum(violation, 0.0), violation), criteria

    def _bound(self, setup: Setup, state: State, found: Found) -> Array:
        violation, criteria = self._function_bounds(setup, state, found)
        return jnp.where(violation > 0, jnp.inf, criteria[0])

    def _placed(self, setup: Setup, state: State, found: Found) -> Cover:
        bound = state.cover.inherited(self._bound(setup, state, found))
        return state.cover.place(setup, found, bound, self._is_covered(state, bound))

    def _is_covered(self, state: State, bound: Array) -> Array:
        """Whether a box with this bound lies in a ball of radius (f − min(R − ε, Θ))/L."""
        covered = (bound == jnp.inf) | (state.record - bound <= self.eps)
        return covered if self.upper_bound is None else covered | (bound > self.upper_bound)

    def _finished(self, state: State) -> Array:
        return self._is_covered(state, state.cover.live_bound)
