"""A gather as the fixed-size float32 arrays that the semblance kernels read."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.gather import Gather
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.pytree import pytree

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
