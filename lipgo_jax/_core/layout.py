"""Packing a pytree of arrays into one row of 64-bit words, and back."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def _reinterpret(array: Any, dtype: Any) -> Any:
    if isinstance(array, np.ndarray):
        return array.view(dtype)
    return jax.lax.bitcast_convert_type(array, dtype)


@dataclass(frozen=True)
class Layout:
    """The shape of a row. Works on NumPy and JAX arrays, with any leading axes."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, example: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(example)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        return cls(structure, shapes, tuple(np.dtype(leaf.dtype) for leaf in leaves))

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: PyTree, lead: tuple[int, ...] = (), xp: Any = jnp) -> Any:
        """Leaves are broadcast along the `lead` axes."""
        leaves = self.structure.flatten_up_to(tree)
        parts = []
        for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True):
            if jnp.issubdtype(dtype, jnp.floating):
                words = _reinterpret(xp.asarray(leaf, np.float64), np.int64)
            else:
                words = xp.asarray(leaf).astype(np.int64)
            parts.append(xp.broadcast_to(words, lead + shape).reshape(*lead, math.prod(shape)))
        return xp.concatenate(parts, axis=-1)

    def unpack(self, rows: Any) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            words: Any
            if isinstance(rows, np.ndarray):
                words = rows[..., start:end]
            else:
                words = jax.lax.slice_in_dim(rows, start, end, axis=-1)
            if jnp.issubdtype(dtype, jnp.floating):
                words = _reinterpret(words, np.float64)
            leaves.append(words.reshape(rows.shape[:-1] + shape).astype(dtype))
            start = end
        return self.structure.unflatten(leaves)

    def offset(self, field: str) -> int:
        """Where a field starts, in a row that is a NamedTuple."""
        sizes = self.structure.unflatten(list(map(math.prod, self.shapes)))
        return sum(jax.tree.leaves(sizes[: sizes._fields.index(field)]))
