"""How finely float64 can divide a box."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lipgo_jax._core.solver import Setup


def resolution(setup: Setup) -> Float[Array, " dim"]:
    """For each axis, a distance at which computed points differ, anywhere in the box."""
    return 2 * np.finfo(float).eps * jnp.maximum(jnp.abs(setup.lower), jnp.abs(setup.upper))
