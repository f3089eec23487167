"""The traces that a fit holds in memory: an even sample of a survey of any size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.gathers.conditioning import Band, band_of, filtered, mute_times
from jaxmoveout.gathers.gather import Gather, LazyGathers, position_of
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.coverage import geometry_fault, line_azimuth
from jaxmoveout.moveout.nonhyperbolic import FORMS
from jaxmoveout.numerics.batching import padded_count

LAGS = np.linspace(-2, 2, 41)  # of a window, in periods
# The fold along one azimuth, and over many, beyond which more CMPs are worth more.
ENOUGH_FOLD = 60, 120
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # its multiples spread evenly over the interval from 0 to 1


class GatherSubset(LazyGathers):
    """The gathers of a survey at some indices, each read when it is asked for."""

    def __init__(self, gathers: Sequence[Gather], indices: np.ndarray) -> None:
        self._gathers, self._indices = gathers, indices

    def __len__(self) -> int:
        return len(self._indices)

    def _gather(self, index: int) -> Gather:
        return self._gathers[int(self._indices[index])]


class Recording(NamedTuple):
    """One wave's sampled traces. The arrays after ``places`` run over them, CMP by CMP."""

    up: str  # the upgoing mode; all go down as P
    band: Band
    gathers: list[Traces]  # analytic, so that their phase is that of the wavelet
    indices: np.ndarray  # of those gathers in the survey
    places: np.ndarray  # (CMPs, 2), km
    cmp: np.ndarray  # the index of each trace's gather
    midpoint: np.ndarray  # (traces, 2)
    offset: np.ndarray  # (traces, 2)
    live: np.ndarray  # (traces, 2): the times at which the mute and the record end, s
    wide_azimuth: bool  # whether the azimuths can give an ellipse
    whole: bool  # whether these are all of the survey's traces

    @property
    def period(self) -> float:
        return self.band.period

    @property
    def distance(self) -> np.ndarray:
        """The lengths of the offsets (traces,), km."""
        return np.hypot(*self.offset.T)

    def rays(self, traces: np.ndarray, reflector: np.ndarray | int) -> Table:
        """The key columns of a times table, for the traces at some indices and their reflectors."""
        return rays_of(self.midpoint[traces], self.offset[traces], reflector, self.up)

    def windows(self, traces: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Complex amplitudes (traces, `LAGS`) around some times, for rising indices ``traces``."""
        windows = np.zeros((len(traces), len(LAGS)), np.complex64)
        firsts = np.searchsorted(self.cmp, np.arange(len(self.gathers) + 1))
        ends = np.searchsorted(traces, firsts)
        for gather, first, a, b in zip(self.gathers, firsts, ends, ends[1:], strict=False):
            windows[a:b] = gather.at(times[a:b, None] + self.period * LAGS, traces[a:b] - first)
        return windows


def as_gather_sequence(gathers: Gather | Sequence[Gather]) -> Sequence[Gather]:
    """One gather or many as a sequence; `InputError` if it is empty or holds something else."""
    gathers = [gathers] if isinstance(gathers, Gather) else gathers
    if not len(gathers) or not isinstance(gathers[0], Gather):
        raise InputError("gathers must be one or more of Gather, as read_gathers gives them")
    return gathers


def rays_of(
    midpoint: np.ndarray, offset: np.ndarray, reflector: np.ndarray | int, up: str
) -> Table:
    """The key columns of a times table, from midpoints and offset vectors (traces, 2) in km."""
    (sx, sy), (rx, ry) = (midpoint - offset / 2).T, (midpoint + offset / 2).T
    return Table(sx=sx, sy=sy, rx=rx, ry=ry, reflector=reflector, down="P", up=up)


def recording_of(gathers: Sequence[Gather], up: str, most: int) -> Recording:
    """Read an even sample of at most about ``most`` traces of a survey, one gather at a time.

    ``up`` is the wave's upgoing mode. Both the CMPs and the traces within each are thinned, and
    dead traces are dropped. The traces are kept filtered and in analytic form, with their geometry
    and mute times.
    """
    band, sampled = band_of(gathers), GatherSubset(gathers, even_indices(len(gathers), 5))
    wide_azimuth = any(not geometry_fault(each.vectors, FORMS["ellipse"]) for each in sampled)
    fold = min(sum(len(each.data) for each in sampled) / len(sampled), ENOUGH_FOLD[wide_azimuth])
    indices = even_indices(len(gathers), max(int(most / max(fold, 1)), 1))
    allowed = max(most // len(indices), ENOUGH_FOLD[wide_azimuth])
    whole = len(indices) == len(gathers)
    kept, analytic, live = dict[int, Gather](), [], []
    for index, gather in zip(indices, GatherSubset(gathers, indices), strict=True):
        whole &= gather.data.any(1).sum() <= allowed
        gather = thinned_gather(gather, allowed)
        if len(gather.data):
            analytic.append(_analytic(gather, band))
            live.append(np.c_[mute_times(gather), np.full(len(gather.data), gather.times[-1])])
            kept[index] = replace(gather, data=np.zeros((len(gather.data), 0)))
    geometries = list(kept.values())
    if not geometries:
        raise InputError("every trace is dead")
    places = places_of(geometries)
    midpoint, offset = map(np.vstack, zip(*geometry_of(geometries, places), strict=True))
    cmp = np.repeat(np.arange(len(kept)), [len(each.data) for each in geometries])
    traces = cmp, midpoint, offset, np.vstack(live)
    return Recording(up, band, analytic, np.array(list(kept)), places, *traces, wide_azimuth, whole)


def thinned_gather(gather: Gather, most: int) -> Gather:
    """The gather with an even sample of up to ``most`` of its live traces, from near to far."""
    rows = np.flatnonzero(gather.data.any(1))
    rows = rows[np.argsort(gather.distance[rows], kind="stable")]
    rows = rows[even_indices(len(rows), most)]
    by_trace = {
        name: getattr(gather, name) for name in ("data", "offset", "midpoints", "elevations")
    }
    return replace(
        gather, **{name: values[rows] for name, values in by_trace.items() if values is not None}
    )


def even_indices(count: int, most: int) -> np.ndarray:
    """Up to ``most`` rising indices, spread over ``count`` items.

    The steps are jittered, so that the sample does not alias a regular pattern in the items.
    """
    if count <= most:
        return np.arange(count)
    if most == 1:
        return np.array([count // 2])
    steps = np.arange(most)
    indices = ((steps + steps * GOLDEN_RATIO % 1) * count / most).astype(int)
    return np.unique(np.r_[indices[:-1], count - 1])


def places_of(gathers: Sequence[Gather]) -> np.ndarray:
    """The gathers' positions (CMPs, 2) in km. A single CMP that has none lies at the origin."""
    places = np.array([position_of(gathers, k) for k in range(len(gathers))])
    if np.isfinite(places).all():
        return places
    if len(gathers) > 1:
        raise InputError(
            'the CMPs have no coordinates; say where they are with `headers={"cdp_x": BYTE}`'
        )
    return np.zeros((1, 2))


def geometry_of(
    gathers: Sequence[Gather], places: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each gather's midpoints and offset vectors, both (traces, 2) in km.

    ``places`` (CMPs, 2) stand in for midpoints that a gather lacks. Offsets that are only signed
    distances are laid along the line of CMPs, or along x if there is no such line.
    """
    spread = places - places.mean(0)
    along = np.radians(np.nan_to_num(line_azimuth(spread)) if np.abs(spread).max() > 1e-6 else 0)
    unit = np.array([np.cos(along), np.sin(along)])
    return [
        (
            np.tile(place, (len(gather.data), 1)) if gather.midpoints is None else gather.midpoints,
            gather.offset if gather.offset.ndim == 2 else np.outer(gather.offset, unit),
        )
        for gather, place in zip(gathers, places, strict=True)
    ]


def _analytic(gather: Gather, band: Band) -> Traces:
    """A gather's analytic traces, at about ten samples to a period and weighted towards its band.

    The weight is the root of a Ricker spectrum: halfway to a matched filter, which would be best in
    white noise but would smear events into each other.
    """
    data = filtered(gather, band).data
    size = padded_count(data.shape[1] + 16, 256)
    resampled = padded_count(round(10 * size * gather.dt / band.period), 64)
    ratio = np.fft.rfftfreq(size, gather.dt) * band.period
    spectrum = np.fft.rfft(data, size) * (ratio * np.exp(-(ratio**2) / 2)).astype(np.float32)
    dt = gather.dt * size / resampled
    traces = np.fft.ifft(spectrum, resampled)[:, : int(data.shape[1] * gather.dt / dt) + 1]
    level = np.median(np.abs(traces).mean(1)) or 1.0
    return Traces((traces / level).astype(np.complex64), gather.delay, dt)
