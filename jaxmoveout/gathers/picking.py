"""From events at CMPs to picks for tomography."""

import warnings

import numpy as np
import numpy.typing as npt

from jaxmoveout.base.errors import InputError, InputWarning
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.moveout.coverage import line_azimuth

NEIGHBOURS = 12
# The slopes come from times that are data themselves. With errors widened by this times the root of
# the CMPs that share them, they guide the start but add at most a ninth to the times' information.
SLOPE_DISCOUNT = 3.0
TYPICAL_ERROR = 0.002  # s, one-way


def picks_from_events(events: Columns, mode: str = "P") -> Table:
    """A picks table: events are linked from CMP to CMP, and numbered as reflectors from the top.

    Slopes come from a local fit to t0 across CMPs: both over an area, ``p_line`` along a line, and
    none at a single CMP. Events whose status is neither ``ok`` nor ``short-spread`` are left out.
    """
    table = Table(events)
    table.require("t0")
    usable = np.isin(table.get("status", "ok"), ("ok", "short-spread", "")) & (table["t0"] > 0)
    if not usable.any():
        raise InputError(f"{table.source} has no event with status ok")
    kept = _placed(table.select(usable))
    kept = Table(kept, reflector=_linked(kept))
    if lost := table.rows - np.count_nonzero(kept["reflector"]):
        message = (
            f"{table.source}: {lost} event(s) are not ok or match no reflector, and are left out"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    parts = [_picks(linked, mode) for (number,), linked in kept.groups("reflector") if number]
    picks = concatenate(parts)
    picks = picks.select(
        columns=[n for n, c in picks.items() if c.dtype.kind != "f" or np.isfinite(c).any()]
    )
    picks.source = f"the picks from {table.source}"
    return picks


def _placed(table: Table) -> Table:
    if "x" in table and "y" in table and np.isfinite(table["x"] + table["y"]).all():
        return table
    if len(np.unique(table.get("cdp", 1))) > 1:
        raise InputError(f"{table.source} has several CMPs but no positions; add columns x and y")
    return Table(table, x=0.0, y=0.0)


def _linked(table: Table) -> np.ndarray:
    """Reflector numbers, or zero. They spread out from a central CMP with the commonest count."""
    places, cmp = np.unique(np.c_[table["x"], table["y"]], axis=0, return_inverse=True)
    order = np.lexsort((table["t0"], cmp.ravel()))
    rows = np.split(order, np.flatnonzero(np.diff(cmp.ravel()[order])) + 1)
    counts = np.array([len(at_cmp) for at_cmp in rows])
    count = len(votes := np.bincount(counts)) - 1 - votes[::-1].argmax()
    seed = np.where(counts == count, np.hypot(*(places - places.mean(0)).T), np.inf).argmin()
    numbers, times = np.zeros(table.rows, int), np.full((len(places), count), np.nan)
    nearest, distance = np.full(len(places), seed), np.hypot(*(places - places[seed]).T)
    times[seed], waiting = table["t0"][rows[seed]], np.ones(len(places), bool)
    while waiting.any():
        here = np.where(waiting, distance, np.inf).argmin()
        expected, found = times[nearest[here]], table["t0"][rows[here]]
        times[here], waiting[here] = expected, False
        for reflector, index in _matches(expected, found, distance[here]):
            numbers[rows[here][index]], times[here, reflector] = reflector + 1, found[index]
        closer = (new := np.hypot(*(places - places[here]).T)) < distance
        nearest[closer], distance[closer] = here, new[closer]
    return numbers


def _matches(expected: np.ndarray, found: np.ndarray, distance: float) -> list[tuple[int, int]]:
    """Pairs of indices. No event dips by more than a second of two-way time in a kilometre."""
    gaps, limit = np.abs(expected[:, None] - found), 0.02 + distance
    pairs = [(k, int(j)) for k, j in enumerate(gaps.argmin(1)) if gaps[:, j].argmin() == k]
    if len(found) == len(expected) and len(pairs) < len(found) and np.diag(gaps).max() < limit:
        in_order = found - expected
        if np.ptp(in_order) < np.diff(expected).min() / 2:
            return [(k, k) for k in range(len(found))]
    return [(k, j) for k, j in pairs if gaps[k, j] < limit]


def _picks(events: Table, mode: str) -> Table:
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
        share = np.cos(np.radians(heading - along))
        columns |= dict(
            p_line=np.where(np.abs(share) > 0.99, slope * share, np.nan), sigma_p_line=errors
        )
    if "w11" in events:
        names = ["w11", "w12", "w22"]
    else:
        events.require("vnmo")
        names, heading = ["vnmo"], np.nan_to_num(heading)
    columns |= {n: events[n] for name in names for n in (name, f"sigma_{name}") if n in events}
    return Table(columns, line_azimuth=heading)


def _slopes(positions: np.ndarray, tau0: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Gradients and their errors, each (dimensions, CMPs), from a plane or a quadratic."""
    dimensions = positions.shape[1]
    found = np.full((2, dimensions, len(tau0)), np.nan)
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
                found[:, :, index] = gain @ (tau0 / sigma)[near], error
                break
    return found
