"""DIRECT (Jones, Perttunen and Stuckman, 1993) and DIRECT-l (Gablonsky and Kelley, 2001)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lipgo_jax._core.checks import as_setting, check_numbers
from lipgo_jax._core.control import repeat, select
from lipgo_jax._core.solver import AbstractSolver, Setup, Trial
from lipgo_jax._core.table import Table
from lipgo_jax._solvers.direct import heaps
from lipgo_jax._solvers.direct.levels import UNKNOWN, HullPoint, Level, next_on_hull
from lipgo_jax._solvers.resolution import resolution

_SIDE = 3.0**33
"""The side of the whole box. In this unit all centres are whole numbers, exact in float64."""


class _Box(NamedTuple):
    centre: Any  # from the middle of the whole box
    step: Any  # a third of the longest side
    longest: Any  # the sides that its split will trisect
    value: Any  # at the centre; NaN if that trial failed


class _Split(NamedTuple):
    """The trials at centre ± step along each longest side of a box."""

    box: _Box
    slot: Int[Array, ""]
    untried: Bool[Array, " dim"]
    going_down: Bool[Array, ""]
    above: Float[Array, " dim"]
    below: Float[Array, " dim"]

    @classmethod
    def of(cls, box: _Box, slot: Any) -> "_Split":
        unknown = jnp.full_like(box.centre, jnp.nan)
        return cls(box, slot, box.longest, jnp.asarray(False), unknown, unknown)


class _State(NamedTuple):
    boxes: Table[_Box]
    links: Table[heaps.Link]
    levels: Table[Level]
    num_boxes: Any
    num_levels: Any
    chosen: HullPoint
    split: _Split
    best_value: Any


def _first(mask: Bool[Array, " dim"]) -> Bool[Array, " dim"]:
    axes = np.arange(len(mask))
    return axes == jnp.min(jnp.where(mask, axes, len(mask)))


def _divisible(setup: Setup, step: Any) -> Bool[Array, " dim"]:
    return (step >= 1) & ((setup.upper - setup.lower) * (step / _SIDE) > resolution(setup))


class Direct(AbstractSolver):
    """DIRECT: trisect every box that is the most promising for some Lipschitz constant.

    A box is skipped unless it could improve the best value f by `eps`·|f| and by `absolute_eps`.
    `locally_biased` gives DIRECT-l, which measures a box by its longest side and splits only one
    box of each size. Neither has an accuracy to stop at, so they spend the whole budget.
    """

    eps: float = eqx.field(default=1e-4, converter=as_setting)
    locally_biased: bool = eqx.field(default=False, static=True)
    absolute_eps: float = eqx.field(default=0.0, converter=as_setting, kw_only=True)

    def __check_init__(self) -> None:
        check_numbers("eps", self.eps, at_least=0)
        check_numbers("absolute_eps", self.absolute_eps, at_least=0)
        if not isinstance(self.locally_biased, bool | np.bool_):
            raise ValueError(
                f"locally_biased={self.locally_biased!r} is not allowed. Give True or False."
            )

    def init(self, setup: Setup) -> _State:
        whole = _Box(jnp.zeros(setup.dim), _SIDE / 3, _divisible(setup, _SIDE / 3), jnp.nan)
        empty = Level(1.0, heaps.EMPTY)
        return _State(
            boxes=Table(whole, setup.capacity),
            links=heaps.new_links(setup.capacity),
            levels=Table(empty, setup.capacity // 2),  # a new level takes two trials
            num_boxes=0,
            num_levels=0,
            chosen=HullPoint(-1, empty),
            split=_Split.of(whole, 0),
            best_value=jnp.inf,
        )

    def ask(self, setup: Setup, state: _State) -> Float[Array, " dim"]:
        split = state.split
        step = jnp.where(split.going_down, -split.box.step, split.box.step)
        point = split.box.centre + jnp.where(_first(split.untried) & (state.num_boxes > 0), step, 0)
        return 0.5 * (setup.lower + setup.upper) + (setup.upper - setup.lower) * (point / _SIDE)

    def tell(self, setup: Setup, state: _State, trial: Trial) -> _State:
        split, axis = state.split, _first(state.split.untried)
        at_centre = split._replace(box=split.box._replace(value=trial.value))
        at_side = split._replace(
            untried=split.untried & ~(axis & split.going_down),
            going_down=~split.going_down,
            above=jnp.where(axis & ~split.going_down, trial.value, split.above),
            below=jnp.where(axis & split.going_down, trial.value, split.below),
        )
        return state._replace(
            split=select(state.num_boxes == 0, at_centre, at_side),
            num_boxes=jnp.maximum(state.num_boxes, 1),
            best_value=trial.best_value,
        )

    def stale(self, setup: Setup, state: _State) -> Array:
        return ~jnp.any(state.split.untried) & jnp.any(state.split.box.longest)

    def refresh(self, setup: Setup, state: _State) -> _State:
        return self._choose(self._divide(setup, state))

    def converged(self, setup: Setup, state: _State) -> Array:
        """Only when float64 can divide no box any further."""
        return (state.num_boxes > 0) & ~jnp.any(state.split.box.longest)

    def _divide(self, setup: Setup, state: _State) -> _State:
        """Trisect side after side, so that the lowest values get the largest boxes."""
        split, parent = state.split, state.split.box
        lower_value = jnp.fmin(split.above, split.below)
        lower_value = jnp.where(jnp.isnan(lower_value), UNKNOWN, lower_value)
        # A failed centre ranks as the worst finite value of this split.
        values = jnp.fmax(jnp.fmax(split.above, split.below), parent.value)
        stand_in = jnp.max(jnp.where(jnp.isnan(values), -UNKNOWN, values))
        stand_in = jnp.where(stand_in > -UNKNOWN, stand_in, UNKNOWN)
        next_step = jnp.round(parent.step / 3)
        next_longest, sides = _divisible(setup, next_step), jnp.sum(_divisible(setup, parent.step))

        def heap_after(state: _State, number: Array, uncut: Array) -> tuple[Array, heaps.Root]:
            """The level that the next cut's boxes join, and its heap."""
            shrinks = jnp.sum(uncut) == 1 if self.locally_biased else True
            number = jnp.maximum(number + shrinks, 0)
            heap = state.levels.get(number).lowest
            return number, select(number < state.num_levels, heap, heaps.EMPTY)

        def cut(carry: Any) -> Any:
            state, uncut, (number, heap) = carry
            axis = _first(uncut & (lower_value == jnp.min(jnp.where(uncut, lower_value, jnp.inf))))
            uncut &= ~axis
            last = ~jnp.any(uncut)
            step, longest = select(last, (next_step, next_longest), (parent.step, uncut))
            offset = jnp.where(axis, parent.step, 0.0)
            boxes, links = state.boxes, state.links
            above, below = (jnp.sum(side, where=axis) for side in (split.above, split.below))
            thirds: list[tuple[Any, ...]] = [
                (state.num_boxes, parent.centre + offset, above, True),
                (state.num_boxes + 1, parent.centre - offset, below, True),
                (split.slot, parent.centre, parent.value, last),  # only when no cut is left
            ]
            for slot, centre, value, wanted in thirds:
                boxes = boxes.put(slot, _Box(centre, step, longest, value), where=wanted)
                key = jnp.where(jnp.isnan(value), stand_in, value)
                links, heap = heaps.push(links, heap, slot, key, where=wanted & jnp.any(longest))
            size = self._size(sides, jnp.sum(uncut)) * (parent.step / _SIDE)
            state = state._replace(
                boxes=boxes,
                links=links,
                levels=state.levels.put(number, Level(size, heap)),
                num_boxes=state.num_boxes + 2,
                num_levels=jnp.maximum(state.num_levels, number + 1),
            )
            return state, uncut, heap_after(state, number, uncut)

        start = (state, parent.longest, heap_after(state, state.chosen.number, parent.longest))
        return repeat(lambda carry: jnp.any(carry[1]), cut, start)[0]

    def _size(self, sides: Array, uncut: Array) -> Array:
        """The longest side or the diagonal, when `uncut` sides measure 3 and the others 1."""
        if self.locally_biased:
            return jnp.where(uncut > 0, 3.0, 1.0)
        return jnp.sqrt(sides + 8.0 * uncut)

    def _choose(self, state: _State) -> _State:
        best = state.best_value
        gain = jnp.maximum(self.eps * jnp.abs(best), self.absolute_eps)
        target = jnp.where(best < jnp.inf, best - gain, UNKNOWN)
        target = jnp.maximum(target, -UNKNOWN)
        chosen = next_on_hull(
            state.levels, state.num_levels, state.chosen, target, not self.locally_biased
        )
        lowest = chosen.level.lowest
        links, rest = heaps.pop(state.links, lowest)
        levels = state.levels.put(
            chosen.number, Level(chosen.level.size, rest), where=lowest.exists
        )
        box = state.boxes.get(lowest.slot)
        split = _Split.of(box._replace(longest=box.longest & lowest.exists), lowest.slot)
        return state._replace(links=links, levels=levels, chosen=chosen, split=split)
