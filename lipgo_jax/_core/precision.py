"""Running in float64, with predictable rounding, and without changing the caller's settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jaxtyping import Array


@contextmanager
def float64_mode() -> Iterator[None]:
    """The settings that the library is written for. They hold in this thread only."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def require_float64(what: str) -> None:
    """Inside a caller's trace the mode is theirs to choose, so we can only insist."""
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise ValueError(
            f"{what} needs float64, but was called inside a 32-bit jit or vmap. Make the outer "
            "call under `with jax.enable_x64(True):`, or start the program with "
            '`jax.config.update("jax_enable_x64", True)`.'
        )


def rounded(value: Array) -> Array:
    """`value` (capped at 1e308), which the compiler may not merge with the next operation.

    XLA fuses a·b + c into one rounding where it can, and turns a/√b into a·(1/√b). A search on a
    curve magnifies such last bits, so they would make its trials depend on machine and mode.
    """
    return jnp.where(value > 1e308, 1e308, value)
