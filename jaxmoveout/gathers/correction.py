"""NMO correction and stack."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.semblance import check_window
from jaxmoveout.gathers.traces import Traces, pack
from jaxmoveout.moveout.nonhyperbolic import PHI, T0, coefficients, times_at
from jaxmoveout.numerics.compiling import compiled


def nmo_correct(gather: Gather, events: Mapping[str, Any], stretch: float = 1.5) -> Gather:
    """The gather with the moveout of an events table removed, and zero where muted.

    Coefficients run linearly in time between events. If the table has several CMPs, the one with
    the nearest ``cdp`` is used. ``stretch`` is the largest time over t0 that is kept.
    """
    check_window(None, stretch)
    known = np.array([coefficients(row) for row in events_at(gather, events)])
    known[:, PHI] = np.unwrap(known[:, PHI], period=np.pi)
    theta = np.array([np.interp(gather.times, known[:, T0], column) for column in known.T])
    theta[T0] = gather.times
    corrected = _corrected(pack(gather, scaled=False), theta, stretch)
    return replace(gather, data=np.asarray(corrected)[: len(gather.data)])


def stack(gather: Gather) -> np.ndarray:
    """The mean (samples,) of the traces that are not zero at each time."""
    return gather.data.sum(0) / np.maximum((gather.data != 0).sum(0), 1)


def events_at(gather: Gather, events: Mapping[str, Any]) -> list[dict[str, Any]]:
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
def _corrected(traces: Traces, theta: Array, stretch: float) -> Array:
    times = times_at(theta[:, None], traces.offset[..., None])
    return jnp.where(times <= stretch * theta[T0][None], traces.cubic(times), 0)
