"""Lower bounds on a box from the trial at its centre, rounded down.

A box lies in one of the paper's balls exactly when the matching bound reaches the ball's level.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lipgo_jax._solvers.covering.boxes import ROUNDING, length


def cone_bound(values: Array, lipschitz: ArrayLike, reach: Float[Array, " dim"]) -> Array:
    """f(z) − L‖x − z‖ at the farthest corner: the balls (11) and (17)."""
    return _lowered(values, length(reach) * lipschitz, reach)


def gradient_bound(
    value: Array, gradient: Array, gradient_lipschitz: ArrayLike, reach: Float[Array, " dim"]
) -> Array:
    """f(z) + ∇f(z)·(x − z) − M‖x − z‖²/2 at its lowest corner.

    This is the ball round z + ∇f(z)/M. The paper prints a minus sign there, which is unsafe.
    """
    fall = jnp.sum((jnp.abs(gradient) + 0.5 * gradient_lipschitz * reach) * reach)
    return _lowered(value, fall, reach)


def _lowered(values: Array, fall: Array, reach: Array) -> Array:
    margin = ROUNDING * (jnp.abs(values) + (len(reach) + 2) * fall)
    bound = jnp.where(jnp.any(reach > 0), values - (fall + margin), values)
    return jnp.where(jnp.isnan(bound), -jnp.inf, bound)
