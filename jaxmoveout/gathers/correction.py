"""NMO correction and stack."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Row, Table
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.semblance import check_window
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.nonhyperbolic import PHI, T0, Coefficients, coefficients, times_at


def nmo_correct(gather: Gather, events: Columns, stretch: float = 1.5) -> Gather:
    """Flatten a gather, by removing the moveout that an events table gives.

    The moveout is whatever the events hold: a hyperbola or an ellipse, with or without η. Its
    coefficients run linearly in time between the primaries, and stay constant above the first and
    below the last. Samples that would come out of order are muted.

    Args:
        gather: The CMP gather.
        events: A table from `scan`, or any with the two-way time `t0` in s and `vnmo` in km/s. If
            it has several CMPs, the one with the nearest `cdp` is used.
        stretch: The largest t/t0 that is kept, above 1.

    Returns:
        The corrected gather, in the same shape, with zeros where it is muted.
    """
    check_window(None, stretch)
    picked = np.array([coefficients(row) for row in events_at(gather, events)])
    picked[:, PHI] = np.unwrap(picked[:, PHI], period=np.pi)
    t0 = Coefficients(*picked.T).t0
    theta = np.array([np.interp(gather.times, t0, column) for column in picked.T])
    theta[T0] = gather.times
    times = np.asarray(times_at(theta[:, None], gather.vectors.T[..., None]))
    kept = in_order(times, times <= stretch * gather.times)
    return replace(gather, data=np.where(kept, Traces.of(gather).at(times), 0))


def stack(gather: Gather) -> np.ndarray:
    """Stack a gather into one trace, usually after `nmo_correct`.

    Args:
        gather: The gather. Samples that are zero count as muted.

    Returns:
        The mean (samples,) of the traces that are not zero at each time.
    """
    return gather.data.sum(0) / np.maximum((gather.data != 0).sum(0), 1)


def events_at(gather: Gather, events: Columns) -> list[Row]:
    """The rows of the primaries at the CMP nearest the gather that has any, in order of time.

    If the table has no primary, any event with a moveout serves unless its status is ``weak``.
    """
    table = Table(events)
    table.require("t0")
    status = table.get("status", np.full(table.rows, "ok"))
    has_moveout = with_moveout(table)
    usable = has_moveout & np.isin(status, PRIMARY + AVERAGED_PRIMARY)
    usable = usable if usable.any() else has_moveout & (status != "weak")
    if not usable.any():
        raise InputError(f"{table.source} has no velocity for CMP {gather.cdp}")
    table = table.select(usable)
    if "cdp" in table:
        nearest = table["cdp"][np.abs(table["cdp"] - gather.cdp).argmin()]
        table = table.select(table["cdp"] == nearest)
    return [table.row(index) for index in np.argsort(table["t0"])]


def with_moveout(events: Table) -> np.ndarray:
    """A mask of the events that have both a t0 and an NMO velocity or ellipse."""
    has_velocity = np.isfinite(events.get("vnmo", np.nan)) | np.isfinite(events.get("w11", np.nan))
    return np.isfinite(events["t0"]) & has_velocity


def in_order(times: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Which of the ``kept`` times (traces, samples) come after all that are kept before them.

    Where velocity rises fast, moveout curves cross, and a correction would show an event twice.
    """
    kept = kept & (np.diff(times, axis=1, prepend=-np.inf) > 0)
    return kept & (times >= np.maximum.accumulate(np.where(kept, times, -np.inf), axis=1))
