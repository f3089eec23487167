"""What ``invert`` does with velocity functions that have no positions."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

import jaxmoveout as jm
from jaxmoveout.base.display import TextTable
from jaxmoveout.cli.common import as_flags
from jaxmoveout.gathers.profiles import profiles
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.plot.canvas import one_panel

SHOWN_DEPTHS = 4  # at which the printed table gives vp0


def profile_sheet(results: Mapping[int, jm.Result]) -> TextTable:
    """The printed table of velocity functions that were fitted one by one, given by CDP number.

    Each row has the fit's status, the number of picks, the rms relative misfit of their NMO
    velocities, and vp0 (km/s) with its standard deviation at a few depths.
    """
    table, rows = profiles(results), []
    deepest = np.median([profile["z"].max() for _, profile in table.groups("cdp")])
    depths = [float(f"{deepest * (k + 0.5) / SHOWN_DEPTHS:.2g}") for k in range(SHOWN_DEPTHS)]
    for cdp, result in results.items():
        profile = table.select(table["cdp"] == cdp)
        setup = setup_of(result.problem)
        picks = setup.datasets[0].observed[0]
        misfit = result.residuals[0]["vnmo"] * setup.sigma[: len(picks)] / picks
        at = [
            np.interp(depths, profile["z"], profile[name], right=np.nan)
            for name in ("vp0", "sigma_vp0")
        ]
        cells = [f"{v:.2f} ± {s:.2f}" if np.isfinite(v) else "" for v, s in zip(*at, strict=True)]
        rms = f"{np.sqrt(np.nanmean(misfit**2)):.1%}"
        rows.append([cdp, result.status.label, len(picks), rms, *cells])
    header = ["cdp", "fit", "picks", "rms misfit", *(f"vp0 at {z:g} km" for z in depths)]
    return TextTable(
        header, rows, f"Inversion of {len(results)} velocity functions", common_cautions(results)
    )


def common_cautions(results: Mapping[int, jm.Result]) -> list[str]:
    """The cautions that hold for every function."""
    first, *others = results.values()
    return [
        as_flags(caution)
        for caution in first.cautions
        if all(caution in result.cautions for result in others)
    ]


def write_profiles(
    results: Mapping[int, jm.Result], output: Path | None, plot: Path | None
) -> None:
    """Write the velocity profiles of all functions as one table, and draw them if asked.

    For fitted.toml, each model goes to fitted.cdp120.toml and so on, beside the table
    fitted.profiles.csv.
    """
    table = profiles(results)
    if output and output.suffix.lower() == ".toml":
        for cdp, result in results.items():
            jm.write_model(output.with_name(f"{output.stem}.cdp{cdp}{output.suffix}"), result)
        output = output.with_name(f"{output.stem}.profiles.csv")
    if output:
        jm.write_table(output, table)
    if plot:
        figure, ax = one_panel(None, (5, 6))
        for _, profile in table.groups("cdp"):
            ax.plot(profile["vp0"], profile["z"], color="C0", lw=0.8, alpha=0.5)
        ax.set(xlabel="vp0 (km/s)", ylabel="depth (km)", ylim=(table["z"].max(), 0))
        jm.plot.save(figure, plot)
