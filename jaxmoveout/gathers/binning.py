"""Which traces make up each gather."""

import numpy as np

FINEST_SURVEY, COARSEST_ROUNDING = 1e-5, 1e-3  # km
SCATTER = 1.6  # steps of the coordinates: rounding moves a CMP's midpoints apart by less
LEAST_FOLD = 4


def by_midpoint(midpoint: np.ndarray, size: float) -> np.ndarray:
    """A number for each trace: that of its square bin."""
    cells = midpoint / size
    # Where midpoints bunch at this spacing, bins centre on them, so that no edge cuts a CMP.
    bunching = np.exp(2j * np.pi * cells).mean(0)
    shift = np.where(np.abs(bunching) > 0.5, np.angle(bunching) / (2 * np.pi), 0)
    return _numbered(np.floor(cells - shift + 0.5 + 1e-6))


def by_equal_midpoint(
    midpoint: np.ndarray, offset: np.ndarray, rounding: float
) -> np.ndarray | None:
    """A number for each trace, or None if the midpoints form no CMPs.

    ``rounding`` is the step of the coordinates, in km.
    """
    step = min(rounding, COARSEST_ROUNDING)
    exact = _clusters(midpoint, step / 4)
    # CMPs may lie as close as rounding scatters them. If they were merged, offsets would repeat.
    if _fold(exact) >= LEAST_FOLD:
        rounded = _clusters(midpoint, SCATTER * step)
        if _distinct(rounded, offset, step) < 0.75 * _distinct(exact, offset, step):
            return exact
    # Surveyed stations stray by more than their rounding, so the gap widens until CMPs stand out.
    gap, widest = SCATTER * max(step, FINEST_SURVEY), SCATTER * COARSEST_ROUNDING
    while gap < widest:
        found = _clusters(midpoint, gap)
        if _fold(found) >= LEAST_FOLD and _width(found, midpoint) <= gap:
            return found
        gap *= 2
    found = _clusters(midpoint, widest)
    return found if _fold(found) >= LEAST_FOLD else None


def supergathers(places: np.ndarray, size: int) -> np.ndarray:
    """A number for each CMP (n, 2), shared by ``size`` along a line or size² over an area."""
    if len(places) == 1 or np.isnan(places).any():
        return np.arange(len(places)) // size
    steps = []
    for place in places[:: max(len(places) // 25, 1)]:
        distance = np.hypot(*(places - place).T)
        steps.append(places[np.where(distance > 0, distance, np.inf).argmin()] - place)
    step = sorted(steps, key=lambda one: np.hypot(*one))[len(steps) // 2]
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
    """From 1, along x first."""
    x, y = (np.unique(one, return_inverse=True)[1] for one in cells.T)
    return np.unique(y * (x.max() + 1) + x, return_inverse=True)[1] + 1


def _clusters(midpoint: np.ndarray, gap: float) -> np.ndarray:
    cells = np.empty(midpoint.shape, int)
    for cell, values in zip(cells.T, midpoint.T, strict=True):
        order = np.argsort(values)
        cell[order] = np.r_[0, np.cumsum(np.diff(values[order]) > gap)]
    return _numbered(cells)


def _fold(numbers: np.ndarray) -> float:
    return float(np.median(np.bincount(numbers)[1:]))


def _width(numbers: np.ndarray, midpoint: np.ndarray) -> float:
    """That which the clusters of nine traces in ten keep within."""
    order = np.argsort(numbers)
    starts, ordered = np.flatnonzero(np.diff(numbers[order], prepend=0)), midpoint[order]
    widths = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
    return float(np.quantile(widths.max(1)[numbers - 1], 0.9))


def _distinct(numbers: np.ndarray, offset: np.ndarray, step: float) -> int:
    """How many traces are left if each gather keeps one for each offset."""
    for column in np.round(offset / step).reshape(len(offset), -1).T:
        numbers = _numbered(np.c_[numbers, column])
    return int(numbers.max())
