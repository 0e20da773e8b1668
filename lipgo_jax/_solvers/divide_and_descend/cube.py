"""The unit cube in which the method works, and how finely float64 maps it to the box."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from lipgo_jax._core.solver import Setup
from lipgo_jax._solvers.resolution import resolution

_SHORTEST_SIDE = 1e-14  # a cell's centre is a sum of up to 30 rounded steps
_ON_BOUND = 1e-15


class Cube(NamedTuple):
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    finest: Float[Array, " dim"]
    """A distance in the cube at which points of the box are sure to differ."""

    @classmethod
    def of(cls, setup: Setup) -> Self:
        return cls(setup.lower, setup.upper, resolution(setup) / (setup.upper - setup.lower))

    def to_box(self, point: Array) -> Float[Array, " dim"]:
        return jnp.where(point < 1, self.lower + (self.upper - self.lower) * point, self.upper)

    def from_box(self, x: Array) -> Float[Array, " dim"]:
        return (x - self.lower) / (self.upper - self.lower)

    def rounded(self, point: Array) -> Float[Array, " dim"]:
        """The nearest point that the box can hold; exactly on a bound if within rounding of it."""
        inside = self.from_box(self.to_box(point))
        return jnp.where(point > _ON_BOUND, jnp.where(point < 1 - _ON_BOUND, inside, 1.0), 0.0)

    def can_divide(self, sides: ArrayLike) -> Bool[Array, " dim"]:
        return 3 * jnp.maximum(self.finest, _SHORTEST_SIDE) < sides
