"""Elevations and statics in trace headers, which moveout from a flat surface does not allow for."""

import numpy as np

from jaxmoveout.base.errors import warn

# Relief gives a warning if it exceeds this fraction of the longest offset, since short spreads are
# shot at higher frequencies. That limit is kept between the two lengths below.
RELIEF_OVER_SPREAD = 0.02
MAX_RELIEF = 0.02  # km: 10 ms each way at 2 km/s, a third of a usual period
MIN_RELIEF = 0.0005  # km
MAX_STATIC = 0.004  # s, or two samples if that is less: a larger one gives a warning


def stated_elevations(sources: np.ndarray, receivers: np.ndarray) -> np.ndarray | None:
    """The elevations of sources and receivers (traces, 2): NaN where unset, or None if both are.

    A header of zeros is unset, but for shots at sea level over deeper receivers.
    """
    is_set = [heights.any() or receivers.max() < 0 for heights in (sources, receivers)]
    return np.where(is_set, np.c_[sources, receivers], np.nan) if any(is_set) else None


def check_relief(elevations: np.ndarray, spread: float, name: str) -> None:
    """Warn if the stations' elevations vary enough to distort moveout.

    The elevations and ``spread``, the longest offset, are in km.
    """
    relief = np.nanmax(elevations) - np.nanmin(elevations)
    if spread and relief > np.clip(RELIEF_OVER_SPREAD * spread, MIN_RELIEF, MAX_RELIEF):
        warn(
            f"{name}: the elevations of sources and receivers span {1000 * relief:.4g} m, and no "
            "static is marked as applied (byte 103). A fit to the gathers allows for that. "
            "A scan does not, and needs them corrected to a datum; if that is done, say "
            '`headers={"selev": 0, "gelev": 0}`'
        )


def check_statics(statics: np.ndarray, dt: float, name: str) -> None:
    """Warn of header statics that are large enough to matter, and that are not applied.

    ``statics`` are the sums of each trace's source and receiver statics, in s.
    """
    if np.abs(statics).max() > min(MAX_STATIC, 2 * dt) + 1e-9:
        warn(
            f"{name}: the headers hold statics of {1000 * statics.min():.4g} to "
            f"{1000 * statics.max():.4g} ms, not marked as applied (byte 103). To apply them, "
            'say `statics="add"` or `statics="subtract"`; if that is done already, say '
            '`headers={"sstat": 0, "gstat": 0}`'
        )
