"""Which lanes the code being traced acts on, when searches run in lockstep under `vmap`.

Solvers are written for one search. In lockstep every lane runs every instruction, so `repeat`
notes here which lanes are meant, and `Table` sends the writes of the others to a spare row.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jaxtyping import Array, Bool

AXIS = "lipgo_lanes"

_active: ContextVar[Array | None] = ContextVar("active_lanes", default=None)


def active() -> Bool[Array, ""] | None:
    """Whether this lane is meant; None when one search runs alone."""
    return _active.get()


@contextmanager
def only(mask: Bool[Array, ""] | None) -> Iterator[None]:
    token = _active.set(mask)
    try:
        yield
    finally:
        _active.reset(token)
