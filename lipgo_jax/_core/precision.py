"""Running in float64 without changing the caller's JAX settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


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
