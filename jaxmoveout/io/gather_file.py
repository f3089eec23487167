"""The traces of an open file, sorted into gathers that are read when they are asked for.

They are CMP or common-conversion-point gathers, or RTM gathers, whose traces were resorted to a
traveltime minimum about one source-receiver pair.
"""

from collections.abc import Mapping

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.gathers.binning import by_equal_midpoint, by_midpoint, supergathers
from jaxmoveout.gathers.conditioning import delayed_traces
from jaxmoveout.gathers.gather import Gather, LazyGathers, RtmPair
from jaxmoveout.gathers.resorting.trace_index import TraceIndex, trace_ends
from jaxmoveout.gathers.traces import on_one_axis
from jaxmoveout.gathers.wavelets import zero_phasing
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.trace_file import TraceFile
from jaxmoveout.io.trace_headers import POSITIONS, Headers

MOST_GATHER_SAMPLES = 100_000_000  # over all the traces of one gather
MAX_SPECTRUM_TRACES = 1000  # traces, for the wavelet's spectrum
SHORTEST_SPREAD = 0.02  # km; under this, the traces may as well be a stack


class GatherFile(LazyGathers):
    """The gathers of a SEG-Y or SU file, as a sequence that reads each one on demand.

    ``cmps`` holds each live trace's gather number, and ``pairs`` the source-receiver pair of each
    RTM gather. If the wavelet is ``causal`` (minimum-phase), the traces are made zero-phase.
    """

    def __init__(
        self,
        file: TraceFile,
        headers: Headers,
        cmps: np.ndarray,
        supergather: int,
        pairs: Mapping[int, RtmPair] | None = None,
        causal: bool = False,
    ) -> None:
        """Sort the traces into gathers, combining ``supergather`` neighbouring CMPs each way.

        If the wavelet is ``causal``, the zero-phasing filter is designed from a sample of the
        traces.
        """
        self._file, self._source, self.unit = file, file.source, headers.unit
        self._headers, self._cmps, self._pairs = headers, cmps, pairs or {}
        points = headers.conversion_point
        self._places = headers.midpoint if points is None else points
        self._numbers = numbers = supergather_numbers(cmps, self._places, supergather)
        order = np.argsort(numbers, kind="stable")
        self._rows = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        self._warned = False
        self._zero_phased = None
        if causal:
            sampled_traces = headers.trace[:: 1 + len(headers.trace) // MAX_SPECTRUM_TRACES]
            sample = np.nan_to_num(file.samples(sampled_traces), posinf=0, neginf=0)
            self._zero_phased = zero_phasing(sample, headers.dt)

    def __len__(self) -> int:
        return len(self._rows)

    def position(self, index: int) -> tuple[float, float]:
        """The x and y (km) of the gather with this index.

        They are the mean of its traces' midpoints, or of their conversion points if the file is
        sorted by those. For an RTM gather they are the midpoint of its pair.
        """
        rows = self._rows[index]
        if pair := self._pairs.get(int(self._numbers[rows[0]])):
            return (pair.sx + pair.rx) / 2, (pair.sy + pair.ry) / 2
        x, y = np.round(self._places[rows].mean(0), 9) + 0.0
        return x, y

    def _gather(self, index: int) -> Gather:
        """Read one gather. It keeps its traces' midpoints if they may differ from its x and y."""
        rows, headers = self._rows[index], self._headers
        if len(rows) * self._file.layout.samples > MOST_GATHER_SAMPLES:
            raise InputError(
                f"{self._source}: one gather has {len(rows):,} traces; try `bin_size` or `headers`"
            )
        data, delay = self._read(rows)
        cdp = int(self._numbers[rows[0]])
        midpoints = headers.midpoint[rows]
        x, y = self.position(index)
        pair = self._pairs.get(cdp)
        ccp = headers.conversion_point is not None
        scattered = ccp or pair or np.ptp(midpoints, axis=0).max() > 1e-9
        trace_midpoints = midpoints if scattered else None
        elevations = None if headers.elevations is None else headers.elevations[rows]
        offset = headers.offset[rows]
        return Gather(
            data, offset, headers.dt, delay, cdp, x, y, trace_midpoints, ccp, pair, elevations
        )

    def trace_index(self) -> TraceIndex:
        """The sources and receivers of all traces, for resorting. No samples are read."""
        headers = self._headers
        ends = trace_ends(headers.midpoint, headers.offset, bool(self._pairs), self._source)
        return TraceIndex(ends, headers.dt, self._read)

    def _read(self, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """Read traces (rows, samples) on one time axis, and return its first time (s) with them.

        ``rows`` are indices among the live traces. Samples that are not finite become zero, with
        one warning. Statics and zero-phasing are applied, if asked for.
        """
        headers = self._headers
        data = self._file.samples(headers.trace[rows])
        if not self._warned and not np.isfinite(data).all():
            self._warned = True
            trace = headers.trace[rows[(~np.isfinite(data)).any(1).argmax()]] + 1
            message = f"{self._source}: NaN or infinite samples (trace {trace}) are taken as zero"
            warn(message)
        data = np.where(np.isfinite(data), data, 0)
        if headers.statics is not None:
            data = delayed_traces(data, headers.statics[rows] / headers.dt)
        data = self._zero_phased(data) if self._zero_phased else data
        return on_one_axis(data, headers.delay[rows], headers.dt)

    def __repr__(self) -> str:
        return f"{len(self)} gather(s) in {self._source}"

    def unlike_standard_headers(self) -> tuple[float, float]:
        """The fractions of traces whose CMP number, and whose offset, differ from bytes 21 and 37.

        Other programs read only those standard headers. An offset differs if it is off by more than
        3 m plus 2 %.
        """
        headers, positions = self._headers, (POSITIONS["cdp"], POSITIONS["offset"])
        cdp, offset = (values[headers.trace] for values in self._file.fields(positions)[0].values())
        used = np.linalg.norm(headers.offset.reshape(len(cdp), -1), axis=1)
        error = np.abs(np.abs(offset * unit_factor("x", self.unit)) - used)
        return float(np.mean(cdp != self._cmps)), float(np.mean(error > 0.003 + 0.02 * used))


def cmp_numbers(headers: Headers, bin_size: float | None, source: str) -> np.ndarray:
    """The CMP number of each trace: its CDP header, wherever that can be kept.

    With a ``bin_size`` (km), traces are binned by midpoint. If all have one CDP number, they are
    grouped by equal midpoints. A CMP whose midpoints scatter widely gives a warning.
    """
    numbers, midpoint = headers.cdp, headers.midpoint
    has_coordinates = np.isfinite(midpoint).all()
    if bin_size and not has_coordinates:
        raise InputError(
            f"{source} has no coordinates to bin by; say where they are with `headers`"
        )
    if bin_size:
        return _bin_numbers(by_midpoint(midpoint, bin_size), numbers, source)
    if has_coordinates and not np.ptp(numbers):
        found = by_equal_midpoint(midpoint, headers.offset, headers.rounding)
        numbers = numbers if found is None or found.max() == 1 else found
    _, which, places = _cmp_positions(numbers, midpoint)
    scatter = np.hypot(*(midpoint - places[which]).T)
    spread = np.abs(headers.offset).max()
    allowed = (min(0.1 * spread, 0.1) if spread > SHORTEST_SPREAD else 0.1) + 0.05 * spread
    if (far := scatter > allowed).any():
        warn(
            f"{source}: the midpoints of CMP {numbers[far.argmax()]} are "
            f"{scatter[far].max():.3g} km off; over dips, sort with `bin_size` or "
            '`headers={"cdp": BYTE}`'
        )
    return numbers


def supergather_numbers(numbers: np.ndarray, midpoint: np.ndarray, size: int) -> np.ndarray:
    """Each trace's number once CMPs are combined into supergathers, ``size`` of them each way.

    ``numbers`` (traces,) are the CMP numbers, and ``midpoint`` (traces, 2) is in km. A supergather
    takes the median of its CMPs' numbers.
    """
    if size == 1:
        return numbers
    labels, which, places = _cmp_positions(numbers, midpoint)
    groups = np.unique(supergathers(places, size), return_inverse=True)[1]
    return _group_medians(groups, labels)[groups][which]


def _cmp_positions(
    numbers: np.ndarray, midpoint: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct CMP numbers, each trace's index into them, and their mean midpoints (n, 2)."""
    labels, which, fold = np.unique(numbers, return_inverse=True, return_counts=True)
    return (
        labels,
        which,
        np.stack([np.bincount(which, coordinate) / fold for coordinate in midpoint.T], 1),
    )


def _group_medians(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The median member of each group of values. Groups count from 0."""
    sizes = np.bincount(groups)
    return values[np.lexsort((values, groups))][np.cumsum(sizes) - sizes + sizes // 2]


def _bin_numbers(bins: np.ndarray, stated: np.ndarray, source: str) -> np.ndarray:
    """Each trace's gather number after binning: the median CDP number of its bin's traces.

    ``bins`` holds each trace's bin, counted from 1, and ``stated`` its CDP header. If those headers
    are all zero, or two bins would get the same number, ``bins`` itself is returned. The second
    case gives a warning, unless all traces have one CDP number.
    """
    if not stated.any():
        return bins
    names = _group_medians(bins - 1, stated)
    shared, count = np.unique(names, return_counts=True)
    if count.max() == 1:
        return names[bins - 1]
    if np.ptp(stated):
        warn(
            f"{source}: CDP {shared[count.argmax()]} of the headers fills {count.max()} bins, so "
            f"the bins are numbered 1 to {len(names)} instead; match them by x and y, or use a "
            "`bin_size` as wide as the CDP spacing"
        )
    return bins
