"""From tables of PP and PS times to SS times."""

import jax
import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.traveltimes.events import (
    LEAST_TIME_ERROR,
    around,
    events_of,
    has_slopes,
    midpoints_of,
    reach_of,
)
from jaxmoveout.traveltimes.sampling import (
    COARSE,
    FEW_COARSE,
    Interpolation,
    error_size,
    interpolate,
    leg_errors,
    tolerance,
)
from jaxmoveout.traveltimes.shared_legs import Arrivals, shear_legs
from jaxmoveout.traveltimes.time_surface import TimeSurface, trace_ends

BATCH_SIZE = 128  # traces
# SS moveout is about three times as curved as PS, and each of two ends bears a quarter of K·d².
DRIFT_SHARE = 3 / 4
SHARED_PART = 1 / 2  # of the error of interpolation, as found against traced rays


def pp_ps_to_ss(times: Columns) -> Table:
    """PP + PS = SS: the times of pure shear reflections, from those of PP and PS, with no model.

    By Grechka and Tsvankin (2002),

        t_SS(x3, x4) = t_PS(x1, x3) + t_PS(x2, x4) − t_PP(x1, x2)

    where the PS rays leave x1 and x2 with the PP ray's slopes. Each PP trace gives one SS trace, if
    its two PS partners lie within the data. Slopes, and times between traces, come from smooth
    surfaces, whose error is estimated from the data.

    Args:
        times: A times table with `sx`, `sy`, `rx` and `ry` in km, `reflector`, `down`, `up`, and
            `time` in s. Sources and receivers must both vary, along a line or over an area. Slope
            columns are used if given. `sigma_time` helps to tell noise from coarse sampling.

    Returns:
        A times table of each reflector and shear mode. `sigma_time` holds the noise and the error
            of interpolation, and is at least 0.1 ms. `shared_error` is the part that does not
            average out, which `invert` and `picks_from_times` allow for. `status` is
            `coarse-sampling` where the error of interpolation exceeds both 1 ms and three times
            the noise. Such rows keep their times. An `InputWarning` gives their number and error,
            unless they are under 1 % of the rows and their errors under ten times the median.

    Raises:
        InputError: No reflector has both PP and PS times, or they lie at a single midpoint.
    """
    events = dict(events_of(times))
    parts = [
        _shear_times(events[reflector, "P", "P"], converted)
        for (reflector, down, up), converted in events.items()
        if down == "P" != up and (reflector, "P", "P") in events
    ]
    if not parts:
        raise InputError(f"{Table(times).source} has no reflector with both PP and PS times")
    return concatenate(parts)


def _shear_times(pure: Table, converted: Table) -> Table:
    """The SS times table of one reflector, from its PP and its PS times.

    A long survey is taken in square patches of midpoints, each with its own time surfaces. It warns
    if few traces give an SS time, or if many are too coarsely sampled, and raises `InputError` if
    the times lie at a single midpoint.
    """
    midpoints = midpoints_of(pure)
    width = reach_of(pure)
    parts = []
    middle = (midpoints.min(0) + midpoints.max(0)) / 2
    cells = np.round((midpoints - middle) / width)
    for cell in np.unique(cells, axis=0):
        patch = pure.select((cells == cell).all(1))
        centre = middle + cell * width
        pp = interpolate(around(pure, centre, 0.7 * width), pure=True)
        ps = interpolate(around(converted, centre, width), pure=False)
        if not (has_slopes(pp.fit) and has_slopes(ps.fit)):
            raise InputError(f"{pure.source}: PP + PS = SS needs times at several midpoints")
        parts.append(_shear_patch(patch, pp, ps, converted["up"][0]))
    table = concatenate(parts)
    if table.rows < pure.rows / 4:
        message = f"only {table.rows} of {pure.rows} PP traces have PS partners within the data"
        warn(message)
    coarse, sigma = table["status"] == COARSE, table["sigma_time"]
    if coarse.any() and (coarse.mean() > FEW_COARSE or sigma.max() > 10 * np.median(sigma)):
        message = (
            f"reflector {table['reflector'][0]}: {coarse.sum()} of {table.rows} {table['up'][0]} "
            f"times have status {COARSE}: they may err by {error_size(sigma[coarse])}"
            ". Give sources and receivers closer together, or add slope columns"
        )
        warn(message)
    return table


def _shear_patch(patch: Table, pp: Interpolation, ps: Interpolation, mode: str) -> Table:
    """The SS times and their errors for a patch of PP traces, from the PP and PS surfaces there.

    A trace's partners are the two PS rays that leave its source and receiver with its slopes. If
    they lie beyond the data, it is left out. ``mode`` names the shear wave. ``sigma_time`` combines
    noise and the error of interpolation, and the status is ``coarse-sampling`` if that is too
    large.
    """
    ends = trace_ends(patch)
    ss_ends, time, partners = _batched_shear_legs(
        ps.fit.surface, np.c_[ends, pp.fit.slopes(ends), patch["time"]]
    )
    rows = np.flatnonzero(np.isfinite(time) & ps.fit.covers(partners).reshape(2, -1).all(0))
    partners = partners[np.r_[rows, patch.rows + rows]]
    error, noise, shared = np.zeros(0), np.zeros(0), 0.0
    if rows.size:
        legs = leg_errors(ps, partners, pp.slope_errors(ends[rows]))
        error = np.minimum(legs.combined(1.0, DRIFT_SHARE), patch["time"][rows])
        relative_variance = ps.fit.variance(partners).reshape(2, -1).sum(0)
        noise = np.sqrt(max(pp.noise, pp.fit.rms) ** 2 + ps.noise**2 * relative_variance)
        # What is wrong in the PS surface is in every row, twice, and does not average out.
        surface_noise = 2 * ps.noise * np.sqrt(ps.fit.variance_of_mean(partners))
        shared = np.hypot(surface_noise, SHARED_PART * np.median(error))
    return Table(
        dict(zip(("sx", "sy", "rx", "ry"), ss_ends[rows].T, strict=True)),
        reflector=patch["reflector"][0],
        down=mode,
        up=mode,
        time=time[rows],
        sigma_time=np.maximum(np.hypot(error, noise), LEAST_TIME_ERROR),
        shared_error=shared,
        status=np.where(error > tolerance(pp, ps), COARSE, "ok"),
    )


def _batched_shear_legs(
    converted: TimeSurface, arrivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build SS traces from PP ``arrivals`` and the ``converted`` (PS) time surface, in batches.

    Each row of ``arrivals`` (traces, 9) holds sx, sy, rx and ry, the four slopes, and the time.
    Returns the SS ends (traces, 4) in km, the SS times in s, and the ends (2·traces, 4) of the two
    PS rays that share each trace's P legs, as from `shear_legs`.

    All batches share one program. A search that fails is slow and holds up its whole batch, so the
    long offsets, where that happens, go together.
    """
    count = len(arrivals)
    order = np.argsort(np.hypot(*(arrivals[:, 2:4] - arrivals[:, :2]).T))
    ends, time, partners = np.empty((count, 4)), np.empty(count), np.empty((2 * count, 4))
    for start in range(0, count, BATCH_SIZE):
        rows = np.resize(order[start : start + BATCH_SIZE], BATCH_SIZE)
        found = jax.device_get(shear_legs(converted, Arrivals.unpack(arrivals[rows].T)))
        ends[rows], time[rows], partners[np.r_[rows, count + rows]] = (array.T for array in found)
    return ends, time, partners
