"""Traces resorted by their conversion points, which a model gives."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.errors import InputError, require_float64, warn
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Event
from jaxmoveout.gathers.gather import Gather, LazyGathers
from jaxmoveout.gathers.resorting.trace_index import TraceIndex, index_of
from jaxmoveout.moveout.converted import ccp_bins

RAYS_AT_ONCE = 65_536
WIDEST_BIN = 5.0  # km


def resort_ccp(
    gathers: Gather | Sequence[Gather],
    model: Model,
    reflector: Event,
    size: float,
    *,
    down: str = "P",
    up: str = "SV",
) -> Sequence[Gather]:
    """Resort traces into common-conversion-point (CCP) gathers.

    Each trace goes, unchanged, to the bin of `ccp_bins` in which its ray meets one reflector. So
    the gathers are right for that reflector alone, and only as far as the model is. Traces with no
    ray are left out, and an `InputWarning` counts them.

    Args:
        gathers: The traces in any sorting, with the positions of their sources and receivers.
        model: The model in which the rays are traced.
        reflector: The number or name of the interface at which the wave converts.
        size: The width of the square bins, km. They are centred on its multiples.
        down: The mode on the way down.
        up: The mode on the way up.

    Returns:
        A sequence of `Gather`, numbered from 1 along x first, each with its traces in order of
            offset and its bin's centre as `x` and `y`. Each is read when it is asked for.

    Raises:
        InputError: If the traces have no positions, or none has a ray.
    """
    require_float64()
    if not 0 < size < WIDEST_BIN:
        raise InputError(f"the bin size must be in km, between 0 and {WIDEST_BIN:g}, not {size:g}")
    index = index_of(gathers)
    pieces = np.split(index.ends, range(RAYS_AT_ONCE, len(index.ends), RAYS_AT_ONCE))
    centres = np.concatenate(
        [ccp_bins(model, ends[:, :2], ends[:, 2:], reflector, size, down, up) for ends in pieces]
    )
    lost = np.isnan(centres).any(1)
    if lost.all():
        raise InputError("the model has no ray for any trace; check its origin and its interfaces")
    if lost.any():
        message = f"{lost.sum():,} of {lost.size:,} traces have no ray, and are left out"
        warn(message)
    return CcpGathers(index, centres)


class CcpGathers(LazyGathers):
    """CCP gathers that are read on demand, given the centre (traces, 2) of each trace's bin."""

    def __init__(self, index: TraceIndex, centres: np.ndarray) -> None:
        self._index, self._centres = index, np.round(centres, 9) + 0.0
        kept = np.flatnonzero(np.isfinite(centres).all(1))
        distance = np.hypot(*(index.ends[kept, 2:] - index.ends[kept, :2]).T)
        order = kept[np.lexsort((distance, *self._centres[kept].T))]
        edges = np.flatnonzero(np.diff(self._centres[order], axis=0).any(1)) + 1
        self._rows = np.split(order, edges)

    def __len__(self) -> int:
        return len(self._rows)

    def _gather(self, index: int) -> Gather:
        rows, number = self._rows[index], range(len(self))[index] + 1
        data, delay = self._index.read(rows)
        source, receiver = np.hsplit(self._index.ends[rows], 2)
        x, y = self._centres[rows[0]].tolist()
        midpoints = (source + receiver) / 2
        return Gather(
            data, receiver - source, self._index.dt, delay, number, x, y, midpoints, ccp=True
        )

    def __repr__(self) -> str:
        return f"{len(self)} CCP gather(s)"
