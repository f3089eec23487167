"""Bounds for optimizers that know none: x as a smooth function of an unbounded z.

x follows z between its bounds and turns back at each, on a parabola. So a minimum on a bound is an
ordinary smooth minimum over z, and no trial ever lies outside.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray

TURN = 0.1  # the length in z of half a turn
FAR = 1e4  # stands in for a missing bound


class Folding(NamedTuple):
    bounded: AnyArray
    lower: AnyArray
    upper: AnyArray
    turn: AnyArray

    def x(self, z: AnyArray) -> Array:
        length = self.upper - self.lower + self.turn
        way = length - jnp.abs(length - (z - self.lower + self.turn / 2) % (2 * length))
        x = self.lower + way - self.turn / 2
        x = jnp.where(way < self.turn, self.lower + way**2 / (2 * self.turn), x)
        left = length - way
        x = jnp.where(left < self.turn, self.upper - left**2 / (2 * self.turn), x)
        return jnp.where(self.bounded, x, z)

    def z(self, x: np.ndarray) -> np.ndarray:
        """A start. One on a bound is moved just off it, where the gradient is not zero."""
        lower, upper, turn = map(np.asarray, self[1:])
        above, below = (np.maximum(gap, turn / 200) for gap in (x - lower, upper - x))
        z = np.where(above < turn / 2, lower - turn / 2 + np.sqrt(2 * turn * above), x)
        z = np.where(below < turn / 2, upper + turn / 2 - np.sqrt(2 * turn * below), z)
        return np.where(self.bounded, z, x)


def folding(lower: AnyArray, upper: AnyArray, x: np.ndarray) -> Folding:
    bounded = np.isfinite(lower) | np.isfinite(upper)
    lower, upper = np.maximum(lower, x - FAR), np.minimum(upper, x + FAR)
    return Folding(bounded, lower, upper, np.minimum(TURN, (upper - lower) / 2))
