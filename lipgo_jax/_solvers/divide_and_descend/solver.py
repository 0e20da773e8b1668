"""The default method: an almost even trisection of the box, and descents from its low points."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lipgo_jax._core.control import repeat, select, when
from lipgo_jax._core.solver import AbstractSolver, Setup, Trial
from lipgo_jax._solvers.direct import heaps
from lipgo_jax._solvers.divide_and_descend import descent as descents
from lipgo_jax._solvers.divide_and_descend import partition as partitions
from lipgo_jax._solvers.divide_and_descend.cube import Cube
from lipgo_jax._solvers.divide_and_descend.descent import Descent
from lipgo_jax._solvers.divide_and_descend.partition import FAILED, Cell, Level, Partition, Split

_CENTRE, _BELOW, _ABOVE, _NOTHING = range(4)  # the trial that a split waits for
_NEVER = np.inf


class _Round(NamedTuple):
    """A pass from large cells to small ones, which splits the lowest cell of each level."""

    top: Any  # the level of the largest cells
    last: Any
    level: Any
    value: Any  # of the cell split last


class _Record(NamedTuple):
    point: Any
    value: Any
    radius: Any  # the scale of the search that found it
    polish_at: Any  # in trials


class _Minima(NamedTuple):
    """Where the latest descents ended."""

    points: Any
    values: Any
    count: Any


class _State(NamedTuple):
    partition: Partition
    round: _Round
    split: Split
    awaited: Any
    below: Any  # the value of the split's lower third
    descent: Descent
    minima: _Minima
    record: _Record
    trials: Any
    rough_trials: Any
    deep_trials: Any


class DivideAndDescend(AbstractSolver):
    """The default for a box: it needs few trials, and has nothing to tune.

    It trisects the box as DIRECT does, but almost evenly. A trial that is lower than its
    neighbours starts a short descent on quadratic models, and the best point is later polished to
    full accuracy. It has no accuracy to stop at, so it spends the whole budget.
    """

    _depth: ClassVar[int] = 2
    """A deep round goes this many times N levels further."""
    _deep_share: ClassVar[float] = 0.1
    """Of the trials after the first 100 N."""
    _rough_share: ClassVar[float] = 0.25
    """Beyond this share of the trials, only a record starts a descent."""
    _remembered: ClassVar[int] = 16
    _polish_delay: ClassVar[float] = 1.25
    """A record made at trial t is polished from trial 20 N + this many times t."""
    _earliest_polish: ClassVar[int] = 120
    _narrowing: ClassVar[float] = 0.5

    def init(self, setup: Setup) -> _State:
        partition, split = partitions.begin(setup.capacity, Cube.of(setup))
        centre = split.cell.centre
        idle = descents.start(centre, FAILED, 1.0, *_no_points(setup), False)
        points = jnp.zeros((self._remembered, setup.dim))
        return _State(
            partition=partition,
            round=_Round(1, self._levels(setup) - 1, 0, FAILED),
            split=split,
            awaited=_CENTRE,
            below=FAILED,
            descent=idle._replace(active=False),
            minima=_Minima(points, jnp.full(len(points), jnp.inf), 0),
            record=_Record(centre, FAILED, 1.0, _NEVER),
            trials=0,
            rough_trials=0,
            deep_trials=0,
        )

    def ask(self, setup: Setup, state: _State) -> Float[Array, " dim"]:
        side = jnp.where(state.awaited == _BELOW, -1.0, state.awaited == _ABOVE)
        point = state.split.cell.centre + side * state.split.offset
        point = jnp.where(state.descent.active, state.descent.plan.point, point)
        return Cube.of(setup).to_box(point)

    def tell(self, setup: Setup, state: _State, trial: Trial) -> _State:
        value, local = jnp.where(trial.failed, FAILED, trial.value), state.descent.active
        state = state._replace(
            trials=state.trials + 1,
            rough_trials=state.rough_trials + (local & ~state.descent.polishes),
            deep_trials=state.deep_trials + (~local & self._is_deep(setup, state.round)),
        )
        state = state._replace(
            record=self._record(setup, state, Cube.of(setup).from_box(trial.x), value)
        )

        split, awaited = state.split, jnp.where(local, _NOTHING, state.awaited)
        cell = split.cell._replace(value=jnp.where(awaited == _CENTRE, value, split.cell.value))
        whole = (awaited == _CENTRE) & ~jnp.any(Cube.of(setup).can_divide(1.0))
        state = state._replace(
            split=split._replace(cell=cell),
            below=jnp.where(awaited == _BELOW, value, state.below),
            awaited=jnp.where(whole, _NOTHING, state.awaited + ~local),
        )
        state = when(awaited == _ABOVE, lambda s: self._finish_split(setup, s, value), state)
        return self._descend(setup, state, value)

    def converged(self, setup: Setup, state: _State) -> Array:
        """Only when float64 can divide no cell any further."""
        return (state.awaited == _NOTHING) & ~state.descent.active

    def is_local(self, setup: Setup, state: _State) -> Array:
        return state.descent.active

    def _levels(self, setup: Setup) -> int:
        """How many a round covers, unless it is deep."""
        return max(2, setup.dim)

    def _is_deep(self, setup: Setup, turn: _Round) -> Bool[Array, ""]:
        return turn.level >= turn.top + self._levels(setup)

    def _polish_time(self, setup: Setup, state: _State) -> Float[Array, ""]:
        delayed = self._polish_delay * state.trials + 20.0 * setup.dim
        return jnp.maximum(delayed, self._earliest_polish)

    def _record(self, setup: Setup, state: _State, point: Array, value: Array) -> _Record:
        descent, old = state.descent, state.record
        radius = jnp.max(jnp.where(descent.active, descent.reach, state.split.offset))
        polish_at = jnp.minimum(old.polish_at, self._polish_time(setup, state))
        polish_at = jnp.where(descent.active & descent.polishes, _NEVER, polish_at)
        return select(value < old.value, _Record(point, value, radius, polish_at), old)

    def _finish_split(self, setup: Setup, state: _State, above: Array) -> _State:
        """Store the thirds, perhaps start a descent from the lowest, and choose the next cell."""
        split = state.split
        parts = partitions.thirds(split, state.below, above)
        which = jnp.min(jnp.where(parts.value == jnp.min(parts.value), np.arange(3), 2))
        lowest = jax.tree.map(lambda part: part[which], parts)
        slot = state.partition.num_cells + which
        partition = partitions.divide(state.partition, split, parts, Cube.of(setup))

        def look_around(_: Descent) -> Descent:
            points, values = partitions.neighbours(partition, lowest.centre, split.sides)
            higher = (values > lowest.value) & (values < FAILED)
            radius = jnp.sqrt(jnp.mean(_live(setup, split.sides) ** 2)) / 4
            descent = descents.start(lowest.centre, lowest.value, radius, points, values, False)
            dips = jnp.all(values >= lowest.value) & jnp.any(higher)
            return descent._replace(active=dips)

        descent = when(self._may_descend(setup, state, lowest), look_around, state.descent)
        cells = partition.cells.put_field(slot, "descended", True, where=descent.active)
        state = state._replace(partition=partition._replace(cells=cells), descent=descent)

        turn, row = self._next_level(setup, state)
        found = row.lowest.exists
        partition, split = when(
            found,
            lambda c: partitions.take_lowest(c[0], turn.level, row, Cube.of(setup)),
            (state.partition, split),
        )
        awaited = jnp.where(found, _BELOW, _NOTHING)
        return state._replace(partition=partition, round=turn, split=split, awaited=awaited)

    def _may_descend(self, setup: Setup, state: _State, cell: Cell) -> Bool[Array, ""]:
        minima, sides = state.minima, _live(setup, state.split.sides)
        near = jnp.sum((minima.points - cell.centre) ** 2, axis=1) < jnp.sum(sides**2) / 4
        explained = jnp.any(near & (minima.values <= cell.value))
        affordable = state.rough_trials < self._rough_share * state.trials
        wanted = affordable | (cell.value <= state.record.value)
        return wanted & ~explained & ~cell.descended & jnp.all(sides < 1) & (cell.value < FAILED)

    def _next_level(self, setup: Setup, state: _State) -> tuple[_Round, Level]:
        """The round at the next level to take a cell from; an empty one if no cell is left."""
        partition = state.partition
        goes_deep = state.deep_trials < self._deep_share * (state.trials - 100 * setup.dim)
        span = self._levels(setup) - 1 + jnp.where(goes_deep, self._depth * setup.dim, 0)

        def look(carry: Any) -> Any:
            turn = carry[0]
            over = turn.level >= jnp.minimum(turn.last, partition.num_levels - 1)
            turn = turn._replace(level=jnp.where(over, turn.top, turn.level + 1))
            row = partitions.level_row(partition, turn.level)
            at_top = turn.level == turn.top
            bar = jnp.where(self._is_deep(setup, turn), turn.value, FAILED)
            takes = row.lowest.key < jnp.where(at_top, jnp.inf, bar)
            ended = turn.top >= partition.num_levels
            turn = _Round(
                top=turn.top + (at_top & ~takes),
                last=jnp.where(at_top, turn.top + span, turn.last),
                level=turn.level,
                value=jnp.where(takes, row.lowest.key, turn.value),
            )
            return turn, row, ~takes & ~ended

        start = (state.round, Level(state.split.sides, heaps.EMPTY), True)
        return repeat(lambda carry: carry[2], look, start)[:2]

    def _descend(self, setup: Setup, state: _State, value: Array) -> _State:
        """Plan the next trial of the descent under way, or of a polish that starts now."""
        polish = ~state.descent.active & (state.trials >= state.record.polish_at)

        def advance(carry: Any) -> Any:
            descent, minima, record = carry
            fresh = descents.start(
                record.point, record.value, record.radius, *_no_points(setup), True
            )
            descent = select(polish, fresh, descent)
            descent = descents.advance(
                descent, value, record.value, Cube.of(setup), self._narrowing
            )
            ended = ~descent.active
            place = ended & (np.arange(self._remembered) == minima.count % self._remembered)
            minima = _Minima(
                points=jnp.where(place[:, None], descent.centre, minima.points),
                values=jnp.where(place, descent.value, minima.values),
                count=minima.count + ended,
            )
            # A polish that runs out of trials goes on later.
            unfinished = descent.exhausted & (descent.value < descent.first_value)
            later = jnp.where(unfinished, self._polish_time(setup, state), _NEVER)
            polish_at = jnp.where(descent.polishes, later, record.polish_at)
            return descent, minima, record._replace(polish_at=polish_at)

        carry = (state.descent, state.minima, state.record)
        descent, minima, record = when(state.descent.active | polish, advance, carry)
        return state._replace(descent=descent, minima=minima, record=record)


def _live(setup: Setup, sides: Array) -> Float[Array, " dim"]:
    """The sides, with 0 for those that float64 cannot divide."""
    return jnp.where(Cube.of(setup).can_divide(sides), sides, 0.0)


def _no_points(setup: Setup) -> tuple[Array, Array]:
    return jnp.zeros((2 * setup.dim, setup.dim)), jnp.full(2 * setup.dim, FAILED)
