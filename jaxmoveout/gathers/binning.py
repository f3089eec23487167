"""Which traces make up each gather."""

import numpy as np

SAME_PLACE = 0.0016  # km: rounding to whole metres scatters a midpoint by less


def by_midpoint(midpoint: np.ndarray, size: float | None) -> np.ndarray:
    """A number for each trace: its square bin, or without a size its cluster of equal midpoints."""
    cells = (
        np.round(midpoint / size) if size else np.stack([_clusters(one) for one in midpoint.T], 1)
    )
    return np.unique(cells[:, ::-1], axis=0, return_inverse=True)[1].ravel() + 1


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


def _clusters(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.r_[0, np.cumsum(np.diff(values[order]) > SAME_PLACE)][np.argsort(order)]
