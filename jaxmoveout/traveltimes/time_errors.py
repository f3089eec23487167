"""The traveltime errors of Wang and Tsvankin (2009), in s, for offset vectors (traces, 2) in km."""

import numpy as np
from numpy.typing import ArrayLike


def random_error(offset: ArrayLike, amplitude: float, seed: int = 0) -> np.ndarray:
    """Time errors that are independent from trace to trace, and uniform within ±`amplitude`.

    Args:
        offset: One event's offset vectors (traces, 2), km.
        amplitude: The largest error, s.
        seed: The same seed gives the same errors.

    Returns:
        The error of each time (traces,), s.
    """
    return np.random.default_rng(seed).uniform(-amplitude, amplitude, np.shape(offset)[:-1])


def linear_error(offset: ArrayLike, amplitude: float) -> np.ndarray:
    """A time error that falls linearly with offset, like a long-period static.

    With x the offset's length and xmax the largest (Wang and Tsvankin, 2009):

        error = A·(1 − 2x/xmax)

    Args:
        offset: One event's offset vectors (traces, 2), km.
        amplitude: A, s.

    Returns:
        The error of each time (traces,), s.

    Examples:
        >>> jm.linear_error([[0, 0], [1, 0], [2, 0]], 0.006)
        array([ 0.006,  0.   , -0.006])
    """
    return amplitude * (1 - 2 * _fraction(offset))


def sine_error(offset: ArrayLike, amplitude: float, n: float = 1, m: float = 0) -> np.ndarray:
    """A time error that swings with offset and azimuth, like a short-period static.

    With x the offset's length, xmax the largest, and α its azimuth (Wang and Tsvankin, 2009):

        error = A·sin(nπx/xmax)·sin(mα)

    Args:
        offset: One event's offset vectors (traces, 2), km.
        amplitude: A, s.
        n: The number of half periods along the spread.
        m: The number of periods around the circle. Zero leaves the last factor out.

    Returns:
        The error of each time (traces,), s.
    """
    x, y = np.moveaxis(np.asarray(offset, float), -1, 0)
    around = np.sin(m * np.arctan2(y, x)) if m else 1
    return amplitude * np.sin(n * np.pi * _fraction(offset)) * around


def _fraction(offset: ArrayLike) -> np.ndarray:
    """The length of each offset vector divided by that of the longest, x/xmax."""
    length = np.linalg.norm(np.asarray(offset, float), axis=-1)
    return length / (length.max() or 1)
