"""What a fit leaves out of a table, so that it can say so."""

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import unread_columns

# The package writes these beside the values, and nobody expects a fit to use them.
DESCRIPTIVE = (
    *("layer", "inline", "crossline", "semblance", "significance", "max_offset", "t0_bottom"),
    *("eta", "eta1", "eta2", "eta3", "eta_azimuth"),
)
# `read_table` turns each of these into others. It is no loss in a row that has one of those.
CONVERTED = {
    "t0": ("tau0",),
    "sigma_t0": ("sigma_tau0",),
    "vfast": ("w11",),
    "vslow": ("w11",),
    "azimuth": ("w11", "line_azimuth"),
    "sigma_vfast": ("sigma_w11",),
    "sigma_vslow": ("sigma_w11",),
    "sigma_azimuth": ("sigma_w11", "line_azimuth"),
}


def unused_columns(table: Table) -> list[str]:
    """One sentence on the columns whose numbers a fit does not use, if there are any."""
    unused = [name for name in unread_columns(table) if _holds_unused_data(table, name)]
    if not unused:
        return []
    sentence = f"The fit did not use {', '.join(map(repr, unused))} of {table.source}"
    if converted := [name for name in unused if name in CONVERTED]:
        sentence += f"; only read_table converts {', '.join(converted)}, in a file of picks"
    return [f"{sentence}."]


def _holds_unused_data(table: Table, name: str) -> bool:
    """Whether a column that no fit reads holds numbers that the user may expect to be used."""
    if name.removeprefix("sigma_") in DESCRIPTIVE:
        return False
    if name not in table:  # a file's column that was never parsed
        return True
    # A VSP's sources are taken to be at the surface, which is what a source depth of zero says.
    lost = np.nan_to_num(table[name]) != 0 if name == "sz" else ~np.isnan(table[name])
    for other in set(CONVERTED.get(name, ())) & set(table):
        lost &= np.isnan(np.asarray(table[other], float))
    return bool(lost.any())
