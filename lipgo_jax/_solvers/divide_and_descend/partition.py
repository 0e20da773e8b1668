"""The unit cube, trisected one side at a time, with a trial at the centre of each cell.

A cell's level is the number of trisections that made it, and all cells of a level have one shape.
A divided cell keeps its row, so the cells form a tree that finds the cell around any point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lipgo_jax._core.control import repeat, select
from lipgo_jax._core.table import Table
from lipgo_jax._solvers.direct import heaps
from lipgo_jax._solvers.divide_and_descend.cube import Cube

FAILED = 1e285
"""The value of a cell whose trial failed: above every value that a trial can have."""


class Cell(NamedTuple):
    centre: Any
    value: Any
    descended: Any  # whether a descent has started from this centre


class _Fork(NamedTuple):
    thirds: Any  # the first of three consecutive slots; 0 if the cell is undivided
    axis: Any
    middle: Any
    step: Any


class Level(NamedTuple):
    sides: Any
    lowest: heaps.Root  # of the cells that can still be divided


class Split(NamedTuple):
    """A cell that is being trisected."""

    cell: Cell
    slot: Any
    level: Any
    sides: Any  # of its thirds
    axis: Any

    @property
    def offset(self) -> Float[Array, " dim"]:
        """From the centre to that of the upper third."""
        return jnp.where(np.arange(len(self.sides)) == self.axis, self.sides, 0.0)


class Partition(NamedTuple):
    cells: Table[Cell]
    forks: Table[_Fork]
    links: Table[heaps.Link]
    levels: Table[Level]
    num_cells: Any
    num_levels: Any


def _split_of(cell: Cell, slot: Any, level: Any, sides: Array, cube: Cube) -> Split:
    """Across the first of the longest sides that float64 can divide."""
    axes, lengths = np.arange(len(sides)), jnp.where(cube.can_divide(sides), sides, 0.0)
    axis = jnp.min(jnp.where(lengths == jnp.max(lengths), axes, len(sides) - 1))
    return Split(cell, slot, level, jnp.where(axes == axis, sides / 3, sides), axis)


def begin(capacity: int, cube: Cube) -> tuple[Partition, Split]:
    sides = jnp.ones_like(cube.lower)
    whole, rows = Cell(sides / 2, FAILED, False), 2 * capacity  # two trials add three cells
    partition = Partition(
        cells=Table(whole, rows),
        forks=Table(_Fork(0, 0, 0.0, 0.0), rows),
        links=heaps.new_links(rows),
        levels=Table(Level(sides, heaps.EMPTY), capacity),
        num_cells=1,
        num_levels=1,
    )
    return partition, _split_of(whole, 0, 0, sides, cube)


def thirds(split: Split, below: Array, above: Array) -> Cell:
    """The middle, lower and upper third, along a leading axis."""
    parent = split.cell
    return Cell(
        centre=parent.centre + np.array([[0.0], [-1.0], [1.0]]) * split.offset,
        value=jnp.stack([parent.value, below, above]),
        descended=np.array([True, False, False]) & parent.descended,
    )


def divide(partition: Partition, split: Split, parts: Cell, cube: Cube) -> Partition:
    """Put `parts`, from `thirds`, in the place of the split cell."""
    first, level = partition.num_cells, split.level + 1
    goes_on = jnp.any(cube.can_divide(split.sides))

    def push(carry: Any) -> Any:
        links, heap, i = carry
        return *heaps.push(links, heap, first + i, parts.value[i]), i + 1

    heap = level_row(partition, level).lowest
    links, heap, _ = repeat(lambda c: goes_on & (c[2] < 3), push, (partition.links, heap, 0))
    fork = _Fork(first, split.axis, split.cell.centre[split.axis], split.sides[split.axis])
    undivided = _Fork(np.zeros(3, int), 0, 0.0, 0.0)
    return Partition(
        cells=partition.cells.put_block(first, parts),
        forks=partition.forks.put_block(first, undivided).put(split.slot, fork),
        links=links,
        levels=partition.levels.put(level, Level(split.sides, heap)),
        num_cells=first + 3,
        num_levels=jnp.maximum(partition.num_levels, level + 1),
    )


def level_row(partition: Partition, level: Any) -> Level:
    row = partition.levels.get(level)
    return row._replace(lowest=select(level < partition.num_levels, row.lowest, heaps.EMPTY))


def take_lowest(
    partition: Partition, level: Array, row: Level, cube: Cube
) -> tuple[Partition, Split]:
    sides, lowest = row
    links, rest = heaps.pop(partition.links, lowest)
    partition = partition._replace(
        links=links, levels=partition.levels.put(level, Level(sides, rest))
    )
    return partition, _split_of(partition.cells.get(lowest.slot), lowest.slot, level, sides, cube)


def neighbours(
    partition: Partition, centre: Array, sides: Array
) -> tuple[Float[Array, "2*dim dim"], Float[Array, " 2*dim"]]:
    """Centres and values of the cells one side away along each axis; `FAILED` outside the cube."""
    dim = len(centre)
    axes = np.repeat(np.arange(dim), 2)
    shifts = jnp.stack([-sides, sides], axis=1).reshape(-1)

    def one_down(slot: Array, axis: Any, shift: Array) -> Int[Array, ""]:
        fork = partition.forks.get(slot)
        along = centre[fork.axis] + jnp.where(fork.axis == axis, shift, 0.0) - fork.middle
        third = jnp.where(along < -fork.step / 2, 1, jnp.where(along > fork.step / 2, 2, 0))
        return jnp.where(fork.thirds > 0, fork.thirds + third, slot)

    def all_down(carry: Any) -> Any:
        slots = jax.vmap(one_down)(carry[0], axes, shifts)
        return slots, jnp.any(slots != carry[0])

    slots, _ = repeat(lambda carry: carry[1], all_down, (jnp.zeros(2 * dim, int), True))
    found = jax.vmap(partition.cells.get)(slots)
    inside = jnp.abs(jnp.repeat(centre, 2) + shifts - 0.5) < 0.5
    return found.centre, jnp.where(inside, found.value, FAILED)
