"""A gather as the fixed-size float32 arrays that the semblance kernels read."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.gather import Gather
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.pytree import pytree

LOWEST_CORNER = 60.0  # Hz, so that strong ground roll cannot pull the filter onto reflections
MARGIN = 3  # zeros at each end of a trace, which every time outside the record reads


@pytree
class Traces:
    data: AnyArray  # (traces, samples + 2·MARGIN), scaled to an rms of 1; dead traces pad it
    offset: AnyArray  # (2, traces)
    live: AnyArray
    delay: Number
    dt: Number

    @property
    def samples(self) -> int:
        return self.data.shape[1] - 2 * MARGIN

    @property
    def end(self) -> Number:
        return self.delay + self.dt * (self.samples - 1)

    def look_up(self, index: Array) -> Array:
        samples = jnp.ravel(self.data)
        return samples.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def linear(self, times: Array) -> Array:
        """Amplitudes at times (traces, ...)."""
        fraction, (low, high) = self._neighbours(times, (0, 1))
        return low + fraction * (high - low)

    def cubic(self, times: Array) -> Array:
        """The same by Catmull-Rom splines, whose slope is continuous."""
        u, (a, b, c, d) = self._neighbours(times, (-1, 0, 1, 2))
        return b + u / 2 * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))

    def _neighbours(self, times: Array, steps: tuple[int, ...]) -> tuple[Array, list[Array]]:
        position = jnp.nan_to_num((times - self.delay) / self.dt + MARGIN)
        position = jnp.clip(position, 1, self.samples + MARGIN)
        whole = jnp.floor(position)
        rows = jax.lax.broadcasted_iota(jnp.int32, times.shape, 0) * self.data.shape[1]
        index = rows + whole.astype(jnp.int32)
        return position - whole, [self.look_up(index + step).astype(times.dtype) for step in steps]


def pack(gather: Gather, scaled: bool = True) -> Traces:
    count, live = len(gather.data), gather.data.any(1)
    spare = (0, padded_count(count, 16) - count)
    data = np.pad(gather.data, [spare, (MARGIN, MARGIN)])
    if scaled and live.any():
        data /= np.abs(data).max()
        data /= np.sqrt(np.vdot(data, data) / (live.sum() * gather.data.shape[1]))
    offset = np.pad(gather.vectors.T, [(0, 0), spare])
    return Traces(
        data, offset, np.pad(live, spare), np.float64(gather.delay), np.float64(gather.dt)
    )


def dominant_period(gather: Gather) -> float:
    """In s: that of the middle of the band in which the smoothed spectrum stands highest.

    If none stands above the noise, it is that of 25 Hz.
    """
    data = gather.data[:: max(len(gather.data) // 100, 1)]
    data = data / np.maximum(np.abs(data).max(1, keepdims=True), 1e-30)
    power = (np.abs(np.fft.rfft(data - data.mean(1, keepdims=True))) ** 2).sum(0)
    width = min(int(4 * gather.dt * data.shape[1]), len(power) // 8) + 1  # about 4 Hz
    power = np.convolve(power, np.ones(width), "same")
    noise = np.median(power) * (1 + 4 / np.sqrt(len(data) * width))
    weight = np.maximum(power - max(0.4 * power.max() + 0.6 * np.median(power), noise), 0)
    frequency = np.fft.rfftfreq(data.shape[1], gather.dt) @ weight / (weight.sum() or 1)
    return float(np.clip(1 / (frequency or 25), 4 * gather.dt, 0.25))


def without_hiss(gather: Gather, period: float) -> Gather:
    """Noise far above the signal's band would put ripples on semblance, and scatter its peak."""
    count, corner = gather.data.shape[1], max(2.2 / period, LOWEST_CORNER)
    size = padded_count(count + 16, 256)
    excess = np.clip((np.fft.rfftfreq(size, gather.dt) / corner - 1) / 0.6, 0, 1)
    taper = np.cos(np.pi / 2 * excess, dtype=np.float32) ** 2
    return replace(gather, data=np.fft.irfft(np.fft.rfft(gather.data, size) * taper)[:, :count])
