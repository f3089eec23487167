"""From events at CMPs to picks for tomography."""

import numpy as np
import numpy.typing as npt

from jaxmoveout.base.correlations import correlation_name, stated_pairs
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.gathers.linking import horizons, placed
from jaxmoveout.gathers.statuses import MIN_SIGNIFICANCE, PRIMARY, PRIMARY_IF_STEEP
from jaxmoveout.moveout.coverage import line_azimuth
from jaxmoveout.moveout.event_errors import check_event_correlations

NEIGHBOURS = 12  # CMPs in a local fit of slopes over an area; half as many along a line
# The slopes come from times that are data themselves. With errors widened by this times the root of
# the CMPs that share them, they guide the start but add at most a ninth to the times' information.
SLOPE_DISCOUNT = 3.0
TYPICAL_ERROR = 0.002  # s: the error of a one-way time that states none
STEEP = 0.25  # the sine of a dip that upsets Dix's formula


def picks_from_events(events: Columns, mode: str = "P") -> Table:
    """Turn scanned events into picks for tomography.

    Events are linked from CMP to CMP, and numbered as reflectors from the top. Multiples, other
    events that are not sound, and those that few CMPs share are left out, with a warning.

    Slopes come from a local fit to t0 across CMPs: `p1` and `p2` over an area, `p_line` along a
    line, and none at a single CMP. The times are data themselves, so the slopes' errors are widened
    until they add almost no information.

    Args:
        events: A table from `scan`, or any with `t0` in s, and `vnmo` in km/s or W in s²/km².
        mode: The wave that the events belong to.

    Returns:
        A picks table with `tau0`, the slopes, and W or else `vnmo`, with the errors and
            correlations that are known. It does not keep η.
    """
    parts = [_picks(linked, mode) for _, linked in linked_events(events).groups("reflector")]
    picks = concatenate(parts)
    picks = picks.select(
        columns=[n for n, c in picks.items() if c.dtype.kind != "f" or np.isfinite(c).any()]
    )
    picks.source = f"the picks from {Table(events).source}"
    return picks


def linked_events(events: Columns, quiet: bool = False) -> Table:
    """Link the primaries into horizons, and return those on one, each with its ``reflector``.

    Dips can make true primaries look as if no layer could lie between them, so over steep horizons
    those events stay. Unless ``quiet``, a warning counts the events that are left out.
    """
    table = Table(events)
    table.require("t0")
    check_event_correlations(table)
    status, timed = table.get("status", np.full(table.rows, "ok")), table["t0"] > 0
    is_primary = np.isin(status, PRIMARY) & timed
    if not is_primary.any():
        raise InputError(f"{table.source} has no event with status ok")
    kept = _on_horizons(table.select(is_primary | (timed & np.isin(status, PRIMARY_IF_STEEP))))
    if np.isin(status, PRIMARY_IF_STEEP).any() and not _is_steep(kept):
        kept = _on_horizons(table.select(is_primary))
    if (lost := np.count_nonzero(status != "no-event") - kept.rows) and not quiet:
        message = (
            f"{table.source}: {lost} event(s) are not ok or match no reflector, and are left out"
        )
        warn(message)
    return kept


def _on_horizons(events: Table) -> Table:
    """The events that lie on a horizon, with its number from the top in the column ``reflector``.

    A horizon is left out if at least half its events needed their neighbours to be seen, as those
    of a weak multiple do: their significance is under `MIN_SIGNIFICANCE`. If that would leave no
    horizon, all are kept.
    """
    events = placed(events)
    numbers = horizons(events)
    weak = np.bincount(
        numbers, np.broadcast_to(events.get("significance", np.inf) < MIN_SIGNIFICANCE, events.rows)
    )
    is_kept = (weak < np.bincount(numbers) / 2) & (np.arange(len(weak)) > 0)
    numbers = (np.cumsum(is_kept) * is_kept)[numbers] if is_kept.any() else numbers
    return Table(events, reflector=numbers).select(numbers > 0)


