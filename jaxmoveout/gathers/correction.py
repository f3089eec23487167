"""NMO correction and stack."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Row, Table
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.semblance import check_window
from jaxmoveout.gathers.traces import Traces, pack
from jaxmoveout.moveout.nonhyperbolic import PHI, T0, Coefficients, coefficients, times_at
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled


def nmo_correct(gather: Gather, events: Columns, stretch: float = 1.5) -> Gather:
    """The gather with the moveout of an events table removed, and zero where muted.

    Coefficients run linearly in time between events. If the table has several CMPs, the one with
    the nearest ``cdp`` is used. ``stretch`` is the largest time over t0 that is kept.
    """
    check_window(None, stretch)
    known = np.array([coefficients(row) for row in events_at(gather, events)])
    known[:, PHI] = np.unwrap(known[:, PHI], period=np.pi)
    t0 = Coefficients(*known.T).t0
    theta = np.array([np.interp(gather.times, t0, column) for column in known.T])
    theta[T0] = gather.times
    corrected = _corrected(pack(gather, scaled=False), theta, stretch)
    return replace(gather, data=np.asarray(corrected)[: len(gather.data)])


def stack(gather: Gather) -> np.ndarray:
    """The mean (samples,) of the traces that are not zero at each time."""
    return gather.data.sum(0) / np.maximum((gather.data != 0).sum(0), 1)


def events_at(gather: Gather, events: Columns) -> list[Row]:
    """The usable rows for a gather, in order of time."""
    table = Table(events)
    table.require("t0")
    if "cdp" in table:
        table = table.select(
            table["cdp"] == table["cdp"][np.abs(table["cdp"] - gather.cdp).argmin()]
        )
    rows = [table.row(index) for index in np.argsort(table["t0"])]
    rows = [row for row in rows if ("vnmo" in row or "w11" in row) and row.get("status") != "weak"]
    if not rows:
        raise InputError(f"{table.source} has no velocity for CMP {gather.cdp}")
    return rows


@compiled()
def _corrected(traces: Traces, theta: AnyArray, stretch: float) -> Array:
    theta = theta[:, None]  # the same for every trace
    times = times_at(theta, traces.offset[..., None])
    return jnp.where(times <= stretch * Coefficients(*theta).t0, traces.cubic(times), 0)
