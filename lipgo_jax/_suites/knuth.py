"""Knuth's lagged-Fibonacci generator with its seeding of the year 2000, as GKLS uses it.

Its numbers are multiples of 2⁻⁵² that are never rounded, so they are kept as integers.
"""

import numpy as np
from jaxtyping import Float, Int

_LONG, _SHORT = 100, 37
_MODULUS = 2**52


def _square(v: np.ndarray) -> np.ndarray:
    w = np.zeros((2 * _LONG - 1, v.shape[1]), np.int64)
    w[::2] = v
    w[135::-2] = v[32:] & ~1
    for top, bottom in ((199, 163), (163, 100)):  # no entry of a run changes another of it
        odd = w[bottom:top] * (w[bottom:top] & 1)
        w[bottom - 63 : top - 63] += odd
        w[bottom - _LONG : top - _LONG] += odd
    return w[:_LONG] % _MODULUS


def _rotate(v: np.ndarray) -> np.ndarray:
    v = np.roll(v, 1, axis=0)
    v[_SHORT] = (v[_SHORT] + v[0] * (v[0] & 1)) % _MODULUS
    return v


def _start(seeds: np.ndarray) -> np.ndarray:
    v = np.empty((_LONG, len(seeds)), np.int64)
    v[0] = 2 * (seeds + 2)
    for j in range(1, _LONG):
        doubled = 2 * v[j - 1]
        v[j] = np.where(doubled >= _MODULUS, doubled - (_MODULUS - 2), doubled)
    v[1] += 1
    while seeds.any():
        squared = _square(v)
        v = np.where(seeds == 0, v, np.where(seeds & 1, _rotate(squared), squared))
        seeds = seeds >> 1
    for _ in range(69):
        v = _square(v)
    return np.roll(v, -_SHORT, axis=0)


class Streams:
    """One stream for each seed, computed side by side and as far as any is read."""

    def __init__(self, seeds: Int[np.ndarray, " streams"]):
        self._numbers = _start(np.asarray(seeds, np.int64) % 2**30)
        self._first = 0

    def read(self, start: int, count: int) -> Float[np.ndarray, "streams count"]:
        """The numbers from position `start`, which must not lie before that of the last read."""
        known = len(self._numbers)
        numbers = np.resize(
            self._numbers, (max(known, start + count - self._first + _SHORT), len(self._numbers.T))
        )
        while known + self._first < start + count:
            older = numbers[known - _LONG : known - _LONG + _SHORT]
            numbers[known : known + _SHORT] = (older + numbers[known - _SHORT : known]) & (
                _MODULUS - 1
            )
            known += _SHORT
        found = numbers[start - self._first :][:count]
        dropped = min(start - self._first, known - _LONG)
        self._numbers, self._first = numbers[dropped:known], self._first + dropped
        return found.T / _MODULUS
