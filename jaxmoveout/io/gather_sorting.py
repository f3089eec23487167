"""The CMP number of each trace in a file."""

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.gathers.binning import by_equal_midpoint, by_midpoint, supergathers
from jaxmoveout.io.trace_headers import Headers

SHORTEST_SPREAD = 0.02  # km; under this, the traces may as well be a stack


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

    A supergather takes the number of its middle CMP.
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
    """Each trace's bin number: the median of the CDP numbers ``stated`` for the bin's traces.

    If two bins would share a number, or none is stated, ``bins`` is kept. It counts from 1.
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
