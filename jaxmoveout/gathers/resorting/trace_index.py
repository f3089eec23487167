"""Every trace of a survey by its source and receiver, to be read in any order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.traces import on_one_axis


class TraceIndex(NamedTuple):
    """The positions of all traces of a survey, and a function that reads any of them."""

    ends: np.ndarray  # (traces, 4): sx, sy, rx and ry in km
    dt: float
    read: Callable[[np.ndarray], tuple[np.ndarray, float]]  # some traces, and their first time


def index_of(gathers: Gather | Sequence[Gather]) -> TraceIndex:
    """Index the traces of some gathers by source and receiver, without keeping their samples.

    A file gives its own index, from its headers alone.
    """
    if file_index := getattr(gathers, "trace_index", None):
        return file_index()
    held = [gathers] if isinstance(gathers, Gather) else gathers
    ends, intervals = [], []
    for gather in held:
        centre = np.array([[gather.x, gather.y]]) if gather.midpoints is None else gather.midpoints
        ends.append(trace_ends(centre, gather.offset, bool(gather.rtm), f"gather {gather.cdp}"))
        intervals.append(gather.dt)
    if not sum(map(len, ends)) or np.ptp(intervals) > 1e-9:
        raise InputError("resorting needs some traces, all with one sample interval")
    starts = np.cumsum([0, *map(len, ends)])

    def read(rows: np.ndarray) -> tuple[np.ndarray, float]:
        """The samples of the traces ``rows`` on one time axis, and the time of the first sample."""
        owner = np.searchsorted(starts, rows, "right") - 1
        needed = {index: held[index] for index in np.unique(owner).tolist()}
        data = np.zeros(
            (len(rows), max(gather.data.shape[1] for gather in needed.values())), np.float32
        )
        delays = np.zeros(len(rows))
        for index, gather in needed.items():
            is_in = owner == index
            data[is_in, : gather.data.shape[1]] = gather.data[rows[is_in] - starts[index]]
            delays[is_in] = gather.delay
        return on_one_axis(data, delays, intervals[0])

    return TraceIndex(np.concatenate(ends), intervals[0], read)


def trace_ends(midpoint: np.ndarray, offset: np.ndarray, is_rtm: bool, source: str) -> np.ndarray:
    """Each trace's sx, sy, rx and ry (traces, 4), from its midpoint and offset vector, in km.

    It raises `InputError`, which names the ``source`` of the traces, if they have no positions or
    were already resorted to a traveltime minimum (``is_rtm``).
    """
    if is_rtm:
        raise InputError(f"{source}: RTM gathers cannot be resorted again; use the recorded traces")
    if offset.ndim == 1 or not np.isfinite(midpoint).all():
        raise InputError(
            f"{source} lacks the positions of sources and receivers, which resorting needs: "
            "coordinates in a file's headers, or x, y and offset vectors in a Gather"
        )
    return np.hstack([midpoint - offset / 2, midpoint + offset / 2])
