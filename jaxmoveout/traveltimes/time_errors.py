"""The traveltime errors of Wang and Tsvankin (2009), in s, for offset vectors (traces, 2) in km."""

import numpy as np
from numpy.typing import ArrayLike


def random_error(offset: ArrayLike, amplitude: float, seed: int = 0) -> np.ndarray:
    """Independent from trace to trace, and uniform within ±``amplitude``."""
    return np.random.default_rng(seed).uniform(-amplitude, amplitude, np.shape(offset)[:-1])


def linear_error(offset: ArrayLike, amplitude: float) -> np.ndarray:
    """From +``amplitude`` at zero offset to −``amplitude`` at the largest."""
    return amplitude * (1 - 2 * _fraction(offset))


def sine_error(offset: ArrayLike, amplitude: float, n: float = 1, m: float = 0) -> np.ndarray:
    """A·sin(nπx/xmax), times sin(m·azimuth) unless m is zero."""
    x, y = np.moveaxis(np.asarray(offset, float), -1, 0)
    around = np.sin(m * np.arctan2(y, x)) if m else 1
    return amplitude * np.sin(n * np.pi * _fraction(offset)) * around


def _fraction(offset: ArrayLike) -> np.ndarray:
    length = np.linalg.norm(np.asarray(offset, float), axis=-1)
    return length / (length.max() or 1)
