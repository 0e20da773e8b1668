"""The branch and bound over boxes that every kind of problem shares."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lipgo_jax._core.control import select, when
from lipgo_jax._core.max_tree import MaxTree
from lipgo_jax._core.solver import Setup
from lipgo_jax._core.table import Table
from lipgo_jax._solvers.covering.boxes import HIGH, LOW, MIDDLE, Box

_NONE = -1


class Found(NamedTuple):
    """What a cell keeps of the trial at its centre."""

    values: Float[Array, " values"]
    detail: Float[Array, " _"] | None = None  # the gradient; in a minimax, the worst y

    @property
    def failed(self) -> Bool[Array, ""]:
        return jnp.isnan(self.values[-1])


class Cell(NamedTuple):
    box: Box
    found: Found


class Cover(NamedTuple):
    """Splits the live cell with the lowest bound, one part at a time.

    The owner tries the centre of `box` and calls `place` with a bound on that box. The cell being
    split stays in the tree until its last part takes its slot, so that `lower_bound` holds for
    the whole region after every trial.
    """

    cells: Table[Cell]
    tree: MaxTree  # keyed by −bound; a vacant slot has −inf
    parent: Cell
    parent_slot: Int[Array, ""]
    parent_bound: Float[Array, ""]
    box: Box
    part: Int[Array, ""]
    discarded: Float[Array, ""]  # the lowest bound among the cells not kept
    vacancy: Int[Array, ""]  # vacant slots form a list, linked through `box.lower`
    next_vacancy: Int[Array, ""]

    @classmethod
    def of(cls, setup: Setup, nothing_found: Found) -> Self:
        whole = Cell(Box(setup.lower, setup.upper), nothing_found)
        none, inf = jnp.asarray(_NONE), jnp.asarray(jnp.inf)
        return cls(
            cells=Table(whole, setup.capacity),
            tree=MaxTree(setup.capacity),
            parent=whole,
            parent_slot=jnp.asarray(0),
            parent_bound=-inf,
            box=whole.box,
            part=jnp.asarray(HIGH),
            discarded=inf,
            vacancy=none,
            next_vacancy=none,
        )

    @property
    def live_bound(self) -> Float[Array, ""]:
        """The lowest bound among the live cells; inf if there is none."""
        return jnp.where(self.tree.count > 0, -self.tree.best_key, -jnp.inf)

    @property
    def lower_bound(self) -> Float[Array, ""]:
        return jnp.minimum(self.live_bound, self.discarded)

    @property
    def shares_centre(self) -> Bool[Array, ""]:
        """Whether `box` needs no trial, since its centre is the parent's."""
        return (self.part == MIDDLE) & (self.parent_bound < jnp.inf)

    def values_or_stand_in(self, found: Found, highest: Array) -> Float[Array, " values"]:
        """Values to bound `box` by. A stand-in only steers, as a failed trial voids the proof."""
        parent = self.parent.found
        return jnp.where(
            found.failed, jnp.where(parent.failed, highest, parent.values), found.values
        )

    def inherited(self, bound: Float[Array, ""]) -> Float[Array, ""]:
        """The parent's bound holds for `box` too, unless it came from a stand-in."""
        return jnp.where(self.parent.found.failed, bound, jnp.maximum(bound, self.parent_bound))

    def undivided(self) -> Self:
        """With the parent as its own only part, to be placed again."""
        return self._replace(box=self.parent.box, part=jnp.asarray(HIGH))

    def place(
        self, setup: Setup, found: Found, bound: Float[Array, ""], covered: ArrayLike
    ) -> Self:
        """Keep `box` for splitting, unless it is `covered`, and move on to the next box."""
        keep = ~jnp.asarray(covered) & jnp.any(self.box.divisible(setup))
        last = self.part == HIGH
        slot = jnp.where(self.vacancy == _NONE, self.tree.count, self.vacancy)
        slot = jnp.where(last, self.parent_slot, slot)
        vacant = Cell(
            self.box._replace(lower=self.vacancy), found._replace(values=jnp.asarray(jnp.nan))
        )
        cells = self.cells.put(slot, select(keep, Cell(self.box, found), vacant), where=keep | last)

        # Of equal bounds the largest cell goes first, which spreads the trials while none is known.
        size = jnp.max(self.box.upper - self.box.lower) / jnp.max(setup.upper - setup.lower)
        key, tie = jnp.where(keep, -bound, -jnp.inf), jnp.where(keep, 1 - size, 1.0)
        tree = when(keep | last, lambda tree: tree.set([slot], [key], [tie]), self.tree)

        filled = keep & ~last & (self.vacancy != _NONE)
        vacancy = jnp.where(last & ~keep, slot, jnp.where(filled, self.next_vacancy, self.vacancy))
        parent_slot = jnp.where(last, tree.best, self.parent_slot)
        parent = cells.get(parent_slot)
        box, part = parent.box.part(setup, jnp.where(last, LOW, self.part + 1))
        return self._replace(
            cells=cells,
            tree=tree,
            parent=parent,
            parent_slot=parent_slot,
            parent_bound=jnp.where(last, -tree.best_key, self.parent_bound),
            box=box,
            part=part,
            discarded=jnp.where(keep, self.discarded, jnp.minimum(self.discarded, bound)),
            vacancy=vacancy,
            next_vacancy=cells.get(jnp.maximum(vacancy, 0)).box.lower[0].astype(int),
        )
