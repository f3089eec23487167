"""The sorting of traces into CMP gathers by their midpoints, and of CMPs into supergathers."""

import numpy as np

FINEST_SURVEY = 1e-5  # km: no station's position is taken to be more precise than this
COARSEST_ROUNDING = 1e-3  # km: a coarser step of the coordinates counts as this
SCATTER = 1.6  # steps of the coordinates: rounding moves a CMP's midpoints apart by less
LEAST_FOLD = 4  # the median number of traces that clusters of midpoints need to count as CMPs


def by_midpoint(midpoint: np.ndarray, size: float) -> np.ndarray:
    """Each trace's bin number from 1, for midpoints (traces, 2) and square bins of ``size`` km."""
    cells = midpoint / size
    # Where midpoints bunch at this spacing, bins centre on them, so that no edge cuts a CMP.
    bunching = np.exp(2j * np.pi * cells).mean(0)
    shift = np.where(np.abs(bunching) > 0.5, np.angle(bunching) / (2 * np.pi), 0)
    return _numbered(np.floor(cells - shift + 0.5 + 1e-6))


def by_equal_midpoint(
    midpoint: np.ndarray, offset: np.ndarray, rounding: float
) -> np.ndarray | None:
    """Each trace's CMP number, from clusters of nearly equal midpoints; None if they form no CMPs.

    ``midpoint`` is (traces, 2), and ``rounding`` is the step to which the coordinates were rounded,
    both in km. Clusters count as CMPs if their median fold reaches `LEAST_FOLD`. Each trace's
    ``offset`` (km) shows when neighbouring CMPs would be merged, since offsets then repeat.
    """
    step = min(rounding, COARSEST_ROUNDING)
    exact = _clusters(midpoint, step / 4)
    # CMPs may lie as close as rounding scatters them. If they were merged, offsets would repeat.
    if _fold(exact) >= LEAST_FOLD:
        rounded = _clusters(midpoint, SCATTER * step)
        if _count_distinct_offsets(rounded, offset, step) < 0.75 * _count_distinct_offsets(
            exact, offset, step
        ):
            return exact
    # Surveyed stations stray by more than their rounding, so the gap widens until CMPs stand out.
    gap, widest = SCATTER * max(step, FINEST_SURVEY), SCATTER * COARSEST_ROUNDING
    while gap < widest:
        numbers = _clusters(midpoint, gap)
        if _fold(numbers) >= LEAST_FOLD and _width(numbers, midpoint) <= gap:
            return numbers
        gap *= 2
    numbers = _clusters(midpoint, widest)
    return numbers if _fold(numbers) >= LEAST_FOLD else None


def supergathers(places: np.ndarray, size: int) -> np.ndarray:
    """The supergather number, from 0, of each CMP at ``places`` (n, 2).

    A supergather holds ``size`` CMPs along a line, or size² over an area. The grid's direction and
    spacing are those of the median step from a CMP to its nearest neighbour.
    """
    if len(places) == 1 or np.isnan(places).any():
        return np.arange(len(places)) // size
    steps = []
    for place in places[:: max(len(places) // 25, 1)]:
        distance = np.hypot(*(places - place).T)
        steps.append(places[np.where(distance > 0, distance, np.inf).argmin()] - place)
    step = sorted(steps, key=lambda vector: np.hypot(*vector))[len(steps) // 2]
    along, across = (places @ np.array([step, [-step[1], step[0]]]).T / max(step @ step, 1e-30)).T
    if np.ptp(across) < 0.1 * np.ptp(along):
        return np.argsort(np.argsort(along * np.sign(along[-1] - along[0] or 1))) // size
    rows = np.unique(np.round((across - across.min()) * 4) / 4)
    gaps = np.diff(rows)[np.diff(rows) > 0.6]
    cells = np.c_[
        (across - across.min()) / (np.median(gaps) if gaps.size else 1), along - along.min()
    ]
    return np.unique(np.round(cells) // size, axis=0, return_inverse=True)[1].ravel()


def _numbered(cells: np.ndarray) -> np.ndarray:
    """Number the distinct rows of bin indices (n, 2) from 1, along x first."""
    x, y = (np.unique(column, return_inverse=True)[1] for column in cells.T)
    return np.unique(y * (x.max() + 1) + x, return_inverse=True)[1] + 1


def _clusters(midpoint: np.ndarray, gap: float) -> np.ndarray:
    """Each midpoint's cluster number, from 1.

    The x and the y of the midpoints (traces, 2) are each sorted, and split at gaps of more than
    ``gap`` km. A cluster is the midpoints that fall in the same group in both.
    """
    cells = np.empty(midpoint.shape, int)
    for cell, values in zip(cells.T, midpoint.T, strict=True):
        order = np.argsort(values)
        cell[order] = np.r_[0, np.cumsum(np.diff(values[order]) > gap)]
    return _numbered(cells)


def _fold(numbers: np.ndarray) -> float:
    """The median number of traces in a gather, given each trace's gather number."""
    return float(np.median(np.bincount(numbers)[1:]))


def _width(numbers: np.ndarray, midpoint: np.ndarray) -> float:
    """The extent of a cluster's midpoints in km, at the 90th percentile over the traces.

    ``numbers`` gives each trace's cluster, from 1. The extent is the larger of those in x and y.
    """
    order = np.argsort(numbers)
    starts, ordered = np.flatnonzero(np.diff(numbers[order], prepend=0)), midpoint[order]
    widths = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
    return float(np.quantile(widths.max(1)[numbers - 1], 0.9))


def _count_distinct_offsets(numbers: np.ndarray, offset: np.ndarray, step: float) -> int:
    """How many traces are left if each gather keeps one for each offset.

    ``numbers`` gives each trace's gather. Offsets are compared after rounding to ``step`` km.
    """
    for column in np.round(offset / step).reshape(len(offset), -1).T:
        numbers = _numbered(np.c_[numbers, column])
    return int(numbers.max())
