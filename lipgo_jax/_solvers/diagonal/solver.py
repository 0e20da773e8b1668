"""Diagonal methods.

Numbers refer to Kvasov, Pizzuti and Sergeyev, "Local tuning and partition strategies for diagonal
GO methods".
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lipgo_jax._core.checks import as_setting, check_choice, check_numbers
from lipgo_jax._core.control import repeat, select, when
from lipgo_jax._core.maxima import Maxima
from lipgo_jax._core.solver import AbstractSolver, Setup, Trial
from lipgo_jax._core.table import Table
from lipgo_jax._solvers.diagonal.cells import Cell, Division, unit
from lipgo_jax._solvers.diagonal.kinetic_tree import KineticTree

_MOST_AXES_CUT = 26  # one split in more variables would not fit the largest table
_UNRANKED = -1e285  # the sum of a cell's values while no trial has given one


class _Split(NamedTuple):
    """A division under way. Vertex 2j is the a of child j, and vertex 2j + 1 its b."""

    division: Division
    slot: Any  # the parent's, which its first child takes over
    first_new_slot: Any
    vertex: Any  # the next one to try
    end: Any  # the first one that needs no trial
    f_a: Any  # of the child in hand
    f_last_a: Any
    steepest: Any  # (12), over the parent and the children so far
    entered: Any  # the children that the tree has taken

    def slot_of(self, child: Array) -> Array:
        return jnp.where(child == 0, self.slot, self.first_new_slot + child - 1)


class _State(NamedTuple):
    cells: Table[Cell]
    maxima: Maxima  # μ of (7) and d_max of (8)
    tree: KineticTree
    split: _Split
    iteration: Any  # l; 0 until both corners are tried
    best_value: Any
    worst_value: Any
    accurate: Any


class Diagonal(AbstractSolver):
    """Split the cell that looks best from the values at the two ends of its diagonal.

    The Lipschitz constant is estimated for each cell, or with `estimate="global"` for all alike,
    and multiplied by `r` + `c`/iteration. `xi` is its floor; by default there is none, unless all
    slopes are zero. The search ends when the chosen diagonal is at most `tol` times the box's.
    """

    r: float = eqx.field(default=3.0, converter=as_setting)
    c: float = eqx.field(default=10.0, converter=as_setting)
    tol: float = eqx.field(default=1e-3, converter=as_setting)
    xi: float | None = eqx.field(default=None, converter=as_setting)
    estimate: str = eqx.field(default="local", static=True)
    partition: str = eqx.field(default="bisection", static=True)

    def __check_init__(self) -> None:
        check_numbers("r", self.r, above=1)
        check_numbers("c", self.c, at_least=0)
        check_numbers("tol", self.tol, at_least=0)
        if self.xi is not None:
            check_numbers("xi", self.xi, above=0)
        check_choice("estimate", self.estimate, ("local", "global"))
        check_choice("partition", self.partition, ("bisection", "2n"))

    def check(self, setup: Setup) -> None:
        super().check(setup)
        if self.partition == "2n" and setup.dim > _MOST_AXES_CUT:
            raise ValueError(
                f"partition='2n' needs 2^{setup.dim + 1} trials for one split in {setup.dim} "
                "variables. Use partition='bisection', or Direct."
            )

    def init(self, setup: Setup) -> _State:
        whole = Cell(setup.lower, setup.upper, jnp.nan, jnp.nan)
        uncut = Division(whole, setup.lower, jnp.zeros(setup.dim, int), 1)
        return _State(
            cells=Table(whole, setup.capacity),
            maxima=Maxima(2, setup.capacity),
            tree=KineticTree(2 if self.estimate == "local" else 1, setup.capacity),
            split=_Split(uncut, 0, 1, 0, 2, jnp.nan, jnp.nan, 0.0, 0),
            iteration=0,
            best_value=jnp.inf,
            worst_value=-jnp.inf,
            accurate=False,
        )

    def ask(self, setup: Setup, state: _State) -> Float[Array, " dim"]:
        child = state.split.division.child(state.split.vertex >> 1)
        return jnp.where(state.split.vertex & 1, child.b, child.a)

    def tell(self, setup: Setup, state: _State, trial: Trial) -> _State:
        split, division = state.split, state.split.division
        number, at_b = split.vertex >> 1, (split.vertex & 1) == 1
        child = division.child(number, split.f_a, trial.value)
        is_last_a = split.vertex == jnp.where(division.shares_point, 1, 2 * division.children - 2)
        split = split._replace(
            division=division._replace(parent=select(state.iteration == 0, child, division.parent)),
            vertex=split.vertex + 1,
            f_a=jnp.where(at_b, split.f_a, trial.value),
            f_last_a=jnp.where(is_last_a, trial.value, split.f_last_a),
            steepest=jnp.maximum(split.steepest, jnp.where(at_b, child.slope(setup), 0.0)),
        )
        return state._replace(
            cells=state.cells.put(split.slot_of(number), child, where=at_b),
            split=split,
            best_value=trial.best_value,
            worst_value=trial.worst_value,
        )

    def stale(self, setup: Setup, state: _State) -> Array:
        return (state.split.vertex == state.split.end) & ~state.accurate

    def refresh(self, setup: Setup, state: _State) -> _State:
        state = when(state.split.entered == 0, lambda s: self._measure(setup, s), state)
        state = self._rank(setup, state)
        ranked = (state.split.entered == state.split.division.children) & ~state.tree.busy
        return select(ranked, self._choose(setup, state), state)

    def converged(self, setup: Setup, state: _State) -> Array:
        return state.accurate

    def rows_in_use(self, setup: Setup, state: _State, trials: Int[Array, ""]) -> Int[Array, ""]:
        return state.split.first_new_slot + (state.split.vertex >> 1)

    def _measure(self, setup: Setup, state: _State) -> _State:
        """Step 7: complete the last child, give all children their λ, and update μ and d_max."""
        split, division = state.split, state.split.division
        last = division.child(division.children - 1, split.f_last_a, division.parent.f_b)
        steepest = jnp.maximum(split.steepest, last.slope(setup))

        def enter(carry: Any) -> Any:
            maxima, number = carry
            row = [steepest, division.child(number).diagonal(setup)]
            return maxima.set(split.slot_of(number), row), number + 1

        return state._replace(
            cells=state.cells.put(split.slot_of(division.children - 1), last),
            maxima=repeat(lambda c: c[1] < division.children, enter, (state.maxima, 0))[0],
            split=split._replace(steepest=steepest),
            iteration=state.iteration + 1,
        )

    def _rank(self, setup: Setup, state: _State) -> _State:
        """Enter children in the tree, until all are in or one of them takes more than a piece."""
        split, factors = state.split, self._factors(setup, state)

        def enter(carry: Any) -> Any:
            tree, entered, _ = carry
            slot, more = split.slot_of(entered), entered + 1 < split.division.children
            slopes, offset = self._lines(setup, state, state.cells.get(slot))
            entered += ~tree.busy
            tree = select(tree.busy, tree, tree.begin(slot, slopes, offset, more)).work(factors)
            return tree, entered, ~tree.busy & (entered < split.division.children)

        tree, entered, _ = repeat(lambda carry: carry[2], enter, (state.tree, split.entered, True))
        return state._replace(tree=tree, split=split._replace(entered=entered))

    def _floor(self, setup: Setup) -> Any:
        return 0.0 if self.xi is None else self.xi * unit(setup)

    def _global_estimate(self, setup: Setup, state: _State) -> Array:
        """max(μ, ξ). While that is zero, the range of the values stands in, or else 1."""
        estimate = jnp.maximum(state.maxima.top[0], self._floor(setup))
        spread = state.worst_value - state.best_value
        return jnp.where(estimate > 0, estimate, jnp.where(spread > 0, spread, 1.0))

    # 2R of (4) is the highest of one or two lines slope·factor − offset. The slopes and the
    # offset belong to the cell and never change. The factors hold all that changes: l, μ, d_max.

    def _factors(self, setup: Setup, state: _State) -> list[Array]:
        reliability = self.r + self.c / state.iteration
        estimate = self._global_estimate(setup, state)
        if self.estimate == "global":
            return [reliability * estimate]
        mu, longest = state.maxima.top
        return [reliability, reliability * (estimate if self.xi is None else mu) / longest]

    def _lines(self, setup: Setup, state: _State, cell: Cell) -> tuple[list[Array], Array]:
        # A failed end counts as the other end, and two as the worst value so far.
        offset = jnp.fmin(cell.f_a, cell.f_b) + jnp.fmax(cell.f_a, cell.f_b)
        offset = jnp.where(jnp.isnan(offset), jnp.maximum(2 * state.worst_value, _UNRANKED), offset)
        live = jnp.any(cell.divisible(setup))
        d, offset = jnp.where(live, cell.diagonal(setup), 0.0), jnp.where(live, offset, jnp.inf)
        if self.estimate == "global":
            return [d], offset
        return [
            jnp.maximum(state.split.steepest, self._floor(setup)) * d,
            d * d,
        ], offset  # (5), (6)

    def _choose(self, setup: Setup, state: _State) -> _State:
        """Steps 2 to 4."""
        lines, factors = state.tree.best, self._factors(setup, state)
        first, last = lines[0], lines[-1]
        gain = last.slope * factors[-1] - first.slope * factors[0] - (last.offset - first.offset)
        best = select((gain > 0) | ((gain == 0) & (last.slot < first.slot)), last, first)
        cell = state.cells.get(best.slot)
        diagonal = cell.diagonal(setup)

        k_hat = (4 + self.c / state.iteration) * self._global_estimate(setup, state)  # (11)
        shift = (cell.f_b - cell.f_a) / diagonal / (2 * k_hat)
        shift = jnp.where(jnp.isnan(shift), 0.0, shift)
        point = 0.5 * (cell.a + cell.b) - shift * (cell.b - cell.a)  # (10)

        # A cell from before the first finite value is not cut, only entered again with its rank.
        outdated = (best.offset == _UNRANKED) & (state.worst_value > -jnp.inf)
        divide = Division.across_all if self.partition == "2n" else Division.across_longest
        division = divide(cell, point, cell.divisible(setup) & ~outdated)
        split = _Split(
            division,
            slot=best.slot,
            first_new_slot=state.tree.count,
            vertex=1,
            end=2 * division.children - 1 - division.shares_point,
            f_a=cell.f_a,
            f_last_a=cell.f_a,
            steepest=cell.slope(setup),
            entered=0,
        )
        small = diagonal <= self.tol * Cell(setup.lower, setup.upper, 0, 0).diagonal(setup)
        return state._replace(split=split, accurate=(small & ~outdated) | (best.offset == jnp.inf))
