"""Velocity functions for Seismic Unix's ``sunmo``."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.base.table import Table
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.gather_file import GatherFile
from jaxmoveout.io.text import write_text


def write_su_parameters(
    path: PathLike, events: Table, gathers: Sequence[Gather], unit: str | None = None
) -> None:
    """Write the primary events of a semblance scan as a parameter file for ``sunmo``.

    ``sunmo`` converts no units, so velocities take the unit of length of the scanned ``gathers``.
    For gathers that have no trace headers it is ``unit``, or metres. Warnings tell of CMPs with no
    reliable velocity, and of CMP numbers or offsets that differ from the headers that ``sunmo``
    reads.
    """
    events.require("cdp", "t0", "vnmo", "status")
    usable = events.select(
        np.isin(events["status"], PRIMARY + AVERAGED_PRIMARY)
        & np.isfinite(events["t0"] + events["vnmo"])
    )
    if not usable.rows:
        raise InputError(f"{path} is not written: no event has a sound velocity")
    cautions = []
    if isinstance(gathers, GatherFile):
        unit, cautions = gathers.unit, _mismatches(gathers)
    if (lost := np.setdiff1d(events["cdp"], usable["cdp"])).size:
        cautions.append(
            f"{lost.size} CMP(s), from {lost[0]:.0f} on, have no sound velocity and are left out; "
            "sunmo fills them from their neighbours"
        )
    write_text(path, _parameter_text(usable, unit or "m"))
    for caution in cautions:
        warn(f"{path}: {caution}")


def _parameter_text(events: Table, unit: str) -> str:
    """The file's text: the list of CDPs, then ``tnmo=`` (s) and ``vnmo=`` (``unit``/s) for each."""
    cdps, lines = [], []
    for (cdp,), function in events.groups("cdp"):
        order = np.argsort(function["t0"])
        speeds = function["vnmo"][order] / unit_factor("x", unit)
        cdps.append(str(int(cdp)))
        lines.append("tnmo=" + ",".join(f"{time:.9g}" for time in function["t0"][order]))
        lines.append("vnmo=" + ",".join(f"{speed:.9g}" for speed in speeds))
    return "\n".join([f"# units=s,{unit}/s", "cdp=" + ",".join(cdps), *lines]) + "\n"


def _mismatches(gathers: GatherFile) -> list[str]:
    """Cautions for CMP numbers or offsets that differ from those in the standard headers.

    ``sunmo`` knows a trace only by those headers.
    """
    cdp, offset = gathers.unlike_standard_headers()
    cautions = []
    if cdp and len(gathers) > 1:
        cautions.append(
            f"for {100 * cdp:.3g} % of the traces, the CMP's number is not their cdp header "
            "(byte 21), by which sunmo chooses a function; give the traces these numbers first"
        )
    if offset > 0.1:
        cautions.append(
            "the offsets that were scanned are not those of the offset header (byte 37), which "
            f"sunmo uses; put them there first, in {gathers.unit}"
        )
    return cautions
