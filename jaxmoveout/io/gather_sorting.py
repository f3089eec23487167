"""The CMP number of each trace in a file."""

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.gathers.binning import by_equal_midpoint, by_midpoint, supergathers
from jaxmoveout.io.trace_headers import Headers

SHORTEST_SPREAD = 0.02  # km; under this, the traces may as well be a stack


def cmp_numbers(headers: Headers, bin_size: float | None, source: str) -> np.ndarray:
    """The headers' own, wherever they can be kept."""
    numbers, midpoint = headers.cdp, headers.midpoint
    placed = np.isfinite(midpoint).all()
    if bin_size and not placed:
        raise InputError(
            f"{source} has no coordinates to bin by; say where they are with `headers`"
        )
    if bin_size:
        return _named(by_midpoint(midpoint, bin_size), numbers, source)
    if placed and not np.ptp(numbers):
        found = by_equal_midpoint(midpoint, headers.offset, headers.rounding)
        numbers = numbers if found is None or found.max() == 1 else found
    _, which, places = _places(numbers, midpoint)
    scatter, spread = np.hypot(*(midpoint - places[which]).T), np.abs(headers.offset).max()
    allowed = (min(0.1 * spread, 0.1) if spread > SHORTEST_SPREAD else 0.1) + 0.05 * spread
    if (far := scatter > allowed).any():
        warn(
            f"{source}: the midpoints of CMP {numbers[far.argmax()]} are "
            f"{scatter[far].max():.3g} km off; over dips, sort with `bin_size` or "
            '`headers={"cdp": BYTE}`'
        )
    return numbers


def combined(numbers: np.ndarray, midpoint: np.ndarray, size: int) -> np.ndarray:
    """Each supergather takes the number of its middle CMP."""
    if size == 1:
        return numbers
    labels, which, places = _places(numbers, midpoint)
    groups = np.unique(supergathers(places, size), return_inverse=True)[1]
    return _middles(groups, labels)[groups][which]


def _places(numbers: np.ndarray, midpoint: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    labels, which, fold = np.unique(numbers, return_inverse=True, return_counts=True)
    return labels, which, np.stack([np.bincount(which, one) / fold for one in midpoint.T], 1)


def _middles(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The median member of each group. Groups count from 0."""
    sizes = np.bincount(groups)
    return values[np.lexsort((values, groups))][np.cumsum(sizes) - sizes + sizes // 2]


def _named(bins: np.ndarray, stated: np.ndarray, source: str) -> np.ndarray:
    """Each bin takes the median CDP number of its traces, unless two would share one."""
    if not stated.any():
        return bins
    names = _middles(bins - 1, stated)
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