def _is_steep(linked: Table) -> bool:
    """Whether any horizon dips steeply: sin(dip) ≈ V·|∇t0|/2 exceeds `STEEP` for its best plane."""
    for _, rows in linked.groups("reflector"):
        design = np.c_[rows["x"] - rows["x"].mean(), rows["y"] - rows["y"].mean()]
        slope = np.linalg.lstsq(design, (rows["t0"] - rows["t0"].mean()) / 2, 0.03)[0]
        if rows.rows > 2 and np.hypot(*slope) * np.median(rows.get("vnmo", 0)) > STEEP:
            return True
    return False


def _picks(events: Table, mode: str) -> Table:
    """One horizon's picks: one-way times, their slopes across CMPs, and the NMO velocity or W.

    The slopes are ``p1`` and ``p2`` over an area, or ``p_line`` along a line; a single CMP has
    none. Errors and correlations are carried over from the events, and ``mode`` labels the wave.
    """
    blank = np.full(events.rows, np.nan)
    positions, tau0 = np.c_[events["x"], events["y"]], events["t0"] / 2
    sigma = events.get("sigma_t0", blank) / 2
    columns: dict[str, npt.ArrayLike] = dict(
        x=events["x"], y=events["y"], reflector=events["reflector"], mode=mode
    )
    columns |= dict(tau0=tau0, sigma_tau0=sigma)
    spread = positions - positions.mean(0)
    along = line_azimuth(spread) if events.rows > 1 else np.nan
    error = np.nan_to_num(sigma, nan=TYPICAL_ERROR)
    heading = events.get("line_azimuth", blank)
    if events.rows > 1 and np.isnan(along):
        slopes, errors = _slopes(positions, tau0, error)
        columns |= dict(p1=slopes[0], p2=slopes[1], sigma_p1=errors[0], sigma_p2=errors[1])
    elif events.rows > 1:
        line = np.array([[np.cos(np.radians(along))], [np.sin(np.radians(along))]])
        (slope,), (errors,) = _slopes(spread @ line, tau0, error)
        heading = np.where(np.isnan(heading), along, heading)
        cosine = np.cos(np.radians(heading - along))
        columns |= dict(
            p_line=np.where(np.abs(cosine) > 0.99, slope * cosine, np.nan), sigma_p_line=errors
        )
    if "w11" in events:
        names = ["w11", "w12", "w22"]
    else:
        events.require("vnmo")
        names, heading = ["vnmo"], np.nan_to_num(heading)
    columns |= {n: events[n] for name in names for n in (name, f"sigma_{name}") if n in events}
    for column, pair in stated_pairs(events, ["t0", *names]).items():
        columns[correlation_name(*("tau0" if n == "t0" else n for n in pair))] = events[column]
    return Table(columns, line_azimuth=heading)


def _slopes(positions: np.ndarray, tau0: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The gradient of tau0 at each CMP in s/km, and its widened error, each (dimensions, CMPs).

    It is that of a quadratic fitted to the nearest CMPs, or of a plane if they cannot fix a
    quadratic. It is NaN if they fix neither. ``positions`` (CMPs, dimensions) are in km, and
    ``sigma`` is the error of the one-way times ``tau0``, in s. The error of a slope is multiplied
    by `SLOPE_DISCOUNT`·√n for the n CMPs in its fit, so that the times do not count twice.
    """
    dimensions = positions.shape[1]
    result = np.full((2, dimensions, len(tau0)), np.nan)
    for index, here in enumerate(positions):
        near = np.argsort(np.linalg.norm(positions - here, axis=1))[: NEIGHBOURS * dimensions // 2]
        shift = (positions[near] - here).T
        terms = [
            np.ones(len(near)),
            *shift,
            *(a * b for i, a in enumerate(shift) for b in shift[i:]),
        ]
        for size in len(terms), 1 + dimensions:
            design = np.stack(terms[:size], 1) / sigma[near, None]
            if (
                len(near) >= size
                and np.linalg.cond(design / (np.linalg.norm(design, axis=0) + 1e-300)) < 1e3
            ):
                gain = np.linalg.pinv(design)[1 : 1 + dimensions]
                error = SLOPE_DISCOUNT * np.sqrt(len(near) * (gain**2).sum(1))
                result[:, :, index] = gain @ (tau0 / sigma)[near], error
                break
    return result
