"""The index algorithm with one estimate of the Hölder constant for each function."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lipgo_jax._core.checks import as_count, as_setting, check_choice, check_numbers
from lipgo_jax._core.evolvent import KINDS, Evolvent
from lipgo_jax._core.max_tree import MaxTree
from lipgo_jax._core.precision import rounded
from lipgo_jax._core.solver import AbstractSolver, Setup, Trial
from lipgo_jax._core.table import Table
from lipgo_jax._solvers.index import formulas
from lipgo_jax._solvers.index.formulas import Interval


class _State(NamedTuple):
    intervals: Table[Interval]
    tree: MaxTree
    chosen: Interval
    x: Float[Array, ""]  # the next trial, on the curve
    mu: Float[Array, ""]
    scale: Float[Array, ""]
    z_star: Float[Array, ""]  # as the keys were computed with it
    any_failed: Int[Array, ""]


class Index(AbstractSolver):
    """Strongin's global search on a space-filling curve: AGS, and with constraints IA."""

    r: Any = eqx.field(default=3.0, converter=as_setting)
    tol: float = eqx.field(default=1e-3, converter=as_setting)
    density: int | None = eqx.field(default=None, static=True)
    reserve: float = eqx.field(default=0.0, converter=as_setting)
    evolvent: str = eqx.field(default="centre", static=True)
    start: str = eqx.field(default="middle", static=True)
    pairs: str = eqx.field(default="neighbours", static=True)

    def __check_init__(self) -> None:
        check_numbers("r", self.r, above=1, per_function=True)
        check_numbers("tol", self.tol, at_least=0)
        check_numbers("reserve", self.reserve, at_least=0)
        if self.density is not None:
            as_count("density", self.density)
        check_choice("evolvent", self.evolvent, KINDS)
        check_choice("start", self.start, ("middle", "ends"))
        check_choice("pairs", self.pairs, ("neighbours",))

    def init(self, setup: Setup) -> _State:
        Evolvent(setup.dim, self.density, self.evolvent)
        whole = Interval(0.0, 1.0, 0.0, 0.0, 0, 0, 1.0)
        first: Any = 0.5 if self.start == "middle" else 0.0
        zero: Any = 0.0
        tables = Table(whole, setup.capacity), MaxTree(setup.capacity)
        return _State(
            *tables, whole, first, zero, 1 / self._r(setup), zero + jnp.inf, jnp.asarray(False)
        )

    def ask(self, setup: Setup, state: _State) -> Float[Array, " dim"]:
        y = Evolvent(setup.dim, self.density, self.evolvent)(state.x)
        return rounded((setup.upper - setup.lower) * y) + 0.5 * (setup.lower + setup.upper)

    def tell(self, setup: Setup, state: _State, trial: Trial) -> _State:
        left, right = formulas.split(state.chosen, state.x, trial.value, trial.index, setup.dim)
        mu = jnp.maximum(state.mu, jnp.maximum(left.slope, right.slope))
        any_failed = state.any_failed | trial.failed
        # A new record shifts all characteristics alike, so the keys may keep the old z*.
        outdated = (mu > state.mu) | (trial.improved & (any_failed | jnp.isinf(state.z_star)))
        state = state._replace(
            mu=mu,
            scale=1 / (self._r(setup) * jnp.where(mu > 0, mu, 1.0)),
            z_star=jnp.where(
                outdated | (any_failed & ~state.any_failed), trial.best_value, state.z_star
            ),
            any_failed=any_failed,
        )
        slots = [state.tree.best, jnp.maximum(state.tree.count, 1)]
        intervals = state.intervals.put(slots[0], left).put(slots[1], right)
        keys = [self._key(setup, state, half) for half in (left, right)]
        tree = state.tree.set(slots, keys, [left.left, right.left]).invalidate(outdated)
        return self._choose(setup, state._replace(intervals=intervals, tree=tree))

    def stale(self, setup: Setup, state: _State) -> Array:
        return state.tree.stale

    def refresh(self, setup: Setup, state: _State) -> _State:
        tree = state.tree.refresh(state.intervals, lambda i: (self._key(setup, state, i), i.left))
        return self._choose(setup, state._replace(tree=tree))

    def converged(self, setup: Setup, state: _State) -> Array:
        started = state.tree.count > (0 if self.start == "middle" else 2)
        return started & ((state.chosen.width <= self.tol) | (state.tree.best_key == -jnp.inf))

    def _r(self, setup: Setup) -> Array:
        return setup.per_function("r", self.r)[0]

    def _key(self, setup: Setup, state: _State, interval: Interval) -> Array:
        return formulas.characteristic(interval, state.scale, state.z_star, setup.dim)

    def _choose(self, setup: Setup, state: _State) -> _State:
        chosen = state.intervals.get(state.tree.best)
        x = formulas.next_point(
            chosen, jnp.where(state.mu > 0, state.mu, 1.0), self._r(setup), setup.dim
        )
        if self.start == "ends":
            # The trials at 0 and 1 each split off an empty interval, which is never chosen.
            x = jnp.where(state.tree.count == 2, 1.0, x)
        return state._replace(chosen=chosen, x=x)
