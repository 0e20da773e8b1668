"""Many priority queues in one table: pairing heaps, linked through the slots of their items.

A heap is its `Root`, which the caller keeps. `push` takes O(1) and `pop` amortized O(log n).
The lowest key comes first, and among equal keys the lowest slot.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from lipgo_jax._core.control import repeat, select
from lipgo_jax._core.table import Table

_NONE: Any = -1


class Root(NamedTuple):
    key: Any  # inf if the heap is empty
    slot: Any
    child: Any

    @property
    def exists(self) -> Array:
        return self.slot != _NONE


class Link(NamedTuple):
    key: Any
    child: Any
    sibling: Any


EMPTY = Root(jnp.inf, _NONE, _NONE)


def new_links(capacity: int) -> Table[Link]:
    return Table(Link(0.0, _NONE, _NONE), capacity)


def push(
    links: Table[Link], root: Root, slot: Array, key: Array, where: ArrayLike = True
) -> tuple[Table[Link], Root]:
    return _meld(links, root, select(where, Root(key, slot, _NONE), EMPTY))


def pop(links: Table[Link], root: Root) -> tuple[Table[Link], Root]:
    """The heap without its root: its children are melded in pairs, and these from the back."""

    def two_from(links: Table[Link], slot: Array) -> tuple[Root, Root, Array]:
        first, following = _read(links, slot)
        return first, *_read(links, following)

    def pair_up(carry: Any) -> Any:
        links, (first, second, following), (last_pair, _) = carry
        links, pair = _meld(links, first, second)
        links = links.put(pair.slot, Link(pair.key, pair.child, last_pair.slot))
        return links, two_from(links, following), (pair, last_pair.slot)

    def fold(carry: Any) -> Any:
        links, melded, (pair, earlier) = carry
        links, melded = _meld(links, melded, pair)
        return links, melded, _read(links, earlier)

    start = (links, two_from(links, root.child), (EMPTY, _NONE))
    links, (unpaired, _, _), pairs = repeat(lambda c: c[1][1].exists, pair_up, start)
    return repeat(lambda c: c[2][0].exists, fold, (links, unpaired, pairs))[:2]


def _read(links: Table[Link], slot: Array) -> tuple[Root, Array]:
    """The heap at a slot, and the slot of its next sibling."""
    link = links.get(slot)
    return select(slot != _NONE, (Root(link.key, slot, link.child), link.sibling), (EMPTY, _NONE))


def _meld(links: Table[Link], a: Root, b: Root) -> tuple[Table[Link], Root]:
    a_first = (a.key < b.key) | ((a.key == b.key) & (a.slot < b.slot))
    winner, loser = select(a_first, (a, b), (b, a))
    links = links.put(loser.slot, Link(loser.key, loser.child, winner.child), where=loser.exists)
    return links, winner._replace(child=jnp.where(loser.exists, loser.slot, winner.child))
