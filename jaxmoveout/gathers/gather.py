"""The traces of one gather, and sequences of gathers that are read on demand."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from jaxmoveout.base.errors import InputError

LONGEST_OFFSET = 100.0  # km
LONGEST_INTERVAL = 0.1  # s


class RtmPair(NamedTuple):
    """The source-receiver pair of an RTM gather, and what was measured there; in km and s.

    An RTM gather holds traces resorted to a traveltime minimum: from the pair, source and receiver
    move along a line in the ratio that keeps the event's time stationary.
    """

    sx: float
    sy: float
    rx: float
    ry: float
    reflector: int | str
    down: str
    up: str
    line_azimuth: float  # degrees
    time: float
    source_slope: float  # ∂t/∂s along the line, s/km
    receiver_slope: float  # ∂t/∂r along the line, s/km
    sigma_source_slope: float
    sigma_receiver_slope: float
    share: float  # a = Δr/X for an added offset X; the source moves by (a − 1)·X
    curve: tuple[float, ...]  # the fitted time along the gather, as coefficients of powers of X
    sigma_curvature: float  # of ∂²t/∂X², with what the slopes' errors add by turning the gather
    length: float  # the distance over which the event bends, which sets the fit's prior
    by_envelope: bool  # whether the phase turns so much that the envelope gave the times
    period: float  # of the wavelet

    @property
    def line(self) -> np.ndarray:
        """The unit vector along which source and receiver move."""
        angle = np.radians(self.line_azimuth)
        return np.array([np.cos(angle), np.sin(angle)])

    def added_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """How far offset vectors (traces, 2) exceed the pair's along the line: X, in km."""
        return (offsets - [self.rx - self.sx, self.ry - self.sy]) @ self.line


@dataclass(frozen=True, eq=False, repr=False)
class Gather:
    """The traces of one CMP, or of one CCP or RTM gather, as plain arrays.

    A CCP gather has a common conversion point, and an RTM gather is resorted to a traveltime
    minimum. `read_gathers`, `synthetic_gather`, `resort_ccp` and `resort_rtm` make gathers, and so
    can you.

    Attributes:
        data: The amplitudes (traces, samples). Samples that are not finite become zero.
        offset: In km: vectors (traces, 2) from source to receiver, or signed distances (traces,).
        dt: The sample interval, s.
        delay: The time of the first sample, s.
        cdp: The gather's number.
        x: The x of its midpoint in km, if known.
        y: The y of its midpoint in km, if known.
        midpoints: Each trace's own (traces, 2), in km, where they scatter about (x, y).
            An array of any other shape is dropped.
        ccp: Whether the traces share a conversion point, which (x, y) then is.
        rtm: Of an RTM gather, what `resort_rtm` measured at its pair: a record with `sx`, `sy`,
            `rx`, `ry` (km), `line_azimuth` (degrees), `time` (s), and `source_slope` and
            `receiver_slope` along the line (s/km), each with a `sigma_` before its name too.
        elevations: Of each trace's source and receiver (traces, 2), in km above z = 0, if known.

    Raises:
        InputError: If the shapes disagree, or the offsets or `dt` cannot be in km and s.

    Examples:
        >>> import numpy as np
        >>> jm.Gather(np.zeros((3, 500)), offset=[0.1, 0.2, 0.3], dt=0.004)
        Gather(cdp 1: 3 traces to 0.3 km, 500 samples of 4 ms from 0 s)
    """

    data: np.ndarray
    offset: np.ndarray
    dt: float
    delay: float = 0.0
    cdp: int = 1
    x: float = np.nan
    y: float = np.nan
    midpoints: np.ndarray | None = None
    ccp: bool = False
    rtm: RtmPair | None = None
    elevations: np.ndarray | None = None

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
        for name in "midpoints", "elevations":
            if np.shape(getattr(self, name)) != (len(data), 2):
                object.__setattr__(self, name, None)  # `replace` may have dropped traces
        finite = np.isfinite(data)
        object.__setattr__(self, "data", data if finite.all() else np.where(finite, data, 0))
        object.__setattr__(self, "offset", offset)

    @property
    def times(self) -> np.ndarray:
        """The times of the samples (samples,), s."""
        return self.delay + self.dt * np.arange(self.data.shape[1])

    @property
    def vectors(self) -> np.ndarray:
        """The offsets as vectors (traces, 2), km. Distances are laid along x."""
        return self.offset if self.offset.ndim == 2 else np.c_[self.offset, 0 * self.offset]

    @property
    def distance(self) -> np.ndarray:
        """The offsets' lengths (traces,), km."""
        return np.hypot(*self.vectors.T)

    def __repr__(self) -> str:
        (traces, samples), reach = self.data.shape, self.distance.max(initial=0)
        return (
            f"Gather(cdp {self.cdp}: {traces} traces to {reach:.3g} km, "
            f"{samples} samples of {1000 * self.dt:g} ms from {self.delay:g} s)"
        )


class LazyGathers(Sequence[Gather]):
    """A sequence of gathers, each of which is read when it is asked for."""

    @abstractmethod
    def _gather(self, index: int) -> Gather: ...

    def position(self, index: int) -> tuple[float, float]:
        """A gather's x and y in km. A subclass may give them without reading the samples."""
        gather = self._gather(index)
        return gather.x, gather.y

    @overload
    def __getitem__(self, index: int) -> Gather: ...

    @overload
    def __getitem__(self, index: slice) -> list[Gather]: ...

    def __getitem__(self, index: int | slice) -> Gather | list[Gather]:
        if isinstance(index, slice):
            return [self._gather(k) for k in range(len(self))[index]]
        return self._gather(index)


def position_of(gathers: Sequence[Gather], index: int) -> tuple[float, float]:
    """The x and y in km of ``gathers[index]``, without reading its samples if that is possible."""
    if isinstance(gathers, LazyGathers):
        return gathers.position(index)
    return gathers[index].x, gathers[index].y
