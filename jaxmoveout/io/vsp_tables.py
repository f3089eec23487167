"""Check shots and VSPs as people write them down."""

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.io.plausibility import refuse


def completed_vsp(table: Table) -> Table:
    """With the source above the receiver, where the table gives none."""
    if "t0" in table:
        raise InputError(f"{table.source}: a VSP takes one-way times, in a column 'time'")
    if "rx" not in table or "ry" not in table:
        raise InputError(f"{table.source}: a VSP needs its receivers' position, in 'rx' and 'ry'")
    if "sz" in table:
        cause = "cannot be used: correct the times to a source on the surface, and leave sz out"
        refuse(table, np.nan_to_num(table["sz"]) != 0, cause, "sz")
    if "sx" in table or "sy" in table:
        return table
    message = f"{table.source} has no sx and sy, so each source is taken to be above its receiver"
    warn(message)
    return Table(table, sx=table["rx"], sy=table["ry"])
