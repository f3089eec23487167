"""The misties of blind wells."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.table import Columns, Table
from jaxmoveout.plot.canvas import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def misties(table: Columns) -> "Figure":
    """Each blind well's misties, with bars of one stated standard deviation.

    If the stated errors are right, about two bars in three cross zero.

    Args:
        table: The result of `blind_wells`.

    Returns:
        The figure, with a row for each well and a colour for each reflector.
    """
    table = Table(table)
    table.require("well", "reflector", "mistie", "sigma_mistie")
    wells = list(dict.fromkeys(table["well"].tolist()))
    figure, axes = panels(1, 1, (7, 2 + 0.35 * len(wells)), squeeze=False)
    ax = axes.item()
    groups = list(table.groups("reflector"))
    for k, ((name,), rows) in enumerate(groups):
        stagger = 0.7 * ((k + 0.5) / len(groups) - 0.5)  # keeps a well's bars apart
        level = np.array(list(map(wells.index, rows["well"]))) + stagger
        miss, error = 1000 * rows["mistie"], 1000 * rows["sigma_mistie"]
        known = np.isfinite(error)
        label = f"reflector {literal(name)}"
        ax.errorbar(
            miss[known], level[known], xerr=error[known], fmt="o", ms=3, lw=0.8, label=label
        )
    if not np.isfinite(table["sigma_mistie"]).any():
        ax.text(0.5, 0.5, "every top is unresolved", ha="center", transform=ax.transAxes)
    ax.axvline(0, color="k", lw=0.8)
    ax.set_yticks(range(len(wells)), list(map(literal, wells)))
    ax.set(xlabel="predicted less observed depth (m)", ylim=(len(wells) - 0.5, -0.5))
    ax.set_title("Blind wells", fontsize="medium")
    ax.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=min(len(groups), 5), fontsize="small")
    return figure
