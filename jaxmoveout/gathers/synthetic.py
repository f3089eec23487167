"""Synthetic gathers: a Ricker wavelet at each traveltime, and noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Event
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.moveout.times import two_point

MOST_SAMPLES = 32_767  # as SEG-Y counts them


def synthetic_gather(
    model: Model,
    offset: ArrayLike,
    x: float = 0.0,
    y: float = 0.0,
    *,
    reflectors: Sequence[Event] | None = None,
    down: str = "P",
    up: str = "P",
    time_error: ArrayLike = 0.0,
    dt: float = 0.002,
    duration: float | None = None,
    frequency: float = 30.0,
    noise: float = 0.0,
    seed: int = 0,
    cdp: int = 1,
) -> Gather:
    """A synthetic CMP gather, with a Ricker wavelet of height 1 at each ray-traced time.

    Only the times are modelled: there is no spreading, reflection coefficient or multiple. An
    arrival with no ray is left out, with a warning.

    Args:
        model: The model.
        offset: From source to receiver, in km: vectors (traces, 2), or distances (traces,) along x.
        x: The CMP's x in survey coordinates, in km.
        y: Its y, in km.
        reflectors: Layers' numbers, from 1, or paths' names. By default every layer's bottom.
        down: The mode before the reflection.
        up: The mode after it.
        time_error: Added to the times, in s. It broadcasts to (reflectors, traces).
        dt: The sample interval, in s.
        duration: The length of the record, in s. By default it is long enough for every event.
        frequency: The wavelet's peak frequency in Hz, at most 0.2/dt.
        noise: The rms of Gaussian noise in the wavelet's band, beside the wavelet's height of 1.
        seed: The seed of the noise.
        cdp: The gather's number. The noise depends on it too, so each CMP of a survey gets its own.

    Returns:
        The gather, whose first sample is at time zero.

    Examples:
        ```python
        model = jm.Model([jm.Layer(jm.TI(2.0, 1.0, epsilon=0.2, delta=0.1), jm.Plane(1.0))])
        gather = jm.synthetic_gather(model, offset=[0.05 * n for n in range(1, 41)], noise=0.2)
        ```
    """
    if not (dt > 0 and 0 < frequency * dt <= 0.2 and noise >= 0 and seed >= 0):
        raise InputError(
            "dt must be positive, the frequency under 0.2/dt, and noise and seed not negative"
        )
    offset = np.asarray(offset, float)
    half = (offset if offset.ndim == 2 else np.c_[offset, 0 * offset]) / 2
    events = np.array(reflectors or range(1, len(model.layers) + 1))[:, None]
    times = np.asarray(two_point(model, [x, y] - half, [x, y] + half, events, down, up).time)
    if (lost := np.isnan(times)).all():
        raise InputError(f"the model has no ray for any trace of CMP {cdp}")
    if lost.any():
        message = f"CMP {cdp}: {lost.sum()} of {lost.size} arrivals have no ray and are left out"
        warn(message)
    samples = round((duration or np.nanmax(times) + 6 / frequency) / dt) + 1
    if not 1 < samples <= MOST_SAMPLES:
        raise InputError(f"a trace must have from 2 to {MOST_SAMPLES:,} samples, not {samples:,}")
    data = np.zeros((len(half), samples))
    for event in np.where(lost, -1e3, times + time_error):
        phase = (np.pi * frequency * (dt * np.arange(samples) - event[:, None])) ** 2
        data += (1 - 2 * phase) * np.exp(-phase)
    if noise:
        white = np.random.default_rng([seed, cdp]).standard_normal(data.shape)
        ratio = (np.fft.rfftfreq(samples, dt) / frequency) ** 2
        coloured = np.fft.irfft(np.fft.rfft(white) * ratio * np.exp(-ratio), samples)
        data += noise * coloured / coloured.std()
    return Gather(data, 2 * half, dt, 0.0, cdp, x, y)
