"""The formulas that all index methods share.

Numbers refer to Sergeyev, Pugliese and Famularo, "Index information algorithm with local tuning".
A point with index 0 has no value: it is an untried end of [0, 1], or a failed trial.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lipgo_jax._core.precision import rounded


class Interval(NamedTuple):
    left: Any
    right: Any
    z_left: Any
    z_right: Any
    index_left: Any
    index_right: Any
    width: Any  # Δ = (right − left)^(1/N)

    @property
    def top_index(self) -> Array:
        """ν, the index of the interval."""
        return jnp.maximum(self.index_left, self.index_right)

    @property
    def uniform(self) -> Array:
        """Whether both ends hold values of the same function."""
        return (self.index_left == self.index_right) & (self.index_left > 0)

    @property
    def slope(self) -> Array:
        """c_i of (20)."""
        return jnp.where(self.uniform, jnp.abs(self.z_right - self.z_left) / self.width, 0.0)

    @property
    def middle(self) -> Array:
        return 0.5 * (self.left + self.right)

    def surrounds(self, x: Array) -> Bool[Array, ""]:
        return (self.left < x) & (x < self.right)


def root(length: Array, dim: int) -> Array:
    """length^(1/N), the Hölder metric (10)."""
    return length if dim == 1 else rounded(length ** (1 / dim))


def split(interval: Interval, x: Array, z: Array, index: Array, dim: int) -> list[Interval]:
    return [
        interval._replace(
            right=x, z_right=z, index_right=index, width=root(x - interval.left, dim)
        ),
        interval._replace(left=x, z_left=z, index_left=index, width=root(interval.right - x, dim)),
    ]


def characteristic(interval: Interval, scale: Array, z_star: Array, dim: int) -> Float[Array, ""]:
    """R of (22), with `scale` = 1/(rM). Only ratios of values are squared, so none overflows."""
    width = interval.width
    above_left, above_right = interval.z_left - z_star, interval.z_right - z_star
    uniform = width * (1 + (interval.slope * scale) ** 2) - 2 * (above_left + above_right) * scale
    above_top = jnp.where(interval.index_left > interval.index_right, above_left, above_right)
    mixed = 2 * width - 4 * above_top * scale
    # Between two failed trials: positive, so it is explored in the end, but far below Δ.
    unknown = width ** max(dim, 2)
    value = jnp.where(interval.uniform, uniform, jnp.where(interval.top_index > 0, mixed, unknown))
    return jnp.where(interval.surrounds(interval.middle), value, -jnp.inf)


def next_point(interval: Interval, estimate: Array, r: Array, dim: int) -> Float[Array, ""]:
    """(24) and (25), with `estimate` = M."""
    rise = interval.z_right - interval.z_left
    # In the interval that set μ the point often lies exactly on the edge of a cell, and rounding
    # picks the side. A true power, here and in `root`, rounds as the published codes do.
    shift = jnp.copysign((jnp.abs(rise) / estimate) ** float(dim), rise) / (2 * r)
    x = interval.middle - shift
    return jnp.where(interval.uniform & interval.surrounds(x), x, interval.middle)
