"""The construction of GKLS functions (Gaviano, Kvasov, Lera and Sergeyev, ACM TOMS 29(4), 2003)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lipgo_jax._suites.knuth import Streams

EPSILON = 1e-10
_PI = 3.14159265  # the generator's own digits; the true π gives other functions
_BLOCK = 1009


class Landscapes(NamedTuple):
    """Centre 0 is the paraboloid's vertex, and centre 1 the global minimizer."""

    centres: Float[np.ndarray, "functions minima dim"]
    radii: Float[np.ndarray, "functions minima"]
    values: Float[np.ndarray, "functions minima"]
    curvature: Float[np.ndarray, " functions"]  # δ of the D2 type


def generate(
    numbers: Sequence[int],
    num_minima: int,
    distance: float,
    radius: float,
    minimum: float,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Landscapes:
    dim, count = len(lower), len(numbers)
    streams = Streams(np.array(numbers) - 1 + 100 * (num_minima - 1) + 1_000_000 * dim)
    centres = np.empty((count, num_minima, dim))
    centres[:, 0] = lower + streams.read(0, dim) * (upper - lower)
    draws = streams.read(_BLOCK, dim)
    centres[:, 1] = _global_minimizers(centres[:, 0], draws[:, :-1], distance, lower, upper)

    # Each candidate uses up a block. The numbers after the last one set the basins' depths.
    placed, depths, block = np.full(count, 2), np.zeros((count, num_minima - 2)), 2
    while (placed < num_minima).any():
        drawn = streams.read(block * _BLOCK, dim + num_minima - 2)
        candidates = lower + drawn[:, :dim] * (upper - lower)
        apart = 2 * radius - np.linalg.norm(candidates - centres[:, 1], axis=1) <= EPSILON
        for i in np.flatnonzero(apart & (placed < num_minima)):
            centres[i, placed[i]], depths[i] = candidates[i], drawn[i, dim:]
            placed[i] += 1
            if placed[i] == num_minima and _distances(centres[i])[2:].min() < EPSILON:
                placed[i] = 2
        block += 1

    radii = np.array([_radii(one, radius) for one in centres])
    rim = (np.linalg.norm(centres[:, 2:] - centres[:, :1], axis=2) - radii[:, 2:]) ** 2
    local = rim - np.minimum((1 + depths) * radii[:, 2:], depths * (rim - minimum))
    values = np.hstack([np.tile([0.0, minimum], (count, 1)), local])
    return Landscapes(centres, radii, values, 10 * draws[:, -1])


def _global_minimizers(
    vertices: np.ndarray, draws: np.ndarray, distance: float, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    angles = 2 * _PI * draws
    angles[:, 0] /= 2
    ones = np.ones((len(angles), 1))
    sines = np.hstack([ones, np.cumprod(np.sin(angles), axis=1)])
    offsets = distance * np.hstack([np.cos(angles), ones]) * sines
    ahead = vertices + offsets
    outside = (ahead > upper - EPSILON) | (ahead < lower + EPSILON)
    return np.where(outside, vertices - offsets, ahead)


def _distances(centres: np.ndarray) -> np.ndarray:
    """Between all centres; infinite from one to itself."""
    distances = np.linalg.norm(centres[:, None] - centres[None], axis=2)
    np.fill_diagonal(distances, np.inf)
    return distances


def _radii(centres: np.ndarray, global_radius: float) -> np.ndarray:
    distances = _distances(centres)
    radii = distances.min(axis=1) / 2
    radii[1] = global_radius
    radii[2:] = np.minimum(radii[2:], distances[2:, 1] - global_radius - EPSILON)
    others = [0, *range(2, len(centres))]
    for i in others:  # each sees the radii that were widened before it
        room = (distances[i] - radii).min()
        if room > radii[i] + EPSILON:
            radii[i] = room
    radii[others] *= 0.99
    return radii
