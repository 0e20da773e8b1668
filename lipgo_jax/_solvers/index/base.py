"""What all index methods do: keep the intervals, split the best one, and estimate μ."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lipgo_jax._core.checks import as_count, as_setting, check_choice, check_numbers
from lipgo_jax._core.evolvent import KINDS, Evolvent
from lipgo_jax._core.max_tree import MaxTree
from lipgo_jax._core.precision import rounded
from lipgo_jax._core.solver import AbstractSolver, Setup, Trial
from lipgo_jax._core.table import Table
from lipgo_jax._solvers.index import formulas, slopes
from lipgo_jax._solvers.index.formulas import Interval


class State(NamedTuple):
    intervals: Table[Interval]
    tree: MaxTree  # of their characteristics
    forest: slopes.Forest | None  # None if adjoining trials suffice for μ
    mu: Float[Array, " functions"]
    chosen: Interval
    x: Float[Array, ""]  # the next trial, on the curve
    estimates: Any  # the method's own

    @property
    def new_slot(self) -> Int[Array, ""]:
        """Also the number of the next trial."""
        return jnp.maximum(self.tree.count, 1)


class AbstractIndex(AbstractSolver):
    """The scheme of Strongin and Markin. A subclass supplies the estimate M and the level z*."""

    r: Any = eqx.field(default=4.5, converter=as_setting)
    tol: float = eqx.field(default=1e-4, converter=as_setting)
    density: int | None = eqx.field(default=None, static=True)
    evolvent: str = eqx.field(default="centre", static=True, kw_only=True)
    start: str = eqx.field(default="middle", static=True, kw_only=True)
    pairs: str = eqx.field(default="neighbours", static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_numbers("r", self.r, above=1, per_function=True)
        check_numbers("tol", self.tol, at_least=0)
        if self.density is not None:
            as_count("density", self.density)
        check_choice("evolvent", self.evolvent, KINDS)
        check_choice("start", self.start, ("middle", "ends"))
        check_choice("pairs", self.pairs, ("neighbours", "all"))

    def check(self, setup: Setup) -> None:
        self.refuse(setup, "equalities", "integers")
        Evolvent(setup.dim, self.density, self.evolvent)
        self._r(setup)

    def init(self, setup: Setup) -> State:
        whole, estimates = self._begin(setup, Interval(0.0, 1.0, 0.0, 0.0, 1.0, 0))
        # On a line, no pair is steeper than the steepest neighbours between them.
        all_pairs, forest = self.pairs == "all" and setup.dim > 1, None
        if all_pairs or setup.num_constraints:
            forest = slopes.empty_forest(setup.num_functions, setup.capacity, all_pairs)
        mu, first = jnp.zeros(setup.num_functions), 0.5 if self.start == "middle" else 0.0
        tables = Table(whole, setup.capacity), MaxTree(setup.capacity)
        return State(*tables, forest, mu, whole, jnp.asarray(first, float), estimates)

    def ask(self, setup: Setup, state: State) -> Float[Array, " dim"]:
        y = Evolvent(setup.dim, self.density, self.evolvent)(state.x)
        return rounded((setup.upper - setup.lower) * y) + 0.5 * (setup.lower + setup.upper)

    def tell(self, setup: Setup, state: State, trial: Trial) -> State:
        new = slopes.Point(state.new_slot, state.x, trial.value)
        halves = formulas.split(state.chosen, *new, trial.index, setup.dim)
        forest, old_mu = state.forest, formulas.of_index(state.mu, trial.index)
        if forest is None:
            mu = jnp.maximum(old_mu, jnp.maximum(halves[0].slope, halves[1].slope))
        else:
            place = state.chosen, state.tree.best
            forest, mu = slopes.add_trial(forest, new, trial.index, *place, old_mu, setup.dim)
        mus = jnp.where(formulas.is_index(trial.index, setup.num_functions), mu, state.mu)
        state = self._absorb(
            setup, state._replace(forest=forest, mu=mus), trial, halves, mu > old_mu
        )
        return self._choose(setup, state)

    def stale(self, setup: Setup, state: State) -> Array:
        return state.tree.stale

    def refresh(self, setup: Setup, state: State) -> State:
        tree = state.tree.refresh(state.intervals, lambda i: (self._key(setup, state, i), i.left))
        return self._choose(setup, state._replace(tree=tree))

    def converged(self, setup: Setup, state: State) -> Array:
        started = state.tree.count > (0 if self.start == "middle" else 2)
        return started & ((state.chosen.width <= self.tol) | (state.tree.best_key == -jnp.inf))

    @abc.abstractmethod
    def _begin(self, setup: Setup, whole: Interval) -> tuple[Interval, Any]:
        """The row of [0, 1] and the estimates, before any trial."""

    @abc.abstractmethod
    def _absorb(
        self,
        setup: Setup,
        state: State,
        trial: Trial,
        halves: tuple[Interval, Interval],
        mu_rose: Bool[Array, ""],
    ) -> State:
        """Update the estimates, and `_store` the halves of the chosen interval."""

    @abc.abstractmethod
    def _key(self, setup: Setup, state: State, interval: Interval) -> Float[Array, ""]:
        """The characteristic."""

    @abc.abstractmethod
    def _next_point(self, setup: Setup, state: State) -> Float[Array, ""]:
        """Where to split the chosen interval."""

    def _r(self, setup: Setup) -> Float[Array, " functions"]:
        return setup.per_function("r", self.r)

    def _store(
        self, setup: Setup, state: State, slots: Sequence[Array], rows: Sequence[Interval]
    ) -> State:
        intervals = state.intervals
        for slot, row in zip(slots, rows, strict=True):
            intervals = intervals.put(slot, row)
        keys = [self._key(setup, state, row) for row in rows]
        tree = state.tree.set(slots, keys, [row.left for row in rows])
        return state._replace(intervals=intervals, tree=tree)

    def _choose(self, setup: Setup, state: State) -> State:
        state = state._replace(chosen=state.intervals.get(state.tree.best))
        x = self._next_point(setup, state)
        if self.start == "ends":
            # The trials at 0 and 1 each split off an empty interval, which is never chosen.
            x = jnp.where(state.tree.count == 2, 1.0, x)
        return state._replace(x=x)
