"""Traces that can be read between their samples. Everything that reads them so comes here."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.gather import Gather
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, namespace


class Traces(NamedTuple):
    """Real or complex samples (traces, samples) on one time axis, in NumPy or under ``jit``."""

    data: AnyArray
    delay: Number  # the time of the first sample
    dt: Number

    @staticmethod
    def of(gather: Gather) -> "Traces":
        return Traces(gather.data, gather.delay, gather.dt)

    def at(self, times: AnyArray, rows: AnyArray | None = None) -> AnyArray:
        """Interpolate amplitudes at times (..., rows, n) on some ``rows`` (..., rows), or all.

        They are zero outside the record. Between samples b and c, with a and d on either side, the
        Catmull-Rom spline at the fraction u is

            b + u·(c − a + u·(2a − 5b + 4c − d + u·(3·(b − c) + d − a)))/2
        """
        xp = namespace(self, times)
        count, samples = self.data.shape
        first = samples * (xp.arange(count) if rows is None else rows)[..., None]
        position = (times - self.delay) / self.dt
        position = xp.where(position > -2, xp.minimum(position, samples + 1), -2)
        whole = xp.floor(position)
        u, whole = (position - whole).astype(self.data.real.dtype), whole.astype(np.int32)

        def sample(index: AnyArray) -> AnyArray:
            inside = (index >= 0) & (index < samples)
            return xp.take(self.data.ravel(), first + index, mode="clip") * inside

        a, b, c, d = (sample(whole + step) for step in (-1, 0, 1, 2))
        return b + u / 2 * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))


def on_one_axis(data: np.ndarray, delays: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
    """Resample traces that start at different ``delays`` to one axis; also return its start."""
    if not np.ptp(delays):
        return data, float(delays[0])
    shifts = (delays - delays.min()) / dt
    axis = np.arange(data.shape[1] + min(int(np.ceil(shifts.max())), 65536))
    return np.asarray(Traces(data, 0, 1).at(axis - shifts[:, None])), float(delays.min())
