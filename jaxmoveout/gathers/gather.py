"""The traces of one CMP."""

from dataclasses import dataclass

import numpy as np

from jaxmoveout.base.errors import InputError

LONGEST_OFFSET = 100.0  # km
LONGEST_INTERVAL = 0.1  # s


@dataclass(frozen=True, eq=False, repr=False)
class Gather:
    """A CMP gather as plain arrays.

    Attributes:
        data: (traces, samples). Samples that are not finite become zero.
        offset: In km: vectors (traces, 2) from source to receiver, or signed distances (traces,).
        dt: The sample interval, s.
        delay: The time of the first sample, s.
        cdp: The gather's number.
        x, y: Its midpoint in km, if known.
        midpoints: Each trace's own (traces, 2), in km, where they scatter about (x, y).
            An array of any other shape is dropped.
    """

    data: np.ndarray
    offset: np.ndarray
    dt: float
    delay: float = 0.0
    cdp: int = 1
    x: float = np.nan
    y: float = np.nan
    midpoints: np.ndarray | None = None

    def __post_init__(self) -> None:
        data, offset = np.asarray(self.data, np.float32), np.asarray(self.offset, float)
        if data.ndim != 2 or offset.shape not in ((len(data),), (len(data), 2)):
            raise InputError(
                f"data must be (traces, samples) and offset (traces,) or (traces, 2), "
                f"not {data.shape} and {offset.shape}"
            )
        if not (np.abs(offset) < LONGEST_OFFSET).all():
            raise InputError(f"offsets must be finite and in km, under {LONGEST_OFFSET:g}")
        if not 0 < self.dt < LONGEST_INTERVAL:
            raise InputError(f"dt = {self.dt:g} must be in seconds, under {LONGEST_INTERVAL:g}")
        if self.midpoints is not None and np.shape(self.midpoints) != (len(data), 2):
            object.__setattr__(self, "midpoints", None)  # `replace` may have dropped traces
        finite = np.isfinite(data)
        object.__setattr__(self, "data", data if finite.all() else np.where(finite, data, 0))
        object.__setattr__(self, "offset", offset)

    @property
    def times(self) -> np.ndarray:
        """Of the samples, s."""
        return self.delay + self.dt * np.arange(self.data.shape[1])

    @property
    def vectors(self) -> np.ndarray:
        """Offsets as (traces, 2); distances are laid along x."""
        return self.offset if self.offset.ndim == 2 else np.c_[self.offset, 0 * self.offset]

    def __repr__(self) -> str:
        (traces, samples), reach = self.data.shape, np.hypot(*self.vectors.T).max(initial=0)
        return (
            f"Gather(cdp {self.cdp}: {traces} traces to {reach:.3g} km, "
            f"{samples} samples of {1000 * self.dt:g} ms from {self.delay:g} s)"
        )
